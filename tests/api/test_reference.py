"""Values computed without JAX.

data/families.json comes from SymPy derivatives and 60-digit mpmath integrals. data/real_data.json
holds public data sets fitted in R: each case credits its `source` and the package it was `made_by`.
Errors are in standard errors for estimates, and in units of sqrt(I_ii) for tensors.
"""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wfjax as wf

TOLERANCE = 1e-6


def load(name):
    cases = json.loads((Path(__file__).parents[1] / "fixtures" / name).read_text())
    return {case["name"]: case for case in cases}


FAMILIES, REAL = load("families.json"), load("real_data.json")
both_ways = pytest.mark.parametrize("bare", [False, True], ids=["specified", "bare"])


@functools.cache
def function(source):
    return eval(source, {"jnp": jnp, "sp": jax.scipy.special, "nn": jax.nn})


def model_and_start(case, bare):
    logpdf, support = function(case["logpdf"]), case["support"]
    if isinstance(support, list):
        support = tuple(support)
    elif support.startswith("lambda"):
        support = function(support)
    elif bare:
        return logpdf, case["init"] if "covariates" in case else None
    if bare:  # Only named supports are inferred.
        return wf.Model(logpdf, support=support), None
    return wf.Model(logpdf, support=support, constraints=case["constraints"]), case["init"]


def flat(values, names):
    return np.concatenate([np.ravel(values[name]) for name in names])


def assert_near(got, want, unit, relative=False):
    got, want = np.asarray(got) / unit, np.asarray(want) / unit
    assert_allclose(got - want, 0, 0, TOLERANCE * (max(1, np.abs(want).max()) if relative else 1))


@both_ways
@pytest.mark.parametrize("name", FAMILIES)
def test_information_cumulants_and_bias(name, bare):
    case = FAMILIES[name]
    model, params = model_and_start(case, bare)[0], case["params"]
    root = np.sqrt(np.diag(case["fisher"]))
    assert_near(wf.fisher_information(model, params), case["fisher"], np.outer(root, root))
    found, cube = wf.cumulants(model, params), np.einsum("i,j,l->ijl", root, root, root)
    assert_near(found.kappa3, case["kappa3"], cube, relative=True)
    assert_near(found.dkappa2, case["dkappa2"], cube, relative=True)
    for method in ("ml", "wf"):
        bias = wf.bias(model, params, 20, method=method, prior=function(case["prior"]))
        assert_near(20 * flat(bias, params), case[f"n_bias_{method}"], 1 / root, relative=True)


@both_ways
@pytest.mark.parametrize("name", FAMILIES)
def test_estimates(name, bare):
    case = FAMILIES[name]
    (model, init), names = model_and_start(case, bare), list(case["params"])
    se = np.sqrt(np.diag(np.linalg.inv(case["fisher"])) / len(case["data"]))
    fits = {
        "ml": wf.fit(model, case["data"], init, method="ml"),
        "wf": wf.fit(model, case["data"], init, prior=function(case["prior"])),
        "firth": wf.fit(model, case["data"], init, method="firth"),
    }
    for method, fit in fits.items():
        assert_near(flat(fit.params, names), flat(case[method], names), se)
    assert_near(fits["ml"].loglik, case["loglik_ml"], 1)
    assert_near(fits["wf"].codelength, case["codelength"], 1)


@both_ways
@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in REAL for method in REAL[name]["expected"]]
)
def test_real_data_agree_with_r(name, method, bare):
    case = REAL[name]
    (model, init), names = model_and_start(case, bare), list(case["init"])
    want, options = case["expected"][method], {"method": method}
    if method == "jeffreys_penalised":
        options = {"prior": wf.priors.fisher_power(1)}
    if "covariates" in case:
        options["covariates"] = {key: np.array(v) for key, v in case["covariates"].items()}
    if "censored" in case:
        options["censored"] = np.array(case["censored"], bool)
    fit = wf.fit(model, case["data"], init, throw=False, **options)
    if want == "diverges":
        assert fit.status == wf.Status.DIVERGED
        return
    assert fit.converged
    se = flat(want["se"], names)
    assert_near(flat(fit.params, names), flat(want["params"], names), se)
    assert_near(np.sqrt(np.diag(fit.covariance(want["se_kind"]))), se, se)
    if "loglik" in want:
        assert_near(fit.loglik, want["loglik"], 1)
