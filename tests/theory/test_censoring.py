"""Censored likelihoods and their expected information, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import integrate, stats

import wfjax as wf

families = wf.families
METHODS = ("ml", "wf", "corrected", "firth", "median")


def rng():
    return np.random.default_rng(9)


def flat(values):
    return np.concatenate([np.ravel(value) for value in values.values()])


def gradient(f, at, steps):
    """Five-point differences, with the parameters on the first axis."""
    return np.array(
        [
            (8 * (f(at + h) - f(at - h)) - f(at + 2 * h) + f(at - 2 * h)) / (12 * h.sum())
            for h in np.diag(steps)
        ]
    )


def assert_maximises(fit, objective):
    se = flat(fit.se)
    slope = gradient(objective, flat(fit.params), 1e-3 * se)
    assert_allclose(fit.covariance() @ slope / se, 0, 0, 1e-6)


def assert_matrix(found, want):
    unit = np.sqrt(np.outer(np.diag(want), np.diag(want)))
    assert_allclose(found / unit, want / unit, 0, 1e-6)


def assert_ml(fit, loglik):
    at, steps = flat(fit.params), 3e-3 * flat(fit.se)
    assert_maximises(fit, loglik)
    assert_allclose(fit.loglik, loglik(at), 0, 1e-7)
    hessian = gradient(lambda t: gradient(loglik, t, steps), at, steps)
    assert_matrix(fit.covariance("observed"), np.linalg.inv(-hessian))


def exponential(x, rate):
    return jnp.log(rate) - rate * x


def weibull(x, k, lam):
    return jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k


def weibull_law(k, lam):
    return stats.weibull_min(k, scale=lam)


def weibull_information(k, lam, time):
    """E[δ ∇log h ∇log hᵀ] for the hazard h, as an integral over the log cumulative hazard."""

    def integrand(w):
        slope = np.array([(1 + w) / k, -k / lam])
        return np.outer(slope, slope) * np.exp(w - np.exp(w))

    return integrate.quad_vec(integrand, -50, min(k * np.log(time / lam), 5), epsrel=1e-12)[0]


def right_censored(law, x, censored):
    return np.where(censored, law.logsf(x), law.logpdf(x)).sum()


# The likelihood

LAWS = {
    "bare weibull": (weibull, weibull_law, [0.8, 300.0]),
    "weibull with logsf": (families.weibull, weibull_law, [0.8, 300.0]),
    "gamma": (families.gamma, lambda a, scale: stats.gamma(a, scale=scale), [0.5, 4.0]),
    "normal": (families.normal, stats.norm, [1000.0, 2.0]),
    "cauchy": (families.cauchy, stats.cauchy, [-3.0, 2.0]),
    "beta": (families.beta, stats.beta, [2.0, 0.7]),
    "gev": (families.gev, lambda mu, s, xi: stats.genextreme(-xi, mu, s), [10.0, 2.0, 0.1]),
}


@pytest.mark.parametrize("kind", ["right", "left", "interval", "mixed"])
@pytest.mark.parametrize("name", LAWS)
def test_ml_under_every_kind_of_censoring(name, kind):
    model, law, truth = LAWS[name]
    x = law(*truth).rvs(60, random_state=rng())
    edges = np.r_[-np.inf, law(*truth).ppf([0.15, 0.3, 0.5, 0.7, 0.85]), np.inf]
    cell = np.searchsorted(edges, x) - 1
    cells = {"right": [5], "left": [0], "interval": range(6), "mixed": [0, 2, 5]}[kind]
    hidden = np.isin(cell, cells)
    lower, upper = edges[cell[hidden]], edges[cell[hidden] + 1]

    def loglik(t):
        frozen = law(*t)
        return frozen.logpdf(x[~hidden]).sum() + np.log(frozen.cdf(upper) - frozen.cdf(lower)).sum()

    data = stats.CensoredData(x[~hidden], interval=np.column_stack([lower, upper]))
    assert_ml(wf.fit(model, data, method="ml"), loglik)


def test_a_censoring_time_far_in_the_tail():
    x, censored = np.r_[rng().normal(0, 1, 2000), 60.0], np.arange(2001) == 2000
    fit = wf.fit(families.normal.logpdf, x, censored=censored, method="ml")
    assert_ml(fit, lambda t: right_censored(stats.norm(*t), x, censored))


def test_heavy_censoring():
    x = np.minimum(1e4 * rng().weibull(2.0, 1000), 800)
    fit = wf.fit(weibull, x, censored=x == 800, method="ml")
    assert_ml(fit, lambda t: right_censored(weibull_law(*t), x, x == 800))


@pytest.mark.parametrize("short_cut", [False, True])
def test_censored_regression(short_cut):
    source = rng()
    X = np.column_stack([np.ones(40), source.normal(size=40)])
    life, limit = np.exp(X @ [2.0, 0.5]) * source.weibull(1.5, 40), source.uniform(2, 20, 40)
    y, censored = np.minimum(life, limit), life > limit
    ready = families.weibull_regression
    model = ready if short_cut else wf.Model(ready.logpdf, init={"beta": np.zeros(2)})
    fit = wf.fit(model, y, covariates={"X": X}, censored=censored, method="ml")
    assert_ml(fit, lambda t: right_censored(weibull_law(t[2], np.exp(X @ t[:2])), y, censored))


def test_left_censoring_falls_back_on_the_observed_information():
    data = stats.CensoredData([1.0, 2.5, 0.7], left=[0.5, 0.5])
    fit = wf.fit(exponential, data, method="ml")
    rate = fit.params["rate"]
    information = 3 / rate**2 + 2 * 0.25 * np.exp(rate / 2) / np.expm1(rate / 2) ** 2
    assert_allclose(fit.se["rate"], information**-0.5, 1e-7)
    for method in ("corrected", "firth", "median"):
        with pytest.raises(ValueError, match="censor"):
            wf.fit(exponential, data, method=method)


# The expected information


@pytest.mark.parametrize("model", [weibull, families.weibull], ids=["bare", "logsf"])
@pytest.mark.parametrize("time", [0.05, 1.0, 3.0, 40.0, np.inf])
def test_information_under_type_one_censoring(model, time):
    found = wf.fisher_information(model, {"k": 1.5, "lam": 3.0}, censor_at=time)
    assert_matrix(found, weibull_information(1.5, 3.0, time))


def test_bias_under_type_one_censoring():
    # The estimate is a ratio of two means, so the delta method gives its bias.
    rate, time = 2.0, 0.4
    p = -np.expm1(-rate * time)
    want = rate * (p - rate * time * (1 - p)) / p**2
    assert_allclose(wf.bias(exponential, {"rate": rate}, 1, censor_at=time)["rate"], want, 1e-7)


def kaplan_meier(x, censored):
    """The censoring times and their shares. A failure leaves the risk set before a tied one."""
    left, shares = 1.0, {}
    for time in np.unique(x[censored]):
        here = np.sum(censored & (x == time))
        shares[time] = left * here / (here + np.sum(x > time))
        left -= shares[time]
    return shares | {np.inf: left}


def design_of(name):
    """The data, the options, and how many rows are due to be censored at each time."""
    source = rng()
    life, limit = 3 * source.weibull(1.5, 24), source.choice([1.0, 2.5, 4.0], 24)
    if name in ("type one", "given but not reached"):
        limit = np.full(24, 3.0 if name == "type one" else 1.01 * life.max())
    if name == "kaplan-meier with ties":
        life = np.ceil(2 * life) / 2
    if name == "kaplan-meier with a last failure":
        limit[life.argmax()] = np.inf
    x, options = np.minimum(life, limit), {"censored": life > limit}
    if name.startswith("kaplan-meier"):
        return x, options, {t: 24 * p for t, p in kaplan_meier(x, life > limit).items()}
    if name.startswith("given"):
        options["censor_at"] = limit if name == "given by row" else limit[0]
    return x, options, dict(zip(*np.unique(limit, return_counts=True), strict=True))


@pytest.mark.parametrize(
    "name",
    [
        "given by row",
        "given but not reached",
        "type one",
        "kaplan-meier",
        "kaplan-meier with ties",
        "kaplan-meier with a last failure",
    ],
)
def test_the_design_decides_the_information(name):
    x, options, counts = design_of(name)

    def information(t):
        return sum(count * weibull_information(*t, time) for time, count in counts.items())

    def objective(t):
        loglik = right_censored(weibull_law(*t), x, options["censored"])
        return loglik + stats.halfcauchy.logpdf(t).sum() - np.linalg.slogdet(information(t))[1] / 2

    fit = wf.fit(weibull, x, prior=wf.priors.half_cauchy(), **options)
    at = flat(fit.params)
    assert_matrix(fit.covariance(), np.linalg.inv(information(at)))
    assert_maximises(fit, objective)
    assert_allclose(fit.codelength, np.log(5 / (36 * np.sqrt(3))) + 1 - objective(at), 0, 1e-7)


def test_firth_under_type_one_censoring():
    x = np.minimum(rng().exponential(0.5, 15), 0.4)
    fit = wf.fit(exponential, x, censored=x == 0.4, method="firth")
    rate = fit.params["rate"]
    p = -np.expm1(-0.4 * rate)
    assert_allclose(np.sum(x < 0.4) - 1 + 0.4 * rate * (1 - p) / p, rate * x.sum(), 1e-7)


def test_wf_exists_with_no_failure():
    fit = wf.fit(exponential, [2.0] * 10, censored=[True] * 10, prior=wf.priors.gamma(2, 1))
    assert_maximises(fit, lambda t: (2 * np.log(t) - 21 * t - np.log(-np.expm1(-2 * t)) / 2).sum())


# Counts. A censored count is known to exceed its value.


def poisson(x, rate):
    return x * jnp.log(rate) - rate - gammaln(x + 1)


def test_right_censored_counts():
    counts = rng().poisson(4.0, 40)
    x, censored = np.minimum(counts, 5), counts > 5
    fit = wf.fit(poisson, x, censored=censored, method="ml")

    def logs(t):
        return np.r_[stats.poisson.logpmf(np.arange(6), t[0]), stats.poisson.logsf(5, t[0])]

    assert_ml(fit, lambda t: logs(t)[np.minimum(counts, 6)].sum())
    at = flat(fit.params)
    information = gradient(logs, at, [1e-3]) ** 2 @ np.exp(logs(at))
    assert_allclose(fit.se["rate"], (40 * information) ** -0.5, 1e-7)


def test_left_and_interval_censored_counts():
    data = stats.CensoredData([3, 4, 8], left=[2], interval=[[4, 7], [0, 3]])

    def loglik(t):
        law = stats.poisson(t[0])
        masses = [law.cdf(2), law.cdf(7) - law.cdf(4), law.cdf(3) - law.cdf(0)]
        return law.logpmf([3, 4, 8]).sum() + np.log(masses).sum()

    assert_ml(wf.fit(poisson, data, method="ml"), loglik)


# Batches and simulation


@pytest.mark.parametrize(
    ("replicates", "method", "design"),
    [
        *((4, method, design) for method in METHODS for design in ("type one", "random")),
        (4096, "wf", "type one"),
        (4096, "ml", "random"),
    ],
)
def test_batches_equal_single_fits(replicates, method, design):
    source, shape = rng(), (replicates, 25)
    life = 3 * source.weibull(1.5, shape)
    limit = 3.5 if design == "type one" else source.uniform(2, 10, shape)
    x, censored = np.minimum(life, limit), life > limit
    options = {"method": method, "prior": wf.priors.half_cauchy()}
    fits = wf.fit_batch(families.weibull, x, censored=censored, **options)
    assert fits.converged.all()
    # The extremes have the fewest and the most censoring times.
    for i in (0, censored.sum(axis=1).argmin(), censored.sum(axis=1).argmax()):
        single = wf.fit(families.weibull, x[i], censored=censored[i], **options)
        for name in ("params", "se", "bias", "loglik", "codelength"):
            jax.tree.map(
                lambda a, b, i=i: assert_allclose(a[i], b, 1e-6, 1e-7),
                getattr(fits, name),
                getattr(single, name),
            )


def test_simulation_under_type_one_censoring():
    study = wf.simulate(
        exponential, {"rate": 2.0}, 30, censor_at=0.4, replicates=2000, methods="ml"
    )
    life = rng().exponential(0.5, (50_000, 30))
    direct = (life < 0.4).sum(axis=1) / np.minimum(life, 0.4).sum(axis=1)
    assert stats.ks_2samp(study.estimates["ml"]["rate"], direct).pvalue > 1e-3
