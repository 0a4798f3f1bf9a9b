"""A study as columns, and as data frames."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wfjax._core.optional import require
from wfjax._study.measures import measure, read_measures
from wfjax._study.record import Record

if TYPE_CHECKING:
    import pandas as pd

USUAL = "bias", "bias_se", "analytic_bias", "rmse", "coverage", "failures"
_PREDICTIONS = "analytic_bias", "second_order_bias"
_ROUNDING = 1e-9  # A predicted bias under this share of the estimates' spread is nil.


def columns(record: Record, measures: Sequence[str]) -> dict[str, np.ndarray]:
    """Tidy columns, with a row for each scenario, method and quantity."""
    plan = record.plan
    scenario, method, quantity = np.indices(record.analytic_bias.shape).reshape(3, -1)
    return {
        "scenario": scenario,
        "n": plan.sizes[scenario],
        "method": np.array(plan.methods)[method],
        "parameter": np.array(plan.labels)[quantity],
        "truth": plan.truth[scenario, quantity],
        **{name: measure(record, name).flatten() for name in measures},
    }


def for_print(record: Record, name: str) -> np.ndarray:
    """A measure, without the rounding error of a prediction that is nil."""
    values = measure(record, name)
    if name not in _PREDICTIONS:
        return values
    spread = measure(record, "rmse")
    scale = np.where(np.isfinite(spread), spread, abs(record.plan.truth[:, None]))
    return np.where(abs(values) <= _ROUNDING * scale, 0.0, values)


def true_values(values: dict[str, np.ndarray], taken: Sequence[str]) -> dict[str, np.ndarray]:
    """Under headings that are not `taken`, since a parameter may be called `n`."""
    return {f"true {label}" if label in taken else label: v for label, v in values.items()}


def long_frame(record: Record, measures: Any) -> "pd.DataFrame":
    return require("pandas").DataFrame(columns(record, read_measures(measures)))


def wide_frame(record: Record, measures: Any) -> "pd.DataFrame":
    pandas, plan = require("pandas"), record.plan
    values = {name: for_print(record, name) for name in read_measures(measures)}
    cells = {
        (method, label, name): values[name][:, row, column]
        for row, method in enumerate(plan.methods)
        for column, label in enumerate(plan.labels)
        for name in values
    }
    down = true_values(plan.given, ["n"]) | {"n": plan.sizes}
    index = pandas.MultiIndex.from_arrays(list(down.values()), names=list(down))
    frame = pandas.DataFrame(cells, index)
    # With the levels in the order of the columns, pandas selects from them without a warning.
    levels = [list(plan.methods), list(plan.labels), list(values)]
    codes = np.indices([len(level) for level in levels]).reshape(3, -1)
    frame.columns = pandas.MultiIndex(levels, codes, names=["method", "parameter", "measure"])
    return frame
