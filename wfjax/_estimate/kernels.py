"""What runs on the device for one block of replicates, and the tables that it reads."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from wfjax._arrays import Array, computed_once, diagonal
from wfjax._chebyshev import Table
from wfjax._estimate.criterion import Criterion, Force, with_force
from wfjax._estimate.describe import Expectations, expectations_at
from wfjax._expect.information import Plan
from wfjax._expect.integrate import QUICK, TOLERANCE
from wfjax._graph.ops import OPS
from wfjax._solve import newton
from wfjax._status import Status
from wfjax._theory.censoring import Observed
from wfjax._theory.likelihood import prepared_likelihood

_TABLE_TOLERANCE = 1e-8  # In standard errors.
_MONTE_CARLO_TOLERANCE = 2e-3


class Limits(NamedTuple):
    tolerance: Array
    max_steps: Array
    rounds: Array
    spared: Array  # The share of a block that may be left running.
    box: tuple[Array, Array] | None
    table: Table | None


def solve_block(
    criterion: Criterion, lanes: tuple[Observed, Array, Array], limits: Limits
) -> newton.Ending:
    """Iterate from free coordinates until all but a few lanes have ended."""
    (observed, start, fades), table = lanes, limits.table
    likelihood = prepared_likelihood(criterion.density, observed.parts, QUICK)
    d, count = start.shape

    def evaluate(free: Array) -> newton.Local:
        local = criterion.smooth_part(free, likelihood, TOLERANCE)
        if table is not None:
            # Beyond the table a step is refused, as it is beyond the valid region.
            local = local._replace(value=jnp.where(table.holds(free), local.value, np.nan))
            values = table(free)
            return with_force(local, Force(values[:d], None, values[d:].reshape(d, d, count)))
        if criterion.forced:
            assert observed.plan is not None
            return with_force(local, criterion.force(free, observed.plan, QUICK, TOLERANCE))
        return local

    exact = table is not None or not criterion.forced
    settings = newton.Settings(
        criterion.domain.bounded, limits.tolerance, limits.max_steps, exact, limits.box
    )
    state, _ = newton.iterate(
        evaluate,
        newton.begin(start)._replace(fades=fades),
        settings,
        limits.rounds,
        limits.spared * count,
    )
    return newton.end(state, settings)._replace(heading=None)


def force_to_table(criterion: Criterion, plan: Plan, free: Array) -> tuple[Array, Array]:
    force = criterion.force(free, plan, usable=TOLERANCE)
    # Where a standard error is huge, the force's own rounding error would fail any table.
    return force.gradient, _tolerance(criterion) / np.minimum(force.standard_error, 2.0)


def _tolerance(criterion: Criterion) -> float:
    return _MONTE_CARLO_TOLERANCE if criterion.density.vector else _TABLE_TOLERANCE


def expectations_to_table(criterion: Criterion, plan: Plan, free: Array) -> tuple[Array, Array]:
    """The expectations without their units, in which they vary least. NaN if a check fails."""
    theta, slope, _ = criterion.domain.chart(free)
    found = expectations_at(criterion, theta, plan)
    se = np.sqrt(diagonal(found.covariance))
    correlations = (found.covariance / (se * se[:, None]))[np.triu_indices(len(se), 1)]
    logdet = found.logdet + 2 * np.log(slope).sum(axis=0)
    parts = [np.log(se / slope), found.bias / se, logdet[None], found.monte_carlo_error[None]]
    values = np.where(
        found.status == Status.CONVERGED, np.concatenate([*parts, correlations]), np.nan
    )
    return values, _tolerance(criterion) * np.maximum(abs(values), 1.0)


def expect_block(
    criterion: Criterion, lanes: tuple[Plan, Array], table: Table | None
) -> Expectations:
    plan, theta = lanes
    if table is None:
        return expectations_at(criterion, theta, plan, QUICK)
    d, free = len(theta), criterion.domain.to_free(theta)
    slope, values = criterion.domain.chart(free)[1], computed_once(table(free))
    se = jnp.exp(values[:d]) * slope
    place = np.zeros((d, d), int)
    place[np.triu_indices(d, 1)] = np.arange(1, d * (d - 1) // 2 + 1)
    correlations = jnp.concatenate([jnp.ones_like(se[:1]), values[2 * d + 2 :]])[place + place.T]
    return Expectations(
        correlations * se * se[:, None],
        values[2 * d] - 2 * OPS["log"].jax(slope).sum(axis=0),
        values[d : 2 * d] * se,
        values[2 * d + 1],
        jnp.where(table.holds(free), int(Status.CONVERGED), int(Status.INEXACT)),
    )
