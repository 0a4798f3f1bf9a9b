"""Run a JAX kernel over many lanes: in blocks that suit the cache, on every core or device."""

import concurrent.futures
import functools
import numbers
import os
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from wfjax._core.arrays import Array
from wfjax._pipeline.transfer import gather

# kernel(static, per-lane tree, shared tree) gives a tree of arrays, all with their lanes last.
Kernel = Callable[[Any, Any, Any], Any]
# Older versions of XLA remove the barriers of `computed_once` before they fuse. Sharing a small
# loop among threads costs more than it saves, and the blocks already fill every core.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}
_CPU_ELEMENTS, _CPU_LANES, _CPU_BLOCKS = 1 << 14, 512, 16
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
    """The kernel as a function of arrays whose lanes come first, a whole number of blocks.

    Its first argument is a tree and, for each block, whether it is wanted. The wanted ones come
    first. Its results have an axis of blocks first, and each block's lanes last.
    """

    @jax.jit
    def one_block(part: Any, common: Any, shared: Any) -> Any:
        # Leaves with one lane come in `common`, and leave None in their place in `part`.
        last = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), part)
        whole = jax.tree.map(
            lambda a, b: b if a is None else a, last, common, is_leaf=lambda a: a is None
        )
        return kernel(static, whole, shared)

    def run(own: tuple[Any, Array], common: Any, shared: Any) -> Any:
        tree, wanted = own
        blocks = jax.tree.map(lambda a: a.reshape(-1, block, *a.shape[1:]), tree)
        indexed = {"axis": 0, "allow_negative_indices": False}

        def on(index: Array) -> Any:
            read = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, **indexed)
            return one_block(jax.tree.map(lambda a: read(a, index), blocks), common, shared)

        def fill(index: Array, results: Any) -> Any:
            write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, **indexed)
            return jax.tree.map(write, results, on(index))

        shapes = jax.eval_shape(on, 0)
        blank = jax.tree.map(lambda a: jnp.zeros((len(wanted), *a.shape), a.dtype), shapes)
        return jax.lax.fori_loop(0, wanted.sum(), fill, blank)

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
    *,
    stay: bool = False,
    lanes_last: bool = True,
) -> Any:
    """The kernel's results on `lanes` of `tree`: in NumPy, unless they `stay` on the first device.

    The blocks are the same for any number of devices, and so are the results, bit for bit.
    """
    blocks, block = block_shape(devices[0].platform, elements)
    size, compiled = blocks * block * len(devices), _compiled(kernel, static, block, devices)
    common = jax.tree.map(lambda a: a if a.shape[-1] == 1 else None, tree)
    own = jax.tree.map(lambda a: None if a.shape[-1] == 1 else a, tree)

    def one_call(first: int, count: int = size) -> Any:
        chosen = lanes[first : first + size]
        wanted = block * np.arange(size // block) < min(len(chosen), count)
        chosen = np.pad(chosen, (0, size - len(chosen)), "edge") if len(chosen) < size else chosen
        with jax.core.eval_context():
            part = jax.tree.map(lambda a: gather(a, chosen), own)
            return jax.block_until_ready(compiled((part, wanted), common, shared))

    def join(*parts: Array) -> Array:
        shape, count = parts[0].shape[1:-1], len(parts) * size
        if stay:
            joined = jnp.concatenate([jax.device_put(part, devices[0]) for part in parts])
            joined = jnp.moveaxis(joined, -1, 1).reshape(count, *shape)[: len(lanes)]
            return jnp.moveaxis(joined, 0, -1) if lanes_last else joined
        # One copy, into an array that is contiguous in the order wanted.
        if lanes_last:
            whole = np.empty((*shape, count), parts[0].dtype)
            pieces = [np.moveaxis(np.asarray(part), 0, -2) for part in parts]
            np.concatenate(pieces, -2, out=whole.reshape(*shape, -1, block))
            return whole[..., : len(lanes)]
        whole = np.empty((count, *shape), parts[0].dtype)
        pieces = [np.moveaxis(np.asarray(part), -1, 1) for part in parts]
        np.concatenate(pieces, out=whole.reshape(-1, block, *shape))
        return whole[: len(lanes)]

    firsts = range(0, len(lanes), size)
    if len(firsts) == 1:
        return jax.tree.map(join, one_call(0))
    one_call(0, count=0)  # To compile here. In the pool, that would hold up every other kernel.
    workers = max(_cores() // len(devices), 1) if devices[0].platform == "cpu" else 2
    return jax.tree.map(join, *_threads(workers, os.getpid()).map(one_call, firsts))


def side_by_side(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """`map`, on two threads. An interrupt returns at once, and only the calls begun run on."""
    pool = concurrent.futures.ThreadPoolExecutor(2, "wfjax")
    try:
        return list(pool.map(function, *arguments))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@functools.cache
def _threads(count: int, _process: int) -> concurrent.futures.ThreadPoolExecutor:
    """XLA runs a small kernel on one core, so threads fill the others. A fork needs its own."""
    return concurrent.futures.ThreadPoolExecutor(count, "wfjax")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
