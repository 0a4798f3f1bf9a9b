"""Move some lanes between the host and a device, on which the rest of each array stays."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array

_T = TypeVar("_T")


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
        return np.moveaxis(np.array(_gather(array, _padded(lanes)))[: len(lanes)], 0, -1)

    return jax.tree.map(fetch, tree)


def replaced(tree: _T, lanes: np.ndarray, parts: _T) -> _T:
    """The tree with `parts` on some lanes. An array on the host is overwritten."""

    def replace(array: Array, part: Array) -> Array:
        if isinstance(array, np.ndarray):
            array[..., lanes] = part
            return array
        order = _padded(np.arange(len(lanes)))
        return _scatter(array, lanes[order], part[..., order].astype(array.dtype))

    return jax.tree.map(replace, tree, parts) if lanes.size else tree


def _padded(lanes: np.ndarray) -> np.ndarray:
    """The lanes, repeated up to a power of two, so that few shapes compile."""
    return np.resize(lanes, 1 << max(len(lanes) - 1, 63).bit_length())


@jax.jit
def _gather(array: Array, lanes: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)[lanes]


@jax.jit
def _scatter(array: Array, lanes: Array, part: Array) -> Array:
    return array.at[..., lanes].set(part)
