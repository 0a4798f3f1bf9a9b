"""Large batches: compiled kernels take what is routine, and the careful solver the rest.

A few replicates are first fitted carefully. They give the common start, and the region over which
expectations are tabulated. Without a table, a kernel takes expectations only as short sums.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from wfjax._core.arrays import Array, in_parts, put
from wfjax._core.status import Status
from wfjax._expect.integrate import few_values
from wfjax._model.domain import Domain
from wfjax._pipeline import careful, kernels
from wfjax._pipeline.blocks import Kernel, read_devices, run_blocks
from wfjax._pipeline.careful import Outcome
from wfjax._pipeline.diagnose import check_model
from wfjax._pipeline.estimate import CarefulEngine, Engine, blank_description, blank_outcome
from wfjax._pipeline.passes import FEW, REACH, Passes
from wfjax._pipeline.problem import Problem
from wfjax._pipeline.tables import tabulate_expectations, tabulate_force
from wfjax._pipeline.transfer import fetched, replaced
from wfjax._solve.external import is_newton
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.describe import Description

MIN_LANES, _MIN_ELEMENTS = 4096, 1 << 21  # With less, compiling takes longer than it saves.
_PILOT = 32


def engine_for(problem: Problem, devices: Any, planned: int = 0) -> Engine:
    """`planned` is the size of an earlier batch of the same problem, if there was one."""
    devices, lanes = read_devices(devices), int(np.count_nonzero(~problem.invalid))
    most, size = max(lanes, planned), problem.observed.values_per_lane
    large = most >= MIN_LANES or most * size >= _MIN_ELEMENTS
    if large and lanes > FEW and is_newton(problem.options.solver):
        return FastEngine(problem, devices)
    return CarefulEngine(dataclasses.replace(problem, observed=jax.device_get(problem.observed)))


@dataclasses.dataclass
class FastEngine:
    problem: Problem
    devices: tuple[Any, ...]
    # The last estimates with their log-likelihoods, which are NaN where a kernel gave none.
    _known: tuple[Array, Array] = (None, None)

    def solve(self, criterion: Criterion) -> Outcome:
        problem, lanes = self.problem, np.flatnonzero(~self.problem.invalid)
        first = lanes[np.linspace(0, len(lanes) - 1, _PILOT).astype(int)]
        pilot = self._carefully(criterion, first, rough=True)
        if not pilot.found.any():
            pilot = self._carefully(criterion, first)
        if not pilot.found.any():
            check_model(problem, criterion, pilot.theta[:, :1], self._on_host(first[:1]))
        if (passes := self._passes(criterion, pilot)) is None:
            return replaced(blank_outcome(problem), lanes, self._carefully(criterion, lanes))

        outcome, left, rest = passes.open(lanes, routine=pilot.found.all())
        self._try_other_starts(passes, lanes[left], rest)
        self._finish_carefully(criterion, lanes[left], rest, first[pilot.found])
        outcome = replaced(outcome, left, rest)
        if len(lanes) < len(problem.invalid):
            outcome = replaced(blank_outcome(problem), lanes, outcome)
        if not criterion.penalised:
            self._known = outcome.theta, -outcome.value
        elif passes.table is not None:  # Without one, the value holds the force's potential too.
            prior = criterion.prior.log_density(outcome.theta, 0)[0]
            self._known = outcome.theta, -outcome.value - prior
        return outcome

    def _passes(self, criterion: Criterion, pilot: Outcome) -> Passes | None:
        """The kernels' passes, if the pilot gives a start and the model allows a kernel."""
        if not pilot.found.any():
            return None
        problem, domain, table = self.problem, criterion.domain, None
        points = domain.to_free(pilot.theta)
        if criterion.forced:
            table = tabulate_force(problem, criterion, _expected_range(domain, points, pilot.found))
            table = table or tabulate_force(problem, criterion, points[:, pilot.found], 0.5)
            if table is None and not few_values(criterion.density):
                return None
        centre = np.median(points[:, pilot.found], axis=1, keepdims=True)
        return Passes(problem, criterion, self.devices, centre, table)

    def _try_other_starts(self, passes: Passes, lanes: np.ndarray, outcome: Outcome) -> None:
        criterion, domain = passes.criterion, passes.criterion.domain

        def run(some: np.ndarray, theta: Array) -> Outcome:
            return passes.solve(lanes[some], domain.to_free(theta))

        if (unstarted := np.flatnonzero(outcome.status == Status.NONFINITE)).size > FEW:
            own = self._own_starts(criterion, lanes[unstarted])
            if (held := passes.cover(domain.to_free(own))).any():
                put(outcome, unstarted[held], run(unstarted[held], own[:, held]))
        if np.count_nonzero(diverged := outcome.status == Status.DIVERGED) > FEW:
            # A run that stalls beyond where most of these ended has met rounding error there.
            way = np.median(outcome.heading[:, diverged], axis=1, keepdims=True)
            beyond = (outcome.heading / way >= 1) & (abs(way) > 10) & domain.bounded[:, None]
            diverged |= (outcome.status == Status.MAX_STEPS) & beyond.any(axis=0)
            outcome.status[diverged] = Status.DIVERGED
            back = careful.pulled_back(criterion, domain.from_free(passes.centre), outcome.theta)
            careful.retry(outcome, np.where(diverged, back, np.nan), run)

    def _finish_carefully(
        self, criterion: Criterion, lanes: np.ndarray, outcome: Outcome, piloted: np.ndarray
    ) -> None:
        """Solve what the kernels left open. The pilot found estimates on the lanes `piloted`."""
        settled = outcome.found
        # The kernel's verdicts of divergence stand if they are many, and the pilot bears them out.
        if np.count_nonzero(diverged := outcome.status == Status.DIVERGED) > FEW:
            doubted = np.intersect1d(lanes[diverged], piloted)
            if len(doubted) < 2 or self._carefully(criterion, doubted).found.sum() < 2:
                settled |= diverged
        if (left := np.flatnonzero(~settled)).size:
            put(outcome, left, self._carefully(criterion, lanes[left])._replace(value=np.nan))

    def describe(self, criterion: Criterion, theta: Array, wanted: Array) -> Description:
        left, found = np.array(wanted), None
        if np.count_nonzero(left) > FEW and (found := self._by_kernel(criterion, theta, left)):
            loglik, (_, _, bias, _, status) = found
            sound = (status == Status.CONVERGED) & (abs(loglik + bias[0]) < np.inf)
            left &= ~np.asarray(sound)
        found = found or blank_description(*theta.shape)
        if not (lanes := np.flatnonzero(left)).size:
            return found
        rest = careful.describe_all(criterion, self._on_host(lanes), fetched(theta, lanes))
        return replaced(found, lanes, rest)

    def _by_kernel(
        self, criterion: Criterion, theta: Array, wanted: np.ndarray
    ) -> Description | None:
        observed = self.problem.observed
        if observed.plan is None:
            return None
        table = tabulate_expectations(self.problem, criterion, theta, wanted)
        if table is None and not few_values(criterion.density):
            return None

        def run(kernel: Kernel, static: Any, own: Any, shared: Any, elements: int) -> Any:
            task = kernel, static, own, shared, np.arange(len(wanted)), elements, self.devices
            return run_blocks(*task, stay=isinstance(theta, jax.Array))

        loglik, plan = self._known[1], observed.plan
        if theta is not self._known[0]:
            size = observed.values_per_lane
            loglik = run(kernels.loglik_block, criterion, (observed, theta), None, size)
        if table is None:
            found = run(kernels.expect_block, criterion, (plan, theta), None, len(plan.weights))
        else:
            found = run(kernels.table_block, criterion.domain, theta, table, 1)
        return Description(loglik, found)

    def _on_host(self, lanes: np.ndarray) -> Observed:
        return fetched(self.problem.observed, lanes)

    def _carefully(self, criterion: Criterion, lanes: np.ndarray, rough: bool = False) -> Outcome:
        starts, options = self.problem.starts, self.problem.options
        return careful.solve(criterion, self._on_host(lanes), starts, lanes, options, rough)

    def _own_starts(self, criterion: Criterion, lanes: np.ndarray) -> Array:
        """Where the careful solver would start on these lanes."""
        starts, options = self.problem.starts, self.problem.options

        def of(part: slice) -> Array:
            observed = self._on_host(lanes[part])
            first = careful.first_start(criterion, observed, starts.at(lanes[part]), starts.fixed)
            return careful.likeliest(criterion, observed, first, options)

        return in_parts(of, len(lanes), careful.lanes_per_pass(criterion, self.problem.observed))


def _expected_range(domain: Domain, points: Array, found: Array) -> Array:
    """Two corners of the box in which the pilot suggests that nearly all estimates will lie."""
    levels = np.quantile(points[:, found], np.linspace(0, 1, 5), axis=1, keepdims=True)
    centre, corners = levels[2], []
    for side in (-1, 1):  # Each by its own spread, which is six deviations of a normal.
        reach = 2 * abs(levels[2 + 2 * side] - centre) + 3 * abs(levels[2 + side] - centre)
        reach = np.maximum(reach, (levels[4] - levels[0]) / 2)  # Counts can tie on a whole side.
        # The box must reach far enough to tell a slope to a limit.
        runs = (side * (points[:, ~found] - centre) > 5).any(axis=1, keepdims=True)
        corners.append(centre + side * np.where(runs & domain.bounded[:, None], REACH, reach))
    return np.concatenate(corners, axis=1)
