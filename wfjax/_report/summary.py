"""A fit in words and numbers."""

from typing import TYPE_CHECKING

import numpy as np

from wfjax._core.settings import quiet
from wfjax._core.status import Status
from wfjax._infer.intervals import covariance_kind, normal_quantile
from wfjax._model.domain import spell
from wfjax._report.tables import Report
from wfjax._theory.censoring import NO_DESIGN
from wfjax._theory.criterion import METHODS
from wfjax._theory.prior_mass import judge

if TYPE_CHECKING:
    from wfjax._infer.result import About, Fit

_FOUND = (Status.CONVERGED, Status.BOUNDARY)
_MEANINGS = {
    Status.CONVERGED: "a local optimum or root, which passed every check",
    Status.MAX_STEPS: "the solver ran out of steps, or could make no more progress",
    Status.DIVERGED: "there is no finite optimum or root",
    Status.BOUNDARY: "the optimum lies on an edge of `bounds`",
    Status.SINGULAR: "the data do not identify some parameters",
    Status.NONFINITE: "no point was found at which the criterion is finite",
    Status.INVALID_DATA: "a value is missing, or outside the support",
    Status.INEXACT: "an expectation failed its check",
}
_SOURCES = {
    "expected": "the expected information",
    "observed": "the observed information",
    "sandwich": "the sandwich covariance",
}


class Summary(str):
    """Text that shows without quotes at a prompt, and as HTML in a notebook."""

    _html: str

    def _repr_html_(self) -> str:
        return self._html

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: "Fit", level: float, kind: str) -> Summary:
    normal_quantile(level)
    covariance_kind(kind)
    if np.ndim(fit.status):
        report = _of_batch(fit, level, kind)
    else:
        report = _of_estimate(fit, level, kind) if fit.status in _FOUND else _of_failure(fit)
    summary = Summary(report.text())
    summary._html = report.html()
    return summary


@quiet
def columns(fit: "Fit", level: float, kind: str) -> dict[str, np.ndarray]:
    """The table of estimates. Each column is (..., d)."""
    ends = np.asarray(fit._ends(level, kind))
    return {**_estimates(fit, kind), "lower": ends[..., 0], "upper": ends[..., 1]}


@quiet
def _estimates(fit: "Fit", kind: str) -> dict[str, np.ndarray]:
    found = np.isin(fit._status, _FOUND)[..., None]
    return {
        "estimate": np.where(found, fit._theta, np.nan),
        "se": np.sqrt(np.diagonal(np.asarray(fit.covariance(covariance_kind(kind))), 0, -2, -1)),
        "bias": np.array(fit._bias),
    }


def number(value: float, form: str) -> str:
    return "n/a" if np.isnan(value) else format(value, form).removesuffix(".")


def _of_estimate(fit: "Fit", level: float, kind: str) -> Report:
    about, found = fit._about, columns(fit, level, kind)
    low, high = _percentiles(level)
    table = {
        "parameter": fit.names,
        "estimate": _precisely(found["estimate"], found["se"]),
        "s.e.": [number(value, "#.4g") for value in found["se"]],
        "bias": [number(value, "#.3g") for value in _without_dust(found["bias"], found["se"])],
        low: _precisely(found["lower"], found["se"]),
        high: _precisely(found["upper"], found["se"]),
    }
    codelength = "not defined"
    if not np.isnan(fit.codelength):
        codelength = (
            f"{fit.codelength:.3f} nats (assertion {fit.assertion:.3f}, detail {fit.detail:.3f})"
        )
    totals = {
        "Log-likelihood": f"{fit.loglik:.3f}",
        "Codelength": codelength,
        "AIC": f"{fit.aic:.3f}",
        "BIC": f"{fit.bic:.3f}",
    }
    intervals = "Wald's, on the log or logit scale where a parameter is constrained"
    if kind == "profile":
        penalised = fit.method == "wf" and not about.jeffreys
        intervals = f"from the profile of the {'penalised ' * penalised}likelihood"
    notes = [f"Standard errors are from {_source(about, kind)}. Intervals are {intervals}."]
    if fit.status == Status.BOUNDARY:
        notes.append(
            "Standard errors, bias, Wald intervals and the codelength assume an optimum inside "
            '`bounds`, and are only a guide on their edge. kind="profile" keeps to the bounds.'
        )
    if np.isnan(found["bias"]).any() and about.censoring != NO_DESIGN:
        notes.append("The bias is not defined, as the third cumulants are not finite here.")
    notes += _design_notes(fit) + _codelength_notes(fit)
    return Report(f"Fit of {about.model}", _facts(fit), table, totals, notes)


def _of_failure(fit: "Fit") -> Report:
    table = {
        "parameter": fit.names,
        "last point (not an estimate)": [number(value, ".6g") for value in np.asarray(fit._theta)],
    }
    notes = ["`fit` with throw=True gives the cause and the remedy."]
    return Report(f"FAILED fit of {fit._about.model}: no estimate", _facts(fit), table, {}, notes)


def _of_batch(fit: "Fit", level: float, kind: str) -> Report:
    about, status = fit._about, np.ravel(fit._status)
    kept, found = np.isin(status, _FOUND), _estimates(fit, kind)
    theta, se = (found[name].reshape(-1, len(fit.names))[kept] for name in ("estimate", "se"))
    if not kept.any():
        theta = se = np.full((1, len(fit.names)), np.nan)
    spread = theta.std(axis=0, ddof=1) if len(theta) > 1 else np.nan * theta[0]
    low, high = _percentiles(level)
    ends = np.quantile(theta, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    table = {
        "parameter": fit.names,
        "mean": _precisely(theta.mean(axis=0), spread),
        "s.d.": [number(value, "#.4g") for value in spread],
        "mean s.e.": [number(value, "#.4g") for value in se.mean(axis=0)],
        **{n: _precisely(end, spread) for n, end in zip((low, "median", high), ends, strict=True)},
    }
    counts = {
        each.name: f"{count:,} ({count / len(status):.1%}): {_MEANINGS[each]}"
        for each in Status
        if (count := np.count_nonzero(status == each))
    }
    notes = [
        f"The table describes the estimates of {kept.sum():,} replicates"
        + f", and leaves out the {np.sum(~kept):,} that failed" * (not kept.all())
        + f". Standard errors are from {_source(about, kind)}.",
        *_design_notes(fit),
    ]
    if about.proper is False:
        notes.append("The codelengths are not comparable between models: the prior is improper.")
    return Report(f"{len(status):,} fits of {about.model}", _facts(fit), table, counts, notes)


def _facts(fit: "Fit") -> dict[str, str]:
    about = fit._about

    def marked(text: str, name: str) -> str:
        return text + " (inferred)" * (name in about.inferred)

    pairs = zip(about.layout.names, about.constraints, strict=True)
    facts = {
        "Method": f'{METHODS[fit.method].title} ("{fit.method}")',
        "Prior": about.prior + " (for the codelength only)" * (fit.method != "wf"),
        "Support": marked(about.support, "support"),
        "Constraints": ", ".join(marked(f"{name}: {spell(ends)}", name) for name, ends in pairs),
        "Observations": _span(fit.n),
    }
    if about.censoring:
        facts["Censoring"] = about.censoring
    if not np.ndim(fit.status):
        facts["Status"] = f"{fit.status.name}: {_MEANINGS[fit.status]}"
    return facts | {"Steps": _span(fit.steps)}


def _design_notes(fit: "Fit") -> list[str]:
    about, notes = fit._about, []
    if fit.method == "wf" and about.jeffreys:
        notes.append(
            "Under Jeffreys' prior, which is the default, WF equals ML (maximum likelihood). "
            "Give `prior` for a Wallace-Freeman estimate that differs."
        )
    if about.censoring == NO_DESIGN:
        notes.append(
            "This censoring has no expected information, so the fit falls back on the observed "
            "information, and has no bias or codelength."
        )
    errors = np.ravel(fit.monte_carlo_error)
    if about.vector and np.isfinite(errors).any():
        notes.append(
            "Expectations are by Monte Carlo. The largest Monte Carlo error in a moment of the "
            f"standardised score is {np.nanmax(errors):.2g}."
        )
    return notes


def _codelength_notes(fit: "Fit") -> list[str]:
    about = fit._about
    if np.isnan(fit.codelength):
        return []
    if np.isinf(fit.codelength):
        valid, remark = False, "the prior is nil or infinite at the estimate"
    elif about.problem is not None:
        valid, remark = judge(about.problem.prior, np.asarray(fit._theta)[:, None])
    elif about.proper is None:
        return ["The codelength is comparable between models only if the prior has mass one."]
    else:
        valid, remark = about.proper, "the prior is improper" * (not about.proper)
    if not valid:
        return [f"The codelength is not comparable between models: {remark}."]
    return [f"{remark.capitalize()}."] if remark else []


def _source(about: "About", kind: str) -> str:
    source = covariance_kind(kind)
    return _SOURCES["observed" if (source, about.censoring) == ("expected", NO_DESIGN) else source]


def _percentiles(level: float) -> tuple[str, str]:
    # Enough digits that the two headings differ from each other, and from 100%.
    return f"{50 * (1 - level):.8g}%", f"{50 * (1 + level):.12g}%"


@quiet
def _precisely(values: np.ndarray, se: np.ndarray) -> list[str]:
    """At least five digits, and enough to show a hundredth of the standard error."""
    values = _without_dust(values, se)
    digits = np.clip(np.nan_to_num(np.ceil(np.log10(abs(values) / se)) + 3), 5, 16).astype(int)
    return [number(value, f"#.{count}g") for value, count in zip(values, digits, strict=True)]


def _without_dust(values: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Rounding error about nil would read as a finding."""
    return np.where(abs(values) < 1e-12 * se, 0.0, values)


def _span(values: np.ndarray) -> str:
    values = np.ravel(values)
    if not (values := values[np.isfinite(values)]).size:
        return "n/a"
    low, high = (f"{float(end):,.10g}" for end in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
