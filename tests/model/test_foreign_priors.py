"""Priors from other libraries keep their support and their shape."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import transforms

import wfjax as wf
from wfjax import Status, priors
from wfjax._api.theory import member_of
from wfjax._model.prior import read_prior

DATA = np.array([-0.9, -0.6, -0.4, -0.1])  # With unit variance, WF is the posterior mode.
UNCHECKED = {"validate_args": False}


def logpdf(x, mu):
    return jax.scipy.stats.norm.logpdf(x, mu)


def in_groups(x, mu, group):
    return logpdf(x, mu[group])


MEAN = wf.Model(logpdf, support="real", constraints={"mu": "real"})
MEANS = wf.Model(in_groups, support="real", init={"mu": np.zeros(2)})
GROUPS = {"group": [0, 0, 1, 1]}


class Undeclared:
    """A beta(2, 2) distribution in Distrax's manner: NaN outside an unstated support."""

    event_shape = ()

    def __init__(self, low, high):
        self.low, self.high, self.batch_shape = np.array(low), np.array(high), np.shape(low)

    def log_prob(self, value):
        width = self.high - self.low
        return jnp.log(value - self.low) + jnp.log(self.high - value) + np.log(6 / width**3)

    def sample(self, *, seed, sample_shape):
        shares = np.random.default_rng(0).beta(2, 2, sample_shape + self.batch_shape)
        return self.low + (self.high - self.low) * shares


def mode_between(low, high, data=DATA):
    """The root of sum(x - mu) + 1 / (mu - low) + 1 / (mu - high) that lies between the ends."""
    mu = np.polynomial.Polynomial([0, 1])
    score = (data.sum() - len(data) * mu) * (mu - low) * (mu - high) + 2 * mu - low - high
    (root,) = [root.real for root in score.roots() if low < root.real < high]
    return root


def shifted_exponential():
    shift = transforms.AffineTransform(2.0, 1.0)
    return dist.TransformedDistribution(dist.Exponential(**UNCHECKED), shift, **UNCHECKED)


EDGES = {
    "uniform": (dist.Uniform(0.5, 3.0, **UNCHECKED), "falls towards 0.5"),
    "checked": (dist.Uniform(0.5, 3.0), "falls towards 0.5"),
    "method": (dist.Uniform(-9.0, -2.0, **UNCHECKED).log_prob, "rises towards -2"),
    "half normal": (dist.HalfNormal(**UNCHECKED), "falls towards 0"),
    "truncated": (dist.TruncatedNormal(0.0, 1.0, low=1.0, **UNCHECKED), "falls towards 1"),
    "transformed": (shifted_exponential(), "falls towards 2"),
}


@pytest.mark.parametrize("case", EDGES)
def test_there_is_no_estimate_where_the_prior_has_no_mass(case):
    prior, named = EDGES[case]
    with pytest.raises(wf.ConvergenceError, match=rf"mu {named}\. .*wider support"):
        wf.fit(MEAN, DATA, prior=prior)
    assert wf.penalty(MEAN, {"mu": -0.5}, prior=prior) == np.inf


@pytest.mark.parametrize("init", [None, {"mu": -0.5}])
def test_the_start_is_found_in_a_narrow_support_far_from_the_data(init):
    fit = wf.fit(MEAN, DATA, init, prior=Undeclared(100.0, 100.5))
    assert fit.params["mu"] == pytest.approx(mode_between(100.0, 100.5), abs=1e-7)
    table = wf.compare({"only": fit})
    assert table["weight"]["only"] == 1 and "mass" not in table["note"]["only"]


def test_each_element_keeps_its_own_support():
    low, high = np.array([1.0, -7.0]), np.array([2.0, -5.0])
    fit = wf.fit(MEANS, DATA, covariates=GROUPS, prior=Undeclared(low, high))
    modes = [mode_between(*each) for each in zip(low, high, DATA.reshape(2, 2), strict=True)]
    assert_allclose(fit.params["mu"], modes, atol=1e-7)
    low, high = np.array([-0.8, -0.3]), np.array([-0.7, -0.2])
    for prior in (priors.uniform(low, high), dist.Uniform(low, high, **UNCHECKED).to_event(1)):
        fit = wf.fit(MEANS, DATA, covariates=GROUPS, prior=prior)
        assert_allclose(fit.params["mu"], [-0.75, -0.25], atol=1e-7)


def test_a_batch_keeps_to_the_support():
    fits = wf.fit_batch(MEAN, [DATA, DATA + 2], prior=dist.Uniform(0.5, 3.0, **UNCHECKED))
    assert list(fits.status) == [Status.DIVERGED, Status.CONVERGED]
    assert fits.params["mu"][1] == pytest.approx(1.5)


def test_a_traced_end_still_confines_the_prior():
    def penalty(low):
        return wf.penalty(MEAN, {"mu": 1.0}, prior=dist.Uniform(low, 3.0, **UNCHECKED))

    assert_allclose(jax.vmap(penalty)(jnp.array([0.5, 2.0])), [np.log(2.5), np.inf])


def test_overflow_in_a_tail_is_no_end():
    class Gumbel(Undeclared):
        def log_prob(self, value):
            return -value - jnp.exp(-value)

    prior = read_prior(Gumbel(0.0, 1.0), member_of(MEAN, {"mu": 1.0}).density)
    assert prior.domain.intervals == ((-np.inf, np.inf),)


def test_the_distribution_is_left_as_it_was():
    prior = shifted_exponential()
    wf.penalty(MEAN, {"mu": 3.0}, prior=prior)
    assert prior.log_prob(1.0) == 1


@pytest.mark.parametrize(
    ("size", "prior"),
    [
        ((), dist.Normal(np.zeros(2), 1.0).to_event(1)),
        ((), dist.Normal(np.zeros(2), 1.0)),
        ((), dist.MultivariateNormal(np.zeros(2), np.eye(2))),
        ((), priors.log_uniform([0, 0])),
        ((2,), dist.Normal(np.zeros(1), 1.0).to_event(1)),
        ((2,), dist.Normal(np.zeros((3, 2)), 1.0).to_event(2)),
        ((2,), dist.Normal(np.zeros(3), 1.0)),
        ((2,), priors.normal(np.zeros((2, 1)))),
    ],
)
def test_a_prior_of_the_wrong_shape_is_refused(size, prior):
    model, covariates = (MEANS, GROUPS) if size else (MEAN, None)
    with pytest.raises(wf.ModelError, match="shapes differ"):
        wf.fit(model, DATA, covariates=covariates, prior=prior)


def test_a_joint_prior_of_the_right_shape_is_taken():
    covariance = np.array([[1.0, 0.8], [0.8, 2.0]])
    prior = dist.MultivariateNormal(np.zeros(2), covariance)
    mode = np.linalg.solve(2 * np.eye(2) + np.linalg.inv(covariance), DATA.reshape(2, 2).sum(1))
    assert_allclose(wf.fit(MEANS, DATA, covariates=GROUPS, prior=prior).params["mu"], mode)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.Poisson(2.0), "discrete"),
        (dist.Normal, r"Call the prior.*Normal\("),
        (dist.Uniform(-2.0, -1.0), "no weight"),
        (Undeclared(-2.0, -1.0), "no weight"),
    ],
)
def test_other_priors_that_cannot_serve(prior, message):
    with pytest.raises(wf.ModelError, match=message):
        wf.fit(wf.families.exponential, -DATA, prior=prior)
