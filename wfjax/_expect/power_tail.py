"""A tail that ends as a power of x. If it is near 1 / x², much of the mean lies beyond float64."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from wfjax._core.arrays import Array, Mask, abs
from wfjax._core.scale import Terms, composed, minus
from wfjax._expect.distribution import Distribution
from wfjax._model.density import lanes_first

# Distances from the mode, in its widths, at which a tail has its last form. Their squares fit.
_FAR = np.array([1e40, 1e80, 1e120])[:, None]
_NEAR = np.array([1e3, 1e6])[:, None]  # Here a difference of log-gammas still has its digits.
_SAME, _ROUGHLY_SAME = 1e-11, 0.01  # For powers: far out, and between near and far.
_SLOW = 0.1  # The quadrature can follow a tail with a larger excess to its end.
_FADE = 0.5  # The power of the distance with which the quadrature hands over to the closed form.


class PowerTail(NamedTuple):
    """Far out on one side, the density is proportional to |x| ** -(2 + excess)."""

    excess: Terms  # NaN on a lane where it is not.
    far: Array  # A distance from the mode that is so far out.
    log_density: Terms  # There, before any normalisation.
    is_slow: Mask  # Whether the mean is finite, but needs `faded` and `with_remainder`.

    @classmethod
    def of(cls, distribution: Distribution, side: int, order: int) -> "PowerTail":
        """On the `side` -1 or 1 of the mode."""
        density, members, region = distribution.density, distribution.members, distribution.support

        def at(widths: Array, order: int) -> tuple[Terms, Terms]:
            """The log-density at each distance, and the excess between each two."""
            x = members.mode + side * members.spread * widths
            x = np.round(x) if density.support.discrete else x
            inputs = {**lanes_first(members.features, 1), density.x.data: x}
            terms = density.plain(members.eta[:, None], inputs, order)
            terms = [np.broadcast_to(t, t.shape[:-2] + x.shape) for t in terms]
            power, *slopes = (np.diff(t, axis=-2) / -np.diff(np.log(widths), axis=0) for t in terms)
            return terms, [power - 2, *slopes]

        log_density, excess = at(_FAR, order)
        # A log-normal's tail can be heavy this far out too, but its power keeps changing.
        is_power = abs(excess[0][0] - excess[0][1]) < _SAME
        is_power &= np.isinf(region.upper if side > 0 else region.lower)
        if density.support.discrete:
            is_power &= abs(at(_NEAR, 0)[1][0][0] - excess[0][0]) < _ROUGHLY_SAME
        excess = [np.where(is_power, term[..., 0, :], np.nan) for term in excess]
        is_slow = (excess[0] > _SAME) & (excess[0] < _SLOW) & (not density.support.discrete)
        return cls(excess, members.spread * _FAR[0], [t[..., 0, :] for t in log_density], is_slow)

    @property
    def diverges(self) -> Mask:
        """Whether this tail's part in the mean is infinite."""
        return self.excess[0] <= _SAME

    def faded(self, distance: Array) -> Array:
        """The distance, as a factor in an integrand, with a slow tail faded out."""
        return distance / np.where(self.is_slow, 1 + (distance / self.far) ** _FADE, 1.0)

    def with_remainder(self, log_integral: Terms) -> Terms:
        """With what `faded` leaves out: far² f(far) (π / fade) / sin(π excess / fade)."""
        if not self.is_slow.any():
            return log_integral
        rate = np.pi / _FADE
        sine, cosine = np.sin(rate * self.excess[0]), np.cos(rate * self.excess[0])
        value = np.log(sine / rate) - 2 * np.log(self.far)
        divisor = composed(self.excess, value, rate * cosine / sine, -((rate / sine) ** 2))
        ratio = minus(minus(self.log_density, divisor), log_integral)
        share = expit(ratio[0])
        gain = composed(ratio, np.logaddexp(0, ratio[0]), share, share * (1 - share))
        return [a + np.where(self.is_slow, b, 0.0) for a, b in zip(log_integral, gain, strict=True)]
