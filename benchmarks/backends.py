"""Fit the same small samples of every family on each back end, and count the disagreements.

Run as `python -m benchmarks.backends`. A small batch runs in NumPy, a large one in compiled blocks,
and one under `jit` on tracers. Tiny samples are the hard case, since many have no estimate.
"""

import argparse
import functools
import sys
from collections.abc import Sequence

import jax
import numpy as np

import wfjax as wf
from benchmarks.minima import Array
from benchmarks.scipy_families import FAMILIES
from benchmarks.sweep import METHODS, arguments_for, draw, print_row

SMALL, LARGE = 400, 4200
ALLOWED = SMALL // 200  # At the limit of rounding, a sample can fall either way.
SAME_ESTIMATE = 1e-5  # In standard errors.


def flat(fit: wf.Fit, member: str, count: int) -> Array:
    """The first `count` replicates' `params` or `se`, as rows."""
    values = getattr(fit, member)
    columns = [np.reshape(values[name], (np.size(fit.status), -1)) for name in sorted(values)]
    return np.hstack(columns)[:count]


def unsettled(reference: wf.Fit, traced: wf.Fit, count: int) -> Array:
    """Where an integral needed refinement, which it cannot have under `jit`."""
    status = np.ravel(traced.status)[:count]
    return reference.converged[:count] & (status == wf.Status.INEXACT)


def disagreements(reference: wf.Fit, other: wf.Fit, count: int) -> Array:
    """Which of the first samples have another status, or another estimate."""
    status = np.ravel(other.status)[:count]
    gaps = abs(flat(other, "params", count) - flat(reference, "params", count))
    elsewhere = (gaps > SAME_ESTIMATE * flat(reference, "se", count)).any(axis=1)
    return (status != reference.status[:count]) | elsewhere


def run(name: str, method: str, n: int) -> list[int]:
    """The failures in a small batch, and the disagreements with it in each other way of fitting."""
    data, model = draw(name, n, LARGE).astype(float), getattr(wf.families, name)
    given = arguments_for(name, method, n)
    fit_batch = functools.partial(wf.fit_batch, model, **given)
    small = fit_batch(data[:SMALL])
    traced = jax.jit(fit_batch)(data[:SMALL])
    single = jax.jit(functools.partial(wf.fit, model, **given))(data[0])
    marks = [
        ~small.converged,
        disagreements(small, fit_batch(data), SMALL),
        disagreements(small, traced, SMALL) & ~unsettled(small, traced, SMALL),
        disagreements(small, single, 1),
        unsettled(small, traced, SMALL),
    ]
    return [int(np.count_nonzero(each)) for each in marks]


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table, and return 1 if more than one sample in 200 disagrees on any line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=5, help="the size of a sample")
    parser.add_argument("--method", choices=METHODS, default="ml")
    names = sorted(FAMILIES)
    parser.add_argument("--families", nargs="+", choices=names, default=names, metavar="NAME")
    options = parser.parse_args(argv)

    ways = "In a large batch", "Under `jit`", "Singly"
    print_row("Family", f"Failures of {SMALL}", *ways, "`INEXACT` under `jit` alone")
    print_row("---", *["---:"] * 5)
    faulty = False
    for name in options.families:
        failures, large, traced, singly, inexact = run(name, options.method, options.n)
        print_row(name, failures, large, traced, singly, inexact)
        faulty |= max(large, traced) > ALLOWED or singly > 0
        jax.clear_caches()  # Otherwise the compiled code of every family stays in memory.
    return int(faulty)


if __name__ == "__main__":
    sys.exit(main())
