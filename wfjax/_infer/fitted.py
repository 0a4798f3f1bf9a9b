"""A fit as the work that follows it reads it: in NumPy, with the replicates last."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array
from wfjax._core.status import Status
from wfjax._infer.about import About
from wfjax._pipeline.problem import Problem
from wfjax._report.records import HAS_ESTIMATE


class Fitted(NamedTuple):
    """The R replicates that have an estimate. A single fit is one such."""

    about: About
    theta: np.ndarray  # (d, R)
    bias: np.ndarray  # (d, R)
    covariance: Callable[[str], np.ndarray]  # Of a kind, (d, d, R).
    replicates: np.ndarray  # (R,): the place of each in the problem.
    status: np.ndarray  # That of every replicate, in the shape of the batch.

    def problem(self, subject: str) -> Problem:
        return self.about.problem_for(subject)

    @property
    def on_boundary(self) -> bool:
        """Whether any estimate lies on an edge of `bounds`."""
        return bool((self.status == Status.BOUNDARY).any())

    def outward(self, array: Array, missing: float = np.nan) -> Array:
        """Results (..., R) as users hold them: replicates first, with the failed ones back in."""
        found = np.isin(self.status, HAS_ESTIMATE)
        whole = np.full(found.shape + array.shape[:-1], missing)
        whole[found] = np.moveaxis(np.asarray(array), -1, 0)
        whole.flags.writeable = False
        return whole[()]
