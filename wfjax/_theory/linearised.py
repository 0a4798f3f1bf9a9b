"""A source of expectations for one sample, which takes as few of them as will do.

The adjustment to the score is O(1) against a Hessian of O(n), so a linear approximation to it
carries Newton's method a long way without any integral. It is taken anew only when the solver has
solved the approximate problem. So convergence is always judged on true expectations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, abs
from wfjax._expect.information import Expected, Plan, expect, with_nodes
from wfjax._solve.direction import plain_newton
from wfjax._solve.state import Local, Settings
from wfjax._theory.criterion import Adjustment, Criterion, with_adjustment
from wfjax._theory.describe import Expectations, expectations_from

# The share of the tolerance to aim for, since the solver's last step is not taken.
_AIM = 0.03
_NEAR = 1.0  # In squared standard errors: how far from where it was taken a Jacobian serves.


class Linearised:
    """The criterion of one sample whose rows are alike, in free coordinates (d,)."""

    def __init__(
        self, criterion: Criterion, plan: Plan, smooth: Callable[[Array], Local], settings: Settings
    ) -> None:
        self.settings = settings._replace(tolerance=_AIM * settings.tolerance, exact=False)
        self._criterion, self._plan, self._smooth = criterion, plan, smooth
        self._line: _Line | None = None
        self._last: tuple[Array, Expected] | None = None

    def evaluate(self, free: Array) -> Local:
        """The criterion near `free`, with true expectations if that solves the approximation."""
        smooth, line = self._smooth(free), self._line
        if line is not None:
            local = line.added_to(smooth, free)
            if not _squared_decrement(local) <= self.settings.tolerance**2:
                return local
            move = free - line.jacobian_origin
            if move @ local.hessian @ move > _NEAR:
                line = None
        self._line = self._tangent(free, smooth) if line is None else self._parallel(free, line)
        return self._line.added_to(smooth, free)

    def expectations_at(self, theta: Array) -> Expectations | None:
        """Those that were taken last, if that was at `theta` (d, 1)."""
        if self._last is None or not np.array_equal(self._last[0], theta):
            return None
        return expectations_from(self._criterion, self._last[1])

    def _tangent(self, free: Array, smooth: Local) -> "_Line":
        """The adjustment and its Jacobian, on nodes that are placed for the points nearby."""
        criterion, rows = self._criterion, self._plan.weights[0, 0]
        nearby = criterion.chart.from_free(_rounded(free, smooth.hessian / rows)[:, None])
        self._plan = with_nodes(criterion.density, nearby, self._plan)
        found = criterion.differenced(free[:, None], smooth.hessian[..., None], self._plan)
        assert found.jacobian is not None
        return _Line(free, found.gradient[:, 0], found.jacobian[..., 0], free)

    def _parallel(self, free: Array, line: "_Line") -> "_Line":
        """The adjustment at `free`, with the old Jacobian."""
        criterion = self._criterion
        point = criterion.chart.at(free[:, None])
        expected = expect(criterion.density, point.theta, self._plan, 3)
        self._last = point.theta, expected
        gradient = criterion.adjustment_from(expected, point).gradient
        return _Line(free, gradient[:, 0], line.jacobian, line.jacobian_origin)


class _Line(NamedTuple):
    """An adjustment that is linear in the free coordinates."""

    origin: Array  # (d,)
    at_origin: Array  # (d,)
    jacobian: Array  # (d, d)
    jacobian_origin: Array  # (d,): where the Jacobian was taken.

    def added_to(self, smooth: Local, free: Array) -> Local:
        gradient = self.at_origin + self.jacobian @ (free - self.origin)
        return with_adjustment(smooth, Adjustment(gradient, None, self.jacobian))


def _squared_decrement(local: Local) -> Array:
    """The squared decrement as the solver will find it."""
    return local.gradient @ plain_newton(local.hessian, -local.gradient).step


def _rounded(free: Array, information: Array) -> Array:
    """A round point at which one observation's density is much the same, so that nodes recur."""
    step = 2.0 ** np.floor(np.log2(abs(information.diagonal()) ** -0.5) - 1)
    return np.round(free / step) * step
