"""A fit without an estimate says why, and hard but sound data fit."""

import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pandas as pd
import pytest
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import wfjax as wf
from wfjax import Status, families

SAMPLE = np.array([1.2, 1.9, 2.3, 3.1, 4.4])
GROUP = np.repeat([0.0, 1.0], 4)
DESIGN = np.column_stack([np.ones(8), GROUP])
DOSE = np.column_stack([np.ones(8), np.arange(8) - 3.5])
UNDERDISPERSED = [3, 4, 4, 5, 4, 3, 5, 4]
FLAT = wf.priors.flat()


def weibull(x, k, lam):
    return jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k


def normal(x, mu, sigma):
    return -0.5 * jnp.log(2 * jnp.pi * sigma**2) - (x - mu) ** 2 / (2 * sigma**2)


def poisson(x, rate):
    return x * jnp.log(rate) - rate - gammaln(x + 1)


def negbin(x, mu, size):
    constant = gammaln(x + size) - gammaln(size) - gammaln(x + 1)
    return constant + size * jnp.log(size / (size + mu)) + x * jnp.log(mu / (size + mu))


def zero_inflated(x, p, rate):
    return jnp.log(p * (x == 0) + (1 - p) * jnp.exp(poisson(x, rate)))


def logistic(y, beta, X):
    return y * log_sigmoid(X @ beta) + (1 - y) * log_sigmoid(-X @ beta)


def failure(status, model, data, *args, method="ml", **kwargs):
    """The message of a fit that must end with `status`."""
    with pytest.raises(wf.ConvergenceError) as caught:
        wf.fit(model, data, *args, method=method, **kwargs)
    assert caught.value.fit.status == status, str(caught.value)
    assert not caught.value.fit.converged
    return str(caught.value)


def assert_params(fit, rtol=1e-6, **expected):
    assert fit.status == Status.CONVERGED
    for name, value in expected.items():
        assert_allclose(fit.params[name], value, rtol=rtol, err_msg=name)


def root(function, low, high):
    """The root of a function of a positive number, bracketed in its logarithm."""
    return np.exp(optimize.brentq(lambda t: function(np.exp(t)), *np.log([low, high]), xtol=1e-14))


def weibull_estimate(x, censored=None, lost=0):
    """Solve the profile score. WF with a flat prior has `lost` = 1, as |I| is 1.64 / lam²."""
    x = np.asarray(x, float)
    seen = np.ones(len(x), bool) if censored is None else ~np.asarray(censored)
    logs, r = np.log(x / x.max()), seen.sum()

    def log_scale(k):
        return (special.logsumexp(k * logs) - np.log(r - lost / k)) / k

    def score(k):
        z = logs - log_scale(k)
        return r / k + z[seen].sum() - np.exp(k * z) @ z

    k = root(score, 0.5 if lost else 1e-4, 1e12)
    return {"k": k, "lam": x.max() * np.exp(log_scale(k))}


def gamma_estimate(x):
    ratio = x / x.mean() - 1
    gap = np.mean(ratio - np.log(x / x.mean()))
    a = root(lambda a: np.log(a) - special.digamma(a) - gap, 1e-4, 1e9)
    return {"a": a, "scale": x.mean() / a}


UP, DOWN, NIL = "rises towards +infinity", "falls towards -infinity", "falls towards 0"
RUNAWAYS = {
    "equal weibull": (weibull, [5.0] * 4, f"k {UP}", "lam"),
    "equal tiny weibull": (weibull, [5e-9] * 4, f"k {UP}", "lam"),
    "one weibull": (weibull, [5.0], f"k {UP}", "lam"),
    "equal normal": (families.normal, [0.1] * 3, f"sigma {NIL}", "mu"),
    "all nil normal": (families.normal, [0.0] * 4, f"sigma {NIL}", "mu"),
    "equal lognormal": (families.lognormal, [7.0] * 5, f"sigma {NIL}", "mu"),
    "equal gamma": (families.gamma, [5.0] * 4, f"a {UP}", None),
    "equal beta": (families.beta, [0.3] * 4, f"a {UP}", None),
    "equal gumbel": (families.gumbel, [5.0] * 4, f"sigma {NIL}", None),
    "equal angles": (families.von_mises, [1.0] * 4, f"kappa {UP}", "mu"),
    "mostly tied cauchy": (families.cauchy, [2.0, 2, 2, 2, 1, 5], f"sigma {NIL}", None),
    "no events": (poisson, [0] * 6, f"rate {NIL}", None),
    "no successes": (families.bernoulli, [0] * 6, f"p {NIL}", None),
    "no failures": (families.bernoulli, [1] * 6, "p rises towards 1", None),
    "no waiting": (families.geometric, [0] * 6, "p rises towards 1", None),
    "all ones": (families.zero_truncated_poisson, [1] * 6, f"rate {NIL}", None),
    "underdispersed": (negbin, UNDERDISPERSED, f"size {UP}", "mu"),
    "variance equals mean": (families.negative_binomial, [1, 1, 1, 1, 5, 3, 3, 1], UP, "mu"),
    "no inflation": (zero_inflated, [3, 4, 5, 2], f"p {NIL}", "rate"),
    "light tails": (families.student_t, np.linspace(-1, 1, 9), f"df {UP}", "mu"),
    "light lomax": (families.lomax, SAMPLE, f"a {UP}", None),
}


@pytest.mark.parametrize("case", RUNAWAYS)
def test_runaway_is_named(case):
    model, data, named, still = RUNAWAYS[case]
    message = failure(Status.DIVERGED, model, data)
    assert named in message
    assert f"{still} rises" not in message
    assert f"{still} falls" not in message


def test_lone_failure_at_the_last_time():
    censored = [True, True, True, False]
    assert f"k {UP}" in failure(Status.DIVERGED, weibull, [40.0, 55, 70, 90], censored=censored)


def test_every_row_censored():
    message = failure(Status.DIVERGED, families.exponential, SAMPLE, censored=[True] * 5)
    assert f"rate {NIL}" in message


def test_two_touching_intervals():
    data = stats.CensoredData(interval=[[1.0, 2.0]] * 4 + [[2.0, 3.0]] * 2)
    assert f"sigma {NIL}" in failure(Status.DIVERGED, families.normal, data)


def test_weights_that_leave_one_value():
    assert f"k {UP}" in failure(Status.DIVERGED, weibull, SAMPLE, weights=[0, 0, 4, 0, 0])


@pytest.mark.parametrize(
    ("model", "y", "X", "named"),
    [
        (logistic, GROUP, DOSE, f"beta[1] {UP}"),
        (logistic, 1 - GROUP, DOSE * [1, 1e-9], f"beta[1] {DOWN}"),
        (logistic, GROUP, DOSE * [1, 1e9], f"beta[1] {UP}"),
        (logistic, [0, 1, 0, 1, 1, 1, 1, 1], DESIGN, f"beta[1] {UP}"),
        (logistic, np.zeros(8), DOSE, f"beta[0] {DOWN}"),
        (families.probit_regression, GROUP, DOSE, f"beta[1] {UP}"),
        (families.poisson_regression, [2, 1, 4, 3, 0, 0, 0, 0], DESIGN, f"beta[1] {DOWN}"),
        (families.gaussian_regression, DOSE @ [1.0, 0.3], DOSE, f"sigma {NIL}"),
        (families.negative_binomial_regression, UNDERDISPERSED, DESIGN, f"size {UP}"),
    ],
    ids=["separated", "small", "large", "quasi", "nil", "probit", "empty", "exact", "dispersion"],
)
def test_regression_runaway_is_named(model, y, X, named):
    assert named in failure(Status.DIVERGED, model, y, {"beta": np.zeros(2)}, covariates={"X": X})


def test_runaway_column_is_named_alone():
    X = pd.DataFrame({"one": 1.0, "treated": GROUP, "age": [3.0, 5, 6, 4, 2, 7, 4, 5]})
    y = [0, 1, 0, 1, 1, 1, 1, 1]
    message = failure(Status.DIVERGED, families.logistic_regression, y, covariates={"X": X})
    assert "treated" in message
    assert "age" not in message


def test_group_without_a_failure():
    times, model = [3.0, 5, 6, 9, 10, 10, 10, 10], families.weibull_regression
    message = failure(Status.DIVERGED, model, times, covariates={"X": DESIGN}, censored=GROUP > 0)
    assert f"beta[1] {UP}" in message


@pytest.mark.parametrize("slope", [40.0, 2000.0])
def test_start_on_the_plateau_of_separation(slope):
    failure(Status.DIVERGED, logistic, GROUP, {"beta": [0.0, slope]}, covariates={"X": DOSE})


@pytest.mark.parametrize("size", [1e6, 1e12])
def test_start_on_the_plateau_of_dispersion(size):
    failure(Status.DIVERGED, negbin, UNDERDISPERSED, {"mu": 4.0, "size": size})


def test_loose_tolerance_does_not_accept_a_plateau():
    failure(Status.DIVERGED, families.logistic_regression, GROUP, covariates={"X": DOSE}, tol=1e-2)


def test_unbounded_likelihood():
    message = failure(
        Status.DIVERGED,
        lambda x, k, lam, loc: weibull(x - loc, k, lam),
        [10.1, 10.2, 10.6, 11.9, 15, 24],
        {"k": 3.0, "lam": 6.0, "loc": 8.0},
        support=lambda loc: (loc, jnp.inf),
    )
    assert "loc rises" in message


@pytest.mark.parametrize(
    ("model", "data", "covariates", "named"),
    [
        (families.logistic_regression, GROUP, {"X": DOSE}, f"beta[1] {UP}"),
        # Each group's log odds has the score y - 1/2 - 3p, which has no root at y = 0.
        (families.logistic_regression, [0, 1, 0, 1, 0, 0, 0, 0], {"X": DESIGN}, f"beta[1] {DOWN}"),
        (weibull, [5.0] * 4, None, f"k {UP}"),
        # The variance is S / (n - 2).
        (families.normal, [1.0, 2.0], None, f"sigma {UP}"),
    ],
    ids=["separated", "quasi", "equal", "two rows"],
)
def test_wf_diverges_under_a_flat_prior(model, data, covariates, named):
    message = failure(Status.DIVERGED, model, data, covariates=covariates, method="wf", prior=FLAT)
    assert named in message
    assert "prior" in message


def test_wf_diverges_under_a_normal_prior():
    # Half the log-determinant falls like -beta[0]² / 2, which this prior cannot offset.
    X = np.column_stack([np.ones(5), np.linspace(-1, 1, 5)])
    options = {"covariates": {"X": X}, "method": "wf", "prior": wf.priors.normal(0, 2.5)}
    assert f"beta[0] {UP}" in failure(
        Status.DIVERGED, families.probit_regression, [1] * 5, **options
    )


@pytest.mark.parametrize("method", ["wf", "median"])
def test_adjusted_runaway_ends_before_rounding_takes_over(method):
    # Binomial counts vary less than any negative binomial's.
    X = np.column_stack([np.ones(30), np.linspace(-1, 1, 30)])
    y = np.random.default_rng(0).binomial(8, 0.5 + 0.2 * X[:, 1])
    prior = {"beta": wf.priors.normal(0, 10), "size": wf.priors.half_cauchy()}
    options = {"covariates": {"X": X}, "method": method, "prior": prior, "throw": False}
    fit = wf.fit(families.negative_binomial_regression, y, **options)
    assert fit.status == Status.DIVERGED
    assert 100 < fit.params["size"] < 1e5


@pytest.mark.parametrize("method", ["wf", "corrected"])
def test_methods_built_on_ml_diverge_with_it(method):
    assert f"rate {NIL}" in failure(Status.DIVERGED, poisson, [0] * 6, method=method)


def test_runaway_to_the_end_of_the_prior():
    message = failure(Status.DIVERGED, weibull, SAMPLE, method="wf", prior=wf.priors.uniform(0, 2))
    assert "lam rises towards 2" in message
    assert "lighter tails" not in message


def test_remedies_for_divergence_work():
    assert_params(wf.fit(poisson, [0] * 6, prior=wf.priors.gamma(2, 1)), rate=1.5 / 7)
    fit = wf.fit(negbin, UNDERDISPERSED, method="ml", bounds={"size": (0.1, 100)})
    assert fit.status == Status.BOUNDARY
    assert_allclose([fit.params["mu"], fit.params["size"]], [4, 100])


@pytest.mark.parametrize("method", ["ml", "wf", "firth"])
@pytest.mark.parametrize(
    ("model", "named", "sound"),
    [
        (lambda x, left, right, sd: normal(x, left + right, jnp.exp(sd)), "left, right", "sd"),
        (lambda x, k, unit, size: weibull(x, k, unit * size), "unit, size", "k,"),
        (lambda x, k, lam, spare: weibull(x, k, lam), "spare", "lam"),
    ],
    ids=["sum", "product", "unused"],
)
def test_unidentified_parameters_are_named(model, named, sound, method):
    prior = wf.priors.cauchy()
    message = failure(Status.SINGULAR, model, SAMPLE, method=method, prior=prior)
    assert named in message
    assert sound not in message


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_collinear_columns_are_named(unit):
    X = pd.DataFrame(
        {"base": 1.0, "dose": DOSE[:, 1], "treated": GROUP * unit, "control": 1 - GROUP}
    )
    y = [0, 1, 1, 0, 1, 0, 0, 1]
    message = failure(Status.SINGULAR, families.logistic_regression, y, covariates={"X": X})
    assert all(name in message for name in ("base", "treated", "control"))
    assert "dose" not in message


@pytest.mark.parametrize(
    ("extra", "weights"),
    [(np.zeros(8), None), (0.1 * DOSE[:, 1] + 0.7, None), (np.eye(8)[0], 1 - np.eye(8)[0])],
    ids=["nil", "rounded", "weightless"],
)
def test_column_without_information(extra, weights):
    X = pd.DataFrame({"base": 1.0, "dose": DOSE[:, 1], "extra": extra})
    model = families.poisson_regression
    message = failure(Status.SINGULAR, model, UNDERDISPERSED, covariates={"X": X}, weights=weights)
    assert "extra" in message


def test_more_columns_than_rows():
    X = np.random.default_rng(0).normal(size=(3, 5))
    failure(Status.SINGULAR, families.poisson_regression, [1, 4, 2], covariates={"X": X})


def test_two_parameters_for_one_probability():
    def model(x, a, b):
        return x * jnp.log(a / (a + b)) + (1 - x) * jnp.log(b / (a + b))

    assert "a, b" in failure(Status.SINGULAR, model, [0, 1, 1, 0, 1])


def test_ridge_of_maxima():
    # The likelihood of two Cauchy values is constant on the half circle that joins them.
    assert "mu, sigma" in failure(Status.SINGULAR, families.cauchy, [1.0, 3.0])


def test_one_inspection_time():
    data = stats.CensoredData(left=[1.0] * 3, right=[1.0] * 2)
    assert "mu, sigma" in failure(Status.SINGULAR, families.normal, data)


def test_start_at_a_stationary_point_that_is_no_maximum():
    fit = wf.fit(lambda x, mu: jstats.cauchy.logpdf(x, mu), [-5.0, 5.0], {"mu": 0.0}, method="ml")
    assert_allclose(abs(fit.params["mu"]), np.sqrt(24))


def test_singular_replicate_in_a_batch():
    X = np.stack([DESIGN, np.ones((8, 2)), DESIGN])
    y = np.tile([1, 2, 3, 2, 5, 7, 6, 6], (3, 1))
    fits = wf.fit_batch(families.poisson_regression, y, covariates={"X": X}, method="ml")
    assert_array_equal(fits.status, [Status.CONVERGED, Status.SINGULAR, Status.CONVERGED])
    assert_allclose(fits.params["beta"], np.log([[2, 3], [np.nan] * 2, [2, 3]]))


@pytest.mark.parametrize("method", ["ml", "wf"])
def test_too_few_steps(method):
    message = failure(Status.MAX_STEPS, weibull, SAMPLE, method=method, prior=FLAT, max_steps=1)
    assert "max_steps" in message


def test_too_few_steps_in_a_batch():
    fits = wf.fit_batch(weibull, [SAMPLE, SAMPLE**2], method="ml", max_steps=1)
    assert_array_equal(fits.status, Status.MAX_STEPS)
    assert np.isnan(fits.params["k"]).all()


def mass_one_below_two(x, rate):
    return jnp.log(rate) - rate * x - jnp.maximum(rate - 2, 0) ** 3


def test_expectations_are_checked_at_the_estimate():
    model = wf.Model(mass_one_below_two, support="positive", constraints={"rate": "positive"})
    assert_params(wf.fit(model, SAMPLE, {"rate": 1.0}, method="ml"), rate=1 / SAMPLE.mean())
    assert "mass" in failure(Status.INEXACT, model, SAMPLE / 100, {"rate": 1.0})
    fits = wf.fit_batch(model, [SAMPLE, SAMPLE / 100], {"rate": 1.0}, method="ml")
    assert_array_equal(fits.status, [Status.CONVERGED, Status.INEXACT])
    assert_allclose(fits.params["rate"], [1 / SAMPLE.mean(), np.nan])


def test_estimate_with_infinite_information():
    # The likelihood has an interior maximum, but with xi below -1/2.
    data = stats.genpareto(-0.7).ppf((np.arange(100) + 0.5) / 100)
    assert "information" in failure(Status.INEXACT, families.generalized_pareto, data)


def test_short_tail_with_finite_information():
    data = stats.genpareto(-0.35).ppf((np.arange(40) + 0.5) / 40)
    xi, _, sigma = stats.genpareto.fit(data, floc=0)
    assert -0.5 < xi < -1 / 3
    fit = wf.fit(families.generalized_pareto, data, method="ml")
    assert_params(fit, rtol=1e-3, sigma=sigma, xi=xi)
    assert_allclose(fit.se["xi"], (1 + xi) / np.sqrt(40), rtol=1e-3)


def test_no_finite_likelihood_anywhere():
    def prior(k, lam):
        return jnp.log(-k * lam)

    with pytest.raises((wf.ConvergenceError, wf.ModelError), match="prior"):
        wf.fit(weibull, SAMPLE, prior=prior)


@pytest.mark.parametrize("model", [weibull, families.weibull], ids=["bare", "family"])
@pytest.mark.parametrize(("method", "lost"), [("ml", 0), ("wf", 1)])
def test_failed_replicates_have_their_status(model, method, lost):
    data = np.tile(SAMPLE, (7, 1))
    data[[0, 1, 2, 3], [0, 1, 2, 3]] = np.nan, -1.0, np.inf, 0.0
    data[5] = 5.0
    fits = wf.fit_batch(model, data, method=method, prior=FLAT)
    ends = [Status.CONVERGED, Status.DIVERGED, Status.CONVERGED]
    assert_array_equal(fits.status, [Status.INVALID_DATA] * 4 + ends)
    good = np.array([0, 0, 0, 0, 1, 0, 1], bool)
    assert_array_equal(fits.converged, good)
    for name, value in weibull_estimate(SAMPLE, lost=lost).items():
        assert_allclose(fits.params[name], np.where(good, value, np.nan), rtol=1e-7)
        assert_array_equal(np.isfinite(fits.se[name]), good)
    assert_array_equal(np.isfinite(fits.loglik), good)


@pytest.mark.parametrize("model", [poisson, families.poisson], ids=["bare", "family"])
def test_invalid_counts_in_a_batch(model):
    fits = wf.fit_batch(model, [[1, 2.5, 3], [1, -2, 3], [1, 2, 6]], method="ml")
    assert_array_equal(fits.status, [Status.INVALID_DATA] * 2 + [Status.CONVERGED])
    assert_allclose(fits.params["rate"], [np.nan, np.nan, 3])


def test_batch_with_no_valid_replicate():
    fits = wf.fit_batch(families.weibull, [[1, np.nan, 2], [1, -1, 2]], method="ml")
    assert_array_equal(fits.status, Status.INVALID_DATA)


@pytest.mark.parametrize(
    ("status", "model", "data", "options"),
    [
        (Status.DIVERGED, weibull, [5.0] * 4, {}),
        (Status.SINGULAR, lambda x, k, a, b: weibull(x, k, a * b), SAMPLE, {}),
        (Status.MAX_STEPS, weibull, SAMPLE, {"max_steps": 1}),
    ],
)
def test_failure_without_throwing(status, model, data, options):
    fit = wf.fit(model, data, method="ml", throw=False, **options)
    assert fit.status == status
    assert not fit.converged
    assert status.name in repr(fit)


def test_bad_data_raise_even_without_throwing():
    with pytest.raises(wf.DataError):
        wf.fit(families.weibull, [1.0, -2.0, 3.0], throw=False)


UNITS = [1e-9, 1e-4, 1e5, 1e9]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(("method", "lost"), [("ml", 0), ("wf", 1)])
def test_units_of_a_weibull(unit, method, lost):
    fit = wf.fit(weibull, SAMPLE * unit, method=method, prior=FLAT)
    assert_params(fit, **weibull_estimate(SAMPLE * unit, lost=lost))
    assert_allclose(fit.se["k"], fit.params["k"] * np.sqrt(6 / 5) / np.pi, rtol=1e-6)


@pytest.mark.parametrize("unit", UNITS)
def test_units_of_jax_densities(unit):
    x = SAMPLE * unit
    fit = wf.fit(lambda x, a, scale: jstats.gamma.logpdf(x, a, scale=scale), x, method="ml")
    assert_params(fit, **gamma_estimate(x))
    fit = wf.fit(lambda x, m, s: jstats.norm.logpdf(x, m, s), x - 3 * unit, prior=FLAT)
    assert_params(fit, m=x.mean() - 3 * unit, s=x.std(ddof=2))


@pytest.mark.parametrize("centre", [1e6, -1e9, 1.7e9])
def test_small_spread_far_from_nil(centre):
    x = centre + SAMPLE
    fit = wf.fit(families.normal, x, prior=FLAT)
    assert_params(fit, sigma=x.std(ddof=2))
    assert_allclose(fit.params["mu"] - centre, SAMPLE.mean(), atol=1e-5)


@pytest.mark.parametrize("spread", [1e-2, 1e-4, 1e-6])
def test_nearly_equal_weibull(spread):
    x = 50 * (1 + spread * SAMPLE)
    assert_params(wf.fit(weibull, x, method="ml"), **weibull_estimate(x))


@pytest.mark.parametrize("spread", [1e-2, 1e-3])
def test_nearly_equal_gamma(spread):
    x = 50 * (1 + spread * SAMPLE)
    assert_params(wf.fit(families.gamma, x, method="ml"), rtol=1e-5, **gamma_estimate(x))


def test_gamma_beyond_rounding_is_not_called_divergent():
    x = 50 * (1 + 1e-6 * SAMPLE)
    fit = wf.fit(families.gamma, x, method="ml", throw=False)
    assert fit.status != Status.DIVERGED
    if fit.converged:
        assert_params(fit, rtol=1e-2, a=x.mean() ** 2 / x.var())


def test_tiny_proportions():
    # So near nil, a beta is a gamma of rate b.
    limit = gamma_estimate(SAMPLE * 1e-9)
    fit = wf.fit(families.beta, SAMPLE * 1e-9, method="ml")
    assert_params(fit, rtol=1e-4, a=limit["a"], b=1 / limit["scale"])


@pytest.mark.parametrize("model", [weibull, families.weibull], ids=["bare", "family"])
def test_heavy_censoring(model):
    times = np.r_[SAMPLE * 200, np.full(495, 1000.0)]
    fit = wf.fit(model, times, censored=times == 1000, method="ml")
    assert_params(fit, **weibull_estimate(times, times == 1000))


def test_heavy_censoring_by_wf():
    # The information is (1 - exp(-rate c)) / rate².
    times = np.r_[SAMPLE * 200, np.full(495, 1000.0)]
    rate = root(lambda r: 6 / r - times.sum() - 500 / np.expm1(1000 * r), 1e-9, 1e-2)
    fit = wf.fit(lambda x, r: jnp.log(r) - r * x, times, censored=times == 1000, prior=FLAT)
    assert_params(fit, r=rate)


@pytest.mark.parametrize("decades", [6, 30])
def test_values_over_many_decades(decades):
    x = np.logspace(-decades, decades / 2, 12)
    assert_params(wf.fit(weibull, x, method="ml"), **weibull_estimate(x))
    assert_params(wf.fit(families.gamma, x, method="ml"), **gamma_estimate(x))
    fit = wf.fit(families.lognormal, x, prior=FLAT)
    assert_params(fit, mu=np.log(x).mean(), sigma=np.log(x).std(ddof=2))


@pytest.mark.parametrize("mean", [10**4, 10**7, 10**9])
def test_large_poisson_counts(mean):
    counts = np.random.default_rng(0).poisson(mean, 6)
    fit = wf.fit(poisson, counts, prior=FLAT)
    assert_params(fit, rtol=1e-9, rate=(counts.sum() + 0.5) / 6)
    assert_allclose(fit.se["rate"], np.sqrt(counts.mean() / 6), rtol=1e-4)


@pytest.mark.parametrize("unit", [10**3, 10**6, 10**9])
def test_large_overdispersed_counts(unit):
    x = np.round(SAMPLE * unit)

    def score(size):
        return np.mean(special.digamma(x + size) - special.digamma(size)) - np.log1p(
            x.mean() / size
        )

    assert_params(wf.fit(negbin, x, method="ml"), rtol=1e-5, mu=x.mean(), size=root(score, 1, 50))


def test_gross_outlier():
    x = np.r_[np.tile(SAMPLE, 3), -1e6]
    mu, sigma = stats.gumbel_r.fit(x)
    assert_params(wf.fit(families.gumbel, x, method="ml"), mu=mu, sigma=sigma)


def test_rare_event_in_a_billion_trials():
    fit = wf.fit(families.bernoulli, [0, 1], weights=[1e9 - 3, 3], prior=FLAT)
    assert_params(fit, p=3.5 / (1e9 + 1))


@pytest.mark.parametrize(
    "start", [(500.0, 1e-3), (1e-8, 1e8), (1e4, 1e4), (1e-200, 1e-200)], ids=str
)
@pytest.mark.parametrize(("method", "lost"), [("ml", 0), ("wf", 1)])
def test_hopeless_start(start, method, lost):
    fit = wf.fit(weibull, SAMPLE, start, method=method, prior=FLAT)
    assert_params(fit, **weibull_estimate(SAMPLE, lost=lost))


def test_start_whose_support_misses_the_data():
    data = stats.genpareto(0.2).ppf((np.arange(30) + 0.5) / 30)
    fit = wf.fit(families.generalized_pareto, data, {"sigma": 0.1, "xi": -0.4}, method="ml")
    xi, _, sigma = stats.genpareto.fit(data, floc=0)
    assert_params(fit, rtol=1e-3, sigma=sigma, xi=xi)


@pytest.mark.parametrize(
    ("model", "y", "start", "expected"),
    [
        (families.poisson_regression, [1, 2, 3, 2, 5, 7, 6, 6], [800.0, 0], np.log([2, 3])),
        (logistic, [0, 0, 0, 1, 0, 1, 1, 1], [-900.0, 2000], np.log([1 / 3, 9])),
    ],
    ids=["overflow", "plateau"],
)
def test_hopeless_start_in_a_regression(model, y, start, expected):
    fit = wf.fit(model, y, {"beta": start}, covariates={"X": DESIGN}, method="ml")
    assert_params(fit, beta=expected)


@pytest.mark.parametrize("unit", [1e-9, 1e7, 1e9])
def test_raw_condition_number_is_no_fault(unit):
    X = DESIGN * [1, unit]
    assert np.linalg.cond(X.T @ X) > 1e13
    y = [0, 0, 0, 1, 0, 1, 1, 1]
    fit = wf.fit(logistic, y, {"beta": np.zeros(2)}, covariates={"X": X}, method="ml")
    assert_params(fit, beta=np.log([1 / 3, 9]) / [1, unit])
    assert_allclose(fit.se["beta"], np.sqrt([4 / 3, 8 / 3]) / [1, unit], rtol=1e-6)


def test_quadratic_in_calendar_years():
    years = np.arange(1990.0, 2021)
    y = np.random.default_rng(0).normal(0.01 * (years - 2000) ** 2)
    X = np.vander(years, 3, increasing=True)
    fit = wf.fit(families.gaussian_regression, y, covariates={"X": X}, method="ml")
    assert_params(fit, beta=np.polynomial.Polynomial.fit(years, y, 2).convert().coef)


def test_the_edge_of_a_table_is_no_verdict_in_a_large_batch():
    # No table can reach past a shape of -1/3, where the cumulants are infinite.
    x = stats.genpareto(0.0).rvs((4096, 30), random_state=np.random.default_rng(0))
    prior = {"sigma": wf.priors.half_cauchy(), "xi": wf.priors.normal(0, 0.15)}
    fits = wf.fit_batch(families.generalized_pareto, x, prior=prior)
    assert set(fits.status) <= {Status.CONVERGED, Status.INEXACT}
    lowest = np.argsort(fits.params["xi"])[:5]
    in_numpy = wf.fit_batch(families.generalized_pareto, x[lowest], prior=prior)
    assert_allclose(fits.params["xi"][lowest], in_numpy.params["xi"], rtol=1e-6)
