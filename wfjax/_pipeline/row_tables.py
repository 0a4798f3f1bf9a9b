"""Give a batch tables of its rows' integrals, so that kernels can do all of its work.

The tables cover what a pilot's maximum likelihood estimates suggest. They travel inside
`Observed`, so every step of the pipeline reads them, in a kernel or in NumPy.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from wfjax._core.arrays import Array, abs, diagonal
from wfjax._core.linear import times
from wfjax._expect.grouped import Grouped, TabulatedGroups
from wfjax._expect.information import Plan, expect
from wfjax._expect.integrate import QUICK, few_values
from wfjax._expect.kind_table import KindTable, tabulate_mass, tabulate_moments
from wfjax._expect.row_table import Box
from wfjax._expect.rows import Quadrature
from wfjax._expect.tabulated import TabulatedMass, TabulatedMoments
from wfjax._expect.time_sweep import tabulate_times
from wfjax._expect.time_table import TimeTable, TimeTables
from wfjax._model.design import Design
from wfjax._model.row_model import row_model
from wfjax._pipeline.backend_numpy import NumPyBackend
from wfjax._pipeline.first_pass import PILOT, spread_over
from wfjax._pipeline.problem import Problem
from wfjax._pipeline.search import Search
from wfjax._pipeline.tables import expected_range, is_tabulated_whole
from wfjax._pipeline.transfer import fetched
from wfjax._theory import formulas
from wfjax._theory.censoring import Observed
from wfjax._theory.likelihood import WHOLE_LINE, Part, log_likelihood, needs_integrals, uses_logsf

_T = TypeVar("_T")

_MOST_SCALARS = 3  # With more, a series is slower to read than to integrate.
_TOLERANCE = 3e-8  # In standard errors: what the errors of all the rows may add up to.
_FINEST = 1e-11  # Quadrature is no better than this.
_AGREEMENT = 1e-6  # In standard errors: between the tables and quadrature, at an estimate.
# A table may cost an integral for every fourth row of the batch, within these limits.
_ROWS_PER_INTEGRAL, _FEWEST_INTEGRALS, _MOST_INTEGRALS = 4, 1 << 12, 1 << 16
_FLAT_INTEGRALS = 256  # These suffice only for a table that hardly varies over its box.
_LOCATED_BY = 4  # So many of the pilot must have an estimate.
_FEWEST_REPLICATES = 4 * PILOT  # With fewer, the pilot and the tables cost more than they save.
_CENTRAL = 0.1, 0.9  # The quantiles of the smallest box that is tried.


class Pilot(NamedTuple):
    """A few replicates, fitted roughly."""

    replicates: np.ndarray
    ends: Array  # (d, R): where each search ended.
    found: np.ndarray  # (R,): whether that is an estimate.

    @classmethod
    def of(cls, problem: Problem, method: str) -> "Pilot":
        valid = np.flatnonzero(~problem.invalid)
        replicates = valid[spread_over(valid.size, PILOT)]
        options = problem.options._replace(solver="newton")
        search = Search(problem.criterion(method).to_solve, problem.starts, options, rough=True)
        best = search.run(NumPyBackend(fetched(problem.observed, replicates), replicates)).best
        return cls(replicates, best.theta, np.asarray(best.at_optimum))


def wants_row_tables(problem: Problem, replicates: int) -> bool:
    """Whether so many replicates would take many integrals that a table of the rows can spare."""
    density = problem.density
    if density.vector or few_values(density) or replicates < _FEWEST_REPLICATES:
        return False
    return _wants_moments(problem) or needs_integrals(density, problem.observed.parts)


def _wants_moments(problem: Problem) -> bool:
    plan = problem.observed.plan
    if plan is None or plan.source is not None:  # A scheme or late entry has its own moments.
        return False
    return plan.censor_at is not None or not is_tabulated_whole(problem)


def with_row_tables(problem: Problem, pilot: Pilot, replicates: int) -> Problem:
    """The problem, with a table for each integral that allows one, to serve so many replicates."""
    if not wants_row_tables(problem, replicates) or pilot.found.sum() < _LOCATED_BY:
        return problem
    if (maker := _Maker(problem, pilot, replicates)).is_too_wide:
        return problem
    (exact, *censored), plan, size = problem.observed
    if plan is not None and _wants_moments(problem):
        plan = maker.with_moments(plan)
    elif plan is not None and isinstance(plan.source, Grouped):
        plan = maker.with_cells(plan, plan.source)
    parts = [exact, *map(maker.with_tails, censored)]
    if problem.density.source.normalize or exact.entry is not None:
        parts = [part._replace(whole=maker.with_tails(part.visible).tails) for part in parts]
    return dataclasses.replace(problem, observed=Observed(parts, plan, size))


class _Maker:
    """Makes each table on the widest box that it can."""

    def __init__(self, problem: Problem, pilot: Pilot, replicates: int) -> None:
        self._problem, self._density, self._pilot = problem, problem.density, pilot
        self._estimates, self._estimated = pilot.ends[:, pilot.found], pilot.replicates[pilot.found]
        exact = fetched(problem.observed.parts[0], self._estimated)
        self._model = row_model(self._density, exact.design, self._estimates, exact.values)
        rows = replicates * problem.observed.values_per_replicate
        self._budget = int(np.clip(rows // _ROWS_PER_INTEGRAL, _FEWEST_INTEGRALS, _MOST_INTEGRALS))

    @property
    def is_too_wide(self) -> bool:
        return self._model.density.plain.size > _MOST_SCALARS

    def with_moments(self, plan: Plan) -> Plan:
        features, limit = self._features(plan.design), plan.censor_at
        table: KindTable | TimeTable | None
        if limit is not None and (tables := self._time_tables) is not None:
            table = tables.at(tables.moments, features, limit)
        elif is_tabulated_whole(self._problem):
            return plan
        else:
            table = self._on_a_box(
                functools.partial(tabulate_moments, self._model, features, limit)
            )
        if table is None:
            return plan
        tabulated = plan._replace(source=TabulatedMoments(self._model, table, limit))
        return tabulated if self._agree(plan, tabulated) else plan

    def with_cells(self, plan: Plan, grouped: Grouped) -> Plan:
        if (tables := self._time_tables) is None:
            return plan
        row, above, _ = grouped.cells_of(len(plan.weights))
        table = tables.at(tables.survival, self._features(plan.design.rows(row)), above)
        source = TabulatedGroups(grouped, TabulatedMass(self._model, table))
        tabulated = plan._replace(source=source)
        return tabulated if self._agree(plan, tabulated) else plan

    def with_tails(self, part: Part) -> Part:
        if uses_logsf(self._density, part) or not len(part.above):
            return part
        features = self._features(part.design)
        if (tables := self._time_tables) is not None:
            tails = tables.at(tables.survival, features, part.above)
            up_to = None if part.up_to is None else tails.at(self._model, features, part.up_to).time
            tabulated = part._replace(tails=TabulatedMass(self._model, tails, up_to))
            if up_to is None or self._scores_agree(part, tabulated):
                return tabulated
        within = _without_idle_intervals(part)
        table = self._on_a_box(functools.partial(tabulate_mass, self._model, features, within))
        return part if table is None else part._replace(tails=TabulatedMass(self._model, table))

    @functools.cached_property
    def _time_tables(self) -> TimeTables | None:
        features = self._features(self._problem.observed.parts[0].design)
        tabulate = functools.partial(tabulate_times, self._model, features)
        # Censoring skews the estimates. For a location-scale family a wider box costs nothing.
        corners, tolerance, _ = self._boxes[0]
        wider = corners + np.diff(corners) * np.array([-0.5, 0.5])
        return tabulate(Box(wider, tolerance, _FLAT_INTEGRALS)) or self._on_a_box(tabulate)

    def _features(self, design: Design) -> dict[str, Array]:
        return self._model.features({name: np.asarray(a) for name, a in design.features.items()})

    def _on_a_box(self, tabulate: Callable[[Box], _T | None]) -> _T | None:
        return next(filter(None, map(tabulate, self._boxes)), None)

    @functools.cached_property
    def _boxes(self) -> list[Box]:
        """One in which nearly all rows should lie, and two smaller ones."""
        replicates, ends, found = self._pilot
        design = fetched(self._problem.observed.parts[0].design, replicates)
        domain = self._model.density.local_domain
        phi = self._model.rows(design.local(ends), design.features).with_stand_ins().phi
        free = domain.to_free(phi)
        # Where each replicate has its own covariates, the rows answer to each other by rank.
        free = np.sort(free, axis=1)
        _, rows, count = free.shape
        by_row = expected_range(np.repeat(domain.logarithmic, rows), free.reshape(-1, count), found)
        lowest, highest = free[:, 0, found], free[:, -1, found]
        choices = [
            (by_row[::rows, 0], by_row[rows - 1 :: rows, 1]),
            (lowest.min(axis=1), highest.max(axis=1)),
            (np.quantile(lowest, _CENTRAL[0], axis=1), np.quantile(highest, _CENTRAL[1], axis=1)),
        ]
        tolerance = max(_TOLERANCE / self._magnification(), _FINEST)
        return [Box(np.column_stack(corners), tolerance, self._budget) for corners in choices]

    def _typical(self, plan: Plan) -> tuple[Array, Plan]:
        """The pilot's estimate that is nearest to its median, and that replicate's plan."""
        ranks = self._estimates.argsort(axis=1).argsort(axis=1)
        place = [abs(ranks - ranks.mean()).max(axis=0).argmin()]
        return self._estimates[:, place], fetched(plan, self._estimated[place])

    def _magnification(self) -> float:
        """The error in a bias, in standard errors, for each unit of error in the rows' moments.

        That is Σ h^(3/2) over the rows, where a leverage h is the variance of a local parameter
        times the row's information in it. It is near one unless parameters are nearly collinear.
        """
        theta, plan = self._typical(self._problem.observed.plan_or_uncensored)
        expected = expect(self._density, theta, plan, 2, QUICK)
        covariance = expected.inverse.matrix
        rows = self._model.rows(plan.design.local(theta), plan.design.features).with_stand_ins()
        if rows.bend is not None:
            task = self._model.density, rows.phi, rows.features, 2, QUICK
            source = plan.source or Quadrature(plan.censor_at)
            moments = source(*task)._replace(bend=rows.bend)
            expected = expected._replace(moments=moments)
        leverages = diagonal(expected.push(covariance)) * diagonal(expected.moments.information)
        return float(np.fmax(expected.weighted(leverages.max(axis=0) ** 1.5).sum(), 1.0))

    def _scores_agree(self, plain: Part, tabulated: Part) -> bool:
        """Whether two parts give the same likelihood and score, at a few of the estimates."""
        some = self._estimated[:_LOCATED_BY]

        def terms(part: Part) -> list[Array]:
            theta = self._estimates[:, :_LOCATED_BY]
            return log_likelihood(self._density, [fetched(part, some)], theta, 2).derivatives

        (value, score, hessian), found = terms(plain), terms(tabulated)
        gaps = abs(found[0] - value), abs(found[1] - score) / np.sqrt(abs(diagonal(hessian)))
        return not any((gap > _AGREEMENT).any() for gap in gaps)

    def _agree(self, plain: Plan, tabulated: Plan) -> bool:
        """Whether two plans give the same standard errors and bias, at a typical estimate."""

        def results(plan: Plan) -> Array:
            expected = expect(self._density, *self._typical(plan), 3)
            covariance = expected.inverse.matrix
            shift = times(covariance, formulas.half_logdet_gradient(expected, covariance))
            bias = formulas.cox_snell_bias(expected, covariance)
            return np.stack([np.sqrt(diagonal(covariance)), bias, shift])

        right = results(plain)
        return bool((abs(results(tabulated) - right) <= _AGREEMENT * right[0]).all())


def _without_idle_intervals(part: Part) -> tuple[Array, Array]:
    """Each row's interval. A row of no weight takes that of one with weight, to be no new kind."""
    ends = part.above, WHOLE_LINE[1] if part.up_to is None else part.up_to
    if part.weights is None or all(end.shape[-1] == 1 for end in ends):
        return ends
    counts, *whole = np.broadcast_arrays(np.asarray(part.weights) > 0, *map(np.asarray, ends))
    rows, first = np.arange(len(counts)), counts.argmax(axis=1)
    above, up_to = (np.where(counts, end, end[rows, first][:, None]) for end in whole)
    return above, up_to
