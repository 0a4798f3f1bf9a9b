"""The incomplete gamma and beta functions of scalars, with every derivative in their shapes.

JAX has one such derivative of `gammainc`, and none of `betainc`. Each function here integrates the
density over the tail that is the smaller, or nearly so, in the logarithm of its variable.
"""

import jax.numpy as jnp
from jax.scipy.special import betaln, gammaln

from wfjax._core.arrays import Array, frozen
from wfjax._graph.panels import NEGLIGIBLE, falling_integral


def lower_gamma(a: Array, x: Array) -> Array:
    """`gammainc`."""
    tail, is_lower = _gamma_tail(a, x)
    return jnp.where(is_lower, tail, 1 - tail)


def upper_gamma(a: Array, x: Array) -> Array:
    """`gammaincc`."""
    tail, is_lower = _gamma_tail(a, x)
    return jnp.where(is_lower, 1 - tail, tail)


def _gamma_tail(a: Array, x: Array) -> tuple[Array, Array]:
    """The probability on one side of x, and whether that is the lower side."""
    is_lower, is_valid = x < a + 1, (a > 0) & (x >= 0)
    is_empty = (x == 0) | (x == jnp.inf)
    x = jnp.where(is_empty, 1.0, x)
    side = jnp.where(is_lower, -1.0, 1.0)
    # Downwards the exponent is under x - a s, and upwards it is under x (1 - cosh s).
    upwards = 2 * jnp.arcsinh(jnp.sqrt(NEGLIGIBLE / 2 / x))
    furthest = jnp.where(is_lower, (NEGLIGIBLE + x) / a, upwards)
    integral = falling_integral(lambda s: a * side * s - x * jnp.expm1(side * s), furthest)
    tail = jnp.exp(a * jnp.log(x) - x - gammaln(a)) * integral
    return jnp.where(is_valid, jnp.where(is_empty, 0.0, tail), jnp.nan), is_lower


def lower_beta(a: Array, b: Array, x: Array) -> Array:
    """`betainc`."""
    is_lower = x * (a + b + 2) < a + 1
    is_valid = (a > 0) & (b > 0) & (x >= 0) & (x <= 1)
    is_empty = (x == 0) | (x == 1)
    x = jnp.where(is_empty, 0.5, x)
    log_height = a * jnp.log(x) + b * jnp.log1p(-x) - betaln(a, b)

    # The upper tail is the lower tail of 1 - x, with the shapes exchanged.
    own, other = jnp.where(is_lower, a, b), jnp.where(is_lower, b, a)
    near, far = jnp.where(is_lower, x, 1 - x), jnp.where(is_lower, 1 - x, x)
    odds = near / far
    furthest = frozen((NEGLIGIBLE + other * odds) / own)
    integral = falling_integral(
        lambda s: (other - 1) * jnp.log1p(-odds * jnp.expm1(-s)) - own * s, furthest
    )
    tail = jnp.where(is_empty, 0.0, jnp.exp(log_height) * integral / far)
    return jnp.where(is_valid, jnp.where(is_lower, tail, 1 - tail), jnp.nan)
