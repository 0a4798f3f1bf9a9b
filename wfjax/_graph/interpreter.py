"""Evaluate a jaxpr in NumPy, one primitive at a time and with no rewriting.

This gives JAX's result without compiling. Every array has a first axis of lanes, whose length is
one if all lanes share the value. A primitive with no NumPy form is left to JAX.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from wfjax._core import compiler
from wfjax._core.arrays import Array
from wfjax._graph.batching import can_deadlock, over_lanes
from wfjax._graph.jaxprs import JIT, is_variable
from wfjax._graph.primitives import numpy_form

_TILE = 256  # Lanes in each call to JAX. They are always as many, so that it compiles once.
_TILE_ELEMENTS = 1 << 18
# Takes a primitive's name, its arguments and its result, and gives the result to go on with.
Disturbance = Callable[[str, list[Array], Array], Array]


class _Step(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: list[int]
    results: list[int]
    gives_list: bool


class Interpreter:
    def __init__(self, jaxpr: Any, consts: Sequence[Any], in_numpy: bool = True) -> None:
        """Without `in_numpy`, every primitive is left to JAX."""
        self._in_numpy = in_numpy
        self._start: list[Any] = []  # Each slot's value before the first step.
        self._inputs = [self._slot(None) for _ in jaxpr.invars]
        steps: list[_Step] = []
        self._outputs = self._add_steps(steps, jaxpr, consts, self._inputs)
        # Only the steps that are needed, each with the slots that no later step reads.
        self._steps: list[tuple[_Step, set[int]]] = []
        needed = set(self._outputs)
        for step in reversed(steps):
            if not needed.isdisjoint(step.results):
                self._steps.append((step, set(step.arguments) - needed))
                needed.update(step.arguments)
        self._steps.reverse()
        self.needs_jax = any(step.gives_list for step, _ in self._steps)

    def __call__(self, inputs: Sequence[Array], disturb: Disturbance | None = None) -> list[Array]:
        values = list(self._start)
        values[: len(inputs)] = inputs
        for (name, function, arguments, results, gives_list), spent in self._steps:
            args = [values[slot] for slot in arguments]
            found = function(*args)
            for slot, value in zip(results, found if gives_list else (found,), strict=True):
                values[slot] = value if disturb is None else disturb(name, args, value)
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._outputs]

    def _slot(self, value: Any) -> int:
        self._start.append(value if value is None else _to_numpy(value)[None])
        return len(self._start) - 1

    def _add_steps(
        self, steps: list[_Step], jaxpr: Any, consts: Sequence[Any], inputs: list[int]
    ) -> list[int]:
        """Append the jaxpr's steps, with those of the functions that it calls. Give its outputs."""
        slots = dict(zip(jaxpr.constvars, map(self._slot, consts), strict=True))
        slots.update(zip(jaxpr.invars, inputs, strict=True))

        def read(v: Any) -> int:
            return slots[v] if is_variable(v) else self._slot(np.asarray(v.val, v.aval.dtype))

        for equation in jaxpr.eqns:
            name, arguments = equation.primitive.name, [read(v) for v in equation.invars]
            if name in JIT or name in ("custom_jvp_call", "custom_vjp_call"):
                inner = equation.params["jaxpr" if name in JIT else "call_jaxpr"]
                results = self._add_steps(steps, inner.jaxpr, inner.consts, arguments)
            else:
                results = [self._slot(None) for _ in equation.outvars]
                form = numpy_form(equation) if self._in_numpy else None
                function = form or functools.partial(_by_jax, equation)
                steps.append(_Step(name, function, arguments, results, form is None))
            slots.update(zip(equation.outvars, results, strict=True))
        return [read(v) for v in jaxpr.outvars]


def _is_key(array: Any) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)


def _to_numpy(array: Any) -> Array:
    """Random keys have no NumPy form, and stay with JAX."""
    return array if _is_key(array) else np.asarray(array)


def _by_jax(equation: Any, *args: Array) -> list[Array]:
    lanes = max(map(len, args), default=1)
    largest = max(v.aval.size for v in (*equation.invars, *equation.outvars))
    tile = int(np.clip(_TILE_ELEMENTS // max(largest, 1), 1, _TILE))
    params = tuple(equation.params.items())
    compiled = _compiled(equation.primitive, params, can_deadlock([equation]))
    tiles = []
    # The values are needed now, even inside a user's jit.
    with jax.core.eval_context():
        for first in range(0, lanes, tile):
            chosen = np.arange(first, first + tile)
            operands = [arg[np.minimum(chosen, len(arg) - 1)] for arg in args]
            tiles.append(compiled((chosen, operands)))
        return [
            (jax.numpy if _is_key(parts[0]) else np).concatenate(parts)[:lanes]
            for parts in zip(*tiles, strict=True)
        ]


@functools.lru_cache(maxsize=256)
def _compiled(primitive: Any, params: tuple[Any, ...], one_by_one: bool) -> Callable[..., Any]:
    def one_lane(lane: tuple[Array, list[Array]]) -> list[Array]:
        _, operands = lane  # Its number gives the count of lanes where there is no operand.
        found = primitive.bind(*operands, **primitive.get_bind_params(dict(params)))
        return found if primitive.multiple_results else [found]

    options = compiler.known(compiler.SOONEST, jax.default_backend())
    return jax.jit(over_lanes(one_lane, one_by_one), compiler_options=options)
