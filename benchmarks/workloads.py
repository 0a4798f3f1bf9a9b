"""Nine models of the kinds that bias studies are about, each as a bare log-density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

from benchmarks.densities import beta as beta_density
from benchmarks.densities import gamma, negative_binomial, weibull

ROWS, LIFETIMES = 40, 20
COEFFICIENTS = np.array([1.0, 0.4, -0.3, 0.0])
DOSES = np.repeat(2.0 ** np.arange(-2, 6), 4)


def design(rows: int) -> np.ndarray:
    return np.column_stack([np.ones(rows), np.random.default_rng(1).normal(size=(rows, 3))])


class Workload(NamedTuple):
    logpdf: Callable[..., Any]
    truth: dict[str, Any]
    draw: Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
    rows: int = ROWS
    covariates: dict[str, np.ndarray] | None = None
    logsf: Callable[..., Any] | None = None  # Only the peer is told it.
    censor_at: float | None = None  # With `logsf` and no such time, each value has its own.

    @property
    def is_simulated(self) -> bool:
        """Whether `simulate` takes its design."""
        return self.logsf is None or self.censor_at is not None

    def samples(self, count: int) -> tuple[np.ndarray, dict[str, Any]]:
        """So many samples, and the other arguments of a fit."""
        random, shape = np.random.default_rng(2), (count, self.rows)
        values, given = 1.0 * self.draw(random, shape), {"covariates": self.covariates}
        if self.logsf is None:
            return values, given
        times = self.censor_at or random.exponential(2.5, shape)
        given |= {"censored": values > times, "censor_at": self.censor_at}
        return np.minimum(values, times), given


def _regression(logpdf: Any, draw: Any, rows: int = ROWS, **others: float) -> Workload:
    """`draw` takes the generator, the true linear predictor and the shape."""
    X = design(rows)
    truth = {"beta": COEFFICIENTS, **others}
    return Workload(logpdf, truth, lambda r, s: draw(r, X @ COEFFICIENTS, s), rows, {"X": X})


def gamma_regression(rows: int = ROWS) -> Workload:
    return _regression(
        lambda y, beta, a, X: gamma(y, a, jnp.exp(X @ beta) / a),
        lambda random, eta, shape: random.gamma(3.0, np.exp(eta) / 3, shape),
        rows,
        a=3.0,
    )


def _share(y: Any, beta: Any, phi: Any, X: Any) -> Any:
    return beta_density(y, phi * jax.nn.sigmoid(X @ beta), phi * jax.nn.sigmoid(-X @ beta))


def _emax(base: Any, top: Any, ed50: Any, dose: Any) -> Any:
    return base + top * dose / (ed50 + dose)


_LIFETIMES = Workload(
    weibull,
    {"k": 2.0, "lam": 1.0},
    lambda random, shape: random.weibull(2.0, shape),
    LIFETIMES,
    logsf=lambda x, k, lam: -((x / lam) ** k),
)

WORKLOADS = {
    "Poisson regression": _regression(
        lambda y, beta, X: y * (X @ beta) - jnp.exp(X @ beta) - gammaln(y + 1),
        lambda random, eta, shape: random.poisson(np.exp(eta), shape),
    ),
    "Gaussian regression": _regression(
        lambda y, beta, sigma, X: norm.logpdf(y, X @ beta, sigma),
        lambda random, eta, shape: random.normal(eta, 1.0, shape),
        sigma=1.0,
    ),
    "gamma regression": gamma_regression(),
    "negative binomial regression": _regression(
        lambda y, beta, size, X: negative_binomial(y, jnp.exp(X @ beta), size),
        lambda random, eta, shape: random.negative_binomial(2, 2 / (2 + np.exp(eta)), shape),
        size=2.0,
    ),
    "beta regression": _regression(
        _share,
        lambda random, eta, shape: random.beta(*(15 / (1 + np.exp([-eta, eta]))), shape),
        phi=15.0,
    ),
    "dose-response curve": Workload(
        lambda y, base, top, ed50, sigma, dose: norm.logpdf(y, _emax(base, top, ed50, dose), sigma),
        {"base": 1.0, "top": 5.0, "ed50": 3.0, "sigma": 0.3},
        lambda random, shape: random.normal(_emax(1.0, 5.0, 3.0, DOSES), 0.3, shape),
        len(DOSES),
        {"dose": DOSES},
    ),
    "type I censoring": _LIFETIMES._replace(censor_at=1.1),
    "random censoring": _LIFETIMES,
    "censored regression": _regression(
        lambda y, beta, k, X: weibull(y, k, jnp.exp(X @ beta)),
        lambda random, eta, shape: np.exp(eta) * random.weibull(2.0, shape),
        k=2.0,
    )._replace(logsf=lambda y, beta, k, X: -((y / jnp.exp(X @ beta)) ** k), censor_at=4.0),
}
