"""Derivatives of graphs of scalars, which may pass through arrays and calls to JAX on the way."""

import itertools
from collections.abc import Sequence

import numpy as np

from wfjax._core.errors import ModelError
from wfjax._graph.algebra import ONE, ZERO, add, apply, div, mul, sub
from wfjax._graph.calls import change_in
from wfjax._graph.constant_rows import hold_constant_rows
from wfjax._graph.node import Node, constant, frontier, ordered
from wfjax._graph.ops import OPS

NO_DERIVATIVE = (
    "JAX cannot take the derivatives of the function that are needed: {}\n"
    "Write that part with functions that JAX can differentiate, or give it a "
    "jax.custom_jvp rule. A jax.custom_vjp rule does not serve."
)


def differentiate(roots: Sequence[Node], by: Node, direction: Node = ONE) -> list[Node]:
    """The derivatives of scalars in `by`, which if it is an array moves in a `direction`."""
    slopes = {by: direction}
    for node in ordered(roots, _is_held):
        if node.shape or node is by or _is_held(node):
            continue
        if node.op == "call":
            slopes[node] = _through_call(node, slopes)
            continue
        changes = [slopes.get(arg, ZERO) for arg in node.args]
        if any(change is not ZERO for change in changes):
            slopes[node] = _chain(node, changes)
    return [slopes.get(root, ZERO) for root in roots]


def _is_held(node: Node) -> bool:
    return node.op == "held" or (node.op == "call" and node.data.name == "stop_gradient")


def _through_call(call: Node, slopes: dict[Node, Node]) -> Node:
    """The chain rule, by way of the scalars that enter the arrays beneath a call.

    A series in two scalars is then differentiated in those two, however many parameters move them.
    """
    total = ZERO
    for source in frontier(call.args, lambda node: not node.shape or node in slopes):
        if (slope := slopes.get(source, ZERO)) is ZERO:
            continue
        if source.shape:
            total = add(total, _partial(call, source, slope))
        else:
            total = add(total, mul(_partial(call, source, ONE), slope))
    return total


def _partial(call: Node, source: Node, direction: Node) -> Node:
    """The change in a call as one source moves, and every other scalar beneath it stays."""
    slopes = {source: direction}
    for node in ordered([call], lambda node: node is not call and not node.shape):
        changes = [slopes.get(arg, ZERO) for arg in node.args]
        is_inside = node is call or (node.shape and not _is_held(node))
        if is_inside and any(change is not ZERO for change in changes):
            slopes[node] = _chain(node, changes)
    return slopes.get(call, ZERO)


def _chain(node: Node, changes: list[Node]) -> Node:
    args = node.args
    if node.op == "call":
        try:
            return change_in(node, changes)
        except (NotImplementedError, TypeError, ValueError) as error:
            raise ModelError(NO_DERIVATIVE.format(error)) from error
    if node.op == "add":
        return add(*changes)
    if node.op == "mul":
        return add(mul(changes[0], args[1]), mul(args[0], changes[1]))
    if node.op == "div":
        # Written without the denominator's square, which overflows first.
        return mul(sub(changes[0], mul(node, changes[1])), div(1.0, args[1]))
    if node.op == "integer_pow":
        return mul(mul(args[1], apply("integer_pow", args[0], sub(args[1], 1.0))), changes[0])
    if node.op == "select":
        return apply("select", args[0], *changes[1:])
    partials, total = OPS[node.op].partials, ZERO
    if partials is not None:
        for slope, change in zip(partials(apply, node, *args), changes, strict=True):
            if slope is not None:
                total = add(total, mul(slope, change))
    return total


def derivatives(root: Node, variables: Sequence[Node], order: int) -> dict[tuple[int, ...], Node]:
    """Every distinct partial derivative up to `order`, keyed by its sorted indices."""
    found: dict[tuple[int, ...], Node] = {
        (): hold_constant_rows(root, variables) if order else root
    }
    moves = [(by, direction) for by in variables for direction in _directions(by)]
    for depth in range(order):
        parents = list(itertools.combinations_with_replacement(range(len(moves)), depth))
        for index, move in enumerate(moves):
            keys = [key for key in parents if not key or key[-1] <= index]
            slopes = differentiate([found[key] for key in keys], *move)
            found.update({(*key, index): slope for key, slope in zip(keys, slopes, strict=True)})
    found[()] = root
    return found


def _directions(variable: Node) -> list[Node]:
    """One for each of its elements."""
    return [constant(row.reshape(variable.shape)) for row in np.eye(variable.size)]
