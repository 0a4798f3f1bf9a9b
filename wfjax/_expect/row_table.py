"""A row's integrals as a Chebyshev series in the scalars that define it, for a kernel to read.

Rows that differ in anything else, such as a trial count, are of different *kinds*. Each kind has a
series of its own, so nothing need be smooth but the dependence on the parameters.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask, abs, broadcast, computed_once, namespace
from wfjax._core.chebyshev import polynomials, sum_of_series, tabulate_around
from wfjax._core.kinds import Kinds
from wfjax._model.row_model import RowModel

# Of scalars φ (k, 1, K), and of what else defines each kind of row, by name (kinds, 1): the values
# (..., kinds, K), and the error that each can bear.
RowFunction = Callable[[Array, dict[str, Array]], tuple[Array, Array]]
# Few, since each shape of table compiles its own kernel. One term serves where nothing changes.
_SIZES = 1, 2, 4, 8, 16, 24, 32, 48, 64, 96, 128
_FEW_TERMS = 4  # Up to this many are summed faster by a recurrence than by a matrix product.
MOST_KINDS = 2048  # Each takes some dozens of integrals.


class Box(NamedTuple):
    """Where and how well to tabulate."""

    corners: Array  # (k, 2), in free coordinates.
    tolerance: float  # For values that have no units.
    budget: int  # Of integrals.


class RowTable(NamedTuple):
    """Each array ends in an axis of length one, as all arrays do that replicates share."""

    coefficients: Array  # (terms_1, ..., terms_k, values, kinds, 1), in free coordinates.
    centre: Array  # (k, 1, 1)
    radius: Array  # (k, 1, 1)

    def numbers_read(self, own_kinds: bool) -> int:
        """How many numbers `read` holds for a row, whose kind may be its replicate's own."""
        *terms, values, _, _ = self.coefficients.shape
        return values * (math.prod(terms[-len(self.centre) :]) if own_kinds else 1)

    def read(
        self, model: RowModel, free: Array, kind: Array, along: Array | None = None
    ) -> tuple[Array, Mask]:
        """The values (values, n, R) at `free` (k, n, R), and where the table holds that point.

        If the coefficients have one more axis in front, `along` is each row's place on it.
        """
        xp = namespace(free, self.coefficients, kind)
        scaled = (free - self.centre) / self.radius
        holds = (abs(scaled) <= 1).all(axis=0)
        scaled, series = xp.clip(scaled, -1.0, 1.0), self.coefficients
        if series.shape[-2] > 1:
            series = xp.take(series[..., 0], kind, axis=-1, mode="clip")
        if along is not None:
            series = computed_once(sum_of_series(series, along))
        # What a replicate's rows share comes last, and is summed once for all of them.
        for axis in reversed(range(len(free))):
            at = scaled[axis] if axis < model.by_row else scaled[axis, :1]
            series = xp.moveaxis(series, axis, 0)
            if len(series) > _FEW_TERMS and series.shape[-1] == 1 and len(at) == 1:
                series = xp.moveaxis(series[..., 0], 0, -1) @ polynomials(at[0], len(series))
            else:
                series = sum_of_series(series, at)
            series = computed_once(series)
        return series, holds


def tabulate_rows(
    model: RowModel, function: RowFunction, kinds: Kinds, box: Box
) -> RowTable | None:
    """A table of `function`, if the box's budget brings it within its tolerance."""

    def flat(free: Array) -> tuple[Array, Array]:
        phi = model.density.local_domain.from_free(free)[:, None]
        values, allowed = function(phi, kinds.values)
        shape = -1, free.shape[1]
        return values.reshape(shape), broadcast(allowed, values.shape).reshape(shape)

    table = tabulate_around(flat, box.corners, 0.0, box.budget // len(kinds), sizes=_SIZES)
    if table is None:
        return None
    series = np.moveaxis(np.asarray(table.coefficients), 0, -1)
    series = np.ascontiguousarray(series.reshape(*series.shape[:-1], -1, len(kinds), 1))
    return RowTable(series, table.centre[:, None], table.radius[:, None])
