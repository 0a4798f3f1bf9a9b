"""The user's function as JAX traced it, which defines every result."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array
from wfjax._graph.interpreter import Interpreter
from wfjax._graph.jaxprs import import_jaxpr, is_variable
from wfjax._graph.node import Node, constant, holds_tracers, make


class Definition:
    """A jaxpr, with the graphs `roots` of its outputs in the nodes `inputs`, not yet simplified.

    Two definitions are equal if their graphs are.
    """

    def __init__(self, closed: Any, inputs: tuple[Node, ...]) -> None:
        self.jaxpr, self.inputs = closed.jaxpr, inputs
        # Copies, since the user may change an array in place.
        self.consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        self.roots = tuple(import_jaxpr(self.jaxpr, self.consts, inputs))
        self.traced = holds_tracers(self.roots) or any(
            isinstance(value, jax.core.Tracer) for value in self.consts
        )

    def __hash__(self) -> int:
        return hash((self.roots, self.inputs))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Definition):
            return NotImplemented
        return (self.roots, self.inputs) == (other.roots, other.inputs)

    def __call__(self, *args: Array) -> list[Array]:
        """The outputs, by JAX."""
        return jax.core.eval_jaxpr(self.jaxpr, self.consts, *args)

    @functools.cached_property
    def in_numpy(self) -> Interpreter:
        return Interpreter(self.jaxpr, self.consts)

    def as_written(self) -> list[Node]:
        """Each output as one call to JAX, which no rewrite can enter."""
        read = [v for equation in self.jaxpr.eqns for v in equation.invars] + self.jaxpr.outvars
        variables = {v for v in read if is_variable(v)}
        used = [i for i, v in enumerate(self.jaxpr.invars) if v in variables]
        args = (*map(constant, self.consts), *(self.inputs[i] for i in used))
        return [
            make(
                "call",
                args,
                data=AsWritten(self, used, output),
                key=(AsWritten.name, root),
                shape=self.jaxpr.outvars[output].aval.shape,
            )
            for output, root in enumerate(self.roots)
        ]


class AsWritten:
    """One output of a definition, from its constants and then the inputs that it uses."""

    name = "as written"
    is_elementwise, is_real = False, True

    def __init__(self, definition: Definition, used: Sequence[int], output: int) -> None:
        self._jaxpr, self._used, self._output = definition.jaxpr, used, output
        self.equations = definition.jaxpr.eqns
        self.graph = definition.roots[output]

    def __call__(self, *args: Array) -> Array:
        count = len(self._jaxpr.constvars)
        given = dict(zip(self._used, args[count:], strict=True))
        inputs = [
            jnp.broadcast_to(jnp.asarray(given.get(i, 0.0), float), v.aval.shape)
            for i, v in enumerate(self._jaxpr.invars)
        ]
        return jax.core.eval_jaxpr(self._jaxpr, args[:count], *inputs)[self._output]
