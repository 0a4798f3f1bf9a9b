"""Moments from a user's sampler, with the same random numbers at every parameter value."""

import functools

import jax
import numpy as np

from wfjax._core.arrays import ABSENT, Array, abs, diagonal, frozen, in_parts, namespace, take
from wfjax._expect.moments import Moments, from_nodes
from wfjax._graph.node import Node, holds_tracers
from wfjax._graph.program import Inputs, Program, name_variables
from wfjax._model.density import Density, lanes_first
from wfjax._model.source import KEY

DRAWS = 1 << 14
SAMPLER_LIMIT = 8.0  # Standard errors by which draws may miss an identity of the density.
_MAX_CONTROLS = 300
_ELEMENTS = 1 << 22


def sampler_of(root: Node) -> Program:
    return Program([root]) if holds_tracers([root]) else _cached_sampler(root)


@functools.lru_cache(maxsize=32)
def _cached_sampler(root: Node) -> Program:
    return Program([root])


@functools.cache
def common_keys(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2**32, (count, 1, 2)).astype(float)


def draw(density: Density, theta: Array, covariates: Inputs, count: int = DRAWS) -> Array:
    """Draws (count, lanes, ...) at `theta` (d, lanes), with covariates lanes first."""
    assert density.source.sampler is not None
    named = name_variables(density.parameters, frozen(theta))
    (draws,) = sampler_of(density.source.sampler)(
        {**covariates, **named, KEY.data: common_keys(count)}
    )
    return namespace(draws).broadcast_to(frozen(draws), (count, theta.shape[1], *density.x.shape))


def simulate_moments(
    density: Density, eta: Array, features: dict[str, Array], order: int
) -> tuple[Moments, Array]:
    """Moments on each of the lanes (rows, R), and how far the draws miss the density, in errors.

    The errors in the moments are Monte Carlo standard errors.
    """
    shape = np.broadcast_shapes(*(array.shape[-2:] for array in (eta, *features.values())))

    def flat(array: Array) -> Array:
        array = namespace(array).broadcast_to(array, array.shape[:-2] + shape)
        return array.reshape(*array.shape[:-2], -1)

    task, count = jax.tree.map(flat, (eta, features)), shape[0] * shape[1]
    concrete = namespace(eta, *features.values()) is np and not density.traced
    size = _ELEMENTS // (DRAWS * len(eta) ** 2) if concrete else count
    found = in_parts(lambda part: _moments(density, order, *take(task, part)), count, size)
    return jax.tree.map(lambda array: array.reshape(array.shape[:-1] + shape), found)


def _moments(
    density: Density, order: int, eta: Array, features: dict[str, Array]
) -> tuple[Moments, Array]:
    inputs = lanes_first(features, 1)
    inputs[density.x.data] = draw(density, eta, inputs)
    value, score, hessian = density.plain(eta[:, None], inputs, 2)
    xp = namespace(value)
    # These ratios are one. Their derivative is that of the expectation, whatever the sampler.
    weight = xp.exp(value - frozen(value)) / DRAWS
    controls = _controls(score, hessian)
    mean = (controls * weight).sum(axis=1) / weight.sum(axis=0)
    centred = controls - mean[:, None]
    spread = xp.sqrt(xp.maximum((frozen(centred) ** 2).mean(axis=1), 1e-300))
    basis = (centred / spread[:, None]).transpose(2, 0, 1)
    miss = mean / spread
    # Calibrate the weights, so that the identities hold in the draws as they do in the model.
    share = (weight / weight.sum(axis=0)).T[:, None]
    gram = (basis * share) @ basis.swapaxes(1, 2) + 1e-9 * np.eye(len(controls))
    tilt = 1 - (xp.linalg.solve(gram, miss.T[..., None]) * basis).sum(axis=1).T
    moments = from_nodes(value - frozen(value), [score, hessian], order, ABSENT, ABSENT, tilt)

    def standard_error(power: int) -> Array:
        terms = frozen(score / xp.sqrt(diagonal(moments.information))[:, None]) ** power
        terms = (terms - terms.mean(axis=1, keepdims=True)).transpose(2, 1, 0)
        residual = terms - basis.swapaxes(1, 2) @ xp.linalg.solve(gram, basis @ terms / DRAWS)
        return frozen(xp.sqrt((residual**2).mean(axis=1).max(axis=1) / DRAWS))

    third_error = standard_error(3) if order == 3 else ABSENT
    moments = moments._replace(
        log_mass=xp.zeros_like(moments.log_mass), error=standard_error(2), third_error=third_error
    )
    return moments, abs(frozen(miss)).max(axis=0) * np.sqrt(DRAWS)


def _controls(score: Array, hessian: Array) -> Array:
    """Functions of a draw whose mean is nil, by Bartlett's identities."""
    m, xp = len(score), namespace(score)
    i, j = np.triu_indices(m) if m * (m + 3) / 2 <= _MAX_CONTROLS else np.diag_indices(m)
    product = score[i] * score[j]
    second = product + hessian[i, j]
    # Where the two cancel at every draw, what is left is rounding error.
    second = xp.where(abs(second) > 1e-12 * abs(product), second, 0.0)
    return xp.concatenate([score, second])
