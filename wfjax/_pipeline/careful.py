"""Solve in NumPy: nothing compiles, every integral adapts, and a failure is tried again."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, in_parts, namespace, put, take
from wfjax._core.status import Status
from wfjax._pipeline.causes import blamed_on_integrals, revised_status
from wfjax._pipeline.handover import judge, lead
from wfjax._pipeline.problem import Options
from wfjax._pipeline.starts import ranked_starts
from wfjax._pipeline.user_starts import Starts
from wfjax._solve import newton
from wfjax._solve.external import is_newton
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.describe import Description, describe

_ELEMENTS = 1 << 18
_FEW_INTEGRALS = 32  # Up to this many a step, the Jacobian of the force costs next to nothing.
_CHEAP_ROUNDS = 30
_PATIENCE = 10  # Short, since a start scaled to the data is tried next.
_NEGLIGIBLE = 1e-8  # Small, since a profile interval measures from the limit.
_OTHER_RANKS = 0.0, 0.03, 0.15  # Not the best three, which are often much the same.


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
    criterion: Criterion,
    observed: Observed,
    starts: Starts,
    lanes: np.ndarray,
    options: Options,
    rough: bool = False,
) -> Outcome:
    """The estimates on `lanes`, whose data `observed` holds. A `rough` one gets one start."""

    def run(part: slice) -> Outcome:
        own, given = take(observed, part), starts.at(lanes[part])
        plain = first_start(criterion, own, given, starts.fixed)
        start = likeliest(criterion, own, plain, options)
        outcome = descend(criterion, own, start, options, rough)
        if not rough and (failed := np.flatnonzero(~outcome.found)).size:
            rest = take((own, given, plain, start, outcome), failed)
            put(outcome, failed, _persist(criterion, options, *rest))
        return outcome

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
    return ranked_starts(criterion, observed, given, fixed, (0.0,))[0]


def likeliest(criterion: Criterion, observed: Observed, start: Array, options: Options) -> Array:
    """The start, or for a forced criterion roughly the ML estimate where that exists."""
    if not criterion.forced:
        return start
    if is_newton(options.solver):
        options = Options(max_steps=_CHEAP_ROUNDS, bounds=options.bounds)
    found = descend(criterion.likelihood_only, observed, start, options, rough=True)
    usable = found.found & criterion.domain.holds(found.theta).all(axis=0)
    return np.where(usable, found.theta, start)


def _persist(
    criterion: Criterion,
    options: Options,
    observed: Observed,
    given: Array,
    plain: Array,
    first: Array,
    outcome: Outcome,
) -> Outcome:
    """Try lanes that failed from `first` again, from other starts."""
    ranked = list(
        ranked_starts(criterion, observed, given, np.zeros(len(given), bool), _OTHER_RANKS)
    )
    tried = [first]
    for other in (pulled_back(criterion, plain, outcome.theta), plain, *ranked):
        fresh = np.all([(other != each).any(axis=0) for each in tried], axis=0)
        # An optimiser that gets nowhere is not to be saved by a start that is already the optimum.
        fresh &= is_newton(options.solver) | (outcome.status != Status.MAX_STEPS)
        tried.append(other)
        # Such a stall is slow to reach, so it earns only one more start: the least like the first.
        outcome.status[:] = blamed_on_integrals(criterion, observed, outcome.status, outcome.theta)
        fresh &= (outcome.status != Status.INEXACT) | (other is ranked[-1])
        retry(
            outcome,
            np.where(fresh, other, np.nan),
            lambda lanes, theta: descend(criterion, take(observed, lanes), theta, options),
        )
    if (lanes := np.flatnonzero(~outcome.found)).size:
        rest = observed, outcome.status, outcome.theta, [plain, ranked[-1]]
        outcome.status[lanes] = revised_status(criterion, *take(rest, lanes))
    return outcome


def retry(outcome: Outcome, starts: Array, run: Callable[[np.ndarray, Array], Outcome]) -> None:
    """Try the failed lanes that have a start again, and keep what is better."""
    lanes = np.flatnonzero(~outcome.found & ~np.isnan(starts).any(axis=0))
    if lanes.size:
        new, old = run(lanes, starts[:, lanes]), take(outcome, lanes)
        unsure = (old.status == Status.MAX_STEPS) | (old.status == Status.SINGULAR)
        lower = new.value < old.value + 0.1 * (new.status == Status.DIVERGED) - 1e-6
        # A run that comes from afar to where the first one stalled shows no more than it did.
        unsure &= (old.status == Status.SINGULAR) | ~(abs(np.log(new.theta / old.theta)) < 1.5).all(
            axis=0
        )
        better = np.flatnonzero(new.found | (unsure & lower) | (old.status == Status.NONFINITE))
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
        low, high = (
            domain.to_free(namespace(end).clip(end, lower, upper)) for end in options.bounds
        )
        box = low, high
    return newton.Settings(domain.bounded, options.tolerance, options.max_steps, box=box)


def free_start(criterion: Criterion, theta: Array, settings: newton.Settings) -> Array:
    free = criterion.domain.to_free(theta)
    return free if settings.box is None else namespace(free).clip(free, *settings.box)


def descend(
    criterion: Criterion, observed: Observed, theta: Array, options: Options, rough: bool = False
) -> Outcome:
    """One run of the solver from `theta`."""
    settings = settings_for(criterion, options)._replace(rough=rough, patience=_PATIENCE)
    settings = settings if rough else settings._replace(negligible=_NEGLIGIBLE)
    start = free_start(criterion, theta, settings)
    led = lead(criterion, observed, start, settings, options.solver)
    state, rounds = newton.begin(led.point), 3 * options.max_steps + 30
    rows = 0 if observed.plan is None else len(observed.plan.weights)
    if criterion.forced and len(start) * rows > _FEW_INTEGRALS:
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
    xp, theta = namespace(ending.point), criterion.domain.from_free(ending.point)
    box = settings_for(criterion, options).box
    if options.bounds is not None and box is not None:
        for bound, end in zip(options.bounds, box, strict=True):
            theta = xp.where(ending.point == end, bound, theta)
    status, steps = ending.status, xp.maximum(ending.steps, 0)
    moved = ending.point - start
    if xp is np and (status == Status.CONVERGED).all():
        return Outcome(theta, status, steps, ending.value, moved)
    heading = xp.zeros(theta.shape) if ending.heading is None else ending.heading
    # A run that stalls after so long a way has met rounding error on its way to a limit.
    slid = (heading != 0).any(axis=0) & (status != Status.CONVERGED)
    far = abs(moved * criterion.domain.bounded[:, None]).max(axis=0) > xp.where(slid, 5, 10)
    stalled = (status == Status.MAX_STEPS) & ((steps < options.max_steps) | (steps > 50))
    stalled &= (slid | (ending.decrement > 0.1)) & (far | (abs(ending.swing) > newton.STEEP))
    flat = (status == Status.SINGULAR) & (slid | far)
    # The curvature soars as an end of the support nears an observation.
    pinched = (ending.swing > newton.STEEP) & criterion.density.moving
    stalled |= pinched & ((status == Status.MAX_STEPS) | (status == Status.SINGULAR))
    status = xp.where(status == newton.RUNNING, int(Status.MAX_STEPS), status)
    status = xp.where(stalled | flat, int(Status.DIVERGED), status)
    heading = xp.where(slid & (ending.decrement < 0.1), heading, moved)
    return Outcome(theta, status, steps, ending.value, heading)
