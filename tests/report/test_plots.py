"""The figure of a fit."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import wfjax as wf
from wfjax import families

RANDOM = np.random.default_rng(0)
TIMES, LIMITS, DOSE = RANDOM.weibull(2.0, 40), RANDOM.uniform(0.3, 2, 40), RANDOM.normal(size=40)


def drawn(fit):
    """The histogram's heights and edges, the curve, and the quantile plot's points."""
    left, right = fit.plot(Figure().subplots(1, 2))
    heights, edges, _ = left.patches[0].get_data()
    return heights, edges, left.lines[0].get_data(), right.lines[0].get_data()


def survival(fit):
    """The data's survival curve, the fitted one, and the quantile plot's points."""
    left, right = fit.plot(Figure().subplots(1, 2))
    return left.lines[0].get_data(), left.lines[1].get_data(), right.lines[0].get_data()


def test_plot_makes_its_own_figure():
    matplotlib.use("Agg")
    from matplotlib import pyplot

    fit = wf.fit(families.exponential, TIMES)
    left, right = fit.plot()
    pyplot.close(left.figure)
    assert left.figure is right.figure
    with pytest.raises(ValueError, match="`ax`"):
        fit.plot("left")


def test_plot_of_a_truncated_density():
    data = TIMES[TIMES < 1.2] ** 2
    fit = wf.fit(wf.Model(lambda x, rate: -rate * x, support=(0, 2), normalize=True), data)
    known = stats.truncexpon(2 * fit.params["rate"], scale=1 / fit.params["rate"])
    heights, edges, (x, y), (expected, observed) = drawn(fit)
    assert_allclose(heights, np.histogram(data, edges, density=True)[0])
    assert_allclose(y, known.pdf(x), rtol=1e-6)
    assert_allclose(observed, np.sort(data))
    assert_allclose(expected, known.ppf((np.arange(len(data)) + 0.5) / len(data)), rtol=1e-5)


def test_plot_of_weighted_counts():
    weights = np.array([3, 0, 5, 2])
    fit = wf.fit(families.poisson, [0, 1, 2, 3], weights=weights)
    heights, _, (x, y), (expected, _) = drawn(fit)
    assert_allclose(heights, weights / 10)
    assert_allclose(y, stats.poisson.pmf(x, 1.6))
    assert_allclose(expected, stats.poisson.ppf([0.15, 0.55, 0.9], 1.6))


def test_plot_of_censored_data_shows_the_kaplan_meier_estimate():
    data = stats.CensoredData.right_censored(np.minimum(TIMES, LIMITS), TIMES > LIMITS)
    fit = wf.fit(families.weibull, data)
    (x, y), (times, fitted), _ = survival(fit)
    assert_allclose(y[2::2], stats.ecdf(data).sf.evaluate(x[2::2]), atol=1e-12)
    assert_allclose(
        fitted, stats.weibull_min.sf(times, fit.params["k"], 0, fit.params["lam"]), 1e-6
    )


def test_plot_of_interval_data_shows_turnbulls_estimate():
    # The row over both cells says nothing of how they share the mass.
    data = stats.CensoredData(left=[1.0], interval=[[1, 2], [1, 2], [0, 2], [2, 3]])
    fit = wf.fit(families.exponential, data, method="ml")
    expected, observed = survival(fit)[2]
    assert_allclose(observed, [1, 2])
    assert_allclose(stats.expon.cdf(expected * fit.params["rate"]), [4 / 15, 4 / 5], rtol=1e-5)


def test_quantile_residuals_of_a_gaussian_regression_are_its_standardised_residuals():
    design, weights = np.column_stack([np.ones(40), DOSE]), np.arange(40) % 3
    fit = wf.fit(families.gaussian_regression, TIMES, covariates={"X": design}, weights=weights)
    residuals = (TIMES - design @ fit.params["beta"]) / fit.params["sigma"]
    heights, edges, _, (_, observed) = drawn(fit)
    assert_allclose(np.unique(observed.round(9)), np.sort(residuals[weights > 0]), atol=1e-6)
    repeated = np.clip(residuals, edges[0], edges[-1]).repeat(weights)
    assert_allclose(heights, np.histogram(repeated, edges, density=True)[0])


def test_randomised_residuals_of_censored_counts_are_normal():
    random = np.random.default_rng(1)
    design = np.column_stack([np.ones(600), random.normal(size=600)])
    counts = random.poisson(np.exp(design @ [0.0, 0.7]))
    options = {"covariates": {"X": design}, "censored": counts > 3}
    fit = wf.fit(families.poisson_regression, np.minimum(counts, 3), **options)
    assert stats.kstest(survival(fit)[2][1], "norm").pvalue > 0.05


def test_late_entry_joins_the_kaplan_meier_risk_set():
    # Two are at risk at 2, and two again at 4, after one has entered at 3.
    given = {"entry": [1, 1, 3], "censored": [0, 0, 1]}
    fit = wf.fit(families.exponential, [2, 4, 5], **given)
    (x, y), (times, fitted), _ = survival(fit)
    assert_allclose([x, y], [[1, 2, 2, 4, 4, 5], [1, 1, 1 / 2, 1 / 2, 1 / 4, 1 / 4]])
    assert_allclose(fitted, np.exp(-(times - 1) / 3), rtol=1e-6)


def test_turnbull_allows_for_late_entry():
    # Of two that entered at 0, one failed by 1. Of three at risk from 1, one failed by 2.
    data = wf.intervals([0, 1, 2, 2], [1, 2, np.inf, np.inf])
    (x, y), _, _ = survival(wf.fit(families.exponential, data, entry=[0, 0, 1, 1], method="ml"))
    assert_allclose(np.interp([1, 2], x, y), [1 / 2, 1 / 3], rtol=1e-5)


def test_a_censored_regression_shows_its_mean_survival():
    design = np.column_stack([np.ones(40), DOSE])
    given = {"covariates": {"X": design}, "censored": TIMES > 1, "method": "ml"}
    fit = wf.fit(families.weibull_regression, np.minimum(TIMES, 1), **given)
    _, (times, fitted), _ = survival(fit)
    laws = stats.weibull_min(fit.params["k"], scale=np.exp(design @ fit.params["beta"]))
    assert_allclose(fitted, laws.sf(times[:, None]).mean(axis=1), rtol=1e-6)
