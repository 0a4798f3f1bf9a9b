"""Hold the expression graph against JAX, in value, score and Hessian, on random expressions.

    python -m benchmarks.differential --expressions 5000

The graph is tested bare, without the guard that would hand a faulty one back to JAX.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.expressions import POINTS, Case, random_case
from wfjax._graph import guard
from wfjax._graph.algebra import simplify
from wfjax._graph.definition import Definition
from wfjax._graph.interpreter import Interpreter
from wfjax._graph.node import Node, Sign, variable
from wfjax._graph.program import Differentiable
from wfjax._graph.repair import repair
from wfjax._graph.trace import trace
from wfjax._graph.whole_numbers import without_rounding

NODES = variable("x"), variable("a"), variable("b")
_SIGN_OF_X = {"real": Sign.UNKNOWN, "positive": Sign.ALMOST_POSITIVE, "counts": Sign.NONNEGATIVE}
_CASES_PER_CACHE = 1000  # JAX keeps all that it compiles, and a process can map only so much.


class Outcome(NamedTuple):
    finite: int  # Points at which JAX's value and derivatives are all finite.
    excused: int  # Those of them at which one of JAX's known errors explains a gap.
    differences: list[str]


def compare(case: Case) -> Outcome:
    """Evaluate one expression by JAX, and by its graph in each way that wfjax runs one."""
    definition = trace(case.function, NODES, pure=True)
    reference = guard.Reference(definition, 0, NODES[1:])
    right = _by_xla(reference.closed, case)
    finite, excused, lines = np.isfinite(sum(right)), np.zeros(POINTS, bool), []
    for way, found in _by_graph(graph_of(case, definition), case):
        differ = reference.differences(found, case.arguments, right)
        if differ.any():  # NumPy judged the effect of rounding, and XLA rounds otherwise.
            by_xla = guard.Reference(definition, 0, NODES[1:], in_numpy=False)
            differ &= by_xla.differences(found, case.arguments, right)
        orders = range(min(len(found), len(right)))
        gaps = [guard.excess_over_tolerance(found[order], right, order) for order in orders]
        excused |= finite & ~differ & np.any(gaps, axis=0)
        lines += [_spell(case, way, i, found, right) for i in np.flatnonzero(differ)[:1]]
    return Outcome(int(finite.sum()), int(excused.sum()), lines)


def _by_xla(closed: Any, case: Case) -> list[np.ndarray]:
    """Run a jaxpr one primitive at a time, so that all expressions share what is compiled."""
    found = Interpreter(closed.jaxpr, closed.consts, in_numpy=False)(case.arguments)
    return [np.broadcast_to(part, POINTS) for part in found]


def _marked(case: Case) -> list[Node]:
    """The inputs, with the signs that a model with these ranges would give them."""
    signs = [_SIGN_OF_X[case.ranges["x"]]]
    signs += [Sign.POSITIVE if case.ranges[name] == "positive" else Sign.UNKNOWN for name in "ab"]
    return [variable(node.data, sign=sign) for node, sign in zip(NODES, signs, strict=True)]


def graph_of(case: Case, definition: Definition | None = None) -> Differentiable:
    """The expression, rewritten as a density would be."""
    definition, marked = definition or trace(case.function, NODES, pure=True), _marked(case)
    (root,) = simplify(repair(list(definition.roots)), dict(zip(NODES, marked, strict=True)))
    if case.ranges["x"] == "counts":
        root = without_rounding(root, marked[0])
    return Differentiable(root, marked[1:])


def _by_graph(graph: Differentiable, case: Case) -> Iterator[tuple[str, list[np.ndarray]]]:
    if not graph.elementwise:
        yield "JAX's derivatives", _by_xla(guard.derived_by_jax(graph, _marked(case)), case)
        return
    yield "NumPy", guard.along_line(graph, case.points, case.directions)
    on_device = {name: jnp.asarray(values) for name, values in case.points.items()}
    with jax.disable_jit():
        yield "XLA", guard.along_line(graph, on_device, case.directions)


def _spell(case: Case, way: str, index: int, found: list[Any], right: list[Any]) -> str:
    point = ", ".join(f"{n}={v[index]:.17g} ({case.ranges[n]})" for n, v in case.points.items())
    ours, theirs = ([float(part[index]) for part in parts] for parts in (found, right))
    return (
        f"{case.text}\n  at {point}, along {case.directions[:, index]}\n"
        f"  graph, by {way}: {ours}\n  JAX: {theirs}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.differential", description=__doc__)
    parser.add_argument("--expressions", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first expression's seed")
    options = parser.parse_args()
    finite = excused = differing = 0
    for count in range(options.expressions):
        with np.errstate(all="ignore"):
            outcome = compare(random_case(options.first + count))
        finite, excused = finite + outcome.finite, excused + outcome.excused
        if outcome.differences:
            differing += 1
            print(f"Seed {options.first + count}: {outcome.differences[0]}", flush=True)
        if (count + 1) % _CASES_PER_CACHE == 0:
            jax.clear_caches()
    print(
        f"JAX {jax.__version__}: {differing} of {options.expressions:,} expressions differ, at "
        f"{POINTS} points each. JAX's results are all finite at {finite:,} points, and its known "
        f"errors explain a gap at {excused:,} of those."
    )
    sys.exit(differing > 0)


if __name__ == "__main__":
    main()
