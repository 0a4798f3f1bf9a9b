"""What a study shares: kernels among its sample sizes, and results among its methods.

A kernel is compiled for one number of rows. Where compiling would take longer than the fits, the
samples are padded to one of a few lengths with rows of no weight, which the kernel skips. Whether
they are depends on the scenario alone, so no result depends on the rest of the study.
"""

import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from wfjax._core.chebyshev import Table
from wfjax._graph.totals import TILE, USED_ROWS
from wfjax._pipeline.problem import Problem
from wfjax._theory.censoring import Observed
from wfjax._theory.likelihood import is_summable

_T = TypeVar("_T")
# Padding costs a microsecond or so a fit. With more replicates, a kernel of their own repays that.
MOST_REPLICATES = 1 << 15
_LENGTHS = 12 * TILE, 50 * TILE, 200 * TILE
_SHORT_SERIES, _LONG_SERIES, _LARGEST_TABLE = 4, 32, 4096  # In terms.


class Memo:
    """Results that are worked out once, by the first thread to ask. The others wait for it."""

    def __init__(self) -> None:
        self._locks: dict[Hashable, threading.Lock] = {}
        self._results: dict[Hashable, Any] = {}

    def once(self, key: Hashable, work: Callable[[], _T]) -> _T:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._results:
                self._results[key] = work()
            return self._results[key]


@dataclasses.dataclass(frozen=True, eq=False)
class Chunk(Problem):
    """Replicates of a study. A copy shares the `memo`, and so may differ only in its prior.

    Attributes:
        is_small: Whether its scenario has so few replicates that compiling would take longest.
        memo: What its methods have in common.
    """

    is_small: bool
    memo: Memo

    @classmethod
    def of(cls, problem: Problem, is_small: bool) -> "Chunk":
        own = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
        return cls(**own, is_small=is_small, memo=Memo())


def memo_of(problem: Problem) -> Memo:
    return problem.memo if isinstance(problem, Chunk) else Memo()


def is_small(problem: Problem) -> bool:
    return isinstance(problem, Chunk) and problem.is_small


def shares_kernels(problem: Problem) -> bool:
    """Whether it is a small study's, and its rows are like ones that a kernel sums as it goes."""
    exact = problem.observed.parts[0]
    on_host = isinstance(exact.values, np.ndarray)
    is_plain = on_host and is_summable(problem.density, exact) and not exact.design.features
    return is_small(problem) and is_plain and len(exact.values) <= _LENGTHS[-1]


def for_kernel(problem: Problem) -> Observed:
    """Its data, padded if it shares kernels."""
    if not shares_kernels(problem):
        return problem.observed
    return memo_of(problem).once("padded", lambda: _padded(problem.observed))


def _padded(observed: Observed) -> Observed:
    exact, *others = observed.parts
    n = len(exact.values)
    spare = next(length for length in _LENGTHS if length >= n) - n

    def lengthened(array: Any, mode: Any) -> np.ndarray:
        # The replicates are first in memory, as a kernel takes them.
        return np.pad(array.T, ((0, 0), (0, spare)), mode).T

    weights = np.ones((n, 1)) if exact.weights is None else exact.weights
    exact = exact._replace(
        design=exact.design._replace(features={USED_ROWS: np.full((1, 1), n)}),
        weights=lengthened(weights, "constant"),
        values=lengthened(exact.values, "edge"),
    )
    return observed._replace(parts=[exact, *others])


def in_common_shape(problem: Problem, table: Table) -> Table:
    """For a small study, with terms of nil added, since each shape of table has its own kernel."""
    count, *terms = table.coefficients.shape
    padded = [each if each <= _SHORT_SERIES else max(each, _LONG_SERIES) for each in terms]
    if not is_small(problem) or np.prod(padded) > _LARGEST_TABLE:
        return table
    coefficients = np.zeros((count, *padded))
    coefficients[:, *map(slice, terms)] = table.coefficients
    return table._replace(coefficients=coefficients)
