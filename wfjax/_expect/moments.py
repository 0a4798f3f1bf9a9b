"""Moments of the score s and the Hessian H from weighted nodes, with their numerical error."""

from typing import NamedTuple

import numpy as np

from wfjax._arrays import Array, diagonal, greatest, namespace, total

# The trapezoid rule converges so fast that halving it overstates its error many times over,
# while a term at a cut stands for a whole tail.
_HALVING, _CUT = 0.1, 100.0


class Moments(NamedTuple):
    """Lanes are last. Moments are about the mean, so they serve an unnormalised density too."""

    log_mass: Array
    error: Array  # Relative, in the mass and the moments up to the second.
    mean: Array = None  # E[s]
    information: Array = None  # E[s s]
    hessian: Array = None  # E[H]
    skewness: Array = None  # E[s s s]
    coupling: Array = None  # E[s_a H_bc]
    third_error: Array = None

    def log_mass_derivatives(self) -> list[Array]:
        if self.mean is None:
            return [self.log_mass]
        return [self.log_mass, self.mean, self.hessian + self.information]


def from_nodes(
    log_weight: Array,
    slopes: list[Array],
    order: int,
    alternation: Array,
    edge: Array,
    tilt: Array = None,
) -> Moments:
    """Moments up to `order` (0, 2 or 3), from log-weights (N, lanes) and [s, H] at the nodes.

    `tilt` multiplies the weights, and may be negative.
    """
    xp = namespace(log_weight, *slopes)
    log_weight = xp.where(log_weight < np.inf, log_weight, -np.inf)
    top = greatest(log_weight)
    empty = top == -np.inf
    weight = xp.exp(log_weight - xp.where(empty, 0.0, top))
    weight = weight if tilt is None else weight * tilt
    mass = xp.where(empty, 1.0, total(weight))
    weight = weight / mass
    log_mass = top + xp.log(mass)

    def error(terms: Array, scale: Array = 1.0) -> Array:
        if alternation is None:
            return xp.zeros(top.shape)
        size = _HALVING * abs(_over_nodes(terms, alternation)) + _CUT * _over_nodes(
            abs(terms), edge
        )
        return xp.where(size == 0, 0.0, size / scale).reshape(-1, *top.shape).max(axis=0)

    if not order:
        return Moments(log_mass, error(weight))
    score, hessian = slopes
    # Derivatives overflow in a far tail, where the weight is nil.
    finite = xp.isfinite(total(score) + total(total(hessian))) & (weight != 0)
    lost = _CUT * total(xp.where(finite, 0.0, weight))
    score, hessian = xp.where(finite, score, 0.0), xp.where(finite, hessian, 0.0)
    mean = _over_nodes(score, weight)
    score = score - mean[:, None]
    once = weight * score
    twice = once[:, None] * score
    information, mean_hessian = total(twice, 2), _over_nodes(hessian, weight)
    scale = diagonal(information) + mean**2 + abs(diagonal(mean_hessian))
    probes = xp.stack([diagonal(twice), weight * diagonal(hessian)])
    second_error = xp.maximum(error(weight), error(probes, scale)) + lost
    moments = Moments(log_mass, second_error, mean, information, mean_hessian)
    if order < 3:
        return moments
    third_error = second_error
    if alternation is not None:
        for terms in (diagonal(twice) * score, once * diagonal(hessian)):
            third_error = xp.maximum(third_error, error(terms, scale**1.5 + abs(terms).sum(axis=1)))
    return moments._replace(
        skewness=_third(score, twice), coupling=_third(once, hessian), third_error=third_error
    )


def _over_nodes(terms: Array, weight: Array) -> Array:
    return total(terms * weight, -2)


def _third(vectors: Array, matrices: Array) -> Array:
    """Σ v_a M_bc over the nodes."""
    xp, m = namespace(vectors, matrices), len(vectors)
    if m <= 4:
        return total(vectors[:, None, None] * matrices, 3)
    product = vectors.transpose(2, 0, 1) @ matrices.reshape(m * m, *vectors.shape[1:]).T
    return xp.moveaxis(product, 0, -1).reshape(m, m, m, -1)
