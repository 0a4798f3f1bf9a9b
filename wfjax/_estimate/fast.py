"""Large batches: compiled kernels take what is routine, and the careful solver the rest.

A few replicates are first fitted carefully. They give the common start, and the region over which
expectations are tabulated. Without a table, a kernel takes expectations only as short sums.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from wfjax._arrays import Array, put
from wfjax._estimate import careful, kernels
from wfjax._estimate.blocks import gather, read_devices, run_blocks
from wfjax._estimate.careful import Outcome
from wfjax._estimate.criterion import Criterion
from wfjax._estimate.describe import Description
from wfjax._estimate.estimate import CarefulEngine, Engine, blank_description, blank_outcome
from wfjax._estimate.problem import Problem
from wfjax._expect.information import Plan
from wfjax._expect.integrate import few_values
from wfjax._solve.newton import RUNNING
from wfjax._status import Status
from wfjax._table import Table, tabulate_around
from wfjax._theory.censoring import Observed

MIN_LANES = 4096  # With fewer, compiling takes longer than it saves.
_PILOT = 24
_FEW = 48  # So few lanes are not worth another pass of a kernel.
_ROUNDS = 12, 40, 100
_MAX_TABLE_POINTS = 1 << 13
_MAX_TABLE_DIMENSION = 5


def engine_for(problem: Problem, devices: Any) -> Engine:
    devices = read_devices(devices)
    by_newton = isinstance(problem.options.solver, str) and problem.options.solver == "newton"
    if by_newton and np.count_nonzero(~problem.invalid) >= MIN_LANES:
        return FastEngine(problem, devices)
    return CarefulEngine(dataclasses.replace(problem, observed=jax.device_get(problem.observed)))


@dataclasses.dataclass
class FastEngine:
    problem: Problem
    devices: tuple[Any, ...]

    def solve(self, criterion: Criterion) -> Outcome:
        problem, domain = self.problem, criterion.domain
        outcome, lanes = blank_outcome(problem), np.flatnonzero(~problem.invalid)
        pilot = self._carefully(criterion, lanes[_spaced(len(lanes), _PILOT)])
        # A few lanes that fail everywhere say little about the rest, but a faulty model would.
        points = domain.to_free(pilot.theta[:, pilot.found] if pilot.found.any() else pilot.theta)
        centre = np.median(points, axis=1, keepdims=True)
        if not pilot.found.any():
            centre = domain.to_free(self._first_start(criterion, lanes[:1]))
        table = self._force_table(criterion, points, 1.4) if pilot.found.any() else None
        direct = not criterion.forced or few_values(criterion.density)
        if (direct or table is not None) and np.isfinite(centre).all():
            start = np.broadcast_to(domain.from_free(centre), outcome.theta.shape)
            run = functools.partial(self._descend, criterion, table)
            put(
                outcome,
                slice(None) if len(lanes) == len(problem.invalid) else lanes,
                run(lanes, start[:, : len(lanes)]),
            )
            if table is None:
                back = careful.pulled_back(criterion, start, outcome.theta)
                back[:, outcome.status != Status.DIVERGED] = np.nan
                if np.count_nonzero(~np.isnan(back[0])) > _FEW:
                    careful.retry(outcome, back, run)
        self._finish(criterion, outcome, lanes, trust_divergence=table is None)
        return outcome

    def _descend(
        self, criterion: Criterion, table: Table | None, lanes: np.ndarray, theta: Array
    ) -> Outcome:
        """Passes of the kernel, each over the lanes that the last left running."""
        options = self.problem.options
        settings = careful.settings_for(criterion, options)
        start = careful.free_start(criterion, theta, settings)
        points = np.empty((len(start), len(self.problem.invalid)))
        points[:, _index(lanes)] = start
        ending, running = None, np.arange(len(lanes))
        for rounds in _ROUNDS:
            limits = kernels.Limits(
                options.tolerance, options.max_steps, rounds, settings.box, table
            )
            new = self._run(kernels.solve_block, criterion, points, limits, lanes[running])
            if table is not None:  # What ends outside the table has met only its edge.
                new.status[~table.holds(new.point)] = RUNNING
            if ending is None:
                ending = new
            else:
                sums = {
                    name: getattr(ending, name)[running] + getattr(new, name)
                    for name in ("steps", "swing")
                }
                put(ending, running, new._replace(**sums))
            running = np.flatnonzero(ending.status == RUNNING)
            if table is not None:
                inside = table.holds(ending.point[:, running])
                if np.count_nonzero(~inside) > 10 * _FEW:
                    table = self._force_table(criterion, ending.point, 0.2) or table
                running = running[table.holds(ending.point[:, running])]
            if len(running) <= _FEW:
                break
            points[:, lanes[running]] = ending.point[:, running]
        assert ending is not None
        return careful.conclude(criterion, ending, start, options)

    def _finish(
        self, criterion: Criterion, outcome: Outcome, lanes: np.ndarray, trust_divergence: bool
    ) -> None:
        """Give the careful solver every lane that has no verdict to rely on."""
        diverged = lanes[outcome.status[lanes] == Status.DIVERGED]
        left = lanes[~outcome.found[lanes]]
        if trust_divergence and len(diverged) > _FEW:
            audit = self._carefully(criterion, diverged[_spaced(len(diverged), 8)])
            if (audit.status == Status.DIVERGED).all():
                left = np.setdiff1d(left, diverged)
        if left.size:
            put(outcome, left, self._carefully(criterion, left))

    def describe(self, criterion: Criterion, theta: Array, wanted: Array) -> Description:
        found, lanes = blank_description(*theta.shape), np.flatnonzero(wanted)
        if len(lanes) > _FEW:
            points = criterion.domain.to_free(theta[:, _index(lanes)])
            table = self._table(criterion, kernels.expectations_to_table, points, 0.0)
            direct = few_values(criterion.density) and self.problem.observed.plan is not None
            if direct or table is not None:
                put(
                    found,
                    _index(lanes),
                    self._run(kernels.describe_block, criterion, theta, table, lanes),
                )
            sound = (found.expectations.status == Status.CONVERGED) & np.isfinite(
                found.expectations.bias[0]
            )
            lanes = np.flatnonzero(wanted & ~sound)
        if lanes.size:
            put(
                found, lanes, careful.describe_all(criterion, self._on_host(lanes), theta[:, lanes])
            )
        return found

    def _run(
        self, kernel: Any, criterion: Criterion, points: Array, shared: Any, lanes: np.ndarray
    ) -> Any:
        observed = self.problem.observed
        elements = observed.parts[0].values[..., 0].size
        return run_blocks(
            kernel, criterion, (observed, points), shared, lanes, elements, self.devices
        )

    def _on_host(self, lanes: np.ndarray) -> Observed:
        def fetch(array: Array) -> Array:
            if array.shape[-1] == 1:
                return np.asarray(array)
            # Padded to a power of two, so that few gathers compile.
            padded = np.resize(lanes, 1 << max(len(lanes) - 1, 63).bit_length())
            return np.moveaxis(np.asarray(gather(array, padded))[: len(lanes)], 0, -1)

        return jax.tree.map(fetch, self.problem.observed)

    def _carefully(self, criterion: Criterion, lanes: np.ndarray) -> Outcome:
        problem = self.problem
        return careful.solve(
            criterion, self._on_host(lanes), problem.starts, lanes, problem.options
        )

    def _first_start(self, criterion: Criterion, lanes: np.ndarray) -> Array:
        starts = self.problem.starts
        return careful.first_start(criterion, self._on_host(lanes), starts.at(lanes), starts.fixed)

    def _force_table(self, criterion: Criterion, points: Array, margin: float) -> Table | None:
        if not criterion.forced:
            return None
        table = self._table(criterion, kernels.force_to_table, points, margin)
        return table and table.with_jacobian()

    def _table(
        self,
        criterion: Criterion,
        function: Callable[[Criterion, Plan, Array], tuple[Array, Array]],
        points: Array,
        margin: float,
    ) -> Table | None:
        """A table around the points, if every lane has the same expectations."""
        plan = self.problem.observed.plan
        if plan is None or any(leaf.shape[-1] > 1 for leaf in jax.tree.leaves(plan)):
            return None
        # Each row's predictor varies with every coefficient, so the degree would be high in all.
        if plan.design.distinct > 1 or criterion.density.layout.size > _MAX_TABLE_DIMENSION:
            return None
        budget = min(_MAX_TABLE_POINTS, len(self.problem.invalid))
        return tabulate_around(functools.partial(function, criterion, plan), points, margin, budget)


def _spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _index(lanes: np.ndarray) -> Any:
    """A slice where it will do, which NumPy writes through much faster."""
    return slice(0, len(lanes)) if lanes[-1] == len(lanes) - 1 else lanes
