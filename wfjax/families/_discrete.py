"""Families on the integers."""

import jax.numpy as jnp
from jax.scipy.special import gammaln

from wfjax._core.arrays import Array
from wfjax._model.model import Model


def _bernoulli(x: Array, p: Array) -> Array:
    """Bernoulli: 1 with probability `p`, and otherwise 0.

    Equals `scipy.stats.bernoulli(p)`.
    """
    return x * jnp.log(p) + (1 - x) * jnp.log1p(-p)


bernoulli = Model(_bernoulli, support="binary", constraints={"p": "unit"}, name="bernoulli")


def _geometric(x: Array, p: Array) -> Array:
    """Geometric: the number of failures, from 0, before a success of probability `p`.

    Equals `scipy.stats.geom(p, loc=-1)`.
    """
    return jnp.log(p) + x * jnp.log1p(-p)


geometric = Model(_geometric, support="counts", constraints={"p": "unit"}, name="geometric")


def _poisson(x: Array, rate: Array) -> Array:
    """Poisson, with mean `rate`.

    Equals `scipy.stats.poisson(rate)`.
    """
    return x * jnp.log(rate) - rate - gammaln(x + 1)


poisson = Model(_poisson, support="counts", constraints={"rate": "positive"}, name="poisson")


def _zero_truncated_poisson(x: Array, rate: Array) -> Array:
    """A Poisson count of mean `rate`, seen only when it is at least 1.

    Equals `scipy.stats.poisson(rate)`, divided by its mass above 0.
    """
    return _poisson(x, rate) - jnp.log(-jnp.expm1(-rate))


zero_truncated_poisson = Model(
    _zero_truncated_poisson,
    support="positive_counts",
    constraints={"rate": "positive"},
    name="zero_truncated_poisson",
)


def _zero_inflated_poisson(x: Array, rate: Array, p: Array) -> Array:
    """Zero with probability `p`, and otherwise a Poisson count of mean `rate`.

    Equals `scipy.stats.poisson(rate)` times 1 - p, with p added at 0. Data with no excess of zeros
    have no ML estimate with `p` above 0.
    """
    counted = jnp.log1p(-p) + _poisson(x, rate)
    return jnp.where(x == 0, jnp.logaddexp(jnp.log(p), jnp.log1p(-p) - rate), counted)


zero_inflated_poisson = Model(
    _zero_inflated_poisson,
    support="counts",
    constraints={"rate": "positive", "p": "unit"},
    name="zero_inflated_poisson",
)


def _negative_binomial(x: Array, mu: Array, size: Array) -> Array:
    """Negative binomial, with mean `mu` and variance `mu + mu**2 / size`.

    Equals `scipy.stats.nbinom(size, size / (size + mu))`. Data that are not overdispersed have no
    finite ML estimate of `size`.
    """
    ways = gammaln(x + size) - gammaln(size) - gammaln(x + 1)
    return ways - size * jnp.log1p(mu / size) - x * jnp.log1p(size / mu)


negative_binomial = Model(
    _negative_binomial,
    support="counts",
    constraints={"mu": "positive", "size": "positive"},
    name="negative_binomial",
)
