"""What the figure of a fit shows: the sample or its residuals, and the fitted distribution."""

import jax
import numpy as np
from scipy.special import ndtri, ndtri_exp

from wfjax._core.arrays import Array, take
from wfjax._core.settings import quiet
from wfjax._data.empirical import Spans, distribution, rows_on
from wfjax._data.labels import RowError, naming_rows
from wfjax._expect.integrate import integrate
from wfjax._expect.sampling import form_of, invert_density, quantiles
from wfjax._model.density import Density
from wfjax._model.design import Design
from wfjax._pipeline.problem import Problem
from wfjax._report.fit_plot import MAX_POINTS, Picture
from wfjax._theory.likelihood import Part, rows_of

# Each residual costs two integrals, and more would not change the picture.
_MAX_RESIDUALS = 20_000
# An error this small in a probability cannot be seen.
_CDF_TOLERANCE = 1e-3
_quantiles = jax.jit(quantiles, static_argnames="form")


def picture_of(problem: Problem, replicate: int, theta: Array) -> Picture:
    """The picture of one replicate at its estimate (d, 1). A regression shows its residuals."""
    if problem.density.vector:
        raise ValueError(
            "A plot needs scalar observations, and these are vectors. Draw from the model's "
            "`sampler` at `fit.params`, and compare the draws with the data."
        )
    build = _of_residuals if problem.sample.covariates else _of_observations
    design = take(problem.observed, [replicate]).parts[0].design
    with naming_rows(problem.sample.row_labels):
        return build(problem.density, design, theta, rows_on(problem.sample, replicate))


def _of_observations(density: Density, design: Design, theta: Array, rows: Spans) -> Picture:
    sample, label = distribution(rows)
    discrete = density.support.discrete

    @quiet
    def curve(x: Array) -> Array:
        (log_density,), _ = rows_of(density, Part(design, None, x[:, None]), theta, 0)
        return np.broadcast_to(np.exp(log_density[:, 0]), x.shape)

    @quiet
    def quantile(p: Array) -> Array:
        inverse = invert_density(density, theta, design)
        padded = np.resize(p, (1, MAX_POINTS))  # One shape compiles once.
        return np.asarray(_quantiles(inverse, padded, form_of(density)))[0, : len(p)]

    size = max(int(rows.weights[np.isfinite(rows.upper)].sum()), len(sample.weights))
    return Picture(sample, size, curve, quantile, discrete, "observation", label, "fitted")


@quiet
def _of_residuals(density: Density, design: Design, theta: Array, rows: Spans) -> Picture:
    """Φ⁻¹(F(y)), with F(y) drawn evenly from its range where the row gives only a range."""
    random = np.random.default_rng(0)
    whole = (rows.weights % 1 == 0).all()
    counts = np.cumsum(rows.weights if whole else rows.weights > 0)
    size = int(min(counts[-1], _MAX_RESIDUALS))
    # One draw from each of `size` equal strata, which is every repeat of every row if they fit.
    marks = (np.arange(size) + random.random(size)) * (counts[-1] / size)
    chosen = np.searchsorted(counts, marks, side="right")
    rows, design = rows.pick(chosen), design.rows(chosen)
    lower = rows.lower - (rows.exact & density.support.discrete)
    at_upper = at_lower = _log_tails(density, design, theta, rows.upper)
    if randomised := (lower != rows.upper).any():
        at_lower = _log_tails(density, design, theta, lower)
    share = random.random(size)
    below, above = np.logaddexp(at_lower + np.log1p(-share), at_upper + np.log(share))
    residuals = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
    if not np.isfinite(residuals).all():
        raise RowError(
            chosen[np.argmin(np.isfinite(residuals))],
            "of `data` has no finite quantile residual: it is on an end of the support, or the "
            "integral up to it does not settle.",
        )
    return Picture(
        distribution(Spans(residuals, residuals, np.ones(size) if whole else rows.weights))[0],
        size,
        lambda x: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
        ndtri,
        False,
        "randomised " * bool(randomised) + "quantile residual",
        "residuals" + f" ({size:,} of {counts[-1]:,.0f})" * bool(size < counts[-1]),
        "standard normal",
    )


def _log_tails(density: Density, design: Design, theta: Array, x: Array) -> Array:
    """log P(X ≤ x) and log P(X > x) for each row. Each keeps its digits far out in its tail."""
    x, end = x[:, None], np.full((1, 1), np.inf)
    # An infinite x leaves nothing to integrate, and any finite one may stand in for it.
    cut = np.where(np.isfinite(x), x, 0.0)
    tails = [
        integrate(density, design.local(theta), design.features, 0, within=within)
        for within in ((-end, cut), (cut, end))
    ]
    masses = np.stack([tail.log_mass for tail in tails])
    masses = masses - np.logaddexp(*masses)
    error = sum(tail.error * np.exp(mass) for tail, mass in zip(tails, masses, strict=True))
    masses = np.where(error < _CDF_TOLERANCE, masses, np.nan)
    return np.where(np.isfinite(x), masses, np.log(1.0 * np.stack([x > 0, x < 0])))[..., 0]
