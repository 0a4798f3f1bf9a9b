"""Quantities of densities with modes far apart, a heavy tail or a single value."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose
from scipy import optimize, stats

import wfjax as wf
from wfjax import families


def two_normals(x, m, gap, share):
    first, second = norm.logpdf(x, m), norm.logpdf(x, m + gap)
    return jnp.logaddexp(first + jnp.log1p(-share), second + jnp.log(share))


@pytest.mark.parametrize(("gap", "share"), [(30, 0.5), (60, 0.5), (1000, 0.5), (60, 1e-9)])
def test_modes_far_apart(gap, share):
    data = np.array([0, 1, -1, gap, gap + 1.0])
    fit = wf.fit(lambda x, m: two_normals(x, m, gap, share), data, {"m": 0.0}, method="ml")
    x = 0.2 + np.array([-3, 0, 2, gap / 2, gap - 1, gap, gap + 9])
    density, above = (
        (1 - share) * f(x, 0.2) + share * f(x, 0.2 + gap) for f in (stats.norm.pdf, stats.norm.sf)
    )
    found = fit.sf(x)
    assert_allclose(found.estimate, above, rtol=1e-6)
    assert_allclose(found.se, density * fit.se["m"], rtol=1e-5, atol=1e-8 * share)
    assert_allclose(fit.hazard(x).estimate, density / above, rtol=1e-6)
    found = fit.quantile([(1 - share) / 2, 1 - share / 2])
    assert_allclose(found.estimate, [0.2, 0.2 + gap], rtol=1e-6)
    assert_allclose(found.se, fit.se["m"], rtol=1e-5)
    assert_allclose(found.bias, fit.bias["m"], atol=1e-4)
    assert_allclose(fit.mean().estimate, 0.2 + share * gap, rtol=1e-8)


def test_the_valley_between_two_modes():
    data = np.array([0, 1, -1, 60, 61.0])
    fit = wf.fit(lambda x, m: two_normals(x, m, 60, 0.5), data, {"m": 0.0}, method="ml")
    with pytest.raises(wf.ModelError, match="gap between two modes"):
        fit.quantile(0.5)
    ks = stats.kstest(data, lambda x: (stats.norm.cdf(x, 0.2) + stats.norm.cdf(x, 60.2)) / 2)
    found = fit.goodness_of_fit(resamples=99)["ks"]
    assert_allclose(found.statistic, ks.statistic, rtol=1e-6)
    # With draws from both modes, the estimate is the mean of five standard normals.
    ends = fit.confint(kind="bootstrap", resamples=999)["m"]
    assert_allclose(ends, stats.norm.interval(0.95, 0.2, 5**-0.5), atol=0.15)


def test_counts_with_modes_far_apart():
    def logpmf(x, rate):
        return jnp.logaddexp(poisson.logpmf(x, rate), poisson.logpmf(x, 200 * rate)) - jnp.log(2)

    model = wf.Model(logpmf, support="counts", constraints={"rate": "positive"})
    fit = wf.fit(model, [1, 3, 2, 390, 410], {"rate": 2.0}, method="ml")
    rates, x = fit.params["rate"] * np.array([[1], [200]]), [0, 2, 100, 400, 500]
    assert_allclose(fit.sf(x).estimate, stats.poisson.sf(x, rates).mean(axis=0), rtol=1e-6)
    assert_allclose(fit.mean().estimate, rates.mean(), rtol=1e-6)


def test_the_bootstrap_keeps_infinite_means():
    fit = wf.fit(families.lomax, stats.lomax.ppf((np.arange(100) + 0.5) / 100, 1.2), method="ml")
    found = fit.mean(kind="bootstrap", resamples=200)
    exact = fit.derive(
        lambda a, scale: scale / jnp.maximum(a - 1, 0), kind="bootstrap", resamples=200
    )
    assert_allclose(found.interval, exact.interval, rtol=1e-6)
    assert found.interval[1] == np.inf


def test_a_mean_that_is_barely_finite():
    pareto = wf.Model(lambda x, a: jnp.log(a) - (a + 1) * jnp.log(x), support=(1, None))
    shapes = 1 + np.array([1e-6, 0.01, 0.09, 0.11])
    fit = wf.fit_batch(pareto, np.exp(1 / shapes)[:, None] * np.ones(3), method="ml")
    found, exact = fit.mean(), fit.derive(lambda a: a / (a - 1))
    for field in ("estimate", "se", "bias"):
        assert_allclose(getattr(found, field), getattr(exact, field), rtol=1e-6)


def test_the_profile_of_a_mean_that_may_be_infinite():
    data = np.array([1.2, 3.4, 0.7, 2.2, 5.1, 9.9, 1.9, 0.2, 30, 2.5])
    fit = wf.fit(families.lomax, data, method="ml")
    lower, upper = fit.mean(kind="profile").interval
    best = optimize.minimize_scalar(
        lambda a: -stats.lomax.logpdf(data, a, scale=lower * (a - 1)).sum(), bounds=(1.01, 100)
    )
    assert_allclose(2 * (fit.loglik + best.fun), stats.chi2(1).ppf(0.95), rtol=1e-4)
    assert upper == np.inf


def test_new_numbers_of_trials():
    covariates = {"X": np.ones((3, 1)), "trials": [4, 5, 6]}
    fit = wf.fit(families.binomial_regression, [1, 2, 3], covariates=covariates, method="ml")
    found = fit.mean({"X": np.ones((2, 1)), "trials": [0, 10]})
    assert_allclose(found.estimate, [0, 4])
    assert found.se[0] == found.bias[0] == found.interval[0, 1] == 0
    for trials in (-2, 2.5):
        with pytest.raises(wf.DataError, match=f"row 1.* 0 to {trials}"):
            fit.mean({"X": np.ones((2, 1)), "trials": [3, trials]})
