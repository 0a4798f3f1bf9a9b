"""Fit every family to many small samples, and check the outcomes without wfjax.

Run as `python -m benchmarks.sweep`. The criteria are rebuilt from SciPy's densities and closed
forms of the Fisher information. Every converged fit must be a local minimum by finite differences,
and SciPy searches a subsample of the failures for a regular interior minimum.
"""

import argparse
import itertools
import sys
import time
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special

import wfjax as wf
from benchmarks.minima import Array, Objective, is_minimum
from benchmarks.scipy_families import FAMILIES, TRIALS, Family, design

SIZES, METHODS = (5, 10, 20), ("ml", "wf")
PRIOR_SCALE, STARTS = 2.5, 5
COUNTED = ("CONVERGED", "DIVERGED", "SINGULAR", "INEXACT", "MAX_STEPS", "NONFINITE")
TO_FREE = {"real": np.asarray, "positive": np.log, "unit": special.logit}
FROM_FREE = {"real": np.asarray, "positive": np.exp, "unit": special.expit}


def prior_for(family: Family, name: str) -> tuple[Any, Callable[[Array], Array]]:
    """A proper prior for one parameter, and its log-density up to a constant."""
    kind, truth = family.kind(name), family.truth[name]
    if kind == "unit":
        return wf.priors.beta(2, 2), lambda p: np.log(p * (1 - p))
    if kind == "positive":
        return wf.priors.gamma(2, 1 / truth), lambda value: np.log(value) - value / truth
    scale = 0.25 if name == "xi" else PRIOR_SCALE
    return wf.priors.normal(0, scale), lambda value: -0.5 * (value / scale) ** 2


def to_free(family: Family, params: dict[str, Any], count: int) -> Array:
    """Points (count, d) in coordinates without constraints."""
    parts = [TO_FREE[family.kind(name)](params[name]) for name in family.truth]
    return np.hstack([np.reshape(part, (count, -1)) for part in parts])


def objective(family: Family, method: str, data: Array) -> Objective:
    """The criterion of samples (R, n), as a function of free points (R, d)."""
    log_density = getattr(family.law, "logpmf", None) or family.law.logpdf
    log_priors = [prior_for(family, name)[1] for name in family.truth]
    splits = np.cumsum([np.size(value) for value in family.truth.values()])[:-1]
    X = design(data.shape[1])

    def criterion(free: Array) -> Array:
        parts = zip(family.truth, np.split(free, splits, axis=1), strict=True)
        values = [FROM_FREE[family.kind(name)](part) for name, part in parts]
        local = [values[0] @ X.T, *values[1:]] if "beta" in family.truth else values
        total = -log_density(data, *family.arguments(*local)).sum(axis=1)
        if method == "wf":
            total += family.log_det(*local)[:, 0] / 2
            total -= sum(f(value).sum(axis=1) for f, value in zip(log_priors, values, strict=True))
        return np.where(np.isfinite(total), total, np.inf)

    return criterion


def find_minimum(
    family: Family, method: str, sample: Array, rng: np.random.Generator
) -> Array | None:
    """A regular interior minimum, if SciPy reaches one from the truth or from points around it."""
    criterion, truth = objective(family, method, sample[None]), to_free(family, family.truth, 1)[0]
    nearby = truth + rng.normal(0, 0.7, (10 * STARTS, len(truth)))
    starts = [start for start in (truth, *nearby) if np.isfinite(criterion(start[None])[0])]
    for start in starts[:STARTS]:
        simplex = np.vstack([start, start + 0.2 * np.eye(len(start))])
        point = optimize.minimize(
            lambda free: criterion(free[None])[0],
            start,
            method="Nelder-Mead",
            bounds=[(-12, 12)] * len(start),
            options={"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-10},
        ).x
        # ML needs second moments of the score, and WF third ones.
        regular = "xi" not in family.truth or point[-1] > (-1 / 2 if method == "ml" else -1 / 3)
        if regular and is_minimum(criterion, point[None])[0]:
            return point
    return None


def draw(name: str, n: int, samples: int) -> Array:
    family, rng = FAMILIES[name], np.random.default_rng([zlib.crc32(name.encode()), n])
    local = [design(n) @ v if key == "beta" else v for key, v in family.truth.items()]
    return family.law.rvs(*family.arguments(*local), size=(samples, n), random_state=rng)


def arguments_for(name: str, method: str, n: int) -> dict[str, Any]:
    """What a fit of the family takes, besides its model and its data."""
    family = FAMILIES[name]
    covariates = {"X": design(n)} if "beta" in family.truth else {}
    if name == "binomial_regression":
        covariates["trials"] = np.full(n, TRIALS)
    prior = {key: prior_for(family, key)[0] for key in family.truth} if method == "wf" else None
    return {"method": method, "prior": prior, "covariates": covariates or None}


def run(name: str, method: str, n: int, samples: int, check: int) -> Array:
    """The counts for one line of the table. Each fault goes to stderr with its sample."""
    family, data = FAMILIES[name], draw(name, n, samples)
    fits = wf.fit_batch(getattr(wf.families, name), data, **arguments_for(name, method, n))
    status, converged = np.asarray(fits.status), np.asarray(fits.converged)
    rng, label = np.random.default_rng(0), f"{name}, {method}"
    with np.errstate(all="ignore"):
        points = to_free(family, fits.params, samples)[converged]
        sound = is_minimum(objective(family, method, data[converged]), points)
        for sample, point in zip(data[converged][~sound], points[~sound], strict=True):
            print(f"False: {label}, {sample.tolist()}, free point {point}", file=sys.stderr)
        # The samples are independent, so the first failures are a random subsample.
        searched, missed = np.flatnonzero(~converged)[:check], 0
        for index in searched:
            if (point := find_minimum(family, method, data[index], rng)) is not None:
                missed += 1
                fault = f"{wf.Status(status[index]).name}, {data[index].tolist()}"
                print(f"Missed: {label}, {fault}, free point {point}", file=sys.stderr)
    counts = [np.sum(status == wf.Status[each]) for each in COUNTED]
    return np.array([*counts, samples - sum(counts), np.sum(~sound), len(searched), missed])


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table, and return 1 if any fit converged falsely or missed a minimum."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000, help="samples of each size")
    parser.add_argument("--check", type=int, default=20, help="failures searched for each line")
    parser.add_argument(
        "--families", nargs="+", choices=FAMILIES, default=sorted(FAMILIES), metavar="NAME"
    )
    options = parser.parse_args(argv)
    if options.samples < 1 or options.check < 0:
        parser.error("--samples must be at least 1, and --check at least 0")

    checks = ("Other", "False convergences", "Failures searched", "Missed optima")
    print_row("Family", "Method", "n", *(f"`{each}`" for each in COUNTED), *checks, "Seconds")
    print_row("---", "---", *["---:"] * (len(COUNTED) + len(checks) + 2))
    total, began = np.zeros(len(COUNTED) + len(checks), int), time.perf_counter()
    for name, method, n in itertools.product(options.families, METHODS, SIZES):
        start = time.perf_counter()
        counts = run(name, method, n, options.samples, options.check)
        print_row(name, method.upper(), n, *counts, f"{time.perf_counter() - start:.1f}")
        total += counts
    print_row("All", "", "", *total, f"{time.perf_counter() - began:.1f}")
    *_, false, _, missed = total
    return int(false + missed > 0)


if __name__ == "__main__":
    sys.exit(main())
