"""The distribution function and the hazard of a density, with derivatives in its parameters.

Only the tail that is not close to one is integrated, and in logarithms, so that a probability
keeps its digits however far out it lies. A result whose integral does not settle is NaN.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from wfjax._core.arrays import Array, MaskLike, put, take
from wfjax._core.scale import Scale, Terms, composed, minus
from wfjax._expect.coordinates import NIL
from wfjax._expect.integrate import FULL, TOLERANCE, integrate, whole_support
from wfjax._expect.nodes import Region, find_mass, without_empty
from wfjax._model.density import Density, lanes_first
from wfjax._model.design import Design

# One less a tail that is larger than this would lose a digit, so the other tail is integrated.
_LARGE_TAIL = 0.9
# A hazard is a difference of two logarithms, which keeps too few digits once they are below this.
_LEAST_LOG_DENSITY = -1e8
_NO_MASS = (
    10 * _LEAST_LOG_DENSITY
)  # Rounding ruins an integral with this log, but it is nil anyway.


class Members(NamedTuple):
    """One member of the family on each lane."""

    eta: Array  # (m, lanes): the local parameters.
    features: dict[str, Array]
    mode: Array  # That of the quadrature's coordinate. It tells one tail from the other.
    spread: Array  # About how far from the mode the density has fallen by a factor of e.
    log_mass: Terms  # What `normalize=True` takes from the log-density, and otherwise nil.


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
            log_mass = _log_mass(density, eta, features, None, order)
        return cls(density, Members(eta, features, points.anchor + points.offset, spread, log_mass))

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
        density, (eta, features, *_, log_mass) = self.density, self.members
        inputs = {**lanes_first(features, 1), density.x.data: x}
        terms = minus(density.plain(eta, inputs, order), log_mass[: order + 1])
        outside = density.outside(x, self.support.lower, self.support.upper) | np.isinf(x)
        return [np.where(outside, -np.inf, terms[0]), *terms[1:]]

    def log_odds(self, x: Array, order: int) -> Terms:
        """log P(X ≤ x) - log P(X > x)."""
        is_lower = x < self.members.mode
        tail = self.log_tail(x, is_lower, order)
        if (large := np.flatnonzero(tail[0] > np.log(_LARGE_TAIL))).size:
            is_lower[large] = ~is_lower[large]
            put(tail, large, self.on(large).log_tail(x[large], is_lower[large], order))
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
        """log P(X ≤ x) where it `is_lower`, and elsewhere log P(X > x)."""
        eta, features, *_, log_mass = self.members
        within = np.where(is_lower, -np.inf, x)[None], np.where(is_lower, x, np.inf)[None]
        return minus(_log_mass(self.density, eta, features, within, order), log_mass[: order + 1])


def range_of(density: Density, features: dict[str, Array], lanes: int) -> Scale:
    """The values that one row could take on each lane, at any value of the parameters."""
    return Scale(*(np.broadcast_to(end, (1, lanes))[0] for end in density.widest_ends(features)))


def _log_mass(
    density: Density,
    eta: Array,
    features: dict[str, Array],
    within: tuple[Array, Array] | None,
    order: int,
) -> Terms:
    rows = {name: value[..., None, :] for name, value in features.items()}
    found = integrate(density, eta[:, None], rows, order, within=within)
    terms = [np.where(found.error <= TOLERANCE, t, np.nan) for t in found.log_mass_derivatives()]
    terms[0] = np.where(found.log_mass < _NO_MASS, -np.inf, terms[0])
    return [term[..., 0, :] for term in terms]
