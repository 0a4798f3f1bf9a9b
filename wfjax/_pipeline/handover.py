"""An external solver leads the way, and Newton's iteration judges where it ends."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from wfjax._core.arrays import Array, take
from wfjax._core.status import Status
from wfjax._solve.external import is_newton
from wfjax._solve.newton import Local, Settings
from wfjax._solve.rounds import Approach, approach
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import USABLE, Criterion
from wfjax._theory.likelihood import rows_of

if TYPE_CHECKING:
    from wfjax._pipeline.careful import Outcome


def lead(
    criterion: Criterion, observed: Observed, start: Array, settings: Settings, solver: Any
) -> Approach:
    """Where Newton's iteration takes over on each lane, in free coordinates."""
    if is_newton(solver):
        return Approach(start, np.nan, 0, True)

    def on_lane(lane: int) -> Approach:
        own = take(observed, [lane])

        def survey(free: Array, exact: bool) -> Local:
            local = criterion.evaluator(own, exact)(free[:, None])
            return jax.tree.map(lambda array: array[..., 0], local)

        return approach(
            solver, lambda free: _smooth(criterion, own, free), survey, start[:, lane], settings
        )

    lanes = [on_lane(lane) for lane in range(start.shape[1])]
    return Approach(*(np.stack(field, axis=-1) for field in zip(*lanes, strict=True)))


def judge(criterion: Criterion, led: Approach, outcome: "Outcome") -> "Outcome":
    """Newton's verdict, except that an optimum which it had to find by itself does not count."""
    short = ~np.asarray(led.near) & (outcome.found | (outcome.status == Status.MAX_STEPS))
    if not short.any():
        return outcome._replace(steps=outcome.steps + led.steps)
    return outcome._replace(
        theta=np.where(short, criterion.domain.from_free(led.point), outcome.theta),
        status=np.where(short, np.int32(Status.MAX_STEPS), outcome.status),
        steps=led.steps + np.where(short, 0, outcome.steps),
        value=np.where(short, led.value, outcome.value),
    )


def _smooth(criterion: Criterion, observed: Observed, free: Array) -> tuple[float, Array]:
    """The value and the gradient of `Criterion.smooth_part`, without its d × d Hessian."""
    density = criterion.density
    theta, slope, _ = criterion.domain.chart(free[:, None])
    value, gradient = np.zeros(1), np.zeros_like(theta)
    if criterion.penalised:
        value, gradient = criterion.prior.log_density(theta, 1)
    for part in observed.parts:
        # An integral needs second derivatives for its own check.
        integrated = part.values is None or density.source.normalize
        terms, error = rows_of(density, part, theta, 2 if integrated else 1)
        value = value + part.weighted(np.where(error <= USABLE, terms[0], np.nan)).sum(axis=0)
        gradient = gradient + part.design.pull(part.weighted(terms[1]))
    return -value[0], -(slope * gradient)[:, 0]
