"""JAX's common primitives in NumPy, on arrays with a first axis of lanes.

They are kept apart from the graph's operations, which they are there to check.
"""

import functools
import string
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special as sp

from wfjax._core.arrays import Array, ArrayLike
from wfjax._core.logarithm import polynomial
from wfjax._graph.special import lgamma_in_numpy

_LOWEST_POLYGAMMA = -1000.0


def _select(which: Array, *cases: Array) -> Array:
    if len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which, cases, mode="clip")


def _polygamma(order: Array, x: Array) -> Array:
    # Far below zero SciPy takes hours. JAX is wrong there, as known_errors.py says.
    return sp.polygamma(order.astype(int), np.where(x < _LOWEST_POLYGAMMA, np.nan, x))


_SAME_NAME = "abs add ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square"
_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "acos": np.arccos,
    "acosh": np.arccosh,
    "add_any": np.add,
    "and": np.bitwise_and,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "bessel_i0e": sp.i0e,
    "bessel_i1e": sp.i1e,
    "cbrt": np.cbrt,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "copy": np.asarray,
    "digamma": sp.digamma,
    "eq": np.equal,
    "erf": sp.erf,
    "erf_inv": sp.erfinv,
    "erfc": sp.erfc,
    "ge": np.greater_equal,
    "gt": np.greater,
    "igamma": sp.gammainc,
    "igammac": sp.gammaincc,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lgamma": lgamma_in_numpy,
    "logistic": sp.expit,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "or": np.bitwise_or,
    "polygamma": _polygamma,
    "pow": np.float_power,
    "regularized_incomplete_beta": sp.betainc,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "tan": np.tan,
    "tanh": np.tanh,
}
_REDUCTIONS: dict[str, Callable[..., Array]] = {
    "reduce_and": np.all,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "reduce_or": np.any,
    "reduce_prod": np.prod,
    "reduce_sum": np.sum,
}
_RUNNING: dict[str, np.ufunc] = {"cumprod": np.multiply, "cumsum": np.add}


def numpy_form(equation: Any) -> Callable[..., ArrayLike] | None:
    """The equation's primitive as a function of its operands, or None if JAX must evaluate it."""
    avals = [v.aval for v in (*equation.invars, *equation.outvars)]
    if len(equation.outvars) != 1 or not all(isinstance(a.dtype, np.dtype) for a in avals):
        return None
    name, params, result = equation.primitive.name, equation.params, avals[-1]
    function = _elementwise(name, params, avals[0].dtype)
    if function is None:
        return _on_arrays(name, params, result)
    if all(aval.ndim == result.ndim for aval in avals):
        return function
    spread = (slice(None), *[None] * result.ndim)  # A scalar operand stands for every element.
    return lambda *args: function(*(arg[spread] if arg.ndim == 1 else arg for arg in args))


def _elementwise(name: str, params: dict[str, Any], dtype: Any) -> Callable[..., ArrayLike] | None:
    if name == "div" and dtype.kind == "f":
        return np.divide
    if name == "polynomial":
        return lambda x, *coefficients: polynomial(list(coefficients), x)
    if name == "integer_pow":
        return lambda x: x ** params["y"]
    if name == "round" and params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    if name == "convert_element_type":
        return lambda x: x.astype(params["new_dtype"])
    if name == "bitcast_convert_type" and params["new_dtype"].itemsize == dtype.itemsize:
        return lambda x: np.ascontiguousarray(x).view(params["new_dtype"])
    return _ELEMENTWISE.get(name)


def _on_arrays(name: str, params: dict[str, Any], result: Any) -> Callable[..., Array] | None:
    shape = result.shape
    if name in _REDUCTIONS:
        return lambda x: _REDUCTIONS[name](x, axis=tuple(axis + 1 for axis in params["axes"]))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lambda x: x.reshape(len(x), *shape)
    if name in _RUNNING and not params["reverse"]:
        return lambda x: _RUNNING[name].accumulate(x, params["axis"] + 1, x.dtype)
    if name == "rev":
        return lambda x: np.flip(x, tuple(axis + 1 for axis in params["dimensions"]))
    if name == "transpose":
        return lambda x: x.transpose(0, *(axis + 1 for axis in params["permutation"]))
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        ranges = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
        return lambda x: x[:, *ranges]
    if name == "iota":
        return lambda: np.indices(shape, result.dtype)[params["dimension"]][None]
    if name == "concatenate":
        return lambda *parts: np.concatenate(_same_lanes(parts), params["dimension"] + 1)
    if name == "stack":
        return lambda *parts: np.stack(_same_lanes(parts), params["axis"] + 1)
    if name == "broadcast_in_dim":
        return functools.partial(_broadcast, shape, params["broadcast_dimensions"])
    if name == "dot_general":
        return functools.partial(_dot, *params["dimension_numbers"])
    if name == "dynamic_slice" and len(shape) == 1:
        return functools.partial(_window, shape[0])
    return None


def _same_lanes(arrays: tuple[Array, ...]) -> list[Array]:
    lanes = max(map(len, arrays))
    return [np.broadcast_to(array, (lanes, *array.shape[1:])) for array in arrays]


def _broadcast(shape: tuple[int, ...], axes: tuple[int, ...], x: Array) -> Array:
    sizes = dict(zip(axes, x.shape[1:], strict=True))
    x = x.transpose(0, *(np.argsort(axes).astype(int) + 1))
    x = x.reshape(len(x), *(sizes.get(axis, 1) for axis in range(len(shape))))
    return np.broadcast_to(x, (len(x), *shape))


def _dot(contracted: Any, batched: Any, a: Array, b: Array) -> Array:
    left = list(string.ascii_lowercase[: a.ndim - 1])
    right = list(string.ascii_uppercase[: b.ndim - 1])
    for i, j in (*zip(*contracted, strict=True), *zip(*batched, strict=True)):
        right[j] = left[i]
    unpaired = [axis for axis in left + right if (axis in left) != (axis in right)]
    kept = [left[i] for i in batched[0]] + unpaired
    return np.einsum(f"...{''.join(left)},...{''.join(right)}->...{''.join(kept)}", a, b)


def _window(size: int, x: Array, start: Array) -> Array:
    """`size` elements of a vector from `start`, which JAX moves so that they all fit."""
    first = np.clip(start, 0, x.shape[1] - size).astype(int)
    return np.take_along_axis(x, first[:, None] + np.arange(size), axis=1)
