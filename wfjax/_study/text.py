"""A study as text and as HTML."""

from collections.abc import Iterable

import numpy as np

from wfjax._core.status import Status
from wfjax._report.tables import Report, aligned
from wfjax._study.record import Plan, Record
from wfjax._study.table import USUAL, columns, for_print, true_values

Cells = dict[str, list[str]]

_FORMATS = {
    "truth": ".4g",
    "bias": "#.4g",
    "bias_se": "#.2g",
    "analytic_bias": "#.4g",
    "rmse": "#.4g",
    "coverage": ".3f",
}
_FLUSH_LEFT = "method", "parameter"
_LONGEST = 40  # With more rows than this, a grid's methods go across.
_MOST_SPELLED = 8  # Of the true values that a heading lists.
_ACROSS = (
    "Under each method: the bias, (its Monte Carlo error) and the RMSE. `table` and `to_frame` "
    "give the other measures."
)


def as_text(record: Record, max_rows: int | None = None) -> str:
    """The table under a heading. Past `max_rows`, its middle is left out."""
    cells, hidden = _shortened(_cells(record), max_rows)
    lines = aligned(cells, _FLUSH_LEFT)
    if hidden:
        lines.insert(1 + (len(lines) - 1) // 2, hidden)
    title, facts = _heading(record.plan)
    heading = [title, *(f"{name}: {value}" for name, value in facts.items())]
    return "\n\n".join(["\n".join(heading), "\n".join(lines), *_notes(record)])


def as_html(record: Record, max_rows: int | None = None) -> str:
    cells, hidden = _shortened(_cells(record), max_rows)
    if hidden:
        cells = {n: [*c[: len(c) // 2], "...", *c[len(c) // 2 :]] for n, c in cells.items()}
    notes = [hidden.removeprefix("... ")] * bool(hidden) + _notes(record)
    return Report(*_heading(record.plan), cells, {}, notes).html()


def _heading(plan: Plan) -> tuple[str, dict[str, str]]:
    words, facts, varying = plan.description, {}, plan.varying
    if "sampled_from" in words:
        facts["Sampled from"] = f"{words['sampled_from']}, with errors measured from the limit"
    fixed = [f"{label} = {v[0]:.4g}" for label, v in plan.given.items() if label not in varying]
    # Otherwise the column of true values has them.
    if fixed and ("sampled_from" in words or _goes_across(plan)):
        facts["True values"] = ", ".join(
            fixed[:_MOST_SPELLED] + ["..."] * (len(fixed) > _MOST_SPELLED)
        )
    facts["Prior"] = words["prior"]
    if "estimators" in words:
        facts["Methods"] = words["estimators"]
    scenarios = f" in each of {len(plan.settings):,} scenarios" if len(plan.settings) > 1 else ""
    facts["Replicates"] = f"{plan.replicates:,}{scenarios}, seed {plan.seed}"
    return f"Study of {words['model']}", facts


def _goes_across(plan: Plan) -> bool:
    rows = len(plan.settings) * len(plan.methods) * len(plan.labels)
    return rows > _LONGEST and len(plan.settings) > 1 and len(plan.methods) > 1


def _cells(record: Record) -> Cells:
    return _methods_across(record) if _goes_across(record.plan) else _methods_down(record)


def _methods_down(record: Record) -> Cells:
    table = columns(record, ()) | {name: for_print(record, name).ravel() for name in USUAL}
    cells = {name: _spelled(values, _FORMATS.get(name, "")) for name, values in table.items()}
    first = {"scenario": cells.pop("scenario")} if record.plan.scenario_axis else {}
    cells.pop("scenario", None)
    return first | _varying(record.plan, table["scenario"], table) | cells


def _methods_across(record: Record) -> Cells:
    plan = record.plan
    quantity, scenario = np.indices((len(plan.labels), len(plan.settings))).reshape(2, -1)
    own = "parameter", "n"
    cells = {"parameter": [plan.labels[index] for index in quantity]}
    cells |= _varying(plan, scenario, [*own, *plan.methods])
    cells["n"] = _spelled(plan.sizes[scenario], "")
    bias, error, rmse = (for_print(record, name) for name in ("bias", "bias_se", "rmse"))
    for index, method in enumerate(plan.methods):
        at = scenario, index, quantity
        parts = {
            "bias": _spelled(bias[at], "#.3g"),
            "error": [f"({each})" for each in _spelled(error[at], "#.2g")],
            "rmse": _spelled(rmse[at], "#.3g"),
        }
        widths = [max(map(len, part)) for part in parts.values()]
        rows = zip(*parts.values(), strict=True)
        heading = f"method {method}" if method in own else method
        cells[heading] = [" " + " ".join(map(str.rjust, row, widths)) for row in rows]
    return cells


def _varying(plan: Plan, scenario: np.ndarray, taken: Iterable[str]) -> Cells:
    values = true_values(plan.varying, list(taken))
    return {label: _spelled(each[scenario], _FORMATS["truth"]) for label, each in values.items()}


def _spelled(values: np.ndarray, form: str) -> list[str]:
    return [format(value, form) for value in values.tolist()]


def _shortened(cells: Cells, max_rows: int | None) -> tuple[Cells, str]:
    """The first and the last rows, and a line about any others."""
    total = len(cells["n"])
    if max_rows is None or total <= max_rows:
        return cells, ""
    half = max_rows // 2
    ends = {name: column[:half] + column[-half:] for name, column in cells.items()}
    return ends, f"... {total - 2 * half:,} more rows: print the study to see all"


def _notes(record: Record) -> list[str]:
    return list(filter(None, [_ACROSS * _goes_across(record.plan), failure_note(record)]))


def failure_note(record: Record) -> str:
    """How many replicates failed and why, and which quantities were not finite. Or nothing."""
    plan, notes, reports = record.plan, [], []
    for method, counts in zip(plan.methods, record.tally.status_counts.sum(axis=0), strict=True):
        causes = [
            f"{counts[status]:,} {status.name}"
            for status in Status
            if status != Status.CONVERGED and counts[status]
        ]
        if causes:
            failed = plan.total - counts[Status.CONVERGED]
            reports.append(f'{failed:,} of {plan.total:,} for "{method}" ({", ".join(causes)})')
    if reports:
        notes.append(
            f"Some replicates failed to converge: {'; '.join(reports)}. They were not redrawn, so "
            "bias, RMSE and coverage are conditional on convergence. See `Study.failures`."
        )
    is_finite = np.isfinite(record.tally.mean_error).all(axis=(0, 1))
    if spoilt := [repr(label) for label, ok in zip(plan.labels, is_finite, strict=True) if not ok]:
        notes.append(
            f"Some estimates of {', '.join(spoilt)} were not finite, though the fit converged. "
            "Their summaries are not defined."
        )
    return " ".join(notes)
