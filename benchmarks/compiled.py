"""Regressions and censored samples on the compiled path, beside Newton's method in plain JAX."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import wfjax as wf
from benchmarks.measure import Row, agreement, in_new_process, race, seconds
from benchmarks.workloads import ROWS, WORKLOADS, Workload, gamma_regression

REPLICATES, NEWTON_STEPS = 50_000, 8
FEWER = 10_000  # Replicates on which the methods are timed against each other.
CHECKED = 200  # Replicates on which the two are compared,
CHECKED_SINGLY = 5  # and on which the batch is held against single fits.
_METHODS = "wf", "median"
_REAL = "beta", "base", "top"
STUDY = """
import wfjax as wf
from benchmarks.workloads import gamma_regression
work = gamma_regression()
wf.simulate(
    work.logpdf, work.truth, covariates=work.covariates, replicates=10**6,
    methods=["ml", "firth"], keep_estimates=False,
)
"""


def plain_newton(work: Workload) -> Callable[[Any, Any], Any]:
    """ML from the truth by a fixed number of steps, with no check and no standard error."""
    start, by_name = ravel_pytree(work.truth)

    def term(theta: Any, y: Any, is_censored: Any, covariates: Any) -> Any:
        exact = work.logpdf(y, **by_name(theta), **covariates)
        if work.logsf is None:
            return exact
        return jnp.where(is_censored, work.logsf(y, **by_name(theta), **covariates), exact)

    def estimate(y: Any, censored: Any) -> Any:
        def loglik(theta: Any) -> Any:
            terms = jax.vmap(functools.partial(term, theta))(y, censored, work.covariates or {})
            return terms.sum()

        def improve(_: int, theta: Any) -> Any:
            return theta - jnp.linalg.solve(jax.hessian(loglik)(theta), jax.grad(loglik)(theta))

        return by_name(jax.lax.fori_loop(0, NEWTON_STEPS, improve, start))

    return jax.jit(jax.vmap(estimate))


def prior_for(work: Workload) -> dict[str, Any]:
    """A proper one. Under a flat prior, many negative binomial samples have no WF estimate."""
    real = wf.priors.normal(0, 10)
    return {name: real if name in _REAL else wf.priors.half_cauchy() for name in work.truth}


def batch(work: Workload, count: int, method: str) -> Callable[[], wf.Fit]:
    values, given = work.samples(count)
    return lambda: wf.fit_batch(
        work.logpdf, values, work.truth, method=method, prior=prior_for(work), **given
    )


def study(work: Workload) -> wf.Study:
    design = {"covariates": work.covariates} if work.covariates else {"n": work.rows}
    options = {"censor_at": work.censor_at, "replicates": REPLICATES, "methods": "firth"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some replicates failed")
        return wf.simulate(work.logpdf, work.truth, **design, **options)


def check(name: str, count: int, batches: dict[str, wf.Fit], peer: Any = None) -> str:
    """Hold batches against single fits, and ML against the peer's, in standard errors."""
    work = WORKLOADS[name]
    values, given = work.samples(count)

    def fit(function: Any, chosen: Any, method: str) -> wf.Fit:
        own = {key: value[chosen] if key == "censored" else value for key, value in given.items()}
        return function(
            work.logpdf, values[chosen], work.truth, method=method, prior=prior_for(work), **own
        )

    gaps = []
    if peer is not None:  # Without safeguards it loses its way on some samples, hence the median.
        ml = fit(wf.fit_batch, slice(CHECKED), "ml")
        gaps = [np.nanmedian(abs(peer[k][:CHECKED] - ml.params[k]) / ml.se[k]) for k in peer]
    for method, fits in batches.items():
        for index in np.flatnonzero(fits.converged)[:CHECKED_SINGLY]:
            single = fit(wf.fit, index, method)
            for key, se in single.se.items():
                gaps.append(np.max(abs(fits.params[key][index] - single.params[key]) / se))
                gaps.append(np.max(abs(fits.se[key][index] - se) / se))
    return agreement(np.max(gaps), 1e-6, name)


def rows() -> Iterator[Row]:
    ratios: list[float] = []
    others: dict[str, dict[str, tuple[float, float]]] = {"wf": {}, "median": {}, "simulate": {}}
    for name, work in WORKLOADS.items():
        values, given = work.samples(REPLICATES)
        censored = given.get("censored", np.zeros(values.shape, bool))
        runs: list[Callable[[], Any]] = [
            batch(work, REPLICATES, "firth"),
            functools.partial(plain_newton(work), values, censored),
            *[functools.partial(study, work)] * work.is_simulated,
        ]
        ours, peer, *simulated = race(*runs, repeats=2)
        note = check(name, REPLICATES, {"firth": ours.result}, peer.result)
        note += f"; {np.mean(ours.result.converged):.1%} converge; first call {seconds(ours.first)}"
        ratios.append(ours.best / peer.best)
        against = f"plain JAX {seconds(peer.best)}"
        yield Row(f"Firth, {name}", seconds(ours.best), against, ratios[-1], ("≤", 2), note)
        for timing in simulated:
            others["simulate"][name] = timing.best, ours.best

        firth, *timings = race(*(batch(work, FEWER, m) for m in ("firth", *_METHODS)), repeats=1)
        for method, timing in zip(_METHODS, timings, strict=True):
            check(name, FEWER, {method: timing.result})
            others[method][name] = timing.best, firth.best
        jax.clear_caches()

    yield Row("those nine, geometric mean", "", "", np.exp(np.log(ratios).mean()), ("≤", 1))
    yield _worst("WF", others["wf"], 1.5)
    yield _worst("median bias reduction", others["median"], 2)
    yield _worst("`simulate`", others["simulate"], 1.5)
    yield from growth_rows()


def _worst(work: str, times: dict[str, tuple[float, float]], limit: float) -> Row:
    ratios = {name: own / firth for name, (own, firth) in times.items()}
    name = max(ratios, key=ratios.__getitem__)
    own, firth = map(seconds, times[name])
    rest = sorted(ratios.values())[:-1]
    note = f"{name}; the others are {rest[0]:.2f} to {rest[-1]:.2f}"
    return Row(
        f"{work}, the worst of them", own, f"Firth {firth}", ratios[name], ("≤", limit), note
    )


def growth_rows() -> Iterator[Row]:
    count, work, longer = REPLICATES // 2, gamma_regression(), gamma_regression(10 * ROWS)
    runs = [batch(*each, "firth") for each in ((work, count), (work, 10 * count), (longer, count))]
    base, *larger = race(*runs, repeats=2)
    for what, timing in zip(("replicates", "rows"), larger, strict=True):
        yield Row(
            f"Firth, gamma regression, ten times the {what}",
            seconds(timing.best),
            f"{count:,} × {ROWS} {seconds(base.best)}",
            timing.best / base.best,
            ("≤", 11),
        )
    _, memory = in_new_process(STUDY)
    title = "`simulate`, 10^6 gamma regressions, peak memory"
    yield Row(title, f"{memory:.2f} GB", "2 GB", memory / 2, ("≤", 1), "ML and Firth")
