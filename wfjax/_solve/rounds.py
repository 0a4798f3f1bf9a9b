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

from wfjax._core.arrays import Array
from wfjax._core.linear import spectrum
from wfjax._solve import external
from wfjax._solve.state import Local, Settings

Smooth = Callable[
    [Array], tuple[float, Array]
]  # The value and the gradient, without the adjustment.
Survey = Callable[
    [Array, bool], Local
]  # The whole criterion; if true, with the adjustment's Jacobian.
_AIM = 0.01  # In standard errors.
_GAIN = 0.01  # A round ends when it has cut the gradient to this share.
_FIRST_ALLOWANCE = 10  # Steps in a round. It doubles when used up, to suit a slow optimiser.
_MAX_LOG_STEP, _MAX_LOG_MOVE = 3.0, 10.0
_WALL = 200.0  # A logarithm this large is diverging, as Newton's iteration can still tell.
_FLATTEST = 1e-8  # The least scaled curvature, which limits drift where nothing is identified.
_TOO_HIGH, _TRUSTED = 1e6, 2.0
_MAX_HALVINGS = 20


class Approach(NamedTuple):
    point: Array
    value: Array
    steps: Array
    near: Array  # Whether the optimiser did the work, so that only polish is left.


def approach(
    solver: Any, smooth: Smooth, survey: Survey, point: Array, settings: Settings
) -> Approach:
    """Run `solver` from `point` (d,)."""
    local, steps, allowance, first, stiff = survey(point, False), 0, _FIRST_ALLOWANCE, None, False
    while _is_finite(local):
        jacobian = survey(point, True).hessian - local.hessian if stiff else None
        left = min(allowance, settings.max_steps - steps)
        this = _Round(smooth, point, local, jacobian, settings, left)
        first = this.distance if first is None else first
        lost = abs(point * settings.logarithmic).max() > _WALL
        if this.distance > _AIM and left > 0 and not lost:
            external.minimise(solver, this)
            steps += this.steps
            allowance *= 2 if this.steps >= allowance else 1
            point, local = _accept(this, survey, local)
            if this.lowest < 0 and point is not this.best and not stiff:
                stiff = True  # The adjustment changes too fast to be held still.
                continue
            if point is not this.origin:
                continue
        # A start that happens to lie within a standard error is not the optimiser's doing.
        near = this.distance <= np.clip(_GAIN * first, _AIM, 1.0)
        return Approach(this.snapped, local.value, steps, near)
    return Approach(point, np.inf, steps, False)


def _is_finite(local: Local) -> bool:
    return bool(np.isfinite(local.value + local.gradient.sum() + local.hessian.sum()))


def _accept(this: "_Round", survey: Survey, old: Local) -> tuple[Array, Local]:
    """The round's best point, or one on the way to it if the adjustment changed too much."""
    point = this.best
    for _ in range(_MAX_HALVINGS if this.lowest < 0 else 0):
        new = survey(point, False)
        change = new.value - old.value
        if new.adjustment is not None:
            change += (new.adjustment + old.adjustment) @ (point - this.origin) / 2
        if _is_finite(new) and change < min(this.change(point)[0] / 2, 0.0):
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
        jacobian: Array,
        settings: Settings,
        allowance: int,
    ) -> None:
        self.size, self.origin, self.best, self.lowest = len(origin), origin, origin, 0.0
        self._smooth, self._logarithmic = smooth, settings.logarithmic
        self._allowance, self._spent = allowance, 0.0
        self._level, gradient = smooth(origin)
        self._adjusted = not np.allclose(local.gradient, gradient, rtol=1e-9, atol=0.0)
        self._stiffness = None if jacobian is None else (jacobian + jacobian.T) / 2
        if jacobian is not None:
            local = local._replace(hessian=local.hessian + self._stiffness)
        lower, upper = self._ends = [np.ravel(end) for end in settings.box or (-np.inf, np.inf)]

        # Far out in a logarithm the curvature can vanish, and the slope must limit the step.
        hessian = local.hessian + np.diag(abs(local.gradient) * self._logarithmic / _MAX_LOG_STEP)
        edge = np.where(local.gradient > 0, lower, upper)
        held = abs((edge - origin) * local.gradient) <= _AIM**2 / self.size
        held &= abs(edge - origin) * np.sqrt(abs(np.diag(hessian))) <= _AIM
        self.snapped = np.where(held, edge, origin)
        whole = _whitening(hessian, ~held)
        if jacobian is not None:
            # The part that has no potential is held at its value after a Newton step.
            twist = (jacobian - self._stiffness) @ whole
            step = np.linalg.solve(np.eye(self.size) + whole.T @ twist, -local.gradient @ whole)
            local = local._replace(gradient=local.gradient + twist @ step)
        self._adjustment = local.gradient - gradient
        self.distance = float(np.linalg.norm(local.gradient @ whole))

        # An edge within reach must stay square to the axes, so that the box is still a box.
        reach = 2 * self.distance * np.linalg.norm(whole, axis=1)
        boxed = ~held & (np.minimum(origin - lower, upper - origin) < reach)
        basis = _with_own_axes(hessian, boxed, ~held & ~boxed) if boxed.any() else whole
        slope = local.gradient @ basis
        unit = max(abs(slope).max(), _AIM)
        self._basis, self._height = basis * unit, unit**2
        # Polyak's step sizes take the least value to be nil.
        self._offset = slope @ slope / (2 * self._height)
        self._enough = max(_GAIN * np.linalg.norm(slope), _AIM / 10) / unit
        self.box: tuple[Array, Array] | None = None
        if settings.box is not None:
            # A hair beyond the edge, so that rounding cannot leave a point short of it.
            own = np.where(boxed, np.diag(self._basis), 1.0) * (1 - 1e-12)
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

    def change(self, point: Array) -> tuple[float, Array]:
        """The rise from the origin with a stand-in for the adjustment, and its gradient."""
        (value, gradient), move = self._smooth(point), point - self.origin
        adjustment = self._adjustment + (0.0 if self._stiffness is None else self._stiffness @ move)
        return value - self._level + (
            self._adjustment + adjustment
        ) @ move / 2, gradient + adjustment

    def __call__(self, scaled: Array) -> tuple[float, Array]:
        if not np.isfinite(scaled @ scaled):
            raise external.Finished
        lower, upper = self._ends
        inside = scaled if self.box is None else np.clip(scaled, *self.box)
        point = np.clip(self.origin + self._basis @ inside, lower, upper)
        value, gradient = self.change(point)
        sound = np.isfinite(value + gradient.sum()) and value < _TOO_HIGH * self._height
        # A stand-in for the adjustment holds only nearby.
        sound = sound and not (self._adjusted and abs(inside).max() > _TRUSTED)
        if not sound or (abs(point - self.origin) * self._logarithmic).max() > _MAX_LOG_MOVE:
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


def _whitening(hessian: Array, moving: Array) -> Array:
    """Columns, over the `moving` coordinates, along which the curvature is one in size."""
    basis, block = np.zeros_like(hessian), np.ix_(moving, moving)
    if moving.any():
        values, vectors, _ = spectrum(hessian[block][..., None])
        basis[block] = vectors[0] / np.sqrt(np.maximum(abs(values[:, 0]), _FLATTEST))
    return basis


def _with_own_axes(hessian: Array, boxed: Array, loose: Array) -> Array:
    """A column for each `boxed` coordinate, which the `loose` ones follow, and their whitening."""
    basis = _whitening(hessian, loose)
    axes = np.eye(len(hessian))[:, boxed] - basis @ (basis.T @ hessian[:, boxed])
    curvature = abs((axes * (hessian @ axes)).sum(axis=0))
    curvature = np.maximum(curvature, _FLATTEST * abs(np.diag(hessian))[boxed])
    basis[:, boxed] = axes / np.sqrt(np.where(curvature > 0, curvature, 1.0))
    return basis
