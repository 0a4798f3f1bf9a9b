"""The pipeline's entry: choose a back end, and estimate by each method."""

from collections.abc import Sequence
from typing import Any

from wfjax._core.settings import quiet
from wfjax._pipeline.blocks import side_by_side
from wfjax._pipeline.estimate import Estimates, estimate
from wfjax._pipeline.fast import FastEngine, engine_for
from wfjax._pipeline.problem import Problem
from wfjax._pipeline.traced import estimate_traced


def estimates_of(
    problem: Problem, methods: Sequence[str], devices: Any = None, planned: int = 0
) -> list[Estimates]:
    """The estimates by each method. `planned` is the size of an earlier batch of the problem."""
    if problem.traced:
        return [estimate_traced(problem, method) for method in methods]
    engines = [engine_for(problem, devices, planned) for _ in methods]

    @quiet
    def one(method: str, engine: Any) -> Estimates:
        return estimate(problem.criterion(method), engine, problem.alike, problem.options.bounds)

    run_all = side_by_side if len(methods) > 1 and isinstance(engines[0], FastEngine) else map
    return list(run_all(one, methods, engines))
