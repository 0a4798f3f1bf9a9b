"""Options that make XLA compile sooner on a CPU, as far as this version of it knows them."""

import functools
from typing import Any

import jax

from wfjax._core.settings import untraced

# The older code generator takes about half the time, and its loops take up to twice as long.
SOONER: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Unoptimised code halves that again. It suits a loop whose time goes on calls, not on arithmetic.
SOONEST: dict[str, Any] = {**SOONER, "xla_backend_optimization_level": 0}


def known(options: dict[str, Any], platform: str) -> dict[str, Any]:
    """Those of the options that XLA accepts, and none for an accelerator."""
    if platform != "cpu":
        return {}
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        with untraced():
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
