"""One routine sample, with as few sets of expectations as will do.

The force is taken as linear, so Newton's steps need no integrals. Each round takes it anew at the
last solution, on the same nodes, until the solution stays put. That round's expectations then
describe the estimate. At any doubt there is no result, and the careful solver starts afresh.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array
from wfjax._core.linear import SINGULAR, eliminate, invert
from wfjax._core.status import Status
from wfjax._expect.information import Plan, expect, with_nodes
from wfjax._pipeline.careful import Outcome, first_start, settings_for
from wfjax._pipeline.problem import Problem
from wfjax._solve import plain
from wfjax._solve.external import is_newton
from wfjax._solve.newton import Local, Settings
from wfjax._theory.criterion import Criterion, Force, with_force
from wfjax._theory.describe import Expectations, expectations_from
from wfjax._theory.one_sum import is_one_sum, smooth_sum

_EVALUATIONS = 16
_NEAR = 1.0  # In squared standard errors: how far from where it was taken a Jacobian serves.
_GAIN = 0.05  # Each round must cut the squared distance left to this share.
_AIM = 0.03  # Of the tolerance, since no last step is taken. Rounding error may excuse the rest.
_MAX_JACOBIANS = 3
Smooth = Callable[[Array], Local]


class Solution(NamedTuple):
    outcome: Outcome
    expectations: Expectations | None


def suits(criterion: Criterion, problem: Problem) -> bool:
    observed, options = problem.observed, problem.options
    if problem.invalid.size > 1 or problem.invalid[0]:
        return False
    if options.bounds is not None or not is_newton(options.solver):
        return False
    alike = observed.plan is not None and len(observed.plan.weights) == 1
    return is_one_sum(criterion, observed) and (alike or not criterion.forced)


def solve(criterion: Criterion, problem: Problem) -> Solution | None:
    """The solution, if it is plainly an optimum."""
    observed, starts, domain = problem.observed, problem.starts, criterion.domain
    start = domain.to_free(first_start(criterion, observed, starts.at(np.arange(1)), starts.fixed))
    settings, smooth = settings_for(criterion, problem.options), smooth_sum(criterion, observed, 0)
    smooth = _remembering(smooth)
    first = settings._replace(rough=criterion.forced)
    result, expectations = plain.solve(smooth, start[:, 0], first, _EVALUATIONS), None
    if criterion.forced and result.status == Status.CONVERGED:
        assert observed.plan is not None
        if not (balanced := _balance(criterion, observed.plan, smooth, result, settings)):
            return None
        result, expectations = balanced
    if result.status != Status.CONVERGED or result.steps > settings.max_steps:
        return None
    point, value, _, steps, status = (np.asarray(each)[..., None] for each in result)
    outcome = Outcome(domain.from_free(point), status, steps, value, point - start)
    return Solution(outcome, expectations)


def _remembering(smooth: Smooth) -> Smooth:
    """Each round starts from a point at which the last one was examined."""
    at = functools.lru_cache(maxsize=1)(lambda key: smooth(np.frombuffer(key)))
    return lambda free: at(free.tobytes())


def _balance(
    criterion: Criterion, plan: Plan, smooth: Smooth, result: plain.Result, settings: Settings
) -> tuple[plain.Result, Expectations] | None:
    """Go on from the optimum of the smooth part to where its gradient balances the force."""
    density, local = criterion.density, smooth(result.point)
    for _ in range(_MAX_JACOBIANS):
        origin = result.point
        nearby = _rounded(origin, local.hessian / plan.weights[0, 0])
        plan = with_nodes(density, criterion.domain.from_free(nearby[:, None]), plan)
        force = criterion.differenced(origin[:, None], local.hessian[..., None], plan)
        jacobian = force.jacobian[..., 0]
        result = _under(smooth, force.gradient[:, 0], jacobian, result, settings)
        if result.status != Status.CONVERGED:
            return None
        local, move = smooth(result.point), result.point - origin
        if move @ (local.hessian + jacobian) @ move < _NEAR:
            break
    else:
        return None

    last = _NEAR
    while result.status == Status.CONVERGED:
        theta, slope, _ = criterion.domain.chart(result.point[:, None])
        expected = expect(density, theta, plan, 3)
        inverse = invert(expected.information)
        gradient = criterion.force_from(expected, inverse, slope).gradient[:, 0]
        whole = with_force(local, Force(gradient, None, jacobian))
        step, _, margin = eliminate(whole.hessian, whole.gradient)
        left = step @ whole.gradient if margin > SINGULAR else np.nan
        gaining = left < _GAIN * last
        if left <= (_AIM * settings.tolerance if gaining else settings.tolerance) ** 2:
            return result, expectations_from(criterion, expected, inverse)
        if not gaining:
            break
        result, last = _under(smooth, gradient, jacobian, result, settings), left
        local = smooth(result.point)
    return None


def _rounded(free: Array, information: Array) -> Array:
    """A round point at which one observation's density is much the same, so that nodes recur."""
    step = 2.0 ** np.floor(np.log2(abs(information.diagonal()) ** -0.5) - 1)
    return np.round(free / step) * step


def _under(
    smooth: Smooth, force: Array, jacobian: Array, last: plain.Result, settings: Settings
) -> plain.Result:
    """The solution under a force that is linear about the last."""

    def evaluate(free: Array) -> Local:
        linear = Force(force + jacobian @ (free - last.point), None, jacobian)
        return with_force(smooth(free), linear)

    # Tighter than the round's own test, which could otherwise fail for want of one more step.
    tight = settings._replace(tolerance=_AIM * settings.tolerance / 3)
    result = plain.solve(evaluate, last.point, tight, _EVALUATIONS)
    return result._replace(steps=last.steps + result.steps)
