"""A safeguarded Newton iteration over many lanes at once, one evaluation a step.

It minimises a function, or finds where its gradient balances a further force. The test of
convergence is the Newton decrement, which for a log-likelihood is the distance to the optimum in
standard errors, and so has no units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import (
    Array,
    along_first,
    computed_once,
    greatest,
    loop,
    namespace,
    pick,
    total,
)
from wfjax._core.linear import SINGULAR, can_eliminate, eliminate, spectrum
from wfjax._core.status import Status

RUNNING = -1
MAX_LOG_STEP = 3.0
_WALL = 230.0  # A logarithmic coordinate past this overflows in the third derivatives.
_STEADY = 0.05  # The change in the log-determinant of a curvature that has settled.
FADE, FADES = 0.25, 5  # So great a fall, so many times running, is a slope to a limit.
STEEP = 20.0  # So great a change in that log-determinant, in a run that stalls, marks a limit.
NOISE = 1e-6  # Below this squared decrement, rounding error can outweigh the true change.
_MAX_REJECTIONS, _FORGIVENESS = 30, 0.8  # Each step taken forgives some of the steps refused.


class Local(NamedTuple):
    value: Array  # (lanes,)
    gradient: Array  # (d, lanes), with the force.
    hessian: Array  # (d, d, lanes), with as much of the force's Jacobian as is known.
    force: Array = None  # The part of the gradient that is not the value's.


class Settings(NamedTuple):
    logarithmic: np.ndarray  # Which coordinates have no units, so that a step can be too long.
    tolerance: Array
    max_steps: Array
    exact: bool = True  # Whether the Hessian is the whole Jacobian of the gradient.
    box: tuple[Array, Array] | None = None
    patience: int = 100  # So many longest steps down a straight slope show that it has no end.
    negligible: float = 1e-5  # A long fading slope with only this much left is given up.
    rough: bool = False  # Stop near the optimum, without proof that there is one.


class State(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    force: Array
    step: Array
    decrement: Array  # Squared.
    logdet: Array
    first_logdet: Array
    first_value: Array
    length: Array  # The share of the step to try next.
    heading: Array  # The last move down a slope to a limit, or nil if there was none.
    steps: Array
    rejections: Array  # Recent steps that were refused, or gained nothing.
    fades: Array  # Steps running down a fading slope or, if negative, down a straight one.
    idles: Array
    status: Array


class Ending(NamedTuple):
    point: Array
    value: Array
    first_value: Array
    decrement: Array
    swing: Array  # How far the log-determinant of the curvature has moved.
    steps: Array
    fades: Array
    status: Array
    heading: Array


def begin(point: Array) -> State:
    xp, lanes = namespace(point), point.shape[1]

    def filled(value: float) -> Array:
        return xp.full(lanes, value, np.int32 if isinstance(value, int) else float)

    def vector() -> Array:
        return xp.zeros(point.shape)

    return State(
        point=xp.array(point),
        value=filled(np.inf),
        gradient=vector(),
        force=vector(),
        step=vector(),
        decrement=filled(np.inf),
        logdet=filled(0.0),
        first_logdet=filled(0.0),
        first_value=filled(0.0),
        length=filled(1.0),
        heading=vector(),
        steps=filled(-1),
        rejections=filled(0.0),
        fades=filled(0),
        idles=filled(0),
        status=filled(RUNNING),
    )


def iterate(
    evaluate: Callable[[Array], Local],
    state: State,
    settings: Settings,
    rounds: Array,
    spared: Array = 0,
) -> tuple[State, Array]:
    """`repeat` the safeguarded step."""
    return repeat(lambda old: _advance(evaluate, old, settings), state, rounds, spared)


def repeat(
    advance: Callable[[Any], Any], state: Any, rounds: Array, spared: Array
) -> tuple[Any, Array]:
    """Advance until at most `spared` lanes run, or for `rounds` evaluations, and count those."""
    xp = namespace(state.point)
    return loop(
        lambda pair: (xp.count_nonzero(pair[0].status == RUNNING) > spared) & (pair[1] < rounds),
        lambda pair: (advance(pair[0]), pair[1] + 1),
        (state, 0),
        xp,
    )


def end(state: State, settings: Settings) -> Ending:
    """What outlives the iteration. A lane that converged takes its last step."""
    done = (state.status == Status.CONVERGED) | (state.status == Status.BOUNDARY)
    point = namespace(state.point).where(done, state.point + state.step, state.point)
    value = state.value - done * (state.decrement / 2 + total(state.force * state.step))
    swing = state.logdet - state.first_logdet
    return Ending(
        _clip(point, settings),
        value,
        state.first_value,
        state.decrement,
        swing,
        state.steps,
        state.fades,
        state.status,
        state.heading,
    )


def _clip(point: Array, settings: Settings) -> Array:
    return point if settings.box is None else namespace(point).clip(point, *settings.box)


def _advance(evaluate: Callable[[Array], Local], old: State, settings: Settings) -> State:
    """Try a step. Take it if it is better, and otherwise shorten it."""
    xp = namespace(old.point)
    trial = _clip(old.point + old.length * old.step, settings)
    move, local = trial - old.point, computed_once(evaluate(trial))
    gradient, hessian, held = _within_box(local, trial, settings)
    step, logdet, margin = computed_once(_direction(hessian, gradient))
    new = _moved(old, local._replace(gradient=gradient), trial, step, logdet, settings)
    finite = xp.isfinite(new.value + new.decrement + logdet + total(total(hessian)))

    slope, change = total(old.gradient * move), new.value - old.value
    if local.force is not None:
        change = change + total((new.force + old.force) * move) / 2
    # Near the end the values are too close to compare, but the slopes are not.
    close = (old.decrement < 1e-3) & (abs(change) < 1e-3)
    flatter = abs(total(gradient * move)) < 0.9 * abs(slope)
    noisy = _steady(old, logdet) & (old.decrement < NOISE)
    better = (old.steps < 0) | (change < 1e-4 * slope) | (close & (flatter | noisy))
    running = old.status == RUNNING
    accepted = computed_once(running & finite & better)
    rejected = running & ~accepted

    stuck, converged = old.rejections >= _MAX_REJECTIONS, _converged(old, new, margin, settings)
    # Whole steps in a logarithm, and still no optimum where the function can no longer be had.
    leaving = ~finite & (longest_log(move, settings) > 0.75) & (old.decrement < 1e-2)
    leaving = leaving & (old.fades >= FADES - 2)
    verdicts = [  # A later one overrules an earlier.
        (accepted & ((new.steps >= settings.max_steps) | (new.idles >= 3)), Status.MAX_STEPS),
        (running & stuck, Status.MAX_STEPS),
        (running & stuck & (old.decrement < NOISE), Status.SINGULAR),
        (accepted & (abs(margin) <= SINGULAR) & (new.decrement < 1e-10), Status.SINGULAR),
        (accepted & _diverged(old, new, margin, settings), Status.DIVERGED),
        (accepted & converged, Status.CONVERGED),
        (accepted & converged & held, Status.BOUNDARY),
        (rejected & (_sliding(old) | leaving), Status.DIVERGED),
        (rejected & (old.steps < 0), Status.NONFINITE),
    ]
    status = old.status
    for reached, verdict in verdicts:
        status = xp.where(reached, np.int32(verdict), status)

    # The minimum of the parabola along the step, within limits.
    shrink = xp.where(finite, xp.clip(slope / (2 * (slope - change)), 0.1, 0.5), 0.2)
    shorter = xp.where(rejected, old.length * xp.where(shrink > 0, shrink, 0.2), old.length)
    kept = old._replace(length=shorter, rejections=old.rejections + rejected)
    merged = (xp.where(accepted, a, b) for a, b in zip(new, kept, strict=True))
    return State(*merged)._replace(status=status)


def _moved(
    old: State, local: Local, point: Array, step: Array, logdet: Array, settings: Settings
) -> State:
    """The state after a move to `point`, from which `step` leads on."""
    xp, first = namespace(point), old.steps < 0
    decrement, longest = -total(local.gradient * step), longest_log(step, settings)
    # Towards a limit the decrement falls slowly, and towards a ridge of optima very fast.
    fading = (logdet < old.logdet - FADE) & (decrement > 0.02 * old.decrement) & (old.length > 0.2)
    straight = (decrement > 1e8) & (longest > MAX_LOG_STEP)
    fades = xp.where(first, old.fades, xp.where(fading, xp.maximum(old.fades, 0) + 1, 0))
    fades = xp.where(straight, xp.minimum(old.fades, 0) - 1, fades)
    gainless = decrement < NOISE
    idle = gainless & _steady(old, logdet) & (old.length == 1) & (decrement > 0.8 * old.decrement)
    return State(
        point=point,
        value=local.value,
        gradient=local.gradient,
        force=old.force if local.force is None else local.force,
        step=step,
        decrement=decrement,
        logdet=logdet,
        first_logdet=xp.where(first, logdet, old.first_logdet),
        first_value=xp.where(first, local.value, old.first_value),
        length=MAX_LOG_STEP / xp.maximum(longest, MAX_LOG_STEP),
        heading=xp.where(fades >= FADES - 2, point - old.point, old.heading),
        steps=old.steps + 1,
        rejections=old.rejections * xp.where(decrement < 1e-2, 1.0, _FORGIVENESS) + gainless,
        fades=fades,
        idles=old.idles + idle,
        status=old.status,
    )


def has_converged(
    decrement: Array, last: Array, swing: Array, longest: Array, margin: Array, settings: Settings
) -> Array:
    """Whether the next step ends at an optimum.

    `last` is the decrement before this one. `swing` is the change in the log-determinant of the
    curvature over the step between them, or NaN if that was not a whole step: only a whole one
    shows that the curvature is steady, and not that of a plateau or a ridge.
    """
    definite, left = margin > SINGULAR, decrement
    if settings.rough:
        return definite & (left < 0.01) & (longest < 0.5)
    if settings.exact:  # The error left after this step shrinks as the last step's did.
        left = left * pick(left < last, left / last, 1.0)
    return definite & (abs(swing) < _STEADY) & (longest < 1e-2) & (left <= settings.tolerance**2)


def _converged(old: State, new: State, margin: Array, settings: Settings) -> Array:
    swing = pick((old.steps >= 0) & (old.length == 1), new.logdet - old.logdet, np.nan)
    # Rounding error can keep the decrement from falling any further.
    left = pick((new.idles >= 3) & settings.exact, 0.0, new.decrement)
    evidence = left, old.decrement, swing, longest_log(new.step, settings), margin
    converged = has_converged(*evidence, settings)
    if not settings.rough:
        return converged
    # At the foot of a long slope, rounding error alone can pass the rough test.
    slid = (new.heading != 0).any(axis=0)
    return pick(slid, has_converged(*evidence, settings._replace(rough=False)), converged)


def _diverged(old: State, new: State, margin: Array, settings: Settings) -> Array:
    spent = (new.fades >= FADES) & (new.decrement < 1e-12)
    endless = (new.fades >= 2 * FADES) & (longest_log(new.step, settings) > 0.75)
    # So far down a slope, only rounding error can break it without ending it.
    broken = ~(margin > SINGULAR) | ((new.fades <= 0) & (new.decrement > 0.3 * old.decrement))
    straight = (new.fades <= -settings.patience) | (longest_log(new.point, settings) > _WALL)
    return (
        spent
        | (endless & (new.decrement < settings.negligible))
        | (_sliding(old) & broken)
        | straight
    )


def _sliding(state: State) -> Array:
    """Whether the curvature has kept fading, until little is left to gain."""
    return (state.fades >= FADES) & (state.decrement < 1e-4)


def _steady(old: State, logdet: Array) -> Array:
    return (old.steps >= 0) & (abs(logdet - old.logdet) < _STEADY)


def longest_log(vector: Array, settings: Settings) -> Array:
    """The greatest magnitude among the logarithmic coordinates."""
    return greatest(abs(vector * along_first(settings.logarithmic, vector.ndim - 1)))


def _within_box(local: Local, point: Array, settings: Settings) -> tuple[Array, Array, Array]:
    """The gradient and Hessian with the coordinates that press on the box held still."""
    if settings.box is None:
        return local.gradient, local.hessian, False
    xp, (lower, upper) = namespace(point), settings.box
    held = ((point <= lower) & (local.gradient > 0)) | ((point >= upper) & (local.gradient < 0))
    hessian = xp.where(held | held[:, None], np.eye(len(point))[..., None], local.hessian)
    return xp.where(held, 0.0, local.gradient), hessian, held.any(axis=0)


def _direction(hessian: Array, gradient: Array) -> tuple[Array, Array, Array]:
    """A step downhill, the log-determinant of the curvature, and its margin from singularity."""
    if can_eliminate(hessian):
        return eliminate(hessian, -gradient)
    xp = namespace(hessian)
    symmetric = (hessian + hessian.swapaxes(0, 1)) / 2
    values, vectors, scale = spectrum(symmetric)
    sizes = xp.maximum(abs(values), 0.1 * SINGULAR)
    pull = -(gradient.T[:, None] @ vectors)[:, 0]
    along = pull / sizes.T
    definite = values[0] > SINGULAR
    if xp is not np or not (definite.all() and (symmetric == hessian).all()):
        # The Jacobian of a force need not be symmetric.
        skew = vectors.swapaxes(1, 2) @ (hessian - symmetric).transpose(2, 0, 1) @ vectors
        whole = xp.where(definite[:, None, None], skew, 0.0) + sizes.T[:, None] * np.eye(len(sizes))
        along = xp.linalg.solve(whole, pull[..., None])[..., 0]
        # At a saddle the gradient is nil, and only the curvature shows the way down.
        saddle = (values[0] < -1e-8) & ((along * pull).sum(axis=1) < NOISE)
        escape = xp.where(pull[:, 0] < 0, -1.0, 1.0) / xp.sqrt(sizes[0])
        along = along + (saddle * escape)[:, None] * np.eye(len(sizes))[0]
    step = (vectors @ along[..., None])[..., 0].T
    return step, xp.log(sizes * scale**2).sum(axis=0), values[0]
