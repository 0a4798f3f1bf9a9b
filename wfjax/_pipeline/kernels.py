"""What runs on the device for one block of replicates. Each is a `blocks.Kernel`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, ArrayLike, Mask, namespace
from wfjax._core.chebyshev import Table
from wfjax._expect.information import Plan
from wfjax._expect.integrate import QUICK, TOLERANCE
from wfjax._model.chart import Chart
from wfjax._pipeline.starts import best_candidates
from wfjax._pipeline.tables import read_adjustment, read_expectations
from wfjax._solve import newton
from wfjax._solve.state import Local, Settings, State
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion, with_adjustment
from wfjax._theory.describe import Expectations, expectations_at
from wfjax._theory.likelihood import log_likelihood, prepared_likelihood
from wfjax._theory.one_sum import is_one_sum, smooth_sum


class Pass(NamedTuple):
    """What all blocks share in one pass of the solver. None of it is compiled in."""

    tolerance: ArrayLike
    max_steps: Array | int
    box: tuple[Array, Array] | None  # Each (d, 1).
    rough: Mask | bool
    table: Table | None  # Of the adjustment.
    jacobian: Array | None  # (d, d, 1): without that, the adjustment's at a typical estimate.
    rounds: Array | int
    spared: float  # The share of a block that may be left running.


class PlainEnd(NamedTuple):
    """As much of a plain `State` as is worth sending back for every replicate."""

    point: Array  # (d, R)
    value: Array  # (R,), as are the rest.
    first_value: Array
    steps: Array
    stop: Array


def plain_block(criterion: Criterion, own: tuple[Observed, Array], shared: Pass) -> PlainEnd:
    """Newton's method without safeguards, from free coordinates."""
    observed, start = own
    state = newton.begin(start, False, shared.jacobian)
    state = _iterate(criterion, observed, state, shared._replace(rough=False))
    return PlainEnd(state.point, state.value, state.first_value, state.steps, state.stop)


def solve_block(criterion: Criterion, own: tuple[Observed, State], shared: Pass) -> State:
    """Newton's method with its safeguards, from where it was left."""
    return _iterate(criterion, *own, shared)


def candidates_block(
    static: tuple[Criterion, tuple[bool, ...]], own: tuple[Observed, Array], _shared: None
) -> Array:
    criterion, fixed = static
    return best_candidates(criterion, *own, np.array(fixed))


def table_block(chart: Chart, theta: Array, table: Table) -> Expectations:
    return read_expectations(chart, table, theta)


def expect_block(criterion: Criterion, own: tuple[Plan, Array], _shared: None) -> Expectations:
    plan, theta = own
    return expectations_at(criterion, theta, plan, QUICK)


def loglik_block(criterion: Criterion, own: tuple[Observed, Array], _shared: None) -> Array:
    return loglik_of(criterion, *own)


def loglik_of(criterion: Criterion, observed: Observed, theta: Array) -> Array:
    """The log-likelihood, or NaN where an integral in it has not settled."""
    (value,), error = log_likelihood(criterion.density, observed.parts, theta, 0, QUICK)
    return namespace(value).where(error <= TOLERANCE, value, np.nan)


def _iterate(criterion: Criterion, observed: Observed, state: State, shared: Pass) -> State:
    settings = Settings(
        criterion.chart.logarithmic,
        shared.tolerance,
        shared.max_steps,
        shared.box,
        exact=shared.table is not None or not criterion.adjusted,
        rough=shared.rough,
    )
    evaluate = _evaluator(criterion, observed, shared.table)
    spared = shared.spared * state.point.shape[1]
    state, _ = newton.iterate(evaluate, state, settings, shared.rounds, spared)
    return newton.finish(state, settings)


def _evaluator(criterion: Criterion, observed: Observed, table: Table | None) -> newton.Evaluate:
    """The criterion, with its adjustment from the table, or else by a fixed rule."""
    smooth = _smooth_part(criterion, observed)
    if not criterion.adjusted:
        return smooth

    def evaluate(free: Array) -> Local:
        local = smooth(free)
        if table is None:
            assert observed.plan is not None
            adjustment = criterion.adjustment(free, observed.plan, QUICK, TOLERANCE)
            return with_adjustment(local, adjustment)
        # Beyond the table a step is refused, as it is beyond the valid region.
        local = local._replace(value=jnp.where(table.holds(free), local.value, np.nan))
        return with_adjustment(local, read_adjustment(table, free))

    return evaluate


def _smooth_part(criterion: Criterion, observed: Observed) -> Callable[[Array], Local]:
    """`Criterion.smooth_part`, with what depends on the data alone computed once."""
    if is_one_sum(criterion, observed):
        return smooth_sum(criterion, observed)
    likelihood = prepared_likelihood(criterion.density, observed.parts, QUICK)
    return lambda free: criterion.smooth_part(free, likelihood, TOLERANCE)
