"""A grid of scenarios as text, HTML, tables and figures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import wfjax as wf

METHODS, SIZES = ["ml", "firth", "<b>"], [6, 12]
TRUTHS = [{"mu": mu, "sigma": sigma} for mu in (3.0, 7.0) for sigma in (0.5, 1.0, 2.0)]


@pytest.fixture(scope="module")
def grid():
    methods = dict(zip(METHODS, ["ml", "firth", "corrected"], strict=True))
    return wf.simulate(wf.families.normal, TRUTHS, SIZES, replicates=10, methods=methods)


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_a_grid_prints_a_row_for_each_scenario_and_parameter_with_every_true_value(grid):
    heading, *rows = str(grid).split("\n\n")[1].splitlines()
    assert heading.split() == ["parameter", "mu", "sigma", "n", *METHODS]
    assert len(rows) == 24
    cells = rows[-1].split()
    assert cells[:4] == ["sigma", "7", "2", "12"]
    shown = [float(cell.strip("()")) for cell in cells[7:10]]
    measures = [each["firth"]["sigma"][-1] for each in (grid.bias, grid.bias_se, grid.rmse)]
    np.testing.assert_allclose(shown, measures, rtol=0.05)


def test_a_short_study_prints_the_true_values_that_vary_and_no_rounding_error():
    study = wf.simulate(wf.families.normal, TRUTHS[:2], 6, replicates=10, methods="ml")
    heading, first, *_ = str(study).split("\n\n")[1].splitlines()
    row = dict(zip(heading.split(), first.split(), strict=True))
    assert (row["sigma"], row["parameter"], row["analytic_bias"]) == ("0.5", "mu", "0.000")


def test_html_has_the_same_rows_and_escapes_labels(grid):
    html = grid._repr_html_()
    assert html.count(">sigma</th>") == 1 + 12
    assert "&lt;b&gt;" in html and "<b>" not in html


def test_the_table_has_scenarios_down_and_methods_across(grid):
    table = grid.table(["mse", "second_order_bias"])
    assert table.index.names == ["mu", "sigma", "n"]
    assert list(table.index) == [(t["mu"], t["sigma"], n) for t in TRUTHS for n in SIZES]
    assert list(table.columns.unique("method")) == METHODS
    np.testing.assert_array_equal(table["firth", "sigma"]["mse"], grid.mse["firth"]["sigma"])
    assert (table["ml", "mu", "second_order_bias"] == 0).all()


def test_to_frame_takes_measures(grid):
    frame = grid.to_frame(["below", "below_se"])
    assert list(frame.columns[4:]) == ["truth", "below", "below_se"]
    assert list(frame.query("method == 'ml' and parameter == 'mu'").below) == list(
        grid.below["ml"]["mu"]
    )
    with pytest.raises(ValueError, match=r"'mae'.*Choose from 'bias'"):
        grid.to_frame("mae")


def test_colour_marker_and_line_each_carry_one_factor(grid):
    ax = grid.plot("sigma")
    points = [bars[0] for bars in ax.containers]
    curves = [line for line in ax.lines if line not in points][: len(points)]
    factors = [(method, n, mu) for mu in (3, 7) for n in SIZES for method in METHODS]
    styles = [
        (to_hex(each.get_color()), each.get_marker(), curve.get_linestyle())
        for each, curve in zip(points, curves, strict=True)
    ]
    for levels, looks in zip(np.transpose(factors), np.transpose(styles), strict=True):
        assert len(set(zip(levels, looks, strict=True))) == len(set(levels)) == len(set(looks))
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(ax.bbox) and ax.figure.bbox.contains(*legend.p1)


def test_plot_grid_has_a_panel_for_each_truth(grid):
    figure = grid.plot_grid("sigma", measure="rmse")
    assert [ax.get_subplotspec().get_geometry()[:2] for ax in figure.axes] == [(2, 3)] * 6
    last = figure.axes[-1]
    assert last.get_title() == "mu = 7, sigma = 2"
    for method, bars in zip(METHODS, last.containers, strict=True):
        np.testing.assert_array_equal(bars[0].get_data(), [SIZES, grid.rmse[method]["sigma"][-2:]])
