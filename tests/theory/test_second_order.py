"""The bias and variance to order 1/n², against exact sampling distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import wfjax as wf

EXPONENTIAL, WEIBULL = wf.families.exponential, wf.families.weibull
SIZES = np.array([200, 300, 400, 600, 800, 1200])


def coefficients(function, *arguments, **options):
    """Those of 1/n and 1/n², each over the flat parameters."""
    first, both = (
        np.concatenate([np.ravel(v) for v in function(*arguments, order=k, **options).values()])
        for k in (1, 2)
    )
    return first, both - first


def assert_series(exact, model, truth, rtol=1e-5, **options):
    """`exact(n)` gives the bias and the variance, whose series are found by extrapolation."""
    values = np.array([exact(n) for n in SIZES]) * SIZES[:, None]
    series = np.polynomial.polynomial.polyfit(1 / SIZES, values, len(SIZES) - 1)[:2]
    for function, expected in zip((wf.bias, wf.variance), series.T, strict=True):
        assert_allclose(
            np.ravel(coefficients(function, model, truth, 1, **options)), expected, rtol
        )


def over_counts(distribution, estimator, truth):
    """The bias and variance of a function of a count, leaving out tails of 1e-16."""
    counts = np.arange(distribution.ppf(1e-16), distribution.isf(1e-16) + 1)
    errors, mass = np.array([estimator(k) for k in counts]) - truth, distribution.pmf(counts)
    return mass @ errors, mass @ (errors - mass @ errors) ** 2


@pytest.mark.parametrize(
    ("prior", "offset"),
    [(None, 0), (wf.priors.flat(), -1), (lambda rate: -4 * jnp.log(rate), 3)],
)
def test_an_exponential_rate_under_a_power_prior(prior, offset):
    def exact(n):
        estimate = stats.invgamma(n, scale=2.0 * (n - offset))
        return estimate.mean() - 2.0, estimate.var()

    assert_series(exact, EXPONENTIAL, {"rate": 2.0}, method="wf", prior=prior)


def test_a_poisson_log_rate_under_a_normal_prior():
    def exact(n):
        def estimate(total):
            return optimize.brentq(lambda t: total - n * np.exp(t) - t / 4 - 0.5, -9, 9, xtol=1e-15)

        return over_counts(stats.poisson(n * np.exp(0.7)), estimate, 0.7)

    def poisson(x, t):
        return x * t - jnp.exp(t) - gammaln(x + 1)

    assert_series(exact, poisson, {"t": 0.7}, method="wf", prior=wf.priors.normal(0, 2))


def test_a_censored_exponential_rate():
    rate, limit = 1.5, 0.8

    def exact(n):
        """The estimate is failures over exposure, and 1 / T = ∫ exp(-sT) ds."""

        def integrand(u, power):
            s = u / n
            survives = np.exp(-(rate + s) * limit)
            fails = rate * (1 - survives) / (rate + s)
            once = n * fails * (fails + survives) ** (n - 1)
            twice = once + n * (n - 1) * fails**2 * (fails + survives) ** (n - 2)
            return (once if power == 1 else s * twice) / n

        mean, square = (integrate.quad(integrand, 0, 200, (k,), epsabs=1e-13)[0] for k in (1, 2))
        return mean - rate, square - mean**2

    assert_series(exact, EXPONENTIAL, {"rate": rate}, rtol=1e-4, censor_at=limit)


def test_wallace_freeman_for_one_inspection():
    """Only the count that failed by time 1 is seen, and the information is 1 / (e^rate - 1)."""

    def exact(n):
        def estimate(failed):
            def slope(rate):
                penalty = 2 * rate / (1 + rate**2) + 0.5 / np.expm1(-rate)
                return failed / np.expm1(rate) - (n - failed) - penalty

            return optimize.brentq(slope, 1e-3, 20, xtol=1e-15)

        return over_counts(stats.binom(n, -np.expm1(-0.6)), estimate, 0.6)

    options = {"prior": wf.priors.half_cauchy(), "scheme": wf.schemes.inspections([1.0])}
    assert_series(exact, EXPONENTIAL, {"rate": 0.6}, method="wf", **options)


@pytest.mark.parametrize("function", [wf.bias, wf.variance])
def test_late_entry_and_a_constant_left_out_are_the_truncated_density(function):
    def truncated(x, k, lam):
        return WEIBULL.logpdf(x, k, lam) + (0.7 / lam) ** k

    options = {"method": "wf", "prior": wf.priors.half_cauchy(), "censor_at": 1.9}
    given = {"support": (0.7, np.inf), "constraints": WEIBULL.constraints}
    truth = {"k": 2.0, "lam": 1.2}
    expected = coefficients(function, wf.Model(truncated, **given), truth, 30, **options)
    late = coefficients(function, WEIBULL, truth, 30, entry=0.7, **options)
    bare = wf.Model(WEIBULL.logpdf, normalize=True, **given)
    assert_allclose(late, expected, rtol=1e-7)
    assert_allclose(coefficients(function, bare, truth, 30, **options), expected, rtol=1e-7)


@pytest.mark.parametrize("p", [2, 7, 11])
def test_a_linear_regression_of_up_to_twelve_parameters(p):
    """n times the squared estimate of sigma is a chi-square on n - p degrees of freedom."""
    n, sigma = 30, 2.0
    X = np.random.default_rng(p).normal(size=(n, p))
    X[:, 0], X[:, 1] = 1.0, 2000 + 5 * X[:, 1]  # A year is nearly collinear with the intercept.
    arguments = wf.families.gaussian_regression, {"beta": np.ones(p), "sigma": sigma}
    bias, variance = (f(*arguments, covariates={"X": X}, order=2) for f in (wf.bias, wf.variance))
    series = -(p / 2 + 1 / 4) / n + (1 / 32 - p * (p + 1) / 8) / n**2
    assert_allclose(bias["sigma"], sigma * series, rtol=1e-7)
    assert_allclose(variance["sigma"], sigma**2 * (1 / (2 * n) - 1 / (8 * n**2)), rtol=1e-7)
    assert_allclose(variance["beta"], sigma**2 * (np.linalg.pinv(X) ** 2).sum(axis=1), rtol=1e-7)
    assert_allclose(bias["beta"] / np.sqrt(variance["beta"]), 0.0, atol=1e-7)


def test_a_logistic_regression_on_two_groups_is_two_logits():
    def logit(p):
        def exact(n):
            return over_counts(stats.binom(n, p), lambda k: special.logit(k / n), special.logit(p))

        values = np.array([exact(n) for n in SIZES]) * SIZES[:, None]
        return np.polynomial.polynomial.polyfit(1 / SIZES, values, len(SIZES) - 1)[:2]

    X = np.column_stack([np.ones(25), np.arange(25) >= 10])
    first, second = (
        np.array([1 / n, 1 / n**2]) @ logit(special.expit(eta))
        for n, eta in [(10, -0.4), (15, 0.5)]
    )
    arguments = wf.families.logistic_regression, {"beta": np.array([-0.4, 0.9])}
    bias, variance = (f(*arguments, covariates={"X": X}, order=2) for f in (wf.bias, wf.variance))
    assert_allclose(bias["beta"], [first[0], second[0] - first[0]], rtol=1e-5)
    assert_allclose(variance["beta"], [first[1], second[1] + first[1]], rtol=1e-5)


@pytest.mark.parametrize("function", [wf.bias, wf.variance])
def test_a_list_of_sizes_gives_a_leading_axis(function):
    truth = {"k": 2.0, "lam": 1.0}
    together = function(WEIBULL, truth, [10, 40], order=2)["k"]
    assert list(together) == [function(WEIBULL, truth, n, order=2)["k"] for n in (10, 40)]


def test_the_first_order_variance_is_the_inverse_information_under_jit_and_type_two():
    def variance(rate):
        return wf.variance(EXPONENTIAL, {"rate": rate}, 20, method="firth")["rate"]

    assert_allclose(jax.jit(variance)(3.0), 9 / 20, rtol=1e-7)
    stopped = wf.variance(EXPONENTIAL, {"rate": 3.0}, 20, scheme=wf.schemes.type_two(8))
    assert_allclose(stopped["rate"], 9 / 8, rtol=1e-7)


def shifted_gamma(shape):
    return wf.Model(
        lambda x, loc: (shape - 1) * jnp.log(x - loc) - (x - loc) - gammaln(shape),
        support=lambda loc: (loc, jnp.inf),
        constraints={"loc": "real"},
    )


def test_each_result_asks_only_for_the_moments_that_it_needs():
    """Moments of rank r hold E[(x - loc)^-r], which is finite for a shape above r."""
    assert np.isfinite(wf.variance(shifted_gamma(4.7), {"loc": 0.0}, 50, order=2)["loc"])
    assert np.isfinite(wf.bias(shifted_gamma(5.7), {"loc": 0.0}, 50, order=2)["loc"])
    for shape in (4.7, 5.0):
        with pytest.raises(wf.ModelError, match=r"up to order 5.*infinite"):
            wf.bias(shifted_gamma(shape), {"loc": 0.0}, 50, order=2)


def test_a_kink_in_a_higher_derivative_is_refused():
    def two_piece(x, mu):
        return -(((x - mu) / jnp.where(x < mu, 1.0, 2.0)) ** 2) / 2 - jnp.log(4.5 * jnp.pi) / 2

    with pytest.raises(wf.ModelError, match="kink"):
        wf.bias(wf.Model(two_piece, support="real"), {"mu": 0.0}, 50, order=2)


def test_digits_lost_to_collinear_parameters_are_refused():
    def trend(y, a, b, year):
        return jax.scipy.stats.poisson.logpmf(y, jnp.exp(a + b * year))

    model = wf.Model(trend, support="counts", constraints={"a": "real", "b": "real"})
    with pytest.raises(wf.ModelError, match="Centre a covariate"):
        wf.bias(model, {"a": -19.0, "b": 0.01}, covariates={"year": np.arange(2000, 2008)}, order=2)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"order": 3}, ValueError, "`order` must be 1 or 2"),
        ({"n": []}, ValueError, "empty list"),
        ({"n": None}, ValueError, "sample size"),
        ({"method": "firth"}, wf.ModelError, "covers"),
        ({"scheme": wf.schemes.type_two(8)}, wf.ModelError, "independent rows"),
        (
            {
                "model": wf.families.poisson_regression,
                "params": {"beta": np.zeros(13)},
                "covariates": {"X": np.eye(20, 13)},
            },
            wf.ModelError,
            "at most 12 parameters",
        ),
    ],
)
def test_what_is_not_covered_is_refused(changes, error, message):
    arguments = {"model": EXPONENTIAL, "params": {"rate": 2.0}, "n": 20, "order": 2}
    with pytest.raises(error, match=message):
        wf.bias(**arguments | changes)


def test_the_second_order_is_refused_under_jit():
    with pytest.raises(wf.ModelError, match="outside the transformation"):
        jax.make_jaxpr(lambda rate: wf.bias(EXPONENTIAL, {"rate": rate}, 20, order=2))(2.0)
