"""What is known of each replicate, from which `verdict.py` gives its status.

Every array has the R replicates on its last axis, and holds nothing about any other replicate.
A field whose shape is not stated is (R,).
"""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask, MaskLike
from wfjax._solve.state import Stop


class Attempt(NamedTuple):
    """One run of the solver, from one start."""

    theta: Array  # (d, R): where it ended.
    value: Array  # The criterion there.
    stop: Array  # Why it ended: one of `Stop`.
    steps: Array
    heading: Array  # (d, R): its direction of travel, in free coordinates.
    log_distance: Array  # The most that it moved any logarithmic coordinate.
    ran_away: Mask  # Whether a parameter was heading for a limit.
    blocked: Mask  # Whether it stalled next to where the expectations cannot be computed.

    @property
    def at_optimum(self) -> Mask:
        return (self.stop == Stop.OPTIMUM) | (self.stop == Stop.ON_BOX)

    @property
    def stopped_short(self) -> Mask:
        """Whether it stalled or ran out of steps, with no sign of why."""
        return ((self.stop == Stop.STALLED) | (self.stop == Stop.OUT_OF_STEPS)) & ~self.ran_away

    @property
    def on_plateau(self) -> Mask:
        """Whether it ended where nothing is left to gain and the curvature is singular."""
        return (self.stop == Stop.FLAT) & ~self.ran_away

    @property
    def never_started(self) -> Mask:
        return self.stop == Stop.NOT_FINITE


class Findings(NamedTuple):
    """What `inquiry.py` learnt of a replicate for which no start led to an optimum."""

    impossible_row: Mask  # A row has no finite density, whatever the parameters.
    unidentified: Mask  # The information is singular at every start.
    expectations_fail: Mask  # They fail their checks where the solver stopped.
    information_vanished: Mask  # It is next to nil there, against that at the starts.


class Checks(NamedTuple):
    """What was found at an optimum. Elsewhere these mean nothing."""

    exact: Mask  # Every expectation and integral passed its check.
    identified: Mask  # The expected information is not singular.
    clipped: MaskLike = np.False_  # A correction for bias was cut short by `bounds`.
    left_domain: MaskLike = np.False_  # Such a correction broke a constraint.


class Evidence(NamedTuple):
    valid: Mask  # Whether the data passed their checks on the way in.
    attempt: Attempt  # The one that found an optimum, or else the most telling one.
    findings: Findings
    checks: Checks


def no_attempt(d: int, count: int) -> Attempt:
    """What stands for an attempt on `count` replicates until one is made."""
    return Attempt(
        theta=np.full((d, count), np.nan),
        value=np.full(count, np.nan),
        stop=np.full(count, Stop.NOT_FINITE),
        steps=np.zeros(count, np.int32),
        heading=np.zeros((d, count)),
        log_distance=np.zeros(count),
        ran_away=np.zeros(count, bool),
        blocked=np.zeros(count, bool),
    )


def no_findings(count: int) -> Findings:
    return Findings(*np.zeros((len(Findings._fields), count), bool))
