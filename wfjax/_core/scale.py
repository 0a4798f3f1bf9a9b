"""The chain rule to second order, and the scale on which a bounded quantity is free."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from wfjax._core.arrays import Array, ArrayLike

# A value (...), and at order 2 also its gradient (d, ...) and its Hessian (d, d, ...).
Terms = list[Array]


def composed(terms: Terms, value: Array, slope: ArrayLike, curvature: ArrayLike) -> Terms:
    """The terms of f(g), from those of g and the value and two derivatives of f there."""
    if len(terms) == 1:
        return [value]
    _, gradient, hessian = terms
    return [value, slope * gradient, slope * hessian + curvature * gradient * gradient[:, None]]


def minus(first: Terms, second: Terms) -> Terms:
    return [a - b for a, b in zip(first, second, strict=True)]


class Scale(NamedTuple):
    """A range as the image of the line: by the logit, the log of the distance to its one end, or
    the identity. The free value rises with the quantity."""

    lower: Array
    upper: Array

    def to_free(self, value: Array) -> Array:
        above = np.where(np.isfinite(self.lower), np.log(value - self.lower), 0.0)
        below = np.where(np.isfinite(self.upper), np.log(self.upper - value), 0.0)
        return np.where(self.is_line, value, above - below)

    def from_free(self, free: Array) -> Array:
        between = self.lower + (self.upper - self.lower) * expit(free)
        return self._by_kind(between, self.lower + np.exp(free), self.upper - np.exp(-free), free)

    def log_slope(self, free: Array) -> Array:
        """The logarithm of the derivative of `from_free`."""
        between = np.log(self.upper - self.lower) - np.logaddexp(0, free) - np.logaddexp(0, -free)
        return self._by_kind(between, free, -free, 0.0)

    def bend(self, free: Array) -> Array:
        """The derivative of `log_slope`."""
        return self._by_kind(-np.tanh(free / 2), 1.0, -1.0, 0.0)

    @property
    def is_line(self) -> Array:
        return np.isinf(self.lower) & np.isinf(self.upper)

    def _by_kind(
        self, between: ArrayLike, above: ArrayLike, below: ArrayLike, on_line: ArrayLike
    ) -> Array:
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        with_lower = np.where(has_upper, between, above)
        return np.where(has_lower, with_lower, np.where(has_upper, below, on_line))


LINE = Scale(np.array(-np.inf), np.array(np.inf))
POSITIVE = Scale(np.array(0.0), np.array(np.inf))
UNIT = Scale(np.array(0.0), np.array(1.0))
