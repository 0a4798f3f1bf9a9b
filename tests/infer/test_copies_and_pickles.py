"""Copies of a fit, and what the first release pickled (see fixtures/write_pickles_v1.py)."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import wfjax as wf

FIXTURE = Path(__file__).parents[1] / "fixtures" / "pickles_v1.pkl"
PICKLES = pickle.loads(FIXTURE.read_bytes())
TIMES = [0.5, 1.0, 2.5]
# Under a gamma(2, 1) prior, WF maximises rate^(3 + 1 + 1) exp(-(4 + 1) rate).
RATE = 1.0


def stored(name):
    return pickle.loads(PICKLES[name])


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_can_be_profiled_and_compared(duplicate):
    fits = wf.fit_batch(wf.families.exponential, [TIMES, TIMES[::-1]], method="ml")
    twin = jax.tree.map(lambda array: array[1], duplicate(fits))
    ends = twin.confint(kind="profile")["rate"]
    deviance = 2 * (3 * np.log(0.75 / ends) - 3 + 4 * ends)
    assert_allclose(deviance, stats.chi2.ppf(0.95, 1), rtol=1e-5)
    assert wf.compare({"twin": duplicate(twin)})["aic"]["twin"] == pytest.approx(
        8 - 6 * np.log(0.75)
    )


def test_a_deep_copy_has_arrays_of_its_own():
    fit = wf.fit(wf.families.exponential, TIMES)
    assert not np.shares_memory(copy.deepcopy(fit)._theta, fit._theta)


def test_stored_fits_work():
    fit = stored("fit")
    assert fit.status is wf.Status.CONVERGED and fit.params["rate"] == pytest.approx(RATE)
    assert_allclose(fit.confint()["rate"], np.exp(stats.norm.ppf([0.025, 0.975]) / np.sqrt(3)))
    assert_allclose(fit.covariance("observed"), [[RATE**2 / 3]])
    assert fit.summary() == stored("summary")
    assert fit._repr_html_() == stored("summary")._repr_html_()
    assert pickle.loads(pickle.dumps(copy.deepcopy(fit))).codelength == fit.codelength
    assert "type I, at 2.5" in stored("censored").summary()
    batch = stored("batch")
    assert list(batch.to_frame()["status"]) == ["CONVERGED", "DIVERGED"]
    assert jax.tree.map(lambda array: array[0], batch).params["rate"] == pytest.approx(3)
    assert "2 fits of poisson" in batch.summary()


def test_stored_tables_and_errors_work():
    table = stored("comparison")
    assert table["weight"]["wf"] == 1 and "ml: not ranked" in str(table)
    assert stored("status") is wf.Status.DIVERGED
    assert type(stored("data_error")) is wf.DataError
    assert type(stored("model_error")) is wf.ModelError
    error = stored("convergence_error")
    assert type(error) is wf.ConvergenceError and error.fit.status is wf.Status.DIVERGED
    assert_allclose(stored("cumulants").kappa2, [[-1 / 4]])
    study = stored("study")
    assert study.bias["wf"]["rate"] == pytest.approx(study.estimates["wf"]["rate"].mean() - 2)
    assert "rate" in str(study)


def test_stored_models_and_priors_work():
    assert wf.fit(stored("model"), [1, 2, 6]).params["mu"] == pytest.approx(3)
    for name, rate in [("prior", RATE), ("jeffreys", 0.75)]:
        fit = wf.fit(wf.families.exponential, TIMES, prior=stored(name))
        assert fit.params["rate"] == pytest.approx(rate)
    for name in PICKLES:
        if name.startswith("families."):
            family = getattr(wf.families, name.removeprefix("families."))
            assert stored(name).logpdf is family.logpdf


def test_a_stored_fit_loads_before_wfjax_is_imported():
    code = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read()))"
    done = subprocess.run([sys.executable, "-c", code], input=PICKLES["fit"], capture_output=True)
    assert done.stdout.decode().strip() == "Fit(wf, CONVERGED, rate=1)"
