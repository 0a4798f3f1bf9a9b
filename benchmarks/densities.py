"""Bare log-densities, as a user would write them."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln


def weibull(x: Any, k: Any, lam: Any) -> Any:
    return jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k


def gamma(x: Any, a: Any, scale: Any) -> Any:
    return (a - 1) * jnp.log(x) - x / scale - a * jnp.log(scale) - gammaln(a)


def beta(x: Any, a: Any, b: Any) -> Any:
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) + gammaln(a + b) - gammaln(a) - gammaln(b)


def student_t(x: Any, mu: Any, sigma: Any, df: Any) -> Any:
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(df * jnp.pi)
    return constant - jnp.log(sigma) - (df + 1) / 2 * jnp.log1p(((x - mu) / sigma) ** 2 / df)


def negative_binomial(x: Any, mu: Any, size: Any) -> Any:
    constant = gammaln(x + size) - gammaln(size) - gammaln(x + 1)
    return constant + size * jnp.log(size / (size + mu)) + x * jnp.log(mu / (size + mu))
