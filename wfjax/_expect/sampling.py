"""Draw from a density by inverting its distribution function, tabulated on the quadrature's map."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from wfjax._core.arrays import Array, ArrayLike, abs, in_parts, take
from wfjax._core.errors import ModelError
from wfjax._expect.coordinates import NIL, Interval, Points
from wfjax._expect.integrate import narrow, whole_support
from wfjax._expect.locate import Place, stretch
from wfjax._expect.nodes import Region, Rule, evaluate, find_mass, in_pieces, without_empty
from wfjax._model.density import Density
from wfjax._model.design import Design, of_rows

_CELLS, _FEWEST_CELLS = 1 << 13, 1 << 9
_MAX_ENTRIES = 1 << 23  # Rows times cells in one table, which then takes 270 MB.
_ENTRIES_AT_ONCE = 1 << 18  # Work on a table goes by parts, since it makes many arrays of a size.
# A design with more distinct rows than this needs several tables, to be made and used in turn.
MAX_TABLE_ROWS = _MAX_ENTRIES // _FEWEST_CELLS
_SEARCH = Rule(4097, 40)
_SINGLE_COUNTS = 8  # One cell in this many is kept for single integers at the ends.


class Inverse(NamedTuple):
    """For each row, cells in which the density of the coordinate v is taken as linear."""

    cumulative: Array  # (rows, cells): the mass below each cell.
    slant: Array  # The density's rise across the cell, over its mean.
    left: Array  # v at the cell's left edge, or its first integer.
    length: Array
    lower: Array  # (rows, pieces), as is the rest: the map from v in each equal run of cells.
    upper: Array
    centre: Array
    width: Array


class Form(NamedTuple):
    """What is known of the support when a kernel compiles."""

    discrete: bool
    ends: tuple[float, float] | None  # If every row has the same, and one piece.


def form_of(density: Density, truncated: bool = False) -> Form:
    lower, upper = density.support.lower.number, density.support.upper.number
    if lower is None or upper is None or density.landmarks.roots or truncated:
        return Form(density.support.discrete, None)
    return Form(density.support.discrete, (lower, upper))


def invert_density(
    density: Density,
    theta: Array,
    design: Design,
    chosen: range | None = None,
    entry: Array | None = None,
) -> Inverse:
    """The table for the design's distinct rows, or for those `chosen`, beyond each `entry`."""
    rows = design.distinct_with(entry)
    cells = _MAX_ENTRIES >> (rows - 1).bit_length()
    cells = int(np.clip(cells, _FEWEST_CELLS, _CELLS))
    if chosen is not None:
        design, entry = design.rows(np.asarray(chosen)), of_rows(entry, np.asarray(chosen))
        rows = design.distinct_with(entry)
    eta = np.broadcast_to(design.local(theta)[..., 0], (density.plain.size, rows))
    features = {name: value[..., 0] for name, value in design.features.items()}
    whole = whole_support(density, eta, features)
    if entry is not None:
        whole = narrow(density, whole, np.broadcast_to(entry[:, 0], rows), np.inf)

    def build(part: slice) -> Inverse:
        region, pieces = in_pieces(density, take(whole, part))
        region, empty = without_empty(density, region)
        interval, place = find_mass(density, region, _SEARCH)
        make = _of_integers if density.support.discrete else _of_reals
        log_mass, slant, edges = make(density, region, interval, place, cells // pieces)
        log_mass = np.where((log_mass < np.inf) & np.logical_not(empty), log_mass, -np.inf)

        def by_row(array: ArrayLike) -> Array:
            array = np.broadcast_to(array, (*np.shape(array)[:-1], place.centre.size))
            array = array.reshape(-1, pieces, place.centre.size // pieces)
            return array.swapaxes(0, 1).reshape(-1, array.shape[-1])

        log_mass = by_row(log_mass)
        has_unit_mass = entry is None and not density.source.normalize
        if has_unit_mass and not (abs(logsumexp(log_mass, 0)) < 1e-4).all():
            raise ModelError(
                "The density is too irregular to invert numerically. Give wf.Model a `sampler`."
            )
        total = np.exp(log_mass - log_mass.max(axis=0)).cumsum(axis=0)
        rest = np.clip(np.nan_to_num(slant), -2, 2), edges[:-1], np.diff(edges, axis=0)
        cumulative = np.concatenate([0 * total[:1], total[:-1]]) / total[-1]
        return Inverse(*[cumulative, *map(by_row, (*rest, *region[2:], *place[:2]))])

    found = in_parts(build, rows, _ENTRIES_AT_ONCE // cells)
    return Inverse(*(np.ascontiguousarray(array.T) for array in found))


def _of_reals(
    density: Density, region: Region, interval: Interval, place: Place, cells: int
) -> tuple[Array, Array, Array]:
    step = (place.last - place.first) / cells
    edges = place.first + step * np.arange(cells + 1)[:, None]

    def log_density(v: Array) -> Array:
        shift, log_slope = stretch(v)
        points = interval.points(place.centre, place.width * shift)
        return evaluate(density, region, points, 0)[0] + points.log_jacobian + log_slope

    # Two Gauss points give each cell's mass to fourth order, and its slant.
    left, right = (log_density(edges[:-1] + step * (0.5 + side / 12**0.5)) for side in (-1, 1))
    log_mass = np.logaddexp(left, right) + np.log(place.width * step / 2)
    return log_mass, 12**0.5 * np.tanh((right - left) / 2), edges


def _of_integers(
    density: Density, region: Region, interval: Interval, place: Place, cells: int
) -> tuple[Array, Array, Array]:
    """Cells are single integers where they can be, and elsewhere runs as narrow as the map's."""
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
        evaluate(density, region, Points(NIL, middle + side * reach, NIL, NIL), 0)[0]
        for side in (-1, 1)
    )
    log_mass = np.logaddexp(left, right) + np.log(length / 2)
    return log_mass, np.tanh((right - left) / 2) * length / reach, edges


def quantiles(inverse: Inverse, uniforms: Array, form: Form) -> Array:
    """The draws for `uniforms` (n, lanes), in JAX. The table has n rows, or one for all."""
    (rows, cells), pieces = inverse.cumulative.shape, inverse.centre.shape[1]
    depth = (cells - 1).bit_length()
    cumulative = jnp.pad(
        inverse.cumulative, ((0, 0), (0, (1 << depth) + 1 - cells)), constant_values=1.0
    )
    row = np.arange(rows, dtype=np.int32)[:, None]

    def read(table: Array, index: Array) -> Array:
        if table.shape[1] == 1:
            return table
        return jnp.ravel(table).at[row * table.shape[1] + index].get(mode="promise_in_bounds")

    def halve(level: Array, cell: Array) -> Array:
        further = cell + (np.int32(1 << depth) >> level.astype(np.int32))
        return jnp.where(read(cumulative, further) <= uniforms, further, cell)

    cell = jax.lax.fori_loop(1, depth + 1, halve, jnp.zeros(uniforms.shape, np.int32))
    below, slant = read(cumulative, cell), read(inverse.slant, cell)
    share, base = (uniforms - below) / (read(cumulative, cell + 1) - below), 1 - slant / 2
    share = 2 * share / (base + jnp.sqrt(base**2 + 2 * slant * share) + 1e-300)
    left, length = read(inverse.left, cell), read(inverse.length, cell)
    if form.discrete:
        return left + jnp.minimum(jnp.floor(share * length), length - 1)
    lower, upper, centre, width = (read(array, cell // (cells // pieces)) for array in inverse[4:])
    interval = Interval(*(form.ends or (lower, upper)))
    points = interval.points(centre, width * stretch(left + share * length)[0])
    # A draw that rounds to an end of the support would have no finite density.
    inside = jnp.nextafter(interval.lower, np.inf), jnp.nextafter(interval.upper, -np.inf)
    return jnp.clip(points.anchor + points.offset, *inside)


def warn_of_rounding(density: Density, inverse: Inverse) -> None:
    """Warn where float64 cannot tell a real share of the draws from an end of the support."""
    if density.support.discrete:
        return
    rows, cells = inverse.left.shape

    def of_part(part: slice) -> Array:
        return _rounded_share(Inverse(*(array[part] for array in inverse)))

    share = in_parts(of_part, rows, _ENTRIES_AT_ONCE // cells).max()
    if share > 1e-5:
        warnings.warn(
            f"A share {share:.2g} of the draws is closer to an end of the support than float64 can "
            "hold, and is rounded. Model the logarithm or the logit of the observation instead.",
            RuntimeWarning,
            stacklevel=2,
        )


def _rounded_share(inverse: Inverse) -> Array:
    """For each row, the mass of the cells that float64 cannot tell from an end of the support."""
    repeats = inverse.left.shape[1] // inverse.centre.shape[1]
    lower, upper, centre, width = (array.repeat(repeats, axis=1) for array in inverse[4:])
    points = Interval(lower, upper).points(centre, width * stretch(inverse.left)[0])
    x = points.anchor + points.offset
    lost = (x == lower) | (x == upper) | ((abs(x) <= 1e-300) & (abs(points.log_offset) > 600))
    return (np.diff(inverse.cumulative, append=1.0) * lost).sum(axis=1)
