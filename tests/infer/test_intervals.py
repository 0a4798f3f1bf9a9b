"""Wald and profile intervals, against closed forms and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import wfjax as wf
from wfjax import families, priors

Z = stats.norm.ppf(0.975)
TIMES = np.random.default_rng(0).weibull(2.0, 15)
GROUP = np.repeat([0.0, 1.0], 4)
DESIGN = {"X": np.column_stack([np.ones(8), GROUP])}


def least(function, low, high):
    options = {"xatol": 1e-11}
    return optimize.minimize_scalar(function, bounds=(low, high), options=options).fun


def weibull_loss(k, lam):
    return -stats.weibull_min.logpdf(TIMES, k, scale=lam).sum()


def test_wald_is_symmetric_in_the_free_coordinates():
    n, z, spread = len(TIMES), stats.norm.ppf([0.05, 0.95]), TIMES.std()
    ends = wf.fit(families.normal, TIMES).confint(0.9)
    assert list(ends) == ["mu", "sigma"]
    assert_allclose(ends["mu"], TIMES.mean() + z * spread / np.sqrt(n))
    assert_allclose(ends["sigma"], spread * np.exp(z / np.sqrt(2 * n)))
    ends = wf.fit(families.bernoulli, [1] + [0] * 9).confint(0.9)
    assert_allclose(ends["p"], special.expit(special.logit(0.1) + z / np.sqrt(0.9)))


def test_wald_takes_each_covariance():
    counts = np.array([0, 0, 1, 9, 14, 3])
    fit, mean = wf.fit(families.poisson, counts), counts.mean()
    for kind, variance in [("expected", mean), ("observed", mean), ("sandwich", counts.var())]:
        reach = Z * np.sqrt(variance / len(counts)) / mean
        assert_allclose(fit.confint(kind=kind)["rate"], mean * np.exp([-reach, reach]))


def test_wald_works_under_jit():
    def ends(data):
        return wf.fit(families.exponential, data, method="ml").confint(kind="sandwich")

    assert_allclose(jax.jit(ends)(TIMES)["rate"], ends(TIMES)["rate"], rtol=1e-7)


@pytest.mark.parametrize("kind", ["wald", "sandwich", "profile"])
def test_a_batch_equals_single_fits(kind):
    datasets = np.array([[0, 1, 0, 0, 1, 1, 0, 1], GROUP, [1, 0, 1, 0, 0, 0, 1, 0]])
    fits = wf.fit_batch(families.logistic_regression, datasets, covariates=DESIGN)
    ends = fits.confint(kind=kind)["beta"]
    assert ends.shape == (3, 2, 2)
    assert np.isnan(ends[1]).all()
    for i in (0, 2):
        single = wf.fit(families.logistic_regression, datasets[i], covariates=DESIGN)
        assert_allclose(ends[i], single.confint(kind=kind)["beta"], rtol=1e-6)
    assert_allclose(jax.tree.map(lambda a: a[2], fits).confint(kind=kind)["beta"], ends[2])


def test_sandwich_intervals_keep_their_coverage_under_a_wrong_model():
    mean, size = 5.0, 2.5  # The variance is three times the Poisson's.
    datasets = np.random.default_rng(1).negative_binomial(size, size / (size + mean), (2000, 200))
    fits = wf.fit_batch(families.poisson, datasets, method="ml")

    def coverage(kind):
        lower, upper = fits.confint(kind=kind)["rate"].T
        return np.mean((lower < mean) & (mean < upper))

    assert coverage("sandwich") == pytest.approx(0.95, abs=0.015)
    assert coverage("wald") == pytest.approx(2 * stats.norm.cdf(Z / np.sqrt(3)) - 1, abs=0.03)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("level", [0.5, 0.999])
def test_profile_of_a_normal_mean(unit, level):
    reach = TIMES.std() * np.sqrt(np.expm1(stats.chi2.ppf(level, 1) / len(TIMES)))
    ends = wf.fit(families.normal, TIMES * unit).confint(level, "profile")["mu"]
    assert_allclose(ends / unit, TIMES.mean() + np.array([-reach, reach]), rtol=1e-8)


def test_profile_of_wf_includes_its_penalty():
    def criterion(k, lam):  # The Weibull's |I| is a constant over lam².
        return weibull_loss(k, lam) - stats.halfcauchy.logpdf([k, lam]).sum() - np.log(lam)

    fit = wf.fit(families.weibull, TIMES, prior=priors.half_cauchy())
    ends, target = fit.confint(kind="profile"), criterion(**fit.params) + Z**2 / 2
    assert_allclose([least(lambda v, k=k: criterion(k, v), 0.1, 5) for k in ends["k"]], target)
    assert_allclose([least(lambda v, s=s: criterion(v, s), 0.1, 9) for s in ends["lam"]], target)
    assert all(low < fit.params[name] < high for name, (low, high) in ends.items())


def test_profile_with_censoring_and_weights():
    weights, censored, data = np.arange(15) % 3, TIMES > 1, np.minimum(TIMES, 1)
    fit = wf.fit(families.exponential, data, censored=censored, weights=weights)
    rates = fit.confint(kind="profile")["rate"]
    assert_allclose(
        weights @ ~censored * np.log(rates) - weights @ data * rates, fit.loglik - Z**2 / 2
    )


def test_profile_keeps_to_the_bounds():
    k = wf.fit(families.weibull, TIMES).params["k"]
    low, high = 0.8 * k, 0.9 * k
    fit = wf.fit(families.weibull, TIMES, bounds={"k": (low, high)})
    ends = fit.confint(kind="profile")
    assert fit.status == wf.Status.BOUNDARY
    assert ends["k"].tolist() == [low, high]
    found = [least(lambda k, lam=lam: weibull_loss(k, lam), low, high) for lam in ends["lam"]]
    assert_allclose(found, Z**2 / 2 - fit.loglik, atol=1e-6)


def test_profile_stops_at_the_edge_of_the_prior():
    fit = wf.fit(families.poisson, [1, 2, 6], prior=priors.uniform(2.5, 3.5))
    assert fit.confint(kind="profile")["rate"].tolist() == [2.5, 3.5]


def test_a_profile_that_levels_off_has_an_infinite_end():
    counts = np.array([2, 3, 0, 4, 2, 7, 5, 1])
    fit = wf.fit(families.negative_binomial, counts)
    size, upper = fit.confint(kind="profile")["size"]
    assert upper == np.inf
    assert_allclose(
        stats.nbinom.logpmf(counts, size, size / (size + 3)).sum(), fit.loglik - Z**2 / 2
    )


def test_a_distant_end_is_not_taken_for_an_infinite_one():
    x, y = np.array([-2.0, -1.0, -1e-6, 1.0, 2.0]), np.array([0, 0, 1, 1, 1])
    fit = wf.fit(families.logistic_regression, y, covariates={"X": x[:, None]})
    ends = fit.confint(kind="profile")["beta"][0]
    loglik = special.log_expit(np.outer(ends, x * (2 * y - 1))).sum(axis=1)
    assert_allclose(loglik, fit.loglik - Z**2 / 2)


def test_separation_has_one_finite_end():
    fit = wf.fit(families.logistic_regression, GROUP, covariates=DESIGN, method="ml", throw=False)
    assert fit.status == wf.Status.DIVERGED
    assert np.isnan(fit.confint()["beta"]).all()
    # The supremum is nil. One group is left for the intercept, and two that mirror for the slope.
    intercept, slope = -special.logit(np.exp(-(Z**2) / 8)), 2 * special.logit(np.exp(-(Z**2) / 16))
    ends = fit.confint(kind="profile")["beta"]
    assert_allclose(ends, [[-np.inf, intercept], [slope, np.inf]], rtol=1e-6)


def test_a_fit_that_diverges_to_a_constraint_ends_there():
    fit = wf.fit(families.poisson, [0, 0, 0], throw=False)
    assert_allclose(fit.confint(kind="profile")["rate"], [0, Z**2 / 6])


def test_an_end_that_is_not_found_is_nan_with_a_warning():
    def prior(rate):
        return jnp.where(rate < 3.5, -jnp.log(3.5), -jnp.inf)

    fit = wf.fit(families.poisson, [1, 2, 6], prior=prior)
    with pytest.warns(RuntimeWarning, match=r"NaN for rate \(upper\)") as caught:
        lower, upper = fit.confint(kind="profile")["rate"]
    assert np.isfinite(lower) and np.isnan(upper)
    assert caught[0].filename == __file__


def test_a_profile_that_finds_a_better_optimum_says_so():
    def cauchy(x, mu):
        return -jnp.log(jnp.pi * (1 + (x - mu) ** 2))

    fit = wf.fit(cauchy, [-2.0, -2.0, 2.0, 2.0, 2.0], bounds={"mu": (-9, 9)}, init={"mu": -2.0})
    assert fit.params["mu"] < 0
    with pytest.warns(RuntimeWarning, match="only a local optimum"):
        assert np.isnan(fit.confint(kind="profile")["mu"][1])


@pytest.mark.parametrize("method", ["corrected", "firth", "median"])
def test_methods_that_minimise_nothing_have_only_wald_intervals(method):
    fit = wf.fit(families.weibull, TIMES, method=method)
    assert np.isfinite(fit.confint()["k"]).all()
    with pytest.raises(ValueError, match=r"wald.*fisher_power\(1\)"):
        fit.confint(kind="profile")


def test_other_refusals():
    fit = wf.fit(families.weibull, TIMES)
    for level in (0, 1, 95, np.nan, "profile"):
        with pytest.raises(ValueError, match="`level`"):
            fit.confint(level)
    with pytest.raises(ValueError, match="`kind`"):
        fit.confint(kind="jackknife")
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy.confint(kind="sandwich")["k"], fit.confint(kind="sandwich")["k"])
    with pytest.raises(ValueError, match="pickle"):
        copy.confint(kind="profile")
    with pytest.raises(ValueError, match="unbounded"):
        wf.fit(families.normal, [1.0, 1.0, 1.0], throw=False).confint(kind="profile")
    twice = {"X": np.ones((8, 2))}
    singular = wf.fit(families.logistic_regression, GROUP, covariates=twice, throw=False)
    with pytest.raises(ValueError, match="SINGULAR"):
        singular.confint(kind="profile")
