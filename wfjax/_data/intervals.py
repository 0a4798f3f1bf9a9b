"""Observations that are known only to lie between two ends."""

from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask, namespace
from wfjax._core.errors import DataError
from wfjax._data.columns import Column, read_column

_OPEN_END = "is {}. Give a number, or `{}` for an end that is open."


class Intervals(NamedTuple):
    """What `intervals` gives. The ends are read when they are fitted, like any other data."""

    lower: Any
    upper: Any


def intervals(lower: Any, upper: Any) -> Intervals:
    """Data whose rows are each known to lie in (lower, upper], for `fit` and `fit_batch`.

    Equal ends are an exact value. An infinite end is left or right censoring. The rows keep their
    order, so they can go with `covariates`, `weights` and `entry`.

    Examples:
        >>> import numpy as np
        >>> import wfjax as wf
        >>> data = wf.intervals([0, 1], [1, np.inf])
        >>> wf.fit(wf.families.exponential, data, weights=[1, 1], method="ml")
        Fit(ml, CONVERGED, rate=0.693147)
    """
    return Intervals(lower, upper)


def read_ends(data: Intervals, batch: bool) -> tuple[Column, Column]:
    """The two ends, with one shape. A single number serves every row."""
    lower = read_column(data.lower, "`lower`", replicated=batch)
    upper = read_column(data.upper, "`upper`", replicated=batch)
    for end in (lower, upper):
        if end.values.shape[1 + batch :] == (1,):
            end.values = end.values[..., 0]
    shapes = lower.values.shape, upper.values.shape
    if all(shapes) and shapes[0] != shapes[1]:
        raise DataError(
            f"`lower` has shape {shapes[0]}, but `upper` has shape {shapes[1]}. Give each "
            "observation both ends, with `-inf` or `inf` for one that is open."
        )
    if len(shape := max(shapes)) > 1 + batch:
        raise DataError(
            f"The intervals' ends have shape {shape}, so each row holds more than one number. "
            "Many samples go to `fit_batch`, with shape (replicates, n)."
        )
    for end in (lower, upper):
        end.values = namespace(end.values).broadcast_to(end.values, shape)
    return lower, upper


def faults_of(lower: Column, upper: Column) -> list[tuple[Column, Mask, str]]:
    """The entries that make no interval, each with its column and its cause."""
    low, high = lower.values, upper.values
    if not (lower.concrete and upper.concrete):
        return []
    unbounded = np.isinf(low) & np.isinf(high)
    if (low <= high).all() and not unbounded.any():
        return []
    return [
        (lower, np.isnan(low), _OPEN_END.format("{}", "-inf")),
        (upper, np.isnan(high), _OPEN_END.format("{}", "inf")),
        (lower, low > high, "is {}, which is above its `upper`. Correct one, or swap them."),
        (lower, unbounded, "is {}, and its `upper` is infinite too. Remove a row that is unknown."),
    ]


def stand_ins(lower: Array, upper: Array) -> Array:
    """A finite value for each row: its finite bound, or the midpoint of its interval."""
    xp = namespace(lower, upper)
    start = xp.where(lower == -np.inf, upper, lower)
    end = xp.where(upper == np.inf, lower, upper)
    return start + (end / 2 - start / 2)
