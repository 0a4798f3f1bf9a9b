"""Tables of a continuous row's moments and survival function, at any censoring time.

The support is mapped to the line, as for quadrature. There a time is measured from the density's
centre in units of its width, and stretched as the nodes are. For a location-scale family on that
line, such as the Weibull or the lognormal, the standardised values depend on nothing else.

The time's axis is long, so it is cut into equal *cells*, each with a short series of its own.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from wfjax._core.arrays import Array, Mask, abs, broadcast, computed_once, in_parts, namespace, take
from wfjax._core.chebyshev import analysis
from wfjax._core.kinds import Kinds
from wfjax._expect.coordinates import Interval
from wfjax._expect.integrate import integrate, whole_support
from wfjax._expect.kind_table import is_sound, point_of
from wfjax._expect.locate import stretch, unstretch
from wfjax._expect.nodes import Region, Rule, evaluate, find_mass, place_nodes
from wfjax._expect.partial import at_times
from wfjax._expect.row_table import MOST_KINDS, Box, RowTable, tabulate_rows
from wfjax._expect.standardised import log_scale_of, pack_derivatives, pack_moments
from wfjax._model.density import Density
from wfjax._model.row_model import RowModel

_TERMS = 8  # Of the series in each cell.
_CELLS = 128, 256, 512  # Tried in turn.
# The survival function is tabulated down to e^-40, which takes the density down to e^-80 or so.
_LEAST_LOG_SURVIVAL, _REACH = -40.0, Rule(513, 80)
# The centre and width are a mean and a deviation under the cube of the density, whose tails are
# light even if those of the density are not.
_TEMPER = 3
# Early censoring leaves little of the information, so errors are held to this share of the whole.
_SMALL_SHARE = 0.01
_LINEAR = 1e-8  # Rises that differ by less than this differ by quadrature's error.
_COST = 8  # One sweep costs as much as so many ordinary integrals.
_LANES_AT_ONCE = 8  # The arrays of a sweep then stay near the cache.
_CHECKS = 32  # Random points and times at which the table is held against quadrature.
_CHECK_SLACK = 30  # Errors add up over two series and a change of axis.


class TimeTable(NamedTuple):
    scales: RowTable  # The logs of the scales, the density's centre, and the log of its width.
    cells: RowTable  # With the series in a cell in front, and each kind's cells among the kinds.
    axis: Array  # (4, 1): where it begins, a cell's length, their number, how many are known.
    kind: Array  # (n or 1, R or 1), as is the last.
    time: Array  # On the line.

    @property
    def numbers_read(self) -> int:
        """For one row of one replicate."""
        return self.cells.numbers_read(own_kinds=True)

    def read(self, model: RowModel, free: Array) -> tuple[Array, Array, Mask]:
        """The logs of the scales and the standardised values, and where those are known."""
        xp, (first, length, count, known) = namespace(free, self.axis), self.axis
        scales, holds = self.scales.read(model, free, self.kind)
        log_scale, centre, log_width = scales[:-2], scales[-2], scales[-1]
        place = (unstretch((self.time - centre) * xp.exp(-log_width)) - first) / length
        # Beyond the ends of the axis, no mass is left to change the values.
        inside = computed_once(xp.clip(xp.nan_to_num(place), 0.0, count))
        cell = xp.minimum(xp.floor(inside), count - 1)
        index = (self.kind * count + cell).astype(np.int32)
        values, has_cell = self.cells.read(model, free, index, 2 * (inside - cell) - 1)
        return log_scale, values, holds & has_cell & (place <= known)


class TimeTables(NamedTuple):
    """The two tables, before they are given their rows."""

    model: RowModel
    kinds: Kinds
    moments: TimeTable
    survival: TimeTable

    def at(self, table: TimeTable, features: dict[str, Array], times: Array) -> TimeTable:
        """One of the two, for rows with these features and censoring times (n or 1, R or 1)."""
        lower, upper = self.model.density.widest_ends(features)
        on_line = Interval(lower, upper).coordinate(times)
        on_line = np.where(times <= lower, -np.inf, np.where(times >= upper, np.inf, on_line))
        return table._replace(kind=self.kinds.of(features), time=on_line)


def tabulate_times(model: RowModel, features: dict[str, Array], box: Box) -> TimeTables | None:
    """The tables for rows with these features, if the density is smooth enough for them."""
    density = model.density
    if density.support.discrete or density.moving or density.source.normalize:
        return None
    if (kinds := Kinds.among(features, MOST_KINDS)) is None:
        return None

    log_scale = _linear_log_scale(density, kinds, box)

    def scales_and_allowance(phi: Array, others: dict[str, Array]) -> tuple[Array, Array]:
        values = np.concatenate([log_scale(phi), _centre_and_width(density, phi, others)])
        allowed = np.ones_like(values)
        allowed[-2] = np.exp(values[-1])  # The centre's error counts in widths.
        return values, _SMALL_SHARE * box.tolerance * allowed

    if (scales := tabulate_rows(model, scales_and_allowance, kinds, box)) is None:
        return None
    # That may have trimmed the box, where integrals fail.
    corners = (scales.centre + scales.radius * np.array([-1, 1]))[:, 0]
    box = box._replace(corners=corners, budget=box.budget // _COST)
    if (sweep := _Sweep.fine_enough(model, scales, kinds, box)) is None:
        return None
    if (cells := tabulate_rows(model, sweep.standardised, kinds, box)) is None:
        return None
    tables = sweep.tables(cells)
    return tables if _agrees_with_quadrature(tables, box.tolerance) else None


def _linear_log_scale(density: Density, kinds: Kinds, box: Box) -> Callable[[Array], Array]:
    """A linear function of the free coordinates that stays below the log of each true scale.

    It follows those where they are linear, which takes out a location and a scale. To follow them
    further would bring in a square root, as under proportional hazards, and so need many terms.
    """
    k, domain = len(box.corners), density.local_domain
    free = np.array(np.meshgrid(*np.linspace(*box.corners.T, 3).T, indexing="ij"))
    phi = domain.from_free(free.reshape(k, 1, -1))
    information = integrate(density, phi, kinds.values, 2).information
    true = log_scale_of(point_of(density, phi), information)
    slopes = []
    for axis in range(k):
        rises = np.diff(true.reshape(k, len(kinds), *free.shape[1:]), axis=2 + axis)
        rises = rises.reshape(k, len(kinds), -1)
        is_linear = np.ptp(rises, axis=-1, keepdims=True) < _LINEAR
        slopes.append(np.where(is_linear, rises[..., :1], 0.0) / (np.ptp(free[axis]) / 2))

    def linear_part(phi: Array) -> Array:
        return np.sum(np.array(slopes) * domain.to_free(phi)[:, None], axis=0)

    level = np.fmin.reduce(true - linear_part(phi), axis=-1, keepdims=True)
    return lambda phi: level + linear_part(phi)


def _centre_and_width(density: Density, phi: Array, others: dict[str, Array]) -> Array:
    """The centre and the log of the width (2, kinds, K), or NaN where the model is not regular."""
    sound = is_sound(density, integrate(density, phi, others, 3, directly=True))
    region = _region(density, phi, others)
    nodes = place_nodes(density, region, _REACH)
    points = nodes.points
    height = evaluate(density, region, points, 0)[0] + points.log_jacobian
    log_weight = _TEMPER * height + nodes.log_weight - points.log_jacobian
    log_weight = np.where(log_weight < np.inf, log_weight, -np.inf)
    weight = np.exp(log_weight - log_weight.max(axis=0))
    on_line = np.where(weight > 0, Interval(*region[2:]).position(points), 0.0)
    centre = np.average(on_line, 0, weight)
    log_width = np.log(np.average((on_line - centre) ** 2, 0, weight)) / 2
    return np.where(sound, np.reshape([centre, log_width], (2, *sound.shape)), np.nan)


def _region(density: Density, phi: Array, others: dict[str, Array]) -> Region:
    """The whole support, with each kind and point as one lane."""
    lanes = np.broadcast_shapes(phi.shape[1:], *(array.shape for array in others.values()))
    features = {name: broadcast(array, lanes).ravel() for name, array in others.items()}
    return whole_support(
        density, broadcast(phi, (len(phi), *lanes)).reshape(len(phi), -1), features
    )


class _Sweep(NamedTuple):
    """How to take the values at the Chebyshev points of every cell."""

    model: RowModel
    scales: RowTable
    kinds: Kinds
    tolerance: float
    ends: tuple[float, float]  # Of the axis.
    cells: int  # How many there are,
    known: int  # and in how many the survival function is not too small.

    @classmethod
    def fine_enough(
        cls, model: RowModel, scales: RowTable, kinds: Kinds, box: Box
    ) -> "_Sweep | None":
        """The one with the fewest cells that will do at the corners of the box."""
        corners = np.array(list(itertools.product(*box.corners))).T
        phi = model.density.local_domain.from_free(corners)[:, None]
        sweep = cls(model, scales, kinds, box.tolerance, (0.0, 0.0), 0, 0)
        centre, log_width = sweep._scales_at(phi)[-2:]
        _, mass = find_mass(model.density, _region(model.density, phi, kinds.values), _REACH)
        reach = mass.centre + mass.width * stretch(np.stack([mass.first, mass.last]))[0]
        ends = unstretch((reach - centre) / np.exp(log_width))
        for count in _CELLS:
            sweep = sweep._replace(
                ends=(float(ends.min()), float(ends.max())), cells=count, known=count
            )
            values = sweep.standardised(phi, kinds.values)[0]
            log_survival = values[-_derivatives_count(len(phi))].min(axis=(1, 2, 3))
            sweep = sweep._replace(known=int(np.count_nonzero(log_survival > _LEAST_LOG_SURVIVAL)))
            values, allowed = sweep.standardised(phi, kinds.values)
            last_term = np.einsum("t,vctkp->vckp", analysis(_TERMS)[-1], values)
            if (abs(last_term) <= _CHECK_SLACK * allowed.min(axis=2)).all():
                return sweep
        return None

    def standardised(self, phi: Array, others: dict[str, Array]) -> tuple[Array, Array]:
        """A `RowFunction`, whose values are (moments and then survival, cells, terms, kinds, K)."""
        density, scales = self.model.density, self._scales_at(phi)
        region = _region(density, phi, others)
        within_cell = (chebyshev.chebpts1(_TERMS) + 1) / 2
        places = np.ravel(np.arange(self.cells)[:, None] + within_cell) / self.cells
        first, last = self.ends
        widths = stretch(first + (last - first) * np.concatenate([[0], places, [1]]))[0][:, None]

        def of_lanes(lanes: slice) -> Array:
            part, own = take(region, lanes), scales[:, lanes]
            moments, survival = at_times(density, part, own[-2], np.exp(own[-1]) * widths)
            task = point_of(density, part.eta[:, None]), own[:-2, None]
            values = [pack_moments(*task, moments), pack_derivatives(*task, survival)]
            values[1][:, 1 + self.known * _TERMS :] = 0.0
            return np.concatenate(values)[:, 1:-1]

        values = in_parts(of_lanes, scales.shape[1], _LANES_AT_ONCE)
        values = values.reshape(len(values), self.cells, _TERMS, len(self.kinds), -1)
        # The first entry is the share of the information that is left.
        least = np.maximum(values[0], _SMALL_SHARE)
        return values, self.tolerance * np.maximum(abs(values), least)

    def tables(self, cells: RowTable) -> TimeTables:
        """The tables, from a series in φ for the values at each Chebyshev point."""
        *terms, _, kinds, _ = cells.coefficients.shape
        values = cells.coefficients.reshape(*terms, -1, self.cells, _TERMS, kinds)
        series = np.einsum("st,...ctk->s...kc", analysis(_TERMS), values)
        series = series.reshape(*series.shape[:-2], -1, 1)
        (first, last), split = self.ends, -_derivatives_count(len(terms))
        unset = np.zeros((1, 1))

        def table(series: Array, known: float) -> TimeTable:
            axis = np.array([first, (last - first) / self.cells, self.cells, known])[:, None]
            own = cells._replace(coefficients=np.ascontiguousarray(series))
            return TimeTable(self.scales, own, axis, unset, unset)

        moments = table(series[..., :split, :, :], np.inf)
        survival = table(series[..., split:, :, :], self.known)
        return TimeTables(self.model, self.kinds, moments, survival)

    def _scales_at(self, phi: Array) -> Array:
        """The tabulated scales (k + 2, lanes), which define the axis."""
        kind = np.arange(len(self.kinds))[:, None]
        scales, _ = self.scales.read(self.model, self.model.density.local_domain.to_free(phi), kind)
        return broadcast(scales, (len(scales), len(kind), phi.shape[-1])).reshape(len(scales), -1)


def _derivatives_count(k: int) -> int:
    """How many entries a value, a gradient and a Hessian have."""
    return 1 + k + k * (k + 1) // 2


def _agrees_with_quadrature(tables: TimeTables, tolerance: float) -> bool:
    """Whether both tables give what adaptive quadrature does, at random points and times."""
    model, density, cells = tables.model, tables.model.density, tables.moments.cells
    random = np.random.default_rng(0)
    free = cells.centre + cells.radius * random.uniform(-1, 1, (len(cells.centre), 1, _CHECKS))
    kind = random.integers(len(tables.kinds), size=(1, _CHECKS))
    features = {name: array[kind, 0] for name, array in tables.kinds.values.items()}
    point = density.local_domain.at(free)
    centre, log_width = tables.moments.scales.read(model, free, kind)[0][-2:]
    # Three widths under the cube of a normal density are nearly two of its deviations.
    shifts = np.exp(log_width) * random.normal(0, 3, kind.shape)
    on_support = Interval(*density.widest_ends(features)).points(centre, shifts)
    times = on_support.anchor + on_support.offset

    def agrees(table: TimeTable, pack: Callable[..., Array], integrated: object) -> bool:
        log_scale, values, holds = tables.at(table, features, times).read(model, free)
        right = pack(point, log_scale, integrated)
        allowed = _CHECK_SLACK * tolerance * np.maximum(abs(right), 1.0)
        return bool(((abs(values - right) <= allowed) | ~holds).all())

    moments = integrate(density, point.theta, features, 3, censor_at=times)
    tail = integrate(density, point.theta, features, 2, within=(times, np.full((1, 1), np.inf)))
    return agrees(tables.moments, pack_moments, moments) and agrees(
        tables.survival, pack_derivatives, tail.log_mass_derivatives()
    )
