"""Solve in NumPy: nothing compiles, every integral adapts, and a failure is tried again."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from wfjax._arrays import Array, in_parts, namespace, put, take
from wfjax._estimate.criterion import Criterion
from wfjax._estimate.describe import Description, describe
from wfjax._estimate.handover import judge, lead
from wfjax._estimate.problem import Options, Starts
from wfjax._estimate.starts import ranked_starts
from wfjax._expect.information import Fault, expect, find_fault
from wfjax._expect.integrate import QUICK
from wfjax._linear import SINGULAR, invert
from wfjax._solve import newton
from wfjax._solve.external import is_newton
from wfjax._status import Status
from wfjax._theory.censoring import Observed

_ELEMENTS = 1 << 18
_FEW_INTEGRALS = 32  # Up to this many a step, the Jacobian of the force costs next to nothing.
_CHEAP_ROUNDS = 30
_OTHER_STARTS = 3


class Outcome(NamedTuple):
    theta: Array
    status: Array
    steps: Array
    value: Array
    heading: Array  # In free coordinates.

    @property
    def found(self) -> Array:
        return (self.status == Status.CONVERGED) | (self.status == Status.BOUNDARY)


def lanes_per_pass(criterion: Criterion, observed: Observed) -> int:
    d, m = criterion.density.layout.size, criterion.density.plain.size
    return max(_ELEMENTS // (observed.parts[0].values.shape[-2] * m**2 + d * d), 1)


def solve(
    criterion: Criterion, observed: Observed, starts: Starts, lanes: np.ndarray, options: Options
) -> Outcome:
    """The estimates on `lanes`, whose data `observed` holds."""

    def run(part: slice) -> Outcome:
        return _solve(
            criterion, take(observed, part), starts.at(lanes[part]), starts.fixed, options
        )

    return in_parts(run, len(lanes), lanes_per_pass(criterion, observed))


def describe_all(criterion: Criterion, observed: Observed, theta: Array) -> Description:
    return in_parts(
        lambda part: describe(criterion, take(observed, part), theta[:, part]),
        theta.shape[1],
        lanes_per_pass(criterion, observed),
    )


def first_start(criterion: Criterion, observed: Observed, given: Array, fixed: np.ndarray) -> Array:
    if fixed.all():
        return given
    return ranked_starts(criterion, observed, given, fixed, 1)[0]


def _solve(
    criterion: Criterion, observed: Observed, given: Array, fixed: np.ndarray, options: Options
) -> Outcome:
    plain = start = first_start(criterion, observed, given, fixed)
    if criterion.forced:
        rough = Options(max_steps=_CHEAP_ROUNDS, bounds=options.bounds)
        rough = rough if is_newton(options.solver) else options
        likeliest = descend(criterion.likelihood_only, observed, plain, rough, rough=True)
        usable = likeliest.found & criterion.domain.holds(likeliest.theta).all(axis=0)
        start = np.where(usable, likeliest.theta, plain)
    outcome = descend(criterion, observed, start, options)
    if outcome.found.all():
        return outcome

    def others() -> Iterator[Array]:
        yield pulled_back(criterion, plain, outcome.theta)
        yield plain
        lanes = np.flatnonzero(~outcome.found)
        ranked = np.full((_OTHER_STARTS, *start.shape), np.nan)
        found = ranked_starts(
            criterion, take(observed, lanes), given[:, lanes], fixed & False, _OTHER_STARTS
        )
        ranked[: len(found), :, lanes] = found
        yield from ranked

    tried = [start]
    for other in others():
        fresh = np.all([(other != each).any(axis=0) for each in tried], axis=0)
        # An optimiser that gets nowhere is not to be saved by a start that is already the optimum.
        fresh &= is_newton(options.solver) | (outcome.status != Status.MAX_STEPS)
        tried.append(other)
        retry(
            outcome,
            np.where(fresh, other, np.nan),
            lambda lanes, theta: descend(criterion, take(observed, lanes), theta, options),
        )
        if outcome.found.all():
            return outcome
    lanes = np.flatnonzero(~outcome.found)
    outcome.status[lanes] = _cause(
        criterion, take(observed, lanes), plain[:, lanes], take(outcome, lanes)
    )
    return outcome


def retry(outcome: Outcome, starts: Array, run: Callable[[np.ndarray, Array], Outcome]) -> None:
    """Try the failed lanes that have a start again, and keep what is better."""
    lanes = np.flatnonzero(~outcome.found & ~np.isnan(starts).any(axis=0))
    if lanes.size:
        new, old = run(lanes, starts[:, lanes]), take(outcome, lanes)
        stalled = (old.status == Status.MAX_STEPS) & (new.value < old.value + 1e-6)
        better = np.flatnonzero(new.found | stalled | (old.status == Status.NONFINITE))
        put(outcome, lanes[better], Outcome(*(array[..., better] for array in new)))


def pulled_back(criterion: Criterion, start: Array, end: Array) -> Array:
    """The end of a run, with what ran away put on the other side of its start, or else NaN."""
    domain = criterion.domain
    origin, last = domain.to_free(start), domain.to_free(end)
    away = domain.bounded[:, None] & ~(abs(last - origin) < 3)
    back = domain.from_free(np.where(away, origin - 1.5 * np.sign(last - origin), last))
    return np.where(away.any(axis=0), back, np.nan)


def settings_for(criterion: Criterion, options: Options) -> newton.Settings:
    domain, box = criterion.domain, None
    if options.bounds is not None:
        lower, upper = (end[:, None] for end in domain.ends)
        low, high = (domain.to_free(np.clip(end, lower, upper)) for end in options.bounds)
        box = low, high
    return newton.Settings(domain.bounded, options.tolerance, options.max_steps, box=box)


def free_start(criterion: Criterion, theta: Array, settings: newton.Settings) -> Array:
    free = criterion.domain.to_free(theta)
    return free if settings.box is None else namespace(free).clip(free, *settings.box)


def descend(
    criterion: Criterion, observed: Observed, theta: Array, options: Options, rough: bool = False
) -> Outcome:
    """One run of the solver from `theta`."""
    settings = settings_for(criterion, options)._replace(rough=rough)
    start = free_start(criterion, theta, settings)
    led = lead(criterion, observed, start, settings, options.solver)
    state, rounds = newton.begin(led.point), 3 * options.max_steps + 30
    rows = 0 if observed.plan is None else len(observed.plan.weights)
    if criterion.forced and start.size * rows > _FEW_INTEGRALS:
        cheap = settings._replace(exact=False, max_steps=min(_CHEAP_ROUNDS, options.max_steps))
        _iterate(criterion, observed, state, cheap, 2 * _CHEAP_ROUNDS)
        lanes = np.flatnonzero(np.isin(state.status, (newton.RUNNING, Status.MAX_STEPS)))
        steps = state.steps[lanes]
        put(state, lanes, newton.begin(state.point[:, lanes]))
        _iterate(criterion, observed, state, settings, rounds)
        state.steps[lanes] += steps
    else:
        _iterate(criterion, observed, state, settings, rounds)
    state.status[state.status == newton.RUNNING] = Status.MAX_STEPS
    return judge(criterion, led, conclude(criterion, newton.end(state, settings), start, options))


def _iterate(
    criterion: Criterion,
    observed: Observed,
    state: newton.State,
    settings: newton.Settings,
    rounds: int,
) -> None:
    """Whenever half of the lanes have ended, go on with the rest alone."""
    while (lanes := np.flatnonzero(state.status == newton.RUNNING)).size and rounds > 0:
        evaluate = criterion.evaluator(take(observed, lanes), settings.exact)
        part, used = newton.iterate(evaluate, take(state, lanes), settings, rounds, lanes.size // 2)
        put(state, lanes, part)
        rounds -= used


def conclude(
    criterion: Criterion, ending: newton.Ending, start: Array, options: Options
) -> Outcome:
    xp, settings = namespace(ending.point), settings_for(criterion, options)
    status = xp.where(ending.status == newton.RUNNING, int(Status.MAX_STEPS), ending.status)
    # A run that stalls after so long a way has met rounding error on its way to a limit.
    drift = abs((ending.point - start) * settings.logarithmic[:, None]).max(axis=0)
    far = (drift > 10) | (abs(ending.swing) > 20)
    stalled = (ending.steps < options.max_steps) | (ending.steps > 50)
    stalled = (stalled & (ending.status == Status.MAX_STEPS)) | (status == Status.SINGULAR)
    status = xp.where(far & stalled, int(Status.DIVERGED), status)
    theta = criterion.domain.from_free(ending.point)
    if options.bounds is not None and settings.box is not None:
        for bound, end in zip(options.bounds, settings.box, strict=True):
            theta = xp.where(ending.point == end, bound, theta)
    heading = xp.zeros_like(theta) if ending.heading is None else ending.heading
    return Outcome(theta, status, xp.maximum(ending.steps, 0), ending.value, heading)


def generic_point(criterion: Criterion, start: Array) -> Array:
    """A point near the start, where the information is not singular by coincidence."""
    domain, d = criterion.domain, len(start)
    nudge = 0.1 * np.sin(1.0 + np.arange(d))[:, None]
    free = domain.to_free(start)
    scalar = np.array(
        criterion.density.layout.repeat({n.data: not n.shape for n in criterion.density.parameters})
    )
    size = np.where(domain.bounded[:, None], 1.0, scalar[:, None] * 0.1 * abs(free))
    return domain.from_free(free + nudge * size)


def _cause(criterion: Criterion, observed: Observed, start: Array, outcome: Outcome) -> Array:
    """Look behind a failure: the model may be singular everywhere, or irregular where it ended."""
    density, plan, status = criterion.density, observed.plan_or_uncensored, outcome.status
    lanes = np.flatnonzero((status == Status.MAX_STEPS) | (status == Status.NONFINITE))
    if lanes.size and criterion.forced:
        expected = expect(density, outcome.theta[:, lanes], take(plan, lanes), 3, QUICK)
        fault = find_fault(density, expected)
        status[lanes[(fault == Fault.CUMULANTS) | (fault == Fault.INFORMATION)]] = Status.INEXACT
    expected = expect(density, generic_point(criterion, start), plan, 2, QUICK)
    singular = abs(invert(expected.information).margin) <= SINGULAR
    sound = find_fault(density, expected) == Fault.NONE
    return np.where(singular & sound, Status.SINGULAR, status)
