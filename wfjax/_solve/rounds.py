"""Bring a point near the optimum with an external optimiser, in a few rounds.

A round starts the optimiser afresh, in coordinates where the curvature at its start is the
identity and the optimum seems one unit away. So a learning rate means the same in every problem.
An adjustment is held still for the round, which gives it a potential; if that misleads, it is taken
as linear. Only a round's start needs the Hessian and the adjustment: its iterations take a value
and a gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, ArrayLike, Mask, abs
from wfjax._core.linear import spectrum
from wfjax._solve import external
from wfjax._solve.state import MAX_LOG_STEP, Local, Settings

# The value and the gradient (d,), without the adjustment.
Smooth = Callable[[Array], tuple[ArrayLike, Array]]
# The whole criterion. If the flag is true, its Hessian includes the adjustment's Jacobian.
Survey = Callable[[Array, bool], Local]

_AIM = 0.01  # In standard errors: so near the optimum, only polish is left.
_FARTHEST_NEAR = 1.0  # In standard errors: no point beyond this is near, however far it has come.
_GAIN = 0.01  # A round ends when it has cut the gradient to this share,
_LEAST_GRADIENT = _AIM / 10  # or to this size, which is safely within the aim.
_FIRST_ALLOWANCE = 10  # Steps in a round. It doubles when used up, to suit a slow optimiser.

_MAX_LOG_MOVE = 10.0  # In one round, since its coordinates suit only the region of its start.
_WALL = 200.0  # A logarithm this large is diverging, as Newton's iteration can still tell.
_FLATTEST = 1e-8  # The least scaled curvature, which limits drift where nothing is identified.
_ROUNDING = 1e-9  # Gradients that agree to this share differ by rounding, not by an adjustment.
_HAIR = 1e-12  # The box is wider by this share, so that rounding leaves no point short of an edge.

# In a round's own units, in which the optimum seems one away and about one half lower.
_TOO_HIGH = 1e6  # A value that would throw an optimiser off, as a NaN does.
_TRUSTED = 2.0  # How far the stand-in for the adjustment holds.
_REACH = 2.0  # An edge within this distance may be met.

_SUFFICIENT_GAIN = 0.5  # The share of the gain by the stand-in that the criterion must confirm.
_MAX_HALVINGS = 20  # They leave a millionth of the move.


class Approach(NamedTuple):
    """Where an optimiser got to. Several of these may be stacked along a last axis."""

    point: Array  # (d,)
    value: Array
    steps: Array
    near: Mask  # Whether the optimiser did the work, so that only polish is left.


def approach(
    solver: Any, smooth: Smooth, survey: Survey, point: Array, settings: Settings
) -> Approach:
    """Run `solver` from `point` (d,)."""
    local = survey(point, False)
    steps, allowance = 0, _FIRST_ALLOWANCE
    first_distance, stiff = None, False
    while _is_finite(local):
        jacobian = survey(point, True).hessian - local.hessian if stiff else None
        left = min(allowance, int(settings.max_steps) - steps)
        this = _Round(smooth, point, local, jacobian, settings, left)
        if first_distance is None:
            first_distance = this.distance
        lost = abs(point * settings.logarithmic).max() > _WALL
        if this.distance > _AIM and left > 0 and not lost:
            external.minimise(solver, this)
            steps += this.steps
            if this.steps >= allowance:
                allowance *= 2
            point, local = _accept(this, survey, local)
            if this.lowest < 0 and point is not this.best and not stiff:
                stiff = True  # The adjustment changes too fast to be held still.
                continue
            if point is not this.origin:
                continue
        # A start that happens to lie within a standard error is not the optimiser's doing.
        near = this.distance <= np.clip(_GAIN * first_distance, _AIM, _FARTHEST_NEAR)
        return Approach(this.snapped, local.value, np.array(steps), near)
    return Approach(point, np.array(np.inf), np.array(steps), np.array(False))


def _is_finite(local: Local) -> bool:
    return bool(np.isfinite(local.value + local.gradient.sum() + local.hessian.sum()))


def _accept(this: "_Round", survey: Survey, old: Local) -> tuple[Array, Local]:
    """The round's best point, or one on the way to it if the adjustment changed too much."""
    if not this.lowest < 0:
        return this.origin, old
    point = this.best
    for _ in range(_MAX_HALVINGS):
        new = survey(point, False)
        change = new.value - old.value
        if new.adjustment is not None and old.adjustment is not None:
            # It has no value, so integrate it by the trapezoid rule.
            change += (new.adjustment + old.adjustment) @ (point - this.origin) / 2
        if _is_finite(new) and change < min(_SUFFICIENT_GAIN * this.change(point)[0], 0.0):
            return point, new
        point = (point + this.origin) / 2
    return this.origin, old


class _Round:
    """The function that the optimiser sees in one round: an `external.Objective`."""

    def __init__(
        self,
        smooth: Smooth,
        origin: Array,
        local: Local,
        jacobian: Array | None,
        settings: Settings,
        allowance: int,
    ) -> None:
        self.size, self.origin = len(origin), origin
        self.best = origin
        self.lowest: ArrayLike = 0.0  # The change from the origin to the best point.
        self._smooth, self._logarithmic = smooth, settings.logarithmic
        self._allowance, self._spent = allowance, 0.0
        self._level, gradient = smooth(origin)
        self._adjusted = not np.allclose(local.gradient, gradient, rtol=_ROUNDING, atol=0.0)
        self._stiffness = None if jacobian is None else (jacobian + jacobian.T) / 2
        if self._stiffness is not None:
            local = local._replace(hessian=local.hessian + self._stiffness)
        self._ends = [np.ravel(end) for end in settings.box or (-np.inf, np.inf)]
        lower, upper = self._ends

        # Far out in a logarithm the curvature can vanish, and the slope must limit the step.
        damping = abs(local.gradient) * self._logarithmic / MAX_LOG_STEP
        hessian = local.hessian + np.diag(damping)

        # A coordinate that slopes down to an edge, and is as good as on it, is held there.
        edge = np.where(local.gradient > 0, lower, upper)
        gain_to_edge = abs((edge - origin) * local.gradient)
        distance_to_edge = abs(edge - origin) * np.sqrt(abs(np.diag(hessian)))
        held = (gain_to_edge <= _AIM**2 / self.size) & (distance_to_edge <= _AIM)
        self.snapped = np.where(held, edge, origin)
        whole = _whitening(hessian, ~held)
        if jacobian is not None and self._stiffness is not None:
            # The part that has no potential is held at its value after a Newton step.
            twist = (jacobian - self._stiffness) @ whole
            step = np.linalg.solve(np.eye(self.size) + whole.T @ twist, -local.gradient @ whole)
            local = local._replace(gradient=local.gradient + twist @ step)
        self._adjustment = local.gradient - gradient
        self.distance = float(np.linalg.norm(local.gradient @ whole))

        # An edge within reach must stay square to the axes, so that the box is still a box.
        reach = _REACH * self.distance * np.linalg.norm(whole, axis=1)
        boxed = ~held & (np.minimum(origin - lower, upper - origin) < reach)
        basis = _with_own_axes(hessian, boxed, ~held & ~boxed) if boxed.any() else whole
        slope = local.gradient @ basis
        unit = max(abs(slope).max(), _AIM)
        self._basis, self._height = basis * unit, unit**2
        # Polyak's step sizes take the least value to be nil.
        self._offset = slope @ slope / (2 * self._height)
        self._enough = max(_GAIN * np.linalg.norm(slope), _LEAST_GRADIENT) / unit
        self.box: tuple[Array, Array] | None = None
        if settings.box is not None:
            own = np.where(boxed, np.diag(self._basis), 1.0) * (1 - _HAIR)
            self.box = (
                np.where(boxed, (lower - origin) / own, -np.inf),
                np.where(boxed, (upper - origin) / own, np.inf),
            )

    @property
    def steps(self) -> int:
        return int(np.clip(np.ceil(self._spent), 1, self._allowance))

    def spend(self, steps: float) -> None:
        self._spent += steps
        if self._spent >= self._allowance:
            raise external.Finished

    def change(self, point: Array) -> tuple[ArrayLike, Array]:
        """The rise from the origin with a stand-in for the adjustment, and its gradient."""
        value, gradient = self._smooth(point)
        move = point - self.origin
        adjustment = self._adjustment + (0.0 if self._stiffness is None else self._stiffness @ move)
        by_adjustment = (self._adjustment + adjustment) @ move / 2
        return value - self._level + by_adjustment, gradient + adjustment

    def __call__(self, scaled: Array) -> tuple[ArrayLike, Array]:
        if not np.isfinite(scaled @ scaled):
            raise external.Finished
        lower, upper = self._ends
        inside = scaled if self.box is None else np.clip(scaled, *self.box)
        point = np.clip(self.origin + self._basis @ inside, lower, upper)
        value, gradient = self.change(point)
        sound = np.isfinite(value + gradient.sum()) and value < _TOO_HIGH * self._height
        if not sound or self._is_too_far(point, inside):
            # Few optimisers survive a NaN, but all turn back from a bowl.
            return self._offset + 1 + scaled @ scaled, 2 * scaled
        slope = gradient @ self._basis / self._height
        if self.box is not None:
            pressing = np.where(slope > 0, scaled <= self.box[0], scaled >= self.box[1])
            slope = np.where(pressing | (inside != scaled), 0.0, slope)
        if value < self.lowest:
            self.best, self.lowest = point, value
            if np.linalg.norm(slope) <= self._enough:
                raise external.Finished
        return self._offset + value / self._height, slope

    def _is_too_far(self, point: Array, scaled: Array) -> bool:
        """Whether a point, given in both coordinates, is beyond what this round can judge."""
        if self._adjusted and abs(scaled).max() > _TRUSTED:
            return True
        return bool((abs(point - self.origin) * self._logarithmic).max() > _MAX_LOG_MOVE)


def _whitening(hessian: Array, moving: Mask) -> Array:
    """Columns, over the `moving` coordinates, along which the curvature is one in size."""
    basis, block = np.zeros_like(hessian), np.ix_(moving, moving)
    if moving.any():
        values, vectors, _ = spectrum(hessian[block][..., None])
        basis[block] = vectors[0] / np.sqrt(np.maximum(abs(values[:, 0]), _FLATTEST))
    return basis


def _with_own_axes(hessian: Array, boxed: Mask, loose: Mask) -> Array:
    """A column for each `boxed` coordinate, which the `loose` ones follow, and their whitening."""
    basis = _whitening(hessian, loose)
    axes = np.eye(len(hessian))[:, boxed] - basis @ (basis.T @ hessian[:, boxed])
    curvature = abs((axes * (hessian @ axes)).sum(axis=0))
    curvature = np.maximum(curvature, _FLATTEST * abs(np.diag(hessian))[boxed])
    basis[:, boxed] = axes / np.sqrt(np.where(curvature > 0, curvature, 1.0))
    return basis
