"""A parameter that cannot pass through zero is tried with both signs."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import wfjax as wf


def power_of_an_exponential(x, c, s):
    """Weibull for a positive power, and Fréchet for a negative one. Each sign has an optimum."""
    return jnp.log(jnp.abs(c) / s) + (c - 1) * jnp.log(x / s) - (x / s) ** c


def best_power(x):
    def profile(c):
        return -np.log(abs(c)) - (c - 1) * np.log(x).mean() + np.log(np.mean(x**c))

    sides = [(-30, -0.01), (0.01, 30)]
    found = [
        optimize.minimize_scalar(profile, bounds=side, options={"xatol": 1e-9}) for side in sides
    ]
    return min(found, key=lambda each: each.fun).x


def test_a_power_takes_the_likelier_sign():
    data = stats.lognorm(0.5, scale=40).rvs((12, 30), random_state=0)
    expected = [best_power(x) for x in data]
    assert min(expected) < 0 < max(expected)
    assert_allclose(wf.fit_batch(power_of_an_exponential, data).params["c"], expected, rtol=1e-6)


def test_a_start_chooses_the_sign():
    x = stats.invweibull(3).rvs(50, random_state=0)
    assert wf.fit(power_of_an_exponential, x).params["c"] < 0
    assert wf.fit(power_of_an_exponential, x, {"c": 2.0}).params["c"] > 0


def test_a_scale_whose_sign_another_parameter_absorbs_stays_positive():
    def skew_normal(x, a, mu, s):
        return jnp.log(2) + norm.logpdf(x, mu, s) + norm.logcdf(a * (x - mu) / s)

    x = stats.skewnorm.rvs(-3, 100, 3, 200, random_state=np.random.default_rng(0))
    found = wf.fit(
        skew_normal, x, support="real", constraints=dict.fromkeys(["a", "mu", "s"], "real")
    )
    assert_allclose(list(found.params.values()), stats.skewnorm.fit(x, -3, loc=100, scale=3), 1e-3)
