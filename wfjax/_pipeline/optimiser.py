"""An external optimiser leads the way to the optimum, one replicate at a time."""

import functools
from typing import Any

import jax
import numpy as np

from wfjax._core.arrays import ABSENT, Array, ArrayLike, take
from wfjax._core.threads import check_interrupt
from wfjax._solve.rounds import Approach, approach
from wfjax._solve.state import Local, Settings
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import USABLE, Criterion
from wfjax._theory.likelihood import rows_of


def lead(
    criterion: Criterion, observed: Observed, start: Array, settings: Settings, solver: Any
) -> Approach:
    """Where the optimiser gets to from free coordinates (d, R), for Newton's method to judge."""
    approaches = []
    for replicate in range(start.shape[1]):
        check_interrupt()
        own = take(observed, [replicate])
        smooth = functools.partial(_value_and_gradient, criterion, own)
        survey = functools.partial(_survey, criterion, own)
        approaches.append(approach(solver, smooth, survey, start[:, replicate], settings))
    return Approach(*(np.stack(field, axis=-1) for field in zip(*approaches, strict=True)))


def _survey(criterion: Criterion, observed: Observed, free: Array, exact: bool) -> Local:
    local = criterion.evaluator(observed, exact)(free[:, None])
    return jax.tree.map(lambda array: array[..., 0], local)


def _value_and_gradient(
    criterion: Criterion, observed: Observed, free: Array
) -> tuple[ArrayLike, Array]:
    """Those of `Criterion.smooth_part`, without the cost of its d × d Hessian."""
    density, point = criterion.density, criterion.chart.at(free[:, None])
    value: Array = np.zeros(1)
    gradient: Array = np.zeros_like(point.theta)
    if criterion.penalised:
        value, gradient = criterion.prior.log_density(point.theta, 1)
    for part in observed.parts:
        # An integral needs second derivatives for its own check.
        integrated = part.values is ABSENT or part.entry is not None or density.source.normalize
        terms, error = rows_of(density, part, point.theta, 2 if integrated else 1)
        value = value + part.weighted(np.where(error <= USABLE, terms[0], np.nan)).sum(axis=0)
        gradient = gradient + part.design.pull(part.weighted(terms[1]))
    return -value[0], -point.pull_gradient(gradient)[:, 0]
