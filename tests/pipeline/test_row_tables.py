"""Batches that read their rows' integrals from tables, against closed forms and SciPy.

A batch of `SOME` reads them in NumPy, and one of `MANY` in kernels.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import wfjax as wf
from wfjax._expect import time_sweep, time_table
from wfjax._pipeline import backend_numpy, schedule

SOME, MANY, N = 160, 4096, 24
X = np.column_stack([np.ones(N), np.linspace(-1, 1, N)])
BETA, DOSE = np.array([1.0, 0.5]), np.repeat([0.0, 0.5, 1.5, 4.0, 12.0, 40.0], 4)
FLAT = wf.priors.flat()


def poisson(y, beta, exposure, X):
    mean = exposure * jnp.exp(X @ beta)
    return y * jnp.log(mean) - mean - gammaln(y + 1)


def exponential(y, beta, X):
    return X @ beta - y * jnp.exp(X @ beta)


def hill(top, ed50, slope, dose):
    return top * dose**slope / (ed50**slope + dose**slope)


def dose_response(y, top, ed50, slope, sigma, dose):
    return norm.logpdf(y, hill(top, ed50, slope, dose), sigma)


@pytest.fixture
def tabulated(monkeypatch):
    """A list that gains the rows of each batch, with their tables."""
    found, build = [], schedule.with_row_tables

    def watched(*arguments):
        problem = build(*arguments)
        found.append(problem.observed)
        return problem

    monkeypatch.setattr(schedule, "with_row_tables", watched)
    return found


@pytest.fixture
def on_host(monkeypatch):
    """A list that gains the number of replicates in each run of the solver in NumPy."""
    counts, solve = [], backend_numpy._with_safeguards

    def watched(criterion, observed, start, settings):
        counts.append(start.shape[1])
        return solve(criterion, observed, start, settings)

    monkeypatch.setattr(backend_numpy, "_with_safeguards", watched)
    return counts


def flat(values):
    return np.column_stack([np.reshape(value, (len(value), -1)) for value in values.values()])


def gram(weights, design):
    design = np.broadcast_to(design, (len(weights), *design.shape[-2:]))
    return np.einsum("rn,rni,rnj->rij", weights, design, design)


def quadratic_forms(matrices, design):
    design = np.broadcast_to(design, (len(matrices), *design.shape[-2:]))
    return np.einsum("rni,rij,rnj->rn", design, matrices, design)


def pulled(by_row, design):
    return (by_row[..., None] * design).sum(axis=1)


def assert_solved(fits, score, information):
    """The estimates are within 1e-7 standard errors of the root, and have this information."""
    assert fits.converged.all()
    covariance = np.linalg.inv(information)
    se = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    units = se[:, :, None] * se[:, None]
    assert_allclose(fits.covariance() / units, covariance / units, 0, 1e-7)
    assert_allclose(np.einsum("rij,rj->ri", covariance, score) / se, 0, 0, 1e-7)


@pytest.mark.parametrize("count", [SOME, MANY])
def test_own_covariates_and_offsets_with_replicates_beyond_the_table(count, tabulated, on_host):
    random = np.random.default_rng(0)
    design, exposure = X + [0, 0.3] * random.normal(size=(count, N, 1)), random.random((count, N))
    level = np.where(np.isin(np.arange(count), [1, 2]), 500.0, 1.0)[:, None]
    y = random.poisson(level * (exposure + 0.5) * np.exp(design @ BETA))
    covariates = {"X": design, "exposure": exposure + 0.5}
    fits = wf.fit_batch(poisson, y, {"beta": BETA}, covariates=covariates, method="firth")

    mean = (exposure + 0.5) * np.exp(np.einsum("rni,ri->rn", design, fits.params["beta"]))
    information = gram(mean, design)
    leverages = mean * quadratic_forms(np.linalg.inv(information), design)
    assert_solved(fits, pulled(y - mean + leverages / 2, design), information)
    table = tabulated[0].plan.source.table.table
    assert mean[1].min() > np.exp(table.centre + table.radius).item()
    assert count == SOME or sum(on_host) < count / 10


def test_rows_with_no_exposure(tabulated):
    def logpmf(y, beta, exposure, X):
        return jax.scipy.stats.poisson.logpmf(y, exposure * jnp.exp(X @ beta))

    exposure = np.arange(N) % 4.0
    y = np.random.default_rng(0).poisson(exposure * np.exp(X @ BETA), (SOME, N))
    given = {"covariates": {"X": X, "exposure": exposure}, "support": "counts", "method": "firth"}
    fits = wf.fit_batch(logpmf, y, {"beta": BETA}, **given)
    assert tabulated[0].plan.source is not None

    mean = exposure * np.exp(fits.params["beta"] @ X.T)
    information = gram(mean, X)
    leverages = mean * quadratic_forms(np.linalg.inv(information), X)
    assert_solved(fits, pulled(y - mean + leverages / 2, X), information)


def test_own_trial_counts_and_weights(tabulated):
    random = np.random.default_rng(1)
    trials, weights = random.integers(50, 60, (SOME, N)), random.integers(0, 3, (SOME, N))
    y = random.binomial(trials, special.expit(X @ BETA))
    given = {"covariates": {"X": X, "trials": trials}, "weights": weights, "method": "firth"}
    fits = wf.fit_batch(wf.families.binomial_regression, y, **given)

    p = special.expit(fits.params["beta"] @ X.T)
    variance = weights * trials * p * (1 - p)
    information = gram(variance, X)
    leverages = variance * quadratic_forms(np.linalg.inv(information), X)
    score = weights * (y - trials * p) + leverages * (0.5 - p)
    assert_solved(fits, pulled(score, X), information)
    assert tabulated[0].plan.source.table.kind.shape == (N, SOME)


@pytest.mark.parametrize(
    ("method", "count", "lost"),
    [("ml", SOME, -7), ("wf", SOME, 1), ("firth", SOME, 0.5), ("median", MANY, 2 / 3)],
)
def test_a_gaussian_regression_of_eight_parameters(method, count, lost, tabulated):
    """Each method divides the residual sum of squares by n - p, less what it has `lost`."""
    random, p = np.random.default_rng(2), 7
    design, y = random.normal(size=(N, p)), random.normal(size=(count, N))
    given = {"covariates": {"X": design}, "method": method, "prior": FLAT}
    fits = wf.fit_batch(wf.families.gaussian_regression, y, **given)
    beta, squares, *_ = np.linalg.lstsq(design, y.T)
    sigma = np.sqrt(squares / (N - p - lost))
    assert_allclose(fits.params["beta"], beta.T, 0, 1e-8)
    assert_allclose(fits.params["sigma"], sigma, 1e-8)
    assert_allclose(fits.se["sigma"], sigma / np.sqrt(2 * N), 1e-8)
    assert tabulated[0].plan.source.table.table.coefficients.shape[:2] == (1, 2)


def curve_and_its_derivatives(params):
    """The mean at each dose, its gradient and its Hessian. All three are nil at a dose of nil."""

    def at_doses(point):
        return jnp.where(DOSE > 0, hill(*point, np.where(DOSE > 0, DOSE, 1.0)), 0.0)

    functions = at_doses, jax.jacfwd(at_doses), jax.jacfwd(jax.jacfwd(at_doses))
    return [np.asarray(jax.jit(jax.vmap(each))(flat(params)[:, :3])) for each in functions]


@pytest.mark.parametrize(("method", "count"), [("wf", SOME), ("median", SOME), ("firth", MANY)])
def test_a_nonlinear_predictor(method, count, tabulated):
    truth = {"top": 5.0, "ed50": 3.0, "slope": 1.2, "sigma": 0.1}
    y = np.random.default_rng(3).normal(hill(5.0, 3.0, 1.2, DOSE), 0.1, (count, N))
    positive = dict.fromkeys(["ed50", "slope", "sigma"], "positive")
    given = {"covariates": {"dose": DOSE}, "constraints": positive, "prior": FLAT}
    fits = wf.fit_batch(dose_response, y, truth, method=method, **given)
    assert tabulated[0].plan.source.model.density.plain.size == 2

    mean, Z, bend = curve_and_its_derivatives(fits.params)
    sigma, inner = fits.params["sigma"][:, None], gram(np.ones(y.shape), Z)
    inverse = np.linalg.inv(inner)
    # Box (1971): the bias of least squares is -σ²/2 (ZᵀZ)⁻¹ Zᵀ tr((ZᵀZ)⁻¹ ∇²μ).
    adjustment = pulled(np.einsum("rjk,rnjk->rn", inverse, bend), Z) / 2
    if method == "wf":
        adjustment = -np.einsum("rjk,rnj,rnik->ri", inverse, Z, bend)
    if method == "median":
        along = np.einsum("rni,ris,rnjk,rjs,rks->rs", Z, inverse, bend, inverse, inverse)
        shift = along / np.diagonal(inverse, axis1=1, axis2=2) / 2
        adjustment = adjustment - np.einsum("rij,rj->ri", inner, shift)
    divisor = N - 3 - {"wf": 1, "firth": 0.5, "median": 2 / 3}[method]
    by_sigma = (((y - mean) / sigma) ** 2).sum(axis=1, keepdims=True) - divisor
    information = np.zeros((count, 4, 4))
    information[:, :3, :3], information[:, 3, 3] = inner, 2 * N
    score = np.hstack([pulled(y - mean, Z) / sigma**2 + adjustment, by_sigma / sigma])
    assert_solved(fits, score, information / sigma[..., None] ** 2)


@pytest.mark.parametrize("count", [SOME, MANY])
def test_a_censoring_time_for_each_row(count, tabulated, on_host):
    random = np.random.default_rng(4)
    times = np.append(np.geomspace(0.05, 5, N - 1)[random.permutation(N - 1)], np.inf)
    lives = random.exponential(np.exp(-X @ BETA), (count, N))
    y, failed = np.minimum(lives, times), lives <= times
    given = {"covariates": {"X": X}, "censored": ~failed, "censor_at": times, "prior": FLAT}
    fits = wf.fit_batch(exponential, y, {"beta": BETA}, **given)

    # A row's information is its chance of failing, 1 - exp(-H), where H is the hazard by its time.
    rate = np.exp(fits.params["beta"] @ X.T)
    hazard = np.minimum(rate * times, 1e3)
    information = gram(-np.expm1(-hazard), X)
    penalty = hazard * np.exp(-hazard) * quadratic_forms(np.linalg.inv(information), X) / 2
    assert_solved(fits, pulled(failed - rate * y - penalty, X), information)
    assert_allclose(fits.loglik, (failed * np.log(rate) - rate * y).sum(axis=1), 0, 1e-7)
    assert isinstance(tabulated[0].parts[1].tails.table, time_table.TimeTable)
    assert count == SOME or sum(on_host) < count / 10


def censored_information(law, params, times, shares):
    """Of one row whose censoring time has this distribution, by SciPy's quadrature."""

    def score(function, x):
        steps = 1e-3 * np.diag(params)
        values = [[function(law(*(params + k * h)))(x) for k in (-2, -1, 1, 2)] for h in steps]
        return np.array(values) @ [1, -8, 8, -1] / (12 * np.diag(steps))

    def observed(x):
        exact = score(lambda each: each.logpdf, x)
        return np.outer(exact, exact) * law(*params).pdf(x) * shares[times > x].sum()

    lower, upper = law(*params).support()
    ends = lower, times.max() if times.max() < np.inf else upper
    total = integrate.quad_vec(observed, *ends, points=times[times < ends[1]], epsrel=1e-8)[0]
    for time, share in zip(times[times < upper], shares, strict=False):
        tail = score(lambda each: each.logsf, time)
        total += share * law(*params).sf(time) * np.outer(tail, tail)
    return total


@pytest.mark.parametrize(
    ("logpdf", "law", "truth"),
    [
        (wf.families.gamma.logpdf, lambda a, scale: stats.gamma(a, 0, scale), [3.0, 1.0]),
        (wf.families.cauchy.logpdf, stats.cauchy, [2.0, 1.0]),
        (wf.families.beta.logpdf, stats.beta, [3.0, 4.0]),
    ],
)
def test_a_censoring_design_for_each_replicate(logpdf, law, truth, tabulated):
    random, true_law = np.random.default_rng(5), law(*truth)
    lives = true_law.rvs((SOME, N), random_state=random)
    times = true_law.ppf(random.uniform(0.2, 1, (SOME, N)) ** 0.3)
    y, censored = np.minimum(lives, times), lives > times
    fits = wf.fit_batch(logpdf, y, censored=censored, method="firth")
    assert isinstance(tabulated[0].plan.source.table, time_table.TimeTable)

    for index in (1, 2):
        single = wf.fit(logpdf, y[index], censored=censored[index], method="firth")
        gaps = flat(fits.params)[index] - list(single.params.values())
        assert_allclose(gaps / flat(fits.se)[index], 0, 0, 1e-7)
    # To the censoring times, a failure is the censoring.
    left = stats.ecdf(stats.CensoredData.right_censored(y[1], ~censored[1])).sf
    shares = -np.diff(left.probabilities, prepend=1.0, append=0.0)
    times = np.append(left.quantiles, np.inf)[shares > 0]
    right = N * censored_information(law, flat(fits.params)[1], times, shares[shares > 0])
    units = np.sqrt(np.outer(np.diag(right), np.diag(right)))
    assert_allclose(np.linalg.inv(fits.covariance()[1]) / units, right / units, 0, 1e-6)


def test_censored_counts(tabulated):
    counts = np.random.default_rng(6).poisson(np.exp(X @ BETA), (SOME, N))
    given = {"covariates": {"X": X}, "censored": counts > 4, "censor_at": 4, "method": "ml"}
    fits = wf.fit_batch(wf.families.poisson_regression, np.minimum(counts, 4), **given)
    assert tabulated[0].plan.source is not None and tabulated[0].parts[1].tails is not None

    mean, values = np.exp(fits.params["beta"] @ X.T), np.arange(5)[:, None, None]
    tail = stats.poisson.sf(4, mean)
    tail_score = mean * stats.poisson.pmf(4, mean) / tail
    variance = (stats.poisson.pmf(values, mean) * (values - mean) ** 2).sum(axis=0)
    score = np.where(counts > 4, tail_score, counts - mean)
    assert_solved(fits, pulled(score, X), gram(variance + tail * tail_score**2, X))


def test_an_unnormalised_density(tabulated):
    model = wf.Model(lambda y, beta, X: -y * jnp.exp(X @ beta), support="positive", normalize=True)
    y = np.random.default_rng(7).exponential(np.exp(-X @ BETA), (SOME, N))
    fits = wf.fit_batch(model, y, {"beta": BETA}, covariates={"X": X}, method="firth")
    assert tabulated[0].parts[0].whole is not None

    information = gram(np.ones(y.shape), X)
    leverages = quadratic_forms(np.linalg.inv(information), X)
    score = 1 - y * np.exp(fits.params["beta"] @ X.T) - leverages / 2
    assert_solved(fits, pulled(score, X), information)


def test_a_table_that_fails_its_check_is_not_used(monkeypatch, tabulated):
    def slightly_wrong(*arguments):
        moments, survival = at_times(*arguments)
        return moments._replace(information=1.0001 * moments.information), survival

    at_times = time_sweep.at_times
    monkeypatch.setattr(time_sweep, "at_times", slightly_wrong)
    lives = np.random.default_rng(8).exponential(size=(SOME, N))
    y, failures = np.minimum(lives, 1.5), (lives <= 1.5).sum(axis=1)
    fits = wf.fit_batch(wf.families.exponential.logpdf, y, censored=lives > 1.5, method="ml")
    assert not isinstance(tabulated[0].plan.source.table, time_table.TimeTable)
    rate = failures / y.sum(axis=1)
    assert_allclose(fits.params["rate"], rate, 1e-7)
    assert_allclose(fits.se["rate"], rate / np.sqrt(-N * np.expm1(-1.5 * rate)), 1e-7)


def test_a_row_too_wide_for_a_table_takes_a_fixed_rule_in_the_kernel(tabulated, on_host):
    """Six probabilities of the counts 0 to 5, and the rest of the mass spread geometrically."""

    def logpmf(y, a, b, c, d, e, f):
        logits, value = (a, b, c, d, e, f), (5 - y) * np.log(2)
        for count, logit in enumerate(logits):
            value = jnp.where(y == count, logit, value)
        return value - jnp.log1p(sum(map(jnp.exp, logits)))

    y = np.random.default_rng(9).geometric(0.2, (MANY, N)) - 1
    start = dict.fromkeys("abcdef", 0.0)
    fits = wf.fit_batch(logpmf, y, start, support="counts", method="firth")
    assert tabulated[0].plan.source is None
    assert sum(on_host) < MANY / 10
    # Firth's estimate of a multinomial's logits adds a half to each cell.
    cells = (np.minimum(y, 6)[..., None] == np.arange(7)).sum(axis=1) + 0.5
    assert_allclose(flat(fits.params), np.log(cells[:, :6] / cells[:, 6:]), 0, 1e-7)
