"""Type II, progressive and grouped samples, and late entry, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import wfjax as wf
from wfjax import Status, families
from wfjax._study import scenario
from wfjax.schemes import inspections, progressive, type_two

FAILURES = np.array([0.21, 0.38, 0.47, 0.66, 0.74, 0.91, 1.02, 1.19])
REMOVALS, STOPPED = [2, 0, 0, 3, 0, 0, 1, 4], [0] * 7 + [12]
WAITS = np.array([0.8, 1.3, 1.9, 2.1, 3.2, 4.1, 4.7, 6.3])
ENTRY = np.array([0, 0.5, 1, 1, 3, 2, 0, 6])
EDGES, COUNTS = np.array([0, 0.5, 1, 1.5, 2, np.inf]), [3, 8, 9, 6, 4]
CELLS = wf.intervals(EDGES[:-1], EDGES[1:])
WEIBULL, PRIOR = {"k": 2.0, "lam": 1.5}, wf.priors.half_cauchy()


def exponential(x, rate):
    return jnp.log(rate) - rate * x


def gamma(x, a, scale):
    return (a - 1) * jnp.log(x) - x / scale - a * jnp.log(scale) - gammaln(a)


def withdrawn(removals):
    """The times, and which are censored."""
    times = np.concatenate([FAILURES, np.repeat(FAILURES, removals)])
    return times, np.arange(len(times)) >= len(FAILURES)


def flat(by_name):
    return np.concatenate([np.ravel(value) for value in by_name.values()])


# Found from the expected number at risk, and from the multinomial's cells, without wfjax.
KNOWN = {
    "type II": {
        "information": [[3.59357647, 4.026943439], [4.026943439, 14.222222222]],
        "bias": [0.431784441, -0.085759301],
        "ml": [1.70307307, 1.762343329],
        "wf": [1.494901455, 1.827411217],
        "firth": [1.301921914, 1.933855391],
    },
    "progressive": {
        "information": [[3.359779475, 2.46025672], [2.46025672, 14.222222222]],
        "bias": [0.370844388, -0.069635445],
        "ml": [2.087583391, 1.25077526],
        "wf": [1.806142906, 1.287308468],
        "firth": [1.664635636, 1.333608808],
    },
    "grouped": {
        "information": np.array([[7.327381087, -2.061111775], [-2.061111775, 43.300887136]]) / 30,
        "bias": [0.073976482, 0.004803347],
        "ml": [2.133702087, 1.43910206],
        "wf": [2.000963792, 1.436655673],
        "firth": [2.055687006, 1.436134296],
    },
}
CASES = {
    "type II": (type_two(8, n=20), 20, withdrawn(STOPPED)[0], {"censored": withdrawn(STOPPED)[1]}),
    "progressive": (
        progressive(REMOVALS),
        18,
        withdrawn(REMOVALS)[0],
        {"censored": withdrawn(REMOVALS)[1]},
    ),
    "grouped": (inspections(EDGES), 30, CELLS, {"weights": COUNTS}),
}


@pytest.mark.parametrize("name", CASES)
def test_weibull_against_known_values(name):
    (scheme, n, data, given), known = CASES[name], KNOWN[name]
    information = wf.fisher_information(families.weibull, WEIBULL, scheme=scheme)
    assert_allclose(information, known["information"], 1e-8)
    assert_allclose(flat(wf.bias(families.weibull, WEIBULL, n, scheme=scheme)), known["bias"], 1e-6)
    for method in ("ml", "wf", "firth"):
        fit = wf.fit(families.weibull, data, method=method, prior=PRIOR, scheme=scheme, **given)
        assert_allclose(flat(fit.params), known[method], 1e-7)
    length = wf.codelength(families.weibull, data, fit.params, prior=PRIOR, scheme=scheme, **given)
    assert_allclose(fit.codelength, length, 1e-9)


@pytest.mark.parametrize(
    "removals",
    [[0], [5], [0] * 6, [0, 0, 997], [3, 0, 2, 0], [1] * 40, [0] * 49_999 + [50_000]],
    ids=lambda removals: f"{len(removals)} of {len(removals) + sum(removals)}",
)
def test_only_the_failures_count_for_an_exponential(removals):
    """The log-likelihood is r log(rate) - rate × the time on test, whatever the removals."""
    r, scheme = len(removals), progressive(removals)
    found = wf.cumulants(exponential, {"rate": 2.0}, scheme=scheme)
    assert_allclose(np.concatenate([*map(np.ravel, found)]), [-r / 4, r / 4, r / 4], 1e-7)


@pytest.mark.parametrize("removals", [STOPPED, REMOVALS])
def test_every_method_for_an_exponential(removals):
    times, censored = withdrawn(removals)
    given = {"censored": censored, "scheme": progressive(removals), "prior": wf.priors.flat()}
    failures = {"ml": 8, "wf": 9, "corrected": 7, "firth": 7, "median": 8 - 1 / 3}
    for method, count in failures.items():
        fit = wf.fit(exponential, times, method=method, **given)
        assert_allclose(fit.params["rate"], count / times.sum(), 1e-7)


def test_a_test_that_runs_to_the_end_is_uncensored():
    truth = {"df": 5.0, "mu": 1.0, "sigma": 2.0}
    whole = wf.cumulants(families.student_t, truth)
    found = wf.cumulants(families.student_t, truth, scheme=type_two(7, n=7))
    for each, one in zip(found, whole, strict=True):
        assert_allclose(each, 7 * one, 1e-7, 1e-9)


def test_the_first_of_n_failures_has_the_density_of_their_minimum():
    def least_of_six(x, mu, sigma):
        normal = jax.scipy.stats.norm
        return jnp.log(6) + normal.logpdf(x, mu, sigma) + 5 * normal.logsf(x, mu, sigma)

    truth = {"mu": 1.0, "sigma": 2.0}
    found = wf.cumulants(families.normal, truth, scheme=type_two(1, n=6))
    for each, right in zip(found, wf.cumulants(least_of_six, truth), strict=True):
        assert_allclose(each, right, 1e-7, 1e-9)


def test_weights_may_stand_for_the_survivors():
    times, weights = [*FAILURES, 1.19], [1] * 8 + [12]
    given = {"censored": np.arange(9) == 8, "weights": weights, "method": "firth"}
    fit = wf.fit(families.weibull, times, scheme=type_two(8), **given)
    assert_allclose(flat(fit.params), KNOWN["type II"]["firth"], 1e-7)
    assert "20, of which 12 censored and 8 exact" in fit.summary()
    assert "type II, stopped at failure 8 of 20" in fit.summary()


def test_type_one_is_still_assumed_and_type_two_is_named():
    times, censored = withdrawn(STOPPED)
    assumed = wf.fit(exponential, times, censored=censored, method="firth")
    told = wf.fit(exponential, times, censored=censored, censor_at=1.19, method="firth")
    assert_allclose(assumed.params["rate"], told.params["rate"])
    assert "wf.schemes.type_two(8)" in assumed.summary()
    assert "type_two" not in told.summary()
    assert "type_two" not in wf.fit(exponential, times + censored, censored=censored).summary()


def test_type_two_under_jit():
    times, censored = withdrawn(STOPPED)
    given = {"censored": censored, "scheme": type_two(8), "method": "ml"}
    se = jax.jit(lambda times: wf.fit(families.exponential, times, **given).se["rate"])
    assert_allclose(se(times), 8**0.5 / times.sum(), 1e-7)
    assert np.isnan(se(times + censored))


def test_grad_in_the_ends_of_censored_rows():
    """The exponential's codelength holds rate × each lower end."""

    def length(lower):
        data = wf.intervals(lower, jnp.array([1.0, np.inf]).at[0].set(lower[0]))
        return wf.codelength(families.exponential, data, {"rate": 2.0}, censor_at=3.0)

    assert_allclose(jax.grad(length)(jnp.array([1.0, 3.0])), [2.0, 2.0], 1e-7)


def test_grouped_counts_are_a_multinomial():
    edges = np.array([-1, 0, 2, 5, np.inf])

    def shares(rate):
        return np.diff(stats.poisson.cdf(edges, rate))

    slopes = (shares(3 + 1e-5) - shares(3 - 1e-5)) / 2e-5
    found = wf.fisher_information(families.poisson, {"rate": 3.0}, scheme=inspections(edges))
    assert_allclose(found, [[np.sum(slopes**2 / shares(3))]], 1e-8)


def test_one_inspection_of_a_logistic_regression_is_a_logistic_regression():
    X = np.column_stack([np.ones(8), np.arange(8.0)])
    y = np.array([0, 0, 0, 0, 1, 1, 1, 1])  # Separated, so only the adjustment gives an estimate.
    data = wf.intervals(np.where(y, 0, -np.inf), np.where(y, np.inf, 0))
    given = {"covariates": {"X": X}, "method": "firth"}

    def latent(x, beta, X):
        return jax.scipy.stats.logistic.logpdf(x - X @ beta)

    fit = wf.fit(latent, data, {"beta": np.zeros(2)}, scheme=inspections([0]), **given)
    binary = wf.fit(families.logistic_regression, y, **given)
    assert_allclose(fit.params["beta"], binary.params["beta"], 1e-6)
    assert_allclose(fit.se["beta"], binary.se["beta"], 1e-6)


def test_intervals_with_covariates_and_weights():
    """R: survival::survreg with type = "interval2"."""
    lower = [-np.inf, 20, 35, 50, 60, -np.inf, 10, 25, 30, 45, 80, 15]
    upper = [30, 40, 35, 80, np.inf, 15, 30, 25, 60, np.inf, np.inf, 20]
    X = np.column_stack([np.ones(12), [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0, 1]])
    given = {"covariates": {"X": X}, "weights": [1, 2, 1, 1, 3, 2, 1, 1, 2, 1, 1, 1]}
    fit = wf.fit(families.weibull_regression, wf.intervals(lower, upper), method="ml", **given)
    assert_allclose(flat(fit.params), [4.30081022452, -0.86925782847, 1.60771132799], 1e-8)
    assert_allclose(fit.loglik, -27.34631494738)


@pytest.mark.parametrize("model", [exponential, families.exponential], ids=["bare", "logsf"])
@pytest.mark.parametrize("censored", [None, WAITS > 4.5, WAITS == 2.1], ids=str)
def test_an_exponential_forgets_the_time_before_entry(model, censored):
    given = {"censored": censored, "method": "firth"}
    late, fresh = wf.fit(model, WAITS, entry=ENTRY, **given), wf.fit(model, WAITS - ENTRY, **given)
    assert_allclose(late.params["rate"], fresh.params["rate"], 1e-7)
    assert_allclose(late.loglik, fresh.loglik, 1e-7)
    for kind in ("expected", "observed", "sandwich"):
        assert_allclose(late.covariance(kind), fresh.covariance(kind), 1e-6)


def test_it_forgets_under_every_design():
    truth, entry = {"rate": 2.0}, np.array([0.0, 0.3, 1.0])
    found = wf.fisher_information(exponential, truth, entry=entry, censor_at=1.5)
    assert_allclose(found, [[np.sum(-np.expm1(-2 * (1.5 - entry))) / 4]], 1e-8)
    found = wf.fisher_information(exponential, truth, entry=3, scheme=type_two(4, n=9))
    assert_allclose(found, [[1.0]], 1e-8)
    late = wf.bias(exponential, truth, 10, entry=1.2, scheme=inspections([1, 1.5, 2]))
    assert_allclose(
        late["rate"], wf.bias(exponential, truth, 10, scheme=inspections([0.3, 0.8]))["rate"]
    )


def test_a_count_that_enters_at_nil_is_zero_truncated():
    counts, given = [1, 1, 2, 4, 1, 3], {"method": "firth"}
    late = wf.fit(families.poisson, counts, entry=0, **given)
    assert_allclose(
        flat(late.params), flat(wf.fit(families.zero_truncated_poisson, counts, **given).params)
    )


def test_late_entry_with_censoring_and_covariates_against_scipy():
    X, censored = np.column_stack([np.ones(8), np.arange(8) % 2]), WAITS > 4.5

    def loss(theta):
        law = stats.weibull_min(theta[2], scale=np.exp(X @ theta[:2]))
        return -np.sum(np.where(censored, law.logsf(WAITS), law.logpdf(WAITS)) - law.logsf(ENTRY))

    given = {"covariates": {"X": X}, "censored": censored, "entry": ENTRY, "method": "ml"}
    fit = wf.fit(families.weibull_regression, WAITS, **given)
    assert_allclose(fit.loglik, -loss(flat(fit.params)))
    assert_allclose(optimize.approx_fprime(flat(fit.params), loss), 0, atol=1e-5)


def test_information_of_a_truncated_normal_mean():
    law = stats.truncnorm(0.5, np.inf)
    found = wf.fisher_information(
        lambda x, mu: jax.scipy.stats.norm.logpdf(x, mu), {"mu": 1.0}, entry=1.5
    )
    assert_allclose(
        found, [[integrate.quad(lambda x: (x - law.mean()) ** 2 * law.pdf(x), 0.5, 20)[0]]]
    )


def test_a_wrong_density_is_still_caught_under_late_entry():
    with pytest.raises(wf.ModelError, match="mass 2"):
        model = wf.Model(
            lambda x, rate: exponential(x, rate) + jnp.log(2),
            support="positive",
            constraints={"rate": "positive"},
        )
        wf.fisher_information(model, {"rate": 1.0}, entry=1.0)


# So many units that a bias of order 1/n² is lost in the Monte Carlo error, and one of 1/n is not.
GAMMA, UNITS = {"a": 3.0, "scale": 1.0}, 120
STAGES = [16, *[0] * 39, 12, *[0] * 38, 12]
SIMULATED = {
    "type II": {"scheme": type_two(80)},
    "progressive": {"scheme": progressive(STAGES)},
    "grouped": {"scheme": inspections([1, 1.75, 2.5, 3.25, 4, 5.5])},
    "late entry": {"entry": 0.8, "censor_at": 5.0},
}


def gamma_loglik(name, count):
    """That of so many samples, which NumPy draws and censors, as a function of the parameters."""
    random, true = np.random.default_rng(0), stats.gamma(3.0)
    if name == "grouped":
        edges = np.array([0, 1, 1.75, 2.5, 3.25, 4, 5.5, np.inf])
        counts = random.multinomial(UNITS, np.diff(true.cdf(edges)), count)
        return lambda law: counts @ np.log(np.diff(law.cdf(edges)))
    if name == "late entry":
        x = true.isf(random.random((count, UNITS)) * true.sf(SIMULATED[name]["entry"]))
        return lambda law: np.sum(
            np.where(x > 5, law.logsf(5), law.logpdf(x)) - law.logsf(SIMULATED[name]["entry"]), 1
        )
    # The gaps in the cumulative hazard are exponential, with the number at risk as their rate.
    removals = np.array([0] * 79 + [40] if name == "type II" else STAGES)
    at_risk = np.cumsum((removals + 1)[::-1])[::-1]
    x = true.isf(np.exp(-np.cumsum(random.exponential(size=(count, 80)) / at_risk, axis=1)))
    return lambda law: law.logpdf(x).sum(1) + law.logsf(x[:, removals > 0]) @ removals[removals > 0]


@pytest.mark.parametrize("name", SIMULATED)
def test_simulated_gamma_scores_have_the_predicted_information(name):
    loglik, steps = gamma_loglik(name, 4000), 1e-5 * np.eye(2)
    sides = [[loglik(stats.gamma(3 + a, scale=1 + b)) for a, b in way] for way in (steps, -steps)]
    scores = np.subtract(*sides) / 2e-5
    products = scores * scores[:, None]
    design = {"scheme": type_two(80, n=UNITS)} if name == "type II" else SIMULATED[name]
    found = wf.fisher_information(gamma, GAMMA, **design) * (
        UNITS if name in ("grouped", "late entry") else 1
    )
    assert (abs(products.mean(-1) - found) < 4 * stats.sem(products, axis=-1)).all()


@pytest.mark.parametrize("name", SIMULATED)
def test_firth_removes_the_first_order_bias_of_a_gamma_shape(name):
    given = {"replicates": 8192, "methods": ["ml", "firth"], **SIMULATED[name]}
    study = wf.simulate(gamma, GAMMA, UNITS, **given)
    predicted = wf.bias(gamma, GAMMA, UNITS, **SIMULATED[name])["a"]
    assert predicted > 8 * study.bias_se["ml"]["a"]
    assert abs(study.bias["ml"]["a"] - predicted) < 4 * study.bias_se["ml"]["a"]
    assert abs(study.bias["firth"]["a"]) < 4 * study.bias_se["firth"]["a"]


def test_a_batch_gives_each_sample_its_own_fit_and_status():
    times, censored = withdrawn(REMOVALS)
    samples = times * np.linspace(1, 2, 200)[:, None]
    samples[7, -1] += 0.01
    given = {"censored": censored, "scheme": progressive(REMOVALS), "method": "firth"}
    fits = wf.fit_batch(exponential, samples, **given)
    assert np.flatnonzero(~fits.converged).tolist() == [7]
    assert fits.status[7] == Status.INVALID_DATA
    assert_allclose(fits.params["rate"][fits.converged], 7 / samples.sum(1)[fits.converged], 1e-7)


def test_one_replicate_of_another_size_changes_no_other():
    given = {"censored": [0, 0, 0, 1], "weights": [[1, 1, 1, 2.5], [1, 1, 1, 2], [1, 1, 1, 2]]}
    fits = wf.fit_batch(exponential, [[1, 2, 3, 3]] * 3, scheme=type_two(3), **given)
    assert fits.status[0] == Status.INVALID_DATA
    assert_allclose(fits.params["rate"][1:], 3 / 12)


def test_an_entry_beyond_the_support():
    with pytest.raises(wf.DataError, match="Row 1 of `entry` leaves nothing"):
        wf.bias(families.beta, {"a": 2.0, "b": 2.0}, entry=[0.1, 1.5])


def test_each_replicate_may_have_its_own_entry():
    entry = ENTRY * np.linspace(0, 1, 200)[:, None]
    entry[3, 0] = 0.9
    fits = wf.fit_batch(exponential, np.tile(WAITS, (200, 1)), entry=entry, method="firth")
    assert np.flatnonzero(fits.status == Status.INVALID_DATA).tolist() == [3]
    right = 7 / (WAITS - entry).sum(axis=1)
    assert_allclose(np.delete(fits.params["rate"], 3), np.delete(right, 3), 1e-7)


def test_a_study_in_chunks_reads_each_chunks_own_withdrawals(monkeypatch):
    def estimates():
        given = {"replicates": 512, "methods": "ml", "scheme": progressive(REMOVALS)}
        return wf.simulate(exponential, {"rate": 2.0}, 18, **given).estimates["ml"]["rate"]

    whole = estimates()
    monkeypatch.setattr(scenario, "_MAX_CHUNK", 128)
    assert_allclose(estimates(), whole, 1e-7)
    # The time on test is a gamma variable, whatever the removals.
    assert stats.kstest(8 / whole, stats.gamma(8, scale=1 / 2).cdf).pvalue > 0.01


def test_a_study_draws_each_row_beyond_its_entry():
    study = wf.simulate(exponential, {"rate": 2.0}, 8, entry=ENTRY, replicates=512, methods="ml")
    assert (
        stats.kstest(8 / study.estimates["ml"]["rate"], stats.gamma(8, scale=1 / 2).cdf).pvalue
        > 0.01
    )


@pytest.mark.parametrize("grouped", [True, False])
def test_tables_of_intervals_give_what_single_fits_do(grouped):
    """A regression with late entry, whose intervals are either cells or each row's own."""
    random, dose = np.random.default_rng(0), np.linspace(-1, 1, 24)
    X, entry = np.column_stack([np.ones(24), dose]), np.tile([0, 0.3], 12)
    x = (entry**2 + np.exp(0.6 * dose) * random.exponential(size=(160, 24))) ** 0.5
    cell, given = np.searchsorted(EDGES, x), {"covariates": {"X": X}, "entry": entry}
    ends = (EDGES[cell - 1], EDGES[cell]) if grouped else (x * random.random(x.shape), 1.2 * x)
    given |= {"scheme": inspections(EDGES), "method": "firth"} if grouped else {"method": "ml"}
    fits = wf.fit_batch(families.weibull_regression, wf.intervals(*ends), **given)
    assert fits.converged.all()
    for index in (0, 77):
        one = wf.fit(families.weibull_regression, wf.intervals(*(e[index] for e in ends)), **given)
        found = jax.tree.map(lambda array, index=index: array[index], fits)
        assert_allclose(flat(found.params), flat(one.params), 1e-6)
        assert_allclose(flat(found.se), flat(one.se), 1e-6)


TIMES, CENSORED = withdrawn(STOPPED)
LABELLED = pd.Series([1.0, 5.0], ["a", "b"])
CONTRADICTIONS = [
    (TIMES, {"censored": CENSORED, "scheme": type_two(7)}, "Row 7 .* 8 failures where .* has 7"),
    (TIMES, {"censored": CENSORED, "scheme": type_two(9)}, "Row 8 .* 8 failures where .* has 9"),
    (TIMES, {"scheme": type_two(8)}, "Row 8 .* 20 failures"),
    (TIMES + CENSORED, {"censored": CENSORED, "scheme": type_two(8)}, "Row 8 .* failure 8"),
    (TIMES, {"censored": CENSORED, "scheme": type_two(8, n=25)}, "25 units .* has 20"),
    (TIMES, {"censored": CENSORED, "scheme": progressive(REMOVALS)}, "18 units .* has 20"),
    (TIMES, {"censored": CENSORED, "scheme": progressive([1, *[0] * 6, 11])}, "Row 8 .* failure 1"),
    ([1, 2, 9, 4, 4], {"censored": [0, 0, 0, 1, 1], "scheme": type_two(3)}, "Row 3 .* at 9.0"),
    ([1, 1, 2, 4], {"censored": [0, 1, 0, 0], "scheme": progressive([0, 1, 0])}, "Row 1 .* at 2.0"),
    (FAILURES, {"scheme": type_two(9)}, "at least 9"),
    ([1, 2], {"weights": [1.5, 0.5], "scheme": type_two(2)}, "Row 0 .* not whole"),
    (wf.intervals([1, 1], [1, 2]), {"scheme": type_two(1)}, "Row 1 .* interval"),
    (TIMES, {"censored": CENSORED, "scheme": type_two(8), "censor_at": 2}, "only one"),
    (CELLS, {"scheme": inspections([0.5, 1, 1.4, 2])}, r"Row 2 .* \(1.0, 1.5\]"),
    (wf.intervals([0, 0], [1, 2]), {"scheme": inspections([1, 2])}, "Row 1 .* to the next"),
    (WAITS, {"scheme": inspections([1, 2])}, "Row 0 .* exact value"),
    (CELLS, {"scheme": inspections([-1, 0])}, "No inspection time"),
    (LABELLED, {"entry": [0, 6]}, r"row 1 \(label 'b'\) ends before its `entry`"),
    (wf.intervals([0, 1], [1, 2]), {"entry": [0, 2]}, "row 1 ends before its `entry`"),
    ([1, 5], {"entry": [0, np.nan]}, "`entry` at row 1 is missing"),
    (wf.intervals(LABELLED, [2, 4]), {}, r"`lower` at row 1 \(label 'b'\) is 5.0, .* above"),
    (wf.intervals([1, 2], [2, None]), {}, "`upper` at row 1 is missing .* `inf`"),
    (wf.intervals([1, -np.inf], np.inf), {}, "`lower` at row 1 .* infinite too"),
    (wf.intervals([1, 2], [2, 3, 4]), {}, "shape"),
    (wf.intervals(LABELLED, LABELLED[::-1] + 9), {}, "indexes"),
    (CELLS, {"censored": [0, 0, 0, 0, 1]}, "upper end `inf`"),
]


@pytest.mark.parametrize(("data", "given", "message"), CONTRADICTIONS)
def test_data_that_contradict_their_design(data, given, message):
    with pytest.raises(wf.DataError, match=message):
        wf.fit(families.weibull, data, method="ml", **given)


@pytest.mark.parametrize(
    "make",
    [
        lambda: type_two(0),
        lambda: type_two(2.5),
        lambda: type_two(8, n=7),
        lambda: progressive([]),
        lambda: progressive([1, -1]),
        lambda: progressive([0.5]),
        lambda: inspections([2, 1]),
        lambda: inspections([1, np.nan]),
        lambda: wf.fisher_information(exponential, {"rate": 1.0}, scheme=type_two(3)),
    ],
)
def test_a_scheme_that_is_no_design(make):
    with pytest.raises(ValueError, match=r"Give|must be"):
        make()


def test_type_two_of_unlike_rows_allows_only_ml():
    X = np.column_stack([np.ones(20), np.arange(20) % 2])
    model, given = families.weibull_regression, {"covariates": {"X": X}, "censored": CENSORED}
    fit = wf.fit(model, TIMES, method="ml", scheme=type_two(8), **given)
    plain = wf.fit(model, TIMES, method="ml", **given)
    assert_allclose(fit.covariance(), plain.covariance("observed"), 1e-6)
    assert "observed information" in fit.summary()
    with pytest.raises(wf.DataError, match=r'differ in covariates.*method="ml"'):
        wf.fit(model, TIMES, method="firth", scheme=type_two(8), **given)
    with pytest.raises(wf.DataError, match="discrete"):
        wf.bias(families.poisson, {"rate": 3.0}, 20, scheme=type_two(8))


def test_fits_with_different_entry_cannot_be_compared():
    fits = {"late": wf.fit(exponential, WAITS, entry=ENTRY), "not": wf.fit(exponential, WAITS)}
    with pytest.raises(wf.DataError, match="`entry`"):
        wf.compare(fits)


@pytest.mark.parametrize("given", [{"censored": np.arange(6) == 5}, {"entry": -5.0}], ids=str)
def test_a_tail_holds_a_mode_that_is_far_away(given):
    def two_normals(x, m):
        normal = jax.scipy.stats.norm
        return jnp.logaddexp(normal.logpdf(x, m), normal.logpdf(x, m + 60)) - jnp.log(2)

    x = np.array([0, 1, -1, 60, 61, 0.5])
    fit = wf.fit(two_normals, x, {"m": 0.0}, method="ml", **given)
    modes = stats.norm(fit.params["m"] + np.array([[0], [60]]))
    seen = np.where(given.get("censored", False), modes.sf(x), modes.pdf(x)).mean(axis=0)
    assert_allclose(fit.loglik, np.log(seen / modes.sf(given.get("entry", -np.inf)).mean()).sum())
