"""The quantities that come from the density alone, at the fitted covariates or at new ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wfjax._core.arrays import Array
from wfjax._core.errors import DataError
from wfjax._core.scale import POSITIVE, UNIT, Scale, Terms
from wfjax._data.columns import read_column
from wfjax._data.intake import Rows, Sample, covariate_names, read_design
from wfjax._data.labels import labelled, naming_rows
from wfjax._expect.distribution import Distribution, range_of
from wfjax._expect.mean import mean
from wfjax._expect.quantile import continuous_quantile, discrete_quantile
from wfjax._infer.about import About
from wfjax._infer.quantity import Quantity
from wfjax._model.density import Density
from wfjax._model.design import Design
from wfjax._model.signature import listed

_UNSETTLED = (
    "The density's integral does not settle there, or the value is too close to an end of the "
    "support for float64. Ask for one that is less far out."
)
_BEYOND_MOVING_END = (
    "x lies beyond an end of the fitted support. That end is an estimate too, so the standard "
    "error of nil and the interval of no width understate the doubt."
)


class Prediction(Quantity):
    """Its argument, p or x, broadcasts against the rows of the covariates."""

    argument = ""  # The name of that argument, if it has one.
    why_not_finite = _UNSETTLED

    def __init__(self, about: About, covariates: Any, at: Any = 0.0) -> None:
        problem = about.problem_for(f"`{self.name}`")
        self.density, sample = problem.density, problem.sample
        if self.density.vector:
            raise ValueError(
                f"`{self.name}` needs scalar observations, and these are vectors: it is an "
                "integral along one axis. Write what you want as a function of the parameters, "
                "and call `derive`."
            )
        self._covariates, count, labels = sample.covariates, None, sample.row_labels
        if covariates is not None:
            new = _new_rows(about, sample, covariates)
            self._covariates = {name: value[None] for name, value in new.covariates.items()}
            count, labels = new.count, new.row_labels
            with naming_rows(labels):
                design = self.density.design(self._covariates)  # It checks any indices.
            _check_support(self.density, design, count or 1, labels)
        elif sample.covariates:
            count = sample.values.shape[1]

        at, rows = _paired(self._read(at), count, self.argument)
        self.shape, self._at, self._rows = at.shape, at.ravel(), rows.ravel()
        self.index = {self.argument: self._at.tolist()} if self.argument else {}
        if count is not None:
            self.index["row"] = list(self._rows if labels is None else labels[self._rows])
        self.index = self.index or {"quantity": [self.name]}
        if self.density.moving and self.argument == "x":
            self.why_at_limit = _BEYOND_MOVING_END

    def terms(self, theta: Array, elements: Array, replicates: Array, order: int) -> Terms:
        shape = len(elements), theta.shape[1]
        design, lanes = self._design(elements, replicates), np.tile(theta, len(elements))
        distribution = Distribution.on_row(self.density, design, lanes, order)
        value, *slopes = self._local(
            distribution, np.broadcast_to(self._at[elements], shape).ravel(), order
        )
        if order:
            slopes = [design.pull(slopes[0][:, None]), design.gram(slopes[1][:, :, None])]
        return [term.reshape(term.shape[:-1] + shape) for term in (value, *slopes)]

    def scale(self, elements: Array, replicates: Array) -> Scale:
        shape = len(elements), len(replicates)
        features = self._design(elements, replicates).features
        ends = range_of(self.density, features, shape[0] * shape[1])
        return Scale(*(end.reshape(shape) for end in ends))

    def _local(self, distribution: Distribution, at: Array, order: int) -> Terms:
        """The free value on each lane, with its derivatives in the local parameters."""
        raise NotImplementedError

    def _design(self, elements: Array, replicates: Array) -> Design:
        """One row on each lane: the replicates of the first element, and then of the next."""
        rows, owners = map(np.ravel, np.broadcast_arrays(self._rows[elements], replicates))
        return self.density.design(
            {
                name: value[owners % len(value), rows, None]
                for name, value in self._covariates.items()
            }
        )

    def _read(self, at: Any) -> np.ndarray:
        column = read_column(at, f"`{self.argument}`")
        if not column.concrete or not column.values.size:
            raise ValueError(f"`{self.argument}` must hold at least one concrete number.")
        column.refuse(np.isnan(column.values), "is {}. Give a number.")
        if self.argument == "p":
            column.refuse(
                (column.values <= 0) | (column.values >= 1),
                "is {}. Give a probability strictly between 0 and 1, such as 0.1 for 10%.",
            )
        return np.asarray(column.values)


class Quantile(Prediction):
    name, argument = "quantile", "p"
    why_not_finite = (
        f"{_UNSETTLED} Or p falls in a gap between two modes, where the distribution function is "
        "level: ask for a p on either side."
    )

    def __init__(self, about: About, covariates: Any, at: Any) -> None:
        super().__init__(about, covariates, at)
        if self.density.support.discrete:
            self.why_no_derivative = "A quantile of whole numbers moves in steps"

    def scale(self, elements: Array, replicates: Array) -> Scale:
        base = Quantity if self.density.support.discrete else Prediction
        return base.scale(self, elements, replicates)

    def _local(self, distribution: Distribution, at: Array, order: int) -> Terms:
        if self.density.support.discrete:
            return [discrete_quantile(distribution, at)]
        return continuous_quantile(distribution, at, order)


class Cdf(Prediction):
    name, argument = "cdf", "x"

    def scale(self, elements: Array, replicates: Array) -> Scale:
        return UNIT

    def _local(self, distribution: Distribution, at: Array, order: int) -> Terms:
        return distribution.log_odds(at, order)


class Sf(Cdf):
    name = "sf"

    def _local(self, distribution: Distribution, at: Array, order: int) -> Terms:
        return [-term for term in distribution.log_odds(at, order)]


class Hazard(Prediction):
    name, argument = "hazard", "x"
    why_not_finite = (
        "Nothing survives so far, or the tail's integral does not settle there. Ask for an x "
        "that is inside the support, and less far out."
    )

    def scale(self, elements: Array, replicates: Array) -> Scale:
        return UNIT if self.density.support.discrete else POSITIVE

    def _local(self, distribution: Distribution, at: Array, order: int) -> Terms:
        return distribution.free_hazard(at, order)


class Mean(Prediction):
    name = "mean"
    why_not_finite = (
        "A tail is so heavy that the mean does not exist, as for a Cauchy, or its integral does "
        "not settle. Ask for the median, `quantile(0.5)`."
    )

    def _local(self, distribution: Distribution, at: Array, order: int) -> Terms:
        return mean(distribution, order)


def _paired(at: np.ndarray, count: int | None, name: str) -> tuple[np.ndarray, ...]:
    """The argument and the row of each element."""
    try:
        return tuple(np.broadcast_arrays(at, 0 if count is None else np.arange(count)))
    except ValueError:
        raise DataError(
            f"`{name}` has shape {at.shape}, and the covariates have {count} rows. Give one value, "
            f"or one for each row. For every value at every row, give a column: {name}[:, None]."
        ) from None


def _check_support(density: Density, design: Design, count: int, labels: Any) -> None:
    """New covariates, such as a number of trials, can set ends that no distribution has."""
    lower, upper = (
        np.broadcast_to(e, (count, 1))[:, 0] for e in density.widest_ends(design.features)
    )
    valid, needed = lower < upper, "the lower end below the upper"
    if density.support.discrete:
        valid = (lower <= upper) & (lower == np.floor(lower)) & (upper == np.floor(upper))
        needed = "whole numbers as ends, the lower no larger than the upper"
    if not valid.all():
        row = int(valid.argmin())
        raise DataError(
            f"At {labelled('row', row, labels)} of `covariates`, the support runs from "
            f"{lower[row]:g} to {upper[row]:g}, but it needs {needed}. Correct the covariate that "
            "sets the end, such as `trials`."
        )


def _new_rows(about: About, sample: Sample, given: Any) -> Rows:
    """New covariates, which must be those of the fit, with the same columns."""
    extra = [name for name in covariate_names(given) if name not in sample.covariates]
    if about.coding is not None:
        given = about.coding.covariates(given)
    elif not sample.covariates:
        raise DataError("The model was fitted without covariates. Leave `covariates` out.")
    elif isinstance(given, Mapping) and extra:  # A frame may hold other columns too.
        raise DataError(
            f"`covariates` has {listed(extra)}, but the fit had only {listed(sample.covariates)}. "
            "Give the same covariates as to `fit`."
        )
    if missing := [name for name in sample.covariates if name not in covariate_names(given)]:
        raise DataError(
            f"`covariates` lacks {listed(missing)}, which the fit had. Give each under its name, "
            f'as in {{"{missing[0]}": values}}.'
        )
    rows = read_design({name: given[name] for name in sample.covariates}, None)
    for name, value in rows.covariates.items():
        if value.shape[1:] != (row := sample.covariates[name].shape[2:]):
            raise DataError(
                f"A row of `covariates[{name!r}]` has shape {value.shape[1:]}, but had shape {row} "
                f"in the fit. Even one row needs a first axis: shape {(1, *row)}."
            )
        if (own := rows.columns.get(name)) and own != (fitted := sample.columns.get(name, own)):
            raise DataError(
                f"`covariates[{name!r}]` has the columns {list(own)}, but the fit had "
                f"{list(fitted)}. Give the same columns in the same order."
            )
    return rows
