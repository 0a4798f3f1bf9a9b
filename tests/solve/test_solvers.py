"""Every solver reaches the same fit, and none is given credit for Newton's work."""

import dataclasses
import functools
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import wfjax as wf
from wfjax._model.design import Design

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

ADAM = optax.adam(0.05)
SOLVERS = {
    "lbfgs": "lbfgs",
    "adam": ADAM,
    "rmsprop": optax.rmsprop(0.02),
    "scheduled sgd": optax.sgd(optax.cosine_decay_schedule(0.3, 100)),
    "optax.lbfgs": optax.lbfgs(),
    "jaxopt.LBFGS": jaxopt.LBFGS,
    "jaxopt.ProjectedGradient": jaxopt.ProjectedGradient,
    "jaxopt.ScipyMinimize": functools.partial(jaxopt.ScipyMinimize, method="CG"),
}
every = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
both_kinds = pytest.mark.parametrize("solver", ["lbfgs", ADAM], ids=["lbfgs", "adam"])
WEIBULL, LOGISTIC = wf.families.weibull, wf.families.logistic_regression
PRIOR = wf.priors.half_cauchy()
TIMES = 3 * np.random.default_rng(0).weibull(2.0, 25)


def regression(n, d, seed=1):
    """Columns that are far from centred, and in units from 1e-3 to 1e3."""
    random = np.random.default_rng(seed)
    z = random.normal(size=(n, d - 1))
    y = random.random(n) < 1 / (1 + np.exp(-z @ random.normal(size=d - 1) / np.sqrt(d)))
    return y, {"X": np.c_[np.ones(n), (z + 20) * np.logspace(-3, 3, d - 1)]}


def assert_same(solver, *arguments, **options):
    found, wanted = (wf.fit(*arguments, solver=each, **options) for each in (solver, "newton"))
    assert found.status == wanted.status
    for name, value in wanted.params.items():
        assert np.all(abs(found.params[name] - value) < 1e-6 * wanted.se[name])
        np.testing.assert_allclose(found.se[name], wanted.se[name], rtol=1e-6)
    return found


@every
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_closed_form_from_a_poor_start_in_any_units(solver, unit):
    data, init = TIMES * unit, {"mu": -20 * unit, "sigma": 50 * unit}
    fit = wf.fit(wf.families.normal, data, init, method="firth", solver=solver)
    assert fit.params["mu"] == pytest.approx(data.mean(), rel=1e-8)
    assert fit.params["sigma"] == pytest.approx(data.std() * np.sqrt(25 / 23.5), rel=1e-8)


@every
@pytest.mark.parametrize("method", ["wf", "ml", "corrected", "median"])
def test_every_method_gives_newtons_fit(solver, method):
    assert_same(solver, WEIBULL, TIMES, method=method, prior=PRIOR)


@every
def test_an_optimum_on_the_edge(solver):
    fit = wf.fit(WEIBULL, TIMES, method="ml", bounds={"k": (0.5, 1.0)}, solver=solver)
    assert fit.status == wf.Status.BOUNDARY
    assert fit.params == {"k": 1.0, "lam": pytest.approx(TIMES.mean(), rel=1e-8)}


@both_kinds
@pytest.mark.parametrize("ends", [(-1e4, 1e4), (-0.5, 0.5), (0, None)])
def test_bounds_on_correlated_coefficients(solver, ends):
    y, covariates = regression(200, 6)
    assert_same(solver, LOGISTIC, y, covariates=covariates, bounds={"beta": ends})


def test_nearly_collinear_coefficients_reach_their_bounds():
    for seed in range(40):
        y, covariates = regression(200, 6, seed)
        fit = wf.fit(LOGISTIC, y, covariates=covariates, bounds={"beta": (0, None)}, method="ml")
        X, beta = covariates["X"], fit.params["beta"]
        score = X.T @ (y - 1 / (1 + np.exp(-X @ beta))) / np.linalg.norm(X, axis=0)
        # Kuhn and Tucker's conditions: the slope is nil, or leads out of the box.
        assert np.all(np.where(beta == 0, score, abs(score)) < 1e-7)


@both_kinds
def test_censoring_truncation_and_weights(solver):
    cut = stats.CensoredData.right_censored(np.minimum(TIMES, 3), TIMES > 3)
    assert_same(solver, wf.families.gamma, cut, prior=PRIOR)
    truncated = wf.Model(lambda x, rate: -rate * x, support=(0, 9), normalize=True)
    assert_same(solver, truncated, TIMES, weights=np.arange(25) % 3, method="firth")


@both_kinds
def test_many_parameters_take_few_hessians(solver, monkeypatch):
    y, covariates = regression(600, 40)
    assert_same(solver, LOGISTIC, y, covariates=covariates, method="firth")
    calls, gram = [], Design.gram
    monkeypatch.setattr(Design, "gram", lambda *a: calls.append(1) or gram(*a))
    wf.fit(LOGISTIC, y, covariates=covariates, method="ml", solver=solver)
    assert len(calls) < 15


@both_kinds
def test_separation_diverges_and_firth_does_not(solver):
    covariates = {"X": np.c_[np.ones(6), [-3.0, -2, -1, 1, 2, 3]]}
    y = [0, 0, 0, 1, 1, 1]
    fit = wf.fit(LOGISTIC, y, covariates=covariates, method="ml", solver=solver, throw=False)
    assert fit.status == wf.Status.DIVERGED
    assert_same(solver, LOGISTIC, y, covariates=covariates, method="firth")
    # With one row for each coefficient, the adjustment changes as fast as the score.
    fit = wf.fit(LOGISTIC, [0, 1], covariates={"X": np.eye(2)}, method="firth", solver=solver)
    np.testing.assert_allclose(fit.params["beta"], np.log([1 / 3, 3]))


@both_kinds
@pytest.mark.parametrize("method", ["firth", "median"])
def test_an_adjustment_that_cannot_be_held_still(solver, method):
    data = np.random.default_rng(3).gamma(30, 1e-3, 12)
    assert_same(solver, wf.families.gamma, data, method=method)


@both_kinds
def test_other_failures_keep_their_cause(solver):
    assert wf.fit(WEIBULL, [2.0] * 5, solver=solver, throw=False).status == wf.Status.DIVERGED
    twice = {"X": np.c_[np.ones(25), TIMES, TIMES]}
    fit = wf.fit(LOGISTIC, np.arange(25) % 2, covariates=twice, solver=solver, throw=False)
    assert fit.status == wf.Status.SINGULAR


@pytest.mark.parametrize("method", ["ml", "wf", "firth"])
@pytest.mark.parametrize(
    ("solver", "steps"), [(optax.sgd(0.0), 200), (optax.adam(1e-5), 3), ("lbfgs", 1)]
)
def test_an_optimiser_that_gets_nowhere_is_not_rescued(solver, steps, method):
    with pytest.raises(wf.ConvergenceError, match="MAX_STEPS") as caught:
        wf.fit(WEIBULL, TIMES**3, method=method, prior=PRIOR, solver=solver, max_steps=steps)
    assert caught.value.fit.steps <= steps


def test_a_start_within_a_standard_error_is_not_rescued():
    init = {"rate": 1.05 / TIMES.mean()}
    fit = wf.fit(wf.families.exponential, TIMES, init, solver=optax.sgd(0.0), throw=False)
    assert fit.status == wf.Status.MAX_STEPS


@both_kinds
def test_a_batch(solver):
    data = [[1, 2, 6], [0, 0, 0], [1, np.nan, 2], [40, 41, 45]]
    fits = wf.fit_batch(wf.families.poisson, data, method="ml", solver=solver)
    np.testing.assert_allclose(fits.params["rate"], [3, np.nan, np.nan, 42])
    assert list(fits.status[1:3]) == [wf.Status.DIVERGED, wf.Status.INVALID_DATA]


def test_a_line_search_over_a_density_that_runs_in_jax():
    def logpdf(x, theta):
        return jax.scipy.stats.norm.logpdf(x, theta.sum(), jnp.exp(theta[1]))

    assert_same(SOLVERS["optax.lbfgs"], logpdf, TIMES, {"theta": np.zeros(2)})


@dataclasses.dataclass
class Descent:
    """A user's own optimiser, which cannot be hashed and takes no keywords."""

    rate: float

    def init(self, point):
        return ()

    def update(self, gradient, state, point):
        return -self.rate * gradient, state


@pytest.mark.parametrize(
    "solver",
    [
        optax.MultiSteps(ADAM, 2),
        optax.inject_hyperparams(optax.adam)(0.05),
        optax.chain(ADAM, optax.contrib.reduce_on_plateau(patience=50)),
        Descent(0.3),
    ],
    ids=["MultiSteps", "inject_hyperparams", "needs the value", "own"],
)
def test_any_object_with_init_and_update_is_an_optimiser(solver):
    fit = wf.fit(wf.families.normal, TIMES, {"mu": 1.0, "sigma": 2.0}, method="ml", solver=solver)
    assert fit.params == pytest.approx({"mu": TIMES.mean(), "sigma": TIMES.std()}, rel=1e-8)


def test_refitting_traces_an_optimiser_once():
    traces = []

    class Counted(Descent):
        def init(self, point):
            traces.append(point)
            return ()

    solver = Counted(0.3)
    for scale in (1, 2, 3):
        wf.fit(WEIBULL, scale * TIMES, method="ml", solver=solver)
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ("adam", "must be .*not 'adam'"),
        (None, "must be"),
        (optax.adam, "Call it"),
        (jaxopt.LBFGS(jnp.sum), "class itself"),
        (jaxopt.Bisection, "minimiser's class"),
        (jaxopt.OptaxSolver, "functools.partial"),
        (optax.MultiSteps, "Call it"),
        (optax.lookahead(ADAM, 5, 0.5), "cannot update a plain vector"),
    ],
    ids=range(8),
)
def test_anything_else_is_refused(solver, message):
    with pytest.raises(ValueError, match=message):
        wf.fit(WEIBULL, TIMES, solver=solver)


def test_the_libraries_are_imported_late_and_quietly():
    script = """
import sys, wfjax as wf
wf.fit(wf.families.poisson, [1, 4], solver="lbfgs")
assert not {"optax", "jaxopt"} & set(sys.modules)
wf.fit(wf.families.poisson, [1, 4], {"rate": 1}, solver="lbfgs", bounds={"rate": (1, 2)})
assert "jaxopt" in sys.modules
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
