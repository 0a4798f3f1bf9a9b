"""What a study was asked to do, and how far it has got."""

import dataclasses
import math

import numpy as np

from wfjax._study.tally import Tally


@dataclasses.dataclass(frozen=True)
class Setting:
    """What identifies one scenario."""

    n: int
    truth: tuple[float, ...]
    fingerprint: dict[str, str]


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that decides a study's result, and the words that describe it."""

    description: dict[str, str]
    shapes: dict[str, tuple[int, ...]]
    labels: tuple[str, ...]
    settings: tuple[Setting, ...]
    scenario_axis: bool
    methods: tuple[str, ...]
    replicates: int
    seed: int
    keep_estimates: bool

    @property
    def total(self) -> int:
        """The number of replicates over all scenarios."""
        return len(self.settings) * self.replicates

    @property
    def truth(self) -> np.ndarray:
        """The true values, by scenario and flat parameter."""
        return np.array([setting.truth for setting in self.settings])

    def by_name(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Split a last axis of flat parameters into views of each parameter's shape."""
        named, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            named[name] = flat[..., start:stop].reshape(flat.shape[:-1] + shape)[()]
            start = stop
        return named


@dataclasses.dataclass
class Record:
    """The results of a plan's first `done` replicates, counted scenario after scenario."""

    plan: Plan
    done: int
    analytic_bias: np.ndarray  # (scenarios, methods, d)
    tally: Tally  # leading axes (scenarios, methods)
    estimates: np.ndarray | None  # (at least done, methods, d)

    @classmethod
    def blank(cls, plan: Plan, analytic_bias: np.ndarray) -> "Record":
        """A record with nothing done, and room for everything."""
        scenarios, methods, d = analytic_bias.shape
        estimates = np.empty((plan.total, methods, d)) if plan.keep_estimates else None
        return cls(plan, 0, analytic_bias, Tally.empty((scenarios, methods), d), estimates)

    @property
    def finished(self) -> bool:
        return self.done == self.plan.total

    def arrays(self) -> dict[str, np.ndarray]:
        """Views of the results so far, under their names in a file."""
        arrays = {"analytic_bias": self.analytic_bias, **self.tally._asdict()}
        if self.estimates is not None:
            arrays["estimates"] = self.estimates[: self.done]
        return arrays

    def restore(self, earlier: "Record") -> None:
        """Take over the results of an earlier run of the same plan."""
        self.done = earlier.done
        for name, array in self.arrays().items():
            array[...] = earlier.arrays()[name]

    def add(self, count: int, tally: Tally, estimates: np.ndarray | None = None) -> None:
        """Take in the next `count` replicates, which lie within one scenario."""
        scenario = self.done // self.plan.replicates
        so_far = Tally(*(sums[scenario] for sums in self.tally))
        for sums, merged in zip(self.tally, so_far.merge(tally), strict=True):
            sums[scenario] = merged
        if self.estimates is not None and estimates is not None:
            self.estimates[self.done : self.done + count] = estimates[:count]
        self.done += count
