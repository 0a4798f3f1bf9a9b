"""Families on the positive half-line."""

import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr

from wfjax._core.arrays import Array, namespace
from wfjax._model.model import Model
from wfjax.families._real import LOG_ROOT_TWO_PI, normal
from wfjax.families._starts import spread


def _exponential(x: Array, rate: Array) -> Array:
    """Exponential, with mean 1 / `rate`.

    Equals `scipy.stats.expon(scale=1 / rate)`.
    """
    return jnp.log(rate) - rate * x


def _exponential_logsf(x: Array, rate: Array) -> Array:
    return -rate * x


exponential = Model(
    _exponential,
    support="positive",
    constraints={"rate": "positive"},
    logsf=_exponential_logsf,
    name="exponential",
)


def _gamma(x: Array, a: Array, scale: Array) -> Array:
    """Gamma, with shape `a` and mean `a * scale`.

    Equals `scipy.stats.gamma(a, scale=scale)`.
    """
    return (a - 1) * jnp.log(x / scale) - x / scale - jnp.log(scale) - gammaln(a)


gamma = Model(
    _gamma, support="positive", constraints={"a": "positive", "scale": "positive"}, name="gamma"
)


def _inverse_gamma(x: Array, a: Array, scale: Array) -> Array:
    """Inverse gamma: `scale` / x is gamma, with shape `a` and scale 1.

    Equals `scipy.stats.invgamma(a, scale=scale)`.
    """
    return -(a + 1) * jnp.log(x / scale) - scale / x - jnp.log(scale) - gammaln(a)


inverse_gamma = Model(
    _inverse_gamma,
    support="positive",
    constraints={"a": "positive", "scale": "positive"},
    name="inverse_gamma",
)


def _weibull(x: Array, k: Array, lam: Array) -> Array:
    """Weibull, with shape `k` and scale `lam`.

    Equals `scipy.stats.weibull_min(k, scale=lam)`.
    """
    return jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k


def _weibull_logsf(x: Array, k: Array, lam: Array) -> Array:
    return -((x / lam) ** k)


weibull = Model(
    _weibull,
    support="positive",
    constraints={"k": "positive", "lam": "positive"},
    logsf=_weibull_logsf,
    name="weibull",
)


def _rayleigh(x: Array, sigma: Array) -> Array:
    """Rayleigh, with mode `sigma`.

    Equals `scipy.stats.rayleigh(scale=sigma)`.
    """
    return jnp.log(x) - 2 * jnp.log(sigma) - 0.5 * (x / sigma) ** 2


def _rayleigh_logsf(x: Array, sigma: Array) -> Array:
    return -0.5 * (x / sigma) ** 2


rayleigh = Model(
    _rayleigh,
    support="positive",
    constraints={"sigma": "positive"},
    logsf=_rayleigh_logsf,
    name="rayleigh",
)


def _lognormal(x: Array, mu: Array, sigma: Array) -> Array:
    """Log-normal: log x has mean `mu` and standard deviation `sigma`.

    Equals `scipy.stats.lognorm(sigma, scale=exp(mu))`.
    """
    return normal.logpdf(jnp.log(x), mu, sigma) - jnp.log(x)


def _lognormal_logsf(x: Array, mu: Array, sigma: Array) -> Array:
    return log_ndtr((mu - jnp.log(x)) / sigma)


lognormal = Model(
    _lognormal,
    support="positive",
    constraints={"mu": "real", "sigma": "positive"},
    logsf=_lognormal_logsf,
    name="lognormal",
)


def _log_logistic(x: Array, k: Array, scale: Array) -> Array:
    """Log-logistic, with shape `k` and median `scale`.

    Equals `scipy.stats.fisk(k, scale=scale)`.
    """
    z = k * jnp.log(x / scale)
    return jnp.log(k) - jnp.log(x) + z - 2 * jnp.logaddexp(z, 0.0)


def _log_logistic_logsf(x: Array, k: Array, scale: Array) -> Array:
    return -jnp.logaddexp(k * jnp.log(x / scale), 0.0)


log_logistic = Model(
    _log_logistic,
    support="positive",
    constraints={"k": "positive", "scale": "positive"},
    logsf=_log_logistic_logsf,
    name="log_logistic",
)


def _inverse_gaussian(x: Array, mu: Array, lam: Array) -> Array:
    """Inverse Gaussian, with mean `mu` and shape `lam`: the variance is `mu**3 / lam`.

    Equals `scipy.stats.invgauss(mu / lam, scale=lam)`.
    """
    deviance = ((x - mu) / mu) ** 2 / x
    return 0.5 * jnp.log(lam) - 1.5 * jnp.log(x) - LOG_ROOT_TWO_PI - 0.5 * lam * deviance


inverse_gaussian = Model(
    _inverse_gaussian,
    support="positive",
    constraints={"mu": "positive", "lam": "positive"},
    name="inverse_gaussian",
)


def _lomax(x: Array, a: Array, scale: Array) -> Array:
    """Lomax, or Pareto of type II, with tail index `a` and scale `scale`.

    Equals `scipy.stats.lomax(a, scale=scale)`. Data with a light tail have no finite ML estimate:
    `generalized_pareto` covers those too.
    """
    return jnp.log(a / scale) - (a + 1) * jnp.log1p(x / scale)


def _lomax_logsf(x: Array, a: Array, scale: Array) -> Array:
    return -a * jnp.log1p(x / scale)


lomax = Model(
    _lomax,
    support="positive",
    constraints={"a": "positive", "scale": "positive"},
    logsf=_lomax_logsf,
    name="lomax",
)


def _generalized_gamma(x: Array, a: Array, c: Array, scale: Array) -> Array:
    """Stacy's generalised gamma: (x / `scale`) ** `c` is gamma, with shape `a` and scale 1.

    Equals `scipy.stats.gengamma(a, c, scale=scale)`. The power `c` may have either sign. Data that
    are close to log-normal have no finite ML estimate, since that is the limit as `a` grows.
    """
    z = c * jnp.log(x / scale)
    return jnp.log(jnp.abs(c)) - jnp.log(x) + a * z - jnp.exp(z) - gammaln(a)


def _generalized_gamma_start(x: Array) -> dict[str, Array]:
    # For a large shape, log x has skewness ∓1 / √a, and a variance of about (1 / a + 1 / 2a²) / c².
    xp = namespace(x)
    logs = xp.log(xp.where(x > 0, x, x.max()))
    skewness = (((logs - logs.mean()) / spread(logs)) ** 3).mean()
    a = 1 / xp.clip(skewness**2, 0.02, 2.0) + 0.5
    c = xp.where(skewness > 0, -1.0, 1.0) * xp.sqrt(1 / a + 0.5 / a**2) / spread(logs)
    return {"a": a, "c": c, "scale": xp.exp(logs.mean() - (xp.log(a) - 0.5 / a) / c)}


generalized_gamma = Model(
    _generalized_gamma,
    support="positive",
    constraints={"a": "positive", "c": "real", "scale": "positive"},
    init=_generalized_gamma_start,
    name="generalized_gamma",
)


def _birnbaum_saunders(x: Array, alpha: Array, scale: Array) -> Array:
    """Birnbaum-Saunders, for fatigue life, with shape `alpha` and median `scale`.

    Equals `scipy.stats.fatiguelife(alpha, scale=scale)`.
    """
    square = (x - scale) / scale * ((x - scale) / x) / alpha**2
    slope = jnp.log(x + scale) - jnp.log(2 * alpha) - 0.5 * jnp.log(scale) - 1.5 * jnp.log(x)
    return slope - LOG_ROOT_TWO_PI - 0.5 * square


def _birnbaum_saunders_logsf(x: Array, alpha: Array, scale: Array) -> Array:
    return log_ndtr((scale - x) / (alpha * jnp.sqrt(x * scale)))


birnbaum_saunders = Model(
    _birnbaum_saunders,
    support="positive",
    constraints={"alpha": "positive", "scale": "positive"},
    logsf=_birnbaum_saunders_logsf,
    name="birnbaum_saunders",
)
