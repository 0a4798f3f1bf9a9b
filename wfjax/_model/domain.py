"""The open box in which the parameters lie, and free coordinates for it."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wfjax._core.arrays import Array, along_first, namespace
from wfjax._core.errors import ModelError

Interval = tuple[float, float]
REAL, POSITIVE, UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
_NAMED = {"real": REAL, "positive": POSITIVE, "unit": UNIT}


def read_constraints(constraints: Any, argument: str = "constraints") -> dict[str, Interval]:
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping):
        raise ModelError(f'`{argument}` must be a dict by parameter, such as {{"k": (0, 10)}}.')
    return {name: _interval(value, f"{argument}[{name!r}]") for name, value in constraints.items()}


def _interval(value: Any, argument: str) -> Interval:
    if isinstance(value, str) and value in _NAMED:
        return _NAMED[value]
    try:
        lower, upper = (
            default if end is None else float(end) for end, default in zip(value, REAL, strict=True)
        )
    except (TypeError, ValueError):
        raise ModelError(
            f'`{argument}` must be "real", "positive", "unit" or a pair (lo, hi), not {value!r}.'
        ) from None
    if not lower < upper:
        raise ModelError(f"`{argument}` is {value!r}, but lo must be below hi.")
    return lower, upper


def spell(interval: Interval) -> str:
    names = {value: name for name, value in _NAMED.items()}
    return names.get(interval, "({:g}, {:g})".format(*interval))


@dataclasses.dataclass(frozen=True)
class Domain:
    """One interval for each element of the flat parameter vector.

    The free coordinate is the value on the line, the log of the distance to the end of a
    half-line, and the logit on a bounded interval. It always rises with the parameter.
    """

    intervals: tuple[Interval, ...]

    @functools.cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.array(self.intervals).T
        return lower, upper

    @functools.cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates are logarithmic, and so have no units."""
        return np.isfinite(self.ends[0]) | np.isfinite(self.ends[1])

    @functools.cached_property
    def _runs(self) -> list[tuple[slice, Interval]]:
        cuts = [
            i for i, each in enumerate(self.intervals) if not i or each != self.intervals[i - 1]
        ]
        stops = [*cuts[1:], len(self.intervals)]
        return [(slice(a, b), self.intervals[a]) for a, b in zip(cuts, stops, strict=True)]

    def holds(self, theta: Array) -> Array:
        lower, upper = (along_first(end, theta.ndim - 1) for end in self.ends)
        return (theta > lower) & (theta < upper)

    def to_free(self, theta: Array) -> Array:
        xp, parts = namespace(theta), []
        for run, (lower, upper) in self._runs:
            free = theta[run]
            if (lower, upper) != REAL:
                above = xp.log(free - lower) if lower > -math.inf else 0.0
                free = above - (xp.log(upper - free) if upper < math.inf else 0.0)
            parts.append(free)
        return xp.concatenate(parts)

    def from_free(self, free: Array) -> Array:
        return self.chart(free)[0]

    def chart(self, free: Array) -> tuple[Array, Array, Array]:
        """The parameters, and their first and second derivatives in the free coordinates."""
        xp = namespace(free)
        parts = [_chart(free[run], *interval, xp) for run, interval in self._runs]
        if len(parts) == 1:
            return parts[0]
        theta, slope, bend = (xp.concatenate(each) for each in zip(*parts, strict=True))
        return theta, slope, bend


def _chart(free: Array, lower: float, upper: float, xp: Any) -> tuple[Array, Array, Array]:
    if (lower, upper) == REAL:
        return free, xp.ones_like(free), xp.zeros_like(free)
    if upper == math.inf:
        gap = xp.exp(free)
        return lower + gap, gap, gap
    if lower == -math.inf:
        gap = xp.exp(-free)
        return upper - gap, gap, -gap
    below, above = 1 / (1 + xp.exp(-free)), 1 / (1 + xp.exp(free))
    slope = (upper - lower) * below * above
    return lower + (upper - lower) * below, slope, slope * (above - below)
