"""Profile intervals: where the criterion, minimised over the other parameters, has risen by z²/2.

Each end is a lane. It walks out from the estimate in free coordinates, by Newton steps on the
root of twice the rise, which is nearly linear. The profile's slope is the criterion's own in the
held coordinate, since the others are at their optimum.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, diagonal, in_parts, put, take
from wfjax._core.linear import SINGULAR, invert, spectrum, times
from wfjax._core.status import Status
from wfjax._expect.information import expect
from wfjax._pipeline import careful
from wfjax._pipeline.problem import MAX_STEPS, Options, Problem
from wfjax._solve.newton import Local
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion

_ROUNDS, _MAX_FAILURES = 150, 12
_ON_TARGET = 1e-6  # In standard errors. One more Newton step follows.
_NOISE = 1e-3  # In nats: what rounding and quadrature may do to a criterion far from the estimate.
_TIE = 1e-5  # In nats: values so close count as equal.
_LOG_STEP, _LOG_WALL = 2.0, 200.0
_FAR_IN_LOGS, _FAR_IN_SE = 5.0, 100.0  # No profile counts as level any nearer than this.
_NEAR_SUPREMUM = 0.05


@dataclasses.dataclass(frozen=True)
class _Held(Criterion):
    """The criterion with one coordinate held where each lane starts, which a box cannot do."""

    index: int

    def evaluator(self, *args: Any, **kwargs: Any) -> Callable[[Array], Local]:
        evaluate = super().evaluator(*args, **kwargs)
        return lambda free: _holding(evaluate(free), np.arange(len(free))[:, None] == self.index)


class _Point(NamedTuple):
    """A point of the profile. If it has not settled, its value is only an upper bound."""

    free: Array
    value: Array
    slope: Array
    settled: Array
    regular: Array  # Whether the other parameters have a finite optimum.


class _Centre(NamedTuple):
    """A point well inside every interval, and the criterion's least value."""

    free: Array
    covariance: Array
    least: Array


class _Ends(NamedTuple):
    theta: Array  # NaN where none was found.
    undercut: Array  # Whether the profile fell below the criterion's value at the estimate.


def intervals(
    problem: Problem, method: str, theta: Array, status: Array, lanes: Array, z: float
) -> Array:
    """Ends (2, d, R) for the estimates `theta` (d, R) on the problem's `lanes`."""
    if method not in ("ml", "wf"):
        raise ValueError(
            f'Method {method!r} minimises no criterion, so it has no profile. Use kind="wald", or '
            'fit with method="wf" and prior=wf.priors.fisher_power(1), which is Firth\'s '
            "penalised likelihood."
        )
    criterion = problem.criterion(method)
    # A loose `tol` or a low `max_steps` that served the fit need not serve the profile.
    options = Options(
        max_steps=max(problem.options.max_steps, MAX_STEPS), bounds=problem.options.bounds
    )
    found = np.isin(np.ravel(status), (Status.CONVERGED, Status.BOUNDARY))
    failed = not status.ndim and not found[0]
    if failed and (status != Status.DIVERGED or criterion.forced):
        raise ValueError(
            f"This fit failed ({Status(int(status)).name}), so there is no optimum to profile "
            "from. `fit` with throw=True gives the cause and the remedy."
        )
    wanted = np.flatnonzero(found | failed)

    def run(part: slice) -> _Ends:
        own = lanes[wanted[part]]
        observed, point = take(problem.observed, own), theta[:, wanted[part]]
        if failed:
            centre = _short_of_limit(criterion, observed, problem.starts.at(own), point, options)
        else:
            centre = _centre(criterion, observed, point)
        both = np.tile(np.arange(len(own)), 2)
        observed, side = take(observed, both), np.repeat([-1.0, 1.0], len(own))
        centre = _Centre(*(array[..., both] for array in centre))
        walks = [
            _walk(_hold(criterion, index), observed, centre, side, z, options)
            for index in range(len(theta))
        ]
        stacks = (np.reshape(each, (len(theta), 2, -1)) for each in zip(*walks, strict=True))
        return _Ends(*(stack.swapaxes(0, 1) for stack in stacks))

    ends = np.full((2, *theta.shape), np.nan)
    if wanted.size:
        result = in_parts(
            run, wanted.size, careful.lanes_per_pass(criterion, problem.observed) // 2
        )
        ends[..., wanted] = result.theta
        _warn_of_missing(result, problem.labels)
    return ends


def _hold(criterion: Criterion, index: int) -> _Held:
    fields = {field.name: getattr(criterion, field.name) for field in dataclasses.fields(criterion)}
    return _Held(**fields, index=index)


def _holding(local: Local, held: Array) -> Local:
    hessian = np.where(held | held[:, None], np.eye(len(held))[..., None], local.hessian)
    return local._replace(gradient=np.where(held, 0.0, local.gradient), hessian=hessian)


def _evaluate(criterion: Criterion, observed: Observed, free: Array) -> Local:
    """The whole criterion, whatever is held."""
    local = Criterion.evaluator(criterion, observed, False)(free)
    if local.force is None:
        return local
    # Under Monte Carlo the solver has only the gradient of the penalty's log-determinant.
    theta, plan = criterion.domain.from_free(free), observed.plan_or_uncensored
    logdet = invert(expect(criterion.density, theta, plan, 2).information).logdet
    return local._replace(value=local.value + (0.5 - criterion.prior.power) * logdet)


def _positive_inverse(hessian: Array) -> Array:
    values, vectors, _ = spectrum(hessian)
    sizes = np.maximum(abs(values), SINGULAR).T[:, None]
    return ((vectors / sizes) @ vectors.swapaxes(1, 2)).transpose(1, 2, 0)


def _is_level(local: Local, free: Array, box: tuple[Array, Array] | None) -> Array:
    """Whether next to nothing is left to gain, though the point may be on its way to a limit."""
    if box is not None:
        pressed = np.where(local.gradient > 0, free <= box[0], free >= box[1])
        local = _holding(local, pressed)
    step = times(_positive_inverse(local.hessian), local.gradient)
    return (local.gradient * step).sum(axis=0) < 0.1 * _NOISE


def _centre(criterion: Criterion, observed: Observed, theta: Array) -> _Centre:
    free = criterion.domain.to_free(theta)
    local = _evaluate(criterion, observed, free)
    return _Centre(free, _positive_inverse(local.hessian), local.value)


def _short_of_limit(
    criterion: Criterion, observed: Observed, given: Array, last: Array, options: Options
) -> _Centre:
    """For a likelihood that levels off: its supremum, and a point that still has curvature."""
    theta = careful.first_start(criterion, observed, given, np.zeros(len(given), bool))
    # A replicate picked from a batch has lost its last point.
    last = (
        careful.descend(criterion, observed, theta, options).theta if np.isnan(last).any() else last
    )
    free, box = criterion.domain.to_free(last), careful.settings_for(criterion, options).box
    limit = _evaluate(criterion, observed, free)
    if np.isfinite(limit.value).all() and _is_level(limit, free, box).all():
        for _ in range(options.max_steps):
            step = careful.descend(criterion, observed, theta, options._replace(max_steps=1))
            theta = step.theta
            if step.value[0] < limit.value[0] + _NEAR_SUPREMUM:
                return _centre(criterion, observed, theta)._replace(least=limit.value)
    raise ValueError(
        "This fit DIVERGED, and its likelihood was not seen to level off: it may be unbounded. "
        'There is then no profile interval. Use method="wf" with a proper prior, or `bounds`.'
    )


def _minimise(held: _Held, observed: Observed, start: Array, options: Options) -> _Point:
    free, regular = start, np.ones(start.shape[1], bool)
    if len(start) > 1:
        outcome = careful.descend(held, observed, held.domain.from_free(start), options)
        free, regular = held.domain.to_free(outcome.theta), outcome.found
        free[held.index] = start[held.index]
    local, box = _evaluate(held, observed, free), careful.settings_for(held, options).box
    others = _holding(local, np.arange(len(free))[:, None] == held.index)
    finite = np.isfinite(local.value + local.gradient.sum(axis=0))
    settled = finite & (regular | _is_level(others, free, box))
    value = np.where(finite, local.value, np.inf)
    return _Point(free, value, local.gradient[held.index], settled, regular & finite)


def _best_of(held: _Held, observed: Observed, starts: list[Array], options: Options) -> _Point:
    """The profile from the first start, and from the others where it found no finite optimum."""
    best = _minimise(held, observed, starts[0], options)
    for start in starts[1:]:
        if not (lanes := np.flatnonzero(~best.regular)).size:
            break
        new = _minimise(held, take(observed, lanes), start[:, lanes], options)
        slack = _NOISE * (new.settled.astype(float) - best.settled[lanes]) + _TIE * new.regular
        better = np.flatnonzero(new.value < best.value[lanes] + slack)
        put(best, lanes[better], _Point(*(array[..., better] for array in new)))
    return best


def _room(held: _Held, side: Array, options: Options) -> tuple[Array, Array]:
    """The farthest free coordinate to try on each lane, and the end to report from there."""
    domain, j = held.domain, held.index
    edges = np.stack(domain.ends, axis=1)
    # Any nearer to an edge, the parameter would round to it.
    walls = domain.to_free(edges + [1e-13, -1e-13] * abs(np.nan_to_num(edges, posinf=0, neginf=0)))
    wall = _LOG_WALL if domain.bounded[j] else np.inf
    walls, edge = np.clip(np.where(np.isinf(edges), edges, walls)[j], -wall, wall), edges[j]
    if options.bounds is not None:
        box = np.clip(np.concatenate(options.bounds, axis=1), edges[:, :1], edges[:, 1:])
        walls, edge = np.where(box[j] != edge, domain.to_free(box)[j], walls), box[j]
    return np.where(side < 0, *walls), np.where(side < 0, *edge)


def _walk(
    held: _Held, observed: Observed, centre: _Centre, side: Array, z: float, options: Options
) -> _Ends:
    """One coordinate's end on each lane. Distances are from the centre, towards `side`."""
    j, domain, count = held.index, held.domain, len(side)
    logarithmic, origin = domain.bounded[j], centre.free[j]
    se = np.sqrt(diagonal(centre.covariance)[j])
    wall, edge = _room(held, side, options)
    room = np.maximum(side * (wall - origin), 0.0)
    longest, far = (_LOG_STEP, _FAR_IN_LOGS) if logarithmic else (np.inf, _FAR_IN_SE * se)

    # The farthest point known to be inside, the way the path ran there, and the nearest outside.
    inner, path = centre.free.copy(), side * centre.covariance[:, j] / se**2
    inside, outside = np.zeros(count), np.full(count, np.inf)
    last_rise, last_gain = np.zeros(count), np.zeros(count)
    distance = np.minimum(np.minimum(z * se, longest), room)
    ends, undercut = np.where(room > 0, np.nan, edge), np.zeros(count, bool)
    running, failures = room > 0, np.zeros(count, int)
    point = _Point(inner.copy(), *np.zeros((2, count)), *np.zeros((2, count), bool))

    def at_distance(free: Array, distance: Array) -> Array:
        return np.where(np.arange(len(free))[:, None] == j, origin + side * distance, free)

    for _ in range(_ROUNDS):
        if not (lanes := np.flatnonzero(running)).size:
            break
        guesses = inner + path * (distance - inside), inner, centre.free
        starts = [at_distance(guess, distance)[:, lanes] for guess in guesses]
        put(point, lanes, _best_of(held, take(observed, lanes), starts, options))
        rise, slope = point.value - centre.least, side * point.slope
        root = np.sqrt(2 * np.maximum(rise, 0.0))
        # An upper bound is enough to show that a point is inside, but not that it is outside.
        within = running & (root < np.where(point.settled, z, 0.95 * z))
        beyond = running & (root >= z) & point.settled
        lost = running & ~within & ~beyond
        newton = np.where(point.settled & (slope * root > 0), (z - root) * root / slope, np.nan)
        outside = np.where(beyond, distance, outside)

        miss = np.where(point.settled, abs(root - z), np.inf)
        pinched = outside - np.where(within, distance, inside) < 1e-9 * distance
        crossed = running & (miss < np.where(pinched | ~point.regular, _NOISE, _ON_TARGET))
        final = distance + np.where(abs(newton) < 1e-2 * distance, newton, 0.0)
        found = domain.from_free(at_distance(inner, np.minimum(final, room)))[j]
        # Level means small gains that shrink fast, over a full step. To go on until they vanish
        # would be to go where most log-densities have no digits left.
        gain, stride = abs(rise - last_rise), distance - inside
        level = (gain < _NOISE * np.minimum(z**2 - root**2, 1)) & (gain < last_gain / 2 + _TIE)
        level &= (abs(slope) * stride < gain + _TIE) | ~point.regular
        level &= (
            (distance >= far) & (stride >= np.minimum(inside, longest) / 2) & (outside == np.inf)
        )
        endless = within & ~crossed & (level | (distance >= room))
        fell = running & (rise < -_NOISE)
        ends = np.where(fell, np.nan, np.where(crossed, found, np.where(endless, edge, ends)))
        undercut |= fell
        failures += lost
        running &= ~(crossed | endless | fell | pinched | (failures > _MAX_FAILURES))

        # A parameter that ran off towards its edge is no start for the next point.
        kept = np.where(domain.bounded[:, None] & ~point.regular, centre.free, point.free)
        kept = at_distance(kept, distance)
        path = np.where(within, (kept - inner) / stride, path)
        inner, inside = np.where(within, kept, inner), np.where(within, distance, inside)
        last_rise, last_gain = np.where(within, rise, last_rise), np.where(within, gain, last_gain)
        reach = np.minimum(inside + np.minimum(3 * inside, longest), room)
        onward = np.where(outside < np.inf, (inside + outside) / 2, reach)
        target = distance + newton
        usable = (target > inside) & (target < np.where(outside < np.inf, outside, reach))
        distance = np.where(lost, (inside + distance) / 2, np.where(usable, target, onward))

    if held.forced and (lanes := np.flatnonzero(~np.isnan(ends) & (ends != edge))).size:
        # On the way, the penalty's integrals were held to a looser check than an estimate's.
        theta = domain.from_free(point.free[:, lanes])
        verdict = careful.describe_all(held, take(observed, lanes), theta).expectations.status
        ends[lanes[verdict == Status.INEXACT]] = np.nan
    return _Ends(ends, undercut)


def _warn_of_missing(ends: _Ends, labels: tuple[str, ...]) -> None:
    causes = {
        "the criterion falls below its value at the estimate, which is only a local optimum. "
        "Try another `init`, or `bounds`": ends.undercut,
        "the criterion could not be computed or minimised far enough from the estimate. Give "
        "`bounds`, or lower `level`": np.isnan(ends.theta) & ~ends.undercut,
    }
    for cause, missing in causes.items():
        if missing.any():
            pairs = np.argwhere(missing.any(axis=2).T)
            named = [f"{labels[j]} ({('lower', 'upper')[side]})" for j, side in pairs[:8]]
            count = missing.any(axis=(0, 1)).sum()
            where = f" in {count:,} of the replicates" * (missing.shape[2] > 1)
            warnings.warn(
                f"The profile interval is NaN for {', '.join(named)}{', ...' * (len(pairs) > 8)}"
                f"{where}: {cause}.",
                RuntimeWarning,
                stacklevel=6,  # The caller of `Fit.confint`.
            )
