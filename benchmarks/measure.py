"""Timing, and the rows of the report."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

ROOT = Path(__file__).resolve().parent.parent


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
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise RuntimeError(f"This program failed:\n{code}")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * unit / 1e9


def agreement(gap: float, limit: float, subject: str) -> str:
    if not gap <= limit:
        raise AssertionError(f"{subject}: the answers differ by {gap:.2g}, more than {limit:g}.")
    return f"agree to {gap:.0e}"


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"
