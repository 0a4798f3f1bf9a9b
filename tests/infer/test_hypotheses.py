"""Ratio, Wald, score and bootstrap tests, and models with a parameter held."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import wfjax as wf
from wfjax import families

TIMES = np.array([0.42, 0.61, 0.78, 0.95, 1.13, 1.27, 1.58, 2.04])
X = np.column_stack([np.ones(8), np.arange(1.0, 9)])
SEPARATED = np.repeat([0, 1], 4)


def test_the_three_statistics_of_a_normal_mean():
    fit, shift = wf.fit(families.normal, TIMES), (TIMES.mean() - 0.7) ** 2 / TIMES.var()
    expected = {"ratio": 8 * np.log1p(shift), "wald": 8 * shift, "score": 8 * shift / (1 + shift)}
    for kind, statistic in expected.items():
        found = fit.test({"mu": 0.7}, kind)
        assert_allclose([found.statistic, found.df], [statistic, 1])
        assert_allclose(found.pvalue, stats.chi2.sf(statistic, 1))
    both = fit.test({"mu": 0.7, "sigma": 1})
    assert_allclose(both.statistic, 2 * (fit.loglik - stats.norm.logpdf(TIMES, 0.7).sum()))
    assert both.to_frame().loc["ratio", "df"] == 2
    assert "mu = 0.7, sigma = 1" in str(both)


def test_a_null_names_a_whole_array_or_its_elements():
    fit = wf.fit(families.poisson_regression, [2, 0, 3, 1, 4, 6, 2, 7], covariates={"X": X})
    whole = fit.test({"beta": [0.5, 0.0]})
    assert whole.statistic == fit.test({"beta[1]": 0, "beta[0]": 0.5}).statistic
    assert fit.test({"beta": 0}).df == 2
    for null, message in [
        ({}, "empty"),
        ({"slope": 0}, "'slope'"),
        ({"beta": [0, 0, 0]}, "shape"),
        ({"beta": 0, "beta[1]": 1}, "twice"),
        ({"beta": np.nan}, "finite"),
    ]:
        with pytest.raises(wf.ModelError, match=message):
            fit.test(null)


@pytest.mark.parametrize("method", ["ml", "wf"])
def test_the_ratio_test_agrees_with_the_profile(method):
    given = {"censored": TIMES > 1.5, "method": method, "prior": wf.priors.half_cauchy()}
    fit = wf.fit(families.weibull, TIMES, **given)
    for end in fit.confint(kind="profile")["k"]:
        assert_allclose(fit.test({"k": end}).pvalue, 0.05, rtol=1e-5)


def test_a_null_that_moves_the_support_past_the_data():
    data = stats.genextreme(-0.2).rvs(30, random_state=3)
    fit = wf.fit(families.gev, data)
    restricted = stats.genextreme.fit(data, f0=0.35, loc=0, scale=5)
    rise = fit.loglik + stats.genextreme.nnlf(restricted, data)
    assert_allclose(fit.test({"xi": -0.35}).statistic, 2 * rise, rtol=1e-5)


def test_firths_penalised_likelihood():
    def penalised(intercept, slope):
        p = special.expit(X @ [intercept, slope])
        information = X.T @ (X * (p * (1 - p))[:, None])
        return stats.bernoulli.logpmf(SEPARATED, p).sum() + np.linalg.slogdet(information)[1] / 2

    def rise(slope):
        bounds = -4.5 * slope + np.array([-3, 3])
        least = optimize.minimize_scalar(lambda a: -penalised(a, slope), bounds=bounds).fun
        return 2 * (penalised(*fit.params["beta"]) + least)

    fit = wf.fit(families.logistic_regression, SEPARATED, covariates={"X": X}, method="firth")
    assert_allclose(fit.test({"beta[1]": 0}).statistic, rise(0.0), rtol=1e-6)
    ends = fit.confint(kind="profile")["beta"]
    assert_allclose(rise(ends[1, 0]), stats.chi2.ppf(0.95, 1), rtol=1e-5)
    odds = fit.derive(lambda beta: jnp.exp(beta), kind="profile")  # Down to 5e-12.
    assert_allclose(odds.interval, np.exp(ends), rtol=1e-4)


def test_firth_has_a_ratio_only_where_it_minimises_something():
    # For a normal, Firth's adjustment is the gradient of (3 / 2) log sigma.
    fit = wf.fit(families.normal, TIMES, method="firth")
    expected = 6.5 * np.log1p((TIMES.mean() - 0.7) ** 2 / TIMES.var())
    assert_allclose(fit.test({"mu": 0.7}).statistic, expected)
    fit = wf.fit(families.probit_regression, SEPARATED, covariates={"X": X}, method="firth")
    with pytest.raises(ValueError, match="minimises no criterion in this model"):
        fit.test({"beta[1]": 0})
    assert fit.test({"beta[1]": fit.params["beta"][1]}, "score").statistic < 1e-10


def test_a_batch():
    data = np.array([[1, 2, 6], [0, 0, 0], [3, 3, 9]])
    found = wf.fit_batch(families.poisson, data, method="ml").test({"rate": 2.0}, "score")
    assert_allclose(found.statistic, [1.5, np.nan, 13.5])


def test_the_bootstrap_test_holds_its_level_in_samples_of_ten():
    """A gamma's shape is no scale or location, so the ratio for its scale is not a pivot."""
    data = stats.gamma(2.0).rvs((100, 10), random_state=0)
    fits = wf.fit_batch(families.gamma, data, method="ml")
    # A batch shares its random numbers, so each sample is tested alone, with its own seed.
    pvalues = [
        jax.tree.map(lambda a, i=i: a[i], fits)
        .test({"scale": 1}, "bootstrap", resamples=19, seed=i)
        .pvalue
        for i in range(len(data))
    ]
    for level in (0.05, 0.25, 0.5):
        rejected = np.mean(np.array(pvalues) <= level)
        assert abs(rejected - level) < 3 * np.sqrt(level * (1 - level) / len(data))


def test_the_bootstrap_test_of_a_normal_mean_is_students():
    data = np.random.default_rng(0).normal(size=10)
    fit = wf.fit(families.normal, data - data.mean() + stats.t(9).isf(0.025) * stats.sem(data))
    assert fit.test({"mu": 0}).pvalue < 0.035
    found = fit.test({"mu": 0}, "bootstrap", resamples=1999)
    assert abs(found.pvalue - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 1999)


def test_a_null_on_the_boundary_needs_the_bootstrap():
    def mixture(x, share):
        return jnp.log1p(share * jnp.expm1(2 * x - 2)) + jax.scipy.stats.norm.logpdf(x)

    def ratio(x):
        shares = np.linspace(0, 1, 401)[:, None, None]
        return 2 * np.log1p(shares * np.expm1(2 * x - 2)).sum(axis=-1).max(axis=0)

    data = TIMES * 2 - 2
    fit = wf.fit(wf.Model(mixture, support="real", constraints={"share": "unit"}), data)
    for kind in ("ratio", "wald", "score"):
        with pytest.raises(wf.ModelError, match=r"boundary.*bootstrap"):
            fit.test({"share": 0}, kind)
    with pytest.raises(wf.ModelError, match="constrained"):
        fit.test({"share": -0.1}, "bootstrap")
    found = fit.test({"share": 0}, "bootstrap", resamples=999)
    assert_allclose(found.statistic, ratio(data[None])[0], rtol=1e-3)
    exact = (ratio(np.random.default_rng(0).normal(size=(4000, 8))) > found.statistic).mean()
    assert abs(found.pvalue - exact) < 0.03
    assert found.failures == 0


def test_an_estimate_on_an_edge_of_bounds_is_warned_of():
    fit = wf.fit(families.weibull, TIMES, bounds={"k": (0.5, 2)})
    with pytest.warns(RuntimeWarning, match="edge of `bounds`"):
        fit.test({"k": 1})
    with pytest.raises(wf.ModelError, match="boundary"):
        fit.test({"k": 2})


def test_fix_keeps_the_support_the_start_and_the_short_cuts():
    times, censored = np.minimum(TIMES, 1.5), TIMES > 1.5
    fit = wf.fit(families.weibull.fix(k=2), times, censored=censored)
    assert_allclose(fit.params["lam"], np.sqrt((times**2).sum() / 6))
    assert "weibull(k=2)" in fit.summary()
    gev = wf.fit(families.gev.fix(xi=0.0), TIMES)
    assert_allclose(list(gev.params.values()), stats.gumbel_r.fit(TIMES), rtol=1e-6)
    known = wf.fit(families.gaussian_regression.fix(beta=[0, 0.2]), TIMES, covariates={"X": X})
    assert_allclose(known.params["sigma"] ** 2, np.mean((TIMES - X[:, 1] / 5) ** 2))
    assert_allclose(wf.bias(families.weibull.fix(k=1), {"lam": 2.0}, 10)["lam"], 0, atol=1e-9)


def test_fix_cuts_the_information_and_a_sequence_of_starts():
    model = wf.Model(
        lambda x, a, mu, sigma: jax.scipy.stats.norm.logpdf(
            x, mu + a * np.array([0, 1]), sigma
        ).sum(),
        constraints={"a": "real", "mu": "real", "sigma": "positive"},
        sampler=lambda key, a, mu, sigma: (
            mu + a * np.array([0, 1]) + sigma * jax.random.normal(key, (2,))
        ),
        fisher=lambda sigma: jnp.array([[1, 1, 0], [1, 2, 0], [0, 0, 4]]) / sigma**2,
        init=[0.0, 1.0, 1.0],
    )
    fit = wf.fit(model.fix(sigma=2.0).fix(a=0.0), TIMES.reshape(4, 2))
    assert_allclose([fit.params["mu"], fit.se["mu"]], [TIMES.mean(), 2 / 8**0.5])


def test_what_fix_refuses():
    for values, message in [
        ({"shape": 1}, "'shape'"),
        ({"k": -1}, "positive"),
        ({"k": np.nan}, "finite"),
        ({"k": 1, "lam": 1}, "nothing to fit"),
    ]:
        with pytest.raises(wf.ModelError, match=message):
            families.weibull.fix(**values)
    with pytest.raises(wf.ModelError, match="'k'"):
        wf.fit(families.weibull.fix(k=1), TIMES, init={"k": 2.0})


def test_data_that_are_impossible_on_the_boundary_have_an_infinite_ratio():
    for model, data, null in [
        (families.poisson, [1, 0, 2, 1], {"rate": 0}),
        (families.bernoulli, [1, 0, 1, 1], {"p": 1}),
        (families.normal, TIMES, {"sigma": 0}),
    ]:
        found = wf.fit(model, data, method="ml").test(null, "bootstrap")
        assert (found.statistic, found.pvalue) == (np.inf, 0)
