"""Lay each argument out against the data's replicates and rows, and check its values."""

import math

import numpy as np

from wfjax._core.arrays import Array, Mask, is_traced, namespace
from wfjax._core.errors import DataError
from wfjax._data.columns import Column

NOT_FINITE = "is {}. Give it a finite value, or remove the row from every argument."
NO_ENTRY = "is {}. Give the time from which the row was under observation."


class Arrangement:
    """So many replicates of n rows. It keeps track of the replicates that are bad."""

    def __init__(self, replicates: int, n: int, batch: bool) -> None:
        self.replicates, self.n, self.batch = replicates, n, batch
        self.invalid = np.zeros(replicates, bool)

    def reject(self, column: Column, faulty: Mask, cause: str) -> None:
        if column.replicated and len(faulty) == self.replicates:
            self.invalid |= faulty.reshape(self.replicates, -1).any(axis=1)
        else:
            column.refuse(faulty, cause)

    def check_finite(self, column: Column) -> None:
        if (faulty := not_finite(column)) is not None:
            self.reject(column, faulty, NOT_FINITE)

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
        return spread(column, n, "`data`")[None]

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
            self.reject(column, ~(column.values < np.inf), NO_ENTRY)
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


def spread(column: Column, count: int, source: str) -> Array:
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


def not_finite(column: Column) -> np.ndarray | None:
    """A mask of the entries that are not finite, or None if a sum shows that there are none."""
    if not column.concrete:
        return None
    with np.errstate(all="ignore"):
        total = column.values.sum()
    return None if math.isfinite(total) else ~np.isfinite(column.values)
