"""WF batches of Weibull samples under each scheme, beside the same samples uncensored."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import wfjax as wf
from benchmarks.batches import PRIOR, SHAPE, weibull_samples
from benchmarks.densities import weibull
from benchmarks.measure import Row, agreement, race, seconds

CHECKED = 5  # Replicates on which a batch is held against single fits.
EDGES = np.array([0, 0.4, 0.7, 1.0, 1.4, np.inf])


def withdrawn(removals: list[int]) -> dict[str, Any]:
    """The gaps in the cumulative hazard are exponential, with the number at risk as their rate."""
    leaving = np.add(removals, 1)
    gaps = np.random.default_rng(0).exponential(size=(SHAPE[0], len(removals)))
    failures = np.cumsum(gaps / np.cumsum(leaving[::-1])[::-1], axis=1) ** (1 / 2)
    censored = np.ones(SHAPE[1], bool)
    censored[np.cumsum(leaving) - leaving] = False
    data = np.repeat(failures, leaving, axis=1)
    return {"data": data, "censored": censored, "scheme": wf.schemes.progressive(removals)}


def inspected() -> dict[str, Any]:
    cell = np.searchsorted(EDGES, weibull_samples())
    data = wf.intervals(EDGES[cell - 1], EDGES[cell])
    return {"data": data, "scheme": wf.schemes.inspections(EDGES)}


DESIGNS = {
    "type II, 12 of 20": lambda: withdrawn([0] * 11 + [8]),
    "progressive, 12 of 20": lambda: withdrawn([3, *[0] * 4, 2, *[0] * 5, 3]),
    "four inspections": inspected,
}


def batch(data: Any, **given: Any) -> wf.Fit:
    return wf.fit_batch(weibull, data, prior=PRIOR, **given)


def gap_to_single_fits(fits: wf.Fit, data: Any, **given: Any) -> float:
    gaps = []
    for index in np.flatnonzero(fits.converged)[:CHECKED]:
        own = wf.intervals(*(e[index] for e in data)) if isinstance(data, tuple) else data[index]
        single = wf.fit(weibull, own, prior=PRIOR, **given)
        gaps += [abs(fits.params[k][index] - single.params[k]) / se for k, se in single.se.items()]
    return max(gaps)


def rows() -> Iterator[Row]:
    uncensored = functools.partial(batch, weibull_samples())
    for name, design in DESIGNS.items():
        given = design()
        ours, plain = race(functools.partial(batch, **given), uncensored, repeats=5)
        note = agreement(gap_to_single_fits(ours.result, **given), 1e-6, name)
        yield Row(
            f"WF `fit_batch`, Weibull, {name}",
            seconds(ours.best),
            f"uncensored {seconds(plain.best)}",
            ours.best / plain.best,
            ("≤", 3),
            f"{note}; {np.mean(ours.result.converged):.1%} converge",
        )
