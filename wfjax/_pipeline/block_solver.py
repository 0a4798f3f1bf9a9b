"""Newton's method in compiled blocks: passes of a kernel, each on the replicates still running.

A block runs until nearly all of its replicates have ended. The few that are left are packed into
new blocks for the next pass, so that the quick ones do not wait for the slow.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from wfjax._core.arrays import Array, Mask, MaskLike, abs, put, take
from wfjax._pipeline import kernels, sharing
from wfjax._pipeline.blocks import Kernel, run_blocks
from wfjax._pipeline.kernels import Pass, PlainEnd
from wfjax._pipeline.problem import Problem
from wfjax._pipeline.tables import LOG_REACH, NEAR_EDGE, AdjustmentTable
from wfjax._pipeline.transfer import fetched, replaced
from wfjax._pipeline.work import elements_of
from wfjax._solve import newton
from wfjax._solve.safeguards import trail_of
from wfjax._solve.state import Settings, State, Stop
from wfjax._theory.criterion import Criterion

FEW = 48  # So few replicates are not worth a kernel, which may have to be compiled.

# Each pass has its rounds, and the share of a block that it may leave running.
_FIRST_PLAIN_PASS, _NEXT_PLAIN_PASS = (8, 0.1), (16, 0.0)
PLAIN_ROUNDS = _FIRST_PLAIN_PASS[0] + _NEXT_PLAIN_PASS[0]
_MAX_PLAIN_GROWTHS = 3  # Of the table. After these, what is left is searched for.
_SAFEGUARDED_PASSES = (16, 0.1), (24, 0.05), (40, 0.0)
# After each run that a table has cut short, how far it must at least follow a logarithm: first by
# its usual growth, and then all the way. None marks the last run.
_GROWTHS = 0.0, LOG_REACH, None
# At the far edge of a table, a slope under this has a hundredth of a nat left if it goes on fading.
_FADED_SLOPE = 1e-2


@dataclasses.dataclass
class BlockSolver:
    problem: Problem
    criterion: Criterion
    devices: tuple[Any, ...]
    table: AdjustmentTable | None = None
    jacobian: Array | None = None  # Without a table: the adjustment's, at a typical estimate.

    def plainly(self, replicates: np.ndarray, start: Array, settings: Settings) -> PlainEnd:
        """Without safeguards, from one start (d, 1). The results stay where the data are."""
        stay = isinstance(self.problem.observed.parts[0].values, jax.Array)
        if self.table is not None:
            start = self.table.table.nearest(start)
        limits = settings, *_FIRST_PLAIN_PASS
        end = self._pass(kernels.plain_block, replicates, start, *limits, stay=stay)
        left = np.flatnonzero(np.asarray(end.stop != Stop.OPTIMUM))
        if not left.size:
            return end
        rest = fetched(end, left)
        # Those still running get one more pass. Only a table that grows can earn them another.
        going = rest.stop == Stop.RUNNING
        for _ in range(_MAX_PLAIN_GROWTHS):
            if not (some := np.flatnonzero(going | self._freed(rest))).size:
                break
            limits = settings, *_NEXT_PLAIN_PASS
            new = self._pass(
                kernels.plain_block, replicates[left[some]], rest.point[:, some], *limits
            )
            steps = rest.steps[some] + new.steps
            put(rest, some, new._replace(first_value=rest.first_value[some], steps=steps))
            going = np.False_
        return replaced(end, left, rest)

    def safeguarded(self, replicates: np.ndarray, start: Array, settings: Settings) -> State:
        """With safeguards, from free coordinates. A run that a table has cut short is STALLED."""
        if self.table is None:
            return self._to_the_end(replicates, start, settings)
        table, state = self.table, newton.begin(start)
        if np.count_nonzero(table.pressed_by(start)) > FEW:
            table.cover(start)
        again = np.flatnonzero(~table.pressed_by(start))
        state.stop[table.pressed_by(start)] = Stop.STALLED
        # One that is stopped at the edge begins anew in a larger table, so its path is its own.
        for least_log in _GROWTHS:
            fenced = settings._replace(box=table.fence(settings.box))
            new = self._to_the_end(replicates[again], start[:, again], fenced)
            cut_short = (new.stop == Stop.ON_BOX) & table.pressed_by(new.point)
            stop = np.where(_has_faded(table, new), Stop.SLOPE, Stop.STALLED)
            value = new.value + table.penalty(new.point)
            put(state, again, new._replace(value=value, stop=np.where(cut_short, stop, new.stop)))
            cut_short &= stop == Stop.STALLED
            if least_log is None or not table.grow(new.point[:, cut_short], least_log=least_log):
                break
            again = again[cut_short]
        return state

    def _freed(self, end: PlainEnd) -> Mask:
        """Grow the table if many replicates gave up at its edge, and tell which those are."""
        if self.table is not None:
            pressing = self.table.pressed_by(end.point, NEAR_EDGE) & (end.stop != Stop.OPTIMUM)
            if np.count_nonzero(pressing) > FEW:
                return pressing & self.table.grow(end.point[:, pressing], NEAR_EDGE)
        return np.zeros(end.stop.shape, bool)

    def _to_the_end(self, replicates: np.ndarray, start: Array, settings: Settings) -> State:
        state = newton.begin(start)
        for rounds, spared in (*_SAFEGUARDED_PASSES, (newton.most_rounds(settings), 0.0)):
            if (running := np.flatnonzero(state.stop == Stop.RUNNING)).size:
                task = replicates[running], take(state, running), settings, rounds, spared
                put(state, running, self._pass(kernels.solve_block, *task))
        return state

    def _pass(
        self,
        kernel: Kernel,
        replicates: np.ndarray,
        own: Any,
        settings: Settings,
        rounds: Array | int,
        spared: float,
        stay: bool = False,
    ) -> Any:
        table = None
        if self.table is not None:
            table = sharing.in_common_shape(self.problem, self.table.for_kernel())
        limits = settings.tolerance, settings.max_steps, settings.box, settings.rough
        shared = Pass(*limits, table, self.jacobian, rounds, spared)
        takes_moments = self.criterion.adjusted and table is None
        problem = dataclasses.replace(self.problem, observed=sharing.for_kernel(self.problem))
        task = problem, self.devices, replicates, elements_of(problem, takes_moments)
        return run_with_data(kernel, self.criterion, own, shared, *task, stay=stay)


def run_with_data(
    kernel: Kernel,
    static: Any,
    own: Any,
    shared: Any,
    problem: Problem,
    devices: tuple[Any, ...],
    replicates: np.ndarray,
    elements: int,
    stay: bool = False,
) -> Any:
    """Run a kernel of the data of some `replicates`, and of arrays that are their `own`."""
    count = len(problem.invalid)

    def beside_the_data(array: Array) -> Array:
        shape = *array.shape[:-1], count
        if array.shape[-1] == count:
            return array
        if array.shape[-1] == 1:
            return np.broadcast_to(array, shape)
        whole = np.empty(shape, array.dtype)
        whole[..., replicates] = array
        return whole

    tree = problem.observed, jax.tree.map(beside_the_data, own)
    task = kernel, static, tree, shared, replicates, elements, devices
    return run_blocks(*task, stay=stay, soon=sharing.is_small(problem))


def _has_faded(table: AdjustmentTable, state: State) -> MaskLike:
    """Whether a logarithm has gone as far as a table follows, and its slope is nearly spent."""
    spent = abs(trail_of(state).gradient) < _FADED_SLOPE
    return (table.at_log_reach(state.point) & spent).any(axis=0)
