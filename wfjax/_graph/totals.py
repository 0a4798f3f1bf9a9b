"""Sum a density's derivatives over the rows of a sample, with the least work at each step.

A factor that is the same for every row comes out of the sum, and whatever depends on the data
alone is computed once. For an exponential family that leaves only the sufficient statistics.
"""

from collections.abc import Collection, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, broadcast, common_shape, namespace, weighted
from wfjax._graph.algebra import ONE, ZERO, add, div, mul, simplify
from wfjax._graph.calculus import derivatives
from wfjax._graph.node import Node, dependents, frontier, ordered, variable
from wfjax._graph.program import Inputs, Program, name_variables, tensor_places

WEIGHT = "#weight"  # The name of the rows' weights, if they have any.
# An input that says how many rows count, if the rest only pad them to a whole number of tiles.
USED_ROWS, TILE = "#used rows", 10
Terms = dict[Node, Node]  # What varies by row (or ONE), and its coefficient.


def _in_data_units(roots: Sequence[Node], by_row: set[Node], moving: set[Node]) -> set[Node]:
    """Data, with their fixed multiples and their sums."""
    found = {node for node in by_row if node.op == "input"}
    for node in ordered(roots):
        is_multiple = node.op in ("mul", "div") and node not in moving
        if (node.op == "add" or is_multiple) and not found.isdisjoint(node.args):
            found.add(node)
    return found


def _terms(roots: Sequence[Node], by_row: set[Node], moving: set[Node]) -> list[Terms]:
    found: dict[Node, Terms] = {}

    def scaled(terms: Terms, factor: Node) -> Terms:
        return {atom: mul(coefficient, factor) for atom, coefficient in terms.items()}

    def as_product(node: Node) -> tuple[Node, Node]:
        # Products of sums are not expanded: (x - mu)**2 would lose its digits.
        return next(iter(found[node].items())) if len(found[node]) == 1 else (node, ONE)

    # Σ(x - origin) must not become Σx - n origin, which loses its digits.
    in_data_units = _in_data_units(roots, by_row, moving)
    for node in ordered(roots):
        varying = [arg in by_row for arg in node.args]
        if node.shape:
            continue  # Only a call takes an array, and it counts as one term.
        if node not in by_row:
            found[node] = {ONE: node}
        elif node.op == "add" and node not in in_data_units:
            found[node] = dict(found[node.args[0]])
            for atom, coefficient in found[node.args[1]].items():
                found[node][atom] = add(found[node].get(atom, ZERO), coefficient)
        elif node.op == "mul" and not all(varying):
            rows, factor = node.args if varying[0] else node.args[::-1]
            found[node] = scaled(found[rows], factor)
        elif node.op == "mul":
            (a, p), (b, q) = map(as_product, node.args)
            found[node] = {mul(a, b): mul(p, q)}
        elif node.op == "div" and not varying[1]:
            found[node] = scaled(found[node.args[0]], div(1.0, node.args[1]))
        else:
            found[node] = {node: ONE}
    return [found[root] for root in roots]


def _sum_rows(arrays: list[Array], weights: Array | None) -> list[Array]:
    """One pass over the rows for all sums, so that XLA computes what they share once."""
    if weights is not None:
        arrays = [weighted(array, weights) for array in arrays]
    if namespace(*arrays) is np:
        return [np.add.reduce(array) for array in arrays]
    terms = list(jnp.broadcast_arrays(*arrays))
    zeros = [0.0] * len(arrays)
    return jax.lax.reduce(
        terms, zeros, lambda a, b: [p + q for p, q in zip(a, b, strict=True)], (0,)
    )


class Totals:
    """Σ over rows of an elementwise graph and its derivatives, plus a term that counts `once`."""

    def __init__(
        self,
        root: Node,
        variables: Sequence[Node],
        row_names: Collection[str],
        order: int,
        once: Node = ZERO,
    ) -> None:
        row_inputs = [n for n in ordered([root]) if n.op == "input" and n.data in row_names]
        found = derivatives(root, variables, order)
        self._variables, self._places = variables, tensor_places(list(found), len(variables))
        roots = list(found.values())
        terms = _terms(roots, dependents(roots, row_inputs), dependents(roots, variables))
        atoms = list(dict.fromkeys(atom for term in terms for atom in term))
        sums = {atom: variable(f"#sum {index}") for index, atom in enumerate(atoms)}
        moving = dependents(atoms, variables)
        self._fixed = [sums[atom].data for atom in atoms if atom not in moving]
        self._moving = [sums[atom].data for atom in atoms if atom in moving]
        inner = [atom for atom in atoms if atom in moving]
        by_row = dependents(inner, row_inputs)
        fixed = {node for node in by_row - moving if not node.shape}
        hoisted = frontier(inner, fixed.__contains__)
        names = {node: variable(f"#hoisted {i}", sign=node.sign) for i, node in enumerate(hoisted)}
        self._hoisted = [node.data for node in names.values()]
        self._prepare = Program(hoisted + [atom for atom in atoms if atom not in moving])
        self._inner = Program(simplify(inner, names))
        totals = list(derivatives(once, variables, order).values())
        for index, term in enumerate(terms):
            for atom, coefficient in term.items():
                totals[index] = add(totals[index], mul(coefficient, sums[atom]))
        self._outer = Program(totals)

    def prepare(self, rows: Inputs) -> Inputs:
        """What does not change from step to step, from inputs of shape (rows, *lanes)."""
        xp, count = namespace(*rows.values()), len(self._hoisted)
        shape = common_shape(*(array.shape for array in rows.values()))
        values = [broadcast(xp.asarray(value), shape) for value in self._prepare.run(rows, xp)]
        ready = values[:count] + _sum_rows(values[count:], rows.get(WEIGHT))
        prepared = dict(zip(self._hoisted + self._fixed, ready, strict=True))
        return prepared | {name: rows[name] for name in (WEIGHT, USED_ROWS) if name in rows}

    def _moving_sums(self, inputs: Inputs, xp: ModuleType) -> list[Array]:
        return _sum_rows(self._inner.run(inputs, xp), inputs.get(WEIGHT))

    def _by_tiles(self, inputs: Inputs, lanes: tuple[int, ...]) -> list[Array]:
        """`_moving_sums` in JAX, over only the tiles that hold rows which count."""

        def add_tile(index: Array, sums: list[Array]) -> list[Array]:
            tile = {
                name: jax.lax.dynamic_slice_in_dim(
                    inputs[name], index * TILE, TILE, allow_negative_indices=False
                )
                for name in (*self._hoisted, WEIGHT)
            }
            found = self._moving_sums({**inputs, **tile}, jnp)
            return [old + new for old, new in zip(sums, found, strict=True)]

        tiles = (inputs[USED_ROWS].reshape(()) + TILE - 1) // TILE
        return jax.lax.fori_loop(0, tiles, add_tile, [jnp.zeros(lanes)] * len(self._moving))

    def __call__(self, point: Array, prepared: Inputs) -> list[Array]:
        xp, lanes = namespace(point), point.shape[1:]
        inputs = {**prepared, **name_variables(self._variables, point)}
        is_padded = USED_ROWS in inputs and bool(self._moving)
        sums = self._by_tiles(inputs, lanes) if is_padded else self._moving_sums(inputs, xp)
        inputs.update(zip(self._moving, sums, strict=True))
        parts = self._outer.run(inputs, xp)
        parts = [xp.broadcast_to(part, lanes) for part in parts] if lanes else parts
        return [
            xp.array([parts[i] for i in place]).reshape((len(point),) * depth + lanes)[()]
            for depth, place in enumerate(self._places)
        ]
