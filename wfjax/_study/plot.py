"""The figure of one parameter of a study."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from wfjax._core.optional import require
from wfjax._report.figures import PLAIN, legend, new_axes
from wfjax._study.measures import measure
from wfjax._study.record import Plan, Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^Dv<>phPX*"
# A line's points are filled to match it, so that they can be told apart where lines are close.
_LINES = (
    *(("-", "full"), ("--", "none"), (":", "left"), ("-.", "right")),
    *(((0, (8, 2)), "top"), ((0, (5, 1, 1, 1, 1, 1)), "bottom")),
)
_KEYS_INSIDE = 4  # A longer legend would cover the curves.
_MOST_TICKS = 8
_POINTS_APART = 2.0
_BAR_WIDTH_IN_SE = 1.96
_LOG_AXIS_RATIO = 10.0
_HISTOGRAM_TAIL = 0.001  # A few wild estimates would otherwise squeeze the rest into one bin.


def plot(record: Record, name: str, ax: "Axes | None") -> "Axes":
    column = column_of(record.plan, name)
    if ax is None:
        ax = new_axes()
    if len(record.plan.settings) > 1:
        _bias_curves(ax, record, column)
    elif record.estimates is not None and np.isfinite(record.estimates[..., column]).any():
        _histograms(ax, record.plan, record.estimates[..., column], column)
    else:
        _bias_points(ax, record, column)
    return ax


def column_of(plan: Plan, name: str) -> int:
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
    plan, bias, bias_se = record.plan, measure(record, "bias"), measure(record, "bias_se")
    x_label, x, factors = _layout(plan, column)
    by_marker, by_line = _levels(factors[:1], len(x)), _levels(factors[1:], len(x))
    markers = dict(zip(dict.fromkeys(by_marker), itertools.cycle(_MARKERS)))
    lines = dict(zip(dict.fromkeys(by_line), itertools.cycle(_LINES)))
    for marker, line in dict.fromkeys(zip(by_marker, by_line, strict=True)):
        rows = np.flatnonzero((by_marker == marker) & (by_line == line))
        rows = rows[np.argsort(x[rows], kind="stable")]
        for index, (method, colour) in enumerate(colours(plan).items()):
            at = (rows, index, column)
            # A curve through one point would not show.
            curve: dict[str, Any] = {
                "linestyle": lines[line][0],
                "marker": "_" if len(rows) == 1 else "",
            }
            drawn = ax.plot(x[rows], record.analytic_bias[at], color=colour, linewidth=1.2, **curve)
            points: dict[str, Any] = {
                "fmt": markers[marker],
                "fillstyle": lines[line][1],
                "markersize": 5,
            }
            drawn += draw_points(ax, method, x[rows], bias[at], bias_se[at], color=colour, **points)
            set_aside(ax, plan, method, drawn)
    scale_x(ax, x)
    ax.set_xlabel(x_label, **PLAIN)
    _label_bias(ax, plan.labels[column])

    keys = method_keys(plan)
    keys += [key(level, marker=marker, linestyle="") for level, marker in markers.items() if level]
    keys += [
        key(level, linestyle=style, marker="o", fillstyle=fill)
        for level, (style, fill) in lines.items()
        if level
    ]
    legend(ax, keys, title="points: simulated,\nwith 95% bars\nlines: first order")
    if len(keys) > _KEYS_INSIDE:
        _move_legend_outside(ax)


def draw_points(
    ax: "Axes", method: str, x: Any, y: Any, se: np.ndarray | None, **style: Any
) -> list[Any]:
    """One method's results, with 95% bars."""
    bars = None if se is None else _BAR_WIDTH_IN_SE * se
    return ax.errorbar(x, y, bars, label=method, elinewidth=1, **style).get_children()


def set_aside(ax: "Axes", plan: Plan, method: str, artists: list[Any]) -> None:
    """Move what is drawn of a method a little to one side, so that the methods' bars all show."""
    place = plan.methods.index(method) - (len(plan.methods) - 1) / 2
    aside = require("matplotlib.transforms").offset_copy(
        ax.transData, ax.figure, x=place * _POINTS_APART, units="points"
    )
    for artist in artists:
        artist.set_transform(aside)


def _move_legend_outside(ax: "Axes") -> None:
    box = ax.get_legend()
    assert box is not None
    box.set_loc("upper left")
    box.set_bbox_to_anchor((1.01, 1.0))


def _layout(plan: Plan, column: int) -> tuple[str, np.ndarray, list[tuple[str, np.ndarray]]]:
    """What runs along the x axis, and the other factors by which the scenarios differ."""
    varying, sizes = plan.varying, plan.sizes
    if not varying:
        return "sample size n", sizes, []
    label = plan.labels[column] if plan.labels[column] in varying else next(iter(varying))
    x = varying.pop(label)
    factors = [("n", sizes)] if np.ptp(sizes) > 0 else []
    # True values that move in step with x belong on one curve; those crossed with it do not.
    if len(set(zip(x, sizes, strict=True))) < len(x):
        factors += varying.items()
    return f"true {label}", x, factors


def _levels(factors: list[tuple[str, np.ndarray]], count: int) -> np.ndarray:
    """Each scenario's values of these factors, in words."""
    return np.array([spell(factors, row) for row in range(count)])


def spell(factors: Iterable[tuple[str, np.ndarray]], scenario: int) -> str:
    return ", ".join(f"{label} = {values[scenario]:.7g}" for label, values in factors)


def colours(plan: Plan) -> dict[str, str]:
    return {method: f"C{index}" for index, method in enumerate(plan.methods)}


def method_keys(plan: Plan) -> list[Any]:
    return [key(method, color=colour, linewidth=5) for method, colour in colours(plan).items()]


def key(label: str, **style: Any) -> Any:
    """An entry of a legend, which is grey unless it stands for a colour."""
    return require("matplotlib.lines").Line2D([], [], label=label, **{"color": "0.3"} | style)


def scale_x(ax: "Axes", x: np.ndarray) -> None:
    if x.min() > 0 and x.max() >= _LOG_AXIS_RATIO * x.min():
        ax.set_xscale("log")
    if x.dtype.kind != "i":
        return
    if len(sizes := np.unique(x)) <= _MOST_TICKS:
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.set_xticks([], minor=True)
    elif ax.get_xscale() != "log":
        ax.locator_params(axis="x", integer=True)


def _histograms(ax: "Axes", plan: Plan, estimates: np.ndarray, column: int) -> None:
    low, high = np.quantile(
        estimates[np.isfinite(estimates)], [_HISTOGRAM_TAIL, 1 - _HISTOGRAM_TAIL], method="nearest"
    )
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
    bars = _BAR_WIDTH_IN_SE * measure(record, "bias_se")[at]
    bias = measure(record, "bias")[at]
    simulated = ax.errorbar(x, bias, bars, fmt="o", label="simulated, 95% bars")
    (first_order,) = ax.plot(x, record.analytic_bias[at], "_", markersize=20, label="first order")
    ax.set_xticks(x, methods, **PLAIN)
    ax.set_xlim(-0.5, len(methods) - 0.5)
    _label_bias(ax, record.plan.labels[column])
    legend(ax, [simulated, first_order])


def _label_bias(ax: "Axes", label: str) -> None:
    ax.axhline(0.0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_ylabel(f"bias of {label}", **PLAIN)
