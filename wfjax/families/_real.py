"""Families on the real line and on the circle."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln, i0e, log_ndtr

from wfjax._core.arrays import Array, namespace
from wfjax._model.model import Model
from wfjax.families._starts import positive_or, quantiles, spread

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _normal(x: Array, mu: Array, sigma: Array) -> Array:
    """Normal, with mean `mu` and standard deviation `sigma`.

    Equals `scipy.stats.norm(mu, sigma)`.
    """
    return -LOG_ROOT_TWO_PI - jnp.log(sigma) - 0.5 * ((x - mu) / sigma) ** 2


def _normal_logsf(x: Array, mu: Array, sigma: Array) -> Array:
    return log_ndtr((mu - x) / sigma)


normal = Model(
    _normal,
    support="real",
    constraints={"mu": "real", "sigma": "positive"},
    logsf=_normal_logsf,
    name="normal",
)


def _skew_normal(x: Array, mu: Array, sigma: Array, alpha: Array) -> Array:
    """Azzalini's skew normal, with location `mu`, scale `sigma` and slant `alpha`.

    Equals `scipy.stats.skewnorm(alpha, mu, sigma)`. A small sample often has no finite ML estimate
    of `alpha`, and the information is singular at `alpha` = 0.
    """
    return math.log(2) + _normal(x, mu, sigma) + log_ndtr(alpha * (x - mu) / sigma)


def _skew_normal_start(x: Array) -> dict[str, Array]:
    # By moments, with the skewness kept away from its limit of 0.995 and from the saddle at nil.
    xp = namespace(x)
    skewness = (((x - x.mean()) / spread(x)) ** 3).mean()
    size = xp.clip(abs(skewness), 0.02, 0.9)
    shift = xp.where(skewness < 0, -1.0, 1.0) * (2 * size / (4 - math.pi)) ** (1 / 3)
    delta = math.sqrt(math.pi / 2) * shift / xp.sqrt(1 + shift**2)
    return {
        "mu": x.mean() - shift * spread(x),
        "sigma": spread(x) * xp.sqrt(1 + shift**2),
        "alpha": delta / xp.sqrt(1 - delta**2),
    }


skew_normal = Model(
    _skew_normal,
    support="real",
    constraints={"mu": "real", "sigma": "positive", "alpha": "real"},
    init=_skew_normal_start,
    name="skew_normal",
)


def _logistic(x: Array, mu: Array, sigma: Array) -> Array:
    """Logistic, with mean `mu` and scale `sigma`.

    Equals `scipy.stats.logistic(mu, sigma)`.
    """
    z = (x - mu) / sigma
    return z - 2 * jnp.logaddexp(z, 0.0) - jnp.log(sigma)


def _logistic_logsf(x: Array, mu: Array, sigma: Array) -> Array:
    return -jnp.logaddexp((x - mu) / sigma, 0.0)


logistic = Model(
    _logistic,
    support="real",
    constraints={"mu": "real", "sigma": "positive"},
    logsf=_logistic_logsf,
    name="logistic",
)


def _cauchy(x: Array, mu: Array, sigma: Array) -> Array:
    """Cauchy, with median `mu` and scale `sigma`.

    Equals `scipy.stats.cauchy(mu, sigma)`.
    """
    return -math.log(math.pi) - jnp.log(sigma) - jnp.log1p(((x - mu) / sigma) ** 2)


cauchy = Model(
    _cauchy, support="real", constraints={"mu": "real", "sigma": "positive"}, name="cauchy"
)


def _student_t(x: Array, mu: Array, sigma: Array, df: Array) -> Array:
    """Student's t, with median `mu`, scale `sigma` and `df` degrees of freedom.

    Equals `scipy.stats.t(df, mu, sigma)`. Data with light tails have no finite ML estimate of `df`.
    """
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(math.pi * df)
    return constant - jnp.log(sigma) - (df + 1) / 2 * jnp.log1p(((x - mu) / sigma) ** 2 / df)


def _student_t_start(x: Array) -> dict[str, Array]:
    # Start from heavy tails, as the likelihood is nearly flat in a large df.
    lower, median, upper = quantiles(x, 0.25, 0.5, 0.75)
    quartile_gap = 1.48  # Of the standard t with 4 degrees of freedom.
    sigma = positive_or((upper - lower) / quartile_gap, spread(x))
    return {"mu": median, "sigma": sigma, "df": 4.0}


student_t = Model(
    _student_t,
    support="real",
    constraints={"mu": "real", "sigma": "positive", "df": "positive"},
    init=_student_t_start,
    name="student_t",
)


def _von_mises(x: Array, mu: Array, kappa: Array) -> Array:
    """Von Mises, for angles between -π and π, with direction `mu` and concentration `kappa`.

    Equals `scipy.stats.vonmises(kappa, mu)`. `mu` is defined up to a multiple of 2π.
    """
    # cos(d) - 1, written as a square, keeps its digits when the angles are concentrated.
    return -2 * kappa * jnp.sin((x - mu) / 2) ** 2 - jnp.log(2 * math.pi * i0e(kappa))


def _von_mises_start(x: Array) -> dict[str, Array]:
    xp = namespace(x)
    sine, cosine = xp.sin(x).mean(), xp.cos(x).mean()
    length = xp.clip(xp.hypot(sine, cosine), 0.01, 1 - 1e-5)
    # Approximately inverts length = I1(kappa) / I0(kappa).
    return {"mu": xp.arctan2(sine, cosine), "kappa": length * (2 - length**2) / (1 - length**2)}


von_mises = Model(
    _von_mises,
    support=(-math.pi, math.pi),
    constraints={"mu": "real", "kappa": "positive"},
    init=_von_mises_start,
    name="von_mises",
)
