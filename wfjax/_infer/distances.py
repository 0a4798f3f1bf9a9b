"""How far the transformed sample is from uniform: Kolmogorov-Smirnov, Anderson-Darling and
Cramér-von Mises.

An exact value of a continuous variable is a point of (0, 1), and the statistics are then the usual
ones. A count or a censored row covers a range, over which its weight is spread evenly. So the
empirical distribution function G is piecewise linear, and each integral has a closed form.
"""

import numpy as np
from scipy.special import expit

from wfjax._core.arrays import Array, abs

NAMES = {"ks": "Kolmogorov-Smirnov", "ad": "Anderson-Darling", "cvm": "Cramér-von Mises"}
_NARROW = 1e-5  # A narrower range counts as its midpoint, since G's slope would cost digits.
_FARTHEST = 1e4  # In the log-odds. It keeps the logarithms finite at 0 and 1.


def distances(lower: Array, upper: Array, weights: Array) -> Array:
    """The statistics (3, R), from the log-odds (n, R) of the ends of rows with `weights` (n, 1)."""
    n, count = weights.sum(), lower.shape[1]
    lower, upper = np.clip([lower, upper], -_FARTHEST, _FARTHEST)
    knots, jumps, bends = _knots(lower, upper, weights / n)
    ends = np.full((1, count), _FARTHEST)
    knots = np.vstack([-ends, knots, ends])
    u = expit(knots)
    width = np.diff(u, axis=0)

    # On each piece, G - u runs from `left` to `right`, and is a + b u.
    slope = np.vstack([0 * ends, bends.cumsum(axis=0)[:-1], 0 * ends])
    rises = slope * width
    left = np.vstack([0 * ends, (jumps + rises[:-1]).cumsum(axis=0)]) - u[:-1]
    b = slope - 1
    a, right = left - b * u[:-1], left + b * width

    ks = np.maximum(abs(left), abs(right)).max(axis=0)
    cvm = (width * (left**2 + left * right + right**2) / 3).sum(axis=0)
    log_below, log_above = (np.diff(-np.logaddexp(0, side * knots), axis=0) for side in (-1, 1))
    ad = (a**2 * log_below - (a + b) ** 2 * log_above - b**2 * width).sum(axis=0)
    return np.stack([ks, n * ad, n * cvm])


def _knots(lower: Array, upper: Array, shares: Array) -> list[Array]:
    """In order, the log-odds at which G jumps or changes its slope, and by how much it does."""
    shares = np.broadcast_to(shares, lower.shape)
    if (lower == upper).all():
        parts = [lower, shares, 0 * shares]
    else:
        width = expit(upper) - expit(lower)
        is_point = width < _NARROW
        log_below, log_above = (
            np.logaddexp(-np.logaddexp(0, side * lower), -np.logaddexp(0, side * upper))
            for side in (-1, 1)
        )
        lower, upper = np.where(is_point, log_below - log_above, [lower, upper])
        jump, slope = shares * is_point, np.where(is_point, 0.0, shares / width)
        parts = [np.vstack(pair) for pair in ((lower, upper), (jump, 0 * jump), (slope, -slope))]
    order = np.argsort(parts[0], axis=0)
    return [np.take_along_axis(part, order, axis=0) for part in parts]
