"""A checkpoint knows its model by what it computes, and still takes the keys of version 0.1.0."""

import jax
import jax.numpy as jnp
import pytest
from jax.scipy import special

import wfjax as wf
from wfjax._graph.keys import same_keys
from wfjax._study.scenario import Scenario


def exponential(rate_of):
    return wf.Model(
        lambda x, a: jnp.log(rate_of(a)) - rate_of(a) * x,
        support="positive",
        constraints={"a": "positive"},
    )


def softplus(sign=1.0):
    function = jax.custom_jvp(lambda a: jnp.logaddexp(a, 0.0))
    function.defjvps(lambda change, _, a: jax.nn.sigmoid(sign * a) * change)
    return function


def study(path, rate_of=jnp.exp, prior=None):
    arguments = {"replicates": 4, "methods": "ml", "prior": prior, "checkpoint": path}
    return wf.simulate(exponential(rate_of), {"a": 2.0}, 30, **arguments)


def test_a_changed_rule_is_another_study(tmp_path):
    path = tmp_path / "run.npz"
    first = study(path, prior=lambda a: -softplus()(a))
    assert study(path, prior=lambda a: -softplus()(a)).bias == first.bias
    with pytest.raises(ValueError, match="differs in the prior"):
        study(path, prior=lambda a: -softplus(-1.0)(a))


def test_a_changed_inner_jit_is_another_study(tmp_path):
    unit = [1.0]
    scaled = jax.jit(lambda a: a * unit[0], inline=True)
    study(tmp_path / "run.npz", scaled)
    unit[0] = 2.0
    with pytest.raises(ValueError, match="differs in the model"):
        study(tmp_path / "run.npz", scaled)


def keys(rate_of=jnp.exp, prior=None):
    design = {"covariates": None, "censor_at": None, "devices": None}
    scenario = Scenario(exponential(rate_of), {"a": 0.5}, 5, methods=[], prior=prior, **design)
    return scenario.fingerprint


def test_the_key_of_a_distribution_starts_with_that_of_its_log_prob():
    """Version 0.1.0 knew nothing else of it."""
    distribution = pytest.importorskip("numpyro.distributions").Gamma(2.0, 1.0)
    first = keys(prior=lambda a: distribution.log_prob(a))["prior"].partition("+")[0]
    assert same_keys({first}, {keys(prior=distribution)["prior"]})


def test_a_changed_rule_changes_the_models_key():
    right, again, wrong = (keys(softplus(sign))["model"] for sign in (1.0, 1.0, -1.0))
    assert same_keys({right}, {again})
    assert not same_keys({right}, {wrong})


# What version 0.1.0 wrote for each function, in a model and in a prior.
RELEASED = {
    "jax.nn.relu(a)": (
        "09bf24a3da91dddb88fb7cbbccb15ebea992eba07c07f849c428821b80b3056f",
        "dad09682cdc5a9e8ec16258afcc6b99543bf749589e6e078b1563ebcbeb3f34d",
    ),
    "5 + special.betaln(a, 2.0)": (
        "7b3cea6e0c796cd0d608ceb364b625b0dab528ff6ba8b64619eb8ecc3e9a46c3",
        "3d5ccc23daad303292d7b06653064192352d5abc60f0aae078a06ba54994aed3",
    ),
    "special.xlogy(a, 3.0)": (
        "e6bc08d99a8a1c56b3b34aaff69485336e47a64e8da45aa5e12a2a2728e545a7",
        "9abdf662a04fa86269824494d938994b0ebcd68b8c8ff1f2383ea029fdb7e69e",
    ),
    "jnp.i0(a)": (
        "3e1f0de7159ab6569155e3626a194b0ba82830f685197c3fbd2184ad3f48ccc8",
        "d38afca9572315ed7ced9a8b29a042791d72a499b5ec0ead1f1719ca5be03928",
    ),
    "jnp.where(jnp.exp(a) > 0, jnp.exp(a) ** a, 1.0)": (
        "0308ea21ac85eb85be80ab3fba5e22dde4004c452fdaa0a3da2a06bb6f3394e1",
        "510c2051d53462781c9ae4c648d4beeb35aff9b766480e6b7b62bda37d8fb7ad",
    ),
}


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="A key follows JAX's spelling.")
@pytest.mark.parametrize("text", RELEASED)
def test_the_keys_of_the_first_release_still_match(text):
    function = eval(f"lambda a: {text}", {"jax": jax, "jnp": jnp, "special": special})
    found = keys(function, lambda a: -function(a))
    model, prior = RELEASED[text]
    assert same_keys({model}, {found["model"]})
    assert same_keys({prior}, {found["prior"]})
