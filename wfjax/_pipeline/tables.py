"""Tables of what a batch needs from expectations, over the region that its estimates fill."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, computed_once, diagonal, namespace
from wfjax._core.chebyshev import Table, tabulate_around
from wfjax._core.status import Status
from wfjax._expect.information import Plan
from wfjax._expect.integrate import TOLERANCE
from wfjax._graph.ops import OPS
from wfjax._model.domain import Domain
from wfjax._pipeline.problem import Problem
from wfjax._pipeline.transfer import fetched
from wfjax._theory.criterion import Criterion, Force
from wfjax._theory.describe import Expectations, expectations_at

_TOLERANCE = 1e-8  # In standard errors.
_MONTE_CARLO_TOLERANCE = 2e-3
_MAX_POINTS = 1 << 13
_MAX_DIMENSION = 5
_SAMPLED = 4096


def tabulate_force(
    problem: Problem, criterion: Criterion, points: Array, margin: float = 0.0
) -> Table | None:
    table = _tabulate(problem, criterion, _force, points, margin)
    return table and table.with_jacobian()


def read_force(table: Table, free: Array) -> Force:
    d, values = len(free), table(free)
    return Force(values[:d], None, values[d:].reshape(d, d, -1))


def tabulate_expectations(
    problem: Problem, criterion: Criterion, theta: Array, wanted: np.ndarray
) -> Table | None:
    """A table around the `wanted` estimates. Only their extremes and a sample come to the host."""
    xp, free = namespace(theta), criterion.domain.to_free(theta)
    usable = wanted & np.asarray(xp.isfinite(free.sum(axis=0)))
    lanes = np.flatnonzero(usable)
    ends = [side * xp.where(usable, side * free, -np.inf).max(axis=1) for side in (-1, 1)]
    points = np.column_stack([fetched(free, lanes[:: len(lanes) // _SAMPLED + 1]), *ends])
    return _tabulate(problem, criterion, _expectations, points, 0.0)


def read_expectations(domain: Domain, table: Table, theta: Array) -> Expectations:
    d, free = len(theta), domain.to_free(theta)
    slope, values = domain.chart(free)[1], computed_once(table(free))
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


def _tabulate(
    problem: Problem,
    criterion: Criterion,
    function: Callable[[Criterion, Plan, Array], tuple[Array, Array]],
    points: Array,
    margin: float,
) -> Table | None:
    """A table around the points, if every lane has the same expectations."""
    plan = problem.observed.plan
    if plan is None or any(leaf.shape[-1] > 1 for leaf in jax.tree.leaves(plan)):
        return None
    # Each row's predictor varies with every coefficient, so the degree would be high in all.
    if plan.design.distinct > 1 or criterion.density.layout.size > _MAX_DIMENSION:
        return None
    budget = int(np.clip(len(problem.invalid), 1024, _MAX_POINTS))
    return tabulate_around(functools.partial(function, criterion, plan), points, margin, budget)


def _tolerance(criterion: Criterion) -> float:
    return _MONTE_CARLO_TOLERANCE if criterion.density.vector else _TOLERANCE


def _force(criterion: Criterion, plan: Plan, free: Array) -> tuple[Array, Array]:
    force = criterion.force(free, plan, usable=TOLERANCE)
    # Where a standard error is huge, the force's own rounding error would fail any table.
    return force.gradient, _tolerance(criterion) / np.minimum(force.standard_error, 2.0)


def _expectations(criterion: Criterion, plan: Plan, free: Array) -> tuple[Array, Array]:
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
