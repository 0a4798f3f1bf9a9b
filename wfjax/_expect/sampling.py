"""Draw from a density by inverting its distribution function, tabulated on the quadrature's map."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from wfjax._arrays import Array, in_parts, take
from wfjax._errors import ModelError
from wfjax._expect.coordinates import Interval, Points
from wfjax._expect.integrate import whole_support
from wfjax._expect.locate import Place, stretch
from wfjax._expect.nodes import Region, Rule, evaluate, find_mass
from wfjax._model.density import Density
from wfjax._model.design import Design

_CELLS, _FEWEST_CELLS = 1 << 13, 1 << 9
_MAX_ENTRIES = 1 << 23  # Rows times cells.
_SEARCH = Rule(4097, 40)
_SINGLE_COUNTS = 8  # One cell in this many is kept for single integers at the ends.


class Inverse(NamedTuple):
    """For each row, cells in which the density of the coordinate v is taken as linear."""

    cumulative: Array  # (rows, cells): the mass below each cell.
    slant: Array  # (rows, cells): the density's rise across the cell, over its mean.
    edges: Array  # (rows, cells + 1): v, or for integers the first of each cell.
    lower: Array  # (rows,), as is the rest.
    upper: Array
    centre: Array
    width: Array


def invert_density(density: Density, theta: Array, design: Design) -> Inverse:
    rows = design.distinct
    cells = int(np.clip(_MAX_ENTRIES >> (rows - 1).bit_length(), _FEWEST_CELLS, _CELLS))
    eta = np.broadcast_to(design.local(theta)[..., 0], (density.plain.size, rows))
    features = {name: value[..., 0] for name, value in design.features.items()}
    region = whole_support(density, eta, features)
    build = _of_integers if density.support.discrete else _of_reals
    found = in_parts(
        lambda part: build(density, take(region, part), cells), rows, (1 << 18) // cells
    )
    return Inverse(*(np.ascontiguousarray(array.T) for array in found))


def _table(region: Region, place: Place, log_mass: Array, slant: Array, edges: Array) -> Inverse:
    log_mass = np.where(log_mass < np.inf, log_mass, -np.inf)
    total = np.exp(log_mass - log_mass.max(axis=0)).cumsum(axis=0)
    cumulative = np.concatenate([0 * total[:1], total[:-1]]) / total[-1]
    lower, upper = (np.broadcast_to(end, place.centre.shape) for end in region[2:])
    return Inverse(
        cumulative, np.clip(np.nan_to_num(slant), -2, 2), edges, lower, upper, *place[:2]
    )


def _check_mass(density: Density, log_mass: Array) -> None:
    mass = np.exp(np.where(log_mass < np.inf, log_mass, -np.inf)).sum(axis=0)
    if not density.source.normalize and not (abs(mass - 1) < 1e-5).all():
        raise ModelError(
            "The density is too irregular to invert numerically. Give wf.Model a `sampler`."
        )


def _of_reals(density: Density, region: Region, cells: int) -> Inverse:
    interval, place = find_mass(density, region, _SEARCH)
    step = (place.last - place.first) / cells
    edges = place.first + step * np.arange(cells + 1)[:, None]

    def log_density(v: Array) -> Array:
        shift, log_slope = stretch(v)
        points = interval.points(place.centre, place.width * shift)
        return evaluate(density, region, points, 0)[0] + points.log_jacobian + log_slope

    # Two Gauss points give each cell's mass to fourth order, and its slant.
    left, right = (log_density(edges[:-1] + step * (0.5 + side / 12**0.5)) for side in (-1, 1))
    log_mass = np.logaddexp(left, right) + np.log(place.width * step / 2)
    _check_mass(density, log_mass)
    return _table(region, place, log_mass, 12**0.5 * np.tanh((right - left) / 2), edges)


def _of_integers(density: Density, region: Region, cells: int) -> Inverse:
    """Cells are single integers where they can be, and elsewhere runs as narrow as the map's."""
    interval, place = find_mass(density, region, _SEARCH)
    heads = cells // _SINGLE_COUNTS // 2
    v = place.first + (place.last - place.first) * np.linspace(0, 1, cells - 2 * heads)[:, None]
    points = interval.points(place.centre, place.width * stretch(v)[0])
    x, index = np.round(points.anchor + points.offset), np.arange(cells + 1)[:, None]
    lower, upper = (
        np.broadcast_to(end, place.centre.shape) for end in (region.lower, region.upper)
    )
    ends = [lower + index[:heads], x, upper + 1 - index[: heads + 1]]
    high = np.where(abs(x) < 2.0**53, x, -np.inf).max(axis=0)
    edges = np.clip(np.concatenate(ends), lower, upper + 1)
    edges = np.sort(np.where(abs(edges) < 2.0**53, edges, high + 1), axis=0)
    edges = np.where(upper - lower < cells, np.minimum(lower + index, upper + 1), edges)
    length = np.diff(edges, axis=0)
    # The Gauss points of a run of integers: a single one is evaluated exactly.
    middle, reach = edges[:-1] + (length - 1) / 2, np.sqrt(np.maximum(length**2 - 1, 0) / 12)
    left, right = (
        evaluate(density, region, Points(0.0, middle + side * reach, 0.0, 0.0), 0)[0]
        for side in (-1, 1)
    )
    log_mass = np.logaddexp(left, right) + np.log(length / 2)
    _check_mass(density, log_mass)
    return _table(region, place, log_mass, np.tanh((right - left) / 2) * length / reach, edges)


def quantiles(inverse: Inverse, uniforms: Array, discrete: bool) -> Array:
    """The draws for `uniforms` (n, lanes), in JAX. The table has n rows, or one for all."""
    rows, cells = inverse.cumulative.shape
    first = (np.arange(rows, dtype=np.int32) * cells)[:, None]
    cumulative = jnp.append(inverse.cumulative.ravel(), 0.0)

    def read(table: Array, index: Array) -> Array:
        return table.ravel().at[index].get(mode="promise_in_bounds")

    cell = jnp.broadcast_to(first, uniforms.shape)
    for bit in reversed(range(cells.bit_length() - 1)):
        cell = jnp.where(read(cumulative, cell + (1 << bit)) <= uniforms, cell + (1 << bit), cell)
    below = read(cumulative, cell)
    above = jnp.where(cell - first == cells - 1, 1.0, read(cumulative, cell + 1))
    share, slant = (uniforms - below) / (above - below), read(inverse.slant, cell)
    base = 1 - slant / 2
    share = 2 * share / (base + jnp.sqrt(base**2 + 2 * slant * share) + 1e-300)
    left, right = (read(inverse.edges, cell + first // cells + k) for k in (0, 1))
    v = left + share * (right - left)
    if discrete:
        return jnp.minimum(jnp.floor(v), right - 1)
    lower, upper, centre, width = (array[:, None] for array in inverse[3:])
    points = Interval(lower, upper).points(centre, width * stretch(v)[0])
    # A draw that rounds to an end of the support would have no finite density.
    inside = jnp.nextafter(lower, np.inf), jnp.nextafter(upper, -np.inf)
    return jnp.clip(points.anchor + points.offset, *inside)


def warn_of_rounding(density: Density, inverse: Inverse) -> None:
    """Warn where float64 cannot tell a real share of the draws from an end of the support."""
    if density.support.discrete:
        return
    lower, upper, centre, width = (array[:, None] for array in inverse[3:])
    points = Interval(lower, upper).points(centre, width * stretch(inverse.edges[:, :-1])[0])
    x = points.anchor + points.offset
    lost = (x == lower) | (x == upper) | ((abs(x) <= 1e-300) & (abs(points.log_offset) > 600))
    share = (np.diff(inverse.cumulative, append=1.0) * lost).sum(axis=1).max()
    if share > 1e-5:
        warnings.warn(
            f"A share {share:.2g} of the draws is closer to an end of the support than float64 can "
            "hold, and is rounded. Model the logarithm or the logit of the observation instead.",
            RuntimeWarning,
            stacklevel=2,
        )
