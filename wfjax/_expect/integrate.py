"""Moments over part of the support, refined on each lane until they pass their check."""

import functools
import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import (
    ABSENT,
    Array,
    ArrayLike,
    abs,
    broadcast,
    common_shape,
    frozen,
    in_parts,
    namespace,
    put,
    take,
)
from wfjax._expect.at_risk import BETWEEN, AtRisk, moments_on_test
from wfjax._expect.coordinates import NIL, Points
from wfjax._expect.interpolate import MIN_LANES, interpolated
from wfjax._expect.moments import Moments, from_nodes
from wfjax._expect.nodes import (
    Nodes,
    Region,
    Rule,
    evaluate,
    find_mass,
    in_pieces,
    longest_range,
    on_lanes,
    place_nodes,
    without_empty,
)
from wfjax._model.density import Density, lanes_first

TOLERANCE = 1e-6
_MASS_TOLERANCE = 1e-7
_ROUNDING, _MAX_ROUNDING = 1e-14, 1e-3  # For each unit of the terms that cancel, and in all.
_ELEMENTS = 1 << 17  # Nodes times lanes times entries of the Hessian, in one pass.
_BUDGET = 2e7  # Nodes that one refinement may spend, unless the first pass spent more.
_FAR_END = 1e5  # A moving end this many times the parameters away is as good as infinite.


_Censoring = Array | AtRisk | None  # At a time, at failures, or never.


class Effort(NamedTuple):
    """The rules that NumPy tries in turn, and the one rule that JAX gets."""

    rules: tuple[Rule, ...]
    traced: Rule

    def in_pieces(self) -> "Effort":
        """The same, with nodes of its own for each piece between the density's landmarks."""
        *rules, traced = (rule._replace(split=True) for rule in (*self.rules, self.traced))
        return Effort(tuple(rules), traced)


_RULES = Rule(129, 48), Rule(257, 120), Rule(513, 300, True), Rule(2049, 700, True)
_FIRST_SUMS = Rule(48, None), Rule(192, None)
FULL = Effort((*_RULES, Rule(8193, 700, True), Rule(32769, 700, True)), Rule(513, 100, True))
QUICK = Effort(_RULES[:3], _RULES[1])


def few_values(density: Density) -> bool:
    """Whether an expectation is a sum of a few terms, whatever the parameters."""
    lower, upper = density.support.lower.number, density.support.upper.number
    if not density.support.discrete or lower is None or upper is None:
        return False
    return upper - lower < _FIRST_SUMS[0].nodes


def integrate(
    density: Density,
    eta: Array,
    features: dict[str, Array],
    order: int,
    effort: Effort = FULL,
    *,
    within: tuple[Array, Array] | None = None,
    censor_at: Array | None = None,
    at_risk: AtRisk | None = None,
    directly: bool = False,
) -> Moments:
    """Moments on each of the lanes (rows, R) of `eta` and `features`.

    They are over the values `within` (a, b], and of an observation censored at `censor_at`, or of a
    unit in a test with so many `at_risk`. Very many lanes are interpolated, unless they are wanted
    `directly`.
    """
    arrays = eta, features, within, censor_at, at_risk
    # Only a mass that should be one can show that a mode was missed.
    if (within is not None or density.source.normalize) and len(density.landmarks.roots) > 1:
        effort = effort.in_pieces()
    if density.traced:
        return _integrate(density, order, effort, jnp, *arrays)
    if namespace(*jax.tree.leaves(arrays)) is jnp:
        return _compiled(density, order, effort, jnp, *arrays)
    return _integrate(density, order, effort, np, *arrays, directly)


def _integrate(
    density: Density,
    order: int,
    effort: Effort,
    xp: ModuleType,
    eta: Array,
    features: dict[str, Array],
    within: tuple[Array, Array] | None,
    censor_at: Array | None,
    at_risk: AtRisk | None,
    directly: bool = False,
) -> Moments:
    limits = [*(within or ()), *([] if censor_at is None else [censor_at])]
    shape = common_shape(*(a.shape[-2:] for a in (eta, *features.values(), *limits)))

    def flat(array: Array) -> Array:
        return broadcast(array, array.shape[:-2] + shape).reshape(*array.shape[:-2], -1)

    def direct(eta: Array, features: dict[str, Array]) -> Moments:
        region = whole_support(density, eta, features)
        if within is not None:
            region = narrow(density, region, *map(flat, within))
        limit = (
            None if censor_at is None else censor_at[0] if censor_at.size == 1 else flat(censor_at)
        )
        if xp is jnp:
            return _apply(density, region, at_risk or limit, order, effort.traced)
        unit_mass = within is None and not density.source.normalize
        return _refine(density, (region, at_risk or limit), order, effort.rules, unit_mass)

    eta, features = xp.asarray(flat(eta)), {name: flat(a) for name, a in features.items()}
    alike = not directly and within is None and (censor_at is None or censor_at.size == 1)
    alike = alike and at_risk is None
    if xp is np and order == 3 and alike and eta.shape[1] >= MIN_LANES and not few_values(density):
        moments = interpolated(density, eta, features, direct, TOLERANCE)
    else:
        moments = direct(eta, features)
    return jax.tree.map(lambda array: array.reshape(array.shape[:-1] + shape), moments)


_compiled = jax.jit(_integrate, static_argnums=(0, 1, 2, 3))


@functools.lru_cache(maxsize=256)
def nodes_near(
    density: Density, eta: tuple[float, ...], features: tuple[tuple[str, float], ...]
) -> Nodes:
    """Nodes over a fixed support for one row, far enough into the tails to serve nearby too."""
    given: dict[str, Array] = {name: np.array([value]) for name, value in features}
    return place_nodes(density, whole_support(density, np.array(eta)[:, None], given), _RULES[1])


def on_nodes(
    density: Density, eta: Array, features: dict[str, Array], order: int, nodes: Nodes
) -> Moments | None:
    """What `integrate` gives for one row, if these nodes pass its checks on every lane."""
    region = whole_support(density, eta[:, 0], {name: a[0] for name, a in features.items()})
    terms = evaluate(density, region, nodes.points, min(order, 2))
    found = from_nodes(terms[0] + nodes.log_weight, terms[1:], order, nodes.alternation, nodes.edge)
    error = found.third_error if order == 3 else found.error
    if not ((error <= TOLERANCE) & (abs(found.log_mass) <= _MASS_TOLERANCE)).all():
        return None
    return jax.tree.map(lambda array: array[..., None, :], found)


def whole_support(density: Density, eta: Array, features: dict[str, Array]) -> Region:
    lower, upper = density.ends(eta, lanes_first(features, 1))
    if density.moving:
        xp, far = namespace(eta, lower, upper), _FAR_END * abs(eta).max(axis=0)
        lower = lower if isinstance(lower, float) else xp.where(lower < -far, -np.inf, lower)
        upper = upper if isinstance(upper, float) else xp.where(upper > far, np.inf, upper)
    return Region(eta, features, lower, upper)


def narrow(density: Density, region: Region, above: ArrayLike, up_to: ArrayLike) -> Region:
    """The part of the region in (above, up_to]."""
    xp = namespace(region.lower, region.upper, above, up_to)
    if density.support.discrete:
        above, up_to = xp.floor(above) + 1, xp.floor(up_to)
    return region._replace(
        lower=xp.maximum(region.lower, above), upper=xp.minimum(region.upper, up_to)
    )


def _refine(
    density: Density,
    task: tuple[Region, _Censoring],
    order: int,
    rules: tuple[Rule, ...],
    unit_mass: bool,
) -> Moments:
    m, count = task[0].eta.shape
    longest = math.inf
    if density.support.discrete:
        rules, longest = _FIRST_SUMS + rules, longest_range(task[0])

    def attempt(task: tuple[Region, _Censoring], count: int, rule: Rule) -> Moments:
        size = int(_ELEMENTS / max(min(rule.nodes, longest), 1) / (m * m if order else 1))
        if count <= size:
            return _apply(density, *task, order, rule)
        return in_parts(lambda part: _apply(density, *take(task, part), order, rule), count, size)

    def forgiven(moments: Moments, slack: Array) -> Moments:
        """Less the error that rounding in the log-density explains, which no rule can mend."""
        log_mass = moments.log_mass - unit_mass * np.clip(moments.log_mass, -slack, slack)
        third = np.maximum(moments.third_error - slack, 0) if order == 3 else ABSENT
        error = np.maximum(moments.error - slack, 0)
        return moments._replace(log_mass=log_mass, error=error, third_error=third)

    def shortfall(moments: Moments) -> np.ndarray:
        """The errors (2, lanes) up to the second moments, and up to the highest."""
        errors = np.stack([moments.error, moments.third_error if order == 3 else moments.error])
        if unit_mass:
            errors = np.maximum(errors, abs(moments.log_mass) * TOLERANCE / _MASS_TOLERANCE)
        return np.where(errors >= 0, np.maximum(errors, TOLERANCE), np.inf)

    best = attempt(task, count, rules[0])
    if longest <= rules[0].nodes:
        return best
    errors, slack = shortfall(best), np.zeros(count)
    lanes = np.flatnonzero(errors[1] > TOLERANCE)
    for rule in rules[1:]:
        if not lanes.size or lanes.size * rule.nodes > max(_BUDGET, 600 * count):
            break
        part = take(task, lanes)
        if rule is rules[1]:
            slack[lanes] = rounding_at_mode(density, part[0])
        finer = forgiven(attempt(part, lanes.size, rule), slack[lanes])
        new, old = shortfall(finer), errors[:, lanes]
        better = np.flatnonzero((new[0] < old[0]) | ((new[0] == old[0]) & (new[1] <= old[1])))
        put(best, lanes[better], take(finer, better))
        errors[:, lanes[better]] = new[:, better]
        # More nodes cannot mend rounding error or an infinite moment, but may find a lost hump.
        lost_mass = unit_mass & (finer.log_mass < -1e-2) & (finer.error > 0) & (finer.error < 1e-3)
        gained = (new < old / 2)[: 2 if rule.nodes < 2049 else 1].any(axis=0)
        hopeful = (
            (rule.nodes < 513)
            | gained
            | lost_mass
            | (isinstance(task[1], AtRisk) and rule.nodes < task[1].least_nodes)
            | (longest < 1e5)
            | (density.support.discrete and not density.smooth)
        )
        lanes = lanes[(errors[1, lanes] > TOLERANCE) & hopeful]
    return best


def rounding_at_mode(density: Density, region: Region) -> Array:
    """The rounding error in the log-density at its mode, within a limit."""
    region = without_empty(density, region)[0]
    interval, place = find_mass(density, region, _RULES[0])
    mode = interval.points(place.centre, NIL)
    terms = on_lanes(density.terms, density, region, {density.x.data: mode.anchor + mode.offset})
    size = sum(np.where(np.isfinite(term), abs(term), 0.0) for term in terms)
    return np.minimum(_ROUNDING * size, _MAX_ROUNDING)


def _apply(
    density: Density, region: Region, censoring: _Censoring, order: int, rule: Rule
) -> Moments:
    if censoring is None:
        nodes, terms = _at_nodes(density, region, order, rule)
        return from_nodes(terms[0], terms[1:], order, nodes.alternation, nodes.edge)
    if isinstance(censoring, AtRisk):
        nodes, terms = _at_nodes(density, region, order, rule._replace(between=BETWEEN))
        return moments_on_test(nodes, terms, rule.nodes, censoring, order)
    return _up_to_a_time(density, region, censoring, order, rule)


def _up_to_a_time(
    density: Density, region: Region, censor_at: Array, order: int, rule: Rule
) -> Moments:
    # A censored observation is one more node, whose log-density is the log of the tail's mass.
    tail = _apply(density, narrow(density, region, censor_at, np.inf), None, min(order, 2), rule)
    nodes, terms = _at_nodes(density, narrow(density, region, -np.inf, censor_at), order, rule)
    xp = namespace(terms[0], tail.log_mass)
    terms = [
        xp.concatenate([at_nodes, of_tail[..., None, :]], axis=-2)
        for at_nodes, of_tail in zip(terms, tail.log_mass_derivatives(), strict=True)
    ]
    marks = (a if a is ABSENT else namespace(a).pad(a, ((0, 1), (0, 0))) for a in nodes[2:])
    moments = from_nodes(terms[0], terms[1:], order, *marks)
    # The tail's error counts for less as it empties, though its score grows.
    extra = xp.nan_to_num(tail.error * xp.exp((tail.log_mass - moments.log_mass) / 2))
    return moments.with_error(extra)


def _at_nodes(
    density: Density, region: Region, order: int, rule: Rule
) -> tuple[Nodes, list[Array]]:
    """The nodes, and at each the log of its share of the mass, the score and the Hessian."""
    xp = namespace(region.eta)
    region, pieces = in_pieces(density, region) if rule.split else (region, 1)
    region, empty = without_empty(density, region)
    nodes = place_nodes(density, region, rule)
    points, log_weight = nodes.points, xp.where(empty, -np.inf, nodes.log_weight)
    if xp is jnp and not (nodes.alternation is None and isinstance(empty, bool)):
        points, log_weight = _without_far_nodes(density, region, points, log_weight, rule)
    terms = evaluate(density, region, points, min(order, 2))
    terms[0] = terms[0] + log_weight
    shape = common_shape(terms[0].shape, region.eta.shape[1:])

    def stacked(array: Array) -> Array:
        """With the pieces of each lane among its nodes."""
        array = broadcast(array, array.shape[:-2] + shape)
        return array.reshape(*array.shape[:-2], shape[0] * pieces, -1)

    if pieces > 1:
        nodes = nodes._replace(alternation=stacked(nodes.alternation), edge=stacked(nodes.edge))
    return nodes, [stacked(term) for term in terms]


def _without_far_nodes(
    density: Density, region: Region, points: Points, log_weight: Array, rule: Rule
) -> tuple[Points, Array]:
    """Move nodes of no weight to the top: in reverse mode, their overflow would spread."""
    heights = frozen(evaluate(density, region, points, 0)[0] + log_weight)
    heights = jnp.where(heights < np.inf, heights, -np.inf)
    kept = heights > heights.max(axis=0) - 2 * (rule.drop or 100)
    top = heights.argmax(axis=0)[None]

    def moved(array: Array) -> Array:
        array = jnp.broadcast_to(array, heights.shape)
        return jnp.where(kept, array, jnp.take_along_axis(array, top, axis=0))

    return jax.tree.map(moved, points), jnp.where(kept, log_weight, -np.inf)
