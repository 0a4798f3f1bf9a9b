"""The criterion that a fit minimised, on which its profiles and ratio tests rest."""

import numpy as np

from wfjax._core.arrays import Array, abs, diagonal, in_parts, take
from wfjax._core.linear import times
from wfjax._expect.information import Plan, expect
from wfjax._model.prior import read_prior
from wfjax._model.prior_types import FisherPower
from wfjax._pipeline.backend_numpy import replicates_per_part
from wfjax._pipeline.problem import MAX_STEPS, Options, Problem
from wfjax._theory import formulas
from wfjax._theory.criterion import Criterion

_SAME = 1e-6  # In standard errors: the most that two adjustments may move an estimate apart.
_PROBES = 4  # The estimate, and points about a standard error from it.
_LONGEST_LOG_STEP = 0.5  # So that a probe stays where the expectations are as sound.


def minimised(problem: Problem, method: str, theta: Array, replicates: Array) -> Criterion:
    """That of the estimates `theta` (d, R) of some of the problem's `replicates`."""
    if method in ("ml", "wf"):
        return problem.criterion(method)
    if method == "firth" and (power := _power_for_firth(problem, theta, replicates)) is not None:
        return Criterion(problem.density, "wf", read_prior(FisherPower(power), problem.density))
    where = " in this model" * (method == "firth")
    raise ValueError(
        f"Method {method!r} minimises no criterion{where}, so it has no profile and no ratio test. "
        'Use kind="wald", or fit with method="wf" and prior=wf.priors.fisher_power(1), which is '
        "Firth's penalised likelihood."
    )


def strict_options(problem: Problem) -> Options:
    """A loose `tol` or a low `max_steps` that served the fit need not serve what follows it."""
    steps = max(problem.options.max_steps, MAX_STEPS)
    return Options(max_steps=steps, bounds=problem.options.bounds)


def _power_for_firth(problem: Problem, theta: Array, replicates: Array) -> float | None:
    """The power of |I|, as a prior, under which Wallace-Freeman is Firth's estimator, if any is.

    That is so where Firth's adjustment is c times the gradient of ½ log |I|, with one c for all θ.
    In a canonical exponential family c is 1. The power is (1 + c) / 2.
    """
    criterion = problem.criterion("firth")
    if not len(replicates):
        return 1.0  # No estimate will read it.

    def of_part(part: slice) -> Array:
        plan = take(problem.observed.plan, replicates[part])
        assert plan is not None
        return _whitened_adjustments(criterion, theta[:, part], plan)

    size = replicates_per_part(criterion, problem.observed)
    firth, jeffreys = in_parts(of_part, len(replicates), size)
    c = np.nansum(firth * jeffreys) / (np.nansum(jeffreys**2) + _SAME**2)
    gaps = abs(firth - c * jeffreys).max(axis=1)  # (probes, R), and NaN where one is not valid.
    if (gaps > _SAME).any() or (np.isfinite(gaps).sum(axis=0) < 2).any():
        return None
    return round((1 + float(c)) / 2, 8)


def _whitened_adjustments(criterion: Criterion, theta: Array, plan: Plan) -> Array:
    """Firth's and Jeffreys' (2, probes, d, R), as the standard errors by which each moves θ."""
    chart, random = criterion.chart, np.random.default_rng(0)
    free, found = chart.to_free(theta), []
    step: Array = np.zeros(theta.shape)
    for _ in range(_PROBES):
        point = chart.at(free + step)
        expected = expect(criterion.density, point.theta, plan, 3)
        covariance = expected.inverse.matrix
        both = formulas.mean_adjustment, formulas.half_logdet_gradient
        se = np.sqrt(diagonal(covariance))
        found.append([times(covariance, each(expected, covariance)) / se for each in both])
        # Along the likelihood's own axes, however strongly the estimates are correlated.
        move = times(covariance, random.normal(size=(len(theta), 1)) / se) / np.sqrt(len(theta))
        step = point.free_vector(np.nan_to_num(move))
        step /= np.maximum(chart.longest_log(step) / _LONGEST_LOG_STEP, 1.0)
    return np.swapaxes(found, 0, 1)
