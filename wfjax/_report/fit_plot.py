"""The figure of one fit: its density or its survival curve over the data, and a quantile plot."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array
from wfjax._core.optional import require
from wfjax._data.empirical import Spans
from wfjax._report.figures import PLAIN, legend, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More bins, or more points in the quantile plot or on the curve, could not be told apart.
_MAX_BINS, MAX_POINTS, _CURVE = 60, 1000, 400
_FENCE = 6.0  # In interquartile ranges. A heavy tail would squeeze the rest into one bin.
_LOG_AXIS_RATIO = 300.0  # Of the deciles.


class Survival(NamedTuple):
    """What is drawn in place of a histogram, for censored or truncated data."""

    sample: Spans  # In order, and of mass one.
    sample_label: str
    times: Array
    fitted: Array  # The chance of outlasting each of those.
    curve_label: str
    quantity: str
    discrete: bool


class Picture(NamedTuple):
    """A sample, and the distribution to hold it against."""

    sample: Spans  # In order, and of mass one.
    size: int
    density: Callable[[Array], Array]
    quantile: Callable[[Array], Array]  # Of at most `MAX_POINTS` probabilities.
    discrete: bool
    quantity: str
    sample_label: str
    curve_label: str
    survival: Survival | None = None


def draw(picture: Picture, title: str, ax: Any) -> Any:
    """Draw the two panels on `ax`, which is as for `Fit.plot`."""
    if ax is None:
        ax = new_axes(ncols=2, figsize=(9, 3.8))
    first = _histogram if picture.survival is None else _survival_plot
    for panel, fill in zip(_panels(ax), (first, _quantile_plot), strict=False):
        if panel is not None:
            fill(panel, picture)
            panel.set_title(title, **PLAIN)
    return ax


def _panels(ax: Any) -> list["Axes | None"]:
    axes_type = require("matplotlib.axes").Axes
    panels = list(np.ravel(np.array(ax, object)))
    if len(panels) > 2 or not all(each is None or isinstance(each, axes_type) for each in panels):
        raise ValueError(f"`ax` must be Matplotlib axes or a pair of them, not {ax!r}.")
    return panels


def _known_quantiles(sample: Spans) -> tuple[Array, Array]:
    """Probabilities, and the sample's quantile at each. An interval fixes only that at its top."""
    p = sample.weights.cumsum() - sample.exact * sample.weights / 2
    known = sample.exact | (np.isfinite(sample.upper) & (p < 1 - 1e-3 * sample.weights[-1]))
    return p[known], sample.upper[known]


def _spread(sample: Spans) -> tuple[Array, bool]:
    """The least finite value, the quartiles and the greatest, and whether they want a log axis."""
    values = np.concatenate(sample[:2])
    finite = np.isfinite(values)
    order = np.argsort(values[finite])
    values, below = values[finite][order], np.tile(sample.weights, 2)[finite][order].cumsum()
    low, first, third, high = values[np.searchsorted(below / below[-1], [0.1, 0.25, 0.75, 0.9])]
    logarithmic = values[0] > 0 and high > _LOG_AXIS_RATIO * low
    return np.array([values[0], first, third, values[-1]]), bool(logarithmic)


def _edges(picture: Picture) -> tuple[Array, bool]:
    """The edges of the bins, and whether they are even in the logarithm."""
    marks, logarithmic = _spread(picture.sample)
    logarithmic = logarithmic and not picture.discrete
    low, first, third, high = np.log(marks) if logarithmic else marks
    if third > first and not (picture.discrete and high - low < _MAX_BINS):
        low, high = (
            max(low, first - _FENCE * (third - first)),
            min(high, third + _FENCE * (third - first)),
        )
    bins = int(np.clip(2 * picture.size**0.4, 5, _MAX_BINS))
    if picture.discrete:
        width = 1 if high - low < _MAX_BINS else np.ceil((high - low + 1) / bins)
        return np.floor(low) - 0.5 + width * np.arange((high - low) // width + 2), False
    if low == high:
        low, high = low + np.array([-1, 1]) * (0.05 * abs(low) or 0.5)
    edges = np.linspace(low, high, bins + 1)
    # Rounding in the logarithm must not push the extremes out of the outer bins.
    slack = np.where(np.arange(bins + 1) < bins, -1e-12, 1e-12)
    return (np.exp(edges + slack) if logarithmic else edges), logarithmic


def _binned(picture: Picture, edges: Array) -> Array:
    """The mass in each bin. That of an interval is spread evenly, unless it has an open end."""
    sample = picture.sample
    points = sample.pick(sample.exact)
    spans = sample.pick(~sample.exact & np.isfinite(sample.upper - sample.lower))
    lower, upper = (np.floor(end) + 0.5 if picture.discrete else end for end in spans[:2])
    below = np.clip((edges[:, None] - lower) / (upper - lower), 0, 1) @ spans.weights
    return np.histogram(points.lower, edges, weights=points.weights)[0] + np.diff(below)


def _histogram(ax: "Axes", picture: Picture) -> None:
    edges, logarithmic = _edges(picture)
    mass = _binned(picture, edges)
    heights = mass / np.diff(np.log(edges) if logarithmic else edges)
    hidden = 1 - mass.sum()
    label = picture.sample_label + f", {100 * hidden:.2g}% off the axis" * bool(hidden > 1e-4)
    bars = ax.stairs(heights, edges, fill=True, color="C0", alpha=0.45, label=label)
    if picture.discrete:
        # The last bin can reach past the data, and so past the support.
        last = min(edges[-1] - 0.5, _spread(picture.sample)[0][-1])
        x = np.unique(np.round(np.linspace(edges[0] + 0.5, last, _CURVE)))
        ax.locator_params(axis="x", integer=True)
    else:
        x = (np.geomspace if logarithmic else np.linspace)(edges[0], edges[-1], _CURVE)
    y = picture.density(x) * (x if logarithmic else 1.0)
    style = "o" if picture.discrete and len(x) <= _MAX_BINS else "-"
    (curve,) = ax.plot(x, y, style, color="C1", markersize=5, label=picture.curve_label)
    if logarithmic:
        ax.set_xscale("log")
    # Leave room for the legend, and let no pole flatten the histogram.
    tallest = float(heights.max())
    top = np.max(y, where=np.isfinite(y), initial=tallest)
    ax.set_ylim(0, 1.3 * (min(top, 2 * tallest) or top or 1.0))
    ax.set_xlabel(picture.quantity)
    ax.set_ylabel(
        "probability" if picture.discrete else "density" + " of the logarithm" * logarithmic
    )
    legend(ax, [bars, curve])


def _survival_plot(ax: "Axes", picture: Picture) -> None:
    assert picture.survival is not None
    sample, label, times, fitted, curve_label, quantity, discrete = picture.survival
    # Within an interval the estimate is not defined, and a straight line crosses it.
    sample = sample.pick(sample.upper < np.inf)
    after = 1 - sample.weights.cumsum()
    x = np.column_stack([np.maximum(sample.lower, times[0]), sample.upper]).ravel()
    y = np.column_stack([after + sample.weights, after]).ravel()
    x, y = np.concatenate([times[:1], x, times[-1:]]), np.concatenate([[1], y, [y.min(initial=1)]])
    (steps,) = ax.plot(x, y, color="C0", label=label)
    style = "steps-post" if discrete else "default"
    (curve,) = ax.plot(times, fitted, color="C1", drawstyle=style, label=curve_label)
    ax.set(xlabel="observation", ylabel=quantity, ylim=(0, 1.3), yticks=np.linspace(0, 1, 6))
    legend(ax, [steps, curve])


def _quantile_plot(ax: "Axes", picture: Picture) -> None:
    p, observed = _known_quantiles(picture.sample)
    if len(p) > MAX_POINTS:
        # Thin the middle, and keep the tails, where a model fails first.
        shares = (1 - np.cos(np.linspace(0, np.pi, MAX_POINTS))) / 2
        kept = np.unique(np.round(shares * (len(p) - 1)).astype(int))
        p, observed = p[kept], observed[kept]
    if len(p):
        expected = picture.quantile(p)
        ax.plot(expected, observed, "o", color="C0", markersize=3.5)
        ends = [min(expected.min(), observed.min()), max(expected.max(), observed.max())]
        ax.plot(ends, ends, color="C1", linewidth=1, zorder=1)
        if _spread(picture.sample)[1] and ends[0] > 0:
            ax.set(xscale="log", yscale="log")
    ax.set_xlabel(f"{picture.curve_label} quantile")
    ax.set_ylabel(f"quantile of the {picture.sample_label}")
