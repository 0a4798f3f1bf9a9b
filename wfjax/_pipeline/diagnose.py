"""Say why a fit failed, and what to do about it."""

import numpy as np

from wfjax._core.arrays import Array, diagonal, take
from wfjax._core.errors import ConvergenceError, DataError, IrregularEstimateError, ModelError
from wfjax._core.linear import SINGULAR, spectrum
from wfjax._core.status import Status
from wfjax._expect.information import (
    Fault,
    check_closed_form,
    expect,
    explain,
    find_fault,
    spell_point,
)
from wfjax._expect.integrate import QUICK
from wfjax._expect.probe import generic_points
from wfjax._graph.program import Program
from wfjax._model.density import lanes_first
from wfjax._pipeline.causes import near
from wfjax._pipeline.estimate import Estimates
from wfjax._pipeline.problem import Problem, impossible_row
from wfjax._pipeline.starts import candidates, ranked_starts
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.likelihood import score_products, tail_of


def check_short_cuts(problem: Problem, theta: Array, lane: int) -> None:
    """Hold the user's closed forms against the density, at one estimate."""
    density, covariates = problem.density, problem.sample.covariates
    check_closed_form(
        density, theta, {n: v[min(lane, len(v) - 1), None] for n, v in covariates.items()}
    )
    if density.logsf is None or len(problem.observed.parts) == 1 or density.source.normalize:
        return
    part = take(problem.observed.parts[1], [lane])._replace(up_to=None)
    rows = np.flatnonzero(np.isfinite(part.above[:, 0]))[:32]
    if not rows.size:
        return
    part = part._replace(design=part.design.rows(rows), above=part.above[rows])
    eta, inputs = part.design.local(theta), lanes_first(part.design.features, 2)
    (derived,), error = tail_of(density, part, eta, 0)
    (given,) = density.logsf(eta, {**inputs, density.x.data: part.above}, 0)
    wrong = ~(abs(given - derived) <= 1e-6 * (1 + abs(derived))) & (error < 1e-6) & (derived > -700)
    if wrong.any():
        row = np.argmax(wrong[:, 0])
        raise ModelError(
            f"`logsf` gives {given[row, 0]:.7g} at x = {part.above[row, 0]:g} and "
            f"{spell_point(density, theta)}, but the density's tail gives {derived[row, 0]:.7g}. "
            "It must be log P(X > x). Correct it, or leave it out."
        )


def impossible_rows(criterion: Criterion, observed: Observed, given: Array) -> Array:
    """Which rows (n, R) have no finite density at any candidate for the parameters."""
    density, part = criterion.density, observed.parts[0]
    inputs = lanes_first({**part.design.features, density.x.data: part.values}, 2)
    points = candidates(criterion, part, given, np.zeros(len(given), bool)).swapaxes(0, 1)
    finite = [np.isfinite(density.plain(part.design.local(each), inputs, 0)[0]) for each in points]
    bad = ~np.any(finite, axis=0) & (True if part.weights is None else part.weights > 0)
    ends = [density.support.lower.number, density.support.upper.number]
    at_end = np.isin(part.values, [end for end in ends if end is not None])
    on_edge = at_end.reshape(-1, *at_end.shape[-2:]).any(axis=0)
    return bad & (on_edge | (~bad.all(axis=0) & (not density.moving_marks)))


def check_model(problem: Problem, criterion: Criterion, theta: Array, observed: Observed) -> None:
    """After a failure on one lane, raise if the model is at fault there and at generic points."""
    density, plan = problem.density, observed.plan_or_uncensored
    generic = generic_points(density.domain, np.full(len(theta), np.nan))
    points = np.concatenate([generic[:, :: max(generic.shape[1] // 4, 1)], theta], axis=1)
    message = None
    for point in points.T[::-1, :, None]:
        expected = expect(density, point, plan, 2, QUICK)
        if not (fault := Fault(find_fault(density, expected)[0])):
            return
        if np.isfinite(expected.moments.log_mass).all():
            message = explain(fault, density, expected, point)
    if message:
        raise ModelError(message)


def _ordinary_point(problem: Problem, criterion: Criterion) -> Array:
    given = problem.starts.at(np.arange(1))
    free = np.zeros(len(given), bool)
    return near(criterion, ranked_starts(criterion, problem.observed, given, free, (0.15,))[0])


def check_rows(problem: Problem, criterion: Criterion) -> None:
    bad = impossible_rows(criterion, problem.observed, problem.starts.at(np.arange(1)))
    if bad.any():
        raise DataError(impossible_row(problem.density, problem.sample, int(np.argmax(bad[:, 0]))))


def failure(problem: Problem, criterion: Criterion, found: Estimates) -> ConvergenceError:
    """The error for a single fit, with the cause and the remedy."""
    status, theta, density = Status(found.status[0]), found.theta, problem.density
    plan, at = problem.observed.plan_or_uncensored, spell_point(density, theta)
    if status == Status.INEXACT:
        expected = expect(density, theta, plan, 3)
        if fault := Fault(find_fault(density, expected)[0]):
            return IrregularEstimateError(f"INEXACT: {explain(fault, density, expected, theta)}")
        text = (
            f"The integral for a censored row does not settle at {at}. Give `logsf`, or check the "
            "density for jumps."
        )
    elif status in (Status.DIVERGED, Status.SINGULAR):
        point = _ordinary_point(problem, criterion)
        information = expect(density, point, plan, 2, QUICK).information
        if status == Status.DIVERGED:
            text = _runaway(problem, criterion, found, point, information)
        else:
            curvature = criterion.likelihood_only.evaluator(problem.observed)
            if problem.observed.plan is None:
                information = score_products(density, problem.observed.parts, point)
            text = _unidentified(
                problem, information, curvature(density.domain.to_free(theta)).hessian
            )
    elif status == Status.MAX_STEPS:
        text = (
            f"The solver stopped after {found.steps[0]} steps at {at}, short of an optimum. Raise "
            "`max_steps` or give a better `init`. If the log-density loses digits there, write it "
            "more stably."
        )
    elif criterion.method == "corrected" and not density.domain.holds(theta).all():
        text = (
            f"Taking off the bias leaves the valid region, at {at}. The sample is too small for "
            'this correction: use method="firth".'
        )
    else:
        text = (
            f"The criterion or its derivatives are not finite at any start tried, such as {at}. "
            "Give an `init` at which the density of every row, and the prior, are positive."
        )
    return ConvergenceError(f"{status.name}: {text}")


def _runaway(
    problem: Problem, criterion: Criterion, found: Estimates, point: Array, information: Array
) -> str:
    domain, heading = criterion.domain, found.heading
    units = np.sqrt(abs(diagonal(information))) * domain.chart(domain.to_free(point))[1]
    # A logarithm has no units, and what lies on the line often only drifts along with one.
    pace = abs(heading[:, 0]) * domain.bounded
    if not pace.max() > 0.05:
        pace = np.nan_to_num(abs(heading * units)[:, 0])
    runs = [
        f"{problem.labels[i]} {'rises' if heading[i, 0] > 0 else 'falls'} towards "
        + _spell_end(domain.intervals[i][int(heading[i, 0] > 0)])
        for i in np.flatnonzero(pace >= 0.1 * pace.max())[:8]
    ]
    runs = _closing_end(problem, found) or runs
    remedy = 'method="wf" with a proper prior'
    if not criterion.forced:
        remedy = f'method="firth", {remedy}'
    if criterion.penalised:
        narrowed = domain != problem.density.domain
        remedy = "a prior with a wider support" if narrowed else "a prior with lighter tails"
    what = "root" if criterion.forced and not criterion.penalised else "optimum"
    return (
        f"There is no finite {what}: {', and '.join(runs)}. Try {remedy}, a model with that "
        "parameter fixed, or `bounds`."
    )


def _closing_end(problem: Problem, found: Estimates) -> list[str]:
    """What has run an end of the support into an observation, if anything has."""
    density, part = problem.density, problem.observed.parts[0]
    ends = density.ends(part.design.local(found.theta), lanes_first(part.design.features, 2))
    for node, end in zip(density.support[:2], ends, strict=True):
        inputs = Program([node]).inputs
        movers = [s for name, s in density.layout.slices.items() if name in inputs]
        if movers and abs(part.values - end).min() < 1e-6 * np.ptp(part.values):
            moves = " and ".join(
                f"{problem.labels[s.start]} {'rises' if found.heading[s.start, 0] > 0 else 'falls'}"
                for s in movers
            )
            return [f"{moves} until an end of the support meets an observation"]
    return []


def _spell_end(end: float) -> str:
    return {np.inf: "+infinity", -np.inf: "-infinity"}.get(end, f"{end:g}")


def _unidentified(problem: Problem, *informations: Array) -> str:
    for information in informations:
        values, vectors, scale = spectrum(information)
        if values[0, 0] <= SINGULAR:
            break
    flat = values[:, 0] <= max(SINGULAR, values[0, 0])
    share = abs(vectors[0] * scale)[:, flat].max(axis=1)
    names = ", ".join(problem.labels[i] for i in np.flatnonzero(share > 1e-3 * share.max()))
    return (
        f"The data do not identify {names}: some change in these leaves the likelihood as it is. "
        "Drop or fix one of them, such as a column that the others determine. Centre a "
        "column that varies little about a large value."
    )
