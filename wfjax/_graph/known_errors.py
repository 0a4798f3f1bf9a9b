"""The one list of JAX's errors: the only places where a graph may differ from JAX.

1. Rounding, overflow and underflow on the way to a result, as in log(1 - exp(-x)) at a small x or
   log(exp(x)) at a large one. `uncertainty` measures how much of a result these can explain.
2. Zero times a term that is not finite. JAX gives NaN, and the graph leaves the term out.
3. A derivative that is not finite at a finite value, as where a row's term is constant.
4. The sign of a zero, which is an accident of the order of operations, and so that of 1 / 0.
5. The functions in `WRONG_FUNCTIONS`.
6. A derivative that raises, as that of `xlogy` with an integer does in `gumbel_r.logpdf`, and
   as those of `gammainc` and `betainc` do in their shapes.

Each is tested against mpmath.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, ArrayLike, abs
from wfjax._graph.interpreter import Disturbance, Interpreter
from wfjax._graph.node import Node, ordered
from wfjax._graph.program import Inputs, Program
from wfjax._graph.repair import repair
from wfjax._graph.special import is_pole


class WrongFunction(NamedTuple):
    op: str  # The operation that marks it in a repaired graph.
    where: Callable[..., Array]  # Of that operation's arguments.
    order: int  # The lowest order of derivative that is wrong.


WRONG_FUNCTIONS = {
    "betaln's series is off by up to 4e-5": WrongFunction(
        "betaln", lambda a, b: np.maximum(a, b) >= 8, 0
    ),
    "betaln has the wrong curvature at a tie": WrongFunction("betaln", np.equal, 2),
    "betaln's curvature is wrong well below zero": WrongFunction(
        "betaln", lambda a, b: np.minimum(np.minimum(a, b), a + b) < -5, 2
    ),
    "betaln is NaN where two poles meet": WrongFunction(
        "betaln", lambda a, b: (is_pole(a) | is_pole(b)) & is_pole(a + b), 0
    ),
    "log_ndtr's series is too short for its derivatives": WrongFunction(
        "log_ndtr", lambda x: x <= -20, 1
    ),
    "lgamma's curvature is wrong well below zero": WrongFunction("lgamma", lambda x: x < -5, 2),
    "digamma's slope is wrong well below zero": WrongFunction("polygamma0", lambda x: x < -5, 1),
    "digamma is NaN at zero, and not minus infinity": WrongFunction(
        "polygamma0", lambda x: x == 0, 0
    ),
    "i0 has no curvature at zero": WrongFunction("even_abs", lambda x: x == 0, 1),
}

_ROUNDING = 1e-13  # Some 500 times that of one operation, since a rewrite rounds differently.
_PAIRS_OF_TRIALS = 3
_MAX_EXACT = 2.0**53  # Arithmetic on whole numbers is exact up to here.
_SMALLEST, _LARGEST = 1e-300, 1e300
# Primitives whose result is exact.
_EXACT = {
    *("abs", "ceil", "clamp", "floor", "max", "min", "neg", "rem", "round", "select_n", "sign"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
    *("gather", "reduce_max", "reshape", "slice", "squeeze", "stack", "stop_gradient"),
}
# Primitives that are found as a difference, so that near a root their error is not relative.
_ERROR_IS_ABSOLUTE = {"digamma", "lgamma"}
# Primitives that are neither zero nor infinite at finite arguments other than zero.
_CAN_LEAVE_RANGE = {
    *("cosh", "div", "erfc", "exp", "exp2", "expm1", "integer_pow", "logistic", "mul", "pow"),
    *("sinh", "square"),
}


def lowest_wrong_order(root: Node, inputs: Inputs, lanes: int) -> Array:
    """On each lane, the lowest order of derivative that one of `WRONG_FUNCTIONS` spoils."""
    lowest = np.full(lanes, np.inf)
    for node in ordered(repair([root])):
        for error in WRONG_FUNCTIONS.values():
            if node.op == error.op:
                args = _by_lane(node.args, inputs, lanes)
                spoilt = error.where(*args).any(axis=1)
                lowest = np.where(spoilt, np.minimum(lowest, error.order), lowest)
    return lowest


def _by_lane(nodes: Sequence[Node], inputs: Inputs, lanes: int) -> list[Array]:
    """The nodes' values, broadcast together, as (lanes, elements)."""
    shape = np.broadcast_shapes(*(node.shape for node in nodes))
    padded = [(1,) * (len(shape) - len(node.shape)) + node.shape for node in nodes]
    return [
        np.broadcast_to(np.reshape(value, (-1, *own)), (lanes, *shape)).reshape(lanes, -1)
        for value, own in zip(Program(nodes)(inputs), padded, strict=True)
    ]


def uncertainty(function: Interpreter, inputs: Sequence[Array]) -> list[Array]:
    """How far each output moves if every operation is off by its rounding error.

    It is infinite where an output that is not finite becomes so, or the other way round.
    """
    # The trials come in opposite pairs, so that a near tie is broken both ways.
    trials: list[Disturbance] = [_within_range, _out_of_range, _ExponentKept()]
    trials += [_zero_from_below, _zero_from_above]
    trials.append(functools.partial(_within_range, least=0.0))
    for rounding in (_ROUNDING, -_ROUNDING):
        randoms = [None, *map(np.random.default_rng, range(_PAIRS_OF_TRIALS))]
        trials += [functools.partial(_rounded, random, rounding) for random in randoms]
    plain = function(inputs)
    worst: list[Array] = [np.zeros(np.shape(output)) for output in plain]
    for disturbance in trials:
        for index, moved in enumerate(function(inputs, disturbance)):
            worst[index] = np.maximum(worst[index], distance(moved, plain[index]))
    return worst


def _within_range(name: str, args: list[Array], result: Array, least: float = _SMALLEST) -> Array:
    """The result if nothing overflowed or underflowed, and zero times anything were zero."""
    if name not in _CAN_LEAVE_RANGE or result.dtype != np.float64:
        return result
    args = _like(result, args)
    ordinary = np.all([np.isfinite(arg) & (arg != 0) for arg in args], axis=0)
    kept = np.copysign(np.clip(abs(result), least, _LARGEST), result)
    result = np.where(ordinary, kept, result)
    if name in ("mul", "div"):
        return np.where((args[0] == 0) | ((args[1] == 0) & (name == "mul")), 0.0, result)
    return result


def _out_of_range(name: str, args: list[Array], result: Array) -> Array:
    """The result if what is about to overflow did so."""
    if name not in _CAN_LEAVE_RANGE or result.dtype != np.float64:
        return result
    return np.where(abs(result) > _LARGEST, result * np.inf, result)


class _ExponentKept:
    """The result if the logarithm of an exponential that overflowed were its exponent."""

    def __init__(self) -> None:
        self._exponent: Array = np.full((), np.inf)

    def __call__(self, name: str, args: list[Array], result: Array) -> Array:
        if result.ndim != 1:  # Only scalars are followed, one on each lane.
            return result
        if name == "exp":
            self._exponent = np.where(result == np.inf, args[0], self._exponent)
        if name in ("log", "log1p"):
            return np.where(result == np.inf, self._exponent, result)
        return result


def _zero_from_above(name: str, args: list[Array], result: Array) -> Array:
    """The result if each zero that was negated had stayed positive."""
    return result + 0.0 if name == "neg" and result.dtype == np.float64 else result


def _zero_from_below(name: str, args: list[Array], result: Array) -> Array:
    """The result if each computed zero had come from below."""
    if result.dtype != np.float64:
        return result
    if name == "div":
        from_infinity = (result == 0) & np.signbit(result) & np.isinf(_like(result, args)[1])
        return np.where(from_infinity, -_SMALLEST, result)
    if name in ("add", "log", "mul", "select_n", "sub"):
        return np.where(result == 0, -0.0, result)
    return result


def _rounded(
    random: np.random.Generator | None, rounding: float, name: str, args: list[Array], result: Array
) -> Array:
    """The result with a random error, or without `random`, with every error the same."""
    if name in _EXACT or result.dtype != np.float64:
        return result
    error: ArrayLike = rounding
    if random is not None:
        error = rounding * random.uniform(-1.0, 1.0, result.shape)
    if name in ("add", "mul", "sub"):
        # Else a test that a count is whole would fail, and excuse any result.
        whole = [(abs(arg) < _MAX_EXACT) & (arg == np.floor(arg)) for arg in _like(result, args)]
        error = np.where(np.all(whole, axis=0) & (abs(result) < _MAX_EXACT), 0.0, error)
    moved = result * (1 + error) + (error if name in _ERROR_IS_ABSOLUTE else 0.0)
    return moved if random is None else _within_range(name, args, moved)


def _like(result: Array, args: list[Array]) -> list[Array]:
    """The operands of an elementwise primitive, in the shape of its result."""
    padded = [arg.reshape(arg.shape + (1,) * (result.ndim - arg.ndim)) for arg in args]
    return [np.broadcast_to(arg, result.shape) for arg in padded]


def distance(a: Array, b: Array) -> Array:
    """|a - b|. It is zero if both are the same infinity or NaN, and infinite if only one is."""
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    gap = abs(a - b)
    return np.where(same, 0.0, np.where(np.isnan(gap), np.inf, gap))
