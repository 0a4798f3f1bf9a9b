"""What is reported at an estimate, with the checks that it must pass there."""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, namespace
from wfjax._core.linear import SINGULAR, Inverse, invert
from wfjax._core.status import Status
from wfjax._expect.information import Expected, Fault, Plan, expect, find_fault
from wfjax._expect.integrate import FULL, TOLERANCE, Effort
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.likelihood import log_likelihood


class Expectations(NamedTuple):
    """What depends on the estimate and the design, but not on the data."""

    covariance: Array
    logdet: Array  # Of the information in the whole sample.
    bias: Array
    monte_carlo_error: Array
    status: Array


class Description(NamedTuple):
    loglik: Array
    expectations: Expectations


def expectations_at(
    criterion: Criterion, theta: Array, plan: Plan, effort: Effort = FULL
) -> Expectations:
    expected = expect(criterion.density, theta, plan, 3, effort)
    return expectations_from(criterion, expected, invert(expected.information))


def expectations_from(criterion: Criterion, expected: Expected, inverse: Inverse) -> Expectations:
    density, (covariance, logdet, margin) = criterion.density, inverse
    fault, xp = find_fault(density, expected), namespace(margin)
    # Maximum likelihood needs no cumulant, and only its bias is lost without them.
    harmless = Fault.NONE if criterion.forced else Fault.CUMULANTS
    status = xp.where(margin > SINGULAR, int(Status.CONVERGED), int(Status.SINGULAR))
    status = xp.where(fault > int(harmless), int(Status.INEXACT), status)
    bias = xp.where(fault == int(Fault.NONE), criterion.own_bias(expected, covariance), np.nan)
    error = expected.worst(xp.maximum(expected.moments.error, expected.moments.third_error))
    return Expectations(covariance, logdet, bias, error if density.vector else 0 * status, status)


def describe(
    criterion: Criterion, observed: Observed, theta: Array, known: Expectations | None = None
) -> Description:
    order = 2 if observed.plan is None else 0
    terms, error = log_likelihood(criterion.density, observed.parts, theta, order)
    found = known or expectations_at(criterion, theta, observed.plan_or_uncensored)
    if observed.plan is None:  # The model was checked uncensored. The observed information serves.
        found = found._replace(
            covariance=invert(-terms[2]).matrix, logdet=np.nan * terms[0], bias=np.nan * theta
        )
    status = namespace(error, found.status).where(
        error <= TOLERANCE, found.status, int(Status.INEXACT)
    )
    return Description(terms[0], found._replace(status=status))
