"""The densities of NumPyro and `jax.scipy.stats`, with nothing given but the function."""

import jax.scipy.stats as jstats
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import wfjax as wf

# The log-density in two parameters, the same in SciPy, and their true values.
CASES = {
    "numpyro beta": (lambda x, a, b: dist.Beta(a, b).log_prob(x), stats.beta, (0.6, 0.4)),
    "numpyro gamma": (
        lambda x, a, b: dist.Gamma(a, b).log_prob(x),
        lambda a, b: stats.gamma(a, scale=1 / b),
        (3.0, 2.0),
    ),
    "numpyro truncated normal": (
        lambda x, a, b: dist.TruncatedNormal(a, b, low=0.0).log_prob(x),
        lambda a, b: stats.truncnorm(-a / b, np.inf, a, b),
        (1.0, 2.0),
    ),
    "numpyro gamma-poisson": (
        lambda x, a, b: dist.GammaPoisson(a, b).log_prob(x),
        lambda a, b: stats.nbinom(a, b / (1 + b)),
        (3.0, 0.5),
    ),
    "jax beta": (lambda x, a, b: jstats.beta.logpdf(x, a, b), stats.beta, (0.6, 0.4)),
    "jax t": (
        lambda x, a, b: jstats.t.logpdf(x, a, scale=b),
        lambda a, b: stats.t(a, scale=b),
        (4.0, 2.0),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_scipys_maximum(name):
    logpdf, law, truth = CASES[name]
    x = law(*truth).ppf((np.arange(60) + 0.5) / 60)

    def loss(theta):
        frozen = law(*theta)
        return -(frozen.logpmf(x) if hasattr(frozen, "logpmf") else frozen.logpdf(x)).sum()

    best = optimize.minimize(loss, truth, method="Nelder-Mead", options={"xatol": 1e-6})
    assert_allclose(list(wf.fit(logpdf, x, method="ml").params.values()), best.x, rtol=1e-4)


@pytest.mark.parametrize("name", ["numpyro beta", "jax beta"])
def test_a_beta_keeps_its_digits_at_both_poles(name):
    a, b = 0.2, 0.1
    expected = np.diag(special.polygamma(1, [a, b])) - special.polygamma(1, a + b)
    assert_allclose(wf.fisher_information(CASES[name][0], {"a": a, "b": b}), expected, rtol=1e-7)
