"""Newton's iteration with the fewest safeguards, for problems that need no more.

It can tell only that a lane has converged, by the test of `newton`, to which every other lane must
go. Its arrays may lack the axis of lanes: a single problem then runs on scalars, which NumPy
handles ten times faster than arrays of one element.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, computed_once, namespace, pick, total
from wfjax._core.linear import eliminate
from wfjax._core.status import Status
from wfjax._solve.newton import (
    FADE,
    MAX_LOG_STEP,
    NOISE,
    RUNNING,
    Local,
    Settings,
    has_converged,
    longest_log,
    repeat,
)

_SHRINK = 0.3
_MAX_DOUBTS = 5


class Result(NamedTuple):
    point: Array
    value: Array
    first_value: Array
    steps: Array
    status: Array  # CONVERGED, RUNNING or, for a lane that was given up, MAX_STEPS.


class _State(NamedTuple):
    point: Array
    value: Array
    first_value: Array
    move: Array  # To try next.
    work: Array  # The force along that move.
    decrement: Array
    logdet: Array  # NaN unless the move is a whole step.
    doubts: Array
    steps: Array
    status: Array


def solve(
    evaluate: Callable[[Array], Local],
    start: Array,
    settings: Settings,
    rounds: Array,
    spared: Array = 0,
) -> Result:
    """Advance until at most `spared` lanes run, or for `rounds` evaluations."""
    xp = namespace(start)
    nil, none = xp.zeros(start.shape[1:])[()], xp.zeros(start.shape[1:], np.int32)[()]
    first = _State(
        point=start,
        value=nil + np.inf,
        first_value=nil,
        move=xp.zeros(start.shape),
        work=nil,
        decrement=nil + np.inf,
        logdet=nil + np.nan,
        doubts=none,
        steps=none - 1,
        status=none + RUNNING,
    )
    state, _ = repeat(lambda old: _advance(evaluate, old, settings), first, rounds, spared)
    done = state.status == int(Status.CONVERGED)
    return Result(
        pick(done, state.point + state.move, state.point),
        pick(done, state.value - state.decrement / 2 - state.work, state.value),
        state.first_value,
        state.steps,
        state.status,
    )


def _advance(evaluate: Callable[[Array], Local], old: _State, settings: Settings) -> _State:
    trial = old.point + old.move
    value, gradient, hessian, force = computed_once(evaluate(trial))
    step, logdet, margin = computed_once(eliminate(hessian, -gradient))
    decrement, longest = -total(gradient * step), longest_log(step, settings)
    whole = longest <= MAX_LOG_STEP
    move = step * pick(whole, 1.0, MAX_LOG_STEP / longest)
    change, work = value - old.value, old.work
    if force is not None:
        change, work = change + (old.work + total(force * old.move)) / 2, total(force * move)

    running, finite = old.status == RUNNING, abs(value + decrement + logdet) < np.inf
    better = change < pick(old.decrement < NOISE, NOISE, 0.0)
    accepted = computed_once(running & finite & better)
    swing = logdet - old.logdet
    converged = accepted & has_converged(decrement, old.decrement, swing, longest, margin, settings)
    # A curvature that keeps changing, with little left to gain, may be that of a slope to a limit.
    # Far down one, rounding error makes false optima.
    doubts = old.doubts + (~accepted | ((decrement < 0.1) & ~(abs(swing) < FADE)))
    lost = running & ((doubts >= _MAX_DOUBTS) | (~accepted & (old.steps < 0)))
    status = pick(lost, np.int32(Status.MAX_STEPS), old.status)
    status = pick(converged, np.int32(Status.CONVERGED), status)
    shrink = pick(running, _SHRINK, 1.0)
    return _State(
        pick(accepted, trial, old.point),
        pick(accepted, value, old.value),
        pick(old.steps < 0, value, old.first_value),
        pick(accepted, move, shrink * old.move),
        pick(accepted, work, shrink * old.work),
        pick(accepted, decrement, old.decrement),
        pick(accepted & whole, logdet, np.nan),
        doubts,
        old.steps + accepted,
        status,
    )
