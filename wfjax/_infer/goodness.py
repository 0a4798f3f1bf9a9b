"""Tests of fit. Each resample is fitted anew, so the p-values allow for the estimation."""

import dataclasses

import numpy as np

from wfjax._core.arrays import Array, in_parts, take
from wfjax._core.warn import warn
from wfjax._data.intake import Sample
from wfjax._infer.bootstrap import refitted
from wfjax._infer.distances import NAMES, distances
from wfjax._infer.fitted import Fitted
from wfjax._infer.outcome import Outcome, Outcomes, bootstrap_pvalue
from wfjax._infer.resample import Resampling, resamples_of
from wfjax._infer.transform import Transform
from wfjax._pipeline.problem import Problem

_VALUES = 1 << 16  # To transform at once, which then stay in the cache.


def goodness_of_fit(fitted: Fitted, resampling: Resampling) -> Outcomes:
    problem, about = fitted.problem("A test of fit"), fitted.about
    if about.vector:
        raise ValueError(
            "A test of fit needs scalar observations. These are vectors, which have no order, and "
            "so no distribution function to compare. Test each component under its own model."
        )
    found = np.empty((3, len(NAMES), len(fitted.replicates)))
    for place, replicate in enumerate(fitted.replicates):
        task = problem, about.method, replicate, fitted.theta[:, place], resampling
        observed, resampled = _statistics(*task)
        pvalues, failures = zip(*map(bootstrap_pvalue, observed, resampled), strict=True)
        found[..., place] = observed, pvalues, failures
    statistics, pvalues, failures = found[0], found[1], found[2, 0].astype(int)
    resampling.warn_of(failures)
    if np.isnan(statistics).any():
        warn(
            "A test of fit is NaN, as the fitted distribution function does not settle at some "
            "row. Look for a value that is very far out in a tail.",
            RuntimeWarning,
        )
    title = f'Goodness of the "{about.method}" fit of {about.model}'
    names = ", ".join(f"{key} is {name}" for key, name in NAMES.items())
    notes, failed = (f"{names}.", *resampling.notes(failures)), fitted.outward(failures, 0)
    return Outcomes(
        (key, Outcome(fitted.outward(value), None, fitted.outward(p), key, failed, title, notes))
        for key, value, p in zip(NAMES, statistics, pvalues, strict=True)
    )


def _statistics(
    problem: Problem, method: str, replicate: int, theta: Array, resampling: Resampling
) -> tuple[Array, Array]:
    """Those (3,) of one replicate at its estimate (d,), and those (3, resamples) of resamples."""
    sample, point = _some(problem.sample, np.array([replicate])), theta[:, None]
    transform = Transform(problem.density, take(problem.observed.parts[0].design, [replicate]))
    by_logsf = transform.logsf_agrees(point, sample.values.T)
    resampled = [
        _of_resamples(chunk, method, by_logsf)
        for chunk in resamples_of(problem, replicate, theta, resampling)
    ]
    return _of_samples(transform, sample, point)[:, 0], np.concatenate(resampled, axis=1)


def _of_resamples(chunk: Problem, method: str, by_logsf: bool) -> Array:
    transform = Transform(chunk.density, chunk.observed.parts[0].design, by_logsf)
    theta = refitted(chunk, method)
    found = np.full((len(NAMES), theta.shape[1]), np.nan)

    def of_part(part: slice) -> Array:
        return _of_samples(transform, _some(chunk.sample, kept[part]), theta[:, kept[part]])

    if (kept := np.flatnonzero(~np.isnan(theta).any(axis=0))).size:
        found[:, kept] = in_parts(of_part, kept.size, _VALUES // chunk.sample.values.shape[1])
    return found


def _of_samples(transform: Transform, sample: Sample, theta: Array) -> Array:
    weights = np.ones((sample.values.shape[1], 1)) if sample.weights is None else sample.weights.T
    # A row of no weight need not even lie in the support.
    lower, upper = (np.where(weights > 0, end, 0.0) for end in transform.spans(sample, theta))
    return distances(lower, upper, weights)


def _some(sample: Sample, chosen: np.ndarray) -> Sample:
    """The data of some replicates."""
    arrays = {n: getattr(sample, n) for n in ("values", "lower", "upper", "weights", "entry")}
    own = {n: a[chosen] for n, a in arrays.items() if a is not None and len(a) > 1}
    return dataclasses.replace(sample, **own)
