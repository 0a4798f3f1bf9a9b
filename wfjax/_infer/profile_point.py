"""One point of a profile: the criterion minimised over the others, with one parameter held.

The last axis of every array runs over the ends that are being sought, side by side.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask, abs, put, take
from wfjax._core.linear import SINGULAR, invert, spectrum, times
from wfjax._expect.information import expect
from wfjax._pipeline.attempt import attempt, settings_for
from wfjax._pipeline.backend_numpy import NumPyBackend
from wfjax._pipeline.evidence import Attempt
from wfjax._pipeline.problem import Options
from wfjax._solve.box import held_at, without
from wfjax._solve.state import Local
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion

NOISE = 1e-3  # In nats: what rounding and quadrature may do to a criterion far from the estimate.
TIE = 1e-5  # In nats: values so close count as equal.
_LEVEL = NOISE / 10  # A squared decrement that leaves next to nothing to gain.
# A slope to a limit is followed further than for a fit, since an interval measures from the limit.
NEGLIGIBLE = 1e-8


class Point(NamedTuple):
    """A point of the profile. If it has not settled, its value is only an upper bound."""

    free: Array  # (d, R)
    value: Array
    slope: Array  # In the held coordinate. It is the criterion's own, at the others' optimum.
    settled: Mask
    regular: Mask  # Whether the other parameters have a finite optimum.


@dataclasses.dataclass(frozen=True)
class Surface:
    """A criterion on some samples, as a function of the free coordinates."""

    criterion: Criterion
    observed: Observed
    options: Options

    def on(self, chosen: np.ndarray) -> "Surface":
        return dataclasses.replace(self, observed=take(self.observed, chosen))

    @property
    def logarithmic(self) -> np.ndarray:
        """Which coordinates of a point are logarithms."""
        return self.criterion.chart.logarithmic

    def theta_at(self, point: Array) -> Array:
        return self.criterion.chart.from_free(point)

    def backend(self, count: int) -> NumPyBackend:
        return NumPyBackend(self.observed, np.arange(count))

    def evaluate(self, free: Array) -> Local:
        criterion = self.criterion
        local = criterion.evaluator(self.observed, exact=False)(free)
        if local.adjustment is None:
            return local
        # Under Monte Carlo the solver has only the gradient of the penalty's log-determinant.
        theta, plan = criterion.chart.from_free(free), self.observed.plan_or_uncensored
        logdet = invert(expect(criterion.density, theta, plan, 2).information).logdet
        return local._replace(value=local.value + (0.5 - criterion.prior.power) * logdet)

    def descend(self, theta: Array, **changes: Any) -> Attempt:
        """One run of the pipeline's solver. The `changes` are to its settings."""
        task = self.criterion, self.options, self.backend(theta.shape[1]), theta
        return attempt(*task, negligible=NEGLIGIBLE, **changes)

    def is_level(self, local: Local, free: Array, held: np.ndarray | None = None) -> Mask:
        """Whether next to nothing is left to gain, though the point may be far down a slope."""
        settings = settings_for(self.criterion, self.options)._replace(held=held)
        gradient, hessian = without(local, held_at(local, free, settings))
        return (gradient * times(positive_inverse(hessian), gradient)).sum(axis=0) < _LEVEL

    def profile_at(self, index: int, starts: list[Array]) -> Point:
        """The profile from the first start, and from the others where it has no finite optimum.

        Each start (d, R) is in free coordinates, and has the value to hold at `index`.
        """
        held = np.arange(len(starts[0]))[:, None] == index
        return self.improved(self.minimise(held, starts[0]), held, starts[1:])

    def improved(self, best: Point, held: np.ndarray, starts: list[Array]) -> Point:
        """The points, with those that are no finite optimum tried again from each start."""
        for start in starts:
            if not (again := np.flatnonzero(~best.regular)).size:
                break
            new = self.on(again).minimise(held, start[:, again])
            # Of two values that differ only by noise, prefer the one that is more to be trusted.
            slack = NOISE * (new.settled.astype(float) - best.settled[again]) + TIE * new.regular
            better = np.flatnonzero(new.value < best.value[again] + slack)
            put(best, again[better], Point(*(array[..., better] for array in new)))
        return best

    def minimise(self, held: np.ndarray, start: Array) -> Point:
        """From `start`, over the coordinates (d, 1) that are not `held`."""
        chart, free = self.criterion.chart, start
        regular: Mask = np.ones(start.shape[1], bool)
        if not held.all():
            found = self.descend(chart.from_free(start), held=held)
            free, regular = np.where(held, start, chart.to_free(found.theta)), found.at_optimum
        local = self.evaluate(free)
        finite = np.isfinite(local.value + local.gradient.sum(axis=0))
        settled = finite & (regular | self.is_level(local, free, held))
        value = np.where(finite, local.value, np.inf)
        slope = np.where(held, local.gradient, 0.0).sum(axis=0)
        return Point(np.array(free), value, slope, settled, regular & finite)


def positive_inverse(hessian: Array) -> Array:
    """The inverse of a Hessian (d, d, R) whose eigenvalues have been made positive."""
    values, vectors, _ = spectrum(hessian)
    sizes = np.maximum(abs(values), SINGULAR).T[:, None]
    return ((vectors / sizes) @ vectors.swapaxes(1, 2)).transpose(1, 2, 0)
