"""Give a term no derivative on the rows where the data make it constant.

At a dose of zero, (dose / ec50) ** hill is zero whatever the parameters, yet the chain rule
multiplies zero by infinity. So it is with a bin's open end, or a unit censored at time zero. For
each term that such a row can reach, this finds the condition under which it is constant, and
holds it still there.
"""

import functools
from collections.abc import Sequence

import numpy as np

from wfjax._graph.algebra import apply, rebuild
from wfjax._graph.node import Node, Sign, constant, dependents, ordered

_TRUE, _FALSE = constant(True), constant(False)
_SINGULAR_AT_ZERO = {"log", "log1mexp", "pow", "sqrt"}
_ZERO_AT_ZERO = {"abs", "atan", "erf", "expm1", "integer_pow", "log1p", "pow", "sin", "sinh"}
_ZERO_AT_ZERO |= {"asinh", "div", "sqrt", "tan", "tanh"}


def hold_constant_rows(root: Node, variables: Sequence[Node]) -> Node:
    """`root`, with the same value. It is `root` itself if no row can be of that kind."""
    moving = dependents([root], variables)
    poles = _poles(root, moving) - _spoiling(root)
    if not poles:
        return root
    at_risk = dependents([root], poles)
    new: dict[Node, Node] = {}
    still: dict[Node, Node] = {}  # The condition under which each node is constant.
    for node in ordered([root]):
        if node not in moving or not node.args:
            new[node], still[node] = node, _FALSE if node in moving else _TRUE
            continue
        new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
        still[node] = _condition(node, still, at_risk)
        if node in at_risk:
            new[node] = apply("select", still[node], apply("held", node), new[node])
    return new[root]


def may_be_infinite(node: Node) -> bool:
    """Whether a function of finite data alone can be infinite."""
    return bool(_poles(node, set()))


def _poles(root: Node, moving: set[Node]) -> set[Node]:
    """The nodes that the data alone can make infinite, or give an infinite slope."""
    vanishing: set[Node] = set()  # Those that the data alone can make zero.
    poles = set()
    for node in ordered([root]):
        is_zero = [arg in vanishing for arg in node.args]
        if node not in moving:
            can_vanish = node.sign != Sign.POSITIVE
        elif node.op in ("mul", "select"):
            can_vanish = any(is_zero[-2:])
        elif node.op == "add":
            can_vanish = all(is_zero)
        else:
            can_vanish = node.op in _ZERO_AT_ZERO and is_zero[0]
        if can_vanish:
            vanishing.add(node)
        # Nothing is known of a function that is left to JAX, so its slope may be infinite at zero.
        is_unknown = node.op == "call" and not vanishing.isdisjoint(moving.intersection(node.args))
        if is_unknown or _is_pole(node, is_zero, node in moving):
            poles.add(node)
    return poles


def _is_pole(node: Node, is_zero: list[bool], moves: bool) -> bool:
    if node.op == "constant":
        return isinstance(node.data, float | np.ndarray) and bool(np.isinf(node.data).any())
    if node.op == "div":
        return is_zero[1]
    if node.op == "integer_pow":
        return is_zero[0] and node.args[1].data < 0
    if node.op == "log1p":
        return not moves and node.sign == Sign.UNKNOWN
    if node.op == "sqrt":
        return moves and is_zero[0]
    if node.op == "call":
        return not moves and node.data.name in ("atanh", "erf_inv")
    return node.op == "unbounded" or (node.op in _SINGULAR_AT_ZERO and is_zero[0])


def _spoiling(root: Node) -> set[Node]:
    """Terms that leave the row no finite value if they are infinite, and so need no care."""
    found = {root}
    for node in reversed(ordered([root])):
        if node not in found:
            continue
        if node.op in ("add", "mul"):
            found.update(node.args)
        elif node.op == "div":
            found.add(node.args[0])
        elif node.op == "select" and any(map(_is_impossible, node.args[1:])):
            found.update(node.args[1:])
    # These have an infinite slope at a finite value.
    return {node for node in found if node.op not in ("call", "pow", "sqrt")}


def _is_impossible(node: Node) -> bool:
    return node.number is not None and not np.isfinite(node.number)


def _condition(node: Node, still: dict[Node, Node], at_risk: set[Node]) -> Node:
    """Where `node` is constant: all its arguments are, or one is that settles the result."""
    args = node.args
    if node.op == "select":
        return apply("select", args[0], still[args[1]], still[args[2]])
    on_arrays = node.shape or any(arg.shape for arg in args)
    if node.op == "call" and on_arrays and not node.data.is_elementwise:
        return _FALSE  # Its elements need not answer to those of its arguments.
    condition = functools.reduce(functools.partial(apply, "and"), [still[arg] for arg in args])
    for arg in {"add": args, "mul": args, "div": args, "pow": args[:1]}.get(node.op, ()):
        settles = _FALSE if node.op == "add" else apply("eq", arg, 0.0)
        if arg in at_risk:
            settles = apply("or", settles, apply("eq", apply("abs", arg), np.inf))
        condition = apply("or", condition, apply("and", still[arg], settles))
    return condition
