"""Test points for local minima, by finite differences."""

import itertools
from collections.abc import Callable

import numpy as np

Array = np.ndarray
Objective = Callable[[Array], Array]

DISTANCE = 1e-3  # How far from a minimum an estimate may lie, in standard errors.


def differences(criterion: Objective, point: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and Hessian along the columns of `steps` (R, d, d), to fourth order."""
    centre, d = criterion(point), point.shape[1]

    def along(step: Array) -> tuple[Array, Array]:
        back2, back, on, on2 = (criterion(point + k * step) - centre for k in (-2, -1, 1, 2))
        return (8 * (on - back) - on2 + back2) / 12, (16 * (on + back) - on2 - back2) / 12

    gradient, hessian = np.empty_like(point), np.empty_like(steps)
    for i in range(d):
        gradient[:, i], hessian[:, i, i] = along(steps[..., i])
    for i, j in itertools.combinations(range(d), 2):
        both = along(steps[..., i] + steps[..., j])[1]
        hessian[:, i, j] = hessian[:, j, i] = (both - hessian[:, i, i] - hessian[:, j, j]) / 2
    return gradient, hessian


def is_minimum(criterion: Objective, point: Array) -> Array:
    """Which points (R, d) are strict local minima, at any of several lengths of step."""
    passed = np.zeros(len(point), bool)
    # Far out on a plateau, rounding error alone makes dips.
    nearby = [criterion(point + 1e-10 * k) for k in range(8)]
    noise = abs(np.diff(nearby, 2, axis=0)).max(axis=0) + 1e-14
    for first, longest in ((1e-4, 1e-2), (1e-2, 1e-1), (1e-7, 1e-4)):
        steps = np.tile(first * np.eye(point.shape[1]), (len(point), 1, 1))
        for _ in range(2):
            gradient, hessian = differences(criterion, point, steps)
            finite = np.isfinite(hessian).all(axis=(1, 2))
            curvature, axes = np.linalg.eigh(np.where(finite[:, None, None], hessian, 0.0))
            slope, steps = np.einsum("ri,rij->rj", gradient, axes), steps @ axes
            lengths = np.linalg.norm(steps, axis=1)
            near = (slope**2 / curvature).sum(axis=1) < DISTANCE**2
            # On a plateau the slope is small too, but Newton's step stays long.
            short = (abs(slope / curvature) * lengths).max(axis=1) < 0.01
            passed |= near & short & (curvature.min(axis=1) > 100 * noise)
            steps = steps * np.minimum(3e-3 / abs(curvature) ** 0.5, longest / lengths)[:, None]
        if passed.all():
            break
    return passed
