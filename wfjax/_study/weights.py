"""Frequency weights in a study: a row of weight three is three rows, each with its own draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wfjax._core.errors import DataError
from wfjax._data.columns import Column, check_alignment, read_column
from wfjax._data.convert import is_a, is_frame
from wfjax._data.intake import covariate_names
from wfjax._study.arguments import MAX_SAMPLE

_BY_ROW = "censor_at", "entry"


def repeated(design: Mapping[str, Any], weights: Any, n: int | None) -> tuple[dict[str, Any], int]:
    """The design of `n` rows with each as often as its weight says, and the sample's size."""
    column = read_column(weights, "`weights`")
    counts = column.values
    if counts.ndim != 1:
        raise DataError(
            f"`weights` has shape {counts.shape}. Give one for each row. Replicates share them."
        )
    column.refuse(
        ~((counts >= 0) & (counts % 1 == 0)),
        "is {}. In a study a weight is the number of observations that are drawn for its row, so "
        "it must be a whole number, zero or more.",
    )
    if not 0 < counts.sum() <= MAX_SAMPLE:
        raise DataError(
            f"`weights` sum to {counts.sum():g}, and not to between 1 and {MAX_SAMPLE:,}."
        )
    if n not in (None, len(counts)):
        raise DataError(f"`n` is {n}, but `weights` has {len(counts)} rows. Leave `n` out.")
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))

    def repeat(value: Any, name: str) -> Any:
        if value is None or np.ndim(value) == 0:
            return value
        if len(value) != len(counts):
            raise DataError(
                f"{name} has {len(value)} rows, but `weights` has {len(counts)}. Give each row one."
            )
        if is_a(value, "pandas", "Series", "DataFrame"):
            check_alignment([column, Column(name, index=value.index)])
            return value.iloc[rows].reset_index(drop=True)
        return value[rows] if is_frame(value) else read_column(value, name).values[rows]

    expanded = {name: repeat(design[name], f"`{name}`") for name in _BY_ROW}
    covariates = design["covariates"]
    if is_frame(covariates):
        expanded["covariates"] = repeat(covariates, "`covariates`")
    elif names := covariate_names(covariates):
        expanded["covariates"] = {n: repeat(covariates[n], f"`covariates[{n!r}]`") for n in names}
    return {**design, **expanded}, len(rows)
