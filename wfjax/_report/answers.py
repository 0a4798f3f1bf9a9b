"""The tables of a derived quantity and of a test."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wfjax._core.settings import quiet
from wfjax._report.numbers import numbers, to_precision, without_rounding_error
from wfjax._report.tables import Columns, Report

Labels = Mapping[str, Sequence[Any]]
_MAX_ROWS = 20


@quiet
def derived_report(
    title: str,
    labels: Labels,
    columns: Mapping[str, np.ndarray],
    ends: tuple[str, str],
    notes: Sequence[str],
) -> Report:
    """`ends` are the headings of the columns "lower" and "upper"."""
    shown = {name: column[:_MAX_ROWS] for name, column in columns.items()}
    se = shown["se"]
    scale = np.where(se > 0, se, np.nan)  # A value that is certain needs no more digits for that.
    table = {
        "estimate": to_precision(shown["estimate"], scale),
        "s.e.": numbers(se, "#.4g"),
        "bias": numbers(without_rounding_error(shown["bias"], se), "#.3g"),
        "corrected": to_precision(shown["corrected"], scale),
    }
    for heading, end in zip(ends, (shown["lower"], shown["upper"]), strict=True):
        # The standard error is no guide to an end that lies orders of magnitude from the estimate.
        reach = np.minimum(abs(end - shown["estimate"]), abs(end))
        table[heading] = to_precision(end, np.where(reach > 0, reach, np.nan))
    return _report(title, labels, table, notes)


def outcome_report(
    title: str,
    labels: Labels,
    statistic: np.ndarray,
    df: int | None,
    pvalue: np.ndarray,
    notes: Sequence[str],
) -> Report:
    table = {"statistic": numbers(statistic[:_MAX_ROWS], "#.5g")}
    if df is not None:
        table["df"] = [str(df)] * len(table["statistic"])
    table["p-value"] = numbers(pvalue[:_MAX_ROWS], "#.4g")
    return _report(title, labels, table, notes)


def _report(title: str, labels: Labels, table: Columns, notes: Sequence[str]) -> Report:
    leading = {
        name: [f"{x:.12g}" if isinstance(x, float) else str(x) for x in column[:_MAX_ROWS]]
        for name, column in labels.items()
    }
    if (count := max(map(len, labels.values()))) > _MAX_ROWS:
        notes = [f"These are the first {_MAX_ROWS} of {count:,} rows: see `to_frame()`.", *notes]
    return Report(title, {}, {**leading, **table}, {}, notes)
