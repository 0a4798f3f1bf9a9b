"""Running sums from which every measure of a study follows."""

from typing import NamedTuple, cast

import jax
import numpy as np

from wfjax._core.arrays import Array, namespace
from wfjax._core.status import Status

# Up to so many parameters there are quadratic control variates, and linear ones. The work of their
# regression grows as the square of their number.
MAX_QUADRATIC, MAX_LINEAR = 8, 64
# An estimate within so many standard errors of the truth equals it, as that of a count can.
TIE = 1e-7
COUNTS = "status_counts", "covered"  # The integers. `below` is not, so that it can be NaN.
_NOT_IN_VERSION_1 = cast(np.ndarray, None)  # What a pickle of that version has, until it is filled.


def control_count(d: int) -> int:
    """How many control variates a study of `d` parameters has: U, then UU and HU."""
    if d > MAX_LINEAR:
        return 0
    return d if d > MAX_QUADRATIC else 2 * d + d * (d + 1) // 2


class Tally(NamedTuple):
    """Sums over replicates, for M methods, q quantities and p control variates.

    Scenarios may come first. All that have an axis of quantities take in only the replicates that
    converged. A sum that was not kept for some replicates is NaN.
    """

    status_counts: np.ndarray  # (M, statuses)
    mean_error: np.ndarray  # (M, q): mean of estimate less truth; zero if none converged
    sum_squares: np.ndarray  # (M, q): of the errors about their mean
    covered: np.ndarray  # (M, q): how many intervals held the truth
    sum_cubes: np.ndarray = _NOT_IN_VERSION_1  # (M, q): as `sum_squares`
    sum_fourth_powers: np.ndarray = _NOT_IN_VERSION_1
    below: np.ndarray = _NOT_IN_VERSION_1  # (M, q): how many estimates were under the truth
    sum_variances: np.ndarray = _NOT_IN_VERSION_1  # (M, q): of the variances that fits reported
    sum_squared_variances: np.ndarray = _NOT_IN_VERSION_1
    sum_controls: np.ndarray = _NOT_IN_VERSION_1  # (p,)
    control_products: np.ndarray = _NOT_IN_VERSION_1  # (p, p)
    error_by_control: np.ndarray = _NOT_IN_VERSION_1  # (M, q, p)

    @classmethod
    def shapes(cls, methods: int, q: int, p: int) -> dict[str, tuple[int, ...]]:
        others: dict[str, tuple[int, ...]] = {
            "status_counts": (methods, len(Status)),
            "sum_controls": (p,),
            "control_products": (p, p),
            "error_by_control": (methods, q, p),
        }
        return {name: others.get(name, (methods, q)) for name in cls._fields}

    @classmethod
    def empty(cls, leading: tuple[int, ...], methods: int, q: int, p: int) -> "Tally":
        return cls._make(
            np.zeros(leading + shape, np.int64 if name in COUNTS else np.float64)
            for name, shape in cls.shapes(methods, q, p).items()
        )

    @property
    def converged(self) -> np.ndarray:
        """How many replicates converged, with a last axis of one to broadcast over quantities."""
        return self.status_counts[..., Status.CONVERGED, None]

    @property
    def failures(self) -> np.ndarray:
        return self.status_counts.sum(axis=-1) - self.status_counts[..., Status.CONVERGED]

    def merge(self, later: "Tally") -> "Tally":
        """Pool two tallies. Rounding depends on the order, so merge in the order of replicates."""
        share = later.converged / np.maximum(self.converged + later.converged, 1)
        gap = later.mean_error - self.mean_error
        added = Tally._make(a + b for a, b in zip(self, later, strict=True))
        first, second = self._about(share * gap), later._about((share - 1) * gap)
        return added._replace(
            mean_error=self.mean_error + share * gap,
            sum_squares=added.sum_squares + self.converged * share * gap * gap,
            sum_cubes=first[0] + second[0],
            sum_fourth_powers=first[1] + second[1],
        )

    def _about(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums of third and fourth powers about the mean plus `move`."""
        count, squares, cubes = self.converged, self.sum_squares, self.sum_cubes
        return (
            cubes - 3 * move * squares - count * move**3,
            self.sum_fourth_powers - 4 * move * cubes + 6 * move**2 * squares + count * move**4,
        )


def tally_chunk(
    estimates: Array,
    status: Array,
    covered: Array,
    variances: Array,
    controls: Array,
    truth: Array,
    standard_error: Array,
) -> Tally:
    """Tally the replicates where they are.

    The first four arrays are (methods, ..., replicates), `controls` is (p, replicates), and the
    last two are (q,).
    """
    arrays = estimates, status, covered, variances, controls, truth, standard_error
    if namespace(estimates) is np:
        return Tally(*map(np.asarray, _sums(*arrays)))
    return Tally(*jax.device_get(_sums_on_device(*arrays)))


def _sums(
    estimates: Array,
    status: Array,
    covered: Array,
    variances: Array,
    controls: Array,
    truth: Array,
    standard_error: Array,
) -> tuple[Array, ...]:
    xp, converged = namespace(estimates), (status == int(Status.CONVERGED))[:, None]
    errors = xp.where(converged, estimates - truth[:, None], 0.0)
    mean_error = errors.sum(axis=-1) / xp.maximum(converged.sum(axis=-1), 1)
    centred = xp.where(converged, errors - mean_error[..., None], 0.0)
    squares, variances = centred**2, xp.where(converged, variances, 0.0)
    return (
        xp.stack([xp.count_nonzero(status == int(each), axis=-1) for each in Status], axis=-1),
        mean_error,
        squares.sum(axis=-1),
        (converged & covered).sum(axis=-1),
        (squares * centred).sum(axis=-1),
        (squares**2).sum(axis=-1),
        1.0 * (errors < -TIE * standard_error[:, None]).sum(axis=-1),
        variances.sum(axis=-1),
        (variances**2).sum(axis=-1),
        controls.sum(axis=-1),
        controls @ controls.T,
        errors @ controls.T,
    )


_sums_on_device = jax.jit(_sums)
