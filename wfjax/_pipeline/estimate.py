"""From a problem to its estimates, by whichever engine suits it."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from wfjax._core.arrays import Array, namespace, put, take
from wfjax._core.status import Status
from wfjax._pipeline import careful, quick
from wfjax._pipeline.careful import Outcome
from wfjax._pipeline.problem import Problem
from wfjax._theory import formulas
from wfjax._theory.criterion import Criterion, log_prior
from wfjax._theory.describe import Description, Expectations, describe


class Estimates(NamedTuple):
    """Lanes are last. A failed lane keeps its last point, and is NaN in what derives from it."""

    theta: Array
    covariance: Array
    bias: Array
    loglik: Array
    assertion: Array
    detail: Array
    monte_carlo_error: Array
    status: Array
    steps: Array
    heading: Array


class Engine(Protocol):
    def solve(self, criterion: Criterion) -> Outcome: ...

    def describe(self, criterion: Criterion, theta: Array, wanted: Array) -> Description: ...


@dataclasses.dataclass
class CarefulEngine:
    problem: Problem
    # The last estimate that came with its expectations, and those.
    _known: tuple[Array, Expectations | None] = (None, None)

    def solve(self, criterion: Criterion) -> Outcome:
        problem = self.problem
        if quick.suits(criterion, problem) and (found := quick.solve(criterion, problem)):
            self._known = found.outcome.theta, found.expectations
            return found.outcome
        outcome, lanes = blank_outcome(problem), np.flatnonzero(~problem.invalid)
        if lanes.size:
            observed = take(problem.observed, lanes)
            put(
                outcome,
                lanes,
                careful.solve(criterion, observed, problem.starts, lanes, problem.options),
            )
        return outcome

    def describe(self, criterion: Criterion, theta: Array, wanted: Array) -> Description:
        if theta is self._known[0]:
            return describe(criterion, self.problem.observed, theta, self._known[1])
        if wanted.all():
            return careful.describe_all(criterion, self.problem.observed, theta)
        found, lanes = blank_description(*theta.shape), np.flatnonzero(wanted)
        if lanes.size:
            observed = take(self.problem.observed, lanes)
            put(found, lanes, careful.describe_all(criterion, observed, theta[:, lanes]))
        return found


def blank_outcome(problem: Problem) -> Outcome:
    d, lanes = problem.density.layout.size, len(problem.invalid)
    status, steps = np.full(lanes, Status.INVALID_DATA, np.int32), np.zeros(lanes, np.int32)
    return Outcome(
        np.full((d, lanes), np.nan), status, steps, np.full(lanes, np.nan), np.zeros((d, lanes))
    )


def blank_description(d: int, lanes: int) -> Description:
    def nan(*shape: int) -> np.ndarray:
        return np.full((*shape, lanes), np.nan)

    status = np.full(lanes, Status.NONFINITE, np.int32)
    return Description(nan(), Expectations(nan(d, d), nan(), nan(d), nan(), status))


def estimate(criterion: Criterion, engine: Engine, alike: Array, bounds: Any) -> Estimates:
    outcome = engine.solve(criterion.essence if criterion.forced else criterion.likelihood_only)
    xp = namespace(outcome.theta)

    def examine(outcome: Outcome, criterion: Criterion) -> tuple[Outcome, Description]:
        found = engine.describe(criterion.essence, outcome.theta, outcome.found)
        verdict = found.expectations.status
        failed = outcome.found & (verdict != Status.CONVERGED)
        if xp is np and not failed.any():
            return outcome, found
        # Rounding error can make a false optimum far along a slope that has no end.
        far = abs(outcome.heading * criterion.domain.bounded[:, None]).max(axis=0) > 15
        verdict = xp.where(far & (verdict == Status.INEXACT), int(Status.DIVERGED), verdict)
        return outcome._replace(status=xp.where(failed, verdict, outcome.status)), found

    if criterion.method == "corrected":
        outcome, likeliest = examine(outcome, criterion.likelihood_only)
        outcome = _corrected(criterion, outcome, likeliest.expectations.bias, bounds)
    outcome, (loglik, found) = examine(outcome, criterion)
    theta, d = outcome.theta, len(outcome.theta)
    prior = log_prior(criterion.prior, theta, found.logdet, alike)
    derived = (
        found.covariance,
        found.bias + criterion.prior_bias(theta, found.covariance),
        loglik,
        *formulas.codelength(loglik, prior, found.logdet, d),
        found.monte_carlo_error,
    )
    kept = outcome.found
    if xp is not np or not kept.all():
        derived = jax.tree.map(lambda array: xp.where(kept, array, np.nan), derived)
    return Estimates(theta, *derived, outcome.status, outcome.steps, outcome.heading)


def _corrected(criterion: Criterion, outcome: Outcome, bias: Array, bounds: Any) -> Outcome:
    """The ML estimate less its bias, whose formula holds only inside the bounds."""
    xp, interior = namespace(outcome.theta, bias), outcome.status == Status.CONVERGED
    theta, status = outcome.theta - bias, outcome.status
    if bounds is not None:
        outside = ((theta < bounds[0]) | (theta > bounds[1])).any(axis=0)
        theta, status = xp.clip(theta, *bounds), xp.where(outside, int(Status.BOUNDARY), status)
    status = xp.where(criterion.domain.holds(theta).all(axis=0), status, int(Status.NONFINITE))
    status = xp.where(xp.isnan(bias).any(axis=0), int(Status.INEXACT), status)
    return outcome._replace(
        theta=xp.where(interior & ~xp.isnan(theta), theta, outcome.theta),
        status=xp.where(interior, status, outcome.status),
    )
