"""Find the fewest scalars through which some inputs reach the roots of a graph."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from wfjax._graph.node import Node, dependents, ordered

_LOGICAL = {"and", "eq", "is_finite", "le", "lt", "not", "or", "past_pole"}
_SOURCE, _SINK = 0, 1


def narrowest_cut(
    roots: Sequence[Node], inputs: Sequence[Node], apart_from: Node
) -> list[Node] | None:
    """Those real scalars, of which none depends on `apart_from`. None if there are no such.

    Let one unit flow through each node that may be cut. The greatest flow from the inputs to the
    roots then fills a smallest cut (Menger's theorem). This is the one nearest to the inputs.
    """
    moving, spoilt = dependents(roots, inputs), dependents(roots, [apart_from])
    nodes = [node for node in ordered(roots) if node in moving]
    # Each node is an edge, from its entry to the vertex after that.
    entry = {node: 2 * place for place, node in enumerate(nodes, 1)}
    ample = len(nodes) + 1
    capacity = sparse.lil_array((2 * ample, 2 * ample), dtype=np.int32)
    for node in nodes:
        can_be_cut = _is_real_scalar(node) and node not in spoilt
        capacity[entry[node], entry[node] + 1] = 1 if can_be_cut else ample
        for arg in moving.intersection(node.args):
            capacity[entry[arg] + 1, entry[node]] = ample
        if node in inputs:
            capacity[_SOURCE, entry[node]] = ample
        if node in roots:
            capacity[entry[node] + 1, _SINK] = ample

    greatest = csgraph.maximum_flow(capacity.tocsr(), _SOURCE, _SINK)
    if greatest.flow_value >= ample:
        return None
    has_room = (capacity.tocsr() - greatest.flow) > 0
    reached = set(csgraph.breadth_first_order(has_room, _SOURCE, return_predecessors=False))
    return [node for node in nodes if entry[node] in reached and entry[node] + 1 not in reached]


def _is_real_scalar(node: Node) -> bool:
    is_real = node.data.is_real if node.op == "call" else node.op not in _LOGICAL
    return is_real and not node.shape
