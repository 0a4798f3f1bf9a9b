"""Look behind a solver's failure, with the expected information."""

import numpy as np

from wfjax._core.arrays import Array, take
from wfjax._core.linear import SINGULAR, invert
from wfjax._core.status import Status
from wfjax._expect.information import Fault, expect, find_fault
from wfjax._expect.integrate import QUICK
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.likelihood import score_products


def near(criterion: Criterion, start: Array) -> Array:
    """A point near the start, where the information is not singular by coincidence."""
    domain, density = criterion.domain, criterion.density
    scalar = density.layout.repeat({node.data: not node.shape for node in density.parameters})
    free = domain.to_free(start)
    size = np.where(domain.bounded[:, None], 1.0, 0.1 * abs(free) * np.array(scalar)[:, None])
    return domain.from_free(free + 0.1 * size * np.sin(1.0 + np.arange(len(start)))[:, None])


def _at_end(
    criterion: Criterion, observed: Observed, end: Array, lanes: np.ndarray
) -> tuple[Array, Array]:
    """The fault in the expectations where some lanes ended, and the information there."""
    plan = take(observed.plan_or_uncensored, lanes)
    expected = expect(criterion.density, end[:, lanes], plan, 3, QUICK)
    return find_fault(criterion.density, expected), expected.information


def blamed_on_integrals(
    criterion: Criterion, observed: Observed, status: Array, end: Array
) -> Array:
    """The status, or INEXACT for a run that stalled where the expectations give out."""
    lanes, status = np.flatnonzero(status == Status.MAX_STEPS), status.copy()
    if lanes.size and criterion.forced:
        fault, _ = _at_end(criterion, observed, end, lanes)
        status[lanes[fault == Fault.CUMULANTS]] = Status.INEXACT
    return status


def revised_status(
    criterion: Criterion, observed: Observed, status: Array, end: Array, starts: list[Array]
) -> Array:
    """The model may be singular at every start, or irregular or flat where the solver ended."""
    density, status, singular = criterion.density, status.copy(), True
    plan, logdets = observed.plan_or_uncensored, []
    for start in starts:
        point = near(criterion, start)
        expected = expect(density, point, plan, 2, QUICK)
        _, logdet, margin = invert(expected.information)
        if observed.plan is None:  # With no design, the rows' own scores show what they can tell.
            margin = invert(score_products(density, observed.parts, point)).margin
        singular &= (abs(margin) <= SINGULAR) & (find_fault(density, expected) == Fault.NONE)
        logdets.append(logdet)
    lanes = np.flatnonzero((status == Status.MAX_STEPS) | (status == Status.NONFINITE))
    if lanes.size and criterion.forced:
        fault, information = _at_end(criterion, observed, end, lanes)
        status[lanes[(fault == Fault.CUMULANTS) | (fault == Fault.INFORMATION)]] = Status.INEXACT
        vanished = ~(invert(information).logdet > np.fmax.reduce(logdets)[lanes] - 20)
        status[lanes[vanished & (status[lanes] == Status.MAX_STEPS)]] = Status.DIVERGED
    return np.where(singular, Status.SINGULAR, status)
