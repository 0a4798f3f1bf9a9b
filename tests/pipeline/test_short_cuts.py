"""The short cuts of single fits and large batches, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import wfjax as wf
from wfjax._expect import nodes
from wfjax._pipeline import backend_compiled, backend_numpy, block_solver, transfer
from wfjax._study import run

PRIOR = wf.priors.half_cauchy()
REPLICATES = 5000


def gamma(x, a, scale):
    return (a - 1) * jnp.log(x) - x / scale - a * jnp.log(scale) - jax.scipy.special.gammaln(a)


def gamma_wf(x):
    """The root of the criterion's gradient in the logs, with |I| = (a ψ'(a) - 1) / scale²."""

    def gradient(logs):
        a, scale = np.exp(logs)
        trigamma, tetragamma = special.polygamma([1, 2], a)
        by_a = np.log(x / scale).sum() - len(x) * special.digamma(a)
        by_a -= (trigamma + a * tetragamma) / (a * trigamma - 1) / 2
        by_log_scale = x.sum() / scale - len(x) * a + 1
        return np.array([a * by_a, by_log_scale]) - 2 * special.expit(2 * logs)

    def message(logs):
        a, scale = np.exp(logs)
        penalty = np.log(a * special.polygamma(1, a) - 1) / 2 - logs[1]
        return penalty + np.logaddexp(0, 2 * logs).sum() - stats.gamma.logpdf(x, a, 0, scale).sum()

    start = np.log(stats.gamma.fit(x, floc=0)[::2])
    start = optimize.minimize(message, start, method="Nelder-Mead").x
    return np.exp(optimize.root(gradient, start, tol=1e-13).x)


def calls_of(monkeypatch, module, name):
    """A list that gains the arguments of each call of the function."""
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@pytest.mark.parametrize("n", [5, 20, 2000])
@pytest.mark.parametrize(("a", "scale"), [(0.3, 1e-4), (3.0, 2.0), (40.0, 0.1)])
def test_a_single_fit_is_within_its_tolerance_and_described_at_its_estimate(a, scale, n):
    x = np.random.default_rng(n).gamma(a, scale, n)
    fit = wf.fit(gamma, x, prior=PRIOR)
    theta, se = (np.array(list(each.values())) for each in (fit.params, fit.se))
    assert abs((theta - gamma_wf(x)) / se).max() < 1e-8
    a, scale = theta
    information = n * np.array([[special.polygamma(1, a), 1 / scale], [1 / scale, a / scale**2]])
    np.testing.assert_allclose(np.linalg.inv(fit.covariance()), information, rtol=1e-9)
    assert fit.loglik == pytest.approx(stats.gamma.logpdf(x, a, scale=scale).sum(), rel=1e-11)


def test_a_routine_fit_locates_the_mass_at_most_once_and_needs_no_safeguards(monkeypatch):
    x = np.random.default_rng(0).gamma(3.0, 2.0, 30)
    wf.fit(gamma, 100 * x, prior=PRIOR)
    located, solved = (
        calls_of(monkeypatch, nodes, "locate"),
        calls_of(monkeypatch, backend_numpy, "_with_safeguards"),
    )
    assert wf.fit(gamma, x, prior=PRIOR).converged
    assert len(located) <= 1
    assert not solved


def test_rare_runaways_in_a_routine_batch_are_all_told():
    # The negative binomial has an ML estimate just when the variance exceeds the mean.
    x = np.random.default_rng(1).negative_binomial(2, 1 / 3, (3 * REPLICATES, 20))
    excess = x.var(axis=1) / x.mean(axis=1) - 1
    fits = wf.fit_batch(wf.families.negative_binomial, x, method="ml")
    assert (excess < 0).sum() > block_solver.FEW
    assert (fits.status[excess < -1e-9] == wf.Status.DIVERGED).all()
    assert fits.converged[excess > 0.01].all()


def test_a_pilot_does_not_take_rounding_error_for_an_optimum(monkeypatch):
    class Piloted(Exception):
        pass

    def stop(solver, replicates, centre, pilot, *rest):
        raise Piloted(pilot)

    monkeypatch.setattr(backend_compiled, "PILOT", 200)
    monkeypatch.setattr(backend_compiled, "FEW", 200)
    monkeypatch.setattr(backend_compiled, "from_shared_start", stop)
    light_tailed = np.random.default_rng(2).uniform(size=(REPLICATES, 20))
    with pytest.raises(Piloted) as caught:
        wf.fit_batch(wf.families.student_t, light_tailed, method="ml")
    (pilot,) = caught.value.args
    assert pilot.at_optimum.sum() < 20
    assert pilot.theta[:, pilot.at_optimum].max(initial=0) < 1e4


@pytest.mark.parametrize("method", ["wf", "corrected"])
def test_a_large_batch_of_regressions_has_the_right_likelihood_and_codelength(method):
    random = np.random.default_rng(3)
    X = np.column_stack([np.ones(40), random.normal(size=40)])
    y = random.integers(2, size=(REPLICATES, 40))
    model, prior = wf.families.logistic_regression, wf.priors.normal(0, 3)
    fits = wf.fit_batch(model, y, covariates={"X": X}, prior=prior, method=method)
    beta = fits.params["beta"]
    p = special.expit(beta @ X.T)
    loglik = stats.bernoulli.logpmf(y, p).sum(axis=1)
    np.testing.assert_allclose(fits.loglik, loglik, rtol=1e-10)
    logdet = np.linalg.slogdet(np.einsum("rn,ni,nj->rij", p * (1 - p), X, X))[1]
    lattice = 1 + np.log(5 / (36 * np.sqrt(3)))
    message = logdet / 2 - stats.norm.logpdf(beta, 0, 3).sum(axis=1) - loglik + lattice
    np.testing.assert_allclose(fits.codelength, message, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "truth", "arguments"),
    [
        (wf.families.exponential, {"rate": 2.0}, {"n": 20, "methods": ("wf", "corrected")}),
        (
            wf.families.exponential.logpdf,
            {"rate": 2.0},
            {"n": 20, "censor_at": 0.6, "methods": "wf"},
        ),
        # One sample in twelve is all zeros, so the first pass has every safeguard.
        (wf.families.poisson, {"rate": 0.5}, {"n": 5, "methods": "ml"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Some replicates failed")
def test_on_a_device_with_its_own_memory_estimates_are_summed_there(
    model, truth, arguments, monkeypatch
):
    arguments = arguments | {"replicates": REPLICATES, "prior": PRIOR}
    on_host = wf.simulate(model, truth, **arguments)
    monkeypatch.setattr(transfer, "has_own_memory", lambda device: True)
    tallied = calls_of(monkeypatch, run, "tally_chunk")
    on_device = wf.simulate(model, truth, **arguments)
    assert all(isinstance(array, jax.Array) for array in tallied[0][:3])
    assert on_device.failures == on_host.failures
    for member in ("estimates", "bias", "rmse", "coverage"):
        found, expected = (jax.tree.leaves(getattr(s, member)) for s in (on_device, on_host))
        np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=member)


def test_a_replicate_unlike_the_rest_gets_its_own_start():
    # From the others' start, the prior gives such a replicate a second optimum, 47 nats worse.
    random = np.random.default_rng(4)
    x = random.weibull(0.4, (REPLICATES, 10))
    for count in (1, 300):
        x[1 : 1 + count] = 1e6 * random.weibull(50.0, (count, 10))
        fits = wf.fit_batch(wf.families.weibull.logpdf, x, prior=PRIOR)
        assert fits.converged.all()
        np.testing.assert_allclose(fits.params["lam"][1 : 1 + count], 1e6, rtol=0.05)


def test_a_missing_value_is_not_taken_for_a_censored_one():
    x = np.array([[0.2, 0.9, np.nan], [0.4, 0.9, 0.5]])
    fits = wf.fit_batch(wf.families.exponential, x, censored=x == 0.9, censor_at=0.9)
    assert fits.params["rate"][1] == pytest.approx(2 / 1.8, rel=1e-9)
    # A NaN among the censoring times would be integrated for every replicate.
    np.testing.assert_equal(fits._about.problem.observed.parts[1].above, [[0.9]])
