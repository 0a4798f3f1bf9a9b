"""Whole simulations, each in a new process with its import and compilation, and their theory."""

from collections.abc import Iterator

import wfjax as wf
from benchmarks.batches import weibull_samples
from benchmarks.measure import Row, in_new_process, race, seconds
from benchmarks.yardstick import fit_weibull

STUDY = """
import jax.numpy as jnp, numpy as np, wfjax as wf
study = wf.simulate(
    lambda x, k, lam: jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k,
    [{{"k": k, "lam": 1.0}} for k in {shapes}],
    n=20,
    replicates={replicates},
    prior=wf.priors.half_cauchy(),
    keep_estimates=False,
)
assert not any(count.any() for count in study.failures.values())
"""


def paper_rows() -> Iterator[Row]:
    x, code = weibull_samples(), STUDY.format(shapes="np.geomspace(0.1, 10, 20)", replicates=10**5)
    ours, yardstick = race(
        lambda: in_new_process(code), lambda: [fit_weibull(x) for _ in range(20)], repeats=3
    )
    against = f"20 yardsticks {seconds(yardstick.best)}"
    yield Row(
        "the paper's study",
        seconds(ours.best),
        against,
        ours.best / yardstick.best,
        ("≤", 3),
        "no failed replicate",
    )
    yield from _second_order_rows()


def _second_order_rows() -> Iterator[Row]:
    x, truth, prior = weibull_samples(), {"k": 2.0, "lam": 1.0}, wf.priors.half_cauchy()
    ours, yardstick = race(
        lambda: wf.bias(wf.families.weibull, truth, 20, method="wf", prior=prior, order=2),
        lambda: fit_weibull(x),
    )
    against = f"yardstick {seconds(yardstick.best)}"
    yield Row("WF bias to second order", seconds(ours.best), against, ours.best / yardstick.best)


def scale_rows() -> Iterator[Row]:
    (small_time, small), (time, large) = (
        in_new_process(STUDY.format(shapes=[2.0], replicates=count)) for count in (10**6, 10**7)
    )
    work, ours = "`simulate`, 10^7 replicates", f"{large:.2f} GB"
    yield Row(f"{work}, peak memory", ours, "1.5 GB", large / 1.5, ("≤", 1))
    yield Row(f"{work}, growth in memory", ours, f"10^6 {small:.2f} GB", large / small, ("≤", 1.2))
    yield Row(
        f"{work}, growth in time",
        seconds(time),
        f"10^6 {seconds(small_time)}",
        time / small_time,
        ("≤", 10),
    )
