"""Covariates and frequency weights, against SciPy and the algebra of generalised linear models."""

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import wfjax as wf

families = wf.families
METHODS = ("ml", "wf", "corrected", "firth", "median")
N, BETA = 60, np.array([0.4, 0.8, -0.5])


def rng():
    return np.random.default_rng(7)


_source = np.random.default_rng(8)
X = np.column_stack([np.ones(N), _source.normal(size=N), _source.integers(0, 2, N)])
OFFSET, TRIALS = _source.uniform(-0.5, 0.5, N), _source.integers(1, 30, N)


def flat(values):
    return np.concatenate([np.ravel(value) for value in values.values()])


def assert_estimate(fit, want):
    assert_allclose((flat(fit.params) - want) / flat(fit.se), 0, 0, 1e-6)


def assert_solves(fit, score):
    assert_allclose(fit.covariance() @ score / flat(fit.se), 0, 0, 1e-6)


def gradient(f, at, steps):
    """Five-point differences, with the parameters on the first axis."""
    return np.array(
        [
            (8 * (f(at + h) - f(at - h)) - f(at + 2 * h) + f(at - 2 * h)) / (12 * h.sum())
            for h in np.diag(steps)
        ]
    )


def assert_maximises(fit, objective):
    assert_solves(fit, gradient(objective, flat(fit.params), 1e-3 * flat(fit.se)))


def assert_covariance(found, want):
    unit = np.sqrt(np.outer(np.diag(want), np.diag(want)))
    assert_allclose(found / unit, want / unit, 0, 1e-6)


def gram(weights, design=X):
    return design.T @ (weights[:, None] * design)


def leverages(weights, design=X):
    return (np.linalg.qr(np.sqrt(weights)[:, None] * design)[0] ** 2).sum(axis=1)


def logistic_variance(eta):
    return special.expit(eta) * special.expit(-eta)


# Each is the law given the predictor, its other parameters, and the information in the predictor.
REGRESSIONS = {
    "logistic": (lambda eta: stats.bernoulli(special.expit(eta)), [], logistic_variance),
    "probit": (
        lambda eta: stats.bernoulli(special.ndtr(eta)),
        [],
        lambda eta: stats.norm.pdf(eta) ** 2 / (special.ndtr(eta) * special.ndtr(-eta)),
    ),
    "binomial": (
        lambda eta: stats.binom(TRIALS, special.expit(eta)),
        [],
        lambda eta: TRIALS * logistic_variance(eta),
    ),
    "poisson": (lambda eta: stats.poisson(np.exp(eta)), [], np.exp),
    "negative_binomial": (
        lambda eta, size: stats.nbinom(size, size / (size + np.exp(eta))),
        [1.2],
        lambda eta, size: 1 / (np.exp(-eta) + 1 / size),
    ),
    "gaussian": (stats.norm, [2.0], lambda eta, sigma: np.full(N, sigma**-2)),
    "gamma": (
        lambda eta, a: stats.gamma(a, scale=np.exp(eta) / a),
        [3.0],
        lambda eta, a: np.full(N, a),
    ),
    "weibull": (
        lambda eta, k: stats.weibull_min(k, scale=np.exp(eta)),
        [1.7],
        lambda eta, k: np.full(N, k**2),
    ),
}


def problem(name):
    law, others, _ = REGRESSIONS[name]
    y = law(X @ BETA + OFFSET, *others).rvs(random_state=rng())
    covariates = {"X": X, "offset": OFFSET} | ({"trials": TRIALS} if name == "binomial" else {})
    return getattr(families, f"{name}_regression"), y, covariates


@pytest.mark.parametrize("name", REGRESSIONS)
def test_ready_regressions_need_no_start(name):
    (law, _, weight), (model, y, covariates) = REGRESSIONS[name], problem(name)

    def terms(t):
        frozen = law(X @ t[:3] + OFFSET, *t[3:])
        return (frozen.logpdf if hasattr(frozen, "logpdf") else frozen.logpmf)(y)

    fit = wf.fit(model, y, covariates=covariates, method="ml")
    at, steps = flat(fit.params), 1e-2 * flat(fit.se)
    assert_maximises(fit, lambda t: terms(t).sum())
    assert_allclose(fit.loglik, terms(at).sum(), 1e-10)

    information = wf.fisher_information(model, fit.params, covariates=covariates)
    assert_covariance(information[:3, :3], gram(weight(X @ at[:3] + OFFSET, *at[3:])))
    assert_covariance(fit.covariance(), np.linalg.inv(information))
    hessian = gradient(lambda t: gradient(terms, t, steps).sum(axis=1), at, steps)
    bread, scores = np.linalg.inv(-hessian), gradient(terms, at, steps)
    assert_covariance(fit.covariance("observed"), bread)
    assert_covariance(fit.covariance("sandwich"), bread @ scores @ scores.T @ bread)


def test_firth_with_trials_and_an_offset():
    model, y, covariates = problem("binomial")
    fit = wf.fit(model, y, covariates=covariates, method="firth")
    p = special.expit(X @ fit.params["beta"] + OFFSET)
    assert_solves(fit, X.T @ (y - TRIALS * p + leverages(TRIALS * p * (1 - p)) * (0.5 - p)))


def test_bias_sums_over_the_rows():
    mean = np.exp(X @ BETA + OFFSET)
    want = -np.linalg.solve(gram(mean), X.T @ leverages(mean)) / 2
    covariates = {"X": X, "offset": OFFSET}
    found = wf.bias(families.poisson_regression, {"beta": BETA}, covariates=covariates)
    assert_allclose(found["beta"], want, 1e-7)


def test_wf_and_its_codelength_with_a_prior_on_a_vector():
    model, y, covariates = problem("poisson")

    def codelength(beta):
        mean = np.exp(X @ beta + OFFSET)
        length = -stats.norm.logpdf(beta, 0, 2).sum() + np.linalg.slogdet(gram(mean))[1] / 2
        length += 1.5 * (1 + np.log(19 / (192 * 2 ** (1 / 3))))
        return length - stats.poisson.logpmf(y, mean).sum()

    fit = wf.fit(model, y, covariates=covariates, prior=wf.priors.normal(0, 2))
    assert_maximises(fit, codelength)
    assert_allclose(fit.codelength, codelength(fit.params["beta"]), 0, 1e-7)


@pytest.mark.parametrize(
    "options", [{"method": "firth"}, {"prior": wf.priors.fisher_power(1)}], ids=["firth", "wf"]
)
def test_complete_separation(options):
    group = np.repeat([0, 1], [6, 9])
    covariates = {"X": np.column_stack([np.ones(15), group])}
    fit = wf.fit(families.logistic_regression, group, covariates=covariates, **options)
    assert_estimate(fit, [np.log(0.5 / 6.5), np.log(9.5 / 0.5) - np.log(0.5 / 6.5)])


def test_formulaic_columns_label_the_coefficients():
    table = pd.DataFrame({"dose": X[:, 1], "site": np.resize(["a", "b", "c"], N)})
    table["y"] = rng().normal(table["dose"], 1)
    y, design = formulaic.model_matrix("y ~ dose + site", table)
    fit = wf.fit(families.gaussian_regression, y, covariates={"X": design}, method="ml")
    for name, column in zip(fit.names, [*design.columns, "sigma"], strict=True):
        assert column in name
    beta, squares = np.linalg.lstsq(np.asarray(design), table["y"])[:2]
    assert_estimate(fit, np.r_[beta, np.sqrt(squares / N)])


def test_a_quadratic_in_raw_years():
    year = np.arange(1980.0, 2020.0)
    y = rng().normal(0.01 * (year - 1995) ** 2, 1)
    design = np.vander(year, 3, increasing=True)
    fit = wf.fit(families.gaussian_regression, y, covariates={"X": design}, method="ml")
    curve = np.polynomial.Polynomial.fit(year, y, 2)
    sigma = np.sqrt(np.mean((y - curve(year)) ** 2))
    assert_estimate(fit, np.r_[curve.convert().coef, sigma])
    root = np.linalg.inv(np.linalg.qr(design)[1])
    assert_allclose(fit.se["beta"], sigma * np.linalg.norm(root, axis=1), 1e-4)


def log_linear(y, a, b, c, t, group):
    eta = a + b * t + c * group
    return y * eta - jnp.exp(eta) - jax.scipy.special.gammaln(y + 1)


@pytest.mark.parametrize(("low", "high"), [(1990, 2020), (2e4, 9e4), (1.6e9, 1.7e9), (-9e4, -2e4)])
def test_scalar_coefficients_of_a_large_covariate_need_no_start(low, high):
    # Three cells and three coefficients, so each cell's fitted rate is its mean.
    y = np.array([[2, 4, 3], [9, 7, 11], [1, 0, 2]])
    covariates = {"t": np.repeat([low, high, low], 3), "group": np.repeat([0, 0, 1], 3)}
    fit = wf.fit(log_linear, y.ravel(), covariates=covariates, method="ml")
    slope = np.log(9 / 3) / (high - low)
    assert_allclose(flat(fit.params), [np.log(3) - slope * low, slope, np.log(1 / 3)], 1e-7)


def test_a_factor_by_indexing():
    def logpdf(y, rate, group):
        return families.exponential.logpdf(y, rate[group])

    group = np.repeat([0, 1, 2], [4, 7, 10])
    y = rng().exponential(1 + 5 * group)
    fit = wf.fit(logpdf, y, {"rate": np.ones(3)}, covariates={"group": group}, method="firth")
    assert_estimate(fit, (np.bincount(group) - 1) / np.bincount(group, y))


def test_wf_is_consistent_in_the_neyman_scott_problem():
    def logpdf(y, mu, sigma, pair):
        return families.normal.logpdf(y, mu[pair], sigma)

    pair = np.repeat(np.arange(8), 2)
    y = rng().normal(pair, 0.5)
    prior = {"mu": wf.priors.flat(), "sigma": wf.priors.log_uniform()}
    fit = wf.fit(logpdf, y, {"mu": np.zeros(8)}, covariates={"pair": pair}, prior=prior)
    pairs = y.reshape(8, 2)
    assert_estimate(fit, np.r_[pairs.mean(axis=1), np.sqrt(pairs.var(axis=1, ddof=1).mean())])


def test_nonlinear_regression_from_a_bare_function():
    def michaelis_menten(y, top, half, sigma, dose):
        return families.normal.logpdf(y, top * dose / (half + dose), sigma)

    def curve(dose, top, half):
        return top * dose / (half + dose)

    dose = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 3)
    y = rng().normal(curve(dose, 210, 0.06), 10)
    fit = wf.fit(michaelis_menten, y, covariates={"dose": dose}, method="ml")
    best, covariance = optimize.curve_fit(curve, dose, y, [200, 0.1], xtol=1e-14, ftol=1e-14)
    assert_estimate(fit, np.r_[best, np.sqrt(np.mean((y - curve(dose, *best)) ** 2))])
    assert_allclose(fit.covariance()[:2, :2], covariance * 16 / 18, 1e-5)


def test_two_predictors():
    def logpdf(y, beta, gamma, X, Z):
        return families.normal.logpdf(y, X @ beta, jnp.exp(Z @ gamma))

    Z = X[:, :2]
    y = rng().normal(X @ BETA, np.exp(Z @ [0.2, 0.5]))

    def objective(t):
        sigma = np.exp(Z @ t[3:])
        return (
            stats.norm.logpdf(y, X @ t[:3], sigma).sum() - np.linalg.slogdet(gram(sigma**-2))[1] / 2
        )

    init = {"beta": np.zeros(3), "gamma": np.zeros(2)}
    fit = wf.fit(logpdf, y, init, covariates={"X": X, "Z": Z}, prior=wf.priors.flat())
    assert_maximises(fit, objective)


def outputs(fit):
    found = {kind: fit.covariance(kind) for kind in ("expected", "observed", "sandwich")}
    names = ("params", "se", "bias", "loglik", "codelength", "aic", "bic", "n")
    return found | {name: getattr(fit, name) for name in names}


def assert_same(first, second):
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6, 1e-7), outputs(first), outputs(second))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["plain", "covariates", "censored"])
def test_weights_equal_repeated_rows(case, method):
    model, y, covariates = problem("weibull")
    rows, prior = {"covariates": covariates}, wf.priors.normal(0, 3)
    if case != "covariates":
        model, rows = families.weibull, {"censored": X[:, 1] > 0.5} if case == "censored" else {}
    weights = rng().integers(0, 4, N)
    repeated = jax.tree.map(lambda column: np.repeat(column, weights, axis=0), rows)
    assert_same(
        wf.fit(model, y, weights=weights, method=method, prior=prior, **rows),
        wf.fit(model, np.repeat(y, weights), method=method, prior=prior, **repeated),
    )


@pytest.mark.parametrize(
    ("replicates", "method", "shared"),
    [
        *((5, m, s) for m in METHODS for s in (True, False)),
        (4096, "firth", True),
        (4096, "wf", False),
    ],
)
def test_batches_equal_single_fits(replicates, method, shared):
    source, shape = rng(), (30,) if shared else (replicates, 30)
    design = np.stack([np.ones(shape), source.normal(size=shape)], axis=-1)
    weights = source.integers(1, 4, shape)
    y = source.poisson(np.exp(design @ [1.0, 0.5]), (replicates, 30))
    model, options = families.poisson_regression, {"method": method, "prior": wf.priors.normal()}
    fits = wf.fit_batch(model, y, covariates={"X": design}, weights=weights, **options)
    assert fits.converged.all()
    for i in (0, replicates // 2, replicates - 1):
        own = ... if shared else i
        single = wf.fit(model, y[i], covariates={"X": design[own]}, weights=weights[own], **options)
        assert_same(jax.tree.map(lambda a, i=i: a[i], fits), single)


def test_simulation_with_covariates():
    design, truth = X[:12], {"beta": BETA, "sigma": 2.0}
    study = wf.simulate(
        families.gaussian_regression, truth, covariates={"X": design}, replicates=1000, methods="ml"
    )
    found = study.estimates["ml"]
    errors = ((found["beta"] - BETA) @ design.T / 2) ** 2
    assert stats.kstest(errors.sum(axis=1), stats.chi2(3).cdf).pvalue > 1e-3
    assert stats.kstest(12 * (found["sigma"] / 2) ** 2, stats.chi2(9).cdf).pvalue > 1e-3
    assert_allclose(study.analytic_bias["ml"]["sigma"], -2 * (3 / 2 + 1 / 4) / 12, 1e-7)
