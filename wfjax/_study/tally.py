"""Running sums from which every summary of a study follows."""

from typing import NamedTuple

import jax
import numpy as np

from wfjax._core.arrays import Array, namespace
from wfjax._core.status import Status


class Tally(NamedTuple):
    """Sums over replicates, with methods (and scenarios) on the leading axes.

    All but `status_counts` take in only the replicates that converged.
    """

    status_counts: np.ndarray  # (..., statuses)
    mean_error: np.ndarray  # (..., d): mean of estimate less truth; zero if none converged
    sum_squares: np.ndarray  # (..., d): of the errors about their mean
    covered: np.ndarray  # (..., d): how many intervals held the truth

    @classmethod
    def empty(cls, leading: tuple[int, ...], d: int) -> "Tally":
        return cls(
            np.zeros((*leading, len(Status)), np.int64),
            np.zeros((*leading, d), np.float64),
            np.zeros((*leading, d), np.float64),
            np.zeros((*leading, d), np.int64),
        )

    @property
    def converged(self) -> np.ndarray:
        """How many replicates converged, with a last axis of one to broadcast over parameters."""
        return self.status_counts[..., Status.CONVERGED, None]

    @property
    def failures(self) -> np.ndarray:
        return self.status_counts.sum(axis=-1) - self.status_counts[..., Status.CONVERGED]

    @property
    def bias(self) -> np.ndarray:
        return np.where(self.converged > 0, self.mean_error, np.nan)

    @property
    def bias_se(self) -> np.ndarray:
        return np.sqrt(_ratio(_ratio(self.sum_squares, self.converged - 1), self.converged))

    @property
    def rmse(self) -> np.ndarray:
        return np.hypot(self.mean_error, np.sqrt(_ratio(self.sum_squares, self.converged)))

    @property
    def coverage(self) -> np.ndarray:
        return _ratio(self.covered, self.converged)

    def merge(self, later: "Tally") -> "Tally":
        """Pool two tallies. Rounding depends on the order, so merge in the order of replicates."""
        share = later.converged / np.maximum(self.converged + later.converged, 1)
        gap = later.mean_error - self.mean_error
        return Tally(
            self.status_counts + later.status_counts,
            self.mean_error + share * gap,
            self.sum_squares + later.sum_squares + self.converged * share * gap * gap,
            self.covered + later.covered,
        )


def tally_chunk(estimates: Array, status: Array, covered: Array, truth: Array) -> Tally:
    """Tally the replicates where they are. The arrays are (methods, ..., replicates)."""
    if namespace(estimates) is np:
        return Tally(*map(np.asarray, _sums(estimates, status, covered, truth)))
    return Tally(*jax.device_get(_sums_on_device(estimates, status, covered, truth)))


def _sums(estimates: Array, status: Array, covered: Array, truth: Array) -> tuple[Array, ...]:
    xp, converged = namespace(estimates), (status == int(Status.CONVERGED))[:, None]
    errors = xp.where(converged, estimates - truth[:, None], 0.0)
    mean_error = errors.sum(axis=-1) / xp.maximum(converged.sum(axis=-1), 1)
    centred = xp.where(converged, errors - mean_error[..., None], 0.0)
    return (
        xp.stack([xp.count_nonzero(status == int(each), axis=-1) for each in Status], axis=-1),
        mean_error,
        (centred**2).sum(axis=-1),
        (converged & covered).sum(axis=-1),
    )


_sums_on_device = jax.jit(_sums)


def _ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return total / np.where(count > 0, count, np.nan)
