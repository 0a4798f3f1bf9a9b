"""The log-density on a coarse grid over its support, to explain an integral that goes wrong."""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask
from wfjax._model.density import Density, lanes_first
from wfjax._model.design import Design

_MAGNITUDES = np.geomspace(1e-6, 1e6, 400)  # Each is 7% above the last.
_FEW_MAGNITUDES = np.geomspace(1e-2, 1e3, 11)
_SHARES = np.linspace(0, 1, 17)[1:-1]  # Of a bounded support, which may be narrower than that.
_MAX_ROWS = 8
# Where a density is below e^-100 of its peak, what follows may be only overflow.
_NEGLIGIBLE = 100.0


class Scan(NamedTuple):
    """Arrays are (K, n, R): points of the grid, rows, and values of the parameters."""

    x: Array  # Rising.
    log_density: Array
    inside: Array  # Whether the support holds x.

    @property
    def cut_off(self) -> Array:
        """Points of the support with no density, next to a point that has much."""
        finite = self.inside & np.isfinite(self.log_density)
        heights = np.where(finite, self.log_density, -np.inf)
        much = heights > heights.max(axis=0) - _NEGLIGIBLE
        beside_much = np.zeros_like(much)
        beside_much[1:] |= much[:-1]
        beside_much[:-1] |= much[1:]
        return self.inside & ~(self.log_density > -np.inf) & beside_much

    @property
    def turns_nan(self) -> Mask:
        """Whether the density gives way to NaN, as a negative probability does, (R,)."""
        return np.any(self.cut_off & np.isnan(self.log_density), axis=(0, 1))

    @property
    def never_negative(self) -> Mask:
        """Whether the function is nowhere below zero, as a density is and its log is not, (R,)."""
        negative = np.any(self.inside & (self.log_density < 0), axis=(0, 1))
        return ~negative & np.any(self.inside & (self.log_density >= 0), axis=(0, 1))


def scan(density: Density, design: Design, theta: Array, coarse: bool = False) -> Scan:
    """Scan a density of scalars at each column of `theta` (d, R), on a few rows of a design.

    A `coarse` scan takes few points of one row, and is cheap enough to make of every model.
    """
    design = design.rows(np.arange(1)) if coarse else spread_rows(design)
    eta, inputs = design.local(theta), lanes_first(design.features, 2)
    lower, upper = density.ends(eta, inputs)
    x = _grid(density, _FEW_MAGNITUDES if coarse else _MAGNITUDES)[:, None, None]
    inside = (x > lower) & (x < upper)
    if density.support.discrete:
        inside = inside | (x == lower) | (x == upper)
    inputs[density.x.data] = np.clip(x, lower, upper)
    (values,) = density.plain(eta[:, None], inputs, 0)
    return Scan(*np.broadcast_arrays(x, values, inside))


def spread_rows(design: Design) -> Design:
    """A few rows from the whole length of a design."""
    count = min(design.distinct, _MAX_ROWS)
    return design.rows(np.linspace(0, design.distinct - 1, count).astype(int))


def _grid(density: Density, magnitudes: np.ndarray) -> np.ndarray:
    parts = [-magnitudes, magnitudes]
    lower, upper = density.support.lower.number, density.support.upper.number
    if lower is not None and upper is not None and np.isfinite(upper - lower):
        parts.append(lower + (upper - lower) * _SHARES)
    grid = np.concatenate(parts)
    return np.unique(np.round(grid) + 0.0 if density.support.discrete else grid)
