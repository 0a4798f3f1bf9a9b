"""Look behind a failure to find an optimum: at the data, and at the expected information."""

import numpy as np

from wfjax._core.arrays import Array, Mask, abs, broadcast, namespace, take
from wfjax._core.linear import SINGULAR, invert
from wfjax._expect.information import Fault, expect, find_fault
from wfjax._expect.integrate import QUICK
from wfjax._pipeline.backend import Backend
from wfjax._pipeline.evidence import Findings, no_findings
from wfjax._pipeline.impossible import impossible_rows
from wfjax._pipeline.search import FIRST_CHOICE, ORDINARY, Progress
from wfjax._pipeline.starts import near
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.likelihood import score_products

# An information whose determinant has fallen by a factor of e^20 since the starts has vanished.
VANISHED_LOG_DETERMINANT = 20.0
_CLEARLY_REGULAR = 1e-8  # A scaled eigenvalue that is far above rounding error.


def inquire(criterion: Criterion, backend: Backend, progress: Progress) -> Findings:
    """The findings on replicates whose search has failed.

    Most such failures are plain runaways of a model that is identified. Those need no integral.
    """
    best = progress.best
    identified = backend.apply(_scores_span, criterion, progress.starts[FIRST_CHOICE])
    unexplained = best.never_started | (best.stopped_short & criterion.adjusted)

    def examine(backend: Backend, progress: Progress) -> Findings:
        return backend.apply(_examine, criterion, progress)

    nothing = no_findings(len(backend.replicates))
    return backend.where(~identified | unexplained, examine, nothing, progress)


def _scores_span(criterion: Criterion, observed: Observed, start: Array) -> Mask:
    """Whether the exact rows' scores near `start` point in every direction.

    The information is their expected outer product, so it cannot be singular then.
    """
    products = score_products(criterion.density, observed.parts[:1], near(criterion, start))
    return broadcast(invert(products).margin > _CLEARLY_REGULAR, start.shape[1:])


def _examine(criterion: Criterion, observed: Observed, progress: Progress) -> Findings:
    """Take the expectations near two unlike starts and, if the solver used them, at its end."""
    density, (best, starts) = criterion.density, progress
    xp, count = namespace(starts), starts.shape[-1]
    points = [near(criterion, starts[FIRST_CHOICE]), near(criterion, starts[ORDINARY])]
    if criterion.adjusted:
        points.append(best.theta)
    # They go side by side, as if they were more replicates.
    theta, owners = xp.concatenate(points, axis=1), np.tile(np.arange(count), len(points))
    repeated = take(observed, owners)
    order = 3 if criterion.adjusted else 2
    expected = expect(density, theta, repeated.plan_or_uncensored, order, QUICK)
    _, logdet, margin = expected.inverse
    if observed.plan is None:  # With no design, the rows' own scores show what they can tell.
        margin = invert(score_products(density, repeated.parts, theta)).margin
    fault, logdet, margin = (
        broadcast(each, owners.shape).reshape(len(points), count)
        for each in (find_fault(density, expected), logdet, margin)
    )

    information_stands = (fault == Fault.NONE.value) | (fault == Fault.CUMULANTS.value)
    singular = information_stands & (abs(margin) <= SINGULAR)
    unsettled = (fault == Fault.CUMULANTS.value) | (fault == Fault.INFORMATION.value)
    # The last point is the solver's end wherever it `needed_them`.
    vanished = ~(logdet[-1] > xp.fmax(logdet[0], logdet[1]) - VANISHED_LOG_DETERMINANT)
    needed_them = (best.stopped_short | best.never_started) & criterion.adjusted
    impossible = impossible_rows(criterion, observed, starts[FIRST_CHOICE]).any(axis=0)
    return Findings(
        impossible_row=best.never_started & impossible,
        unidentified=singular[0] & singular[1],
        expectations_fail=needed_them & unsettled[-1],
        information_vanished=needed_them & vanished,
    )
