"""Filling a record chunk by chunk, on one process or many."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from wfjax._core.arrays import namespace
from wfjax._core.progress import progress_bar
from wfjax._pipeline.draws import scenario_key
from wfjax._study import hosts
from wfjax._study.checkpoint import Checkpoint
from wfjax._study.record import Plan, Record
from wfjax._study.scenario import Prepared, Scenario
from wfjax._study.tally import Tally, tally_chunk


class _Chunk(NamedTuple):
    scenario: int
    prepared: Prepared
    first: int
    size: int


def run(
    record: Record, scenarios: Sequence[Scenario], path: Path | None, progress: bool | None
) -> None:
    """Finish a blank record, from the checkpoint at `path` if there is one.

    In each round every process takes one chunk, and then all of them merge the round's chunks in
    order. So the sums are the same however many processes there are, and wherever a run resumed.
    """
    _check_same_study(record.plan, scenarios)
    with hosts.failing_together():
        checkpoint = Checkpoint(path, record) if path is not None and hosts.is_leader() else None
    _follow_leader(record)

    plan = record.plan
    chunks = _chunks(scenarios, plan, record.done)
    rows = min(plan.replicates, max(scenario.largest_chunk for scenario in scenarios))
    process = jax.process_index()
    with progress_bar(hosts.is_leader() and progress, record.done, plan.total) as advance:
        while dealt := list(itertools.islice(chunks, jax.process_count())):
            # Every process sends the same shapes, even one that has no chunk in the last round.
            tally = plan.empty_tally()
            kept = np.zeros((rows * plan.keep_estimates, len(plan.methods), len(plan.labels)))
            with hosts.failing_together():
                if checkpoint is not None:
                    checkpoint.update()
                if process < len(dealt):
                    tally = _run_chunk(plan, scenarios, dealt[process], kept)
            results = hosts.gather([*tally, kept])
            for chunk, (*sums, estimates) in zip(dealt, results, strict=False):
                record.add(chunk.size, Tally(*sums), estimates)
                advance(chunk.size)

    with hosts.failing_together():
        if checkpoint is not None:
            checkpoint.update()


def _check_same_study(plan: Plan, scenarios: Sequence[Scenario]) -> None:
    work = (
        # Not the true values, since a limit or a derived value may round otherwise elsewhere.
        [(setting.n, setting.fingerprint) for setting in plan.settings],
        [values.tolist() for values in plan.given.values()],
        plan.methods,
        plan.replicates,
        plan.seed,
        plan.keep_estimates,
        [scenario.largest_chunk for scenario in scenarios],
    )
    if not hosts.all_agree(repr(work)):
        raise ValueError(
            "The processes were given different studies. Under jax.distributed, every process "
            "must call `simulate` with the same arguments, the seed included."
        )


def _follow_leader(record: Record) -> None:
    """Start from the leader's state, since the others may not see its checkpoint."""
    done = np.array([record.done], np.int64)
    hosts.copy_from_leader(done)
    record.done = int(done[0])
    for array in record.arrays().values():
        hosts.copy_from_leader(array)


def _chunks(scenarios: Sequence[Scenario], plan: Plan, done: int) -> Iterator[_Chunk]:
    """Those that are left. Every process must take them in step."""
    finished, begun = divmod(done, plan.replicates)
    for index in range(finished, len(scenarios)):
        with hosts.failing_together():
            prepared = scenarios[index].prepared(scenario_key(plan.seed, index), plan.replicates)
        # Rounding on another kind of processor could lead to other tables, and so another size.
        size = np.array([prepared.schedule.chunk], np.int64)
        hosts.copy_from_leader(size)
        for first in range(begun if index == finished else 0, plan.replicates, size.item()):
            yield _Chunk(index, prepared, first, min(size.item(), plan.replicates - first))


def _run_chunk(plan: Plan, scenarios: Sequence[Scenario], chunk: _Chunk, kept: np.ndarray) -> Tally:
    """Fit and tally one chunk, and copy its estimates to `kept` if the plan keeps them."""
    scenario = scenarios[chunk.scenario]
    fits, controls = scenario.run(chunk.prepared, chunk.first, chunk.size)
    estimates, status, covered, variances = (
        namespace(*each).stack(each) for each in zip(*fits, strict=True)
    )
    if plan.keep_estimates:
        kept[: chunk.size] = estimates.transpose(2, 0, 1)
    judged = estimates, status, covered, variances
    return tally_chunk(*judged, controls, scenario.truth, scenario.standard_error)
