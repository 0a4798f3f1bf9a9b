"""Run a JAX kernel over many lanes: in blocks that suit the cache, on every core or device."""

import concurrent.futures
import functools
import numbers
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from wfjax._arrays import Array

# kernel(static, per-lane tree, shared tree) gives a tree of arrays, all with their lanes last.
Kernel = Callable[[Any, Any, Any], Any]
# Older versions of XLA remove the barriers of `computed_once` before they fuse. Sharing a small
# loop among threads costs more than it saves, and the blocks already fill every core.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}
_CPU_ELEMENTS, _CPU_LANES, _CPU_BLOCKS = 1 << 14, 256, 16
_ACCELERATOR_ELEMENTS, _ACCELERATOR_LANES = 1 << 24, 1 << 15


def read_devices(devices: Any) -> tuple[Any, ...]:
    local = jax.local_devices()
    if devices is None:
        return tuple(local)
    if isinstance(devices, numbers.Integral) and 1 <= int(devices) <= len(local):
        return tuple(local[: int(devices)])
    chosen = list(np.ravel(np.array(devices, object)))
    if not chosen or any(each not in local for each in chosen) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"`devices` must be a list of different devices from jax.local_devices(), or a number "
            f"of them from 1 to {len(local)}, not {devices!r}."
        )
    return tuple(chosen)


def block_shape(platform: str, elements: int) -> tuple[int, int]:
    """Blocks in one call and lanes in one block, if each lane works on so many `elements`."""
    if platform == "cpu":
        return _CPU_BLOCKS, _power_of_two(np.clip(_CPU_ELEMENTS // elements, 16, _CPU_LANES))
    return 1, _power_of_two(np.clip(_ACCELERATOR_ELEMENTS // elements, 16, _ACCELERATOR_LANES))


def _power_of_two(limit: int) -> int:
    return 1 << (int(limit).bit_length() - 1)


def over_blocks(kernel: Kernel, static: Hashable, block: int) -> Callable[[Any, Any, Any], Any]:
    """The kernel as a function of arrays whose lanes come first, a whole number of blocks."""

    def run(own: Any, common: Any, shared: Any) -> Any:
        def one_block(part: Any) -> Any:
            # Leaves with one lane go in `common`, and leave None in their place in `own`.
            last = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), part)
            whole = jax.tree.map(
                lambda a, b: b if a is None else a, last, common, is_leaf=lambda a: a is None
            )
            return kernel(static, whole, shared)

        blocks = jax.tree.map(lambda a: a.reshape(-1, block, *a.shape[1:]), own)
        found = jax.lax.map(one_block, blocks)
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1).T, found)

    return run


@functools.lru_cache(maxsize=128)
def _compiled(kernel: Kernel, static: Hashable, block: int, devices: tuple[Any, ...]) -> Any:
    run, mesh = over_blocks(kernel, static, block), Mesh(np.array(devices), ("lanes",))
    split, whole = PartitionSpec("lanes"), PartitionSpec()
    if len(devices) > 1:
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
        )
    shardings = tuple(NamedSharding(mesh, spec) for spec in (split, whole, whole))
    options = _CPU_OPTIONS if devices[0].platform == "cpu" else None
    return jax.jit(run, in_shardings=shardings, compiler_options=options)


def run_blocks(
    kernel: Kernel,
    static: Hashable,
    tree: Any,
    shared: Any,
    lanes: np.ndarray,
    elements: int,
    devices: tuple[Any, ...],
    fetch: bool = True,
) -> Any:
    """The kernel's results on `lanes` of `tree`, as NumPy arrays with their lanes last.

    Without `fetch` they are transposed, and on an accelerator they stay on the first device.

    The blocks are the same for any number of devices, and so are the results, bit for bit.
    """
    blocks, block = block_shape(devices[0].platform, elements)
    size, compiled = blocks * block * len(devices), _compiled(kernel, static, block, devices)
    common = jax.tree.map(lambda a: a if a.shape[-1] == 1 else None, tree)
    own = jax.tree.map(lambda a: None if a.shape[-1] == 1 else a, tree)

    xp = np if fetch or devices[0].platform == "cpu" else jnp
    collect = np.asarray if xp is np else functools.partial(jax.device_put, device=devices[0])

    def one_call(first: int) -> Any:
        chosen = lanes[np.minimum(np.arange(first, first + size), len(lanes) - 1)]
        with jax.core.eval_context():
            found = compiled(jax.tree.map(lambda a: gather(a, chosen), own), common, shared)
            return jax.tree.map(lambda a: collect(a)[: len(lanes) - first], found)

    # The first call compiles. XLA runs a small kernel on one core, so threads fill the others.
    parts = [one_call(0)]
    workers = max(_cores() // len(devices), 1) if devices[0].platform == "cpu" else 2
    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        parts += pool.map(one_call, range(size, len(lanes), size))
    if not fetch:
        return jax.tree.map(lambda *arrays: xp.concatenate(arrays), *parts)
    return jax.tree.map(lambda *arrays: np.concatenate([a.T for a in arrays], axis=-1), *parts)


def gather(array: Array, lanes: np.ndarray) -> Array:
    """Some lanes of an array, with that axis first. An array on a device stays there."""
    if isinstance(array, jax.Array):
        return _gather(array, lanes)
    array = np.moveaxis(array, -1, 0)
    if lanes[-1] - lanes[0] == len(lanes) - 1 and (np.diff(lanes) == 1).all():
        return array[lanes[0] : lanes[-1] + 1]
    return array[lanes]


@jax.jit
def _gather(array: Array, lanes: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)[lanes]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
