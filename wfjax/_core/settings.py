"""The settings under which wfjax computes, whatever the caller has set.

JAX's settings belong to the user's own work. Each public entry is wrapped in `quiet`, which sets
aside those that would break wfjax or change its results, and restores them on the way out. A
setting that already suits is not touched, so the usual cost is only that of reading them.
"""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

_P = ParamSpec("_P")
_T = TypeVar("_T")

# Each setting by its name in `jax`, with the values that suit wfjax. Any other becomes the first.
_SUITABLE: dict[str, tuple[Any, ...]] = {
    "enable_x64": (True,),
    # The algorithms that this can name multiply matrices in 32 bits or fewer.
    "default_matmul_precision": (None,),
    # Run operation by operation, a kernel would take hours.
    "disable_jit": (False,),
    # wfjax probes where a density is not valid, and marks a failed fit with NaN.
    "debug_nans": (False,),
    "debug_infs": (False,),
    # Arrays broadcast and mix their types as NumPy's do, since the same code runs in both.
    "numpy_rank_promotion": ("allow",),
    "numpy_dtype_promotion": ("standard",),
    # These fix what a seed means.
    "default_prng_impl": ("threefry2x32",),
    "threefry_partitionable": (True,),
    # Monte Carlo expectations use the same keys at every parameter value, on purpose.
    "debug_key_reuse": (False,),
    # The host steers the kernels, so arrays pass both ways.
    "transfer_guard_host_to_device": ("allow", None),
    "transfer_guard_device_to_device": ("allow", None),
    "transfer_guard_device_to_host": ("allow", None),
}


def quiet(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run a function under `own_settings`.

    In float32 mode, a function that takes a `model` is refused: the arrays that the model and the
    data were made from have lost their digits already. What only reads a result runs in float64.
    """

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if not _value_of("enable_x64") and "model" in inspect.signature(function).parameters:
            raise RuntimeError(
                "wfjax needs float64, but `jax_enable_x64` was turned off after it was imported. "
                'Call jax.config.update("jax_enable_x64", True) first, or work inside '
                "`with jax.enable_x64(True):`."
            )
        with own_settings():
            if jax.sharding.get_abstract_mesh().explicit_axes:
                named = {name: _unsharded(value) for name, value in kwargs.items()}
                return function(*map(_unsharded, args), **named)  # type: ignore[arg-type]
            return function(*args, **kwargs)

    return wrapper


def own_settings() -> contextlib.AbstractContextManager[Any]:
    """A context with JAX's settings as wfjax needs them on this thread, and no mesh.

    NumPy's floating-point warnings are off in it: overflow in a far tail is expected and masked.
    """
    unsuitable = [name for name, values in _SUITABLE.items() if _value_of(name) not in values]
    if unsuitable or _has_mesh():
        return _overriding(unsuitable)
    return np.errstate(all="ignore")


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """`own_settings`, in which JAX gives values at once, even inside a user's `jit`."""
    with jax.core.eval_context(), own_settings():
        yield


def default_device() -> Any:
    """The device or the platform that the user has made this thread's default, or None."""
    return _value_of("default_device")


def _value_of(name: str) -> Any:
    return getattr(jax.config, "jax_" + name)


def _has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def _unsharded(argument: Any) -> Any:
    """The argument, with its traced arrays whole on every device.

    Under a transformation the user's mesh stays. If its axes are explicit, JAX refuses to sort or
    slice an array along an axis that is split among devices.
    """
    if isinstance(argument, jax.core.Tracer) and any(jax.typeof(argument).sharding.spec):
        return jax.sharding.reshard(argument, jax.sharding.PartitionSpec())
    if type(argument) is dict:  # `jax.tree.map` would change the order of the keys.
        return {name: _unsharded(value) for name, value in argument.items()}
    return argument


@contextlib.contextmanager
def _overriding(names: list[str]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(_keeping_nan_check())
        for name in names:
            stack.enter_context(getattr(jax, name)(_SUITABLE[name][0]))
        # JAX refuses this under a transformation, whose tracers need their mesh.
        with contextlib.suppress(ValueError):
            stack.enter_context(jax.set_mesh(None))
        yield


@contextlib.contextmanager
def _keeping_nan_check() -> Iterator[None]:
    """Restore the check that a global `jax_debug_nans` makes of compiled functions' results.

    On leaving `with jax.debug_nans(False)`, JAX leaves that check off for the rest of the thread's
    life. It has no public handle, so nothing is done where the private one is missing.
    """
    hook = getattr(sys.modules.get("jax._src.api"), "_post_hook_state", None)
    with contextlib.ExitStack() as stack:
        if hook is not None:
            stack.callback(hook.set_local, hook.get_local())
        yield
