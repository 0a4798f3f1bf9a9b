"""Turn a Python function into a graph, through its jaxpr."""

import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from wfjax._core.arrays import Array
from wfjax._graph.node import Node, constant, make, variable
from wfjax._graph.ops import OPS

_JIT = "jit", "pjit"
_TRACE_NUMBER, _COUNTER = jax.make_user_context(), itertools.count()


class Call:
    """One output of a JAX equation that the graph leaves as it is."""

    def __init__(self, jaxpr: Any, equation: Any, output: int) -> None:
        self.name: str = equation.primitive.name
        self._inputs = list(dict.fromkeys(v for v in equation.invars if _is_variable(v)))
        self._positions = [equation.invars.index(v) for v in self._inputs]
        self._parts = jaxpr.debug_info, equation, output

    def __call__(self, *args: Array) -> Array:
        debug_info, equation, output = self._parts
        alone = core.Jaxpr(
            (),
            self._inputs,
            [equation.outvars[output]],
            [equation],
            equation.effects,
            debug_info.with_unknown_names(),
        )
        # The graph drops broadcasts of scalars, which a primitive does not expect.
        values = [
            args[at] if np.shape(args[at]) == v.aval.shape else jnp.full(v.aval.shape, args[at])
            for at, v in zip(self._positions, self._inputs, strict=True)
        ]
        return jax.core.eval_jaxpr(alone, (), *values)[0]


def trace(function: Callable[..., Any], inputs: Sequence[Node]) -> list[Node]:
    """The outputs of `function` of float64 inputs, not yet simplified."""
    shapes = [jax.ShapeDtypeStruct(node.shape, np.float64) for node in inputs]
    return import_jaxpr(*trace_afresh(function, shapes), inputs)


def trace_afresh(function: Callable[..., Any], shapes: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
    # JAX caches a trace by the function's identity, and would miss a changed closure or global.
    closed = jax.make_jaxpr(lambda *args: function(*args))(*shapes)
    if _has_inner_functions(closed.jaxpr):
        with _TRACE_NUMBER(next(_COUNTER)):  # Nothing is cached under a new number, so it is slow.
            closed = jax.make_jaxpr(lambda *args: function(*args))(*shapes)
    if any(getattr(value, "dtype", None) == np.float32 for value in closed.consts):
        warnings.warn(
            "The function uses a float32 array, which limits every result to about 7 digits. "
            "Create the array after importing wfjax, or from float64 values.",
            stacklevel=2,
        )
    return closed.jaxpr, closed.consts


def _has_inner_functions(jaxpr: Any) -> bool:
    """Whether a branch, a loop or a `jit` in it may be the user's own, and so come from a cache."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            safe = name.startswith("custom_") or (name in _JIT and _is_from_jax(inner))
            if not safe or _has_inner_functions(inner):
                return True
    return False


def _is_from_jax(jaxpr: Any) -> bool:
    return "jax/_src/" in jaxpr.debug_info.func_src_info.replace("\\", "/")


def import_jaxpr(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Node]) -> list[Node]:
    nodes = dict(zip(jaxpr.constvars, map(constant, consts), strict=True))
    nodes.update(zip(jaxpr.invars, inputs, strict=True))

    def read(v: Any) -> Node:
        return nodes[v] if _is_variable(v) else constant(np.asarray(v.val, v.aval.dtype))

    for equation in jaxpr.eqns:
        args = [read(v) for v in equation.invars]
        nodes.update(zip(equation.outvars, _import(jaxpr, equation, args), strict=True))
    return [read(v) for v in jaxpr.outvars]


def _is_variable(v: Any) -> bool:
    return not isinstance(v, core.Literal)


def _shape(v: Any) -> tuple[int, ...]:
    return v.aval.shape


def _raw(op: str, *args: Node | float) -> Node:
    return make(op, tuple(arg if isinstance(arg, Node) else constant(arg) for arg in args))


def _times_log(op: str, root: float) -> Callable[[Node, Node], Node]:
    # JAX's xlogy has no derivative in its first argument at nil, where shape 1 puts it.
    def build(a: Node, b: Node) -> Node:
        both_nil = _raw("and", _raw("eq", a, 0.0), _raw("eq", b, root))
        return _raw("mul", a, _raw(op, _raw("select", both_nil, root + 1.0, b)))

    return build


# Primitives, and JAX's own functions with custom derivatives, in terms of the graph's operations.
_SPELLINGS: dict[str, Callable[..., Node]] = {
    "neg": lambda a: _raw("mul", -1.0, a),
    "square": lambda a: _raw("integer_pow", a, 2.0),
    "rsqrt": lambda a: _raw("div", 1.0, _raw("sqrt", a)),
    "gt": lambda a, b: _raw("lt", b, a),
    "ge": lambda a, b: _raw("le", b, a),
    "ne": lambda a, b: _raw("not", _raw("eq", a, b)),
    "digamma": lambda a: _raw("polygamma0", a),
    "logit": lambda a: _raw("sub", _raw("log", a), _raw("log1p", _raw("mul", -1.0, a))),
    "i0": lambda a: _raw("mul", _raw("exp", _raw("abs", a)), _raw("bessel_i0e", a)),
    "xlogy": _times_log("log", 0.0),
    "xlog1py": _times_log("log1p", -1.0),
}


def _import(jaxpr: Any, equation: Any, args: list[Node]) -> list[Node]:
    name, params = equation.primitive.name, equation.params
    if name in _JIT:
        return import_jaxpr(params["jaxpr"].jaxpr, params["jaxpr"].consts, args)
    if name == "custom_jvp_call" and _is_from_jax(params["call_jaxpr"].jaxpr):
        name = params["call_jaxpr"].jaxpr.debug_info.func_name.lstrip("_")
    known = _elementwise(name, equation, args) if len(equation.outvars) == 1 else None
    if known is not None:
        return [known]
    key = (name, _key(params), tuple(str(v.aval) for v in equation.invars))
    return [
        make("call", tuple(args), data=Call(jaxpr, equation, i), key=(key, i), shape=v.aval.shape)
        for i, v in enumerate(equation.outvars)
    ]


def _elementwise(name: str, equation: Any, args: list[Node]) -> Node | None:
    result, params = equation.outvars[0].aval, equation.params
    types = [v.aval.dtype for v in equation.invars]
    if name == "convert_element_type":
        if types[0] == result.dtype:
            return args[0]
        if args[0].op == "constant" and isinstance(args[0].data, np.ndarray | float | bool):
            return constant(np.asarray(args[0].data).astype(result.dtype))
        if result.dtype == np.float64 and types[0] == np.bool_:
            return _raw("float", args[0])
    if name in ("broadcast_in_dim", "reshape", "squeeze", "copy") and not args[0].shape:
        return args[0]
    if name == "pow" and args[1].op == "constant" and isinstance(args[1].data, np.ndarray):
        args, types = [args[0], constant(args[1].data.astype(float))], types[:1]
    if not all(kind in (np.float64, np.bool_) for kind in (*types, result.dtype)):
        return None
    if name == "integer_pow":
        return _raw(name, args[0], float(params["y"]))
    if name == "select_n":
        return _raw("select", args[0], args[2], args[1])
    if name == "round" and params["rounding_method"] != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return None
    if name in _SPELLINGS:
        return _SPELLINGS[name](*args)
    # log_ndtr may carry the order of its series as a further argument.
    return _raw(name, *args[: 1 if name == "log_ndtr" else None]) if name in OPS else None


def _key(value: Any) -> Hashable:
    """What identifies an equation's parameter from one trace to the next."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        inner = getattr(value, "jaxpr", value)
        inputs = [variable(f"#{i}", _shape(v)) for i, v in enumerate(inner.invars)]
        return tuple(import_jaxpr(inner, getattr(value, "consts", ()), inputs))
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if hasattr(value, "debug_info"):  # A custom derivative's rule, wrapped anew at each trace.
        return value.debug_info.func_src_info.rsplit("/", 1)[-1]
    return value if callable(value) else repr(value)
