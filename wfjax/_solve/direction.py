"""The step that a gradient and a Hessian give."""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, greatest, namespace, total
from wfjax._core.linear import (
    LEAST_CURVATURE,
    SINGULAR,
    SWEPT,
    UNROLLED,
    eigen,
    eliminate,
    solve,
    times,
)
from wfjax._solve.state import NOISE

# A scaled eigenvalue below this is negative beyond any rounding error.
_CLEARLY_NEGATIVE = -1e-8


class Direction(NamedTuple):
    step: Array  # (d, R), downhill.
    logdet: Array  # (R,): of the Hessian, with its eigenvalues made positive.
    margin: Array  # (R,): its least eigenvalue or pivot, once it is scaled to a unit diagonal.


def modified_newton(hessian: Array, gradient: Array, symmetric: bool) -> Direction:
    """-|H|⁻¹ g, where |H| has the magnitudes of the eigenvalues of H.

    That is Newton's step where H is positive definite, and leads downhill everywhere
    (Nocedal and Wright, Numerical Optimization, section 3.4).
    """
    xp = namespace(hessian)
    values, vectors, scale = eigen((hessian + hessian.swapaxes(0, 1)) / 2)
    least = -greatest(-values)
    sizes = xp.maximum(abs(values), LEAST_CURVATURE)
    downhill = -times(vectors.swapaxes(0, 1), gradient)
    along = downhill / sizes

    # At a saddle the gradient is nil, and only the curvature shows the way down.
    at_saddle = (least < _CLEARLY_NEGATIVE) & (total(along * downhill) < NOISE)
    escape = xp.where(downhill < 0, -1.0, 1.0) / xp.sqrt(sizes)
    step = times(vectors, along + xp.where(at_saddle & (values == least), escape, 0.0))

    if not symmetric:  # The Jacobian of an adjustment need not be.
        definite = least > SINGULAR
        solvable = xp.where(definite, hessian, np.eye(len(step))[..., None])
        step = xp.where(definite, solve(solvable, -gradient), step)
    return Direction(step, total(xp.log(sizes * scale**2)), least)


def plain_newton(hessian: Array, gradient: Array) -> Direction:
    """-H⁻¹ g by elimination, which is cheaper. An indefinite H still gives a step downhill."""
    if len(gradient) > (UNROLLED if namespace(hessian) is np else SWEPT):
        return modified_newton(hessian, gradient, symmetric=False)
    found = Direction(*eliminate(hessian, -gradient))
    if gradient.ndim > 1 or found.margin > SINGULAR:
        return found
    # A lone problem can afford the very step that the safeguarded iteration would take.
    lone = modified_newton(hessian[..., None], gradient[..., None], symmetric=False)
    return Direction(lone.step[:, 0], lone.logdet[0], lone.margin[0])
