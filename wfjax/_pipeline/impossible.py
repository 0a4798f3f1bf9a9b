"""Rows within the support that have no finite density, whatever the parameters.

No search can prove that. So that a poor start is not taken for bad data, a row is tried at the
candidates for a start, and at points that owe nothing to the data or to `init`.
"""

import jax
import numpy as np

from wfjax._core.arrays import Array, MaskLike, namespace
from wfjax._model.density import Density, lanes_first
from wfjax._model.domain import Domain
from wfjax._pipeline.starts import candidates
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.likelihood import Part

# Sizes of the scattered points. The small ones do not overflow on covariates in large units.
_SIZES = (1.0, 1e-3, 1e-7)
# A row that needs two parameters in order is missed by all the random points once in 2^18 times.
_RANDOM_POINTS = 6


def impossible_rows(criterion: Criterion, observed: Observed, given: Array) -> Array:
    """Which rows (n, R) have no finite density at any point tried. `given` (d, R) is `init`."""
    density, exact = criterion.density, observed.parts[0]
    xp = namespace(given, exact.values)
    scaled_to_data = candidates(criterion, exact, given, np.zeros(len(given), bool)).swapaxes(0, 1)
    scattered = _scattered_points(density.domain)[..., None]
    scattered = xp.broadcast_to(scattered, (len(scattered), *scaled_to_data.shape[1:]))
    never_finite = _never_finite(density, exact, xp.concatenate([scaled_to_data, scattered]))
    if exact.weights is not None:
        never_finite = never_finite & (exact.weights > 0)

    # If every row fails, or the support moves, the points may be at fault and not the row.
    stands_out = ~never_finite.all(axis=0) & (not density.moving_marks)
    return never_finite & (stands_out | _is_on_an_open_end(density, exact.values))


def _never_finite(density: Density, exact: Part, points: Array) -> MaskLike:
    """Which rows (n, R) have a finite log-density at none of the points (K, d, R)."""
    inputs = lanes_first({**exact.design.features, density.x.data: exact.values}, 2)
    xp = namespace(points, exact.values)

    def is_finite_at(theta: Array) -> Array:
        return xp.isfinite(density.plain(exact.design.local(theta), inputs, 0)[0])

    if xp is not np:
        return ~jax.lax.map(is_finite_at, points).any(axis=0)
    seen_finite: MaskLike = np.False_
    for theta in points:
        seen_finite = seen_finite | is_finite_at(theta)
        if seen_finite.all():
            break
    return ~seen_finite


def _scattered_points(domain: Domain) -> Array:
    """Points (K, d) whose elements rise, fall, or are in no order. No two elements are tied."""
    d = len(domain.intervals)
    rising = np.arange(1, d + 1) / (d + 0.7)
    unordered = np.random.default_rng(0).normal(size=(_RANDOM_POINTS, d))
    free = np.concatenate([size * np.vstack([rising, -rising, unordered]) for size in _SIZES])
    return domain.from_free(free.T).T


def _is_on_an_open_end(density: Density, values: Array) -> Array:
    """Which rows (n, R) are on an end of a continuous support, where densities often have poles."""
    fixed_ends = [end.number for end in density.support[:2] if end.number is not None]
    ends = np.array([] if density.support.discrete else fixed_ends)
    on_end = namespace(values).isin(values, ends)
    return on_end.reshape(-1, *on_end.shape[-2:]).any(axis=0)
