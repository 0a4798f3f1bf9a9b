"""Passes of the solving kernels over a batch, each on the lanes that the last one left.

Only the first pass sees every lane. Its results stay where the data are, and the host steers the
few lanes that go on.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from wfjax._core.arrays import Array, put, take
from wfjax._core.chebyshev import Table
from wfjax._core.status import Status
from wfjax._pipeline import kernels
from wfjax._pipeline.blocks import Kernel, run_blocks
from wfjax._pipeline.careful import Outcome, conclude, settings_for
from wfjax._pipeline.problem import Problem
from wfjax._pipeline.tables import tabulate_force
from wfjax._pipeline.transfer import fetched
from wfjax._solve import plain
from wfjax._solve.newton import FADES, RUNNING, STEEP, Ending
from wfjax._theory.criterion import Criterion
from wfjax._theory.one_sum import is_one_sum

FEW = 48  # So few lanes are not worth another pass of a kernel.
REACH = 7.0  # How far a table follows a logarithm that runs away. Beyond, rounding takes over.
# A lane that gains this many nats from the common start, and one more for each parameter, is not of
# the pilot's population. It may have found a poor optimum, so it counts as not yet started.
_GAIN = 20.0
_PLAIN_PASSES = (8, 0.1), (16, 0.0)  # Rounds, and the share that a block may leave.
_MAX_PLAIN_PASSES = 4  # After the second, only for lanes that a larger table has set free.
_PASSES = (10, 0.1), (24, 0.0), (40, 0.0)
_EDGE = 0.98  # A point this far out in a table presses on its edge.
_PLAIN_EDGE = 0.8  # The plain kernel gives up further from it.
_GROWTH = 1.8
_SIDES = np.array([-1, 1])


class Opening(NamedTuple):
    outcome: Outcome  # Of the first pass.
    left: np.ndarray  # Where in it a lane had not converged, or had gone astray.
    rest: Outcome  # On those lanes, after the other passes.


@dataclasses.dataclass
class Passes:
    problem: Problem
    criterion: Criterion
    devices: tuple[Any, ...]
    centre: Array  # The common start, in free coordinates.
    table: Table | None  # Of the force. It grows to follow lanes that press on its edge.

    def open(self, lanes: np.ndarray, routine: bool) -> Opening:
        """Solve from the common start. The plain kernel leads if the batch looks `routine`."""
        criterion, options = self.criterion, self.problem.options
        stay = isinstance(self.problem.observed.parts[0].values, jax.Array)
        roomy = options.bounds is None and options.max_steps >= sum(r for r, _ in _PLAIN_PASSES)
        tabled = self.table is not None or not criterion.forced
        plainly = routine and roomy and tabled and is_one_sum(criterion, self.problem.observed)
        first: plain.Result | Ending
        if plainly:
            start = [self._inside(self.centre)]
            first = self._run(kernels.plain_block, lanes, start, *_PLAIN_PASSES[0], stay=stay)
        else:
            first = self._begin(lanes, self.centre, stay)
        gained = first.first_value - first.value
        most = _GAIN + len(self.centre)
        left = np.flatnonzero(np.asarray((first.status != int(Status.CONVERGED)) | (gained > most)))
        if isinstance(first, Ending):
            outcome = conclude(criterion, first, self.centre, options)
            rest = self._finish(lanes[left], fetched(first, left), self.centre)
        else:
            outcome = self._as_outcome(first)
            rest = self._finish_plainly(lanes[left], fetched(first, left))
        astray = rest.found & (fetched(first.first_value, left) - rest.value > most)
        rest.status[astray] = Status.NONFINITE
        return Opening(outcome, left, rest)

    def cover(self, points: Array) -> Array:
        """Try for a table that holds these points too, and tell which it holds."""
        if self.table is not None and self._pressing(points, _PLAIN_EDGE).any():
            corners = self.table.centre + _SIDES * self.table.radius
            wanted = np.concatenate([corners, points], axis=1)
            self.table = tabulate_force(self.problem, self.criterion, wanted, 0.2) or self.table
        return ~self._pressing(points)

    def solve(self, lanes: np.ndarray, start: Array) -> Outcome:
        """Solve with every safeguard, from free coordinates."""
        return self._finish(lanes, self._begin(lanes, start), start)

    def _as_outcome(self, result: plain.Result) -> Outcome:
        theta, moved = self.criterion.domain.from_free(result.point), result.point - self.centre
        return Outcome(theta, result.status, result.steps, result.value, moved)

    def _finish_plainly(self, lanes: np.ndarray, rest: plain.Result) -> Outcome:
        for _ in range(_MAX_PLAIN_PASSES - 1):
            going, table = rest.status == RUNNING, self.table
            pressing = self._pressing(rest.point, _PLAIN_EDGE) & (rest.status != Status.CONVERGED)
            if np.count_nonzero(pressing) > FEW:
                self._grow(rest.point[:, pressing], 0.0, _PLAIN_EDGE)
            if not (some := np.flatnonzero(going | (pressing & (self.table is not table)))).size:
                break
            start = [rest.point[:, some]]
            again = self._run(kernels.plain_block, lanes[some], start, *_PLAIN_PASSES[1])
            status = np.where(again.status == RUNNING, np.int32(Status.MAX_STEPS), again.status)
            put(rest, some, again._replace(steps=rest.steps[some] + again.steps, status=status))
        outcome = self._as_outcome(rest)
        if (hard := np.flatnonzero(~outcome.found)).size > FEW:
            put(outcome, hard, self.solve(lanes[hard], self.centre))
        return outcome

    def _begin(self, lanes: np.ndarray, start: Array, stay: bool = False) -> Ending:
        state = [self._inside(start), np.zeros(1, np.int32)]
        return self._run(kernels.solve_block, lanes, state, *_PASSES[0], self._box, stay=stay)

    def _finish(self, lanes: np.ndarray, ending: Ending, start: Array) -> Outcome:
        options = self.problem.options

        def resume(some: np.ndarray, *limits: Any) -> None:
            state = take([ending.point, ending.fades], some)
            new = self._run(kernels.solve_block, lanes[some], state, *limits)
            steps, swing = ending.steps[some] + new.steps, ending.swing[some] + new.swing
            put(ending, some, new._replace(steps=steps, swing=swing))

        # A point on the first fence must not lie a hair inside the second, where it would stall.
        for limits, far_log, share in zip(_PASSES[1:], (0.0, REACH), (0.999, 0.998), strict=True):
            stalled = (ending.status == Status.MAX_STEPS) & (ending.swing < STEEP)
            going = ((ending.status == RUNNING) | stalled) & (ending.steps < options.max_steps)
            if not (running := np.flatnonzero(going | self._fenced_in(ending))).size:
                break
            box, points = self._box, ending.point[:, running]
            if self._pressing(points).any():
                self._grow(points, far_log)
                box = self._fence(share)
            resume(running, *limits, box)
        if (held := np.flatnonzero(self._fenced_in(ending))).size:
            # The other coordinates have settled. One free step tells whether the slope goes on.
            ending.fades[held] = FADES
            endless = np.full_like(self.centre, np.inf)
            resume(held, 2, 0.0, self._box or (-endless, endless))
        return conclude(self.criterion, ending, start, options)

    def _run(
        self,
        kernel: Kernel,
        lanes: np.ndarray,
        state: list[Array],
        rounds: int,
        spared: float,
        box: Any = None,
        stay: bool = False,
    ) -> Any:
        """One pass over `lanes`. Each array of `state` holds those lanes, or one for all."""
        options, observed = self.problem.options, self.problem.observed

        def on_all_lanes(array: Array) -> Array:
            shape = *array.shape[:-1], len(self.problem.invalid)
            if array.shape[-1] == 1:
                return np.broadcast_to(array, shape)
            whole = np.empty(shape, array.dtype)
            whole[..., lanes] = array
            return whole

        limits = kernels.Limits(
            options.tolerance, options.max_steps, rounds, spared, box, self.table
        )
        task = kernel, self.criterion, (observed, *map(on_all_lanes, state)), limits
        return run_blocks(*task, lanes, observed.values_per_lane, self.devices, stay=stay)

    @property
    def _box(self) -> Any:
        return settings_for(self.criterion, self.problem.options).box

    def _inside(self, start: Array) -> Array:
        return start if self.table is None else self.table.nearest(start)

    def _pressing(self, points: Array, edge: float = _EDGE) -> Array:
        """Which points press on an edge of the table."""
        if self.table is None:
            return np.zeros(points.shape[1], bool)
        return ~self.table.holds(points, edge)

    def _fence(self, share: float) -> tuple[Array, ...]:
        """The box just inside the table."""
        assert self.table is not None
        edges = self.table.centre + share * self.table.radius * _SIDES[:, None, None]
        return tuple(edges if self._box is None else np.clip(edges, *self._box))

    def _fenced_in(self, ending: Ending) -> Array:
        return (ending.status == Status.BOUNDARY) & self._pressing(ending.point)

    def _grow(self, points: Array, far_log: float, edge: float = _EDGE) -> None:
        """Try for a table that reaches past the edges on which some of the points press.

        A logarithm that it follows less than `far_log` from the centre is taken to its limit.
        """
        assert self.table is not None
        middle, radius = self.table.centre, self.table.radius
        pressed = (_SIDES * ((points - middle) / radius)[..., None] > edge).any(axis=1)
        reach = abs(middle + _SIDES * radius - self.centre)
        limited = self.criterion.domain.bounded[:, None] & (reach < REACH + 0.01)
        further = np.where(limited, np.clip(_GROWTH * reach, far_log, REACH), _GROWTH * reach)
        if (pressed := pressed & (further > reach + 0.01)).any():
            corners = self.centre + _SIDES * np.where(pressed, further, reach)
            self.table = tabulate_force(self.problem, self.criterion, corners) or self.table
