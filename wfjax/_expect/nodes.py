"""Nodes and weights for an integral or a sum over part of a density's support."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from wfjax._core.arrays import (
    ABSENT,
    Array,
    ArrayLike,
    Mask,
    abs,
    broadcast,
    choose,
    common_shape,
    frozen,
    namespace,
    take,
)
from wfjax._expect.coordinates import NIL, Interval, Points
from wfjax._expect.locate import Place, locate, stretch
from wfjax._graph.anchor import ANCHOR, LOG_OFFSET, OFFSET
from wfjax._graph.ops import OPS
from wfjax._graph.program import Inputs, Program, name_variables
from wfjax._model.density import Density, lanes_first

BASIS = "#basis"  # A feature: the directions (m, m) along which to differentiate.
_HEAD = 32  # Integers at each end of a long range that are always summed one by one.
_RAMP_CAUTION = 30.0  # Until the nodes resolve the ramp, halving them understates the error.
_RAMP = 2.2 * np.sqrt(2)  # Gentle enough that, past the ramp, the sum equals the integral.


class Rule(NamedTuple):
    nodes: int
    drop: float | None  # How far below its top the density is cut off. None sums from the lowest.
    split: bool = False  # Whether to give each piece between the density's landmarks its own nodes.
    between: tuple[float, ...] = ()  # More points after each node, as shares of a step.


class Region(NamedTuple):
    """One member of the family on each lane, and the part of its support to cover."""

    eta: Array
    features: dict[str, Array]
    lower: ArrayLike
    upper: ArrayLike


class Nodes(NamedTuple):
    points: Points
    log_weight: Array
    alternation: Array  # Signs whose sum is the change on dropping every other node.
    edge: Array  # Marks the nodes beyond which mass is left out. An exact sum has neither.


def evaluate(density: Density, region: Region, points: Points, order: int) -> list[Array]:
    """The log-density and its derivatives at the points."""
    terms = _evaluate(density, region, points, order)
    if (basis := region.features.get(BASIS)) is None or not order:
        return terms
    score = np.einsum("ail,anl->inl", basis, terms[1])
    half = np.einsum("ail,abnl->ibnl", basis, terms[2])
    return [terms[0], score, np.einsum("bjl,ibnl->ijnl", basis, half)]


def _evaluate(density: Density, region: Region, points: Points, order: int) -> list[Array]:
    inputs = lanes_first(region.features, 1)
    if density.support.discrete:
        inputs[density.x.data] = points.anchor + points.offset
        return density.plain(region.eta[:, None], inputs, order)
    inputs.update(zip((ANCHOR.data, OFFSET.data, LOG_OFFSET.data), points, strict=False))
    graph = density.above_zero if _is_from_zero(region, points) else density.at_offset
    return graph(region.eta[:, None], inputs, order)


def _is_from_zero(region: Region, points: Points) -> bool:
    """Whether each point is a positive offset from nil, so that its anchor can be left out."""
    is_fixed = isinstance(region.lower, float) and isinstance(region.upper, float)
    if not (is_fixed and (region.lower, region.upper) == (0, np.inf)):
        return False
    # Points that were placed on a piece of the region are anchored at that piece's ends.
    return namespace(points.anchor) is not np or not np.any(points.anchor)


def on_lanes(program: Program, density: Density, region: Region, others: Inputs) -> list[Array]:
    return program(
        {
            **others,
            **lanes_first(region.features, 1),
            **name_variables(density.variables, region.eta),
        }
    )


def in_pieces(density: Density, region: Region) -> tuple[Region, int]:
    """The region cut at the landmarks, one piece's lanes after another's, and how many pieces."""
    if not density.landmarks.roots:
        return region, 1
    xp, lanes = namespace(region.eta), region.eta.shape[1:]
    lower, upper = (xp.broadcast_to(end, lanes) for end in region[2:])
    marks = xp.stack(
        [xp.broadcast_to(m, lanes) for m in on_lanes(density.landmarks, density, region, {})]
    )
    inside = (marks > lower) & (marks < upper)
    cuts = xp.concatenate(
        [lower[None], xp.sort(xp.where(inside, marks, upper), axis=0), upper[None]]
    )
    eta, features = take(region[:2], np.tile(np.arange(lanes[0]), len(cuts) - 1))
    eta = xp.broadcast_to(eta, (len(eta), cuts[1:].size))
    return Region(eta, features, cuts[:-1].ravel(), cuts[1:].ravel()), len(cuts) - 1


def without_empty(density: Density, region: Region) -> tuple[Region, Mask | bool]:
    """The region with a stand-in on each lane that covers nothing, and which those are."""
    lower, upper = region[2:]
    empty = (lower > upper) | (lower == np.inf) if density.support.discrete else lower >= upper
    if isinstance(empty, bool):
        return region, empty
    where = namespace(empty).where
    return region._replace(lower=where(empty, 0.0, lower), upper=where(empty, 1.0, upper)), empty


def place_nodes(density: Density, region: Region, rule: Rule) -> Nodes:
    if density.support.discrete:
        return _for_integers(density, region, rule)
    return _trapezoid(*find_mass(density, region, rule), rule.nodes, rule.between)


def find_mass(density: Density, region: Region, rule: Rule) -> tuple[Interval, Place]:
    assert rule.drop is not None
    still = jax.tree.map(frozen, region) if namespace(*region.eta[:1]) is not np else region
    interval = Interval(frozen(region.lower), frozen(region.upper))

    def height(centre: Array, shift: Array) -> Array:
        points = interval.points(centre, shift)
        value = frozen(evaluate(density, still, points, 0)[0]) + points.log_jacobian
        valid = value < np.inf
        if density.support.discrete:
            valid = valid & (abs(points.offset) < density.largest_count)
        shape = common_shape(centre.shape, np.shape(shift))
        return broadcast(namespace(value).where(valid, value, -np.inf), shape)

    # A location parameter points at a peak that the survey could miss.
    hints = interval.coordinate(still.eta[:8])
    place = locate(height, hints, interval.whole_line, max(rule.nodes // 6, 24), rule.drop)
    return (interval if still is region else Interval(region.lower, region.upper)), place


@functools.cache
def _grid(count: int, between: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    index = np.repeat(np.arange(count), 1 + len(between))[:, None]
    steps = index + np.tile((0.0, *between), count)[:, None]
    return steps / (count - 1), (-1.0) ** index, 1.0 * (index % (count - 1) == 0)


def _trapezoid(
    interval: Interval, place: Place, count: int, between: tuple[float, ...] = ()
) -> Nodes:
    fraction, alternation, edge = _grid(count, between)
    span = place.last - place.first
    shift, log_slope = stretch(place.first + span * fraction)
    points = interval.points(place.centre, place.width * shift)
    log_step = namespace(span).log(place.width * span / (count - 1))
    return Nodes(points, points.log_jacobian + log_slope + log_step, alternation, edge)


def longest_range(region: Region) -> float:
    """How many integers the longest range holds, if that is known now."""
    if namespace(region.lower, region.upper) is not np:
        return np.inf
    return float(np.max(np.nan_to_num(region.upper - region.lower, posinf=np.inf))) + 1


def _at(x: Array, log_weight: Array, alternation: Array, edge: Array) -> Nodes:
    return Nodes(Points(NIL, x, NIL, NIL), log_weight, alternation, edge)


def _window(first: ArrayLike, lower: ArrayLike, upper: ArrayLike, count: int) -> Nodes:
    """`count` integers from `first`, of those from `lower` to `upper`."""
    xp = namespace(first, lower, upper)
    index = np.arange(count)[:, None]
    x = first + index
    # Several terms stand for what is cut, in case the mass skips some integers.
    cut = ((index < count // 8) & (first > lower)) | ((index >= count * 7 // 8) & (x[-1] < upper))
    return _at(x, xp.where(x <= upper, 0.0, -np.inf), np.zeros((count, 1)), 1.0 * cut)


def _for_integers(density: Density, region: Region, rule: Rule) -> Nodes:
    lower, upper = region.lower, region.upper
    xp = namespace(region.eta, lower, upper)
    if (count := longest_range(region)) <= rule.nodes:
        nodes = _window(lower, lower, upper, max(int(count), 1))
        return nodes._replace(alternation=ABSENT, edge=ABSENT)
    lowest = xp.where(lower > -np.inf, lower, xp.minimum(upper - rule.nodes, -(rule.nodes // 2)))
    if rule.drop is None or not density.smooth:
        return _window(lowest, lower, upper, rule.nodes)

    # The ends are summed. The rest is summed too if it fits, and otherwise integrated, with a
    # smooth ramp that hands the weight from the one to the other.
    interval, place = find_mass(density, region, rule)
    smooth = _trapezoid(interval, place, rule.nodes)
    x = smooth.points.anchor + smooth.points.offset
    first = xp.where(xp.isfinite(x[0]), xp.floor(x[0]), lowest) - rule.nodes // 8
    fits = (x[-1] - first < rule.nodes * 7 // 8) | (upper - lower < rule.nodes)
    first = xp.where(upper - lower < rule.nodes, lower, first)
    index = np.arange(_HEAD)[:, None]
    ends = xp.concatenate(xp.broadcast_arrays(lower + index, upper - index))
    once = xp.concatenate(
        xp.broadcast_arrays(lower + index <= upper, upper - index >= lower + _HEAD)
    ) & xp.isfinite(ends)
    ends = xp.where(once, ends, 0.0)
    erfc = OPS["erfc"].numpy if xp is np else OPS["erfc"].jax

    def summed_share(x: Array) -> Array:
        return (erfc((x - lower - _HEAD / 2) / _RAMP) + erfc((upper - x - _HEAD / 2) / _RAMP)) / 2

    def integrated() -> Nodes:
        share = xp.where(abs(x) < density.largest_count, xp.maximum(1 - summed_share(x), 0.0), 0.0)
        share = xp.where((x > lower + 1) & (x < upper - 1), share, 0.0)
        return _at(
            x, smooth.log_weight + xp.log(share), _RAMP_CAUTION * smooth.alternation, smooth.edge
        )

    inner = lower + _HEAD, upper - _HEAD
    body = choose(
        fits, lambda: _window(xp.maximum(first, inner[0]), *inner, rule.nodes), integrated
    )
    end_weight = xp.log(xp.where(fits, 1.0, summed_share(ends)) * once)

    def joined(at_ends: ArrayLike, in_body: Array) -> Array:
        lanes = region.eta.shape[-1]
        parts = (at_ends, 2 * _HEAD), (in_body, rule.nodes)
        return xp.concatenate([xp.broadcast_to(part, (rows, lanes)) for part, rows in parts])

    return _at(
        frozen(joined(ends, body.points.offset)),
        frozen(joined(end_weight, body.log_weight)),
        joined(0.0, body.alternation),
        joined(0.0, body.edge),
    )
