"""Drop the tests that an observation is whole, so that a long sum can be taken as an integral."""

import numpy as np

from wfjax._graph.algebra import ZERO, mul, simplify
from wfjax._graph.node import Node, ordered


def without_rounding(root: Node, x: Node) -> Node:
    """`root`, with the same value at every whole `x`."""
    while replacements := _roundings(root, x):
        (root,) = simplify([root], replacements)
    return root


def _roundings(root: Node, x: Node) -> dict[Node, Node]:
    """The operations that do nothing to a whole number, with what they come to."""
    whole, found = {x}, {}
    for node in ordered([root]):
        name = node.data.name if node.op == "call" else node.op
        if name == "add" and node.args[0] in whole and node.args[1] is mul(-1.0, node.args[0]):
            found[node] = ZERO  # What is left of x - round(x).
        elif (node.number is not None and float(node.number).is_integer()) or (
            name in ("add", "mul", "abs") and whole.issuperset(node.args)
        ):
            whole.add(node)
        elif name in ("round", "floor", "ceil") and node.args[0] in whole:
            found[node] = node.args[0]
        elif name == "rem" and node.args[0] in whole and node.args[1].number in (1, -1):
            found[node] = ZERO
        elif _casts_to(node, np.float64) and _casts_to(node.args[0], np.int64):
            (original,) = node.args[0].args
            if original in whole:
                found[node] = original
    return found


def _casts_to(node: Node, dtype: type) -> bool:
    is_cast = node.op == "call" and node.data.name == "convert_element_type"
    return is_cast and node.data.equations[0].params["new_dtype"] == dtype
