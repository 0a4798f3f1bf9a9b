"""The first answer in a new process, beside plain JAX compiling one bare Newton fit."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.measure import ROOT, Row, seconds

PROGRAM = """
import time, warnings
import jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist, wfjax as wf
warnings.simplefilter("ignore")
x, prior = np.random.default_rng(0).weibull(2, 25), wf.priors.half_cauchy()
weibull, grid = wf.families.weibull, np.linspace(-12, 12, 161)

def newton_step(_, theta):
    loss = lambda theta: -weibull.logpdf(x, *theta).sum()
    return theta - jnp.linalg.solve(jax.hessian(loss)(theta), jax.grad(loss)(theta))

def with_own_quadrature(x, p, b):
    constant = jax.nn.logsumexp(p * grid - b * jnp.cosh(grid)) + jnp.log(0.15)
    return (p - 1) * jnp.log(x) - b * (x + 1 / x) / 2 - constant

start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""
NEWTON = "jax.jit(lambda theta: jax.lax.fori_loop(0, 8, newton_step, theta))(jnp.array([2.0, 1.0]))"
JITTED = "jax.jit(lambda x: wf.fit(weibull, x, prior=prior).params)(x)"
TABLE = """wf.simulate(
    wf.families.kumaraswamy,
    [{"a": a, "b": b} for a in (0.5, 2) for b in (0.5, 2)],
    [10, 20, 30, 50, 100],
    replicates=10_000,
    methods=["ml", "corrected", "firth"],
).bias"""
# Each call, and the most that it may take as a multiple of the bare Newton fit.
CALLS = {
    "a NumPyro beta": (
        "wf.fit(lambda x, a, b: dist.Beta(a, b).log_prob(x), x / (1 + x), prior=prior).params",
        3,
    ),
    "a density with its own quadrature": (
        "wf.fit(with_own_quadrature, x, method='firth').params",
        4,
    ),
    "a study of 20 scenarios": (TABLE, 15),
    "`fit` under `jit`": (JITTED, 4),
    "`grad` of a `fit`": ("jax.grad(lambda x: wf.fit(weibull, x, prior=prior).params['k'])(x)", 5),
}


def first_answer(call: str, cache: str | None = None) -> float:
    """Its seconds in a new process, without the imports."""
    settings = {"JAX_ENABLE_COMPILATION_CACHE": str(cache is not None)}
    if cache is not None:
        settings["JAX_COMPILATION_CACHE_DIR"] = cache
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-c", PROGRAM.format(call)]
    return float(subprocess.check_output(command, cwd=ROOT, env=os.environ | settings))


def rows() -> Iterator[Row]:
    baseline = sorted(first_answer(NEWTON) for _ in range(3))[1]
    peer = f"a bare Newton fit {seconds(baseline)}"
    for work, (call, limit) in CALLS.items():
        taken = first_answer(call)
        yield Row(f"cold: {work}", seconds(taken), peer, taken / baseline, ("≤", limit))
    with tempfile.TemporaryDirectory() as cache:
        _, taken = (first_answer(JITTED, cache) for _ in range(2))
    yield Row(
        "cold: `fit` under `jit`, from the cache on disk", seconds(taken), peer, taken / baseline
    )
