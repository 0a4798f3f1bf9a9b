"""One fit: warm, and the first in a process."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.stats

import wfjax as wf
from benchmarks.batches import PRIOR, weibull
from benchmarks.measure import Row, agreement, in_new_process, race, seconds
from benchmarks.yardstick import fit_weibull

SAMPLES = 50
TRIVIAL = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
FIRST_FIT = """
import jax.numpy as jnp, numpy as np, wfjax as wf
wf.fit(
    lambda x, k, lam: jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k,
    np.random.default_rng(0).weibull(2.0, 20),
    prior=wf.priors.half_cauchy(),
)
"""


def rows() -> Iterator[Row]:
    x = np.random.default_rng(0).weibull(2.0, (SAMPLES, 20))
    lengths = itertools.count(10)
    ours, free, fixed, anew = race(
        lambda: [list(wf.fit(weibull, each, prior=PRIOR).params.values()) for each in x],
        lambda: [scipy.stats.weibull_min.fit(each) for each in x],
        lambda: [scipy.stats.weibull_min.fit(each, floc=0) for each in x],
        lambda: [
            wf.fit(lambda x, k, lam: weibull(x, k, lam), x.flat[: next(lengths)], prior=PRIOR)
            for _ in x
        ],
    )
    note = agreement(abs(ours.result / fit_weibull(x)[1] - 1).max(), 1e-6, "yardstick")
    each = seconds(ours.best / SAMPLES)
    for name, peer in (("`weibull_min.fit(x)`", free), ("`weibull_min.fit(x, floc=0)`", fixed)):
        against = f"{name} {seconds(peer.best / SAMPLES)}"
        yield Row("one warm WF `fit`, n = 20", each, against, ours.best / peer.best, ("≤", 1), note)
    work = "the same, a new lambda and length each time"
    yield Row(work, seconds(anew.best / SAMPLES), f"one lambda {each}", anew.best / ours.best)

    first, trivial = race(
        lambda: in_new_process(FIRST_FIT), lambda: in_new_process(TRIVIAL), repeats=3
    )
    against = f"a trivial `jit` {seconds(trivial.best)}"
    yield Row(
        "the first `fit` in a process",
        seconds(first.best),
        against,
        first.best / trivial.best,
        ("≤", 5),
    )
