"""Move some lanes between the host and a device, on which the rest of each array stays."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array

_T = TypeVar("_T")
# Up to this many lanes travel as one shape, which compiles once, if they hold few enough values.
_FEW_LANES = 64
_FEW_VALUES = 1 << 20


def has_own_memory(device: Any) -> bool:
    """On a CPU a copy to the host costs nothing, and NumPy then works without compiling."""
    return bool(device.platform != "cpu")


def gather(array: Array, lanes: np.ndarray) -> Array:
    """Some lanes of an array, with that axis first. An array on a device stays there."""
    if isinstance(array, jax.Array):
        return _gather(array, lanes)
    array = np.moveaxis(array, -1, 0)
    if lanes[-1] - lanes[0] == len(lanes) - 1 and (np.diff(lanes) == 1).all():
        return array[lanes[0] : lanes[-1] + 1]
    return array[lanes]


def fetched(tree: _T, lanes: np.ndarray) -> _T:
    """`take`, to the host."""

    def fetch(array: Array) -> Array:
        if array.shape[-1] == 1:
            return np.asarray(array)
        if isinstance(array, np.ndarray):
            return array[..., lanes]
        padded = np.array(_gather(array, _padded(lanes, array)))
        return np.moveaxis(padded[: len(lanes)], 0, -1)

    return jax.tree.map(fetch, tree)


def replaced(tree: _T, lanes: np.ndarray, parts: _T) -> _T:
    """A copy of the tree, with `parts` on some lanes."""

    def replace(array: Array, part: Array) -> Array:
        if isinstance(array, np.ndarray):
            array = array.copy()
            array[..., lanes] = part
            return array
        order = _padded(np.arange(len(lanes)), array)
        return _scatter(array, lanes[order], part[..., order].astype(array.dtype))

    return jax.tree.map(replace, tree, parts) if lanes.size else tree


def _padded(lanes: np.ndarray, array: Array) -> np.ndarray:
    """Some lanes of `array`, repeated up to a power of two, so that few shapes compile."""
    values_per_lane = max(math.prod(array.shape[:-1]), 1)
    fewest = min(_FEW_LANES, _FEW_VALUES // values_per_lane)
    return np.resize(lanes, 1 << (max(len(lanes), fewest, 1) - 1).bit_length())


@jax.jit
def _gather(array: Array, lanes: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)[lanes]


@jax.jit
def _scatter(array: Array, lanes: Array, part: Array) -> Array:
    return array.at[..., lanes].set(part)
