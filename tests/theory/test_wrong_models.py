"""Limits, biases and variances when the data follow another model, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as js
from numpy.testing import assert_allclose
from scipy import integrate, stats

import wfjax as wf
from wfjax._expect import nodes

F = wf.families
GAMMA = {"a": 2.5, "scale": 0.8}


def test_a_weibull_fitted_to_lognormal_data():
    """Cox (1961): the shape tends to 1 / sigma, and the scale to exp(mu + sigma / 2)."""
    found = wf.limit(F.weibull, {"mu": 3.0, "sigma": 0.4}, sampled_from=F.lognormal)
    assert_allclose([found["k"], found["lam"]], [2.5, np.exp(3.2)], rtol=1e-8)


@pytest.mark.parametrize(
    ("truth", "params", "distribution"),
    [
        (F.gamma, GAMMA, stats.gamma(2.5, scale=0.8)),
        (F.poisson, {"rate": 3.0}, stats.poisson(3.0)),
        (F.poisson, {"rate": 5000.0}, stats.poisson(5000.0)),
        (
            wf.Model(lambda x, b: -jnp.log(b), support=lambda b: (0, b)),
            {"b": 2.0},
            stats.uniform(0, 2),
        ),
    ],
)
def test_a_normals_mean_and_variance_under_any_distribution(truth, params, distribution):
    model = wf.Model(
        lambda x, mu, v: js.norm.logpdf(x, mu, jnp.sqrt(v)), constraints={"v": "positive"}
    )
    n, (mean, v, excess) = 12, distribution.stats("mvk")
    limit = wf.limit(model, params, sampled_from=truth)
    bias, variance = (
        f(model, params, n, order=2, sampled_from=truth) for f in (wf.bias, wf.variance)
    )
    assert_allclose([limit["mu"], limit["v"]], [mean, v], rtol=1e-7)
    assert_allclose([bias["mu"], bias["v"]], [0.0, -v / n], rtol=1e-6, atol=1e-7)
    of_v = v**2 * ((excess + 2) / n - 2 * (excess + 1) / n**2)
    assert_allclose([variance["mu"], variance["v"]], [v / n, of_v], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "offset"), [("ml", 0), ("wf", -1), ("firth", 1), ("corrected", 1), ("median", 1 / 3)]
)
def test_every_estimate_of_an_exponential_rate_from_gamma_data(method, offset):
    """Each is n less an offset, over a gamma variable of shape n a."""
    n, a, rate = 15, GAMMA["a"], 0.5
    given = {"method": method, "prior": wf.priors.flat(), "sampled_from": F.gamma}
    first = rate * (1 / a - offset) / n
    assert_allclose(wf.bias(F.exponential, GAMMA, n, **given)["rate"], first, rtol=1e-7)
    assert_allclose(wf.variance(F.exponential, GAMMA, n, **given)["rate"], rate**2 / a / n, 1e-7)
    if method in ("ml", "wf"):
        second = wf.bias(F.exponential, GAMMA, n, order=2, **given)["rate"]
        assert_allclose(second, first * (1 + 1 / (a * n)), rtol=1e-7)


def test_censoring_and_entry_move_the_limit():
    """The rate tends to the expected failures over the expected exposure."""
    truth = stats.gamma(2.5, scale=0.8)
    exposure = integrate.quad(truth.sf, 0.5, 2.2)[0]
    found = wf.limit(F.exponential, GAMMA, sampled_from=F.gamma, entry=0.5, censor_at=2.2)
    assert_allclose(found["rate"], (truth.sf(0.5) - truth.sf(2.2)) / exposure, rtol=1e-8)


def test_an_omitted_covariate():
    """Least squares on a fixed design, whose residuals have a mean and so inflate the variance."""
    n, X = 14, np.column_stack([np.ones(14), np.linspace(0, 2, 14)])
    z = X[:, 1] ** 2
    given = {
        "sampled_from": lambda y, c, z: js.norm.logpdf(y, c * z, 0.5),
        "covariates": {"X": X, "z": z},
    }
    beta, (squares,), *_ = np.linalg.lstsq(X, 1.5 * z)
    limit = wf.limit(F.gaussian_regression, {"c": 1.5}, **given)
    assert_allclose(limit["beta"], beta, rtol=1e-8)
    assert_allclose(limit["sigma"] ** 2, 0.25 + squares / n, rtol=1e-8)
    variance = wf.variance(F.gaussian_regression, {"c": 1.5}, order=2, **given)
    assert_allclose(variance["beta"], 0.25 * np.diag(np.linalg.inv(X.T @ X)), rtol=1e-7)
    pooled = wf.limit(F.normal, {"c": 1.5}, **given | {"covariates": {"z": z}})
    assert_allclose(pooled["sigma"] ** 2, 0.25 + np.var(1.5 * z), rtol=1e-8)


def test_a_special_case_of_the_model_is_no_misspecification():
    found = wf.bias(F.weibull, {"rate": 0.5}, 20, order=2, sampled_from=F.exponential)
    expected = wf.bias(F.weibull, {"k": 1.0, "lam": 2.0}, 20, order=2)
    assert_allclose(list(found.values()), list(expected.values()), rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "truth", "params", "changes", "message"),
    [
        (F.gamma, F.normal, {"mu": 1.0, "sigma": 1.0}, {}, "cannot be fitted"),
        (F.gamma, F.normal, {"mu": 5.0, "sigma": 1.0}, {}, "outside the model's support"),
        (F.gamma, F.poisson, {"rate": 5.0}, {}, "zeros, with probability 0.0067"),
        (F.lognormal, F.poisson, {"rate": 12.0}, {}, "zeros, with probability 6.1e-06"),
        (F.poisson, F.gamma, GAMMA, {}, "cannot be fitted"),
        (F.normal, lambda x, s: js.cauchy.logpdf(x, 0, s), {"s": 1.0}, {}, "infinite"),
        (F.exponential, F.gamma, GAMMA, {"covariates": {"w": np.ones(3)}}, "names 'w'"),
        (F.exponential, F.gamma, GAMMA, {"scheme": wf.schemes.type_two(3, 9)}, "independent rows"),
        (F.exponential, None, GAMMA, {}, "not None"),
    ],
)
def test_a_limit_that_does_not_exist_is_refused(model, truth, params, changes, message):
    with pytest.raises(wf.ModelError, match=message):
        wf.limit(model, params, sampled_from=truth, **changes)


def shifted(x, t):
    return jnp.where(x > t, t - x, -jnp.inf)


def pareto(x, a):
    return jnp.where(x > 2, jnp.log(a / x) + a * jnp.log(2 / x), -jnp.inf)


def triangular(x, b):
    return jnp.where((x > 0) & (x < b), jnp.log(2 * x / b**2), -jnp.inf)


@pytest.mark.parametrize(
    ("truth", "params", "distribution"),
    [
        (shifted, {"t": 2.0}, stats.expon(2)),
        (lambda x, t: js.expon.logpdf(x, t), {"t": 2.0}, stats.expon(2)),
        (pareto, {"a": 6.0}, stats.pareto(6, scale=2)),
        (lambda x, b: js.uniform.logpdf(x, 0, b), {"b": 2.0}, stats.uniform(0, 2)),
        (triangular, {"b": 2.0}, stats.triang(1, scale=2)),
    ],
)
def test_data_whose_edge_lies_inside_the_inferred_support(truth, params, distribution):
    mean, deviation = distribution.mean(), distribution.std()
    normal = wf.limit(F.normal, params, sampled_from=truth)
    assert_allclose([normal["mu"], normal["sigma"]], [mean, deviation], rtol=1e-7)
    assert_allclose(wf.limit(F.exponential, params, sampled_from=truth)["rate"], 1 / mean, 1e-7)
    bias = wf.bias(F.exponential, params, 20, sampled_from=truth)["rate"]
    assert_allclose(bias, deviation**2 / mean**3 / 20, rtol=1e-6)


def test_a_study_of_data_with_an_edge_has_the_right_truth():
    study = wf.simulate(F.normal, {"t": 2.0}, 20, sampled_from=shifted, replicates=50, methods="ml")
    assert_allclose(study.scenarios[0]["limit"]["mu"], 3.0, rtol=1e-7)
    assert abs(study.bias["ml"]["mu"]) < 4 * study.bias_se["ml"]["mu"]


def test_the_second_order_of_a_model_with_an_edge():
    """The estimate is that of an exponential rate, from log(x / 2)."""
    assert_allclose(wf.bias(pareto, {"a": 6.0}, 20, order=2)["a"], 6 / 20 + 6 / 400, rtol=1e-7)


def test_an_integral_at_the_wrong_points_is_refused(monkeypatch):
    def by_region_alone(region, points):
        return isinstance(region.lower, float) and region.lower == 0

    monkeypatch.setattr(nodes, "_is_from_zero", by_region_alone)
    with pytest.raises(wf.ModelError, match="at the nodes of an integral differs"):
        wf.limit(F.normal, {"t": 2.0}, sampled_from=shifted)


def test_zeros_are_no_fault_where_the_model_has_a_density():
    assert_allclose(wf.limit(F.exponential, {"rate": 5.0}, sampled_from=F.poisson)["rate"], 0.2)


def test_the_first_order_does_not_advise_a_lower_one():
    with pytest.raises(wf.ModelError, match=r"no such term there\. Use `simulate`"):
        wf.variance(F.normal, {"s": 1.0}, 20, sampled_from=lambda x, s: js.t.logpdf(x, 3, 0, s))
