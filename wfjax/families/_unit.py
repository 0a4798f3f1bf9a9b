"""Families on the unit interval."""

import jax.numpy as jnp
from jax.scipy.special import gammaln

from wfjax._core.arrays import Array
from wfjax._model.model import Model


def _beta(x: Array, a: Array, b: Array) -> Array:
    """Beta, with shapes `a` and `b` and mean `a / (a + b)`.

    Equals `scipy.stats.beta(a, b)`.
    """
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) + gammaln(a + b) - gammaln(a) - gammaln(b)


beta = Model(_beta, support="unit", constraints={"a": "positive", "b": "positive"}, name="beta")


def _kumaraswamy(x: Array, a: Array, b: Array) -> Array:
    """Kumaraswamy, with shapes `a` and `b`: the survival function is `(1 - x**a) ** b`.

    `x**a` follows `scipy.stats.beta(1, b)`.
    """
    return jnp.log(a * b) + (a - 1) * jnp.log(x) + (b - 1) * _log_one_less_power(x, a)


def _log_one_less_power(x: Array, a: Array) -> Array:
    """log(1 - x**a), which keeps its digits next to x = 1."""
    return jnp.log(-jnp.expm1(a * jnp.log(x)))


def _kumaraswamy_logsf(x: Array, a: Array, b: Array) -> Array:
    return b * _log_one_less_power(x, a)


kumaraswamy = Model(
    _kumaraswamy,
    support="unit",
    constraints={"a": "positive", "b": "positive"},
    logsf=_kumaraswamy_logsf,
    name="kumaraswamy",
)
