"""Special functions that JAX lacks, for use in a log-density.

They broadcast, work under `jit` and `vmap`, and have every derivative in both arguments.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from numpy.polynomial import Polynomial

from wfjax._core.arrays import Array, ArrayLike, Numbers, frozen
from wfjax._graph.panels import NEGLIGIBLE, falling_integral

__all__ = ["log_bessel_i", "log_bessel_k"]

# From this value of √(v² + x²), so many terms of Debye's expansion are exact to rounding. Below it,
# so many of the power series are.
_DEBYE_FROM, _DEBYE_TERMS, _SERIES_TERMS = 50.0, 11, 80
_LARGEST_EXPONENT = 700.0  # The exponential of this is still finite, so nil times it is nil.


def log_bessel_k(v: Numbers, x: Numbers) -> jax.Array:
    """The logarithm of K_v(x), the modified Bessel function of the second kind.

    Args:
        v: The order, any real number.
        x: The argument. The result is infinite at zero, and NaN below it.

    Examples:
        >>> import wfjax as wf
        >>> print(f"{wf.special.log_bessel_k(0.5, 1000.0):.6f}")
        -1003.228086
    """
    return _log_k(jnp.asarray(v, float), jnp.asarray(x, float))


def log_bessel_i(v: Numbers, x: Numbers) -> jax.Array:
    """The logarithm of I_v(x), the modified Bessel function of the first kind.

    Args:
        v: The order, any real number. Below -1 the function can be negative, which gives NaN.
        x: The argument. The result is NaN below zero.

    Examples:
        >>> import wfjax as wf
        >>> print(f"{wf.special.log_bessel_i(0.5, 1000.0):.6f}")
        995.627184
    """
    return _log_i(jnp.asarray(v, float), jnp.asarray(x, float))


@jax.jit
@jnp.vectorize
def _log_k(v: Array, x: Array) -> Array:
    """From the integral of cosh(v t) exp(-x cosh t) over t > 0."""
    is_end, at_end = (x == 0) | (x == jnp.inf), jnp.where(x == 0, jnp.inf, -jnp.inf)
    v, x = jnp.where(v < 0, -v, v), jnp.where(is_end, 1.0, x)
    knee = frozen(jnp.arcsinh((v + 1) / x))  # The integrand falls fast beyond this.

    def exponent(s: Array) -> Array:
        rise_of_cosh = 2 * jnp.sinh(knee + s / 2) * jnp.sinh(s / 2)
        return v * s - x * rise_of_cosh + jnp.log1p(jnp.exp(-2 * v * (knee + s)))

    height = x * jnp.cosh(knee)
    beyond = 2 * jnp.arcsinh(jnp.sqrt(NEGLIGIBLE / 2 / height))
    integral = falling_integral(exponent, beyond) + falling_integral(lambda s: exponent(-s), knee)
    value = jnp.where(x > 0, v * knee - height + jnp.log(integral / 2), jnp.nan)
    return jnp.where(is_end, at_end, value)


@jax.jit
@jnp.vectorize
def _log_i(v: Array, x: Array) -> Array:
    is_end = (x == 0) | (x == jnp.inf)
    at_end = jnp.where(x == 0, _log_i_at_zero(v, x), jnp.inf)
    x = jnp.where(is_end, 1.0, x)
    # Each form gets harmless arguments where the other serves, since `grad` would spread a NaN.
    is_large = v * v + x * x >= _DEBYE_FROM**2
    by_series = _power_series(
        jnp.where(jnp.abs(v) < _DEBYE_FROM, v, 0.0), jnp.where(is_large, 1.0, x)
    )
    by_debye = _debye(v, jnp.where(is_large, x, _DEBYE_FROM))
    value = jnp.where(x > 0, jnp.where(is_large, by_debye, by_series), jnp.nan)
    return jnp.where(is_end, at_end, value)


def _log_i_at_zero(v: Array, x: Array) -> Array:
    """Order 0 is smooth there, and keeps its curvature."""
    pole = jnp.where(_sin_pi(-v) > 0, jnp.inf, jnp.nan)
    return jnp.where(v == 0, x * x / 4, jnp.where((v > 0) | (v == jnp.round(v)), -jnp.inf, pole))


def _power_series(v: Array, x: Array) -> Array:
    """log Σ (x / 2)^(2k + v) / (k! Γ(k + v + 1))."""
    k = np.arange(float(_SERIES_TERMS))
    # By reflection, 1 / Γ(z) = Γ(1 - z) sin(πz) / π. That form passes smoothly through its zeros.
    z = v + (k + 1)
    reflects = z < 0.5
    log_gamma = gammaln(jnp.where(reflects, 1 - z, z))
    factors = jnp.where(reflects, _sin_pi(v) * (-1) ** (k + 1) / math.pi, 1.0)
    log_coefficients = jnp.where(reflects, log_gamma, -log_gamma) - _LOG_FACTORIALS
    log_half = jnp.log(x / 2)
    log_terms = 2 * k * log_half + log_coefficients
    top = frozen(jnp.where(factors == 0, -_LARGEST, log_terms).max())
    return v * log_half + top + jnp.log(jnp.sum(factors * _bounded_exp(log_terms - top)))


def _debye(v: Array, x: Array) -> Array:
    """The uniform expansion (DLMF 10.41), with I_-v = I_v + (2 / π) sin(πv) K_v."""
    order = jnp.where(v < 0, -v, v)
    longer = frozen(jnp.maximum(order, x))  # So that the squares do not overflow.
    radius = longer * jnp.sqrt((order / longer) ** 2 + (x / longer) ** 2)
    exponent = radius + order * (jnp.log(x) - jnp.log(order + radius))
    k, terms = np.arange(float(_DEBYE_TERMS)), _DEBYE[-1]
    for coefficients in _DEBYE[-2::-1]:
        terms = terms * (order / radius) ** 2 + coefficients
    terms = terms * jnp.exp(-k * jnp.log(radius))
    of_i, of_k = jnp.sum(terms), 2 * _sin_pi(order) * jnp.sum(terms * (-1) ** k)
    of_k = jnp.where(v < 0, of_k, 0.0)
    top = frozen(jnp.where(of_k == 0, exponent, abs(exponent)))
    total = of_i * jnp.exp(exponent - top) + of_k * _bounded_exp(-exponent - top)
    return top + jnp.log(total) - jnp.log(2 * math.pi * radius) / 2


def _sin_pi(v: Array) -> Array:
    """sin(πv), which is exactly nil at a whole number."""
    whole = jnp.round(v)
    is_even = whole == 2 * jnp.floor(whole / 2)
    return jnp.where(is_even, 1.0, -1.0) * jnp.sin(math.pi * (v - whole))


def _bounded_exp(x: ArrayLike) -> Array:
    return jnp.exp(jnp.where(x > _LARGEST_EXPONENT, _LARGEST_EXPONENT, x))


def _debye_coefficients() -> np.ndarray:
    """Entry (j, k) multiplies p^(k + 2j) in Debye's polynomial U_k(p)."""
    p, polynomial = Polynomial([0.0, 1.0]), Polynomial([1.0])
    table = np.zeros((_DEBYE_TERMS, _DEBYE_TERMS))
    for k in range(_DEBYE_TERMS):
        table[: k + 1, k] = polynomial.coef[k::2]
        from_slope = p**2 * (1 - p**2) * polynomial.deriv() / 2
        polynomial = from_slope + ((1 - 5 * p**2) * polynomial).integ() / 8
    return table


_DEBYE = _debye_coefficients()
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(_SERIES_TERMS)])
_LARGEST = np.finfo(float).max
