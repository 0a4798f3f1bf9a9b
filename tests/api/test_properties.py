"""What holds for any family, parameters and small sample."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import wfjax as wf
from wfjax import Status

SHAPE, SCALE, REAL = st.floats(0.4, 8), st.floats(0.05, 20), st.floats(-10, 10)
PRIORS = {"positive": wf.priors.gamma(2, 0.2), "real": wf.priors.normal(0, 10)}
LOG_PRIORS = {"positive": stats.gamma(2, scale=5).logpdf, "real": stats.norm(0, 10).logpdf}
LIGHT_TAILED = [1.13476, 1.06097, 4.21881, 0.25406, 3.44569, 3.49524, 0.68282, 3.64244, 2.32018]


class Family(NamedTuple):
    parameters: dict  # For each name, its strategy and the power of the data's unit in it.
    law: Any
    arguments: Any
    log_det: Any = None  # Of the information, up to a constant.


def location_scale(law):
    parameters = {"mu": (REAL, 1), "sigma": (SCALE, 1)}
    return Family(parameters, law, lambda mu, sigma: (mu, sigma), lambda _, s: -4 * np.log(s))


def shape_scale(shape, scale, law, log_det):
    return Family({shape: (SHAPE, 0), scale: (SCALE, 1)}, law, lambda a, s: (a, 0, s), log_det)


def gamma_log_det(a, scale):
    return np.log((a * special.polygamma(1, a) - 1) / scale**2)


SCALED = {
    "cauchy": location_scale(stats.cauchy),
    "gumbel": location_scale(stats.gumbel_r),
    "logistic": location_scale(stats.logistic),
    "normal": location_scale(stats.norm),
    "exponential": Family(
        {"rate": (SCALE, -1)}, stats.expon, lambda r: (0, 1 / r), lambda r: -2 * np.log(r)
    ),
    "gamma": shape_scale("a", "scale", stats.gamma, gamma_log_det),
    "inverse_gamma": shape_scale("a", "scale", stats.invgamma, gamma_log_det),
    "log_logistic": shape_scale("k", "scale", stats.fisk, lambda _, s: -2 * np.log(s)),
    "lomax": shape_scale(
        "a", "scale", stats.lomax, lambda a, s: -np.log((s * (a + 1)) ** 2 * a * (a + 2))
    ),
    "weibull": shape_scale("k", "lam", stats.weibull_min, lambda _, s: -2 * np.log(s)),
}
FAMILIES = SCALED | {
    "beta": Family({"a": (SHAPE, 0), "b": (SHAPE, 0)}, stats.beta, lambda a, b: (a, b)),
    "poisson": Family({"rate": (SCALE, 0)}, stats.poisson, lambda r: (r,), lambda r: -np.log(r)),
    "negative_binomial": Family(
        {"mu": (SCALE, 0), "size": (SHAPE, 0)}, stats.nbinom, lambda m, s: (s, s / (s + m))
    ),
}


def seeded(examples):
    # A shrunken seed is no simpler, and each attempt costs a fit.
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def samples(draw, names, replicates=1):
    name = draw(st.sampled_from(list(names)))
    family = FAMILIES[name]
    truth = [draw(values) for values, _ in family.parameters.values()]
    size, seed = (replicates, draw(st.integers(4, 15))), draw(st.integers(0, 2**32 - 1))
    return name, family.law.rvs(*family.arguments(*truth), size=size, random_state=seed) * 1.0


def kinds(name):
    parameters = FAMILIES[name].parameters
    return {key: "real" if parameters[key][0] is REAL else "positive" for key in parameters}


def options(name, method):
    return {"method": method, "prior": {key: PRIORS[kind] for key, kind in kinds(name).items()}}


def fit_one(name, data, method="ml"):
    return wf.fit(getattr(wf.families, name), data, throw=False, **options(name, method))


def fit_many(name, data, method):
    return wf.fit_batch(getattr(wf.families, name), data, **options(name, method))


def assert_same_estimate(params, fit):
    for key, value in params.items():
        assert abs(value - fit.params[key]) <= 1e-6 * fit.se[key], key


@seeded(25)
@given(samples(FAMILIES, 3), st.sampled_from(["ml", "wf", "firth"]))
def test_batch_equals_single_fits(case, method):
    name, data = case
    fits = fit_many(name, data, method)
    for index, sample in enumerate(data):
        fit = fit_one(name, sample, method)
        assert fits.status[index] == fit.status
        if fit.converged:
            assert_same_estimate({key: value[index] for key, value in fits.params.items()}, fit)
            assert_allclose(fits.covariance()[index], fit.covariance(), rtol=1e-5, atol=1e-9)
            assert_allclose(fits.codelength[index], fit.codelength, atol=1e-5)


@seeded(40)
@given(samples(FAMILIES), st.integers(0, 1000))
def test_row_order_does_not_matter(case, seed):
    name, (data,) = case
    fit, shuffled = (
        fit_one(name, data),
        fit_one(name, np.random.default_rng(seed).permutation(data)),
    )
    assert shuffled.status == fit.status
    if fit.converged:
        assert_same_estimate(shuffled.params, fit)


@seeded(60)
@given(samples(SCALED), st.sampled_from([1e9, 1e-9, 3.7e4, 2.9e-6]))
@example(("lomax", np.array([LIGHT_TAILED])), 1e-9)
def test_units_do_not_matter(case, unit):
    name, (data,) = case
    fit, scaled = fit_one(name, data), fit_one(name, data * unit)
    assert scaled.status == fit.status
    if fit.converged:
        factors = {key: unit**power for key, (_, power) in SCALED[name].parameters.items()}
        assert_same_estimate({key: scaled.params[key] / factors[key] for key in factors}, fit)
        for key, factor in factors.items():
            assert_allclose(scaled.se[key], fit.se[key] * factor, rtol=1e-4)


@seeded(25)
@given(
    samples(FAMILIES, 4),
    st.sampled_from(["ml", "wf"]),
    st.integers(0, 4),
    st.sampled_from(["nan", "infinite", "negative", "equal", "huge"]),
)
def test_bad_replicate_changes_no_other(case, method, place, fault):
    name, data = case
    bad = {
        "nan": np.r_[data[0, 1:], np.nan],
        "infinite": np.r_[np.inf, data[0, 1:]],
        "negative": -1 - abs(data[0]),
        "equal": np.full_like(data[0], data[0, 0]),
        "huge": np.r_[1e300, data[0, 1:]],
    }[fault]
    clean, mixed = (fit_many(name, each, method) for each in (data, np.insert(data, place, bad, 0)))
    if fault in ("nan", "infinite"):
        assert mixed.status[place] == Status.INVALID_DATA
    assert_array_equal(np.delete(mixed.status, place), clean.status)
    for key, value in clean.params.items():
        assert_allclose(np.delete(mixed.params[key], place), value, rtol=1e-9)
        assert np.isfinite(mixed.params[key][place]) == mixed.converged[place]


def assert_local_minimum(criterion, point, covariance):
    """Differences on axes of one standard error, or of one unit where that is shorter."""
    variances, axes = np.linalg.eigh(covariance)
    steps = 2e-3 * (axes * np.minimum(np.sqrt(variances), 1)).T

    def slopes(at):
        return np.array([criterion(at + step) - criterion(at - step) for step in steps]) / 2

    hessian = np.array([slopes(point + step) - slopes(point - step) for step in steps]) / 2
    assert np.linalg.eigvalsh(hessian).min() > 0
    # Newton's step, unlike the slope, stays long on a plateau.
    assert abs(2e-3 * np.linalg.solve(hessian, slopes(point))).max() < 1e-3


@pytest.mark.parametrize("method", ["ml", "wf"])
@seeded(40)
@given(source=st.data())
def test_converged_is_a_local_optimum(method, source):
    names = [name for name, family in FAMILIES.items() if method == "ml" or family.log_det]
    name, data = source.draw(samples(names, 3))
    family, fits = FAMILIES[name], fit_many(name, data, method)
    log_density = getattr(family.law, "logpmf", None) or family.law.logpdf
    positive = np.array([kind == "positive" for kind in kinds(name).values()])
    for index in np.flatnonzero(fits.converged):

        def criterion(free, sample=data[index]):
            theta = np.exp(free, out=free.copy(), where=positive)
            value = -log_density(sample, *family.arguments(*theta)).sum()
            if method == "ml":
                return value
            pairs = zip(kinds(name).values(), theta, strict=True)
            return value + family.log_det(*theta) / 2 - sum(LOG_PRIORS[k](v) for k, v in pairs)

        theta = np.array([fits.params[key][index] for key in family.parameters])
        point, scale = np.log(theta, out=theta.copy(), where=positive), np.where(positive, theta, 1)
        assert_local_minimum(criterion, point, fits.covariance()[index] / np.outer(scale, scale))


@seeded(30)
@given(st.integers(5, 12), st.floats(-4, 4), st.integers(0, 2**32 - 1))
def test_logistic_regression_has_an_estimate_unless_separated(n, slope, seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = rng.random(n) < special.expit(slope * X[:, 1])
    ones, zeros = X[y, 1], X[~y, 1]
    overlap = (ones[:, None] < zeros).any() and (ones[:, None] > zeros).any()
    for method in ("ml", "firth"):
        model = wf.families.logistic_regression
        fit = wf.fit(model, y, covariates={"X": X}, method=method, throw=False)
        assert fit.status == (Status.CONVERGED if overlap or method == "firth" else Status.DIVERGED)
        if fit.converged:
            p = special.expit(X @ fit.params["beta"])
            leverage = (np.linalg.qr(X * np.sqrt(p * (1 - p))[:, None])[0] ** 2).sum(axis=1)
            adjustment = leverage * (0.5 - p) if method == "firth" else 0
            assert_allclose((y - p + adjustment) @ X, 0, atol=1e-6)
