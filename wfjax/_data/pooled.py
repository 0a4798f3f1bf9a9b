"""`scipy.stats.CensoredData`, which pools its rows by their kind of censoring, as bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wfjax._core.errors import DataError
from wfjax._data.columns import Column, read_column

_PARTS = ("_uncensored", "_left", "_right", "_interval")


def _is_censored_data(value: Any) -> bool:
    return hasattr(value, _PARTS[0]) and all(hasattr(value, part) for part in _PARTS)


def pooled_bounds(data: Any, batch: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper bounds of each row, or None if `data` is not `CensoredData`."""
    if _is_censored_data(data):
        if batch:
            raise DataError("`data` is one CensoredData. Pass a list of them, or use `fit`.")
        return _bounds(data)
    if not (isinstance(data, list | tuple) and data and _is_censored_data(data[0])):
        return None
    if not batch:
        raise DataError("`data` is a list of CensoredData. Many samples go to `fit_batch`.")
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for replicate, sample in enumerate(data):
        if not _is_censored_data(sample):
            raise DataError(
                f"`data` at replicate {replicate} is not CensoredData, but the first is. "
                "Wrap it as `CensoredData(values)`."
            )
        pairs.append(_bounds(sample))
        if len(pairs[-1][0]) != len(pairs[0][0]):
            raise DataError(
                f"`data` at replicate {replicate} has {len(pairs[-1][0])} rows, but the first has "
                f"{len(pairs[0][0])}. Give them all the same length."
            )
    return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])


def _bounds(sample: Any) -> tuple[np.ndarray, np.ndarray]:
    exact, left, right, interval = (
        read_column(getattr(sample, part), f"The {part[1:]} part of `data`").values
        for part in _PARTS
    )
    start, end = interval.reshape(-1, 2).T
    lower = np.concatenate([exact, np.full(len(left), -np.inf), right, start])
    upper = np.concatenate([exact, left, np.full(len(right), np.inf), end])
    return lower, upper


def refuse_paired(columns: Sequence[Column]) -> None:
    """Raise if there is any argument whose rows would have to be paired with pooled ones."""
    if columns:
        raise DataError(
            f"{columns[0].name} cannot go with CensoredData, which does not keep the order of its "
            "rows. Pass `wf.intervals(lower, upper)` as `data`, or pass the values and mark the "
            "right-censored ones in `censored`."
        )
