"""Priors, held against scipy.stats."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from wfjax import priors

PROPER = [
    (priors.half_cauchy(), stats.halfcauchy()),
    (priors.half_cauchy(2.5), stats.halfcauchy(scale=2.5)),
    (priors.cauchy(), stats.cauchy()),
    (priors.cauchy(-1, 3), stats.cauchy(-1, 3)),
    (priors.normal(), stats.norm()),
    (priors.normal(2, 0.3), stats.norm(2, 0.3)),
    (priors.half_normal(), stats.halfnorm()),
    (priors.half_normal(4), stats.halfnorm(scale=4)),
    (priors.gamma(1), stats.expon()),
    (priors.gamma(0.4, 3), stats.gamma(0.4, scale=1 / 3)),
    (priors.gamma(7, 0.5), stats.gamma(7, scale=2)),
    (priors.beta(1, 1), stats.uniform()),
    (priors.beta(0.5, 2), stats.beta(0.5, 2)),
    (priors.beta(9, 14), stats.beta(9, 14)),
    (priors.uniform(), stats.uniform()),
    (priors.uniform(-2, 5), stats.uniform(-2, 7)),
    (priors.log_uniform(0.7, 40), stats.loguniform(0.7, 40)),
]
each_proper = pytest.mark.parametrize(
    ("prior", "reference"), PROPER, ids=[repr(prior) for prior, _ in PROPER]
)


@each_proper
def test_matches_scipy_inside_outside_and_at_the_ends(prior, reference):
    values = np.array([-50, -2, -0.5, 0, 1e-9, 0.3, 0.7, 1, 1.5, 5, 40, 1e6])
    assert_allclose(prior.log_prob(values), reference.logpdf(values), rtol=1e-12, atol=1e-13)
    assert_array_equal(prior(values), prior.log_prob(values))
    assert_array_equal(prior([-np.inf, np.inf]), -np.inf)
    assert prior.support == reference.support()
    assert prior.proper is True


@each_proper
def test_formula_gives_the_density_of_each_element(prior, reference):
    values = reference.ppf([0.01, 0.4, 0.99])
    result = prior.formula(values, *prior.hyperparameters.values())
    assert result.shape == (3,)
    assert_allclose(result, reference.logpdf(values), rtol=1e-12, atol=1e-13)


def test_improper_priors():
    assert_array_equal(priors.flat()([-1e300, 0, 3]), 0)
    assert not priors.flat().proper
    for prior in (priors.log_uniform(), priors.log_uniform(low=1), priors.log_uniform(high=5)):
        assert prior.proper is False
        assert_allclose(prior([-1, 2, 4]), [-np.inf, -np.log(2), -np.log(4)])
    assert priors.log_uniform(low=1)(0.5) == priors.log_uniform(high=5)(6) == -np.inf
    assert not priors.log_uniform([0, 1], 5).proper


def test_fisher_powers():
    assert priors.jeffreys().power == 0.5
    assert priors.fisher_power(1).power == 1.0
    assert priors.jeffreys().proper is priors.fisher_power(1).proper is False
    assert jax.grad(lambda c: 3 * priors.fisher_power(c).power)(1.0) == 3


def test_array_hyperparameters_apply_by_element():
    loc, scale, values = [0, 1, 2], jnp.array([1, 2, 3]), np.array([0.5, -1, 4])
    assert_allclose(priors.normal(loc, scale)(values), stats.norm(loc, scale).logpdf(values))
    assert_allclose(priors.uniform(loc, 5)(values), [-np.log(5), -np.inf, -np.log(3)])


def test_concrete_hyperparameters_are_float64_copies():
    scale = np.array([1.0, 2.0])
    prior = priors.normal(jnp.float32(3), scale)
    scale[0] = -1
    assert type(prior.hyperparameters["loc"]) is float
    assert_array_equal(prior.hyperparameters["scale"], [1.0, 2.0], strict=True)
    assert priors.half_cauchy(jnp.array([1, 2])).hyperparameters["scale"].dtype == np.float64
    assert prior(np.int32(1)).dtype == np.float64
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.proper = False


@pytest.mark.parametrize(
    ("make", "at"),
    [
        (priors.half_cauchy, 2.0),
        (priors.half_normal, 2.0),
        (lambda h: priors.cauchy(h, h), 2.0),
        (lambda h: priors.normal([h, 0.0], h), 2.0),
        (lambda h: priors.gamma(h, h), 1.0),
        (lambda h: priors.beta(h, h), 1.0),
        (lambda h: priors.uniform(-h, h), 2.0),
        (lambda h: priors.log_uniform(h / 10, h * h), 2.0),
    ],
)
def test_derivatives_in_traced_hyperparameters(make, at):
    def total(h):
        return make(h)(0.3).sum()

    expected = (total(at + 1e-5) - total(at - 1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.grad(total))(at), expected, rtol=1e-7)


def test_beta_has_the_right_curvature_at_equal_shapes():
    curvature = jax.grad(jax.grad(lambda a: priors.beta(a, 3.0)(0.4)))(3.0)
    assert_allclose(curvature, special.polygamma(1, 6) - special.polygamma(1, 3), rtol=1e-10)


def test_a_value_outside_the_support_spoils_no_gradient():
    assert jax.grad(lambda shape: priors.gamma(shape)(-1.0))(2.0) == 0
    assert jax.grad(priors.beta(2, 3))(1.5) == 0


@pytest.mark.parametrize(
    ("prior", "text"),
    [
        (priors.half_cauchy(), "half_cauchy(scale=1)"),
        (priors.normal([0, 1.5], 1.0000001), "normal(loc=[0, 1.5], scale=1.0000001)"),
        (priors.log_uniform(), "log_uniform(low=0, high=inf)"),
        (priors.flat(), "flat()"),
        (priors.fisher_power(1), "fisher_power(1)"),
        (priors.jeffreys(), "jeffreys()"),
    ],
)
def test_repr_is_the_call_and_survives_pickling(prior, text):
    assert repr(prior) == repr(pickle.loads(pickle.dumps(prior))) == text


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (priors.half_cauchy, (0,), "half_cauchy: scale must be positive"),
        (priors.half_normal, ([1, -1],), "scale must be positive"),
        (priors.half_normal, ([],), "scale must be positive"),
        (priors.cauchy, (0, np.inf), "scale must be positive and finite"),
        (priors.normal, (np.nan,), "loc must be finite"),
        (priors.normal, ("1",), "loc must be a real number"),
        (priors.normal, (None,), "loc must be a real number"),
        (priors.normal, (1j,), "loc must be a real number"),
        (priors.normal, ([0, 0], [1, 1, 1]), "do not broadcast"),
        (priors.gamma, (1, -2), "rate must be positive"),
        (priors.beta, (0, 1), "a must be positive"),
        (priors.uniform, (1, 1), "low must be below high"),
        (priors.uniform, (0, np.inf), "high must be finite"),
        (priors.log_uniform, (-1, 1), "low must be finite and not negative"),
        (priors.log_uniform, (3, 2), "low must be below high"),
        (priors.fisher_power, (np.inf,), "c must be finite"),
        (priors.fisher_power, ([1, 2],), "c must be one number"),
    ],
)
def test_bad_hyperparameters_are_named(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make(*arguments)
