"""Replace `betaln`, whose value and higher derivatives in JAX are unsound.

It leaves no name in a jaxpr, so it is found by its shape: the graph of the installed version.
"""

import functools

from jax.scipy.special import betaln

from wfjax._graph.algebra import add, apply, rebuild, sub
from wfjax._graph.node import Node, make, ordered, rewrite, variable
from wfjax._graph.trace import trace

_SLOTS = variable("#a"), variable("#b")


@functools.cache
def _pattern() -> Node:
    return trace(betaln, _SLOTS)[0]


def _matches(pattern: Node, node: Node, bound: dict[Node, Node]) -> bool:
    if pattern in bound or pattern in _SLOTS:
        return bound.setdefault(pattern, node) is node
    bound[pattern] = node
    same = (pattern.op, pattern.key, len(pattern.args)) == (node.op, node.key, len(node.args))
    return same and all(_matches(p, n, bound) for p, n in zip(pattern.args, node.args, strict=True))


def repair(roots: list[Node]) -> list[Node]:
    operations = {node.op for node in ordered(roots)}
    if not {"lgamma", "select", "log1p"} <= operations:
        return roots

    def build(node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "call":
            return rebuild(node, args)
        node, bound = make(node.op, args), dict[Node, Node]()
        if not _matches(_pattern(), node, bound):
            return node
        a, b = (bound[slot] for slot in _SLOTS)
        return sub(add(apply("lgamma", a), apply("lgamma", b)), apply("lgamma", add(a, b)))

    return rewrite(roots, {}, build)
