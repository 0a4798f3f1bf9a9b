"""The series in 1/n, where the prior or a derived quantity is not smooth at the truth."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wfjax as wf

NORMAL, N = wf.families.normal, 10
CENTRE = {"mu": 0.0, "sigma": 1.0}
# In the order of how many continuous derivatives each needs.
RESULTS = [
    functools.partial(function, method="wf", order=order)
    for order in (1, 2)
    for function in (wf.variance, wf.bias)
]


def laplace(mu, sigma):
    return -jnp.abs(mu)


@pytest.mark.parametrize(
    ("prior", "first_to_jump"),
    [
        (lambda mu, sigma: jnp.where(mu > 0, 1.0, 0.0), 0),
        (lambda mu, sigma: jnp.where(mu >= 0, 0.0, -jnp.inf), 0),
        (laplace, 1),
        (lambda mu, sigma: -jnp.maximum(mu + 1, sigma), 1),
        (lambda mu, sigma: -jnp.abs(mu + 0.1 + 0.2 - 0.3), 1),
        (lambda mu, sigma: -mu * jnp.abs(mu), 2),
        (lambda mu, sigma: -(jnp.abs(mu) ** 3), 3),
        (lambda mu, sigma: -(jnp.abs(mu) ** 2), 4),
        (lambda mu, sigma: -1e8 * (mu - 1) ** 2, 4),
    ],
)
def test_a_result_is_refused_if_a_derivative_that_it_needs_jumps(prior, first_to_jump):
    for result in RESULTS[:first_to_jump]:
        assert np.isfinite(result(NORMAL, CENTRE, N, prior=prior)["mu"])
    for result in RESULTS[first_to_jump:]:
        with pytest.raises(wf.ModelError, match=r"log-prior has a (jump|kink)"):
            result(NORMAL, CENTRE, N, prior=prior)


def test_a_kink_is_refused_in_the_shift_and_at_a_limit():
    with pytest.raises(wf.ModelError, match="kink at mu = 0"):
        wf.shift(NORMAL, CENTRE, N, prior=laplace)
    with pytest.raises(wf.ModelError, match="kink at mu = 0"):
        wf.bias(NORMAL, CENTRE, N, method="wf", prior=laplace, sampled_from=NORMAL)


@pytest.mark.parametrize("sigma", [1e-9, 1.0, 1e9])
def test_beside_a_kink_the_slope_gives_the_bias(sigma):
    found = wf.shift(NORMAL, {"mu": -sigma / 100, "sigma": sigma}, N, prior=laplace)
    assert_allclose(found["mu"], sigma**2 / N, rtol=1e-6)


def test_a_transformation_takes_the_slope_on_one_side():
    def bias(weight):
        def prior(mu, sigma):
            return -weight * jnp.abs(mu)

        return wf.bias(NORMAL, CENTRE, N, method="wf", prior=prior)["mu"]

    assert_allclose([jax.jit(bias)(1.0), jax.grad(bias)(1.0)], -1 / N, rtol=1e-6)


def test_a_truth_to_which_the_prior_gives_no_weight():
    arguments, prior = (wf.families.exponential, {"rate": 2.0}, N), wf.priors.uniform(0.0, 1.0)
    assert np.isnan(wf.bias(*arguments, method="wf", prior=prior)["rate"])
    for result in (RESULTS[0], *RESULTS[2:]):
        with pytest.raises(wf.ModelError, match="no weight to rate = 2"):
            result(*arguments, prior=prior)


def test_a_study_predicts_nothing_at_a_kink():
    derived = {"size": lambda mu: jnp.abs(mu), "square": lambda mu: mu**2}
    # No estimate falls on a kink that points down, so every fit converges.
    study = wf.simulate(
        NORMAL, CENTRE, N, replicates=4, prior=lambda mu, sigma: jnp.abs(mu), derived=derived
    )
    for predicted in (study.analytic_bias, study.second_order_bias):
        assert np.isnan([*predicted["wf"].values(), predicted["ml"]["size"]]).all()
        assert_allclose(predicted["ml"]["square"], 1 / N, rtol=1e-6)
