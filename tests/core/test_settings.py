"""JAX's settings are the user's: they neither stop wfjax nor change its results, and are kept."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import wfjax as wf

SETTINGS = {
    "disable_jit": True,
    "debug_nans": True,
    "debug_infs": True,
    "debug_key_reuse": True,
    "numpy_rank_promotion": "raise",
    "numpy_dtype_promotion": "strict",
    "default_matmul_precision": "bfloat16",
    "default_prng_impl": "rbg",
    "threefry_partitionable": False,
    "transfer_guard_host_to_device": "disallow",
    "transfer_guard_device_to_host": "disallow",
}
LIVES = np.array([0.42, 0.61, 0.78, 0.95, 1.13, 1.27, 1.58, 2.04])
SEED = 2**40 + 3
# Three estimates of a rate of 2 from five values, as version 0.1.0 gives them for this seed.
BY_INVERSION = [2.1051349010890235, 2.59696604209548, 1.313835460045924]
BY_SAMPLER = [3.7915123200534215, 7.965410793713569, 1.1624594301787492]


def exponential(x, rate):
    """With an array, so that JAX evaluates it, and with promotion of both rank and type."""
    ones = jnp.ones((1, 2)) * jnp.ones(2, int)
    return jnp.log(jnp.array([rate, 1.0]) * ones).sum() - rate * x


def draw_exponential(key, rate):
    return jax.random.exponential(key) / rate


def seeded_estimates(model):
    study = wf.simulate(model, {"rate": 2.0}, n=5, replicates=3, methods="ml", seed=SEED)
    return study.estimates["ml"]["rate"]


def profile_interval(data):
    """The rates whose log-likelihood is within χ²₁(0.95) / 2 of the greatest."""

    def excess(ratio):
        return 2 * len(data) * (ratio - 1 - np.log(ratio)) - stats.chi2.ppf(0.95, 1)

    ratios = optimize.brentq(excess, 0.01, 1), optimize.brentq(excess, 1, 100)
    return np.array(ratios) / data.mean()


@pytest.mark.parametrize(("name", "value"), SETTINGS.items(), ids=SETTINGS)
def test_a_setting_changes_no_result_and_is_kept(name, value):
    with getattr(jax, name)(value):
        # A new function is traced anew.
        fit = wf.fit(lambda x, rate: exponential(x, rate), LIVES, method="ml")
        interval = fit.confint(kind="profile")["rate"]
        estimates = seeded_estimates(wf.families.exponential)
        with pytest.raises(wf.DataError):
            wf.fit(wf.families.exponential, [-1.0])
        assert getattr(jax.config, "jax_" + name) == value
    assert fit.params["rate"] == pytest.approx(1 / LIVES.mean(), rel=1e-8)
    assert_allclose(interval, profile_interval(LIVES), rtol=1e-6)
    assert_allclose(estimates, BY_INVERSION, rtol=1e-8)


def test_a_seed_is_the_seed_of_a_jax_key():
    key = jax.random.fold_in(jax.random.key(SEED), 0)
    for replicate, estimate in enumerate(BY_INVERSION):
        uniforms = jax.random.uniform(jax.random.fold_in(key, replicate), (5,))
        assert 1 / stats.expon.ppf(uniforms, scale=0.5).mean() == pytest.approx(estimate, rel=1e-6)


def test_float32_refuses_a_model_but_reads_a_fit():
    fit = wf.fit(exponential, LIVES, method="ml")
    with jax.enable_x64(False):
        assert_allclose(fit.confint(kind="profile")["rate"], profile_interval(LIVES), rtol=1e-6)
        assert fit.covariance("observed") == pytest.approx(LIVES.mean() ** -2 / 8, rel=1e-9)
        with pytest.raises(RuntimeError, match=r"with jax\.enable_x64\(True\)"):
            seeded_estimates(wf.families.exponential)


def test_a_comparison_keeps_its_digits_in_float32():
    def prior(rate):
        return jnp.log(jnp.array([rate, 1.0])).sum() - rate

    fits = {"exponential": wf.fit(exponential, LIVES, prior=prior)}
    with jax.enable_x64(False):
        found = wf.compare(fits, curvature=True)
    assert found["codelength"] == wf.compare(fits, curvature=True)["codelength"]


def test_every_setting_at_once_for_the_whole_process():
    """A new process has compiled nothing yet, and its settings reach every thread."""
    root = str(Path(wf.__file__).parents[1])
    environment = os.environ | {"PYTHONPATH": root, "JAX_PLATFORMS": "cpu"}
    ended = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True, timeout=600
    )
    assert ended.returncode == 0, ended.stderr


def check_fits():
    fit = wf.fit(exponential, LIVES, prior=wf.priors.gamma(2.0, 1.0))
    assert fit.params["rate"] == pytest.approx(10 / (LIVES.sum() + 1), rel=1e-8)
    assert wf.bias(exponential, {"rate": 2.0}, 10, method="ml")["rate"] == pytest.approx(0.2)

    data = np.random.default_rng(0).exponential(size=(4096, 5))
    fits = wf.fit_batch(wf.families.exponential, data, method="ml")
    assert_allclose(fits.params["rate"], 1 / data.mean(axis=1), rtol=1e-7)

    book = wf.smml.codebook(wf.families.bernoulli, 1, prior=wf.priors.uniform())
    assert book.length == pytest.approx(np.log(2))


def check_a_line_search():
    """With so many parameters, XLA runs the search's callback on a thread of its own."""
    random = np.random.default_rng(0)
    X, y = random.normal(size=(400, 150)), random.normal(size=400)
    options = {"covariates": {"X": X}, "method": "ml", "solver": optax.lbfgs()}
    start = {"beta": np.zeros(150), "sigma": 1.0}
    fit = wf.fit(wf.families.gaussian_regression, y, start, **options)
    assert_allclose(fit.params["beta"], np.linalg.lstsq(X, y)[0], atol=1e-8)


def check_seeds():
    assert_allclose(seeded_estimates(wf.families.exponential), BY_INVERSION, rtol=1e-8)
    model = wf.Model(wf.families.exponential.logpdf, support="positive", sampler=draw_exponential)
    assert_allclose(seeded_estimates(model), BY_SAMPLER, rtol=1e-8)


def check_sharded_data():
    X = np.c_[np.ones(8), np.arange(8.0)]
    with jax.transfer_guard("allow"):
        y, sharded_X = jax.device_put((LIVES, X), jax.sharding.PartitionSpec("data"))

    def coefficients(y, X):
        model = wf.families.gaussian_regression
        return wf.fit(model, y, covariates={"X": X}, method="ml").params["beta"]

    assert_allclose(coefficients(y, sharded_X), np.linalg.lstsq(X, LIVES)[0], rtol=1e-8)
    # JAX checks shardings as it traces, so the ten seconds of compiling can be spared.
    assert jax.eval_shape(coefficients, y, sharded_X).shape == (2,)

    samples = jax.device_put(np.tile(LIVES, (2, 1)), jax.sharding.PartitionSpec("data"))
    rates = jax.vmap(lambda x: wf.fit(wf.families.exponential, x, method="ml").params["rate"])
    assert jax.eval_shape(rates, samples).shape == (2,)


def check_that_the_users_own_nan_is_caught():
    for name in ("disable_jit", "debug_key_reuse"):  # Each keeps JAX off its compiled route.
        jax.config.update("jax_" + name, False)
    logarithm = jax.jit(jnp.log)
    with jax.transfer_guard("allow"):
        logarithm(np.ones(2))  # From the second call on, JAX checks by another route.
        with pytest.raises(FloatingPointError):
            logarithm(-np.ones(2))


def main():
    warnings.simplefilter("error")
    np.seterr(all="raise")
    others = {"num_cpu_devices": 2, "random_seed_offset": 5, "enable_x64": False}
    for name, value in (SETTINGS | others).items():
        jax.config.update("jax_" + name, value)
    with jax.enable_x64(True), jax.set_mesh(jax.make_mesh((2,), ("data",))):
        check_fits()
        check_a_line_search()
        check_seeds()
        check_sharded_data()
        assert jax.sharding.get_abstract_mesh().axis_names == ("data",)
    check_that_the_users_own_nan_is_caught()


if __name__ == "__main__":
    main()
