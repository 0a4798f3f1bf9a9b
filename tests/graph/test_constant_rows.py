"""A row at which a term is constant is ordinary data, though JAX's derivative there is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy import optimize
from scipy import stats as scipy_stats

import wfjax as wf

DOSE = np.repeat([0.0, 0.1, 0.3, 1.0, 3.0, 10.0], 2)
RESPONSE = np.array([0.03, -0.04, 0.12, 0.19, 0.27, 0.36, 0.55, 0.49, 0.77, 0.7, 0.86, 0.93])
POSITIVE = {"support": "real", "constraints": {"c": "positive", "h": "positive"}}

# Each is written once for NumPy and JAX, and is zero at a dose of zero.
CURVES = {
    "power": lambda xp, d, c, h: 1 - 1 / (1 + (d / c) ** h),
    "ratio of powers": lambda xp, d, c, h: d**h / (c**h + d**h),
    "inverse power": lambda xp, d, c, h: 1 / (1 + (c / d) ** h),
    "log dose": lambda xp, d, c, h: 1 / (1 + xp.exp(-h * (xp.log(d) - xp.log(c)))),
    "log10 dose": lambda xp, d, c, h: 1 / (1 + 10 ** (h * (xp.log10(c) - xp.log10(d)))),
    "Weibull": lambda xp, d, c, h: -xp.expm1(-((d / c) ** h)),
    "root": lambda xp, d, c, h: h * xp.tanh(xp.sqrt(d / c)),
    "arctangent": lambda xp, d, c, h: 0.5 + xp.arctan(h * xp.log(d / c)) / np.pi,
    "cube root": lambda xp, d, c, h: h * xp.tanh(xp.cbrt(d / c)),
    "Arrhenius": lambda xp, d, c, h: h * xp.exp(-c / d),
}


def least_squares(curve, dose):
    tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    with np.errstate(all="ignore"):
        found = optimize.least_squares(
            lambda p: curve(np, dose, *p) - RESPONSE, [1.0, 1.0], "3-point", **tolerances
        )
    return found.x, 0.05 * np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def model_of(curve):
    def logpdf(y, c, h, dose):
        return stats.norm.logpdf(y, curve(jnp, dose, c, h), 0.05)

    return wf.Model(logpdf, init={"c": 1.0, "h": 1.0}, **POSITIVE)


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_an_untreated_control(curve):
    fit = wf.fit(model_of(curve), RESPONSE, covariates={"dose": DOSE}, method="ml")
    estimate, errors = least_squares(curve, DOSE)
    assert_allclose(list(fit.params.values()), estimate, rtol=1e-5)
    assert_allclose(list(fit.se.values()), errors, rtol=1e-5)


@pytest.mark.parametrize("control", [0.0, 1e-15])
def test_a_control_adds_nothing_to_the_adjusted_score(control):
    model, dose = model_of(CURVES["power"]), np.where(DOSE == 0, control, DOSE)
    added = wf.fit(model, RESPONSE, covariates={"dose": dose}, method="firth")
    without = wf.fit(model, RESPONSE[2:], covariates={"dose": DOSE[2:]}, method="firth")
    assert added.params == pytest.approx(without.params, rel=1e-6)


def test_a_control_in_a_function_that_jax_differentiates():
    def logpdf(y, p, dose):
        return stats.norm.logpdf(y, jax.nn.relu(1 - 1 / (1 + (dose / p[0]) ** p[1])), 0.05)

    fit = wf.fit(logpdf, RESPONSE, {"p": [1.0, 1.0]}, covariates={"dose": DOSE}, support="real")
    assert_allclose(fit.params["p"], least_squares(CURVES["power"], DOSE)[0], rtol=1e-5)


EDGES = np.array([0.0, 1.0, 2.0, 4.0, np.inf])
COUNTS = np.array([14, 31, 38, 17])
# A distribution function in JAX, and SciPy's.
BINNED = {
    "lognormal": (
        lambda t, s, k: special.ndtr(jnp.log(t / s) / k),
        lambda t, s, k: scipy_stats.lognorm.cdf(t, k, scale=s),
    ),
    "Weibull": (
        lambda t, s, k: -jnp.expm1(-((t / s) ** k)),
        lambda t, s, k: scipy_stats.weibull_min.cdf(t, k, scale=s),
    ),
}


@pytest.mark.parametrize(("cdf", "scipy_cdf"), BINNED.values(), ids=BINNED)
def test_bins_with_open_ends(cdf, scipy_cdf):
    def logpmf(j, s, k):
        edges, j = jnp.asarray(EDGES), j.astype(int)
        return jnp.log(cdf(edges[j + 1], s, k) - cdf(edges[j], s, k))

    known = {"support": wf.integers(0, 3), "constraints": {"s": "positive", "k": "positive"}}
    fit = wf.fit(logpmf, np.arange(4), {"s": 2.0, "k": 1.0}, weights=COUNTS, **known)
    best = optimize.minimize(
        lambda p: -COUNTS @ np.log(np.diff(scipy_cdf(EDGES, *p))),
        [2.0, 1.0],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13},
    )
    assert_allclose(list(fit.params.values()), best.x, rtol=1e-6)


@pytest.mark.parametrize("name", ["weibull", "lognormal", "log_logistic", "gamma"])
def test_a_unit_censored_at_time_zero_changes_nothing(name):
    family, hours = getattr(wf.families, name), np.array([0.0, 31, 45, 58, 77, 90, 100, 100])
    running = (hours == 0) | (hours == 100)
    added = wf.fit(family, hours, censored=running, method="ml")
    without = wf.fit(family, hours[1:], censored=running[1:], method="ml")
    assert added.params == pytest.approx(without.params, rel=1e-6)
    assert added.loglik == pytest.approx(without.loglik, rel=1e-9)


def test_a_row_of_no_weight_may_be_impossible_in_a_large_batch():
    """So is the density's part of a unit censored at time zero."""
    hours, weights = np.array([0.0, 31, 45, 58, 77, 90]), np.array([0, 1, 2, 1, 3, 1])
    fits = wf.fit_batch(wf.families.lognormal, np.tile(hours, (4096, 1)), weights=weights)
    logs = np.log(np.repeat(hours, weights))
    assert_allclose(fits.params["mu"], logs.mean(), rtol=1e-7)
    assert_allclose(fits.params["sigma"], logs.std(), rtol=1e-6)


def test_a_unit_that_entered_at_time_zero():
    def logpdf(t, k, lam, entry):
        return jnp.log(k / lam) + (k - 1) * jnp.log(t / lam) - (t / lam) ** k + (entry / lam) ** k

    entry, leave = np.array([0, 0, 0, 1, 2, 3.0]), np.array([2.1, 5.3, 3.4, 4.2, 3.1, 7.2])
    model = wf.Model(logpdf, support=lambda entry: (entry, np.inf))
    k, lam = wf.fit(model, leave, covariates={"entry": entry}, method="ml").params.values()
    assert lam**k == pytest.approx(np.mean(leave**k - entry**k), rel=1e-6)


def test_a_row_that_is_not_constant_keeps_its_slope():
    """At a dose of zero the curve is its floor, which that row does tell of."""

    def logpdf(y, floor, h, dose):
        return stats.norm.logpdf(y, floor + dose**h)

    model = wf.Model(logpdf, support="real", constraints={"floor": "real", "h": "positive"})
    found = wf.fisher_information(model, {"floor": 0.3, "h": 2.0}, covariates={"dose": [0.0, 2.0]})
    slope = 4 * np.log(2)
    assert_allclose(found, [[2, slope], [slope, slope**2]], rtol=1e-8)
