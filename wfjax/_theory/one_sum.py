"""A criterion's smooth part as one graph in the free coordinates, summed over the rows.

The logarithms in a density then cancel against the chart, and no chain rule is left to apply.
"""

import functools
from collections.abc import Callable

from wfjax._core.arrays import Array
from wfjax._core.linear import UNROLLED
from wfjax._graph.algebra import ZERO, mul, simplify
from wfjax._graph.node import Node, variable
from wfjax._graph.totals import Totals
from wfjax._solve.state import Local
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.likelihood import is_summable, summand


def is_one_sum(criterion: Criterion, observed: Observed) -> bool:
    density = criterion.density
    return (
        all(is_summable(density, part) for part in observed.parts)
        and density.variables == density.parameters
        and density.layout.size <= UNROLLED
        and criterion.prior.graph.elementwise
    )


def smooth_sum(
    criterion: Criterion, observed: Observed, replicate: int | slice = slice(None)
) -> Callable[[Array], Local]:
    """What `Criterion.smooth_part` gives. For one `replicate`, its arrays lack that axis."""
    root, rows = summand(criterion.density, observed.parts[0])
    totals = _totals(criterion, root, tuple(rows))
    prepared = totals.prepare({name: array[:, replicate] for name, array in rows.items()})
    return lambda free: Local(*totals(free, prepared))


@functools.lru_cache(maxsize=256)
def _totals(criterion: Criterion, root: Node, row_names: tuple[str, ...]) -> Totals:
    parameters = criterion.density.parameters
    free = [variable(f"#free {index}") for index in range(len(parameters))]
    chart = dict(zip(parameters, criterion.chart.graph(free), strict=True))
    prior = criterion.prior.graph.root if criterion.penalised else ZERO
    root, prior = simplify([mul(-1.0, root), mul(-1.0, prior)], chart)
    return Totals(root, free, row_names, 2, once=prior)
