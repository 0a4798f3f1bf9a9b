"""Names for graphs that are the same in every process, by which a checkpoint knows its study.

A key starts with the digest that version 0.1.0 wrote, so that its checkpoints resume. That digest
is blind to a derivative rule, and to what that version rewrote unsoundly. Where it is blind to
something, a full digest follows it.
"""

import functools
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, cast

from wfjax._graph.algebra import ZERO, add, apply, rebuild, simplify, sub
from wfjax._graph.definition import AsWritten
from wfjax._graph.jaxprs import Rule
from wfjax._graph.node import Node, Sign, constant, make, ordered, rewrite
from wfjax._graph.ops import OPS
from wfjax._graph.repair import repair

_SEPARATOR = "+"


def first_digest(roots: Sequence[Node], simplified: bool = False) -> str:
    """The graphs' digest as version 0.1.0 took it, before or after they are `simplified`."""
    roots = rewrite([_graph_of(root, simplified) for root in roots], {}, _as_first_imported)
    return _digest(rewrite(roots, {}, _as_first_simplified) if simplified else roots, rules=False)


def full_digest(roots: Sequence[Node], simplified: bool = False) -> str:
    return _digest([_graph_of(root, simplified) for root in roots], rules=True)


def key_of(first: Any, full: Any) -> str:
    """The key of a thing that version 0.1.0 described as `first`, and that `full` describes."""
    return _SEPARATOR.join(dict.fromkeys([hashed(first), hashed(full)]))


def hashed(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def same_keys(stored: set[str], keys: set[str]) -> bool:
    """Whether the stored keys are these, or are what version 0.1.0 wrote for them."""
    return stored in (keys, {key.partition(_SEPARATOR)[0] for key in keys})


def _graph_of(root: Node, simplified: bool) -> Node:
    """The root, with its own graph in place of each function that was left as written."""
    nodes = ordered([root])
    whole = {node: node.data.graph for node in nodes if isinstance(node.data, AsWritten)}
    if not (whole and simplified):
        return whole.get(root, root)
    signed = {node.data: node for node in nodes if node.op == "input"}
    (root,) = repair(simplify([root], whole))
    inputs = [node for node in ordered([root]) if node.op == "input"]
    return simplify([root], {node: signed.get(node.data, node) for node in inputs})[0]


def _as_first_imported(node: Node, args: tuple[Node, ...]) -> Node:
    """The node as version 0.1.0 read it, which passed over a user's rule for a function of JAX."""
    if node.op == "call":
        (name, *_, rule), _ = cast(Any, node.key)
        if isinstance(rule, Rule) and name in OPS:
            return make(name, args)
    return make(node.op, args, data=node.data, key=node.key, shape=node.shape, sign=node.sign)


def _as_first_simplified(node: Node, args: tuple[Node, ...]) -> Node:
    """The node, after the further rewrites that version 0.1.0 made."""
    if node.op == "betaln":
        a, b = args
        return sub(add(apply("lgamma", a), apply("lgamma", b)), apply("lgamma", add(a, b)))
    former = {"even_abs": "abs", "past_pole": "eq"}.get(node.op)
    node = apply(former, *args) if former else rebuild(node, args)
    if node.op == "sign" and node.args[0].sign == Sign.POSITIVE:
        return constant(1.0)
    if node.op in ("lt", "le") and node.args[0] is ZERO:
        least = Sign.POSITIVE if node.op == "lt" else Sign.NONNEGATIVE
        return constant(True) if node.args[1].sign >= least else node
    if node.sign == Sign.ALMOST_POSITIVE:
        return make(node.op, node.args, sign=Sign.POSITIVE)
    return node


@functools.lru_cache(maxsize=4096)
def _inner_digest(root: Node, rules: bool) -> str:
    """Each output of a loop has the whole body in its key, so nested loops repeat a lot."""
    return _digest([root], rules)


def _digest(roots: Iterable[Node], rules: bool) -> str:
    roots = list(roots)
    position = {node: index for index, node in enumerate(ordered(roots))}

    def spell(key: Any) -> Any:
        if isinstance(key, tuple):
            return [spell(part) for part in key if rules or not isinstance(part, Rule)]
        if isinstance(key, Node):
            return _inner_digest(key, rules)
        return getattr(key, "__qualname__", type(key).__name__) if callable(key) else key

    lines = [(n.op, [position[arg] for arg in n.args], spell(n.key), n.shape) for n in position]
    return hashed((lines, [position[root] for root in roots]))
