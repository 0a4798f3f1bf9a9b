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

from wfjax._arrays import Array, in_parts, put, take
from wfjax._chebyshev import Table, tabulate_around
from wfjax._estimate import careful, kernels
from wfjax._estimate.blocks import gather, read_devices, run_blocks
from wfjax._estimate.careful import Outcome
from wfjax._estimate.criterion import Criterion
from wfjax._estimate.describe import Description
from wfjax._estimate.diagnose import check_model
from wfjax._estimate.estimate import CarefulEngine, Engine, blank_description, blank_outcome
from wfjax._estimate.problem import Problem
from wfjax._expect.information import Plan
from wfjax._expect.integrate import TOLERANCE, few_values
from wfjax._model.domain import Domain
from wfjax._solve.external import is_newton
from wfjax._solve.newton import FADES, RUNNING, STEEP, Ending
from wfjax._status import Status
from wfjax._theory.censoring import Observed
from wfjax._theory.likelihood import log_likelihood

MIN_LANES, _MIN_ELEMENTS = 4096, 1 << 21  # With less, compiling takes longer than it saves.
_PILOT = 16
_ELEMENTS = 1 << 17
_FEW = 48  # So few lanes are not worth another pass of a kernel.
_REACH = 7.0  # How far a table follows a logarithm that runs away. Beyond, rounding takes over.
_PASSES = (10, 0.1), (24, 0.0), (40, 0.0)  # Rounds, and the share that a block may leave.
_MAX_TABLE_POINTS = 1 << 13
_MAX_TABLE_DIMENSION = 5


def engine_for(problem: Problem, devices: Any, planned: int = 0) -> Engine:
    """`planned` is the size of an earlier batch of the same problem, if there was one."""
    devices, lanes = read_devices(devices), int(np.count_nonzero(~problem.invalid))
    most, size = max(lanes, planned), problem.observed.parts[0].values[..., 0].size
    large = most >= MIN_LANES or most * size >= _MIN_ELEMENTS
    if large and lanes > _FEW and is_newton(problem.options.solver):
        return FastEngine(problem, devices)
    return CarefulEngine(dataclasses.replace(problem, observed=jax.device_get(problem.observed)))


@dataclasses.dataclass
class FastEngine:
    problem: Problem
    devices: tuple[Any, ...]
    # The kernel's last estimates with their log-likelihoods, which are NaN on the other lanes.
    _known: tuple[Array, Array] = (None, None)

    def solve(self, criterion: Criterion) -> Outcome:
        lanes = np.flatnonzero(~self.problem.invalid)
        first = lanes[_spaced(len(lanes), _PILOT)]
        pilot, outcome = self._carefully(criterion, first, rough=True), None
        if not pilot.found.any():
            pilot = self._carefully(criterion, first)
        if pilot.found.any():
            outcome = self._routinely(criterion, pilot, lanes)
        else:
            check_model(self.problem, criterion, pilot.theta[:, :1], self._on_host(first[:1]))
        outcome = outcome or blank_outcome(self.problem)
        settled = outcome.found
        prior = criterion.prior.log_density(outcome.theta, 0)[0] if criterion.penalised else 0.0
        self._known = outcome.theta, np.where(settled, -outcome.value - prior, np.nan)
        # The kernel's verdicts of divergence stand if they are many, and the pilot bears them out.
        if np.count_nonzero(diverged := outcome.status == Status.DIVERGED) > _FEW:
            doubted = first[diverged[first] & pilot.found]
            if len(doubted) < 2 or self._carefully(criterion, doubted).found.sum() < 2:
                settled |= diverged
        if (left := np.flatnonzero(~(settled | self.problem.invalid))).size:
            put(outcome, left, self._carefully(criterion, left))
        return outcome

    def _routinely(self, criterion: Criterion, pilot: Outcome, lanes: np.ndarray) -> Outcome | None:
        """The kernel's outcome, if the model allows a kernel."""
        domain = criterion.domain
        points = domain.to_free(pilot.theta)
        centre = np.median(points[:, pilot.found], axis=1, keepdims=True)
        table = None
        if criterion.forced:
            table = self._force_table(criterion, _expected_range(domain, points, pilot.found), 0.0)
            table = table or self._force_table(criterion, points[:, pilot.found], 0.5)
            if table is None and not few_values(criterion.density):
                return None
        run = functools.partial(self._descend, criterion, centre, table)
        outcome = run(lanes, centre)
        if len(lanes) < len(self.problem.invalid):
            outcome, valid = blank_outcome(self.problem), outcome
            put(outcome, lanes, valid)
        if (unstarted := np.flatnonzero(outcome.status == Status.NONFINITE)).size > _FEW:
            own = self._own_starts(criterion, unstarted)
            put(outcome, unstarted, run(unstarted, domain.to_free(own)))
        if np.count_nonzero(diverged := outcome.status == Status.DIVERGED) > _FEW:
            # A run that stalls beyond where most of these ended has met rounding error there.
            way = np.median(outcome.heading[:, diverged], axis=1, keepdims=True)
            beyond = (outcome.heading / way >= 1) & (abs(way) > 10) & domain.bounded[:, None]
            diverged |= (outcome.status == Status.MAX_STEPS) & beyond.any(axis=0)
            outcome.status[diverged] = Status.DIVERGED
            back = careful.pulled_back(criterion, domain.from_free(centre), outcome.theta)
            back = np.where(diverged, back, np.nan)
            careful.retry(outcome, back, lambda lanes, theta: run(lanes, domain.to_free(theta)))
        return outcome

    def _descend(
        self,
        criterion: Criterion,
        centre: Array,
        table: Table | None,
        lanes: np.ndarray,
        start: Array,
    ) -> Outcome:
        """Passes of the kernel from free coordinates, each over what the last left running."""
        options, observed = self.problem.options, self.problem.observed
        box = careful.settings_for(criterion, options).box
        points = np.empty((len(start), len(self.problem.invalid)))
        fades = np.zeros(points.shape[1], np.int32)
        points[:, _index(lanes)] = start if table is None else table.nearest(start)

        def run(lanes: np.ndarray, rounds: int, spared: float, box: Any) -> Ending:
            limits = kernels.Limits(
                options.tolerance, options.max_steps, rounds, spared, box, table
            )
            task = kernels.solve_block, criterion, (observed, points, fades), limits
            return run_blocks(*task, lanes, observed.parts[0].values[..., 0].size, self.devices)

        def resume(some: np.ndarray, *limits: Any) -> None:
            put((points, fades), lanes[some], take((ending.point, ending.fades), some))
            new = run(lanes[some], *limits)
            steps, swing = ending.steps[some] + new.steps, ending.swing[some] + new.swing
            put(ending, some, new._replace(steps=steps, swing=swing))

        def fenced_in() -> np.ndarray:
            held = np.flatnonzero(ending.status == Status.BOUNDARY)
            return held[:0] if table is None else held[~table.holds(ending.point[:, held], 0.98)]

        ending = run(lanes, *_PASSES[0], box)
        for limits, far_log in zip(_PASSES[1:], (0.0, _REACH), strict=True):
            stalled = (ending.status == Status.MAX_STEPS) & (ending.swing < STEEP)
            running = np.flatnonzero((ending.status == RUNNING) | stalled)
            running = np.union1d(running[ending.steps[running] < options.max_steps], fenced_in())
            if not running.size:
                break
            fence = box
            if table is not None:
                table = self._extended(criterion, centre, table, ending.point[:, running], far_log)
            if table is not None and not table.holds(ending.point[:, running], 0.98).all():
                edges = table.centre + 0.999 * table.radius * np.array([-1, 1])[:, None, None]
                fence = tuple(edges if box is None else np.clip(edges, *box))
            resume(running, *limits, fence)
        if (held := fenced_in()).size:
            # The other coordinates have settled. One free step tells whether the slope goes on.
            ending.fades[held] = FADES
            resume(
                held, 2, 0.0, box or (-np.inf * np.ones_like(centre), np.inf * np.ones_like(centre))
            )
        return careful.conclude(criterion, ending, start, options)

    def _extended(
        self, criterion: Criterion, centre: Array, table: Table, points: Array, far_log: float
    ) -> Table:
        """The table, or a new one that reaches past the edges on which some of the points press.

        A logarithm is followed at least `far_log` from the centre.
        """
        place, sides = (points - table.centre) / table.radius, np.array([-1, 1])
        pressed = (sides * place[..., None] > 0.98).any(axis=1)
        reach = abs(table.centre + sides * table.radius - centre)
        further = np.where(criterion.domain.bounded[:, None], far_log, 0.0)
        further = np.where(abs(reach - _REACH) < 0.01, reach, np.maximum(further, 1.6 * reach))
        if not (pressed := pressed & (further > reach + 0.01)).any():
            return table
        corners = centre + sides * np.where(pressed, further, reach)
        return self._force_table(criterion, corners, 0.0) or table

    def describe(self, criterion: Criterion, theta: Array, wanted: Array) -> Description:
        plan, lanes = self.problem.observed.plan, np.flatnonzero(wanted)
        found, left = None, lanes
        if plan is not None and len(lanes) > _FEW:
            points = criterion.domain.to_free(theta[:, _index(lanes)])
            table = self._table(criterion, kernels.expectations_to_table, points, 0.0)
            if table is not None or few_values(criterion.density):
                rows, everyone = len(plan.weights), np.arange(len(wanted))
                task = kernels.expect_block, criterion, (plan, theta), table
                found = Description(
                    self._loglik(theta, wanted), run_blocks(*task, everyone, rows, self.devices)
                )
                sound = found.expectations.status == Status.CONVERGED
                left = np.flatnonzero(
                    wanted & ~(sound & np.isfinite(found.loglik + found.expectations.bias[0]))
                )
        found = found or blank_description(*theta.shape)
        if left.size:
            put(found, left, careful.describe_all(criterion, self._on_host(left), theta[:, left]))
        return found

    def _loglik(self, theta: Array, wanted: Array) -> Array:
        if theta is self._known[0]:
            return self._known[1]
        lanes, loglik = np.flatnonzero(wanted), np.full(len(wanted), np.nan)

        def of(part: slice) -> Array:
            parts = self._on_host(lanes[part]).parts
            (value,), error = log_likelihood(self.problem.density, parts, theta[:, lanes[part]], 0)
            return np.where(error <= TOLERANCE, value, np.nan)

        size = _ELEMENTS // self.problem.observed.parts[0].values[..., 0].size
        loglik[lanes] = in_parts(of, len(lanes), size)
        return loglik

    def _on_host(self, lanes: np.ndarray) -> Observed:
        def fetch(array: Array) -> Array:
            if array.shape[-1] == 1:
                return np.asarray(array)
            if isinstance(array, np.ndarray):
                return array[..., lanes]
            # Padded to a power of two, so that few gathers compile.
            padded = np.resize(lanes, 1 << max(len(lanes) - 1, 63).bit_length())
            return np.moveaxis(np.asarray(gather(array, padded))[: len(lanes)], 0, -1)

        return jax.tree.map(fetch, self.problem.observed)

    def _carefully(self, criterion: Criterion, lanes: np.ndarray, rough: bool = False) -> Outcome:
        starts, options = self.problem.starts, self.problem.options
        return careful.solve(criterion, self._on_host(lanes), starts, lanes, options, rough)

    def _own_starts(self, criterion: Criterion, lanes: np.ndarray) -> Array:
        starts = self.problem.starts

        def of(part: slice) -> Array:
            observed = self._on_host(lanes[part])
            return careful.first_start(criterion, observed, starts.at(lanes[part]), starts.fixed)

        return in_parts(of, len(lanes), careful.lanes_per_pass(criterion, self.problem.observed))

    def _force_table(self, criterion: Criterion, points: Array, margin: float) -> Table | None:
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
        budget = int(np.clip(len(self.problem.invalid), 1024, _MAX_TABLE_POINTS))
        return tabulate_around(functools.partial(function, criterion, plan), points, margin, budget)


def _expected_range(domain: Domain, points: Array, found: Array) -> Array:
    """Two corners of the box in which the pilot suggests that nearly all estimates will lie."""
    low, centre, high = np.quantile(points[:, found], [0, 0.5, 1], axis=1, keepdims=True)
    corners = []
    for side, extreme in ((-1, low), (1, high)):
        reach = 1.5 * abs(extreme - centre) + high - low
        # The box must reach far enough to tell a slope to a limit.
        runs = (side * (points[:, ~found] - centre) > 5).any(axis=1, keepdims=True)
        corners.append(centre + side * np.where(runs & domain.bounded[:, None], _REACH, reach))
    return np.concatenate(corners, axis=1)


def _spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _index(lanes: np.ndarray) -> Any:
    """A slice where it will do, which NumPy writes through much faster."""
    return slice(0, len(lanes)) if lanes[-1] == len(lanes) - 1 else lanes
