"""Grouped data: a test or a survey that looks at its units only at set times."""

import dataclasses

import numpy as np

from wfjax._core.arrays import Array, ArrayLike, Mask, abs, namespace
from wfjax._core.errors import DataError
from wfjax._expect.grouped import Grouped
from wfjax._model.design import Design, of_rows
from wfjax._model.source import Ends
from wfjax._theory.likelihood import Part
from wfjax._theory.scheme import Scheme, Seen, spelled

_SAME_TIME = 1e-6  # Of the shortest gap between inspections. It forgives 0.1 + 0.2 for 0.3.


@dataclasses.dataclass(frozen=True, repr=False)
class Inspections(Scheme):
    """Only the cell between two inspections is seen."""

    times: tuple[float, ...]
    reach: tuple[float, float] = (-np.inf, np.inf)  # The support, as an interval (a, b].

    def __repr__(self) -> str:
        return f"inspections({list(self.times)})"

    @property
    def label(self) -> str:
        return f"grouped by inspections at {spelled(self.times)}"

    @property
    def _edges(self) -> np.ndarray:
        return np.array([-np.inf, *self.times, np.inf])

    def settled(self, support: Ends, size: ArrayLike | None) -> "Inspections":
        lowest, highest = support.lower.number, support.upper.number
        lowest = -np.inf if lowest is None else lowest - support.discrete
        highest = np.inf if highest is None else highest
        # An inspection outside the support would only add a cell that is always empty.
        if not (times := tuple(t for t in self.times if lowest < t < highest)):
            raise DataError(
                f"No inspection time lies inside the model's support ({support.label}), so the "
                "data would say nothing. Correct the times, or choose another model."
            )
        return Inspections(times, (lowest, highest))

    def moments(self, entry: Array | None) -> Grouped:
        return Grouped(self._edges[:, None], entry)

    def censor(self, values: Array) -> tuple[Array, Array]:
        xp = namespace(values)
        edges, cell = xp.asarray(self._edges), xp.searchsorted(xp.asarray(self.times), values)
        return edges[cell], edges[cell + 1]

    @property
    def _slack(self) -> float:
        gaps = np.diff(self.times) if len(self.times) > 1 else np.abs(self.times)
        return _SAME_TIME * gaps.min()

    def _cells(self, seen: Seen) -> Array:
        """That of each row, by its upper end."""
        xp = namespace(seen.upper)
        return xp.searchsorted(xp.asarray(self.times) + self._slack, seen.upper)

    def censored_part(self, design: Design, seen: Seen) -> Part:
        cell, cells = self._cells(seen).T, len(self.times) + 1
        entry = None if seen.entry is None else seen.entry.T
        rows = design.distinct_with(entry)
        row, above, up_to = self.moments(entry).cells_of(rows)
        place = cell + cells * np.arange(rows)[:, None]
        counts = _counted(place, None if seen.weights is None else seen.weights.T, rows * cells)
        return Part(design.rows(row), counts, above=above, up_to=up_to, entry=of_rows(entry, row))

    def _misplaced(self, seen: Seen) -> Mask:
        """Which rows (R, n) are not one whole cell."""
        xp, cell = namespace(seen.lower, seen.upper), self._cells(seen)
        edges, (lowest, highest) = xp.asarray(np.clip(self._edges, *self.reach)), self.reach
        floor = lowest if seen.entry is None else xp.maximum(lowest, seen.entry)
        lower, start = xp.maximum(seen.lower, floor), xp.maximum(edges[cell], floor)
        upper, end = xp.minimum(seen.upper, highest), edges[cell + 1]
        # Equal infinite ends differ by NaN, which passes.
        wrong = (abs(lower - start) > self._slack) | (abs(upper - end) > self._slack)
        return wrong if seen.weights is None else wrong & (seen.weights > 0)

    def contradicted(self, seen: Seen) -> Mask:
        misplaced = self._misplaced(seen)
        return namespace(misplaced).any(misplaced, axis=1)

    def explain(self, seen: Seen) -> tuple[int, str]:
        row = int(np.argmax(self._misplaced(seen)))
        lower, upper, times = seen.lower[0, row], seen.upper[0, row], spelled(self.times)
        if lower == upper:
            return row, (
                f"is the exact value {lower}, but only the interval between inspections is seen. "
                "Give each row as (lower, upper] in `wf.intervals`. A count k is (k - 1, k]."
            )
        return row, (
            f"is ({lower}, {upper}], which does not run from one inspection to the next ({times}). "
            'Correct it, or leave out `scheme` and use method="ml".'
        )


def _counted(place: Array, weights: Array | None, places: int) -> Array:
    """The weight (places, R) that the rows (n, R) of each replicate put in each place."""
    xp, count = namespace(place, weights), place.shape[1]
    if weights is not None:
        weights = xp.broadcast_to(weights, place.shape).ravel("F")
    length = {"minlength" if xp is np else "length": places * count}
    flat = xp.bincount((place * count + np.arange(count)).ravel("F"), weights, **length)
    return 1.0 * flat.reshape(places, count)
