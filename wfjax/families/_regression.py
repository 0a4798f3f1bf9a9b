"""Regressions on the linear predictor `eta = X @ beta + offset`.

A log-density sees one row of the covariates, and a start sees all of them. No intercept is added.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import expit, gammaln, log_ndtr

from wfjax._core.arrays import Array, ArrayLike, namespace
from wfjax._model.model import Model
from wfjax._model.support import integers
from wfjax.families._discrete import negative_binomial
from wfjax.families._real import normal
from wfjax.families._starts import least_squares, log_mean_exp, positive_or


def _logistic(y: Array, beta: Array, X: Array, offset: ArrayLike = 0.0) -> Array:
    """Logistic regression of a binary response, with log odds `eta = X @ beta + offset`.

    Equals `scipy.stats.bernoulli(expit(eta))`.
    """
    eta = X @ beta + offset
    return y * eta - jnp.logaddexp(eta, 0.0)


def _binary_start(y: Array, X: Array, offset: ArrayLike = 0.0) -> dict[str, Array]:
    return {"beta": namespace(y, X).zeros(X.shape[-1])}


logistic_regression = Model(
    _logistic,
    support="binary",
    constraints={"beta": "real"},
    init=_binary_start,
    name="logistic_regression",
)


def _probit(y: Array, beta: Array, X: Array, offset: ArrayLike = 0.0) -> Array:
    """Probit regression of a binary response, with predictor `eta = X @ beta + offset`.

    Equals `scipy.stats.bernoulli(norm.cdf(eta))`.
    """
    return log_ndtr((2 * y - 1) * (X @ beta + offset))


probit_regression = Model(
    _probit,
    support="binary",
    constraints={"beta": "real"},
    init=_binary_start,
    name="probit_regression",
)


def _binomial(y: Array, beta: Array, X: Array, trials: Array, offset: ArrayLike = 0.0) -> Array:
    """Successes out of the covariate `trials`, with log odds `eta = X @ beta + offset`.

    Equals `scipy.stats.binom(trials, expit(eta))`.
    """
    eta = X @ beta + offset
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return ways + y * eta - trials * jnp.logaddexp(eta, 0.0)


def _binomial_start(y: Array, X: Array, trials: Array, offset: ArrayLike = 0.0) -> dict[str, Array]:
    log_odds = namespace(y, trials).log((y + 0.5) / (trials - y + 0.5))
    return {"beta": least_squares(X, log_odds - offset)}


def _all_trials(trials: Array) -> Array:
    return trials


binomial_regression = Model(
    _binomial,
    support=integers(0, _all_trials),
    constraints={"beta": "real"},
    init=_binomial_start,
    name="binomial_regression",
)


def _poisson(y: Array, beta: Array, X: Array, offset: ArrayLike = 0.0) -> Array:
    """Poisson regression, with log mean `eta = X @ beta + offset`.

    Equals `scipy.stats.poisson(exp(eta))`. For rates, pass the log exposure as `offset`.
    """
    eta = X @ beta + offset
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def _poisson_start(y: Array, X: Array, offset: ArrayLike = 0.0) -> dict[str, Array]:
    xp = namespace(y)
    target = xp.log(y + 0.5) - offset
    # The shift matches the mean count, which a fit to logarithms misses.
    shift = xp.log(y.mean() + 0.5 / len(y)) - log_mean_exp(X @ least_squares(X, target) + offset)
    return {"beta": least_squares(X, target + shift)}


poisson_regression = Model(
    _poisson,
    support="counts",
    constraints={"beta": "real"},
    init=_poisson_start,
    name="poisson_regression",
)


def _negative_binomial(
    y: Array, beta: Array, size: Array, X: Array, offset: ArrayLike = 0.0
) -> Array:
    """Counts with mean `mu = exp(X @ beta + offset)` and variance `mu + mu**2 / size`.

    Equals `scipy.stats.nbinom(size, size / (size + mu))`.
    """
    return negative_binomial.logpdf(y, jnp.exp(X @ beta + offset), size)


def _negative_binomial_start(y: Array, X: Array, offset: ArrayLike = 0.0) -> dict[str, ArrayLike]:
    # Start overdispersed, as the likelihood is nearly flat in a large size.
    return {**_poisson_start(y, X, offset), "size": 1.0}


negative_binomial_regression = Model(
    _negative_binomial,
    support="counts",
    constraints={"beta": "real", "size": "positive"},
    init=_negative_binomial_start,
    name="negative_binomial_regression",
)


def _gaussian(y: Array, beta: Array, sigma: Array, X: Array, offset: ArrayLike = 0.0) -> Array:
    """Linear regression, with mean `eta = X @ beta + offset` and standard deviation `sigma`.

    Equals `scipy.stats.norm(eta, sigma)`.
    """
    return normal.logpdf(y, X @ beta + offset, sigma)


def _gaussian_start(y: Array, X: Array, offset: ArrayLike = 0.0) -> dict[str, Array]:
    beta = least_squares(X, y - offset)
    return {"beta": beta, "sigma": _root_mean_square(y - offset - X @ beta)}


def _gaussian_logsf(
    y: Array, beta: Array, sigma: Array, X: Array, offset: ArrayLike = 0.0
) -> Array:
    return log_ndtr((X @ beta + offset - y) / sigma)


gaussian_regression = Model(
    _gaussian,
    support="real",
    constraints={"beta": "real", "sigma": "positive"},
    init=_gaussian_start,
    logsf=_gaussian_logsf,
    name="gaussian_regression",
)


def _gamma(y: Array, beta: Array, a: Array, X: Array, offset: ArrayLike = 0.0) -> Array:
    """Gamma regression, with log mean `eta = X @ beta + offset` and shape `a` (dispersion 1 / a).

    Equals `scipy.stats.gamma(a, scale=exp(eta) / a)`.
    """
    z = jnp.log(y) - (X @ beta + offset)
    return a * (jnp.log(a) + z - jnp.exp(z)) - jnp.log(y) - gammaln(a)


def _gamma_start(y: Array, X: Array, offset: ArrayLike = 0.0) -> dict[str, Array]:
    target = namespace(y).log(y) - offset
    residuals = target - X @ least_squares(X, target)
    # The variance of log y is trigamma(a), or about 1 / a + 1 / a².
    variance = _root_mean_square(residuals) ** 2
    a = (1 + (1 + 4 * variance) ** 0.5) / (2 * variance)
    # The shift turns the mean of the logarithm into the logarithm of the mean.
    return {"beta": least_squares(X, target + log_mean_exp(residuals)), "a": a}


gamma_regression = Model(
    _gamma,
    support="positive",
    constraints={"beta": "real", "a": "positive"},
    init=_gamma_start,
    name="gamma_regression",
)


def _weibull(y: Array, beta: Array, k: Array, X: Array, offset: ArrayLike = 0.0) -> Array:
    """Weibull accelerated failure times, with log scale `eta = X @ beta + offset` and shape `k`.

    Equals `scipy.stats.weibull_min(k, scale=exp(eta))`. The scale of R's `survreg` is 1 / k.
    """
    z = k * (jnp.log(y) - (X @ beta + offset))
    return jnp.log(k) - jnp.log(y) + z - jnp.exp(z)


def _weibull_logsf(y: Array, beta: Array, k: Array, X: Array, offset: ArrayLike = 0.0) -> Array:
    return -jnp.exp(k * (jnp.log(y) - (X @ beta + offset)))


def _weibull_start(y: Array, X: Array, offset: ArrayLike = 0.0) -> dict[str, Array]:
    target = namespace(y).log(y) - offset
    residuals = target - X @ least_squares(X, target)
    # The variance of log y is π² / (6 k²), and the shift gives the ML intercept at that shape.
    k = math.pi / math.sqrt(6) / _root_mean_square(residuals)
    return {"beta": least_squares(X, target + log_mean_exp(k * residuals) / k), "k": k}


weibull_regression = Model(
    _weibull,
    support="positive",
    constraints={"beta": "real", "k": "positive"},
    init=_weibull_start,
    logsf=_weibull_logsf,
    name="weibull_regression",
)


def _beta(y: Array, beta: Array, phi: Array, X: Array, offset: ArrayLike = 0.0) -> Array:
    """Beta regression, with mean `mu = expit(X @ beta + offset)` and precision `phi`.

    Equals `scipy.stats.beta(mu * phi, (1 - mu) * phi)`. The variance is mu (1 - mu) / (1 + phi).
    """
    eta = X @ beta + offset
    a, b = phi * expit(eta), phi * expit(-eta)
    kernel = (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)
    return kernel + gammaln(phi) - gammaln(a) - gammaln(b)


def _beta_start(y: Array, X: Array, offset: ArrayLike = 0.0) -> dict[str, Array]:
    xp = namespace(y, X)
    shrunk = (y * (len(y) - 1) + 0.5) / len(y)  # A value next to 0 or 1 would dominate the fit.
    beta = least_squares(X, xp.log(shrunk / (1 - shrunk)) - offset)
    mean = 1 / (1 + xp.exp(-(X @ beta + offset)))
    phi = (mean * (1 - mean)).mean() / _root_mean_square(y - mean) ** 2 - 1
    return {"beta": beta, "phi": xp.maximum(phi, 0.5)}


beta_regression = Model(
    _beta,
    support="unit",
    constraints={"beta": "real", "phi": "positive"},
    init=_beta_start,
    name="beta_regression",
)


def _root_mean_square(residuals: Array) -> Array:
    return positive_or((residuals**2).mean() ** 0.5, 1.0)
