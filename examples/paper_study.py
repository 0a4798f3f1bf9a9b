"""The paper's simulation: the bias of the ML and Wallace-Freeman estimates of a Weibull shape.

Prints the table, and writes the paper's two figures and a CSV of every result.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import wfjax as wf

SHAPES = np.geomspace(0.1, 10, 20)
SAMPLE_SIZE = 20
MEASURES = ["bias", "bias_se", "analytic_bias", "rmse", "coverage", "failures"]
MEASURES += ["second_order_bias", "bias_cv", "bias_cv_se"]
TITLES = {"ml": "Maximum likelihood", "wf": "Wallace-Freeman"}
STYLES = {"ml": ("C0", "o"), "wf": ("C1", "s")}


def run_study(replicates: int) -> wf.Study:
    return wf.simulate(
        lambda x, k, lam: jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k,
        [{"k": k, "lam": 1.0} for k in SHAPES],
        n=SAMPLE_SIZE,
        replicates=replicates,
        methods=("ml", "wf"),
        prior=wf.priors.half_cauchy(),
        keep_estimates=False,
    )


def print_table(study: wf.Study) -> None:
    print(f"Bias of the Weibull shape: n = {SAMPLE_SIZE}, scale 1, {study.replicates:,} replicates")
    print()
    print(f"{'':7}" + "".join(f"{TITLES[method]:>51}" for method in study.methods))
    headings = f"{'simulated':>12}{'s.e.':>9}{'1st order':>11}{'2nd order':>11}{'failed':>8}"
    print(f"{'k':>7}" + headings * len(study.methods))
    for row, k in enumerate(SHAPES):
        cells = (
            f"{study.bias[method]['k'][row]:12.5f}"
            f"{study.bias_se[method]['k'][row]:9.5f}"
            f"{study.analytic_bias[method]['k'][row]:11.5f}"
            f"{study.second_order_bias[method]['k'][row]:11.5f}"
            f"{study.failures[method][row]:8d}"
            for method in study.methods
        )
        print(f"{k:7.3f}" + "".join(cells))


def draw_simulated_bias(ax: Axes, study: wf.Study, method: str, label: str, line: str) -> None:
    colour, marker = STYLES[method]
    # Control variates make the bars a fifth as long, so that the second term can be seen.
    bias, bars = study.bias_cv[method]["k"], 1.96 * study.bias_cv_se[method]["k"]
    if np.isnan(bias).any():  # They need 1,000 replicates, and no failures.
        bias, bars = study.bias[method]["k"], 1.96 * study.bias_se[method]["k"]
    ax.errorbar(SHAPES, bias, bars, fmt=marker + line, markersize=4, color=colour, label=label)
    ax.set(xscale="log", xlabel="true shape $k$", ylabel=r"bias of $\hat k$")
    ax.grid(True, alpha=0.3)


def simulated_against_theory(study: wf.Study) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, method in zip(figure.subplots(1, 2), study.methods, strict=True):
        draw_simulated_bias(ax, study, method, "simulated, with 95% bars", line="")
        ax.plot(SHAPES, study.analytic_bias[method]["k"], "k--", linewidth=1, label="first order")
        second_order = study.second_order_bias[method]["k"]
        ax.plot(SHAPES, second_order, "k-", linewidth=1, label="second order")
        ax.set_title(TITLES[method])
        ax.legend(loc="upper left")
    return figure


def ml_against_wf(study: wf.Study) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for method in study.methods:
        draw_simulated_bias(ax, study, method, TITLES[method], line="-")
    ax.set_title(f"Simulated bias of the Weibull shape, $n = {SAMPLE_SIZE}$")
    ax.legend(loc="upper left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=100_000, help="samples for each shape")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the output")
    options = parser.parse_args()
    if options.replicates < 2:
        parser.error("--replicates must be at least 2")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot use --out: {error}")

    study = run_study(options.replicates)
    print_table(study)

    table = options.out / "weibull_study.csv"
    study.to_frame(MEASURES).to_csv(table, index=False)
    print(f"\nWrote {table}")
    for name, figure in [
        ("bias_simulated_and_first_order.png", simulated_against_theory(study)),
        ("bias_ml_and_wf.png", ml_against_wf(study)),
    ]:
        figure.savefig(options.out / name, dpi=150)
        print(f"Wrote {options.out / name}")


if __name__ == "__main__":
    main()
