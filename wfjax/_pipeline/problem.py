"""A call's arguments, checked and made regular once, at the edge."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, is_traced
from wfjax._core.errors import DataError, ModelError
from wfjax._data.intake import Sample, covariate_names, read_sample
from wfjax._expect.probe import complete
from wfjax._model.density import Density
from wfjax._model.domain import read_constraints, spell
from wfjax._model.layout import Layout
from wfjax._model.model import Model
from wfjax._model.predictors import match_columns
from wfjax._model.prior import JointPrior, read_prior
from wfjax._model.signature import Signature, check_names, find_layout, listed
from wfjax._model.source import trace_model
from wfjax._pipeline.user_starts import Starts, UserStarts
from wfjax._solve.external import check_solver
from wfjax._theory.censoring import NO_DESIGN, Observed, observe
from wfjax._theory.criterion import METHODS, Criterion

TOLERANCE, MAX_STEPS = 1e-8, 200
_MAX_DESIGN_BYTES = 8 * 10**9


class Options(NamedTuple):
    tolerance: float = TOLERANCE
    max_steps: int = MAX_STEPS
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # Each (d, 1).
    solver: Any = "newton"


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    density: Density
    inferred: tuple[str, ...]
    prior: JointPrior
    sample: Sample
    observed: Observed
    censoring: str
    invalid: np.ndarray
    starts: Starts
    options: Options

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return label_parameters(self.density, self.sample.columns)

    @property
    def traced(self) -> bool:
        """Whether any argument is a JAX tracer."""
        return (
            self.density.traced
            or bool(self.prior.traced)
            or is_traced(self.observed)
            or self.starts.traced
        )

    @property
    def alike(self) -> Array:
        """How many like rows the information is a multiple of, which a power of |I| divides out."""
        return np.ones(1) if self.sample.covariates else self.observed.size

    def criterion(self, method: str) -> Criterion:
        check_method(method)
        if self.observed.plan is None and method != "ml":
            raise DataError(
                f"Method {method!r} needs the expected information, which is not defined under "
                f'{NO_DESIGN}. Use method="ml", which falls back on the observed information.'
            )
        return Criterion(self.density, method, self.prior)


def check_method(method: Any) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"The method must be one of {listed(METHODS)}, not {method!r}.")


def label_parameters(density: Density, columns: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    source = density.source
    return density.layout.labels(match_columns(source.logpdf, source.parameters, columns))


def used_covariates(model: Model, covariates: Any) -> Any:
    """A data frame may hold more columns than the density takes."""
    if covariates is None or isinstance(covariates, Mapping):
        return covariates
    names = Signature(model.logpdf, "the log-density", 1).names
    if not (used := [name for name in covariate_names(covariates) if name in names]):
        raise DataError(
            f"No column of `covariates` is named like an argument of the log-density "
            f'({listed(names)}). Pass a design matrix under its name, as in {{"X": frame}}.'
        )
    return {name: covariates[name] for name in used}


def sample_for(model: Model, data: Any, covariates: Any, **others: Any) -> Sample:
    """`read_sample`, with what the model says of its covariates and its observations."""
    covariates, vector = used_covariates(model, covariates), model.sampler is not None
    return read_sample(data, covariates=covariates, vector=vector, **others)


def pose(
    model: Model,
    sample: Sample,
    init: Any,
    prior: Any,
    bounds: Any,
    options: Options,
    batch: bool,
    argument: str = "init",
) -> Problem:
    signature = Signature(model.logpdf, "the log-density", 1)
    valid = np.flatnonzero(~sample.invalid)
    first = int(valid[0]) if valid.size else 0
    user_starts = UserStarts(model, init, signature, sample)
    values = user_starts.named(first)
    layout = find_layout(signature, values, sample.covariates, argument)
    source = trace_model(model, layout, sample.covariates)
    sample = _with_event_shape(sample, source.x.shape)
    _check_size(sample, layout)
    rows = {
        name: value[min(first, len(value) - 1), None] for name, value in sample.covariates.items()
    }
    point = layout.flatten(values)
    density, inferred = complete(model, source, point, rows)
    if init is not None and not callable(init):
        check_inside(density, point, inferred, argument)

    observed, censoring = observe(density, sample)
    outside = _outside_support(density, sample, observed, batch)
    return Problem(
        model,
        density,
        inferred,
        read_prior(prior, density),
        sample,
        observed,
        censoring,
        sample.invalid | outside,
        user_starts.flat(layout, values),
        _checked_options(options, bounds, density),
    )


def check_inside(density: Density, point: Array, inferred: tuple[str, ...], argument: str) -> None:
    if is_traced(point):
        return
    outside = ~density.domain.holds(point) & ~np.isnan(point)
    for name, part in density.layout.slices.items():
        if outside[part].any():
            found = " by inference. If that is wrong, give `constraints`" * (name in inferred)
            raise ModelError(
                f"`{argument}` has {name} = {point[part][outside[part]][0]:g}, but {name!r} is "
                f"constrained to be {spell(density.constraints[name])}{found}."
            )


def _with_event_shape(sample: Sample, event: tuple[int, ...]) -> Sample:
    shape = sample.values.shape
    if shape[2:] == event:
        return sample
    plain = sample.weights is None and not sample.covariates
    if (shape[1:] == event and plain) or shape[2:] == (*event, 1):
        return dataclasses.replace(sample, values=sample.values.reshape(shape[0], -1, *event))
    raise DataError(
        f"`sampler` gives observations of shape {event}, but those in `data` have shape "
        f"{shape[2:]}. Put one observation in each row."
    )


def _check_size(sample: Sample, layout: Layout) -> None:
    lanes = max((len(value) for value in sample.covariates.values()), default=0)
    if (size := 8 * lanes * sample.values.shape[1] * layout.size) > _MAX_DESIGN_BYTES:
        raise DataError(
            f"The design would take {size / 1e9:.0f} GB, and the limit is "
            f"{_MAX_DESIGN_BYTES / 1e9:.0f} GB. Merge equal rows with `weights`, or fit in parts."
        )


def _outside_support(density: Density, sample: Sample, observed: Observed, batch: bool) -> Array:
    """Which replicates hold a value outside the support. For a single fit, that is an error."""
    part, none = observed.parts[0], np.zeros(len(sample.values), bool)
    if density.traced or is_traced(observed):
        return none
    lower, upper = density.widest_ends(part.design.features)
    values, discrete = part.values, density.support.discrete
    whole = not discrete or (values == np.floor(values)).all()
    above_all = sample.lower is None and whole and values.min() >= np.max(lower)
    if above_all and (np.min(upper) == np.inf or values.max() <= np.min(upper)):
        return none
    bad = density.outside(values, lower, upper)
    if sample.lower is not None and sample.upper is not None:
        above, up_to = sample.lower.T, sample.upper.T
        empty = (above >= upper) | (up_to < lower if discrete else up_to <= lower)
        bad = np.where(above == up_to, bad, empty)
    bad = bad.reshape(-1, *bad.shape[-2:]).any(axis=0)
    if bad.any() and not batch:
        raise DataError(impossible_row(density, sample, int(np.argmax(bad[:, 0]))))
    return bad.any(axis=0)


def impossible_row(density: Density, sample: Sample, row: int) -> str:
    censored = sample.lower is not None and sample.lower[0, row] != sample.upper[0, row]  # type: ignore[index]
    return (
        f"Row {row} of `data` is {'censored at ' * bool(censored)}{sample.values[0, row]}, "
        f"which is outside the model's support ({density.support.label}) or has no finite "
        "density. Correct or remove that row, or choose a model that allows it."
    )


def _checked_options(options: Options, bounds: Any, density: Density) -> Options:
    check_solver(options.solver)
    tolerance, max_steps = options.tolerance, options.max_steps
    if not isinstance(tolerance, numbers.Real) or not 0 < tolerance < 1:
        raise ValueError(f"`tol` is in standard errors, between 0 and 1, not {tolerance!r}.")
    if not isinstance(max_steps, numbers.Integral) or max_steps < 1:
        raise ValueError(f"`max_steps` must be a whole number, at least 1, not {max_steps!r}.")
    if not bounds:
        return options
    layout, box = density.layout, read_constraints(bounds, "bounds")
    check_names(box, layout.names, "`bounds`", "the parameters are")
    for name, (lower, upper) in box.items():
        if lower >= density.constraints[name][1] or upper <= density.constraints[name][0]:
            raise ModelError(
                f"`bounds` leave no valid value of {name!r}, which is constrained to be "
                f"{spell(density.constraints[name])}."
            )
    ends = np.array(layout.repeat(dict.fromkeys(layout.names, (-np.inf, np.inf)) | box))
    return options._replace(bounds=(ends[:, :1], ends[:, 1:]))
