"""The first pass over a large batch: plain Newton, from one start for every replicate.

A *pilot* of a few replicates is first searched in the usual way, and its median is that start. The
pass may only hasten what the search would find. So it keeps only optima that it reached with no
sign of trouble, and it is thrown away if the search contradicts it.
"""

from collections.abc import Callable

import numpy as np

from wfjax._core.arrays import Array, abs, namespace
from wfjax._pipeline.attempt import plain_attempt
from wfjax._pipeline.block_solver import PLAIN_ROUNDS, BlockSolver
from wfjax._pipeline.evidence import Attempt
from wfjax._pipeline.kernels import PlainEnd
from wfjax._pipeline.transfer import fetched
from wfjax._solve.state import Settings, Stop

PILOT = 32
# Where some searches fail, a start can decide which optimum is found, if any. So many more of the
# pass's optima are then searched for. One miss among them is chance, and two show a habit.
_AUDIT, _TOLERATED_MISSES = 512, 1
# A replicate that gains this many nats from the shared start, and one more for each parameter, is
# not of the pilot's population. It may have found a poor optimum, so it gets starts of its own.
_MOST_GAIN = 20.0
# In nats. The pilot stops a tenth of a standard error short, which leaves far less than this.
_SAME_OPTIMUM = 0.05


def spread_over(count: int, most: int) -> np.ndarray:
    """At most so many places, spread evenly over `count`."""
    return np.linspace(0, count - 1, min(most, count)).astype(int)


def from_shared_start(
    solver: BlockSolver,
    replicates: np.ndarray,
    centre: Array,
    pilot: Attempt,
    settings: Settings,
    search: Callable[[np.ndarray], Attempt],
) -> Attempt | None:
    """The pass from `centre` (d, 1), in free coordinates. `search` runs on places in the batch."""
    if settings.max_steps < PLAIN_ROUNDS:  # The limit is meant for a replicate's own start.
        return None
    end = solver.plainly(replicates, centre, settings)
    is_typical = end.first_value - end.value <= _MOST_GAIN + len(centre)
    kept = (end.stop == Stop.OPTIMUM) & is_typical
    end = end._replace(stop=namespace(kept).where(kept, Stop.OPTIMUM, Stop.STALLED))

    if _misses(solver, fetched(end, spread_over(len(replicates), PILOT)), pilot):
        return None
    if not pilot.at_optimum.all() and (optima := np.flatnonzero(np.asarray(kept))).size:
        audited = optima[spread_over(optima.size, _AUDIT)]
        if _misses(solver, fetched(end, audited), search(audited)) > _TOLERATED_MISSES:
            return None
    return plain_attempt(solver.criterion, centre, end.point, end.value, end.stop, end.steps)


def _misses(solver: BlockSolver, end: PlainEnd, searched: Attempt) -> int:
    """How many of the pass's optima the search did not find."""
    value = end.value if solver.table is None else end.value + solver.table.penalty(end.point)
    same = searched.at_optimum & (abs(searched.value - value) < _SAME_OPTIMUM)
    return int(np.count_nonzero((end.stop == Stop.OPTIMUM) & ~same))
