"""Run a JAX kernel over many replicates: in blocks that suit the cache, on every core or device.

A kernel is compiled for one *block* of replicates. One *call* loops over a fixed number of blocks
on each device, and skips those that are only padding. Both sizes depend on a replicate's memory
alone. So batches of any count share a kernel, and results do not depend on the number of devices.
"""

import functools
import numbers
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from wfjax._core import compiler
from wfjax._core.arrays import Array
from wfjax._core.settings import default_device
from wfjax._core.threads import cores, in_threads
from wfjax._pipeline.transfer import gather

# kernel(static, tree by replicate, shared tree) gives a tree of arrays, with the replicates last.
Kernel = Callable[[Any, Any, Any], Any]


class _Limits(NamedTuple):
    """What sizes the blocks on one kind of device."""

    block_values: int  # The number of values in a block that runs fastest.
    most_replicates: int  # In a block, which iterates until nearly all of them have converged.
    most_blocks: int  # In a call.
    call_values: int  # Bounds the memory of a call, padding included, unless one sample is larger.


# A block's arrays (256 kB each) stay in the cache, and 16 blocks repay the overhead of a call.
_CPU = _Limits(block_values=1 << 15, most_replicates=512, most_blocks=16, call_values=1 << 20)
# One large block keeps all of an accelerator's threads busy.
_ACCELERATOR = _Limits(1 << 24, most_replicates=1 << 15, most_blocks=1, call_values=1 << 24)
# Inner loops run over the replicates, and need this many to fill the vector registers.
_VECTOR_REPLICATES = 16
# While one call runs on an accelerator, a second thread prepares the next.
_ACCELERATOR_THREADS = 2
# While one method's kernel runs, another method compiles or builds its table.
_METHOD_THREADS = 2
# Older versions of XLA remove the barriers of `computed_once` before they fuse. Sharing a small
# loop or product among threads costs more than it saves, and the blocks already fill every core.
_CPU_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}
# For each kernel that has run out of a device's memory: its block, halved as often as that was.
_BLOCKS_THAT_FIT: dict[Hashable, int] = {}
_TOO_LARGE = (
    "The work for even one replicate does not fit in the memory of {device}. Free some of it, "
    'merge equal rows with `weights`, or pass devices=jax.devices("cpu").'
)


def read_devices(devices: Any) -> tuple[Any, ...]:
    """The devices that the argument `devices` names: a list, a number, or None for the default."""
    if devices is None:
        return _default_devices()
    local = jax.local_devices()
    if isinstance(devices, numbers.Integral) and 1 <= int(devices) <= len(local):
        return tuple(local[: int(devices)])
    chosen = list(np.ravel(np.array(devices, object)))
    known = all(each in local or each in _default_devices() for each in chosen)
    if not chosen or not known or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"`devices` must be a list of different devices from jax.local_devices(), or a number "
            f"of them from 1 to {len(local)}, not {devices!r}."
        )
    return tuple(chosen)


def _default_devices() -> tuple[Any, ...]:
    """Every local device, unless `jax.default_device` names one device or one platform."""
    default = default_device()
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return (default,)


def block_shape(platform: str, elements: int) -> tuple[int, int]:
    """Blocks in one call and replicates in one block, if each has so many `elements`."""
    limits = _CPU if platform == "cpu" else _ACCELERATOR
    fastest = min(max(limits.block_values // elements, _VECTOR_REPLICATES), limits.most_replicates)
    in_call = _power_of_two_within(limits.call_values // elements)
    block = min(_power_of_two_within(fastest), in_call)
    return min(in_call // block, limits.most_blocks), block


def _power_of_two_within(limit: int) -> int:
    """The greatest power of two that does not exceed `limit`, and at least 1."""
    return 1 << (max(int(limit), 1).bit_length() - 1)


def over_blocks(kernel: Kernel, static: Hashable, block: int) -> Callable[[Any, Any, Any], Any]:
    """The kernel as a function `(own, common, shared)` of a whole number of blocks.

    `own` is a tree of arrays (replicates, ...) and a mask (blocks,) of the blocks that are wanted,
    which come first. Where the tree has None, `common` has an array (..., 1) for all replicates.
    The results are (blocks, ..., block), and nil in the blocks that are not wanted.
    """

    @jax.jit
    def one_block(part: Any, common: Any, shared: Any) -> Any:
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
def _compiled(
    kernel: Kernel, static: Hashable, block: int, devices: tuple[Any, ...], soon: bool
) -> Any:
    """`over_blocks`, with the blocks dealt among the devices.

    The first thread to call it compiles it, and JAX makes any other wait for that.
    """
    run, mesh = over_blocks(kernel, static, block), Mesh(np.array(devices), ("replicates",))
    split, whole = PartitionSpec("replicates"), PartitionSpec()
    if len(devices) > 1:
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
        )
    shardings = tuple(NamedSharding(mesh, spec) for spec in (split, whole, whole))
    options = _CPU_OPTIONS if devices[0].platform == "cpu" else {}
    options = options | compiler.known(compiler.SOONER if soon else {}, devices[0].platform)
    return jax.jit(run, in_shardings=shardings, compiler_options=options)


def run_blocks(
    kernel: Kernel,
    static: Hashable,
    tree: Any,
    shared: Any,
    replicates: np.ndarray,
    elements: int,
    devices: tuple[Any, ...],
    *,
    stay: bool = False,
    replicates_last: bool = True,
    soon: bool = False,
) -> Any:
    """The kernel's results on some replicates, the same bit for bit on any number of devices.

    Args:
        kernel: A function of `static`, one block of `tree`, and `shared`.
        static: What the kernel is compiled for.
        tree: Arrays (..., replicates). One of shape (..., 1) serves every replicate.
        shared: Arrays that every block gets whole.
        replicates: The indices of the replicates that are wanted.
        elements: The memory that it needs for each replicate, as `work.elements_of` gives it.
        devices: Where it runs.
        stay: Whether the results stay on the first device. If not, they come in NumPy.
        replicates_last: Whether they are (..., len(replicates)), or else (len(replicates), ...).
        soon: Whether a short compilation matters more than a fast kernel.
    """
    blocks, block = block_shape(devices[0].platform, elements)
    task = kernel, static, elements, devices
    while True:
        block = _BLOCKS_THAT_FIT.get(task, block)
        try:
            calls = _calls(kernel, static, tree, shared, replicates, (blocks, block), devices, soon)
            break
        except jax.errors.JaxRuntimeError as error:
            if not _is_out_of_memory(error):
                raise
            if block == 1:
                raise MemoryError(_TOO_LARGE.format(device=devices[0])) from error
            _BLOCKS_THAT_FIT[task] = block // 2

    def join(*parts: Array) -> Array:
        if stay:
            return _join_on_device(parts, len(replicates), replicates_last, devices[0])
        return _join_on_host(parts, len(replicates), replicates_last)

    return jax.tree.map(join, *calls)


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


def _calls(
    kernel: Kernel,
    static: Hashable,
    tree: Any,
    shared: Any,
    replicates: np.ndarray,
    shape: tuple[int, int],
    devices: tuple[Any, ...],
    soon: bool,
) -> list[Any]:
    """The results of each call, for a `shape` as `block_shape` gives it."""
    blocks, block = shape
    size = blocks * block * len(devices)
    compiled = _compiled(kernel, static, block, devices, soon)
    common = jax.tree.map(lambda a: a if a.shape[-1] == 1 else None, tree)
    own = jax.tree.map(lambda a: None if a.shape[-1] == 1 else a, tree)

    def one_call(first: int) -> Any:
        chosen = replicates[first : first + size]
        wanted = np.arange(0, size, block) < len(chosen)
        if len(chosen) < size:
            chosen = np.pad(chosen, (0, size - len(chosen)), "edge")
        part = jax.tree.map(lambda a: gather(a, chosen), own)
        return jax.block_until_ready(compiled((part, wanted), common, shared))

    return in_threads(one_call, range(0, len(replicates), size), _threads_for(devices))


def side_by_side(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """`map`, on two threads. After an interrupt, each call ends at its next `check_interrupt`."""
    calls = list(zip(*arguments, strict=True))
    return in_threads(lambda call: function(*call), calls, _METHOD_THREADS)


def _threads_for(devices: tuple[Any, ...]) -> int:
    """XLA runs a small kernel on one core of a CPU, so threads fill the others."""
    if devices[0].platform == "cpu":
        return max(cores() // len(devices), 1)
    return _ACCELERATOR_THREADS


def _join_on_device(
    parts: Sequence[Array], count: int, replicates_last: bool, device: Any
) -> Array:
    """The first `count` replicates of the calls' results, which are each (blocks, ..., block)."""
    joined = jnp.concatenate([jax.device_put(part, device) for part in parts])
    blocks, *shape, block = joined.shape
    joined = jnp.moveaxis(joined, -1, 1).reshape(blocks * block, *shape)[:count]
    return jnp.moveaxis(joined, 0, -1) if replicates_last else joined


def _join_on_host(parts: Sequence[Array], count: int, replicates_last: bool) -> np.ndarray:
    """`_join_on_device` in NumPy: one copy, into an array laid out in the order wanted."""
    blocks, *shape, block = parts[0].shape
    blocks *= len(parts)
    if replicates_last:
        whole = np.empty((*shape, blocks * block), parts[0].dtype)
        pieces = [np.moveaxis(np.asarray(part), 0, -2) for part in parts]
        np.concatenate(pieces, -2, out=whole.reshape(*shape, blocks, block))
        return whole[..., :count]
    whole = np.empty((blocks * block, *shape), parts[0].dtype)
    pieces = [np.moveaxis(np.asarray(part), -1, 1) for part in parts]
    np.concatenate(pieces, out=whole.reshape(blocks, block, *shape))
    return whole[:count]
