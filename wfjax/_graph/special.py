"""Special functions in arithmetic that XLA vectorises.

On the CPU, XLA builds `polygamma` from many powers, and calls the C library for each logarithm.
These give the same values several times faster.
"""

import math

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import erfc, erfcx, gammaln
from numpy.polynomial import Polynomial

from wfjax._core.arrays import Array, ArrayLike, namespace
from wfjax._core.logarithm import log, log1p, polynomial

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFT = 10  # Stirling's series, with these terms, is exact to rounding from here up.
SERIES_FROM = 100.0  # Three terms of it suffice from here up.
_BETALN_CANCELS_FROM = 1e5  # A sum of three log-gammas is then off by 1e-10.


def logaddexp(a: Array, b: Array) -> Array:
    gap = jnp.where(a == b, 0.0, jnp.abs(a - b))
    return jnp.maximum(a, b) + log1p(jnp.exp(-gap))


def lgamma_positive(x: Array) -> Array:
    low = x < _SHIFT
    z = jnp.where(low, x + _SHIFT, x)
    skipped = jnp.where(low, math.prod(x + k for k in range(_SHIFT)), 1.0)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    series = polynomial(terms, 1 / (z * z)) / z
    value = (z - 0.5) * log(z) - z + 0.5 * math.log(2 * math.pi) + series - log(skipped)
    return jnp.where(x == math.inf, math.inf, jnp.where((x == 1) | (x == 2), 0.0, value))


def lgamma_in_numpy(x: Array) -> Array:
    """As JAX has it. SciPy's has the other sign at minus infinity."""
    return scipy.special.gammaln(np.where(x == -math.inf, 0.0, x))


def _reciprocal_powers(x: Array, power: int) -> Array:
    """Σ (x + k)^-power over the shift, with one division, since XLA gives each its own loop."""
    numerator: ArrayLike = 1.0
    denominator = (x + 1) ** power
    for k in range(2, _SHIFT):
        term = (x + k) ** power
        numerator, denominator = numerator * term + denominator, denominator * term
    return (numerator * x**power + denominator) / (denominator * x**power)


def polygamma_positive(order: int, x: Array) -> Array:
    xp, low = namespace(x), x < _SHIFT
    r = 1 / xp.where(low, x + _SHIFT, x)
    skipped = xp.where(low, _reciprocal_powers(x, order + 1), 0.0)
    terms = [
        b * math.factorial(2 * k + order - 1) / math.factorial(2 * k)
        for k, b in enumerate(_BERNOULLI, 1)
    ]
    leading = math.factorial(order - 1) * r**order if order else log(r)
    series = r ** (order + 2) * polynomial(terms, r * r)
    total = leading + math.factorial(order) * (r ** (order + 1) / 2 + skipped) + series
    return total if order % 2 else -total


def polygamma(order: int, x: Array) -> Array:
    """At any x, by the reflection ψ(x) = ψ(1 - x) - π cot πx and its derivatives."""
    xp = namespace(x)
    in_cotangent = Polynomial([0.0, math.pi])
    for _ in range(order):
        in_cotangent = -math.pi * Polynomial([1.0, 0.0, 1.0]) * in_cotangent.deriv()
    cotangent = 1 / xp.tan(math.pi * (x - xp.round(x)))
    right = polygamma_positive(order, xp.where(x < 0, 1 - x, x))
    left = (-1) ** order * right - polynomial(list(in_cotangent.coef), cotangent)
    at_pole = math.inf if order % 2 else math.nan
    return xp.where(x < 0, xp.where(x == xp.round(x), at_pole, left), right)


def stirling_gap(order: int, a: Array, b: Array) -> Array:
    """ψ(a) - ψ(a + b) for a large `a`, where ψ is polygamma, or for order -1 log-gamma.

    Stirling's series are subtracted term by term, so that a small `b` keeps its digits.
    """
    xp = namespace(a, b)
    log_ratio = xp.log1p(b / a)

    def power_gap(power: int) -> Array:
        return -xp.expm1(-power * log_ratio) * (1 / a) ** power

    series = sum(
        bernoulli
        * math.factorial(2 * k + order - 1)
        / math.factorial(2 * k)
        * power_gap(2 * k + order)
        for k, bernoulli in enumerate(_BERNOULLI[:3], 1)
    )
    if order < 0:
        return b - (a - 0.5) * log_ratio - b * xp.log(a + b) + series
    leading = math.factorial(order - 1) * power_gap(order) if order else log_ratio
    total = leading + math.factorial(order) * power_gap(order + 1) / 2 + series
    return total if order % 2 else -total


def is_pole(x: Array) -> Array:
    """Of the gamma function."""
    return (x <= 0) & (x == namespace(x).floor(x))


def betaln(a: Array, b: Array) -> Array:
    xp = namespace(a, b)
    lgamma = gammaln if xp is jnp else lgamma_in_numpy
    small, large = xp.minimum(a, b), xp.maximum(a, b)
    # Where two poles or two huge terms would cancel, the lesser argument is reflected.
    two_poles = is_pole(small) & is_pole(a + b)
    far_below = (small < -_BETALN_CANCELS_FROM) & (a + b < 0) & ~is_pole(small)
    reflects = (two_poles | far_below) & (large > 0)
    sines: ArrayLike = 0.0
    if xp is jnp or far_below.any():
        turn = small - xp.round(small)
        ratio = xp.sin(math.pi * (turn + large % 1)) / xp.sin(math.pi * turn)
        sines = xp.where(reflects & far_below, xp.log(abs(ratio)), 0.0)
    small = xp.where(reflects, 1 - a - b, small)
    small, large = xp.minimum(small, large), xp.maximum(small, large)
    cancels = (large > _BETALN_CANCELS_FROM) & (small + large > SERIES_FROM)
    gap = xp.where(cancels, stirling_gap(-1, large, small), lgamma(large) - lgamma(small + large))
    value = xp.where(large == math.inf, -small * math.inf, lgamma(small) + gap + sines)
    return xp.where(is_pole(small) | is_pole(large), math.inf, value)


def log_ndtr(x: Array) -> Array:
    z = x / math.sqrt(2)
    return jnp.where(x < 0, log(erfcx(-z) / 2) - z * z, log1p(-erfc(z) / 2))


def inverse_mills(x: Array) -> Array:
    """φ(x) / Φ(x), the derivative of `log_ndtr`."""
    return math.sqrt(2 / math.pi) / erfcx(-x / math.sqrt(2))
