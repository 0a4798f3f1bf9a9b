"""The shape and the support of a distribution from NumPyro, Distrax or TensorFlow Probability.

Their `log_prob` cannot be relied on to show the support. NumPyro's does so only with validation
on, and Distrax declares none. No library is imported: each is known by its attributes.
"""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import ArrayLike, is_traced
from wfjax._core.settings import untraced
from wfjax._model.domain import Interval

Shape = tuple[int, ...]
Ends = tuple[np.ndarray, np.ndarray]  # The lower and the upper end for each element.

_MAGNITUDES = np.geomspace(1e-12, 1e12, 384)
_GRID = np.concatenate([-_MAGNITUDES[::-1], [0.0], _MAGNITUDES])
_DRAWS = 255  # They find a support that is narrower than the grid.
_POINTS = len(_GRID) + _DRAWS  # In every evaluation, so that JAX compiles for one shape.
_ROUNDS = 6  # Each gains ten bits of an end's place, and float64 has 53.
_OVERFLOWING = -1e100  # After a log-density as low as this, minus infinity is no end.


def is_distribution(part: Any) -> bool:
    return all(hasattr(part, name) for name in ("log_prob", "batch_shape", "event_shape"))


def is_discrete(distribution: Any) -> bool:
    return bool(getattr(_declared_support(distribution), "is_discrete", False))


def validating(distribution: Any) -> Any:
    """A copy whose `log_prob` is minus infinity outside the support, if it is NumPyro's."""
    if isinstance(distribution, list):  # The components of a mixture.
        return [validating(each) for each in distribution]
    if not hasattr(distribution, "_validate_sample"):
        return distribution
    twin = copy.copy(distribution)
    vars(twin).update({name: validating(value) for name, value in vars(distribution).items()})
    twin._validate_args = _declared_support(distribution) is not None
    return twin


def stated_ends(distribution: Any, shape: Shape, within: Interval) -> Ends:
    """The ends that the library states, cut to lie `within` an interval, in a parameter's shape."""
    lower, upper = _declared_ends(_elementwise(distribution))
    lower, upper = np.maximum(lower, within[0]), np.minimum(upper, within[1])
    return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)


def needs_probing(distribution: Any) -> bool:
    """Whether the support is a box that may be narrower than the library states."""
    distribution = _elementwise(distribution)
    if tuple(distribution.event_shape):
        return False
    # A transformed distribution states the range of its last transform, which can be too wide.
    return _declared_support(distribution) is None or hasattr(distribution, "base_dist")


@untraced()
def probed_ends(distribution: Any, lower: np.ndarray, upper: np.ndarray) -> Ends:
    """Narrow the ends to where `log_prob` turns to minus infinity or NaN."""
    distribution, shape = _elementwise(distribution), lower.shape

    def log_prob(points: np.ndarray) -> np.ndarray:
        return np.asarray(jax.vmap(distribution.log_prob)(points))

    def on_axis(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values.reshape(-1, *(1,) * len(shape)), (len(values), *shape))

    points = on_axis(np.resize(_GRID, _POINTS))
    in_range = (points > lower) & (points < upper)
    if (log_prob(points) > -np.inf)[in_range].all() and in_range.any(axis=0).all():
        return lower, upper
    if (draws := _draws(distribution, shape)) is None:
        return lower, upper
    points = np.sort(np.concatenate([on_axis(_GRID), draws]), axis=0)
    first, last = _end(log_prob, points), _end(log_prob, points[::-1])
    return np.fmax(lower, first), np.fmin(upper, last)


def _elementwise(distribution: Any) -> Any:
    """The distribution of each element, if they were only declared to form one event."""
    while hasattr(distribution, "reinterpreted_batch_ndims"):
        inner = getattr(distribution, "base_dist", None)
        distribution = distribution.distribution if inner is None else inner
    return distribution


def _declared_support(distribution: Any) -> Any:
    """NumPyro's constraint on each element, or None."""
    support = getattr(distribution, "support", None)
    while hasattr(support, "base_constraint"):
        support = getattr(support, "base_constraint", None)
    return support


def _declared_ends(distribution: Any) -> tuple[ArrayLike, ArrayLike]:
    """The ends that the library states. One that is traced, or not stated, is infinite."""
    support = _declared_support(distribution)
    lower = getattr(support, "lower_bound", -np.inf)
    upper = getattr(support, "upper_bound", np.inf)
    # TensorFlow Probability states a map from the line onto the support.
    make_map = getattr(distribution, "experimental_default_event_space_bijector", None)
    if make_map and not tuple(distribution.event_shape):
        with jax.ensure_compile_time_eval():
            if (onto_support := make_map()) is not None:
                ends = onto_support.forward(-np.inf), onto_support.forward(np.inf)
                lower, upper = jnp.minimum(*ends), jnp.maximum(*ends)
    return (
        -np.inf if is_traced(lower) else np.fmax(np.asarray(lower, float), -np.inf),
        np.inf if is_traced(upper) else np.fmin(np.asarray(upper, float), np.inf),
    )


def _draws(distribution: Any, shape: Shape) -> np.ndarray | None:
    """Values (draws, *shape) in the support, or None if the distribution has no sampler."""
    key, batch = jax.random.key(0), tuple(distribution.batch_shape)
    count = (_DRAWS, *(1,) * (len(shape) - len(batch)))
    try:
        if hasattr(distribution, "_validate_sample"):
            draws = distribution.sample(key, count)
        else:
            draws = distribution.sample(seed=key, sample_shape=count)
    except (AttributeError, NotImplementedError):
        return None
    return np.broadcast_to(np.asarray(draws, float), (_DRAWS, *shape))


def _end(log_prob: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Where the density begins, along the first axis of sorted points. NaN if that is not seen."""

    def at(array: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(array, index[None], axis=0)[0]

    heights = log_prob(points)
    first = np.argmax(heights > -np.inf, axis=0)
    seen = first > 0
    if not seen.any():
        return np.full(first.shape, np.nan)
    for _ in range(_ROUNDS):
        points = np.linspace(at(points, first - 1), at(points, first), _POINTS)
        heights = log_prob(points)
        first = np.argmax(heights > -np.inf, axis=0)
    outer, inner = at(points, first - 1), at(points, first)
    # These are neighbours in float64. The end itself is the one that has fewer digits.
    digits = np.vectorize(lambda value: len(repr(float(value))))
    end = np.where(digits(inner) < digits(outer), inner, outer)
    return np.where(seen & (at(heights, first) > _OVERFLOWING), end, np.nan)
