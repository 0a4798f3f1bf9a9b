"""Data, covariates, weights and censoring as float64 arrays whose rows agree.

Results are NumPy arrays that share no memory with the arguments. A tracer stays a tracer: its
shape is checked and its values are not.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, ArrayLike, Mask, is_traced, namespace
from wfjax._core.errors import DataError
from wfjax._data.columns import Column, check_alignment, read_column
from wfjax._data.convert import is_frame
from wfjax._data.intervals import Intervals, faults_of, read_ends, stand_ins
from wfjax._data.labels import labelled
from wfjax._data.pooled import pooled_bounds, refuse_paired

_NOT_FINITE = "is {}. Give it a finite value, or remove the row from every argument."
_NO_ENTRY = "is {}. Give the time from which the row was under observation."


@dataclasses.dataclass(frozen=True)
class Sample:
    """R replicates of n observations. R is 1 for a single fit.

    Attributes:
        values: (R, n, *event). A censored row holds its finite bound, or its interval's midpoint.
        lower: (R, n), or None if no row is censored. Both bounds of an exact row are its value.
        upper: As `lower`. The open end of a censored row is infinite.
        covariates: Each (R or 1, n, *shape).
        columns: The column labels of those covariates that had them.
        weights: (R or 1, n).
        censor_at: (n,). It may hold +inf.
        invalid: (R,), true for a replicate whose own values cannot be used.
        row_labels: The pandas index of the rows, if any argument had one that all replicates share.
        entry: (R or 1, n). A row could be seen only if it lay above this, which may be -inf.
        scheme: A `Scheme`, which the theory reads.
    """

    values: Array
    lower: Array | None
    upper: Array | None
    covariates: dict[str, Array]
    columns: dict[str, tuple[str, ...]]
    weights: Array | None
    censor_at: Array | None
    invalid: np.ndarray
    row_labels: Any = None
    entry: Array | None = None
    scheme: Any = None

    def covariates_of(self, replicate: int) -> dict[str, Array]:
        """One replicate's covariates, each (1, n, ...)."""
        return {
            name: value[min(replicate, len(value) - 1), None]
            for name, value in self.covariates.items()
        }

    def size_of(self, replicate: int) -> ArrayLike:
        """The sum of one replicate's weights."""
        if self.weights is None:
            return self.values.shape[1]
        return self.weights[min(replicate, len(self.weights) - 1)].sum()

    def name_row(self, row: int) -> str:
        """The subject of a message, such as "Row 3 (label 'd')"."""
        return labelled("Row", row, self.row_labels)


class Rows(NamedTuple):
    """A design without data. Arrays have `count` rows, or one that stands for every row."""

    covariates: dict[str, Array]
    columns: dict[str, tuple[str, ...]]
    censor_at: Array | None
    count: int | None  # type: ignore[assignment]  # Hides tuple.count.
    row_labels: Any = None
    entry: Array | None = None
    scheme: Any = None


def covariate_names(covariates: Any) -> list[str]:
    """The keys of a mapping, or the columns of a DataFrame."""
    if covariates is None:
        return []
    if isinstance(covariates, Mapping):
        for key in covariates:
            if not isinstance(key, str):
                raise DataError(
                    f"`covariates` has the key {key!r}. Use the names of the density's arguments."
                )
        return list(covariates)
    if not is_frame(covariates):
        raise DataError(
            f"`covariates` has type {type(covariates).__name__}. Pass a DataFrame, or a dict from "
            'the names of the density\'s arguments to arrays, such as {"X": X}.'
        )
    names = [str(label) for label in covariates.columns]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"`covariates` has two columns named {twice!r}. Rename or drop one.")
    return names


def read_sample(
    data: Any,
    *,
    covariates: Any = None,
    weights: Any = None,
    censored: Any = None,
    censor_at: Any = None,
    entry: Any = None,
    scheme: Any = None,
    batch: bool = False,
    vector: bool = False,
) -> Sample:
    """Check and convert the arguments of a fit.

    With `batch`, `data` has a leading replicate axis, and a bad value that belongs to one
    replicate flags it in `invalid` and does not raise. With `vector`, observations may be arrays.
    """
    if isinstance(data, Iterator):
        data = list(data)
    ends = read_ends(data, batch) if isinstance(data, Intervals) else ()
    bounds = (ends[0].values, ends[1].values) if ends else pooled_bounds(data, batch)
    observed = _read_data(data if bounds is None else stand_ins(*bounds), batch, vector)
    values = observed.values if batch else observed.values[None]
    layout = _Layout(values.shape[0], values.shape[1], batch)
    if ends:
        observed.index = ends[1].index if ends[0].index is None else ends[0].index
        for fault in faults_of(*ends):
            layout.reject(*fault)
    layout.check_finite(observed)

    unsure = None if batch else False
    given = _read_covariates(covariates, unsure)
    weight = None if weights is None else read_column(weights, "`weights`", replicated=unsure)
    mask = None if censored is None else read_column(censored, "`censored`", replicated=unsure)
    start = None if entry is None else read_column(entry, "`entry`", replicated=unsure)
    limit = _read_limit(censor_at, scheme)
    others = [c for c in (*given.values(), weight, mask, limit, start) if c is not None]
    if ends and mask:
        raise DataError(
            "`censored` cannot go with `wf.intervals`. Give a censored row the upper end `inf`."
        )
    if bounds is not None and not ends:
        shared = [c for c in (weight, limit, start) if c and not c.values.ndim]
        refuse_paired([c for c in others if not any(c is each for each in shared)])
    if values.ndim > 2 and (mask or limit):
        raise DataError(
            f"Censoring needs scalar observations, but those in `data` have shape "
            f"{values.shape[2:]}. Leave out `censored` and `censor_at`."
        )

    arrays = {name: layout.covariate(column) for name, column in given.items()}
    frequencies = layout.weights(weight) if weight else None
    lower, upper = layout.right_censoring(mask, values) if mask else (None, None)
    if bounds is not None and (is_traced(bounds) or (bounds[0] != bounds[1]).any()):
        lower, upper = (bound.reshape(values.shape) for bound in bounds)
    limits = _spread(limit, layout.n, "`data`") if limit else None
    check_alignment([*(ends or [observed]), *others])
    entries = layout.entry(start, observed, lower, upper) if start else None
    if limits is not None and all(c.concrete for c in (limit, observed, mask) if c):
        beyond = (values > limits) & (True if lower is None else lower == upper)
        layout.reject(
            observed,
            beyond.reshape(observed.values.shape),
            "is {}, an exact value beyond its `censor_at`. Mark it as censored, or correct "
            "`censor_at`.",
        )
    columns = _labels(given, arrays, 3)
    labels = _row_labels([observed, *others], layout.n)
    return Sample(
        values,
        lower,
        upper,
        arrays,
        columns,
        frequencies,
        limits,
        layout.invalid,
        labels,
        entries,
        scheme,
    )


def read_design(
    covariates: Any, censor_at: Any, n: int | None = None, entry: Any = None, scheme: Any = None
) -> Rows:
    """Check and convert the rows of a design that has no data.

    If nothing gives the number of rows, `count` is None and each scalar has shape (1,).
    """
    given = _read_covariates(covariates, False)
    limit, start = _read_limit(censor_at, scheme), _read_times(entry, "`entry`")
    columns = [*given.values(), *(c for c in (limit, start) if c)]
    count, source = n, "`n`"
    first = next((column for column in columns if column.values.ndim), None)
    if first:
        count, source = len(first.values), first.name
        if count == 0:
            raise DataError(f"{source} is empty. Give it at least one row.")
        if n is not None and n != count:
            raise DataError(f"`n` is {n}, but {source} has {count} rows. Leave `n` out.")
    rows = int(count) if count is not None and (given or first) else 1
    arrays = {name: _spread(column, rows, source) for name, column in given.items()}
    for column in given.values():
        if (faulty := _not_finite(column)) is not None:
            column.refuse(faulty, _NOT_FINITE)
    limits = _spread(limit, rows, source) if limit else None
    entries = _spread(start, rows, source) if start else None
    if start and start.concrete:
        start.refuse(~(start.values < np.inf), _NO_ENTRY)
    if limit and start and limit.concrete and start.concrete:
        start = dataclasses.replace(start, values=_spread(start, rows, source))
        start.refuse(start.values > limit.values, "is {}, after its `censor_at`. Correct one.")
    check_alignment(columns)
    labels = _row_labels(columns, rows)
    return Rows(arrays, _labels(given, arrays, 2), limits, count, labels, entries, scheme)


class _Layout:
    """Lays arguments out against the data's replicates and rows, and tracks the bad replicates."""

    def __init__(self, replicates: int, n: int, batch: bool) -> None:
        self.replicates, self.n, self.batch = replicates, n, batch
        self.invalid = np.zeros(replicates, bool)

    def reject(self, column: Column, faulty: Mask, cause: str) -> None:
        if column.replicated and len(faulty) == self.replicates:
            self.invalid |= faulty.reshape(self.replicates, -1).any(axis=1)
        else:
            column.refuse(faulty, cause)

    def check_finite(self, column: Column) -> None:
        if (faulty := _not_finite(column)) is not None:
            self.reject(column, faulty, _NOT_FINITE)

    def arrange(self, column: Column) -> Array:
        """The values as (R or 1, n, ...)."""
        shape, n = column.values.shape, self.n
        if self.batch and shape[:2] in ((self.replicates, n), (1, n)):
            column.replicated = True
            return column.values
        if self.batch and shape[:1] not in ((), (n,)):
            raise DataError(
                f"{column.name} has shape {shape}, but `data` has {self.replicates} replicates of "
                f"{n} rows. Its shape must start with {n} if it is shared, or with "
                f"({self.replicates}, {n})."
            )
        return _spread(column, n, "`data`")[None]

    def one_per_row(self, column: Column) -> Array:
        values = self.arrange(column)
        if values.shape[2:] not in ((), (1,)):
            raise DataError(
                f"{column.name} has shape {column.values.shape}. Give one value for each row"
                + (f": shape ({self.n},) or ({self.replicates}, {self.n})." if self.batch else ".")
            )
        return values.reshape(values.shape[:2])

    def covariate(self, column: Column) -> Array:
        n = self.n
        if self.batch and self.replicates == n > 1 and column.values.shape == (n, n):
            raise DataError(
                f"{column.name} has shape ({n}, {n}), and there are {n} replicates of {n} rows, so "
                "it could be shared or per replicate. If it is shared, give it a leading axis of "
                "length 1. If it is per replicate, fit the batch in two parts."
            )
        values = self.arrange(column)
        self.check_finite(column)
        return values

    def weights(self, column: Column) -> Array:
        values = self.one_per_row(column)
        if not column.concrete:
            return values
        self.check_finite(column)
        self.reject(column, column.values < 0, "is {}. Weights must be zero or more.")
        empty = ~values.any(axis=1)
        if column.replicated and len(values) == self.replicates:
            self.invalid |= empty
        elif not values[0].any():
            raise DataError("`weights` are all zero. Give at least one row a positive weight.")
        return values

    def entry(
        self, column: Column, data: Column, lower: Array | None, upper: Array | None
    ) -> Array:
        entry = self.one_per_row(column)
        if column.concrete:
            self.reject(column, ~(column.values < np.inf), _NO_ENTRY)
        if not is_traced((entry, data.values, lower, upper)):
            late = ends_before(entry, data.values.reshape(-1, self.n), lower, upper)
            cause = "ends before its `entry`. Give both on one clock, such as the unit's age."
            self.reject(data, late.reshape(data.values.shape), cause)
        return entry

    def right_censoring(self, column: Column, values: Array) -> tuple[Array | None, Array | None]:
        cause = "is {}. Use True or 1 for a right-censored row, and False or 0 for an exact one."
        if column.values.ndim == 0:
            raise DataError("`censored` is a single value. Give True or False for each row.")
        mask = self.one_per_row(column) == 1
        if column.concrete:
            codes = column.values
            finite = np.isfinite(codes)
            # Another code, such as R's 1 and 2, is a wrong convention and not one bad replicate.
            column.refuse(finite & (codes != 0) & (codes != 1), cause)
            self.reject(column, ~finite, cause)
            if not mask.any():
                return None, None
        return values, namespace(mask, values).where(mask, np.inf, values)


def ends_before(entry: Array, values: Array, lower: Array | None, upper: Array | None) -> Mask:
    """Which rows had failed, or had been censored, before they came under observation."""
    if lower is None or upper is None:
        return values < entry
    is_closed = (lower < upper) & (upper < np.inf)
    return namespace(entry, lower, upper).where(is_closed, upper <= entry, lower < entry)


def _read_data(data: Any, batch: bool, vector: bool) -> Column:
    column = read_column(data, "`data`", replicated=batch)
    shape = column.values.shape
    axes = 2 if batch else 1
    if 0 in shape:
        raise DataError(f"`data` is empty (shape {shape}). Give at least one observation.")
    if batch and len(shape) < 2:
        raise DataError(
            f"`data` has shape {shape}, not (replicates, n). For one sample, use `fit`."
        )
    if not shape:
        raise DataError("`data` is a single value. Pass a list or an array of observations.")
    if len(shape) > axes and not vector:
        if math.prod(shape[axes:]) > 1:
            raise DataError(
                f"`data` has shape {shape}, so each row holds more than one number. Select one "
                "column. Vector observations need `wf.Model(..., sampler=...)`, and many samples "
                "go to `fit_batch`, with shape (replicates, n)."
            )
        column.values = column.values.reshape(shape[:axes])
    return column


def _read_covariates(covariates: Any, replicated: bool | None) -> dict[str, Column]:
    names = covariate_names(covariates)
    keys = covariates.columns if names and is_frame(covariates) else names
    return {
        name: read_column(covariates[key], f"`covariates[{name!r}]`", replicated=replicated)
        for name, key in zip(names, keys, strict=True)
    }


def _read_times(times: Any, name: str) -> Column | None:
    if times is None:
        return None
    column = read_column(times, name)
    shape = column.values.shape
    if shape[1:] not in ((), (1,)):
        raise DataError(
            f"{name} has shape {shape}. Give one time, or one for each row. Replicates share it."
        )
    column.values = column.values.reshape(shape[:1])
    return column


def _read_limit(censor_at: Any, scheme: Any) -> Column | None:
    if (column := _read_times(censor_at, "`censor_at`")) is None:
        return None
    if scheme is not None:
        raise DataError("`scheme` and `censor_at` each say how rows are censored. Give only one.")
    if column.concrete:
        faulty = ~(column.values > -np.inf)
        column.refuse(faulty, "is {}. Give a time, or `inf` for a row that is never censored.")
    return column


def _spread(column: Column, count: int, source: str) -> Array:
    """The values with `count` rows, which a scalar fills."""
    values = column.values
    if values.ndim == 0:
        return namespace(values).full(count, values)
    if len(values) != count:
        raise DataError(
            f"{column.name} has {len(values)} rows, but {source} has {count}. "
            "Give it one row for each observation."
        )
    return values


def _not_finite(column: Column) -> np.ndarray | None:
    """A mask of the entries that are not finite, or None if a sum shows that there are none."""
    if not column.concrete:
        return None
    with np.errstate(all="ignore"):
        total = column.values.sum()
    return None if math.isfinite(total) else ~np.isfinite(column.values)


def _row_labels(columns: list[Column], n: int) -> Any:
    """The first pandas index that runs over the rows. Any others have been checked against it."""
    indexes = (column.index for column in columns if not column.replicated)
    return next((index for index in indexes if index is not None and len(index) == n), None)


def _labels(
    given: dict[str, Column], arrays: dict[str, Array], ndim: int
) -> dict[str, tuple[str, ...]]:
    return {
        name: tuple(map(str, column.header))
        for name, column in given.items()
        if column.header is not None and arrays[name].ndim == ndim
    }
