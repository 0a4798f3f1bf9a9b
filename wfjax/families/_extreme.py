"""Extreme-value families. The shape `xi` is positive for a heavy tail, and may pass through nil."""

import math

import jax.numpy as jnp

from wfjax._core.arrays import Array, ArrayLike, namespace
from wfjax._model.model import Model
from wfjax.families._starts import positive_or, quantiles, spread

# Both sides of this switch give three derivatives of log1p(t) / t to about 1e-11.
_SERIES_BELOW, _SERIES_TERMS = 0.05, 6


def _reduced(z: Array, xi: Array) -> Array:
    """log(1 + xi z) / xi, which is z at xi = 0 and maps each family to its member of shape nil."""
    t = xi * z
    small = jnp.abs(t) < _SERIES_BELOW
    # log1p(t) = 2 atanh(s) with s = t / (2 + t), a series that needs half the terms of Taylor's.
    near = jnp.where(small, t, 0.0)
    square = (near / (2 + near)) ** 2
    series: ArrayLike = 0.0
    for k in reversed(range(_SERIES_TERMS)):
        series = series * square + 2 / (2 * k + 1)
    return jnp.where(small, z * series / (2 + near), jnp.log1p(t) / jnp.where(small, 1.0, xi))


def _end(sigma: Array, xi: Array) -> Array:
    """The root of 1 + xi x / sigma. It is finite, and unused, at xi = 0."""
    return -sigma / jnp.where(xi == 0, 1.0, xi)


def _starting_shape(lower_gap: Array, upper_gap: Array, ratio: float) -> Array:
    """Solve upper_gap / lower_gap = ratio**xi, within shapes where the family is regular."""
    xp = namespace(lower_gap, upper_gap)
    return xp.clip(xp.log(upper_gap / lower_gap) / math.log(ratio), -0.3, 3.0)


def _covering(xi: Array, z: Array) -> Array:
    """Shrink `xi` towards nil until every standardised observation is well inside the support."""
    xp = namespace(xi, z)
    return xi / xp.maximum(1.0, (-xi * z).max() / 0.9)


def _gumbel(x: Array, mu: Array, sigma: Array) -> Array:
    """Gumbel, for maxima, with mode `mu` and scale `sigma`.

    Equals `scipy.stats.gumbel_r(mu, sigma)`.
    """
    z = (x - mu) / sigma
    return -jnp.log(sigma) - z - jnp.exp(-z)


def _gumbel_logsf(x: Array, mu: ArrayLike, sigma: ArrayLike) -> Array:
    # Beyond these limits the result is 0 or -z to rounding, and the exponentials would overflow.
    z = (x - mu) / sigma
    middle = jnp.where(z < -7, -7.0, jnp.where(z > 40, 40.0, z))
    return jnp.where(z > 40, -z, jnp.log(-jnp.expm1(-jnp.exp(-middle))))


gumbel = Model(
    _gumbel,
    support="real",
    constraints={"mu": "real", "sigma": "positive"},
    logsf=_gumbel_logsf,
    name="gumbel",
)


def _gev(x: Array, mu: Array, sigma: Array, xi: Array) -> Array:
    """Generalised extreme value, with location `mu`, scale `sigma` and shape `xi`.

    Equals `scipy.stats.genextreme(-xi, mu, sigma)`: note the sign. The information is finite only
    for `xi` above -1/2.
    """
    reduced = _reduced((x - mu) / sigma, xi)
    return -jnp.log(sigma) - (1 + xi) * reduced - jnp.exp(-reduced)


def _gev_logsf(x: Array, mu: Array, sigma: Array, xi: Array) -> Array:
    # A censoring time may lie beyond the end of the support, which moves with the parameters.
    z = (x - mu) / sigma
    inside = xi * z > -1
    value = _gumbel_logsf(_reduced(jnp.where(inside, z, 0.0), xi), 0.0, 1.0)
    return jnp.where(inside, value, jnp.where(xi > 0, 0.0, -jnp.inf))


def _gev_support(mu: Array, sigma: Array, xi: Array) -> tuple[Array, Array]:
    end = mu + _end(sigma, xi)
    return jnp.where(xi > 0, end, -jnp.inf), jnp.where(xi < 0, end, jnp.inf)


def _gev_start(x: Array) -> dict[str, Array]:
    # Quantiles, since moments need not exist. Where -log F is ratio, 1 and 1 / ratio, the middle
    # one is mu and the two gaps differ by the factor ratio**xi.
    ratio = 2.5
    lower, mu, upper = quantiles(x, math.exp(-ratio), math.exp(-1), math.exp(-1 / ratio))
    below, above = positive_or(mu - lower, spread(x)), positive_or(upper - mu, spread(x))
    sigma = (below * above) ** 0.5 / math.log(ratio)
    # A low outlier would make exp(-z) overflow.
    sigma = namespace(x).maximum(sigma, (mu - x.min()) / 4)
    xi = _covering(_starting_shape(below, above, ratio), (x - mu) / sigma)
    return {"mu": mu, "sigma": sigma, "xi": xi}


gev = Model(
    _gev,
    support=_gev_support,
    constraints={"mu": "real", "sigma": "positive", "xi": "real"},
    init=_gev_start,
    logsf=_gev_logsf,
    name="gev",
)


def _generalized_pareto(x: Array, sigma: Array, xi: Array) -> Array:
    """Generalised Pareto, for excesses over a threshold, with scale `sigma` and shape `xi`.

    Equals `scipy.stats.genpareto(xi, scale=sigma)`. The information is finite only for `xi` above
    -1/2.
    """
    return -jnp.log(sigma) - (1 + xi) * _reduced(x / sigma, xi)


def _generalized_pareto_logsf(x: Array, sigma: Array, xi: Array) -> Array:
    z = x / sigma
    inside = xi * z > -1
    return jnp.where(inside, -_reduced(jnp.where(inside, z, 0.0), xi), -jnp.inf)


def _generalized_pareto_support(sigma: Array, xi: Array) -> tuple[float, Array]:
    return 0.0, jnp.where(xi < 0, _end(sigma, xi), jnp.inf)


def _generalized_pareto_start(x: Array) -> dict[str, Array]:
    # The gaps from nil to the median and on to the upper quartile differ by the factor 2**xi.
    median, upper = quantiles(x, 0.5, 0.75)
    below, above = positive_or(median, spread(x)), positive_or(upper - median, spread(x))
    xi = _starting_shape(below, above, 2.0)
    sigma = below / (math.log(2) * 2 ** (xi / 2))
    return {"sigma": sigma, "xi": _covering(xi, x / sigma)}


generalized_pareto = Model(
    _generalized_pareto,
    support=_generalized_pareto_support,
    constraints={"sigma": "positive", "xi": "real"},
    init=_generalized_pareto_start,
    logsf=_generalized_pareto_logsf,
    name="generalized_pareto",
)
