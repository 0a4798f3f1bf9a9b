"""Fit every family to many small samples, and check the outcomes without wfjax.

Run as `python -m benchmarks.sweep`. The criteria are rebuilt from SciPy's densities and closed
forms of the Fisher information. Every converged fit must be a local minimum by finite differences,
and SciPy searches a subsample of the failures for a regular interior minimum.
"""

import argparse
import dataclasses
import itertools
import sys
import time
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import wfjax as wf

Array = np.ndarray
Objective = Callable[[Array], Array]

SIZES, METHODS = (5, 10, 20), ("ml", "wf")
REAL, UNIT = ("beta", "xi"), ("p",)
PRIOR_SCALE, TRIALS, STARTS = 2.5, 6, 5
DISTANCE = 1e-3  # How far from a minimum an estimate may lie, in standard errors.
COUNTED = ("CONVERGED", "DIVERGED", "SINGULAR", "INEXACT", "MAX_STEPS", "NONFINITE")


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

TO_FREE = {"real": np.asarray, "positive": np.log, "unit": special.logit}
FROM_FREE = {"real": np.asarray, "positive": np.exp, "unit": special.expit}


def prior_for(family: Family, name: str) -> tuple[Any, Callable[[Array], Array]]:
    """A proper prior for one parameter, and its log-density up to a constant."""
    kind, truth = family.kind(name), family.truth[name]
    if kind == "unit":
        return wf.priors.beta(2, 2), lambda p: np.log(p * (1 - p))
    if kind == "positive":
        return wf.priors.gamma(2, 1 / truth), lambda value: np.log(value) - value / truth
    scale = 0.25 if name == "xi" else PRIOR_SCALE
    return wf.priors.normal(0, scale), lambda value: -0.5 * (value / scale) ** 2


def to_free(family: Family, params: dict[str, Any], count: int) -> Array:
    """Points (count, d) in coordinates without constraints."""
    parts = [TO_FREE[family.kind(name)](params[name]) for name in family.truth]
    return np.hstack([np.reshape(part, (count, -1)) for part in parts])


def objective(family: Family, method: str, data: Array) -> Objective:
    """The criterion of samples (R, n), as a function of free points (R, d)."""
    log_density = getattr(family.law, "logpmf", None) or family.law.logpdf
    log_priors = [prior_for(family, name)[1] for name in family.truth]
    splits = np.cumsum([np.size(value) for value in family.truth.values()])[:-1]
    X = design(data.shape[1])

    def criterion(free: Array) -> Array:
        parts = zip(family.truth, np.split(free, splits, axis=1), strict=True)
        values = [FROM_FREE[family.kind(name)](part) for name, part in parts]
        local = [values[0] @ X.T, *values[1:]] if "beta" in family.truth else values
        total = -log_density(data, *family.arguments(*local)).sum(axis=1)
        if method == "wf":
            total += family.log_det(*local)[:, 0] / 2
            total -= sum(f(value).sum(axis=1) for f, value in zip(log_priors, values, strict=True))
        return np.where(np.isfinite(total), total, np.inf)

    return criterion


def differences(criterion: Objective, point: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and Hessian along the columns of `steps` (R, d, d), to fourth order."""
    centre, d = criterion(point), point.shape[1]

    def along(step: Array) -> tuple[Array, Array]:
        back2, back, on, on2 = (criterion(point + k * step) - centre for k in (-2, -1, 1, 2))
        return (8 * (on - back) - on2 + back2) / 12, (16 * (on + back) - on2 - back2) / 12

    gradient, hessian = np.empty_like(point), np.empty_like(steps)
    for i in range(d):
        gradient[:, i], hessian[:, i, i] = along(steps[..., i])
    for i, j in itertools.combinations(range(d), 2):
        both = along(steps[..., i] + steps[..., j])[1]
        hessian[:, i, j] = hessian[:, j, i] = (both - hessian[:, i, i] - hessian[:, j, j]) / 2
    return gradient, hessian


def is_minimum(criterion: Objective, point: Array) -> Array:
    """Which points (R, d) are strict local minima, at any of several lengths of step."""
    passed = np.zeros(len(point), bool)
    # Far out on a plateau, rounding error alone makes dips.
    nearby = [criterion(point + 1e-10 * k) for k in range(8)]
    noise = abs(np.diff(nearby, 2, axis=0)).max(axis=0) + 1e-14
    for first, longest in ((1e-4, 1e-2), (1e-2, 1e-1), (1e-7, 1e-4)):
        steps = np.tile(first * np.eye(point.shape[1]), (len(point), 1, 1))
        for _ in range(2):
            gradient, hessian = differences(criterion, point, steps)
            finite = np.isfinite(hessian).all(axis=(1, 2))
            curvature, axes = np.linalg.eigh(np.where(finite[:, None, None], hessian, 0.0))
            slope, steps = np.einsum("ri,rij->rj", gradient, axes), steps @ axes
            lengths = np.linalg.norm(steps, axis=1)
            near = (slope**2 / curvature).sum(axis=1) < DISTANCE**2
            # On a plateau the slope is small too, but Newton's step stays long.
            short = (abs(slope / curvature) * lengths).max(axis=1) < 0.01
            passed |= near & short & (curvature.min(axis=1) > 100 * noise)
            steps = steps * np.minimum(3e-3 / abs(curvature) ** 0.5, longest / lengths)[:, None]
        if passed.all():
            break
    return passed


def find_minimum(
    family: Family, method: str, sample: Array, rng: np.random.Generator
) -> Array | None:
    """A regular interior minimum, if SciPy reaches one from the truth or from points around it."""
    criterion, truth = objective(family, method, sample[None]), to_free(family, family.truth, 1)[0]
    nearby = truth + rng.normal(0, 0.7, (10 * STARTS, len(truth)))
    starts = [start for start in (truth, *nearby) if np.isfinite(criterion(start[None])[0])]
    for start in starts[:STARTS]:
        simplex = np.vstack([start, start + 0.2 * np.eye(len(start))])
        point = optimize.minimize(
            lambda free: criterion(free[None])[0],
            start,
            method="Nelder-Mead",
            bounds=[(-12, 12)] * len(start),
            options={"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-10},
        ).x
        # ML needs second moments of the score, and WF third ones.
        regular = "xi" not in family.truth or point[-1] > (-1 / 2 if method == "ml" else -1 / 3)
        if regular and is_minimum(criterion, point[None])[0]:
            return point
    return None


def draw(name: str, n: int, samples: int) -> Array:
    family, rng = FAMILIES[name], np.random.default_rng([zlib.crc32(name.encode()), n])
    local = [design(n) @ v if key == "beta" else v for key, v in family.truth.items()]
    return family.law.rvs(*family.arguments(*local), size=(samples, n), random_state=rng)


def fit_all(name: str, method: str, data: Array) -> wf.Fit:
    family, n = FAMILIES[name], data.shape[1]
    covariates = {"X": design(n)} if "beta" in family.truth else {}
    if name == "binomial_regression":
        covariates["trials"] = np.full(n, TRIALS)
    prior = {key: prior_for(family, key)[0] for key in family.truth} if method == "wf" else None
    model = getattr(wf.families, name)
    return wf.fit_batch(model, data, method=method, prior=prior, covariates=covariates or None)


def run(name: str, method: str, n: int, samples: int, check: int) -> Array:
    """The counts for one line of the table. Each fault goes to stderr with its sample."""
    family, data = FAMILIES[name], draw(name, n, samples)
    fits = fit_all(name, method, data)
    status, converged = np.asarray(fits.status), np.asarray(fits.converged)
    rng, label = np.random.default_rng(0), f"{name}, {method}"
    with np.errstate(all="ignore"):
        points = to_free(family, fits.params, samples)[converged]
        sound = is_minimum(objective(family, method, data[converged]), points)
        for sample, point in zip(data[converged][~sound], points[~sound], strict=True):
            print(f"False: {label}, {sample.tolist()}, free point {point}", file=sys.stderr)
        # The samples are independent, so the first failures are a random subsample.
        searched, missed = np.flatnonzero(~converged)[:check], 0
        for index in searched:
            if (point := find_minimum(family, method, data[index], rng)) is not None:
                missed += 1
                fault = f"{wf.Status(status[index]).name}, {data[index].tolist()}"
                print(f"Missed: {label}, {fault}, free point {point}", file=sys.stderr)
    counts = [np.sum(status == wf.Status[each]) for each in COUNTED]
    return np.array([*counts, samples - sum(counts), np.sum(~sound), len(searched), missed])


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table, and return 1 if any fit converged falsely or missed a minimum."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000, help="samples of each size")
    parser.add_argument("--check", type=int, default=20, help="failures searched for each line")
    parser.add_argument(
        "--families", nargs="+", choices=FAMILIES, default=wf.families.__all__, metavar="NAME"
    )
    options = parser.parse_args(argv)
    if options.samples < 1 or options.check < 0:
        parser.error("--samples must be at least 1, and --check at least 0")

    checks = ("Other", "False convergences", "Failures searched", "Missed optima")
    print_row("Family", "Method", "n", *(f"`{each}`" for each in COUNTED), *checks, "Seconds")
    print_row("---", "---", *["---:"] * (len(COUNTED) + len(checks) + 2))
    total, began = np.zeros(len(COUNTED) + len(checks), int), time.perf_counter()
    for name, method, n in itertools.product(options.families, METHODS, SIZES):
        start = time.perf_counter()
        counts = run(name, method, n, options.samples, options.check)
        print_row(name, method.upper(), n, *counts, f"{time.perf_counter() - start:.1f}")
        total += counts
    print_row("All", "", "", *total, f"{time.perf_counter() - began:.1f}")
    *_, false, _, missed = total
    return int(false + missed > 0)


if __name__ == "__main__":
    sys.exit(main())
