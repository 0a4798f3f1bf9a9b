"""Move some replicates between the host and a device, on which the rest of each array stays."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array

_T = TypeVar("_T")
# Up to this many replicates travel as one shape, which compiles once, if they hold few values.
_FEW_REPLICATES = 64
_FEW_VALUES = 1 << 20


def has_own_memory(device: Any) -> bool:
    """On a CPU a copy to the host costs nothing, and NumPy then works without compiling."""
    return bool(device.platform != "cpu")


def gather(array: Array, chosen: np.ndarray) -> Array:
    """Some replicates of an array, with that axis first. An array on a device stays there."""
    if isinstance(array, jax.Array):
        return _gather(array, chosen)
    array = np.moveaxis(array, -1, 0)
    if chosen[-1] - chosen[0] == len(chosen) - 1 and (np.diff(chosen) == 1).all():
        return array[chosen[0] : chosen[-1] + 1]
    return array[chosen]


def fetched(tree: _T, chosen: np.ndarray) -> _T:
    """`take`, to the host."""

    def fetch(array: Array) -> Array:
        if array.shape[-1] == 1:
            return np.asarray(array)
        if isinstance(array, np.ndarray):
            return array[..., chosen]
        padded = np.array(_gather(array, _padded(chosen, array)))
        return np.moveaxis(padded[: len(chosen)], 0, -1)

    return jax.tree.map(fetch, tree)


def replaced(tree: _T, chosen: np.ndarray, parts: _T) -> _T:
    """A copy of the tree, with `parts` on some replicates."""

    def replace(array: Array, part: Array) -> Array:
        if isinstance(array, np.ndarray):
            array = array.copy()
            array[..., chosen] = part
            return array
        order = _padded(np.arange(len(chosen)), array)
        return _scatter(array, chosen[order], part[..., order].astype(array.dtype))

    return jax.tree.map(replace, tree, parts) if chosen.size else tree


def _padded(chosen: np.ndarray, array: Array) -> np.ndarray:
    """Some replicates of `array`, repeated up to a power of two, so that few shapes compile."""
    values_per_replicate = max(math.prod(array.shape[:-1]), 1)
    fewest = min(_FEW_REPLICATES, _FEW_VALUES // values_per_replicate)
    return np.resize(chosen, 1 << (max(len(chosen), fewest, 1) - 1).bit_length())


@jax.jit
def _gather(array: Array, chosen: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)[chosen]


@jax.jit
def _scatter(array: jax.Array, chosen: Array, part: Array) -> jax.Array:
    return array.at[..., chosen].set(part)
