"""Tables of a continuous row's moments and survival function, at any censoring time.

The support is mapped to the line, as for quadrature. There a time is measured from the density's
centre in units of its width, and stretched as the nodes are. For a location-scale family on that
line, such as the Weibull or the lognormal, the standardised values depend on nothing else.

The time's axis is long, so it is cut into equal *cells*, each with a short series of its own.
`time_axis.py` defines the axis, and `time_sweep.py` makes the tables.
"""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask, computed_once, namespace
from wfjax._core.kinds import Kinds
from wfjax._expect.coordinates import Interval
from wfjax._expect.locate import unstretch
from wfjax._expect.row_table import RowTable
from wfjax._model.row_model import RowModel


class TimeTable(NamedTuple):
    scales: RowTable  # The logs of the scales, the density's centre, and the log of its width.
    cells: RowTable  # With the series in a cell in front, and each kind's cells among the kinds.
    axis: Array  # (4, 1): where it begins, a cell's length, their number, how many are known.
    kind: Array  # (n or 1, R or 1), as is the last.
    time: Array  # On the line.

    @property
    def numbers_read(self) -> int:
        """For one row of one replicate."""
        return self.cells.numbers_read(own_kinds=True)

    def at(self, model: RowModel, features: dict[str, Array], times: Array) -> "TimeTable":
        """The table for the same rows, censored at other times."""
        xp, (lower, upper) = namespace(times), model.density.widest_ends(features)
        on_line = Interval(lower, upper).coordinate(times)
        on_line = xp.where(times <= lower, -np.inf, xp.where(times >= upper, np.inf, on_line))
        return self._replace(time=on_line)

    def read(self, model: RowModel, free: Array) -> tuple[Array, Array, Mask]:
        """The logs of the scales and the standardised values, and where those are known."""
        xp, (first, length, count, known) = namespace(free, self.axis), self.axis
        scales, holds = self.scales.read(model, free, self.kind)
        log_scale, centre, log_width = scales[:-2], scales[-2], scales[-1]
        place = (unstretch((self.time - centre) * xp.exp(-log_width)) - first) / length
        # Beyond the ends of the axis, no mass is left to change the values.
        inside = computed_once(xp.clip(xp.nan_to_num(place), 0.0, count))
        cell = xp.minimum(xp.floor(inside), count - 1)
        index = (self.kind * count + cell).astype(np.int32)
        values, has_cell = self.cells.read(model, free, index, 2 * (inside - cell) - 1)
        return log_scale, values, holds & has_cell & (place <= known)


class TimeTables(NamedTuple):
    """The two tables, before they are given their rows."""

    model: RowModel
    kinds: Kinds
    moments: TimeTable
    survival: TimeTable

    def at(self, table: TimeTable, features: dict[str, Array], times: Array) -> TimeTable:
        """One of the two, for rows with these features and censoring times (n or 1, R or 1)."""
        return table._replace(kind=self.kinds.of(features)).at(self.model, features, times)
