"""The status of each replicate. No other code assigns one."""

import numpy as np

from wfjax._core.arrays import Array, Mask, namespace
from wfjax._core.status import Status
from wfjax._pipeline.evidence import Evidence
from wfjax._solve.state import Stop

# Rounding error makes false optima far along a slope that has no end. One that fails its checks
# after a parameter has changed by a factor of e^15 is taken to be of that kind.
FALSE_OPTIMUM_LOG_DISTANCE = 15.0


def verdict(evidence: Evidence) -> Array:
    """Each replicate's `Status` (R,), from its own evidence. The first rule that holds decides."""
    valid, attempt, findings, checks = evidence
    optimum, failed = attempt.at_optimum, ~attempt.at_optimum
    far = attempt.log_distance > FALSE_OPTIMUM_LOG_DISTANCE
    rules = [
        (~valid | findings.impossible_row, Status.INVALID_DATA),
        # The solver found an optimum.
        (optimum & ~checks.exact & far, Status.DIVERGED),
        (optimum & ~checks.exact, Status.INEXACT),
        (optimum & ~checks.identified, Status.SINGULAR),
        (optimum & checks.left_domain, Status.NONFINITE),
        (optimum & (checks.clipped | (attempt.stop == Stop.ON_BOX)), Status.BOUNDARY),
        (optimum, Status.CONVERGED),
        # It found none, from any start.
        (failed & findings.unidentified, Status.SINGULAR),
        (attempt.ran_away, Status.DIVERGED),
        (findings.expectations_fail, Status.INEXACT),
        (attempt.stopped_short & findings.information_vanished, Status.DIVERGED),
        (attempt.on_plateau, Status.SINGULAR),
        (attempt.never_started, Status.NONFINITE),
        (failed, Status.MAX_STEPS),
    ]
    holds, statuses = zip(*rules, strict=True)
    xp = namespace(*holds)
    first_that_holds = xp.array(holds).argmax(axis=0)
    return xp.array(statuses, np.int32)[first_that_holds]


def has_estimate(status: Array) -> Mask:
    return (status == Status.CONVERGED.value) | (status == Status.BOUNDARY.value)
