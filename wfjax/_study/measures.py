"""A study's performance measures and their Monte Carlo errors, each (scenarios, methods, q).

No error assumes that the estimates are normal: those of spreads use the fourth moment.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from wfjax._model.signature import listed
from wfjax._study.arguments import is_list
from wfjax._study.record import Record

# A regression on the control variates needs so many replicates, in all and for each coefficient.
# What it leaves is a cubic in the score, whose variance lies in rare samples. A smaller study has
# seen too few: with 100 replicates at n = 10, ±1.96 standard errors hold the bias 82% of the time.
_LEAST_REPLICATES, _REPLICATES_PER_CONTROL = 1000, 100
# A combination of controls with less than this share of the greatest variance is rounding error.
_IDLE_CONTROL = 1e-9
# Where the controls explain all, the solver's and the integrals' own errors are what is left.
_LEAST_UNEXPLAINED = 1e-12

_MEASURES: dict[str, Callable[[Record], np.ndarray]] = {}


def measure(record: Record, name: str) -> np.ndarray:
    with np.errstate(all="ignore"):  # A measure that is not defined is NaN.
        return _MEASURES[name](record)


def read_measures(measures: Any, argument: str = "measures") -> list[str]:
    names = list(measures) if is_list(measures) else [measures]
    if not names or not all(isinstance(name, str) and name in _MEASURES for name in names):
        raise ValueError(f"`{argument}` is {measures!r}. Choose from {listed(_MEASURES)}.")
    return list(dict.fromkeys(names))


def error_of(record: Record, name: str) -> np.ndarray | None:
    """The Monte Carlo standard error of a measure, if it has one."""
    return measure(record, f"{name}_se") if f"{name}_se" in _MEASURES else None


def _measure(function: Callable[[Record], np.ndarray]) -> Callable[[Record], np.ndarray]:
    _MEASURES[function.__name__] = function
    return function


def _mean(record: Record, total: np.ndarray, less: int = 0) -> np.ndarray:
    """Over the replicates that converged, with so many degrees of freedom `less`."""
    count = record.tally.converged - less
    # A derived quantity can be NaN or infinite at an estimate that converged.
    return total / np.where((count > 0) & np.isfinite(record.tally.mean_error), count, np.nan)


def _error_of_root(square_se: np.ndarray, root: np.ndarray) -> np.ndarray:
    return np.where(square_se == 0, 0.0, square_se / (2 * root))


def _error_of_share(record: Record, share: np.ndarray) -> np.ndarray:
    return np.sqrt(_mean(record, share * (1 - share)))


def _truth(record: Record) -> np.ndarray:
    return np.where(record.plan.truth == 0, np.nan, record.plan.truth)[:, None]


@_measure
def bias(record: Record) -> np.ndarray:
    return np.where(record.tally.converged > 0, record.tally.mean_error, np.nan)


@_measure
def bias_se(record: Record) -> np.ndarray:
    return np.sqrt(_mean(record, _mean(record, record.tally.sum_squares, 1)))


@_measure
def bias_cv(record: Record) -> np.ndarray:
    return _by_controls(record)[0]


@_measure
def bias_cv_se(record: Record) -> np.ndarray:
    return _by_controls(record)[1]


@_measure
def analytic_bias(record: Record) -> np.ndarray:
    return record.analytic_bias


@_measure
def second_order_bias(record: Record) -> np.ndarray:
    return record.second_order_bias


@_measure
def relative_bias(record: Record) -> np.ndarray:
    return bias(record) / _truth(record)


@_measure
def relative_bias_se(record: Record) -> np.ndarray:
    return bias_se(record) / abs(_truth(record))


@_measure
def mse(record: Record) -> np.ndarray:
    return record.tally.mean_error**2 + _mean(record, record.tally.sum_squares)


@_measure
def mse_se(record: Record) -> np.ndarray:
    tally = record.tally
    mean, squares = tally.mean_error, tally.sum_squares
    # The sum of squares of the squared errors about their own mean.
    spread = tally.sum_fourth_powers - _mean(record, squares**2)
    spread = spread + 4 * mean * (tally.sum_cubes + mean * squares)
    return np.sqrt(_mean(record, _mean(record, np.maximum(spread, 0), 1)))


@_measure
def rmse(record: Record) -> np.ndarray:
    return np.hypot(record.tally.mean_error, np.sqrt(_mean(record, record.tally.sum_squares)))


@_measure
def rmse_se(record: Record) -> np.ndarray:
    return _error_of_root(mse_se(record), rmse(record))


@_measure
def empirical_se(record: Record) -> np.ndarray:
    return np.sqrt(_mean(record, record.tally.sum_squares, 1))


@_measure
def empirical_se_se(record: Record) -> np.ndarray:
    deviation, fourth = empirical_se(record), _mean(record, record.tally.sum_fourth_powers)
    spread = fourth - deviation**4 * _mean(record, record.tally.converged - 3, 1)
    return _error_of_root(np.sqrt(_mean(record, np.maximum(spread, 0))), deviation)


@_measure
def model_se(record: Record) -> np.ndarray:
    return np.sqrt(_mean(record, record.tally.sum_variances))


@_measure
def model_se_se(record: Record) -> np.ndarray:
    tally = record.tally
    spread = np.maximum(tally.sum_squared_variances - _mean(record, tally.sum_variances**2), 0)
    return _error_of_root(np.sqrt(_mean(record, _mean(record, spread, 1))), model_se(record))


@_measure
def coverage(record: Record) -> np.ndarray:
    is_own = np.isin(record.plan.methods, record.plan.own_methods)[:, None]
    return np.where(is_own, np.nan, _mean(record, record.tally.covered))


@_measure
def coverage_se(record: Record) -> np.ndarray:
    return _error_of_share(record, coverage(record))


@_measure
def below(record: Record) -> np.ndarray:
    return _mean(record, record.tally.below)


@_measure
def below_se(record: Record) -> np.ndarray:
    return _error_of_share(record, below(record))


@_measure
def failures(record: Record) -> np.ndarray:
    return np.broadcast_to(record.tally.failures[..., None], record.analytic_bias.shape)


def _by_controls(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The intercept of the errors' regression on the control variates, and its standard error."""
    tally, count, p = record.tally, record.plan.replicates, record.plan.controls
    centre = tally.sum_controls / count
    gram = tally.control_products - count * centre[:, :, None] * centre[:, None]
    known = np.isfinite(gram).all(axis=(1, 2), keepdims=True)
    inverse = np.linalg.pinv(np.where(known, gram, 0.0), _IDLE_CONTROL, hermitian=True)
    cross = tally.error_by_control - count * tally.mean_error[..., None] * centre[:, None, None]
    slopes = cross @ inverse[:, None]
    intercept = tally.mean_error - (slopes * centre[:, None, None]).sum(axis=-1)

    residual = tally.sum_squares - (slopes * cross).sum(axis=-1)
    residual = np.maximum(residual, _LEAST_UNEXPLAINED * tally.sum_squares)
    leverage = 1 / count + np.einsum("si,sij,sj->s", centre, inverse, centre)
    error = np.sqrt(residual / (count - p - 1) * leverage[:, None, None])
    # The controls' means are nil over all samples, but not over those that converged.
    valid = known & (tally.failures == 0)[..., None]
    valid &= p > 0 and count >= max(_LEAST_REPLICATES, _REPLICATES_PER_CONTROL * (p + 1))
    return np.where(valid, intercept, np.nan), np.where(valid, error, np.nan)
