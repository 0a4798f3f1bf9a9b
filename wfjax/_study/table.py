"""A study as columns and as text."""

import numpy as np

from wfjax._core.status import Status
from wfjax._report.tables import aligned
from wfjax._study.record import Record

_FORMATS = {
    "truth": ".4g",
    "bias": "#.4g",
    "bias_se": "#.2g",
    "analytic_bias": "#.4g",
    "rmse": "#.4g",
    "coverage": ".3f",
}
_FLUSH_LEFT = ("method", "parameter")


def columns(record: Record) -> dict[str, np.ndarray]:
    """Tidy columns, with a row for each scenario, method and flat parameter."""
    plan, tally = record.plan, record.tally
    scenario, method, parameter = np.indices(record.analytic_bias.shape).reshape(3, -1)
    return {
        "scenario": scenario,
        "n": np.array([setting.n for setting in plan.settings])[scenario],
        "method": np.array(plan.methods)[method],
        "parameter": np.array(plan.labels)[parameter],
        "truth": plan.truth[scenario, parameter],
        "bias": tally.bias.flatten(),
        "bias_se": tally.bias_se.flatten(),
        "analytic_bias": record.analytic_bias.flatten(),
        "rmse": tally.rmse.flatten(),
        "coverage": tally.coverage.flatten(),
        "failures": tally.failures[scenario, method],
    }


def as_text(record: Record, max_rows: int | None = None) -> str:
    """The table under a heading. Past `max_rows`, its middle is left out."""
    plan = record.plan
    table = columns(record)
    total = len(table["scenario"])
    shown = np.arange(total)
    if max_rows is not None and total > max_rows:
        shown = np.concatenate([shown[: max_rows // 2], shown[-(max_rows // 2) :]])
    if not plan.scenario_axis:
        del table["scenario"]

    cells = {
        name: [format(value, _FORMATS.get(name, "")) for value in values[shown].tolist()]
        for name, values in table.items()
    }
    lines = aligned(cells, _FLUSH_LEFT)
    if hidden := total - len(shown):
        lines.insert(1 + len(shown) // 2, f"... {hidden:,} more rows: print the study to see all")

    scenarios = f" in each of {len(plan.settings):,} scenarios" if len(plan.settings) > 1 else ""
    heading = [
        f"Study of {plan.description['model']}",
        f"Prior: {plan.description['prior']}",
        f"Replicates: {plan.replicates:,}{scenarios}, seed {plan.seed}",
    ]
    blocks = ["\n".join(heading), "\n".join(lines), failure_note(record)]
    return "\n\n".join(filter(None, blocks))


def failure_note(record: Record) -> str:
    """How many replicates failed and why, or nothing if none did."""
    plan = record.plan
    reports = []
    for method, counts in zip(plan.methods, record.tally.status_counts.sum(axis=0), strict=True):
        causes = [
            f"{counts[status]:,} {status.name}"
            for status in Status
            if status != Status.CONVERGED and counts[status]
        ]
        if causes:
            failed = plan.total - counts[Status.CONVERGED]
            reports.append(f'{failed:,} of {plan.total:,} for "{method}" ({", ".join(causes)})')
    if not reports:
        return ""
    return (
        f"Some replicates failed to converge: {'; '.join(reports)}. They were not redrawn, so "
        "bias, RMSE and coverage are conditional on convergence. See `Study.failures`."
    )
