"""Timing, and the rows of the report."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

ROOT = Path(__file__).resolve().parent.parent
# A child's peak memory starts at its parent's, so the parent must be a small process.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, "-c", sys.argv[1]], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    ratio: float
    target: tuple[str, float] | None = None  # "≤" or "≥", and the limit.
    note: str = ""

    def __str__(self) -> str:
        verdict = ""
        if self.target is not None:
            sign, limit = self.target
            met = self.ratio <= limit if sign == "≤" else self.ratio >= limit
            verdict = f"{sign} {limit:g}, {'met' if met else 'MISSED'}"
        cells = self.work, self.ours, self.peer, f"{self.ratio:.3g}", verdict, self.note
        return f"| {' | '.join(cells)} |"


class Timing(NamedTuple):
    result: Any
    first: float  # Includes compilation.
    best: float


def race(*functions: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Time the functions in turn, so that a slow spell of the machine meets them all."""
    results: list[Any] = [None] * len(functions)
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + 1):
        for index, function in enumerate(functions):
            start = time.perf_counter()
            results[index] = jax.block_until_ready(function())
            times[index].append(time.perf_counter() - start)
    return [Timing(r, t[0], min(t[1:] or t)) for r, t in zip(results, times, strict=True)]


def in_new_process(code: str) -> tuple[float, float]:
    """The wall time in seconds and the peak memory in GB of a Python program."""
    launcher = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, code], cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    wall, peak = map(float, launcher.stdout.split())
    return wall, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def agreement(gap: float, limit: float, subject: str) -> str:
    if not gap <= limit:
        raise AssertionError(f"{subject}: the answers differ by {gap:.2g}, more than {limit:g}.")
    return f"agree to {gap:.0e}"


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"
