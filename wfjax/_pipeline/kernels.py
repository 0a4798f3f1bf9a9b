"""What runs on the device for one block of replicates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array
from wfjax._core.chebyshev import Table
from wfjax._expect.information import Plan
from wfjax._expect.integrate import QUICK, TOLERANCE
from wfjax._model.domain import Domain
from wfjax._pipeline.tables import read_expectations, read_force
from wfjax._solve import newton, plain
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion, with_force
from wfjax._theory.describe import Expectations, expectations_at
from wfjax._theory.likelihood import log_likelihood, prepared_likelihood
from wfjax._theory.one_sum import smooth_sum

Evaluate = Callable[[Array], newton.Local]


class Limits(NamedTuple):
    tolerance: Array
    max_steps: Array
    rounds: Array
    spared: Array  # The share of a block that may be left running.
    box: tuple[Array, Array] | None
    table: Table | None


def plain_block(
    criterion: Criterion, lanes: tuple[Observed, Array], limits: Limits
) -> plain.Result:
    """`solve_block` with few safeguards, for a criterion that is one sum and a table."""
    observed, start = lanes
    evaluate = _with_table(smooth_sum(criterion, observed), limits.table)
    settings = newton.Settings(criterion.domain.bounded, limits.tolerance, limits.max_steps)
    return plain.solve(evaluate, start, settings, limits.rounds, limits.spared * start.shape[1])


def solve_block(
    criterion: Criterion, lanes: tuple[Observed, Array, Array], limits: Limits
) -> newton.Ending:
    """Iterate from free coordinates until all but a few lanes have ended."""
    observed, start, fades = lanes
    likelihood = prepared_likelihood(criterion.density, observed.parts, QUICK)
    exact = limits.table is not None or not criterion.forced

    def evaluate(free: Array) -> newton.Local:
        local = criterion.smooth_part(free, likelihood, TOLERANCE)
        if exact:
            return local
        assert observed.plan is not None
        return with_force(local, criterion.force(free, observed.plan, QUICK, TOLERANCE))

    settings = newton.Settings(
        criterion.domain.bounded, limits.tolerance, limits.max_steps, exact, limits.box
    )
    state, _ = newton.iterate(
        _with_table(evaluate, limits.table),
        newton.begin(start)._replace(fades=fades),
        settings,
        limits.rounds,
        limits.spared * start.shape[1],
    )
    return newton.end(state, settings)._replace(heading=None)


def _with_table(smooth: Evaluate, table: Table | None) -> Evaluate:
    if table is None:
        return smooth

    def evaluate(free: Array) -> newton.Local:
        local = smooth(free)
        # Beyond the table a step is refused, as it is beyond the valid region.
        local = local._replace(value=jnp.where(table.holds(free), local.value, np.nan))
        return with_force(local, read_force(table, free))

    return evaluate


def table_block(domain: Domain, theta: Array, table: Table) -> Expectations:
    return read_expectations(domain, table, theta)


def expect_block(criterion: Criterion, lanes: tuple[Plan, Array], _shared: None) -> Expectations:
    return expectations_at(criterion, lanes[1], lanes[0], QUICK)


def loglik_block(criterion: Criterion, lanes: tuple[Observed, Array], _shared: None) -> Array:
    """The log-likelihood, or NaN where an integral in it has not settled."""
    (value,), error = log_likelihood(criterion.density, lanes[0].parts, lanes[1], 0, QUICK)
    return jnp.where(error <= TOLERANCE, value, np.nan)
