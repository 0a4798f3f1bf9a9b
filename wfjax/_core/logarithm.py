"""Logarithms in arithmetic that XLA vectorises.

On the CPU, XLA calls the C library once per element for a float64 `log`. These give the same
values several times faster.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wfjax._core.arrays import Array, ArrayLike

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def polynomial(coefficients: list[float], x: Array) -> ArrayLike:
    """Σ c_k x^k, by Horner's rule."""
    total: ArrayLike = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _reduce(x: Array) -> tuple[Array, Array]:
    """(e, f) with x = 2^e (1 + f), and 1 + f between √½ and √2."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    return exponent.astype(jnp.int32).astype(jnp.float64), mantissa - 1.0


def _log_reduced(x: Array, exponent: Array, fraction: Array) -> Array:
    """log x = e log 2 + 2 atanh(s), with s = f / (2 + f)."""
    s = fraction / (2.0 + fraction)
    series = polynomial([2 / (2 * k + 1) for k in range(11)], s * s)
    value = exponent * math.log(2) + s * series
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


@jax.custom_jvp
def log(x: Array) -> Array:
    return _log_reduced(x, *_reduce(x))


@jax.custom_jvp
def log1p(x: Array) -> Array:
    exponent, fraction = _reduce(1.0 + x)
    return _log_reduced(1.0 + x, exponent, jnp.where(exponent == 0, x, fraction))


# The bits of a float have no derivative, so JAX is told these.
log.defjvps(lambda change, _, x: change / x)
log1p.defjvps(lambda change, _, x: change / (1.0 + x))
