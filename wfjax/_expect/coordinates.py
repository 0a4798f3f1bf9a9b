"""An interval as the image of the real line: by logit, logarithm or identity."""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, ArrayLike, abs, choose, namespace, pick
from wfjax._graph.ops import OPS

NIL = np.zeros(())  # For a part of a point that is not used. It broadcasts to any shape.
_LEAST_OFFSET = 1e-300  # Keeps the offset's sign; its logarithm goes on falling.
_FARTHEST = 1e7  # Beyond this logarithm of an offset, a log-density has no digits left.


class Points(NamedTuple):
    """x = anchor + offset, with the anchor at the nearer end so that no digit is lost."""

    anchor: Array
    offset: Array
    log_offset: Array
    log_jacobian: Array


class Interval:
    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = lower, upper
        xp = namespace(lower, upper)
        self._below, self._above = xp.isfinite(lower), xp.isfinite(upper)
        self.whole_line = ~(self._below | self._above)
        self._lower, self._upper = pick(self._below, lower, 0.0), pick(self._above, upper, 0.0)
        self._length = pick(self._below & self._above, self._upper - self._lower, 1.0)

    def points(self, centre: Array, shift: Array) -> Points:
        """The points at t = centre + shift."""
        t = centre + shift
        xp = namespace(t, self._length)
        near = xp.where(self.whole_line | (abs(t) > _FARTHEST), np.nan, t)
        near = near if xp is np else xp.nan_to_num(near, nan=-_FARTHEST)
        return choose(
            self.whole_line,
            lambda: Points(centre, shift, NIL, NIL),
            lambda: choose(
                self._below & self._above, lambda: self._between(near), lambda: self._beyond(near)
            ),
        )

    def _beyond(self, t: Array) -> Points:
        xp = namespace(t, self._length)
        side = pick(self._below, 1.0, -1.0)
        log_offset = side * t
        offset = side * xp.maximum(xp.exp(log_offset), _LEAST_OFFSET)
        return Points(self._lower + self._upper, offset, log_offset, log_offset)

    def _between(self, t: Array) -> Points:
        xp = namespace(t, self._length)
        log1p = np.log1p if xp is np else OPS["log1p"].jax
        log_far = -log1p(xp.exp(-abs(t)))
        log_offset = xp.log(self._length) - abs(t) + log_far
        offset = xp.maximum(xp.exp(log_offset), _LEAST_OFFSET)
        return Points(
            xp.where(t < 0, self._lower, self._upper),
            xp.where(t < 0, offset, -offset),
            log_offset,
            log_offset + log_far,
        )

    def position(self, points: Points) -> Array:
        """t at these points, with all the digits that x itself loses near an end."""
        one_end = np.sign(points.offset) * points.log_offset
        # Between two ends, t is the log of the ratio of the distances to them.
        between = one_end - np.sign(points.offset) * np.log(self._length - abs(points.offset))
        bounded = np.where(self._below & self._above, between, one_end)
        return np.where(self.whole_line, points.anchor + points.offset, bounded)

    def coordinate(self, x: Array) -> Array:
        """t at x, and nil for an x outside."""
        xp = namespace(x, self._length)
        rise = pick(self._below, xp.log(x - self._lower), 0.0)
        fall = pick(self._above, xp.log(self._upper - x), 0.0)
        t = xp.where(self.whole_line, x, rise - fall)
        return xp.where(xp.isfinite(t), t, 0.0)
