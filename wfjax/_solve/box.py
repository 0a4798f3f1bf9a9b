"""Newton's step where some coordinates are held: by the caller, or on an edge of the box.

This is an active-set method (Nocedal and Wright, Numerical Optimization, section 16.5).
"""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask, MaskLike, abs, greatest, loop, namespace, total
from wfjax._solve.direction import Direction, modified_newton
from wfjax._solve.state import Local, Settings

_PAST_THE_EDGE = 1 + 1e-9  # So that rounding error cannot leave a point short of it.
# What is held, the step without it, and whether that step showed more to hold.
_Round = tuple[Mask, Direction, MaskLike]


class BoxedStep(NamedTuple):
    direction: Direction
    gradient: Array  # (d, R), nil on the coordinates that are held.
    is_finite: Mask  # Whether the Hessian is, on the others.
    on_box: MaskLike | bool  # Whether the box holds any.


def step_within(local: Local, point: Array, settings: Settings) -> BoxedStep:
    """The step in the coordinates that are free to move."""
    xp, symmetric = namespace(point), local.adjustment is None
    if settings.box is None and settings.held is None:
        direction = modified_newton(local.hessian, local.gradient, symmetric)
        return BoxedStep(direction, local.gradient, _is_finite(local.hessian), False)

    def has_more_to_hold(state: _Round) -> MaskLike:
        return state[2]

    def solve_and_hold(state: _Round) -> _Round:
        held = state[0]
        gradient, hessian = without(local, held)
        direction = modified_newton(hessian, gradient, symmetric)
        # Rounding error would lift a held coordinate a hair off its edge.
        step = xp.where(held, 0.0, direction.step)
        # The others can drag a coordinate out of the box, though its own slope leads inwards.
        leaving = _heads_out(point, step, settings)
        return held | leaving, direction._replace(step=step), leaving.any()

    unsolved = Direction(xp.zeros(point.shape), *xp.zeros((2, point.shape[1])))
    first: _Round = held_at(local, point, settings), unsolved, np.True_
    held, direction, _ = loop(has_more_to_hold, solve_and_hold, first, xp)
    by_box = held if settings.held is None else held & ~settings.held
    gradient, hessian = without(local, held)
    return BoxedStep(direction, gradient, _is_finite(hessian), by_box.any(axis=0))


def held_at(local: Local, point: Array, settings: Settings) -> Mask:
    """The coordinates (d, R) that the caller holds, and those that slope out of the box."""
    pressing = _heads_out(point, -local.gradient, settings)
    return pressing if settings.held is None else pressing | settings.held


def without(local: Local, held: Mask) -> tuple[Array, Array]:
    """A gradient and a Hessian whose Newton step leaves the `held` coordinates still."""
    xp, identity = namespace(local.gradient, held), np.eye(len(held))[..., None]
    hessian = xp.where(held | held[:, None], identity, local.hessian)
    return xp.where(held, 0.0, local.gradient), hessian


def share_to_edge(point: Array, step: Array, box: tuple[Array, Array]) -> Array:
    """The share of a step at which it first meets an edge. Infinite if it never does."""
    xp = namespace(point, step)
    shares = _PAST_THE_EDGE * (xp.where(step < 0, *box) - point) / step
    return -greatest(-xp.where(shares > 0, shares, np.inf))


def _is_finite(hessian: Array) -> Mask:
    return abs(total(total(hessian))) < np.inf


def _heads_out(point: Array, direction: Array, settings: Settings) -> Mask:
    lower, upper = settings.box or (-np.inf, np.inf)
    return ((point <= lower) & (direction < 0)) | ((point >= upper) & (direction > 0))
