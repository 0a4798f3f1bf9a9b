"""Passes of the solving kernels over a batch, each on the lanes that the last one left.

Only the first pass sees every lane. Its results stay where the data are, and the host steers the
few lanes that go on.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from wfjax._arrays import Array, put, take
from wfjax._chebyshev import Table
from wfjax._estimate import kernels
from wfjax._estimate.blocks import run_blocks
from wfjax._estimate.careful import Outcome, conclude, settings_for
from wfjax._estimate.criterion import Criterion
from wfjax._estimate.one_sum import is_one_sum
from wfjax._estimate.problem import Problem
from wfjax._estimate.tables import tabulate_force
from wfjax._estimate.transfer import fetched
from wfjax._solve import plain
from wfjax._solve.newton import FADES, RUNNING, STEEP, Ending
from wfjax._status import Status

FEW = 48  # So few lanes are not worth another pass of a kernel.
REACH = 7.0  # How far a table follows a logarithm that runs away. Beyond, rounding takes over.
_PLAIN_PASSES = (8, 0.1), (16, 0.0)  # Rounds, and the share that a block may leave.
_PASSES = (10, 0.1), (24, 0.0), (40, 0.0)
_EDGE = 0.98  # A point this far out in a table presses on its edge.


class Opening(NamedTuple):
    outcome: Outcome  # Of the first pass.
    left: np.ndarray  # Where in it a lane had not converged.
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
        if routine and roomy and tabled and is_one_sum(criterion, self.problem.observed):
            return self._open_plainly(lanes, stay)
        ending = self._begin(lanes, self.centre, stay)
        left = np.flatnonzero(np.asarray(ending.status) != Status.CONVERGED)
        rest = self._finish(lanes[left], fetched(ending, left), self.centre)
        return Opening(conclude(criterion, ending, self.centre, options), left, rest)

    def solve(self, lanes: np.ndarray, start: Array) -> Outcome:
        """Solve with every safeguard, from free coordinates."""
        return self._finish(lanes, self._begin(lanes, start), start)

    def _open_plainly(self, lanes: np.ndarray, stay: bool) -> Opening:
        def as_outcome(result: plain.Result) -> Outcome:
            point, value, steps, status = result
            theta = self.criterion.domain.from_free(point)
            return Outcome(theta, status, steps, value, point - self.centre)

        start = [self._inside(self.centre)]
        first = self._run(kernels.plain_block, lanes, start, *_PLAIN_PASSES[0], stay=stay)
        left = np.flatnonzero(np.asarray(first.status) != Status.CONVERGED)
        rest = fetched(first, left)
        if (some := np.flatnonzero(rest.status == RUNNING)).size:
            start = [rest.point[:, some]]
            again = self._run(kernels.plain_block, lanes[left[some]], start, *_PLAIN_PASSES[1])
            put(rest, some, again._replace(steps=rest.steps[some] + again.steps))
        rest = as_outcome(rest)
        if (hard := np.flatnonzero(~rest.found)).size > FEW:
            put(rest, hard, self.solve(lanes[left[hard]], self.centre))
        return Opening(as_outcome(first), left, rest)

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

        for limits, far_log in zip(_PASSES[1:], (0.0, REACH), strict=True):
            stalled = (ending.status == Status.MAX_STEPS) & (ending.swing < STEEP)
            going = ((ending.status == RUNNING) | stalled) & (ending.steps < options.max_steps)
            if not (running := np.flatnonzero(going | self._fenced_in(ending))).size:
                break
            resume(running, *limits, self._make_room(ending.point[:, running], far_log))
        if (held := np.flatnonzero(self._fenced_in(ending))).size:
            # The other coordinates have settled. One free step tells whether the slope goes on.
            ending.fades[held] = FADES
            endless = np.full_like(self.centre, np.inf)
            resume(held, 2, 0.0, self._box or (-endless, endless))
        return conclude(self.criterion, ending, start, options)

    def _run(
        self,
        kernel: Any,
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

    def _fenced_in(self, ending: Ending) -> Array:
        pressing = self.table is not None and ~self.table.holds(ending.point, _EDGE)
        return (ending.status == Status.BOUNDARY) & pressing

    def _make_room(self, points: Array, far_log: float) -> Any:
        """The box for a pass from these points.

        If some press on the table's edges, it grows there if it can, and its edges fence them in.
        A logarithm that it follows less than `far_log` from the centre is taken to its limit.
        """
        table, box, sides = self.table, self._box, np.array([-1, 1])
        if table is None or table.holds(points, _EDGE).all():
            return box
        pressed = (sides * ((points - table.centre) / table.radius)[..., None] > _EDGE).any(axis=1)
        reach = abs(table.centre + sides * table.radius - self.centre)
        short = self.criterion.domain.bounded[:, None] & (reach < far_log)
        further = np.where(short | (abs(reach - REACH) < 0.01), REACH, 1.6 * reach)
        if (pressed := pressed & (further > reach + 0.01)).any():
            corners = self.centre + sides * np.where(pressed, further, reach)
            table = self.table = tabulate_force(self.problem, self.criterion, corners) or table
        edges = table.centre + 0.999 * table.radius * sides[:, None, None]
        return tuple(edges if box is None else np.clip(edges, *box))
