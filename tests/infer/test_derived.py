"""Functions of the parameters, and the quantities that come from the density alone."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import wfjax as wf
from wfjax import families

TIMES = np.array([0.42, 0.61, 0.78, 0.95, 1.13, 1.27, 1.58, 2.04])
MAXIMA = stats.genextreme(0.1).rvs(40, random_state=0)
X = np.column_stack([np.ones(8), np.arange(8) / 4])
COUNTS = np.array([2, 0, 3, 1, 4, 6, 2, 7])
CHI2 = stats.chi2(1).ppf(0.95)


def flat(values):
    return np.concatenate([np.ravel(value) for value in values.values()])


def by_differences(fit, function):
    """The estimate, standard error and bias of a NumPy function of the flat parameters."""
    theta, bias, step = flat(fit.params), flat(fit.bias), 1e-3
    value, moves = function(*theta), step * np.linalg.cholesky(fit.covariance()).T
    up, down = (np.array([function(*(theta + s * move)) for move in moves]) for s in (1, -1))
    along = (function(*(theta + step * bias)) - function(*(theta - step * bias))) / (2 * step)
    se = np.sqrt(((up - down) ** 2).sum(axis=0)) / (2 * step)
    return value, se, along + (up + down - 2 * value).sum(axis=0) / (2 * step**2)


def check(found, fit, function):
    value, se, bias = by_differences(fit, function)
    assert_allclose(found.estimate, value, rtol=1e-9)
    assert_allclose(found.se, se, rtol=1e-3)
    assert (abs(found.bias - bias) <= 1e-3 * (se + abs(bias))).all()


TRUNCATED = wf.Model(lambda x, rate: -rate * x, support=(0, 5), normalize=True)
CONTINUOUS = {
    "weibull": (families.weibull, TIMES, lambda k, lam: stats.weibull_min(k, scale=lam)),
    "gamma": (families.gamma, 1e4 * TIMES**5, lambda a, scale: stats.gamma(a, scale=scale)),
    "normal": (families.normal, TIMES - 300, stats.norm),
    "beta": (families.beta, TIMES / 2.5, stats.beta),
    "gev": (families.gev, MAXIMA, lambda mu, sigma, xi: stats.genextreme(-xi, mu, sigma)),
    "truncated": (TRUNCATED, TIMES, lambda rate: stats.truncexpon(5 * rate, scale=1 / rate)),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_ready_quantities_are_scipys(name):
    model, data, frozen = CONTINUOUS[name]
    fit, p = wf.fit(model, data, method="ml"), np.array([1e-4, 0.3, 0.9])
    x = frozen(*flat(fit.params)).ppf(p)
    check(fit.quantile(p), fit, lambda *theta: frozen(*theta).ppf(p))
    check(fit.cdf(x), fit, lambda *theta: frozen(*theta).cdf(x))
    check(fit.sf(x), fit, lambda *theta: frozen(*theta).sf(x))
    check(fit.hazard(x), fit, lambda *theta: frozen(*theta).pdf(x) / frozen(*theta).sf(x))
    check(fit.mean(), fit, lambda *theta: frozen(*theta).mean())


def test_they_keep_their_digits_far_into_the_tails():
    fit = wf.fit(families.weibull, TIMES)
    k, lam = fit.params.values()
    p = np.array([1e-200, 1e-20, 1 - 1e-15])
    exact = fit.derive(lambda k, lam: lam * (-np.log1p(-p)) ** (1 / k))
    for field in ("estimate", "se", "bias"):
        assert_allclose(getattr(fit.quantile(p), field), getattr(exact, field), rtol=1e-6)
    assert_allclose(fit.sf(18.0).estimate, np.exp(-((18 / lam) ** k)), rtol=1e-9)
    assert_allclose(fit.cdf(1e-60).estimate, (1e-60 / lam) ** k, rtol=1e-9)
    assert_allclose(fit.hazard(100.0).estimate, k / lam * (100 / lam) ** (k - 1), rtol=1e-8)
    assert fit.sf(1e6).estimate == 0
    with pytest.raises(wf.ModelError, match="less far out"):
        fit.hazard(1e6)  # Its two logarithms are near -1e14, and their difference has no digits.
    fit = wf.fit(families.cauchy, TIMES)
    frozen = stats.cauchy(*fit.params.values())
    assert_allclose(fit.quantile(1e-50).estimate, frozen.ppf(1e-50), rtol=1e-9)


def test_counts():
    fit, x = wf.fit(families.poisson, COUNTS), np.array([0, 3, 40])
    check(fit.sf(x + 0.5), fit, lambda rate: stats.poisson.sf(x, rate))
    check(fit.hazard(x), fit, lambda r: stats.poisson.pmf(x, r) / stats.poisson.sf(x - 1, r))
    check(fit.mean(), fit, lambda rate: rate)
    p = [1e-9, 0.5, stats.poisson.cdf(4, COUNTS.mean()), 1 - 1e-9]
    with pytest.warns(RuntimeWarning, match="moves in steps"):
        found = fit.quantile(p)
    assert found.estimate.tolist() == [0, 3, 4, stats.poisson.ppf(p[3], COUNTS.mean())]
    assert np.isnan(found.se).all()


def test_a_value_outside_the_support_is_certain_unless_that_end_is_estimated():
    found = wf.fit(families.weibull, TIMES).cdf([-1.0, 0.0, np.inf], kind="profile")
    assert found.estimate.tolist() == [0, 0, 1]
    assert found.interval.tolist() == [[0, 0], [0, 0], [1, 1]]
    assert not found.se.any()
    with pytest.warns(RuntimeWarning, match="beyond an end of the fitted support"):
        assert wf.fit(families.gev, MAXIMA).sf(100.0).estimate == 0


def test_wald_intervals_keep_to_the_range_of_a_ready_quantity_alone():
    fit, z = wf.fit(families.weibull, TIMES), stats.norm.ppf(0.95) * np.array([-1, 1])
    own, low, tail = (
        fit.derive(lambda k: k**3, 0.9),
        fit.quantile(0.01, level=0.9),
        fit.sf(3, level=0.9),
    )
    assert_allclose(own.interval, own.estimate + z * own.se)
    assert_allclose(low.interval, low.estimate * np.exp(z * low.se / low.estimate))
    reach = z * tail.se / tail.estimate / (1 - tail.estimate)
    assert_allclose(tail.interval, special.expit(special.logit(tail.estimate) + reach))
    robust = fit.derive(lambda k, lam: [k, lam], kind="sandwich")
    assert_allclose(robust.se**2, np.diag(fit.covariance("sandwich")))


def test_correcting_a_quantile_removes_its_first_order_bias():
    truth = stats.weibull_min(1.0)
    fits = wf.fit_batch(families.weibull, truth.rvs((4000, 20), random_state=1), method="ml")
    b10 = fits.quantile(0.1)
    error = b10.estimate.std() / 4000**0.5
    assert b10.estimate.mean() - truth.ppf(0.1) > 20 * error
    assert abs(b10.corrected.mean() - truth.ppf(0.1)) < 3 * error


@pytest.mark.parametrize("method", ["ml", "wf"])
def test_a_profile_is_the_same_after_a_monotone_change(method):
    fit = wf.fit(families.weibull, TIMES, method=method, prior=wf.priors.half_cauchy())
    ends = fit.confint(kind="profile")
    found = fit.derive(lambda k, lam: jnp.array([k**4, -1 / lam]), kind="profile")
    assert_allclose(found.interval, [ends["k"] ** 4, -1 / ends["lam"]], rtol=1e-5)


def test_the_profile_of_a_quantile_and_of_a_probability():
    def rise(q):
        def loss(k):
            scale = q / (-np.log(0.9)) ** (1 / k)
            return -stats.weibull_min.logpdf(TIMES, k, scale=scale).sum()

        return 2 * (optimize.minimize_scalar(loss, bounds=(0.2, 20)).fun + fit.loglik)

    fit = wf.fit(families.weibull, TIMES, method="ml")
    lower, upper = fit.quantile(0.1, kind="profile").interval
    assert_allclose([rise(lower), rise(upper)], CHI2, rtol=1e-5)
    assert_allclose(fit.cdf(lower, kind="profile").interval[1], 0.1, rtol=1e-5)


def test_a_profile_ends_at_the_limit_of_its_function():
    fit = wf.fit(families.normal, TIMES - 1, method="ml")
    upper = fit.confint(kind="profile")["mu"][1]
    square = fit.derive(lambda mu: mu**2, kind="profile")
    assert_allclose(square.interval, [0, upper**2], atol=1e-5)
    fit = wf.fit(families.negative_binomial, COUNTS, method="ml")
    least = fit.confint(kind="profile")["size"][0]
    found = fit.derive(lambda size: [size, 1 / size], kind="profile")
    assert_allclose(found.interval, [[least, np.inf], [0, 1 / least]], rtol=1e-5, atol=1e-4)
    fit = wf.fit(families.weibull, TIMES, method="ml", bounds={"k": (0.5, 3)})
    assert_allclose(fit.derive(lambda k: 2 * k, kind="profile").interval[1], 6)


def test_the_profile_of_a_tail_reaches_nil_if_the_support_may_end_before_it():
    fit = wf.fit(families.gev, stats.genextreme(-0.1).rvs(30, random_state=2))
    lower, upper = fit.sf(8.0, kind="profile").interval
    assert lower == 0
    assert_allclose(fit.quantile(1 - upper, kind="profile").interval[1], 8, rtol=1e-5)


def test_predictions_at_the_fitted_rows_and_at_new_ones():
    offset = np.linspace(0, 1, 8)
    fit = wf.fit(
        families.weibull_regression,
        TIMES[[0, 3, 1, 2, 7, 4, 6, 5]],
        covariates={"X": X, "offset": offset},
    )
    check(fit.mean(), fit, lambda a, b, k: np.exp(X @ [a, b] + offset) * special.gamma(1 + 1 / k))
    new, p = np.array([[1, -1.0], [1, 0.3], [1, 5]]), np.array([[0.1], [0.5]])
    found = fit.quantile(p, covariates={"X": new, "offset": 0.0})
    check(found, fit, lambda a, b, k: stats.weibull_min.ppf(p, k, scale=np.exp(new @ [a, b])))
    assert found.interval.shape == (2, 3, 2)
    assert found.to_frame().index.tolist() == [(q, row) for q in (0.1, 0.5) for row in range(3)]


def test_a_support_that_differs_by_row():
    trials = np.array([3, 2, 5, 4, 6, 8, 3, 7])
    fit = wf.fit(families.binomial_regression, COUNTS, covariates={"X": X, "trials": trials})
    found = fit.mean({"X": X[[0, 7]], "trials": [10, 1000]}, kind="profile")
    check(found, fit, lambda a, b: [10, 1000] * special.expit(X[[0, 7]] @ [a, b]))
    intercept = fit.confint(kind="profile")["beta"][0]
    assert_allclose(found.interval[0], 10 * special.expit(intercept), rtol=1e-5)


def test_a_batch_is_its_replicates_with_nan_for_a_failure():
    data, designs = np.array([COUNTS, 0 * COUNTS, COUNTS[::-1]]), np.array([X, X, X**2])
    model = families.poisson_regression
    found = wf.fit_batch(model, data, covariates={"X": designs}).sf(2, kind="profile")
    alone = wf.fit(model, data[2], covariates={"X": designs[2]}).sf(2, kind="profile")
    for field in ("estimate", "se", "corrected", "interval"):
        assert_allclose(getattr(found, field)[2], getattr(alone, field), rtol=1e-5)
        assert np.isnan(getattr(found, field)[1]).all()
    assert found.to_frame().loc[(2, 2.0, 5), "upper"] == found.interval[2, 5, 1]
    assert "first 20 of 24 rows" in str(found)
    nothing = wf.fit_batch(families.poisson, np.zeros((2, 3)), method="ml")
    assert np.isnan(nothing.mean(kind="profile").interval).all()
    assert np.isnan(nothing.test({"rate": 1}).pvalue).all()


def test_a_pickled_or_traced_fit_derives_but_does_not_predict():
    fit = wf.fit(families.exponential, TIMES)
    found = pickle.loads(pickle.dumps(fit.derive(lambda rate: 1 / rate)))
    assert_allclose([found.estimate, found.se], [TIMES.mean(), TIMES.mean() / 8**0.5])
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.derive(lambda rate: 1 / rate).corrected == found.corrected
    with pytest.raises(ValueError, match="pickle"):
        copy.mean()
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(lambda fit: fit.derive(lambda rate: rate))(fit)


def test_a_mean_that_does_not_exist():
    with pytest.raises(wf.ModelError, match="mean does not exist"):
        wf.fit(families.cauchy, TIMES).mean()
    pareto = wf.Model(lambda x, a: jnp.log(a) - (a + 1) * jnp.log(x), support=(1, None))
    shapes = np.array([0.5, 1.0, 1.2, 3.0])
    with pytest.warns(RuntimeWarning, match="NaN for 2 of 4"):
        found = wf.fit_batch(pareto, np.exp(1 / shapes)[:, None] * np.ones(3)).mean()
    assert_allclose(found.estimate, [np.nan, np.nan, 6, 1.5])


def test_refusals():
    fit = wf.fit(families.weibull, TIMES)
    for p in (0, 1, 10, np.nan):
        with pytest.raises(wf.DataError, match="`p`"):
            fit.quantile(p)
    with pytest.raises(wf.DataError, match="without covariates"):
        fit.mean({"X": X})
    with pytest.raises(wf.ModelError, match=r"'shape'.*'k', 'lam'"):
        fit.derive(lambda shape: shape)
    with pytest.raises(wf.ModelError, match="NumPy"):
        fit.derive(lambda k: np.log(k))
    with pytest.raises(wf.ModelError, match="no value"):
        fit.derive(lambda k: jnp.log(-k))
    with pytest.raises(ValueError, match="DIVERGED"):
        wf.fit(families.poisson, [0, 0], throw=False).mean()
    pairs = wf.Model(
        lambda x, mu: jax.scipy.stats.norm.logpdf(x, mu).sum(),
        sampler=lambda key, mu: mu + jax.random.normal(key, (2,)),
        constraints={"mu": "real"},
    )
    with pytest.raises(ValueError, match="vectors"):
        wf.fit(pairs, X).quantile(0.5)

    frame = pd.DataFrame(X, columns=["one", "dose"])
    fit = wf.fit(families.poisson_regression, COUNTS, covariates={"X": frame})
    for new, message in [
        ({}, "lacks 'X'"),
        ({"X": X, "offset": 1.0}, "has 'offset'"),
        ({"X": X[0]}, r"shape \(1, 2\)"),
        ({"X": frame[["dose", "one"]]}, "same order"),
        ({"X": X * np.nan}, "missing"),
    ]:
        with pytest.raises(wf.DataError, match=message):
            fit.mean(new)
    with pytest.raises(wf.DataError, match=r"x\[:, None\]"):
        fit.cdf([1, 2, 3])
