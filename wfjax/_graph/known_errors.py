"""The one list of JAX's errors: the only places where a graph may differ from JAX.

1. Rounding, overflow and underflow on the way to a result, as in log(1 - exp(-x)) at a small x or
   log(exp(x)) at a large one. `uncertainty` measures how much of a result these can explain.
2. Zero times a term that is not finite. JAX gives NaN, and the graph leaves the term out.
3. A derivative that is not finite at a finite value, as where a row's term is constant.
4. The functions in `WRONG_FUNCTIONS`.

Each is tested against mpmath.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array
from wfjax._graph.interpreter import Interpreter
from wfjax._graph.node import Node, ordered
from wfjax._graph.program import Inputs, Program
from wfjax._graph.repair import repair


class WrongFunction(NamedTuple):
    op: str  # The operation that marks it in a repaired graph.
    where: Callable[..., Array]  # Of that operation's arguments.
    order: int  # The lowest order of derivative that is wrong.


WRONG_FUNCTIONS = {
    "betaln's series is off by up to 4e-5": WrongFunction(
        "betaln", lambda a, b: np.maximum(a, b) >= 8, 0
    ),
    "betaln has the wrong curvature at a tie": WrongFunction("betaln", np.equal, 2),
    "log_ndtr's series is too short for its derivatives": WrongFunction(
        "log_ndtr", lambda x: x <= -20, 1
    ),
    "i0 has no curvature at zero": WrongFunction("even_abs", lambda x: x == 0, 1),
}

_ROUNDING = 1e-13  # Some 500 times that of one operation, since a rewrite rounds differently.
_TRIALS = 6
_SMALLEST, _LARGEST = 1e-300, 1e300
# Primitives whose result is exact.
_EXACT = {
    *("abs", "ceil", "clamp", "floor", "max", "min", "neg", "rem", "round", "select_n", "sign"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
    *("gather", "reduce_max", "reshape", "slice", "squeeze", "stack", "stop_gradient"),
}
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
    random = np.random.default_rng(0)

    def disturb(name: str, args: list[Array], result: Array) -> Array:
        if name in _EXACT or result.dtype != np.float64:
            return result
        size = random.uniform(0.5, 1.0, result.shape)
        moved = result * (1 + _ROUNDING * size * random.choice([-1, 1], result.shape))
        if name not in _CAN_LEAVE_RANGE:
            return moved
        args = [arg.reshape(arg.shape + (1,) * (result.ndim - arg.ndim)) for arg in args]
        ordinary = np.all(np.broadcast_arrays(*(np.isfinite(a) & (a != 0) for a in args)), axis=0)
        moved = np.where(ordinary & (abs(result) < _SMALLEST), _SMALLEST * size, moved)
        moved = np.where(ordinary & (abs(result) > _LARGEST), np.nan, moved)
        if name in ("mul", "div"):
            vanishes = (args[0] == 0) | ((args[1] == 0) & (name == "mul"))
            moved = np.where(vanishes, 0.0, moved)
        return moved

    plain = function(inputs)
    worst = [np.zeros(np.shape(output)) for output in plain]
    for _ in range(_TRIALS):
        for index, moved in enumerate(function(inputs, disturb)):
            worst[index] = np.maximum(worst[index], distance(moved, plain[index]))
    return worst


def distance(a: Array, b: Array) -> Array:
    """|a - b|. It is zero if both are the same infinity or NaN, and infinite if only one is."""
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    gap = abs(a - b)
    return np.where(same, 0.0, np.where(np.isnan(gap), np.inf, gap))
