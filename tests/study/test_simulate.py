"""`simulate` against exact sampling distributions and an independent run of the paper's study."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import wfjax as wf

Z = stats.norm.ppf(0.975)
SIGMAS = 4.0  # Of Monte Carlo error.

RATES, N, REPLICATES = np.array([0.01, 2.0, 300.0]), 10, 40_000
# Each estimate of an exponential rate is (n - c) / Σx. That of "wf" is for a log-uniform prior
# times 1 / rate².
OFFSETS = {"ml": 0.0, "wf": 2.0, "firth": 1.0, "corrected": 1.0, "median": 1 / 3}

# The paper's study (n = 20, scale 1) by hand-derived NumPy code, with 10^6 samples a shape.
# For each shape and method: the simulated bias of the shape, its error, and the first-order bias.
PAPER = {
    0.1: {
        "ml": (0.007586461225, 2.05303199e-05, 0.006897653457),
        "wf": (0.005550397753, 1.937650134e-05, 0.006837462655),
    },
    0.4281332399: {
        "ml": (0.03251903954, 8.804563894e-05, 0.02953114722),
        "wf": (0.02711048987, 8.419340111e-05, 0.02549939169),
    },
    1.832980711: {
        "ml": (0.1399268549, 0.0003765203627, 0.1264326574),
        "wf": (0.04332755993, 0.0003494952243, 0.0405596247),
    },
    10.0: {
        "ml": (0.7597279053, 0.002057058954, 0.6897653457),
        "wf": (0.08613423465, 0.001924549319, 0.08785732408),
    },
}


def exponential(x, rate):
    return jnp.log(rate) - rate * x


def normal(x, sigma, mu):
    return -jnp.log(2 * jnp.pi * sigma**2) / 2 - (x - mu) ** 2 / (2 * sigma**2)


def small(**changes):
    arguments = {"params": {"rate": 2.0}, "n": N, "replicates": 200, "methods": "ml"}
    return wf.simulate(exponential, **arguments | changes)


def assert_within_error(found, expected, error):
    np.testing.assert_array_less(abs(found - expected) / error, SIGMAS)


def assert_share(found, expected, count):
    assert_within_error(found, expected, np.sqrt(expected * (1 - expected) / count))


@pytest.fixture(scope="module")
def rates():
    return wf.simulate(
        exponential,
        [{"rate": rate} for rate in RATES],
        n=N,
        replicates=REPLICATES,
        methods=list(OFFSETS),
        prior=lambda rate: -3 * jnp.log(rate),
    )


@pytest.fixture(scope="module")
def paper():
    return wf.simulate(
        lambda x, k, lam: jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k,
        [{"k": k, "lam": 1.0} for k in PAPER],
        n=20,
        replicates=100_000,
        prior=wf.priors.half_cauchy(),
        keep_estimates=False,
    )


@pytest.fixture(scope="module")
def grid():
    truths = [{"mu": -1.0, "sigma": sigma} for sigma in (0.5, 3.0)]
    return wf.simulate(normal, truths, n=[5, 12], replicates=500, methods=["ml", "firth"])


@pytest.mark.parametrize("method", OFFSETS)
def test_bias_and_error_of_an_exponential_rate(rates, method):
    top = (N - OFFSETS[method]) * RATES
    exact = stats.invgamma(N, scale=top)
    assert not rates.failures[method].any()
    error = exact.std() / np.sqrt(REPLICATES)
    assert_within_error(rates.bias[method]["rate"], exact.mean() - RATES, error)
    # A standard deviation's relative error, from the kurtosis.
    spread = np.sqrt((exact.stats("k") + 2) / (4 * REPLICATES))
    assert_within_error(rates.bias_se[method]["rate"] / error, 1.0, spread)
    rmse = np.hypot(exact.mean() - RATES, exact.std())
    assert_within_error(rates.rmse[method]["rate"] / rmse, 1.0, spread)
    first_order = rates.analytic_bias[method]["rate"] / RATES
    np.testing.assert_allclose(first_order, (1 - OFFSETS[method]) / N, atol=1e-9)


@pytest.mark.parametrize("method", OFFSETS)
def test_coverage_of_an_exponential_rate(rates, method):
    # The interval is the estimate times exp(±z / √n), and rate Σx is a standard gamma variable.
    ends = (N - OFFSETS[method]) * np.exp(np.array([-Z, Z]) / np.sqrt(N))
    exact = np.diff(stats.gamma.cdf(ends, N))
    assert_share(rates.coverage[method]["rate"], exact, REPLICATES)
    errors = np.log(rates.estimates[method]["rate"] / RATES[:, None])
    np.testing.assert_allclose(
        rates.coverage[method]["rate"], np.mean(abs(errors) <= Z / np.sqrt(N), axis=1)
    )


@pytest.mark.parametrize("method", OFFSETS)
def test_all_methods_see_the_same_samples(rates, method):
    ratio = rates.estimates[method]["rate"] / rates.estimates["ml"]["rate"]
    np.testing.assert_allclose(ratio, 1 - OFFSETS[method] / N, rtol=1e-7)


def test_samples_follow_the_model_and_scenarios_are_independent(rates):
    sums = N * RATES[:, None] / rates.estimates["ml"]["rate"]
    assert stats.kstest(sums.ravel(), stats.gamma(N).cdf).pvalue > 1e-3
    correlations = np.corrcoef(sums)[np.triu_indices(len(RATES), 1)]
    assert_within_error(correlations, 0.0, REPLICATES**-0.5)


@pytest.mark.parametrize("replicates", [1, 37, 5000])
def test_a_sample_does_not_depend_on_the_number_of_replicates(rates, replicates):
    fewer = small(params=[{"rate": rate} for rate in RATES], replicates=replicates)
    expected = rates.estimates["ml"]["rate"][:, :replicates]
    np.testing.assert_allclose(fewer.estimates["ml"]["rate"], expected, rtol=1e-7)


def test_the_seed_fixes_the_samples():
    first, again, other = (small(seed=seed).estimates["ml"]["rate"] for seed in (5, 5, 6))
    np.testing.assert_array_equal(first, again)
    assert not np.isin(other, first).any()


@pytest.mark.parametrize("method", ["ml", "wf"])
def test_the_papers_study(paper, method):
    bias, error, first_order = np.transpose([row[method] for row in PAPER.values()])
    assert not paper.failures[method].any()
    assert_within_error(paper.bias[method]["k"], bias, np.hypot(error, paper.bias_se[method]["k"]))
    np.testing.assert_allclose(paper.bias_se[method]["k"], np.sqrt(10) * error, rtol=0.02)
    np.testing.assert_allclose(paper.analytic_bias[method]["k"], first_order, rtol=1e-7)


def test_a_grid_crosses_true_values_with_sizes(grid):
    sigma, n = np.repeat([0.5, 3.0], 2), np.tile([5, 12], 2)
    assert grid.scenarios == [
        {"params": {"sigma": each, "mu": -1.0}, "n": size}
        for each, size in zip(sigma, n, strict=True)
    ]
    exact = sigma * (stats.chi.mean(n - 1) / np.sqrt(n) - 1)
    assert_within_error(grid.bias["ml"]["sigma"], exact, grid.bias_se["ml"]["sigma"])
    np.testing.assert_allclose(grid.analytic_bias["ml"]["sigma"], -0.75 * sigma / n, rtol=1e-7)
    student = 2 * stats.t.cdf(Z * np.sqrt((n - 1) / n), n - 1) - 1
    assert_share(grid.coverage["ml"]["mu"], student, grid.replicates)


def test_a_regression_keeps_its_design():
    n, beta = 9, np.array([1.0, -2.0])
    X = np.column_stack([np.ones(n), np.linspace(0, 1, n)])
    study = wf.simulate(
        wf.families.gaussian_regression,
        {"beta": beta, "sigma": 1.0},
        covariates={"X": X},
        replicates=1000,
        methods="ml",
    )
    assert study.estimates["ml"]["beta"].shape == (1000, 2)
    se = np.sqrt(np.diag(np.linalg.inv(X.T @ X)))
    assert_within_error(study.bias["ml"]["beta"], 0.0, se / np.sqrt(1000))
    assert_within_error(study.rmse["ml"]["beta"] / se, 1.0, 1 / np.sqrt(2000))
    exact = stats.chi.mean(n - 2) / np.sqrt(n) - 1
    assert_within_error(study.bias["ml"]["sigma"], exact, study.bias_se["ml"]["sigma"])


@pytest.mark.parametrize("replicates", [200, 5000])
def test_failures_are_counted_warned_of_and_left_out(replicates):
    n, p = 6, 0.2
    with pytest.warns(RuntimeWarning, match="not redrawn") as caught:
        study = wf.simulate(
            wf.families.bernoulli, {"p": p}, n, replicates=replicates, prior=wf.priors.uniform()
        )
    # WF is (heads + 1/2) / (n + 1) in every sample. ML fails if all the tosses are alike.
    heads = np.round((n + 1) * study.estimates["wf"]["p"] - 0.5)
    alike = (heads == 0) | (heads == n)
    assert study.failures == {"ml": alike.sum(), "wf": 0}
    assert_share(alike.mean(), p**n + (1 - p) ** n, replicates)
    np.testing.assert_allclose(study.estimates["ml"]["p"], np.where(alike, np.nan, heads / n), 1e-7)
    assert study.bias["ml"]["p"] == pytest.approx(heads[~alike].mean() / n - p, rel=1e-6)

    (warning,) = caught
    count = f'{alike.sum():,} of {replicates:,} for "ml" ({alike.sum():,} DIVERGED)'
    assert count in str(warning.message)
    assert count in str(study)
    assert warning.filename == __file__


def test_wholly_censored_samples_fail():
    n, limit = 4, 0.2
    with pytest.warns(RuntimeWarning, match="DIVERGED"):
        study = small(n=n, censor_at=limit, replicates=300)
    assert_share(study.failures["ml"] / 300, np.exp(-2.0 * limit * n), 300)


def test_summaries_are_nan_if_every_replicate_fails():
    with pytest.warns(RuntimeWarning, match="20 of 20"):
        study = wf.simulate(wf.families.bernoulli, {"p": 0.5}, 1, replicates=20, methods="ml")
    summaries = study.bias, study.bias_se, study.rmse, study.coverage
    assert np.isnan([each["ml"]["p"] for each in summaries]).all()


def test_only_a_list_gives_a_scenario_axis():
    single, listed = small(), small(n=[N])
    assert np.shape(single.bias["ml"]["rate"]) == np.shape(single.failures["ml"]) == ()
    assert single.estimates["ml"]["rate"].shape == (200,)
    np.testing.assert_array_equal(
        listed.estimates["ml"]["rate"], single.estimates["ml"]["rate"][None], strict=True
    )


def test_keep_estimates_changes_no_summary():
    kept, dropped = small(), small(keep_estimates=False)
    assert dropped.estimates is None
    assert dropped.to_frame().equals(kept.to_frame())


def test_to_frame_has_a_row_for_each_result_in_signature_order(grid):
    frame = grid.to_frame()
    assert list(zip(frame.scenario, frame.method, frame.parameter, strict=True)) == [
        (scenario, method, name)
        for scenario in range(4)
        for method in ("ml", "firth")
        for name in ("sigma", "mu")
    ]
    for row in frame.itertuples():
        scenario = grid.scenarios[row.scenario]
        assert (row.n, row.truth) == (scenario["n"], scenario["params"][row.parameter])
        assert row.failures == grid.failures[row.method][row.scenario]
        for column in ("bias", "bias_se", "analytic_bias", "rmse", "coverage"):
            values = getattr(grid, column)[row.method][row.parameter]
            assert getattr(row, column) == values[row.scenario]


def test_plot_of_a_grid_shows_the_bias_against_the_truth(paper):
    ax = Figure().subplots()
    assert paper.plot("k", ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale()) == ("true k", "bias of k", "log")
    curves = [line.get_ydata() for line in ax.lines]
    for method, bars in zip(paper.methods, ax.containers, strict=True):
        assert bars.get_label() == method
        np.testing.assert_array_equal(bars[0].get_data(), [list(PAPER), paper.bias[method]["k"]])
        assert any(np.array_equal(y, paper.analytic_bias[method]["k"]) for y in curves)


def test_plot_of_one_scenario_shows_the_estimates_if_they_were_kept():
    ax = small().plot("rate", ax=Figure().subplots())
    assert ax.get_xlabel() == "estimate of rate"
    assert ax.patches[0].get_data().values.sum() == 200
    ax = small(keep_estimates=False).plot("rate", ax=Figure().subplots())
    assert ax.get_ylabel() == "bias of rate"


def test_plot_names_the_parameters(paper):
    with pytest.raises(ValueError, match=r"no parameter 'shape'.*'k', 'lam'"):
        paper.plot("shape")


def test_a_design_can_give_the_sample_size():
    assert small(n=None, censor_at=np.full(N, 9.0)).scenarios[0]["n"] == N


def test_progress_is_shown_when_asked_for(capsys):
    small()
    assert capsys.readouterr() == ("", "")
    small(n=[5, 10], progress=True)
    assert "400/400" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"n": None}, ValueError, "sample size `n`"),
        ({"n": 0}, ValueError, "`n` must be at least 1"),
        ({"n": 2.5}, ValueError, "`n` must be a whole number"),
        ({"n": []}, ValueError, "`n` is an empty list"),
        ({"replicates": 0}, ValueError, "`replicates` must be at least 1"),
        ({"replicates": "many"}, TypeError, "`replicates` must be a whole number"),
        ({"seed": -1}, ValueError, "`seed` must be at least 0"),
        ({"methods": "mle"}, ValueError, "mle"),
        ({"methods": []}, ValueError, "`methods` is empty"),
        ({"methods": ["ml", "ml"]}, ValueError, "twice"),
        ({"keep_estimates": "no"}, TypeError, "True or False"),
        ({"devices": 0}, ValueError, "`devices`"),
        ({"params": []}, ValueError, "`params` is an empty list"),
        ({"params": [2.0]}, TypeError, "dict of true values"),
        ({"params": {"scale": 2.0}}, wf.ModelError, "scale"),
        ({"params": {"rate": -2.0}}, wf.ModelError, "rate"),
        ({"params": {"rate": np.nan}}, wf.ModelError, "rate"),
        ({"prior": {"scale": wf.priors.flat()}}, wf.ModelError, "scale"),
    ],
)
def test_bad_arguments_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        small(**changes)
