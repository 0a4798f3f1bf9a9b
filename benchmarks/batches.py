"""`fit_batch` on 10^5 samples of 20, from bare functions."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import wfjax as wf
from benchmarks.densities import beta, gamma, negative_binomial, student_t, weibull
from benchmarks.measure import Row, agreement, race, seconds
from benchmarks.yardstick import fit_weibull

SHAPE = 100_000, 20
OPTIMISTIX_SAMPLES, SCIPY_SAMPLES = 10_000, 200
PRIOR = wf.priors.half_cauchy()


def weibull_samples() -> np.ndarray:
    return np.random.default_rng(0).weibull(2.0, SHAPE)


def estimates(fit: wf.Fit) -> np.ndarray:
    return np.column_stack(list(fit.params.values()))


def by_bfgs(loss: Callable[[Any, Any], Any], start: np.ndarray) -> Callable[[np.ndarray], Any]:
    solver = optimistix.BFGS(rtol=1e-8, atol=1e-8)

    def one(sample: Any) -> Any:
        return optimistix.minimise(loss, solver, jnp.asarray(start), sample, throw=False).value

    return jax.jit(jax.vmap(one))


def weibull_message(logs: Any, x: Any, xp: Any = jnp) -> Any:
    """The WF criterion with its closed-form penalty, in the logs of the parameters."""
    k, lam = xp.exp(logs)
    z = k * (xp.log(x) - logs[1])
    loglik = (logs[0] + z - xp.exp(z)).sum()
    return xp.log1p(k**2) + xp.log1p(lam**2) - logs[1] - loglik


def weibull_rows() -> Iterator[Row]:
    x, start = weibull_samples(), np.log([2.0, 1.0])
    ours, yardstick = race(
        lambda: wf.fit_batch(weibull, x, prior=PRIOR), lambda: fit_weibull(x), repeats=9
    )
    found = estimates(ours.result)
    note = agreement(abs(found / yardstick.result[1] - 1).max(), 1e-6, "yardstick")
    yield Row(
        "WF `fit_batch`, Weibull",
        seconds(ours.best),
        f"yardstick {seconds(yardstick.best)}",
        ours.best / yardstick.best,
        ("≤", 0.3),
        f"{note}; first call {seconds(ours.first)}",
    )

    def scipy_loop() -> list[np.ndarray]:
        minimise = scipy.optimize.minimize
        return [minimise(weibull_message, start, (each, np)).x for each in x[:SCIPY_SAMPLES]]

    bfgs = by_bfgs(weibull_message, start)
    timings = race(scipy_loop, lambda: bfgs(x[:OPTIMISTIX_SAMPLES]), repeats=1)
    for name, peer in zip(("SciPy loop", "Optimistix"), timings, strict=True):
        theirs = np.exp(peer.result)
        scaled = peer.best * len(x) / len(theirs)
        gap = np.quantile(abs(theirs / found[: len(theirs)] - 1), 0.99)
        note = f"{agreement(gap, 1e-4, name)}; peer scaled up from {len(theirs):,}"
        yield Row(
            "the same, speed-up",
            seconds(ours.best),
            f"{name} {seconds(scaled)}",
            scaled / ours.best,
            None,
            note,
        )


def family_rows() -> Iterator[Row]:
    rng = np.random.default_rng(1)
    t_prior = {"mu": wf.priors.cauchy(0, 10), "sigma": PRIOR, "df": PRIOR}
    yield from _family(gamma, rng.gamma(3.0, 2.0, SHAPE), [3.0, 2.0], PRIOR)
    yield from _family(beta, rng.beta(2.0, 5.0, SHAPE), [2.0, 5.0], PRIOR)
    yield from _family(
        student_t, 1 + 2 * rng.standard_t(4.0, SHAPE), [1.0, 2.0, 4.0], t_prior, real=1
    )
    yield from _family(
        negative_binomial, 1.0 * rng.negative_binomial(2, 1 / 3, SHAPE), [4.0, 2.0], PRIOR
    )


def _family(
    logpdf: Any, x: np.ndarray, truth: list[float], prior: Any, real: int = 0
) -> Iterator[Row]:
    """Optimistix starts from the truth, in the logs of all but the first `real` parameters."""

    def natural(free: Any) -> Any:
        return jnp.concatenate([free[..., :real], jnp.exp(free[..., real:])], axis=-1)

    start = np.concatenate([truth[:real], np.log(truth[real:])])
    bfgs = by_bfgs(lambda free, sample: -logpdf(sample, *natural(free)).sum(), start)
    (peer,) = race(lambda: bfgs(x[:OPTIMISTIX_SAMPLES]), repeats=1)
    ml, mml = race(
        lambda: wf.fit_batch(logpdf, x, method="ml"),
        lambda: wf.fit_batch(logpdf, x, prior=prior),
        repeats=3,
    )
    se = np.column_stack(list(ml.result.se.values()))[:OPTIMISTIX_SAMPLES]
    gaps = abs(natural(peer.result) - estimates(ml.result)[:OPTIMISTIX_SAMPLES]) / se
    name, scaled = logpdf.__name__.replace("_", " "), peer.best * len(x) / OPTIMISTIX_SAMPLES
    note = agreement(np.nanquantile(gaps, 0.9), 1e-4, name)
    yield Row(
        f"ML `fit_batch`, {name}, speed-up",
        seconds(ml.best),
        f"Optimistix {seconds(scaled)}",
        scaled / ml.best,
        ("≥", 10),
        f"{note}; {np.mean(ml.result.converged):.1%} converge; first call {seconds(ml.first)}",
    )
    yield Row(
        f"WF `fit_batch`, {name}",
        seconds(mml.best),
        f"its ML {seconds(ml.best)}",
        mml.best / ml.best,
        ("≤", 2.5),
        f"{np.mean(mml.result.converged):.1%} converge; first call {seconds(mml.first)}",
    )
