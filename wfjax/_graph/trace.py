"""Trace a Python function as it is now.

JAX keeps the trace of a jitted helper, a branch or a loop's body by the function's identity, and
so misses a change in what it reads. A trace under a new number escapes those caches, but it is
slow and leaves entries in them. So it is taken only where a cheaper one may be stale.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from wfjax._graph.definition import Definition
from wfjax._graph.jaxprs import JIT
from wfjax._graph.node import Node

_TRACE_NUMBER, _COUNTER = jax.make_user_context(), itertools.count()


def trace(
    function: Callable[..., Any], inputs: Sequence[Node], pure: bool = False, code: Hashable = None
) -> Definition:
    """`function` of float64 inputs.

    A `pure` function is known to reach no jitted helper. `code` is the same for the functions
    that one piece of source makes, and spares a trace when they come again.
    """
    inputs = tuple(inputs)
    free_of_loops = _memo("free of loops", code) if code is not None else []
    if pure or not free_of_loops:
        cached = _traced(function, inputs)
        if _has_loops_or_branches(cached.jaxpr):
            return _renumbered(function, inputs)
        if pure:
            return cached
        free_of_loops.append(True)

    # Without `jit` no helper can be stale, not even an inlined one, which leaves no sign in a
    # jaxpr. JAX's own functions are spelt otherwise then, so this trace only serves as a key.
    now = _traced(function, inputs, jit=False)
    if _has_loops_or_branches(now.jaxpr):
        return _renumbered(function, inputs)
    known = [] if now.traced else _memo("definition", now)
    if not known:
        cached = _traced(function, inputs)
        known.append(cached if cached == now else _renumbered(function, inputs))
    return known[0]


@functools.lru_cache(maxsize=512)
def _memo(*_identity: Hashable) -> list[Any]:
    return []


def _renumbered(function: Callable[..., Any], inputs: tuple[Node, ...]) -> Definition:
    with _TRACE_NUMBER(next(_COUNTER)):
        return _traced(function, inputs)


def _traced(function: Callable[..., Any], inputs: tuple[Node, ...], jit: bool = True) -> Definition:
    shapes = [jax.ShapeDtypeStruct(node.shape, np.float64) for node in inputs]
    with jax.disable_jit(not jit):
        # The new lambda keeps the function itself out of JAX's cache.
        closed = jax.make_jaxpr(lambda *args: function(*args))(*shapes)
        definition = Definition(closed, inputs)
    if any(getattr(value, "dtype", None) == np.float32 for value in closed.consts):
        warnings.warn(
            "The function uses a float32 array, which limits every result to about 7 digits. "
            "Create the array after importing wfjax, or from float64 values.",
            stacklevel=2,
        )
    return definition


def _has_loops_or_branches(jaxpr: Any) -> bool:
    """Whether it has an inner function that JAX would cache even without `jit`."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            is_plain_call = name.startswith("custom_") or name in JIT
            if not is_plain_call or _has_loops_or_branches(inner):
                return True
    return False
