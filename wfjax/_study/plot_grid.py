"""The figure of one measure against the sample size, with a panel for each set of true values."""

import math
from typing import TYPE_CHECKING

import numpy as np

from wfjax._report.figures import PLAIN, new_axes
from wfjax._study.measures import error_of, measure, read_measures
from wfjax._study.plot import (
    colours,
    column_of,
    draw_points,
    key,
    method_keys,
    scale_x,
    set_aside,
    spell,
)
from wfjax._study.record import Plan, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL_INCHES, _LEGEND_INCHES = (3.0, 2.4), 1.7
_MOST_COLUMNS = 5
_SHOWN_WITH_THEORY = "bias", "bias_cv"
_REFERENCES = {"bias": 0.0, "bias_cv": 0.0, "relative_bias": 0.0, "coverage": 0.95, "below": 0.5}


def plot_grid(record: Record, name: str, shown: str) -> "Figure":
    plan, column = record.plan, column_of(record.plan, name)
    (shown,) = read_measures([shown], "measure")
    values, errors = measure(record, shown), error_of(record, shown)
    panels = _panels(plan)
    across = _columns(plan, len(panels))
    down = math.ceil(len(panels) / across)
    size = _PANEL_INCHES[0] * across + _LEGEND_INCHES, _PANEL_INCHES[1] * down + 0.5
    axes = new_axes(nrows=down, ncols=across, squeeze=False, figsize=size).ravel()
    figure = axes[0].figure
    for ax in axes[len(panels) :]:
        ax.remove()

    for ax, rows in zip(axes, panels, strict=False):
        sizes = plan.sizes[rows]
        for index, (method, colour) in enumerate(colours(plan).items()):
            at = (rows, index, column)
            error = None if errors is None else errors[at]
            drawn = draw_points(ax, method, sizes, values[at], error, fmt="o-", ms=4, color=colour)
            if shown in _SHOWN_WITH_THEORY:
                style = "--" if len(rows) > 1 else "_"  # A curve through one point would not show.
                drawn += ax.plot(sizes, record.analytic_bias[at], style, color=colour, linewidth=1)
            set_aside(ax, plan, method, drawn)
        ax.margins(x=0.08)
        if shown in _REFERENCES:
            ax.axhline(_REFERENCES[shown], color="0.7", linewidth=0.8, zorder=0)
        scale_x(ax, sizes)
        ax.set_title(spell(plan.varying.items(), rows[0]), fontsize="medium", **PLAIN)

    keys = method_keys(plan)
    if shown in _SHOWN_WITH_THEORY:
        keys += [key("simulated", marker="o"), key("first order", linestyle="--")]
    for text in figure.legend(handles=keys, loc="outside right upper").get_texts():
        text.set(**PLAIN)
    figure.supxlabel("sample size n", fontsize="medium")
    figure.supylabel(f"{shown} of {plan.labels[column]}", fontsize="medium", **PLAIN)
    return figure


def _panels(plan: Plan) -> list[np.ndarray]:
    """The scenarios of each set of true values, in order of size."""
    truths = list(zip(*plan.given.values(), strict=True))
    groups = (np.flatnonzero([each == truth for each in truths]) for truth in dict.fromkeys(truths))
    return [rows[np.argsort(plan.sizes[rows], kind="stable")] for rows in groups]


def _columns(plan: Plan, panels: int) -> int:
    """One for each value of the parameter that changes fastest, if they make a grid."""
    fastest = max(plan.varying.values(), key=lambda v: np.count_nonzero(np.diff(v)), default=[0])
    levels = len(set(fastest))
    if levels <= _MOST_COLUMNS and panels % levels == 0:
        return levels
    return min(math.ceil(math.sqrt(panels)), _MOST_COLUMNS)
