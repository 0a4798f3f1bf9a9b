"""The estimate of a function of the parameters, with its standard error, bias and interval."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask
from wfjax._core.errors import ModelError
from wfjax._core.optional import require
from wfjax._core.warn import warn
from wfjax._infer import intervals
from wfjax._infer.bootstrap import percentile_intervals
from wfjax._infer.fitted import Fitted
from wfjax._infer.profile_quantity import profile_intervals
from wfjax._infer.quantity import Quantity, by_parts
from wfjax._infer.resample import Resampling
from wfjax._report.answers import derived_report
from wfjax._report.numbers import percentiles
from wfjax._report.summary import note_on_precision
from wfjax._report.tables import Report

if TYPE_CHECKING:
    import pandas as pd

# The most elements to work on at once, and the most numbers in their Hessians.
_MAX_LANES, _MAX_NUMBERS = 1 << 12, 1 << 22


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derived:
    """What `Fit.derive`, `quantile`, `cdf`, `sf`, `hazard` and `mean` give.

    It prints as text, and shows as HTML in a notebook. For a batch, every array has a leading
    replicate axis, and a failed replicate is NaN.

    Attributes:
        estimate: The function at `fit.params`.
        se: Its standard error, by the delta method.
        bias: Its first-order bias: that of the parameters, and that of the function's curvature.
        interval: The confidence interval, with a last axis of (lower, upper).
        level: The interval's coverage.
        kind: The kind of interval.
        failures: How many resamples a bootstrap interval leaves out, since they gave no value.
    """

    estimate: Array
    se: Array
    bias: Array
    interval: Array
    level: float
    kind: str
    failures: Array
    _title: str
    _index: dict[str, list[Any]]
    _batch: tuple[int, ...]
    _notes: tuple[str, ...]

    @property
    def corrected(self) -> Array:
        """The estimate less its bias."""
        return self.estimate - self.bias

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame with a row for each element. Needs the `plot` extra.

        The columns are `estimate`, `se`, `bias`, `corrected`, `lower` and `upper`.
        """
        pandas = require("pandas")
        return pandas.DataFrame(self._labels() | self._columns()).set_index(list(self._labels()))

    def _labels(self) -> dict[str, list[Any]]:
        if not self._batch:
            return self._index
        count = int(np.prod(self._batch))
        replicates = np.arange(count).repeat(np.size(self.estimate) // count).tolist()
        return {"replicate": replicates} | {n: labels * count for n, labels in self._index.items()}

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {n: getattr(self, n) for n in ("estimate", "se", "bias", "corrected")}
        columns |= {"lower": self.interval[..., 0], "upper": self.interval[..., 1]}
        return {name: np.array(column).ravel() for name, column in columns.items()}

    def _report(self) -> Report:
        ends = percentiles(self.level)
        return derived_report(self._title, self._labels(), self._columns(), ends, self._notes)

    def _repr_html_(self) -> str:
        return self._report().html()

    def __repr__(self) -> str:
        return self._report().text()


class _Expansion(NamedTuple):
    """The free value, and what its expansion about the estimate gives. Each is (K, R)."""

    free: Array
    se: Array
    variance: Array  # By the expected information, whichever `se` comes from.
    bias: Array


def derive(
    fitted: Fitted, quantity: Quantity, level: float, kind: str, resampling: Resampling
) -> Derived:
    z, source = intervals.normal_quantile(level), intervals.covariance_kind(kind)
    free, free_se, variance, free_bias = _expand(fitted, quantity, source)
    scale = quantity.scale(np.arange(quantity.size)[:, None], fitted.replicates)
    free = np.where(np.isinf(scale.from_free(free)), np.nan, free)
    _check(fitted, quantity, free, free_se)

    slope = np.exp(scale.log_slope(free))
    se, bias = slope * free_se, slope * (free_bias + scale.bend(free) * variance / 2)
    # No small change in the parameters moves a value that is at an end of its range.
    at_limit = np.isinf(free)
    se, bias, free_se = (np.where(at_limit, 0.0, array) for array in (se, bias, free_se))

    failures: Array = np.zeros(len(fitted.replicates), int)
    if kind == "bootstrap":
        ends, failures = percentile_intervals(fitted, quantity, level, resampling)
    elif kind == "profile" and not quantity.why_no_derivative:
        wanted = np.isfinite(free + free_se)
        ends = np.where(at_limit, free, profile_intervals(fitted, quantity, wanted, z))
    else:
        ends = np.stack([free - z * free_se, free + z * free_se])
    interval = scale.from_free(ends).swapaxes(0, 1)

    def outward(array: Array) -> Array:
        return fitted.outward(array.reshape(quantity.shape + array.shape[1:]))

    estimate = scale.from_free(free)
    about, clause = fitted.about, "" if scale.is_line.all() else ", on the log or logit scale"
    notes = [note_on_precision(about.setting(), about.se_source(source), kind, clause)]
    notes += resampling.notes(failures) if kind == "bootstrap" else []
    overshoots = (estimate - bias < scale.lower) | (estimate - bias > scale.upper)
    notes += _cautions(fitted, quantity, np.isnan(bias) & np.isfinite(se), overshoots)
    return Derived(
        *(outward(estimate), outward(se), outward(bias), outward(interval)),
        *(float(level), kind, fitted.outward(failures, 0)),
        _title=f'{quantity.name}, from the "{about.method}" fit of {about.model}',
        _index=quantity.index,
        _batch=fitted.status.shape,
        _notes=tuple(notes),
    )


def _expand(fitted: Fitted, quantity: Quantity, source: str) -> _Expansion:
    d, count = fitted.theta.shape
    if not count:
        return _Expansion(*np.zeros((4, quantity.size, 0)))
    expected, chosen = fitted.covariance("expected"), fitted.covariance(source)

    def block(elements: np.ndarray, part: slice) -> _Expansion:
        task = fitted.theta[:, part], elements, fitted.replicates[part]
        if quantity.why_no_derivative:
            (free,) = quantity.terms(*task, 0)
            return _Expansion(free, *np.full((3, *free.shape), np.nan))
        free, gradient, hessian = quantity.terms(*task, 2)
        se_squared, variance = (
            np.einsum("ikr,ijr,jkr->kr", gradient, covariance[..., part], gradient)
            for covariance in (chosen, expected)
        )
        bias = np.einsum("ikr,ir->kr", gradient, fitted.bias[:, part])
        bias += np.einsum("ijkr,ijr->kr", hessian, expected[..., part]) / 2
        return _Expansion(free, np.sqrt(se_squared), variance, bias)

    return by_parts(block, quantity, count, min(_MAX_LANES, _MAX_NUMBERS // d**2))


def _check(fitted: Fitted, quantity: Quantity, free: Array, se: Array) -> None:
    """Refuse a single fit's quantity that does not exist. Warn of what is missing otherwise."""
    subject = f"`{quantity.name}`"
    if np.isnan(free).all() and not fitted.status.ndim:
        raise ModelError(f"{subject} has no value at the estimate. {quantity.why_not_finite}")
    if (missing := np.isnan(free)).any():
        message = f"{subject} is NaN for {missing.sum():,} of {missing.size:,} values."
        warn(f"{message} {quantity.why_not_finite}", RuntimeWarning)
    if quantity.why_no_derivative:
        warn(
            f"{quantity.why_no_derivative}, so it has no standard error or first-order bias. "
            'Those are NaN, as is any interval but that of kind="bootstrap".',
            RuntimeWarning,
        )
    elif (np.isfinite(free) & ~np.isfinite(se)).any():
        warn(
            f"{subject} has no finite standard error: it has no derivative at the estimate, or "
            'the covariance is not defined there. Try kind="bootstrap".',
            RuntimeWarning,
        )
    if quantity.why_level and (level := np.isfinite(free) & (se == 0)).any():
        where = f" for {level.sum():,} of {level.size:,} values" * (level.size > 1)
        warn(f"{subject} has a gradient of nil{where}. {quantity.why_level}", RuntimeWarning)
    if quantity.why_at_limit and np.isinf(free).any():
        warn(quantity.why_at_limit, RuntimeWarning)


def _cautions(fitted: Fitted, quantity: Quantity, lacks_bias: Mask, overshoots: Mask) -> list[str]:
    cautions = {
        f"{quantity.why_no_derivative}, so it has no standard error.": quantity.why_no_derivative,
        "The bias is not defined, since that of the parameters is not.": lacks_bias.any(),
        "A corrected value lies outside the quantity's range: the bias is too large there for a "
        "first-order formula.": overshoots.any(),
        "An estimate is on an edge of `bounds`, where standard errors, bias and Wald intervals "
        "are only a guide.": fitted.on_boundary,
    }
    return [caution for caution, holds in cautions.items() if holds]
