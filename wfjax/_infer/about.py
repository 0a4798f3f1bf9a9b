"""What a fit says that is not an array: its model, method, prior and censoring."""

import dataclasses
import math

import numpy as np

from wfjax._model.domain import Domain, Interval, spell
from wfjax._model.layout import Layout
from wfjax._model.model import title
from wfjax._pipeline.problem import Problem
from wfjax._report.records import CodelengthVerdict, Setting
from wfjax._theory.censoring import NO_DESIGN
from wfjax._theory.criterion import METHODS
from wfjax._theory.prior_mass import judge


@dataclasses.dataclass(frozen=True)
class About:
    """The static part of a `Fit`. It is pickled, so a new field needs a default."""

    layout: Layout
    labels: tuple[str, ...]
    method: str
    model: str
    support: str
    constraints: tuple[Interval, ...]  # One for each name.
    inferred: tuple[str, ...]
    prior: str
    proper: bool | None  # As in `JointPrior`.
    jeffreys: bool
    vector: bool
    censoring: str
    problem: Problem | None  # None if it holds tracers, which must not outlive their trace.
    has_no_plan: bool = False

    @property
    def constraints_by_name(self) -> dict[str, Interval]:
        return dict(zip(self.layout.names, self.constraints, strict=True))

    @property
    def domain(self) -> Domain:
        return Domain(self.layout.repeat(self.constraints_by_name))

    @property
    def has_expected_information(self) -> bool:
        return not self.has_no_plan and self.censoring != NO_DESIGN  # An old pickle has only that.

    def setting(self) -> Setting:
        """The same in words, for a report."""
        return Setting(
            model=self.model,
            labels=self.labels,
            method=self.method,
            method_title=METHODS[self.method].title,
            prior=self.prior,
            improper=self.proper is False,
            jeffreys=self.jeffreys,
            support=self.support,
            constraints={name: spell(ends) for name, ends in self.constraints_by_name.items()},
            inferred=self.inferred,
            censoring=self.censoring,
            has_expected_information=self.has_expected_information,
            monte_carlo=self.vector,
        )

    def judge_codelength(self, theta: np.ndarray, codelength: float) -> CodelengthVerdict:
        """Whether the codelength at the estimate (d,) can be compared with another model's."""
        if not math.isfinite(codelength):
            return CodelengthVerdict(False, "the prior is nil or infinite at the estimate")
        if self.problem is not None:
            return CodelengthVerdict(*judge(self.problem.prior, theta[:, None]))
        # Without the prior itself, its mass cannot be integrated.
        remark = "the prior is improper" if self.proper is False else ""
        return CodelengthVerdict(self.proper, remark)


def about_problem(problem: Problem, method: str, traced: bool) -> About:
    density = problem.density
    return About(
        layout=density.layout,
        labels=problem.labels,
        method=method,
        model=title(problem.model),
        support=density.support.label,
        constraints=tuple(density.constraints.values()),
        inferred=problem.inferred,
        prior=problem.prior.label,
        proper=problem.prior.proper,
        jeffreys=bool(problem.prior.is_jeffreys),
        vector=density.vector,
        censoring=problem.censoring,
        problem=None if traced else problem,
        has_no_plan=problem.observed.plan is None,
    )
