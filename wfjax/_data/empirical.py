"""One replicate's rows, and the distribution that they give with no model."""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array
from wfjax._data.intake import Sample

_TURNBULL_ROUNDS, _TURNBULL_TOLERANCE = 5000, 1e-7


class Spans(NamedTuple):
    """Weight on the intervals (lower, upper], or on points where the two are equal."""

    lower: Array
    upper: Array
    weights: Array

    @property
    def exact(self) -> Array:
        return self.lower == self.upper

    def pick(self, rows: Array) -> "Spans":
        return Spans(*(array[rows] for array in self))


def rows_on(sample: Sample, replicate: int) -> Spans:
    values = sample.values[replicate]
    lower, upper = (
        values if end is None else end[replicate] for end in (sample.lower, sample.upper)
    )
    if sample.weights is None:
        return Spans(lower, upper, np.ones(len(values)))
    return Spans(lower, upper, sample.weights[min(replicate, len(sample.weights) - 1)])


def merged(rows: Spans) -> Spans:
    """The distinct rows of positive weight, in order, each with its total weight."""
    rows = rows.pick(rows.weights > 0)
    keys = np.column_stack([end.reshape(len(end), -1) for end in rows[:2]])
    order = np.lexsort(keys.T[::-1])
    rows, keys = rows.pick(order), keys[order]
    firsts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
    return rows.pick(firsts)._replace(weights=np.add.reduceat(rows.weights, firsts))


def distribution(rows: Spans) -> tuple[Spans, str]:
    """The nonparametric maximum likelihood estimate, in order and of mass one, and its name."""
    rows = merged(rows)
    if rows.exact.all():
        return rows._replace(weights=rows.weights / rows.weights.sum()), "data"
    if (rows.exact | (rows.upper == np.inf)).all():
        return _kaplan_meier(rows), "data (Kaplan-Meier)"
    return _turnbull(rows), "data (Turnbull)"


def _kaplan_meier(rows: Spans) -> Spans:
    hazard = rows.exact * rows.weights / np.cumsum(rows.weights[::-1])[::-1]
    hazard[-1] = 1.0  # What is left lies beyond the last row, if that is censored.
    mass = hazard * np.append(1.0, np.cumprod(1 - hazard)[:-1])
    return rows._replace(weights=mass).pick(mass > 0)


def _turnbull(rows: Spans) -> Spans:
    """Mass on the innermost intervals, by Turnbull's self-consistency iteration."""
    n = len(rows.weights)
    ends = np.concatenate([rows.lower, rows.upper])
    # At a tie a point opens first, then rows close, and only then does an interval open.
    order = np.lexsort((np.concatenate([2 * ~rows.exact, np.ones(n)]), ends))
    opens, position = order < n, np.argsort(order)
    innermost = np.flatnonzero(opens[:-1] & ~opens[1:])
    first, stop = np.searchsorted(innermost, position[:n]), np.searchsorted(innermost, position[n:])
    count, shares = len(innermost), rows.weights / rows.weights.sum()
    mass = np.full(count, 1 / count)
    for _ in range(_TURNBULL_ROUNDS):
        below = np.append(0.0, mass.cumsum())
        pull = shares / (below[stop] - below[first])
        steps = np.bincount(first, pull, count + 1) - np.bincount(stop, pull, count + 1)
        old, mass = mass, mass * steps.cumsum()[:-1]
        if abs(mass - old).sum() < _TURNBULL_TOLERANCE:
            break
    found = Spans(ends[order[innermost]], ends[order[innermost + 1]], mass)
    return found.pick(mass > 1e-3 * shares.min())
