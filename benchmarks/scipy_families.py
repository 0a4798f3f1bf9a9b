"""Every family in SciPy's terms, with the closed form of its information."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

Array = np.ndarray

REAL, UNIT = ("beta", "xi"), ("p",)
TRIALS = 6


@dataclasses.dataclass(frozen=True)
class Family:
    """A family in SciPy's terms. A regression's functions take the predictor in place of beta.

    Attributes:
        truth: The parameters that generate the samples.
        law: A distribution with the methods of `scipy.stats`.
        arguments: Its arguments, from the parameters.
        log_det: The log-determinant of the information, up to a constant.
        located: Whether `mu` is real. Other names have the same range in every family.
    """

    truth: dict[str, Any]
    law: Any
    arguments: Callable[..., tuple]
    log_det: Callable[..., Array]
    located: bool = False

    def kind(self, name: str) -> str:
        if name in REAL or (name == "mu" and self.located):
            return "real"
        return "unit" if name in UNIT else "positive"


class Kumaraswamy:
    @staticmethod
    def logpdf(x: Array, a: Array, b: Array) -> Array:
        return stats.beta.logpdf(x**a, 1, b) + np.log(a) + (a - 1) * np.log(x)

    @staticmethod
    def rvs(a: float, b: float, **options: Any) -> Array:
        return stats.beta.rvs(1, b, **options) ** (1 / a)


class ZeroTruncatedPoisson:
    @staticmethod
    def logpmf(x: Array, rate: Array) -> Array:
        return stats.poisson.logpmf(x, rate) - stats.poisson.logsf(0, rate)

    @staticmethod
    def rvs(rate: float, **options: Any) -> Array:
        return stats.poisson.isf(stats.uniform.rvs(0, -np.expm1(-rate), **options), rate)


def trigamma(x: Array) -> Array:
    return special.zeta(2, x)


def design(n: int) -> Array:
    return np.column_stack([np.ones(n), np.linspace(-1, 1, n)])


def _gram(weights: Array) -> Array:
    """log |X' W X| for weights (R, n)."""
    X = design(weights.shape[-1])
    return np.linalg.slogdet(np.einsum("rn,ni,nj->rij", weights, X, X))[1][:, None]


def _size_information(mu: Array, size: Array) -> Array:
    """The variance of the negative binomial's score in `size`, summed over the counts."""
    mass, steps = np.exp(-size * np.log1p(mu / size)), -np.log1p(mu / size)
    total = np.zeros_like(mass)
    for count in range(3000):
        total += mass * (steps + (mu - count) / (size + mu)) ** 2
        mass = mass * (size + count) / (count + 1) * mu / (size + mu)
        steps = steps + 1 / (size + count)
        if count % 32 == 31 and not ((mass > 1e-19) | (count < mu)).any():
            break
    return np.where((mass > 1e-15) | (count < mu), np.nan, total)


def _negative_binomial(mu: Array, size: Array) -> Array:
    return np.log(size / (mu * (mu + size)) * _size_information(mu, size))


def _negative_binomial_regression(eta: Array, size: Array) -> Array:
    mu = np.exp(eta)
    total = _size_information(mu, size).sum(axis=1, keepdims=True)
    return _gram(mu * size / (mu + size)) + np.log(total)


def _zero_truncated_poisson(rate: Array) -> Array:
    mean = -rate / np.expm1(-rate)
    return np.log(mean * (1 + rate - mean) / rate**2)


def _beta(a: Array, b: Array) -> Array:
    return np.log(trigamma(a) * trigamma(b) - trigamma(a + b) * (trigamma(a) + trigamma(b)))


def _gamma(a: Array, scale: Array) -> Array:
    return np.log((a * trigamma(a) - 1) / scale**2)


def _kumaraswamy(a: Array, b: Array) -> Array:
    square = (special.digamma(b) - special.digamma(2)) ** 2 - trigamma(b) + trigamma(2)
    cross = (special.digamma(b + 1) - special.digamma(2)) / (b - 1)
    return np.log(((1 + b * square / (b - 2)) / b**2 - cross**2) / a**2)


def _student_t(mu: Array, sigma: Array, df: Array) -> Array:
    shape = (trigamma(df / 2) - trigamma((df + 1) / 2)) / 4
    shape -= (df + 5) / (2 * df * (df + 1) * (df + 3))
    block = 2 * df / (df + 3) * shape - (2 / ((df + 1) * (df + 3))) ** 2
    return np.log((df + 1) / (df + 3) * block / sigma**4)


def _von_mises(mu: Array, kappa: Array) -> Array:
    length = special.i1e(kappa) / special.i0e(kappa)
    return np.log(kappa * length * (1 - length / kappa - length**2))


def _standard_gev(xi: Array) -> Array:
    xi = np.where(xi > -0.5, xi, np.nan)
    p, g = (1 + xi) ** 2 * special.gamma(1 + 2 * xi), special.gamma(2 + xi)
    q, c = g * (special.digamma(1 + xi) + (1 + xi) / xi), 1 - np.euler_gamma
    mixed = -(p - g) / xi, -(q - p / xi) / xi, -(c + (1 - g) / xi - q + p / xi) / xi**2
    scale = (1 - 2 * g + p) / xi**2
    shape = (np.pi**2 / 6 + (c + 1 / xi) ** 2 - 2 * q / xi + p / xi**2) / xi**2
    crossed = p * mixed[2] ** 2 + scale * mixed[1] ** 2 + shape * mixed[0] ** 2
    return np.log(p * scale * shape + 2 * np.prod(mixed, axis=0) - crossed)


# The closed form cancels near xi = 0, so a polynomial bridges that gap.
_NODES = 0.04 * np.array([-4, -3, -2, -1, 1, 2, 3, 4])
_BRIDGE = np.polynomial.Polynomial.fit(_NODES, _standard_gev(_NODES), 7)


def _gev(mu: Array, sigma: Array, xi: Array) -> Array:
    return np.where(abs(xi) < 0.04, _BRIDGE(xi), _standard_gev(xi)) - 4 * np.log(sigma)


def _location_scale(law: Any, arguments: Callable[..., tuple] = lambda *given: given) -> Family:
    return Family({"mu": 1.0, "sigma": 2.0}, law, arguments, lambda _, s: -4 * np.log(s), True)


def _shape_scale(truth: dict[str, float], law: Any, log_det: Callable[..., Array]) -> Family:
    return Family(truth, law, lambda shape, scale: (shape, 0, scale), log_det)


def _logistic_weights(eta: Array) -> Array:
    return _gram(special.expit(eta) * special.expit(-eta))


BETA = np.array([0.5, 1.0])
FAMILIES = {
    "bernoulli": Family({"p": 0.3}, stats.bernoulli, lambda p: (p,), lambda p: -np.log(p - p * p)),
    "beta": Family({"a": 2.0, "b": 3.0}, stats.beta, lambda a, b: (a, b), _beta),
    "cauchy": _location_scale(stats.cauchy),
    "exponential": Family(
        {"rate": 2.0}, stats.expon, lambda rate: (0, 1 / rate), lambda rate: -2 * np.log(rate)
    ),
    "gamma": _shape_scale({"a": 2.0, "scale": 1.5}, stats.gamma, _gamma),
    "generalized_pareto": Family(
        {"sigma": 1.0, "xi": 0.2},
        stats.genpareto,
        lambda sigma, xi: (xi, 0, sigma),
        lambda sigma, xi: -np.log((sigma * (1 + xi)) ** 2 * (1 + 2 * xi)),
    ),
    "geometric": Family(
        {"p": 0.4}, stats.geom, lambda p: (p, -1), lambda p: -np.log(p * p * (1 - p))
    ),
    "gev": Family(
        {"mu": 1.0, "sigma": 2.0, "xi": 0.1},
        stats.genextreme,
        lambda mu, sigma, xi: (-xi, mu, sigma),
        _gev,
        located=True,
    ),
    "gumbel": _location_scale(stats.gumbel_r),
    "inverse_gamma": _shape_scale({"a": 3.0, "scale": 2.0}, stats.invgamma, _gamma),
    "inverse_gaussian": Family(
        {"mu": 1.0, "lam": 2.0},
        stats.invgauss,
        lambda mu, lam: (mu / lam, 0, lam),
        lambda mu, lam: -np.log(mu**3 * lam),
    ),
    "kumaraswamy": Family({"a": 2.0, "b": 3.0}, Kumaraswamy, lambda a, b: (a, b), _kumaraswamy),
    "log_logistic": _shape_scale({"k": 3.0, "scale": 2.0}, stats.fisk, lambda _, s: -2 * np.log(s)),
    "logistic": _location_scale(stats.logistic),
    "lognormal": _location_scale(stats.lognorm, lambda mu, sigma: (sigma, 0, np.exp(mu))),
    "lomax": _shape_scale(
        {"a": 2.0, "scale": 1.5},
        stats.lomax,
        lambda a, scale: -np.log((scale * (a + 1)) ** 2 * a * (a + 2)),
    ),
    "negative_binomial": Family(
        {"mu": 4.0, "size": 2.0},
        stats.nbinom,
        lambda mu, size: (size, size / (size + mu)),
        _negative_binomial,
    ),
    "normal": _location_scale(stats.norm),
    "poisson": Family({"rate": 0.8}, stats.poisson, lambda rate: (rate,), lambda r: -np.log(r)),
    "rayleigh": Family({"sigma": 2.0}, stats.rayleigh, lambda s: (0, s), lambda s: -2 * np.log(s)),
    "student_t": Family(
        {"mu": 1.0, "sigma": 2.0, "df": 4.0},
        stats.t,
        lambda mu, sigma, df: (df, mu, sigma),
        _student_t,
        located=True,
    ),
    "von_mises": Family(
        {"mu": 1.0, "kappa": 2.0}, stats.vonmises, lambda mu, k: (k, mu), _von_mises, located=True
    ),
    "weibull": _shape_scale({"k": 2.0, "lam": 1.0}, stats.weibull_min, lambda _, s: -2 * np.log(s)),
    "zero_truncated_poisson": Family(
        {"rate": 1.2}, ZeroTruncatedPoisson, lambda rate: (rate,), _zero_truncated_poisson
    ),
    "binomial_regression": Family(
        {"beta": BETA}, stats.binom, lambda eta: (TRIALS, special.expit(eta)), _logistic_weights
    ),
    "gamma_regression": Family(
        {"beta": BETA, "a": 3.0},
        stats.gamma,
        lambda eta, a: (a, 0, np.exp(eta) / a),
        lambda _, a: np.log(a * (a * trigamma(a) - 1)),
    ),
    "gaussian_regression": Family(
        {"beta": BETA, "sigma": 0.7}, stats.norm, lambda *given: given, lambda _, s: -6 * np.log(s)
    ),
    "logistic_regression": Family(
        {"beta": BETA}, stats.bernoulli, lambda eta: (special.expit(eta),), _logistic_weights
    ),
    "negative_binomial_regression": Family(
        {"beta": BETA, "size": 2.0},
        stats.nbinom,
        lambda eta, size: (size, size / (size + np.exp(eta))),
        _negative_binomial_regression,
    ),
    "poisson_regression": Family(
        {"beta": BETA}, stats.poisson, lambda eta: (np.exp(eta),), lambda eta: _gram(np.exp(eta))
    ),
    "probit_regression": Family(
        {"beta": BETA},
        stats.bernoulli,
        lambda eta: (special.ndtr(eta),),
        lambda eta: _gram(np.exp(-(eta**2) - special.log_ndtr(eta) - special.log_ndtr(-eta))),
    ),
    "weibull_regression": Family(
        {"beta": BETA, "k": 2.0},
        stats.weibull_min,
        lambda eta, k: (k, 0, np.exp(eta)),
        lambda _, k: 2 * np.log(k),
    ),
}
