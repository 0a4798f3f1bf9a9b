"""Derivatives of graphs of elementwise operations."""

import itertools
from collections.abc import Sequence

from wfjax._graph.algebra import ONE, ZERO, add, apply, div, mul, sub
from wfjax._graph.constant_rows import hold_constant_rows
from wfjax._graph.node import Node, ordered
from wfjax._graph.ops import OPS


def differentiate(roots: Sequence[Node], by: Node) -> list[Node]:
    slopes = {by: ONE}
    for node in ordered(roots):
        changes = [slopes.get(arg, ZERO) for arg in node.args]
        if any(change is not ZERO for change in changes):
            slopes[node] = _chain(node, changes)
    return [slopes.get(root, ZERO) for root in roots]


def _chain(node: Node, changes: list[Node]) -> Node:
    args = node.args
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
    for depth in range(order):
        parents = list(itertools.combinations_with_replacement(range(len(variables)), depth))
        for index, by in enumerate(variables):
            keys = [key for key in parents if not key or key[-1] <= index]
            slopes = differentiate([found[key] for key in keys], by)
            found.update({(*key, index): slope for key, slope in zip(keys, slopes, strict=True)})
    found[()] = root
    return found
