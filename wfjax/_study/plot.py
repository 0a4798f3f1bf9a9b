"""The figure of one parameter of a study."""

from typing import TYPE_CHECKING, Any

import numpy as np

from wfjax._report.figures import PLAIN, legend, new_axes
from wfjax._study.record import Plan, Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^v<>"
_BAR_WIDTH_IN_SE = 1.96
_LOG_AXIS_RATIO = 10.0
_HISTOGRAM_TAIL = 0.001  # A few wild estimates would otherwise squeeze the rest into one bin.


def plot(record: Record, name: str, ax: "Axes | None") -> "Axes":
    column = _column(record.plan, name)
    if ax is None:
        ax = new_axes()
    if len(record.plan.settings) > 1:
        _bias_curves(ax, record, column)
    elif record.estimates is not None and record.tally.converged.any():
        _histograms(ax, record.plan, record.estimates[..., column], column)
    else:
        _bias_points(ax, record, column)
    return ax


def _column(plan: Plan, name: str) -> int:
    if name in plan.labels:
        return plan.labels.index(name)
    if name not in plan.shapes:
        raise ValueError(f"The study has no parameter {name!r}. Choose from {list(plan.labels)}.")
    entries = np.ravel(plan.by_name(np.arange(len(plan.labels)))[name])
    if entries.size != 1:
        labels = [plan.labels[entry] for entry in entries]
        raise ValueError(f"{name!r} is an array. Choose one of its entries: {labels}.")
    return int(entries[0])


def _bias_curves(ax: "Axes", record: Record, column: int) -> None:
    plan, bias, bias_se = record.plan, record.tally.bias, record.tally.bias_se
    x_label, x, groups = _layout(plan, column)
    handles = []
    for group, (suffix, members) in enumerate(groups.items()):
        rows = np.array(members)[np.argsort(x[members], kind="stable")]
        for index, method in enumerate(plan.methods):
            at = (rows, index, column)
            colour = f"C{group * len(plan.methods) + index}"
            # A curve through one point would not show.
            ax.plot(x[rows], record.analytic_bias[at], "-" if len(rows) > 1 else "_", color=colour)
            handles.append(
                ax.errorbar(
                    x[rows],
                    bias[at],
                    _BAR_WIDTH_IN_SE * bias_se[at],
                    fmt=_MARKERS[index % len(_MARKERS)],
                    markersize=4,
                    color=colour,
                    label=method + suffix,
                )
            )
    if x.min() > 0 and x.max() >= _LOG_AXIS_RATIO * x.min():
        ax.set_xscale("log")
        if x.dtype.kind == "i":
            ax.set_xticks(np.unique(x), [f"{size:,}" for size in np.unique(x)])
            ax.set_xticks([], minor=True)
    elif x.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(x_label, **PLAIN)
    _label_bias(ax, plan.labels[column])
    legend(ax, handles, title="points: simulated, with 95% bars\nlines: first order")


def _layout(plan: Plan, column: int) -> tuple[str, np.ndarray, dict[str, list[int]]]:
    """Choose what runs along the x axis, and group the scenarios into curves by the rest."""
    truth = plan.truth
    sizes = np.array([setting.n for setting in plan.settings])
    own_first = sorted(range(len(plan.labels)), key=lambda other: other != column)
    varying = [other for other in own_first if np.ptp(truth[:, other]) > 0]
    if not varying:
        return "sample size n", sizes, {"": list(range(len(sizes)))}

    x = truth[:, varying[0]]
    splitters = [("n", sizes)] if np.ptp(sizes) > 0 else []
    # True values that move in step with x belong on one curve; those crossed with it do not.
    if len(set(zip(x, sizes, strict=True))) < len(x):
        splitters += [(plan.labels[other], truth[:, other]) for other in varying[1:]]
    groups: dict[str, list[int]] = {}
    for row in range(len(x)):
        suffix = "".join(f", {label} = {values[row]:.7g}" for label, values in splitters)
        groups.setdefault(suffix, []).append(row)
    return f"true {plan.labels[varying[0]]}", x, groups


def _histograms(ax: "Axes", plan: Plan, estimates: np.ndarray, column: int) -> None:
    low, high = np.nanquantile(estimates, [_HISTOGRAM_TAIL, 1 - _HISTOGRAM_TAIL], method="nearest")
    if np.isclose(low, high, rtol=1e-12, atol=0.0):  # Equal estimates leave no width to divide.
        margin = 0.05 * abs(low) or 0.5
        low, high = low - margin, high + margin
    bins = int(np.clip(np.sqrt(plan.replicates), 10, 80))
    edges = np.linspace(low, high, bins + 1)
    handles: list[Any] = []
    for method, values in zip(plan.methods, estimates.T, strict=True):
        counts, _ = np.histogram(values[np.isfinite(values)], edges)
        handles.append(ax.stairs(counts, edges, linewidth=1.5, label=method))
    truth = plan.settings[0].truth[column]
    handles.append(ax.axvline(truth, color="black", linestyle="--", linewidth=1, label="truth"))
    ax.set_xlabel(f"estimate of {plan.labels[column]}", **PLAIN)
    ax.set_ylabel("replicates")
    legend(ax, handles)


def _bias_points(ax: "Axes", record: Record, column: int) -> None:
    methods, at = record.plan.methods, (0, slice(None), column)
    x = np.arange(len(methods))
    bars = _BAR_WIDTH_IN_SE * record.tally.bias_se[at]
    simulated = ax.errorbar(x, record.tally.bias[at], bars, fmt="o", label="simulated, 95% bars")
    (first_order,) = ax.plot(x, record.analytic_bias[at], "_", markersize=20, label="first order")
    ax.set_xticks(x, methods)
    ax.set_xlim(-0.5, len(methods) - 0.5)
    _label_bias(ax, record.plan.labels[column])
    legend(ax, [simulated, first_order])


def _label_bias(ax: "Axes", label: str) -> None:
    ax.axhline(0.0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_ylabel(f"bias of {label}", **PLAIN)
