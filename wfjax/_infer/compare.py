"""Choose between models by codelength."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wfjax._core.errors import DataError
from wfjax._core.optional import require
from wfjax._core.status import Status
from wfjax._data.empirical import Spans, merged, rows_on
from wfjax._infer.result import Fit
from wfjax._model.signature import listed
from wfjax._pipeline.problem import Problem
from wfjax._report.summary import number
from wfjax._report.tables import Report
from wfjax._theory.prior_mass import judge

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = ("codelength", "assertion", "detail", "difference", "weight", "aic", "bic")
_HEADINGS = {"aic": "AIC", "bic": "BIC"}


class Comparison(Mapping[str, dict[Hashable, Any]]):
    """The table from `compare`: `table[column][label]`, with the labels best first.

    The columns are `codelength`, `assertion`, `detail`, `difference`, `weight`, `aic`, `bic`
    and `note`. It prints as text, and shows as HTML in a notebook.
    """

    def __init__(self, rows: Mapping[Hashable, Mapping[str, Any]]) -> None:
        self._rows = rows

    def __getitem__(self, column: str) -> dict[Hashable, Any]:
        # The printed headings serve too.
        name = {heading: name for name, heading in _HEADINGS.items()}.get(column, column)
        if name not in list(self):
            raise KeyError(f"There is no column {column!r}. Choose from {listed(self)}.")
        return {label: row[name] for label, row in self._rows.items()}

    def __iter__(self) -> Iterator[str]:
        return iter((*_NUMBERS, "note"))

    def __len__(self) -> int:
        return len(_NUMBERS) + 1

    def to_frame(self) -> "pd.DataFrame":
        """The table as a pandas DataFrame, with the labels as its index. Needs the `plot` extra."""
        pandas = require("pandas")
        index = pandas.Index(list(self._rows), name="model", tupleize_cols=False)
        return pandas.DataFrame({name: list(self[name].values()) for name in self}, index)

    def _report(self) -> Report:
        table = {"model": [str(label) for label in self._rows]}
        for name in _NUMBERS:
            table[_HEADINGS.get(name, name)] = [number(v, ".3f") for v in self[name].values()]
        sharers: dict[str, list[str]] = {}
        for label, note in self["note"].items():
            sharers.setdefault(note, []).append(str(label))
        notes = [f"{', '.join(labels)}: {note}." for note, labels in sharers.items() if note]
        if np.isnan(list(self["weight"].values())).sum() > 1:
            notes.append("Models that are not ranked are in order of BIC.")
        return Report("Models by codelength in nats, best first", {}, table, {}, notes)

    def _repr_html_(self) -> str:
        return self._report().html()

    def __repr__(self) -> str:
        return self._report().text()


class _Entry(NamedTuple):
    label: Hashable
    fit: Fit
    problem: Problem
    rows: Spans
    theta: np.ndarray


def compare(fits: Mapping[Any, Fit]) -> Comparison:
    """Rank fits to the same data by their Wallace-Freeman codelength.

    `difference` is a codelength less the shortest, and `weight` is exp(-difference), scaled to
    sum to one. Both are NaN, with the reason in `note`, where the prior is improper (as the
    default is) or the expected information is singular or undefined. Those fits come last, in
    order of BIC. A prior that is not one of `wf.priors` is integrated, and is ranked only if its
    mass is confirmed to be at most one.

    Args:
        fits: `{label: fit}`. The models, priors, methods and covariates may differ.

    Returns:
        A table that prints as text, shows as HTML in a notebook and has `to_frame()`. Index it by
        column and then label. The columns are `codelength`, `assertion`, `detail`, `difference`,
        `weight`, `aic`, `bic` and `note`.

    Raises:
        DataError: The values, weights or censoring differ, or one model gives a probability and
            another a density.
        ValueError: A fit failed, is a batch, or has been through a pickle or a JAX transformation.

    Examples:
        >>> import wfjax as wf
        >>> data, prior = [0.8, 1.1, 1.3, 1.4, 1.9, 2.2], wf.priors.half_cauchy()
        >>> models = {"exponential": wf.families.exponential, "weibull": wf.families.weibull}
        >>> table = wf.compare({n: wf.fit(m, data, prior=prior) for n, m in models.items()})
        >>> list(table["weight"])
        ['weibull', 'exponential']
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError('`fits` must be a dict of fits by label, such as {"weibull": fit}.')
    if not fits:
        raise ValueError("`fits` is empty. Give at least one fit.")
    entries = []
    for label, fit in fits.items():
        problem, lane, theta = fit._single(f"Comparing {label!r}")
        entries.append(_Entry(label, fit, problem, rows_on(problem.sample, lane), theta))
    # A regression's rows have an order, so one of those is the reference if there is any.
    reference = max(entries, key=lambda entry: bool(entry.problem.sample.covariates))
    for entry in entries:
        _check_same_data(reference, entry)

    ranked, notes = zip(*(_standing(entry, reference) for entry in entries), strict=True)
    lengths = np.where(ranked, [float(fit.codelength) for fit in fits.values()], np.nan)
    differences = lengths - np.fmin.reduce(lengths)
    weights = np.exp(-differences) / (np.nansum(np.exp(-differences)) or 1.0)
    rows = {}
    for i in np.lexsort(np.array([[fit.bic for fit in fits.values()], lengths])):
        label, fit = entries[i][:2]
        values = (fit.codelength, fit.assertion, fit.detail, differences[i], weights[i])
        numbers = map(float, (*values, fit.aic, fit.bic))
        rows[label] = {**dict(zip(_NUMBERS, numbers, strict=True)), "note": notes[i]}
    return Comparison(rows)


def _check_same_data(first: _Entry, second: _Entry) -> None:
    subject = f"{first.label!r} and {second.label!r}"
    ordered = bool(first.problem.sample.covariates and second.problem.sample.covariates)
    if part := _difference(first.rows, second.rows, ordered):
        raise DataError(
            f"{subject} were fitted to different data: their {part} differ. Fit every model to "
            f"the same rows{', in the same order' * ordered}. To model a transformation of the "
            "data, write it into the density with its Jacobian."
        )
    if first.problem.density.support.discrete != second.problem.density.support.discrete:
        raise DataError(
            f"Of {subject}, one gives a probability mass and the other a density, whose "
            "codelengths and likelihoods are in different units. Compare models of one kind."
        )


def _difference(a: Spans, b: Spans, ordered: bool) -> str:
    """What differs between two samples, if anything."""
    if a.lower.shape[1:] != b.lower.shape[1:]:
        # A series taken as one observation is the same data as its terms.
        a, b, ordered = _terms(a), _terms(b), True
    a, b = (rows.pick(rows.weights > 0) if ordered else merged(rows) for rows in (a, b))
    if not (np.array_equal(a.lower, b.lower) and np.array_equal(a.upper, b.upper)):
        same = a.exact.all() and b.exact.all()
        return "values" if same else "values or censoring"
    return "" if np.allclose(a.weights, b.weights, rtol=1e-12, atol=0) else "weights"


def _terms(rows: Spans) -> Spans:
    return Spans(rows.lower.ravel(), rows.upper.ravel(), rows.weights.repeat(rows.lower[0].size))


def _standing(entry: _Entry, reference: _Entry) -> tuple[bool, str]:
    """Whether a fit's codelength can be ranked, and what the reader should know of it."""
    fit, problem = entry.fit, entry.problem
    if problem.observed.plan is None:
        ranked, remark = False, "left or interval censoring has no expected information"
    elif not np.isfinite(fit.codelength):
        nil = fit.codelength == np.inf
        cause = "prior is nil" if nil else "information is singular or the prior is not finite"
        ranked, remark = False, f"the {cause} at the estimate"
    else:
        ranked, remark = judge(problem.prior, entry.theta)
    remarks = [remark if ranked else f"not ranked, since {remark}"]
    if ranked and fit.method != "wf":
        remarks.append(f'the codelength is at the "{fit.method}" estimate, and "wf" minimises it')
    if fit.status == Status.BOUNDARY:
        remarks.append("the estimate is on an edge of `bounds`, where each criterion is only rough")
    if not np.isclose(fit.n, reference.fit.n):
        remarks.append(
            f"its BIC has n = {fit.n:g}, and that of {reference.label} {reference.fit.n:g}"
        )
    return ranked, "; ".join(filter(None, remarks))
