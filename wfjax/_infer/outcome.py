"""The result of a test."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from wfjax._core.arrays import Array
from wfjax._core.optional import require
from wfjax._report.answers import outcome_report
from wfjax._report.tables import Report

if TYPE_CHECKING:
    import pandas as pd

# Statistics that differ by less are tied, as those of discrete data often are but for rounding.
_TIE = 1e-7


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """What `Fit.test` gives, and each entry of `Fit.goodness_of_fit`.

    It prints as text, and shows as HTML in a notebook. For a batch, every array has a leading
    replicate axis, and a failed replicate is NaN.

    Attributes:
        statistic: The test statistic.
        df: How many parameters the null holds. None for a test of fit.
        pvalue: The probability under the null of a statistic at least as large.
        kind: The kind of test, or the key of a test of fit.
        failures: How many resamples a bootstrap test leaves out, since they gave no statistic.
    """

    statistic: Array
    df: int | None
    pvalue: Array
    kind: str
    failures: Array
    _title: str
    _notes: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame of `statistic`, `df` and `pvalue`. Needs the `plot` extra."""
        labels = self._labels()
        df = np.nan if self.df is None else self.df
        columns = {"statistic": np.ravel(self.statistic), "df": df, "pvalue": np.ravel(self.pvalue)}
        return require("pandas").DataFrame(labels | columns).set_index(list(labels))

    def _labels(self) -> dict[str, list[Any]]:
        if np.ndim(self.pvalue):
            return {"replicate": list(range(np.size(self.pvalue)))}
        return {"test": [self.kind]}

    def _report(self) -> Report:
        numbers = np.ravel(self.statistic), self.df, np.ravel(self.pvalue)
        return outcome_report(self._title, self._labels(), *numbers, self._notes)

    def _repr_html_(self) -> str:
        return self._report().html()

    def __repr__(self) -> str:
        return self._report().text()


class Outcomes(dict[str, Outcome]):
    """Several tests of one fit, by name. It is a dict that prints as one table."""

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame of `statistic`, `df` and `pvalue`. Needs the `plot` extra."""
        pandas, frames = require("pandas"), {name: each.to_frame() for name, each in self.items()}
        if any(np.ndim(each.pvalue) for each in self.values()):
            return pandas.concat(frames, names=["test"])
        return pandas.concat(frames.values())

    def _report(self) -> Report:
        first = next(iter(self.values()))
        count = np.size(first.pvalue)
        labels: dict[str, list[Any]] = {"test": list(self) * count}
        if np.ndim(first.pvalue):
            labels = {"replicate": np.arange(count).repeat(len(self)).tolist(), **labels}
        statistic = np.stack([each.statistic for each in self.values()], axis=-1).ravel()
        pvalue = np.stack([each.pvalue for each in self.values()], axis=-1).ravel()
        return outcome_report(first._title, labels, statistic, None, pvalue, first._notes)

    def _repr_html_(self) -> str | None:
        return self._report().html() if self else None

    def __repr__(self) -> str:
        return self._report().text() if self else "{}"


def bootstrap_pvalue(observed: float, resampled: Array) -> tuple[float, int]:
    """The share of statistics as large, counting the data's own, and how many are NaN."""
    known = resampled[~np.isnan(resampled)]
    as_large = np.count_nonzero(known >= observed - _TIE * (1 + abs(observed)))
    pvalue = (1 + as_large) / (1 + known.size) if known.size and not np.isnan(observed) else np.nan
    return pvalue, resampled.size - known.size
