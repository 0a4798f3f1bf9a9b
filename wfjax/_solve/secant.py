"""Broyden's estimate of an adjustment's Jacobian, from the way it changed over the last step.

Without the Jacobian, Newton's method gains only about one digit in each step. See Nocedal and
Wright, Numerical Optimization, section 11.1.
"""

from typing import NamedTuple

from wfjax._core.arrays import Array, computed_once, namespace, total
from wfjax._core.linear import times


class Secant(NamedTuple):
    adjustment: Array  # (d, R), at the last point.
    jacobian: Array  # (d, d, R)

    def after(self, move: Array, adjustment: Array, hessian: Array) -> "Secant":
        """The nearest Jacobian that explains the change over `move`.

        Nearness is measured by the Hessian, so that the parameters' units do not matter.
        """
        xp, weights = namespace(move), computed_once(times(hessian, move))
        length = total(weights * move)
        unexplained = adjustment - self.adjustment - times(self.jacobian, move)
        rate = computed_once(xp.where(length > 0, unexplained / length, 0.0))
        return Secant(adjustment, computed_once(self.jacobian + rate[:, None] * weights))
