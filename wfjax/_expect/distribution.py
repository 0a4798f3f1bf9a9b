"""The distribution function and the hazard of a density, with derivatives in its parameters.

A probability comes from the tail that is not close to one, in logarithms, so that it keeps its
digits however far out it lies. It is NaN unless that integral settles, and the two tails add up.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from wfjax._core.arrays import Array, Mask, MaskLike, abs, put, take
from wfjax._core.scale import Scale, Terms, composed, minus
from wfjax._expect.coordinates import NIL
from wfjax._expect.humps import has_valley, slopes_of
from wfjax._expect.integrate import (
    FULL,
    QUICK,
    TOLERANCE,
    Effort,
    integrate,
    rounding_at_mode,
    whole_support,
)
from wfjax._expect.locate import Place
from wfjax._expect.moments import Moments
from wfjax._expect.nodes import Region, find_mass, without_empty
from wfjax._model.density import Density, lanes_first
from wfjax._model.design import Design

# One less a tail that is larger than this would lose a digit, so the other tail is integrated.
_LARGE_TAIL = 0.9
# A hazard is a difference of two logarithms, which keeps too few digits once they are below this.
_LEAST_LOG_DENSITY = -1e8
# Rounding ruins an integral with this log, but it is nil anyway.
_NO_MASS = 10 * _LEAST_LOG_DENSITY


class Members(NamedTuple):
    """One member of the family on each lane."""

    eta: Array  # (m, lanes): the local parameters.
    features: dict[str, Array]
    mode: Array  # That of the quadrature's coordinate. It tells one tail from the other.
    spread: Array  # About how far from the mode the density has fallen by a factor of e.
    log_mass: Terms  # What `normalize=True` takes from the log-density, and otherwise nil.
    place: Place
    has_valley: Mask


class Distribution:
    """Functions of `x` (lanes,). Their derivatives, up to `order`, are in the local parameters."""

    def __init__(self, density: Density, members: Members) -> None:
        self.density, self.members = density, members

    @classmethod
    def of(
        cls, density: Density, eta: Array, features: dict[str, Array], order: int
    ) -> "Distribution":
        m, lanes = eta.shape
        features = {
            name: np.broadcast_to(value, (*value.shape[:-1], lanes))
            for name, value in features.items()
        }
        region = without_empty(density, whole_support(density, eta, features))[0]
        interval, place = find_mass(density, region, FULL.rules[0])
        points = interval.points(place.centre, NIL)
        spread = place.width * np.exp(points.log_jacobian)
        log_mass: Terms = [np.zeros((m,) * depth + (lanes,)) for depth in range(order + 1)]
        if density.source.normalize:
            log_mass = _summed(_moments(density, region, None, order))
        mode, valley = points.anchor + points.offset, has_valley(density, region, place)
        return cls(density, Members(eta, features, mode, spread, log_mass, place, valley))

    @classmethod
    def on_row(cls, density: Density, design: Design, theta: Array, order: int) -> "Distribution":
        """For a design of one row, with a lane for each column of `theta` (d, lanes)."""
        features = {name: value[..., 0, :] for name, value in design.features.items()}
        return cls.of(density, design.local(theta)[:, 0], features, order)

    def on(self, lanes: np.ndarray) -> "Distribution":
        return Distribution(self.density, take(self.members, lanes))

    @functools.cached_property
    def support(self) -> Region:
        return whole_support(self.density, self.members.eta, self.members.features)

    @property
    def scale(self) -> Scale:
        rows = {name: value[..., None, :] for name, value in self.members.features.items()}
        return range_of(self.density, rows, len(self.members.mode))

    def log_density(self, x: Array, order: int) -> Terms:
        density, (eta, features, *_), log_mass = self.density, self.members, self.members.log_mass
        inputs = {**lanes_first(features, 1), density.x.data: x}
        terms = minus(density.plain(eta, inputs, order), log_mass[: order + 1])
        outside = density.outside(x, self.support.lower, self.support.upper) | np.isinf(x)
        return [np.where(outside, -np.inf, terms[0]), *terms[1:]]

    def log_odds(self, x: Array, order: int) -> Terms:
        """log P(X ≤ x) - log P(X > x)."""
        is_lower = x < self.members.mode
        tail = self._checked_tail(x, is_lower, order)
        if (large := np.flatnonzero(tail[0] > np.log(_LARGE_TAIL))).size:
            is_lower[large] = ~is_lower[large]
            put(tail, large, self.on(large)._checked_tail(x[large], is_lower[large], order))
        rest = -np.expm1(tail[0])
        terms = composed(tail, tail[0] - np.log(rest), 1 / rest, np.exp(tail[0]) / rest**2)
        return [np.where(is_lower, term, -term) for term in terms]

    def free_hazard(self, x: Array, order: int) -> Terms:
        """log f(x) / P(X > x). For whole numbers, that is the log-odds of P(X = x | X ≥ x)."""
        odds, log_density = self.log_odds(x, order), self.log_density(x, order)
        below, above = expit(odds[0]), expit(-odds[0])
        log_survival = composed(odds, -np.logaddexp(0, odds[0]), -below, -below * above)
        too_far = (log_density[0] < _LEAST_LOG_DENSITY) & (odds[0] > -_LEAST_LOG_DENSITY / 2)
        return [np.where(too_far, np.nan, term) for term in minus(log_density, log_survival)]

    def log_tail(self, x: Array, is_lower: MaskLike, order: int) -> Terms:
        """log P(X ≤ x) where it `is_lower`, and elsewhere log P(X > x). It may miss a hump."""
        found = _summed(_moments(self.density, self.support, _tail(x, is_lower), order))
        return minus(found, self.members.log_mass[: order + 1])

    def slopes(self) -> tuple[Region, int]:
        """The support in pieces, on each of which the density only rises or only falls."""
        return slopes_of(self.density, self.support, self.members.place)

    def _checked_tail(self, x: Array, is_lower: Mask, order: int) -> Terms:
        """`log_tail`, taken again by slopes if there may be more than one hump."""
        tail = self.log_tail(x, is_lower, order)
        other = _moments(self.density, self.support, _tail(x, ~is_lower), 0, QUICK).log_mass[0]
        sound = self._is_whole(np.logaddexp(tail[0], other - self.members.log_mass[0]))
        if (lanes := np.flatnonzero(~sound | self.members.has_valley)).size:
            again = self.on(lanes)._tail_by_slopes(x[lanes], is_lower[lanes], order)
            better = ~sound[lanes] | ~np.isnan(again[0])
            put(tail, lanes[better], [term[..., better] for term in again])
        return tail

    def _tail_by_slopes(self, x: Array, is_lower: Mask, order: int) -> Terms:
        region, pieces = self.slopes()
        # The pieces of a count hold their lower ends, which an integral leaves out.
        lower = region.lower - self.density.support.discrete

        def of_pieces(is_lower: Mask, order: int) -> Terms:
            above, up_to = (np.tile(end, pieces) for end in _tail(x, is_lower))
            within = np.maximum(above, lower), np.minimum(up_to, region.upper)
            found = _summed(_moments(self.density, region, within, order), pieces)
            return minus(found, self.members.log_mass[: order + 1])

        tail = of_pieces(is_lower, order)
        sound = self._is_whole(np.logaddexp(tail[0], of_pieces(~is_lower, 0)[0]))
        return [np.where(sound, term, np.nan) for term in tail]

    def _is_whole(self, log_probability: Array) -> Mask:
        """Whether it is one, but for the errors of two integrals and the density's own rounding."""
        excess = abs(log_probability) - 2 * TOLERANCE
        if (lanes := np.flatnonzero(excess > 0)).size:
            excess[lanes] -= np.ravel(rounding_at_mode(self.density, self.on(lanes).support))
        return excess <= 0


def range_of(density: Density, features: dict[str, Array], lanes: int) -> Scale:
    """The values that one row could take on each lane, at any value of the parameters."""
    return Scale(*(np.broadcast_to(end, (1, lanes))[0] for end in density.widest_ends(features)))


def _tail(x: Array, is_lower: MaskLike) -> tuple[Array, Array]:
    return np.where(is_lower, -np.inf, x)[None], np.where(is_lower, x, np.inf)[None]


def _moments(
    density: Density,
    region: Region,
    within: tuple[Array, Array] | None,
    order: int,
    effort: Effort = FULL,
) -> Moments:
    """On one row, whose axis they keep."""
    rows = {name: value[..., None, :] for name, value in region.features.items()}
    return integrate(density, region.eta[:, None], rows, order, effort, within=within)


def _summed(found: Moments, pieces: int = 1) -> Terms:
    """The log of the pieces' total mass on each lane. NaN if one that counts does not settle."""
    error, log_mass, *slopes = (
        term.reshape(*term.shape[:-2], pieces, -1)
        for term in (found.error, *found.log_mass_derivatives())
    )
    whole = logsumexp(log_mass, axis=0)
    share = np.exp(log_mass - whole)

    def average(term: Array) -> Array:
        return np.where(share > 0, share * term, 0.0).sum(axis=-2)

    terms = [whole]
    if slopes:
        gradient = average(slopes[0])
        gap = slopes[0] - gradient[:, None]
        terms += [gradient, average(slopes[1] + gap * gap[:, None])]
    terms = [np.where(average(error) <= TOLERANCE, term, np.nan) for term in terms]
    return [np.where(whole < _NO_MASS, -np.inf, terms[0]), *terms[1:]]
