"""A sample's rows, sorted into exact and censored, and the design that censored them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import ABSENT, Array, is_traced, namespace
from wfjax._core.errors import DataError
from wfjax._core.kinds import Kinds
from wfjax._data.intake import Sample
from wfjax._expect.information import Plan
from wfjax._model.density import Density, lanes_last
from wfjax._model.design import Design
from wfjax._theory.likelihood import Part

_MAX_PLAN_ROWS = 20_000
_LEAST_TIMES = 16
NO_DESIGN = "left or interval censoring, for which no design is known"


class Observed(NamedTuple):
    """Everything that a criterion needs of the data, with the replicates last in every array."""

    parts: list[Part]
    plan: Plan | None  # None if the expected information is not defined.
    size: Array  # The sum of the weights, (R,).

    @property
    def values_per_replicate(self) -> int:
        return math.prod(self.parts[0].values.shape[:-1])

    @property
    def censored_size(self) -> Array | None:
        """The weight of the censored rows, (R,). None if the sample has no such part."""
        exact_weights = self.parts[0].weights
        if len(self.parts) == 1 or exact_weights is None:
            return None
        return self.size - exact_weights.sum(axis=0)

    @property
    def plan_or_uncensored(self) -> Plan:
        design = self.parts[0].design
        return self.plan or Plan(design, np.ones((design.distinct, 1)))

    def for_data_of(self, other: "Observed") -> "Observed":
        """These rows, with the values and weights of other replicates of the same design."""
        pairs = zip(self.parts, other.parts, strict=True)
        parts = [own._replace(values=new.values, weights=new.weights) for own, new in pairs]
        return Observed(parts, self.plan, other.size)


def observe_draws(density: Density, sample: Sample) -> Observed:
    """`observe`, for draws that are censored only at `censor_at`. They stay on their device."""
    uncensored = dataclasses.replace(sample, lower=None, upper=None, censor_at=None)
    (exact,), _, size = observed = observe(density, uncensored)[0]
    if sample.lower is None or sample.upper is None or sample.censor_at is None:
        return observed
    design, censored = exact.design, (sample.lower < sample.upper).T
    times = sample.censor_at[:, None]
    plan = plan_of(design, np.ones(times.shape), times)
    # A row that is never censored, or always is, adds no tail to the likelihood.
    can_tell = (times < np.inf) & ~_covers_support(density, design, times, np.full((1, 1), np.inf))
    if not (rows := np.flatnonzero(can_tell)).size:
        return Observed([exact._replace(weights=1.0 * ~censored)], plan, size)
    weights = 1.0 * censored[rows]
    if len(plan.weights) == 1:
        rows, weights = rows[:1], weights.sum(axis=0, keepdims=True)
    tails = Part(design.rows(rows), weights, above=times[rows])
    return Observed([exact._replace(weights=1.0 * ~censored), tails], plan, size)


def observe(density: Density, sample: Sample) -> tuple[Observed, str]:
    """The sample as rows, and in words how its censoring enters the expected information."""
    design = density.design(sample.covariates)
    values, n = lanes_last(sample.values.swapaxes(0, 1), 2), sample.values.shape[1]
    given = None if sample.weights is None else sample.weights.T
    weights = np.ones((n, 1)) if given is None else given
    exact, size = Part(design, given, values), weights.sum(axis=0)
    censor_at = None if sample.censor_at is None else sample.censor_at[:, None]
    words = "" if censor_at is None else "at the given censor_at"
    if sample.lower is None or sample.upper is None:
        _check_marked(density, sample, values, censor_at)
        return Observed([exact], plan_of(design, weights, censor_at), size), words

    lower, upper = sample.lower.T, sample.upper.T
    censored = lower < upper
    informative = censored & ~_covers_support(density, design, lower, upper)
    parts = [
        exact._replace(weights=weights * ~censored),
        _censored_part(design, weights * informative, lower, upper),
    ]
    if is_traced(censored):
        if censor_at is None:
            raise DataError("With traced censored data, give the design's `censor_at` as well.")
    elif (censored & (upper < np.inf)).any():
        return Observed(parts, None, size), NO_DESIGN
    if censor_at is not None:
        return Observed(parts, plan_of(design, weights, censor_at), size), words
    times, shares = censoring_times(lower, censored, weights)
    words = "by the Kaplan-Meier estimate of the censoring times"
    if len(times) == 1:
        words = "type I" + (f", at {times[0, 0]:g}" if times.size == 1 else "")
    elif design.distinct > 1 and len(times) > (most := max(_MAX_PLAN_ROWS // n, _LEAST_TIMES)):
        times, shares = _pooled(times, shares, most)
        words += f", pooled to {most} times"
    weights = weights if design.distinct > 1 else size[None]
    rows, columns = np.divmod(np.arange(len(weights) * len(times)), len(times))
    plan = Plan(design.rows(rows), weights[rows] * shares[columns], times[columns])
    return Observed(parts, plan, size), words


def plan_of(design: Design, weights: Array, censor_at: Array | None) -> Plan:
    """Rows that are alike need their expectations taken only once."""
    if censor_at is not None and not is_traced(censor_at) and (censor_at == censor_at[0]).all():
        censor_at = None if censor_at[0, 0] == np.inf else censor_at[:1]
    if design.distinct == 1 and (censor_at is None or len(censor_at) == 1):
        weights = weights.sum(axis=0, keepdims=True)
    return Plan(design, weights, censor_at)


def _check_marked(density: Density, sample: Sample, values: Array, censor_at: Array | None) -> None:
    if censor_at is None or density.support.discrete or is_traced((values, censor_at)):
        return
    if (rows := np.flatnonzero((values == censor_at).any(axis=1))).size:
        raise DataError(
            f"{sample.name_row(rows[0])} of `data` equals `censor_at`, but no row is marked as "
            "censored. Pass `censored=data >= censor_at`."
        )


def _covers_support(density: Density, design: Design, above: Array, up_to: Array) -> Array:
    """Which intervals (n, R) hold the whole support, and so have probability one.

    They get no weight in the likelihood, since `logsf` need not be valid outside the support.
    """
    lowest, highest = density.widest_ends(design.features)
    holds_lowest = above < lowest if density.support.discrete else above <= lowest
    return holds_lowest & (up_to >= highest)


def _censored_part(design: Design, weights: Array, lower: Array, upper: Array) -> Part:
    if is_traced((lower, upper)):  # Only a mask can be traced, and it marks the right-censored.
        return Part(design, weights, above=lower)
    censored = lower < upper
    if design.distinct == 1 and not is_traced(weights):
        # Like rows in one interval have one probability, so few intervals need only their counts.
        ends = {"above": lower[censored][:, None], "up to": upper[censored][:, None]}
        if (kinds := Kinds.among(ends, most=len(lower))) is not None:
            counts = np.zeros((len(kinds), lower.shape[1]))
            np.add.at(counts, (kinds.of(ends)[:, 0], np.nonzero(censored)[1]), weights[censored])
            above, up_to = kinds.values.values()
            return Part(design, counts, ABSENT, above, None if (up_to == np.inf).all() else up_to)
    rows = np.flatnonzero(censored.any(axis=1))
    upper = np.where(censored, upper, np.inf)[rows]
    right = (upper == np.inf).all()
    return Part(design.rows(rows), weights[rows], ABSENT, lower[rows], None if right else upper)


def censoring_times(times: Array, censored: Array, weights: Array) -> tuple[Array, Array]:
    """The Kaplan-Meier distribution of the censoring time in each replicate: values and shares.

    A failure at a censoring time comes first. What is left after the last time is never censored.
    """
    xp, count = namespace(weights), times.shape[1]
    each = np.arange(count)
    order = np.lexsort((censored, times), axis=0)
    times, censored = times[order, each], censored[order, each]
    weights = xp.broadcast_to(weights, times.shape)[order, each]
    at_risk = xp.cumsum(weights[::-1], axis=0)[::-1]
    left = xp.cumprod(1 - censored * weights / xp.where(at_risk > 0, at_risk, 1.0), axis=0)
    # Keep the last censored row at each time, and an infinite time unless nothing can be left.
    tied = np.concatenate([times[1:] == times[:-1], np.zeros((1, count), bool)])
    kept = np.concatenate([censored & ~tied, ~censored[-1:] | (xp is not np or left[-1:] > 0)])
    times = np.concatenate([times, np.full((1, count), np.inf)])
    left = xp.concatenate([left, xp.zeros((1, count))])
    first = np.argsort(~kept, axis=0, kind="stable")[: kept.sum(axis=0).max()]
    kept = kept[first, each]
    left = xp.where(kept, left[first, each], 0.0)
    shares = -xp.diff(left, axis=0, prepend=1.0)
    return np.where(kept, times[first, each], np.inf), shares


def _pooled(times: Array, shares: Array, count: int) -> tuple[Array, Array]:
    """Quantiles of the censoring time, since each row must be integrated at each time."""
    levels = (np.arange(count) + 0.5) / count
    index = (shares.cumsum(axis=0) < levels[:, None, None]).sum(axis=1)
    return namespace(index).take_along_axis(times, index, axis=0), np.full((count, 1), 1 / count)
