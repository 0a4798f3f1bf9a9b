"""Random expressions in an observation x and parameters a and b, and awkward points for them."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

_SCOPE = {"jnp": jnp, "lax": jax.lax, "nn": jax.nn, "special": special, "stats": stats}


def _calls(module: str, arguments: int, names: str) -> list[str]:
    """A template for each of these functions that the installed JAX has."""
    slots = ", ".join(f"{{{index}}}" for index in range(arguments))
    found = [name for name in names.split() if hasattr(eval(module, _SCOPE), name)]
    return [f"{module}.{name}({slots})" for name in found]


def _distributions(arguments: int, names: str, methods: str) -> list[str]:
    return [call for name in names.split() for call in _calls(f"stats.{name}", arguments, methods)]


# What the graph rewrites. These come up most often, since a fault needs several of them together.
ARITHMETIC = [
    *("({0} + {1})", "({0} - {1})", "({0} * {1})", "jnp.divide({0}, {1})", "(-{0})", "(1 - {0})"),
    *("(1 + {0})", "({0} * {0})", "({0} - {0})", "jnp.log({0})", "jnp.exp({0})"),
]
IDIOMS = [
    *("jnp.power({0}, {1})", "jnp.power({0}, 2)", "jnp.power({0}, 3)", "jnp.power({0}, -1)"),
    *("jnp.power({0}, 0)", "jnp.power({0}, 2.0)", "jnp.power({0}, 0.5)", "jnp.power({0}, -1.5)"),
    *("jnp.log({0} * {1})", "jnp.log(jnp.divide({0}, {1}))", "jnp.log(jnp.power({0}, {1}))"),
    *("jnp.log(1 - jnp.exp({0}))", "jnp.log(1 + jnp.exp({0}))", "jnp.log(-jnp.expm1({0}))"),
    *("jnp.log(nn.sigmoid({0}))", "jnp.log1p(-nn.sigmoid({0}))", "jnp.log(jnp.sqrt({0}))"),
    *("(jnp.exp({0}) - 1)", "jnp.abs({0} - {1})", "jnp.log(jnp.square({0}))"),
    *(f"jnp.where({{0}} {test} 0, {{1}}, {{2}})" for test in ("==", "!=", "<", "<=", ">", ">=")),
    "jnp.where({0} < {1}, {2}, -jnp.inf)",
    "jnp.where({0} == {1}, {2}, {0})",
    "jnp.where(({0} > 0) & ({1} >= 0) | ({0} == 1), {2}, 0.0)",
    "jnp.where(jnp.isfinite({0}), {0}, {1})",
    "jnp.where(jnp.isnan({0}), {1}, {0})",
    "jnp.where(jnp.floor({0}) == {0}, {1}, -jnp.inf)",
    "jnp.where(lax.rem({0}, 1.0) != 0, -jnp.inf, {1})",
    "(jnp.greater({0}, 0) * {1})",
    *_calls("jnp", 1, "abs sign sqrt log1p expm1 square"),
    *_calls("jnp", 2, "maximum minimum logaddexp"),
    *_calls("special", 1, "gammaln"),
    *_calls("special", 2, "xlogy xlog1py"),
]
LIBRARY = [
    *_calls("jnp", 1, "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"),
    *_calls("jnp", 1, "exp2 log2 log10 cbrt reciprocal sinc i0 floor ceil round rint trunc fabs"),
    *_calls("jnp", 1, "deg2rad nan_to_num"),
    *_calls("jnp", 2, "arctan2 hypot logaddexp2 fmax fmin copysign heaviside float_power"),
    *_calls("jnp", 2, "mod fmod floor_divide"),
    *_calls("jnp", 3, "clip"),
    *_calls("lax", 1, "rsqrt stop_gradient"),
    *_calls("nn", 1, "celu elu gelu hard_sigmoid hard_silu hard_tanh leaky_relu log1mexp mish"),
    *_calls("nn", 1, "log_sigmoid relu relu6 selu sigmoid silu soft_sign softplus sparse_plus"),
    *_calls("nn", 1, "sparse_sigmoid squareplus"),
    *_calls("special", 1, "digamma entr erf erfc erfcx erfinv erfcinv expit factorial gamma"),
    *_calls("special", 1, "gammasgn i0 i0e i1 i1e log_ndtr logit ndtr ndtri dawsn spence"),
    *_calls("special", 2, "beta betaln boxcox boxcox1p comb kl_div rel_entr poch owens_t"),
    "special.polygamma(1, {0})",
    "special.multigammaln({0}, 2)",
    "special.logsumexp(jnp.array([{0}, {1}]))",
    "nn.log_softmax(jnp.array([{0}, {1}, 0.0]))[0]",
    # JAX has second derivatives of these in the last argument only.
    *("special.gammainc(2.5, {0})", "special.gammaincc(0.5, {0})", "special.betainc(2., 3., {0})"),
    *_distributions(3, "cauchy expon gumbel_l gumbel_r laplace", "logpdf cdf logcdf logsf"),
    *_distributions(3, "logistic norm uniform", "logpdf cdf logcdf logsf"),
    *_distributions(3, "beta chi2 gamma t", "logpdf pdf"),
    *_distributions(3, "pareto truncnorm", "logpdf logsf"),
    *_distributions(2, "gennorm vonmises wrapcauchy", "logpdf"),
    *_distributions(2, "bernoulli geom poisson", "logpmf pmf"),
    *_distributions(3, "binom nbinom", "logpmf"),
    *_distributions(4, "betabinom", "logpmf"),
]

_LEAVES = "x", "x", "x", "a", "a", "a", "b", "b", "0.0", "0.5", "1.0", "2.0", "(-1.0)"
_ROUND = 0.0, 0.0, 0.5, 1.0, 1.0, 2.0, 3.0
_EXTREME = 1e-200, 1e-30, 1e-17, 1e-8, 25.0, 40.0, 300.0, 710.0, 800.0, 1e6, 1e15, 1e30, 1e200
_MAX_PARAMETER = 1e50  # A Hessian holds high powers of a parameter, which must not overflow.
_OFFSET = 1e9
POINTS = 128


class Case(NamedTuple):
    text: str
    ranges: dict[str, str]  # Of x, a and b: "real", "positive", or for x "counts".
    points: dict[str, np.ndarray]
    directions: np.ndarray  # (2, POINTS): along which to differentiate in a and b.

    @property
    def arguments(self) -> list[np.ndarray]:
        return [*self.points.values(), *self.directions]

    @property
    def function(self) -> Callable[..., Any]:
        return eval(f"lambda x, a, b: jnp.asarray({self.text}, float)", dict(_SCOPE))


def random_case(seed: int) -> Case:
    """An expression with its points. Successive even seeds go through the whole library."""
    random = np.random.default_rng(seed)
    text = _expression(random, 3 if seed % 2 else 1)
    if seed % 2 == 0:
        template = LIBRARY[seed // 2 % len(LIBRARY)]
        inner = template.format(*(_argument(random) for _ in range(4)))
        outer = str(random.choice(["{0}", *ARITHMETIC, *IDIOMS]))
        text = outer.format(inner, text, _expression(random, 1))
    return case_of(text, seed)


def case_of(text: str, seed: int = 0, **ranges: str) -> Case:
    """Points for an expression. The ranges that are not given are random."""
    random = np.random.default_rng([seed, 1])
    ranges.setdefault("x", str(random.choice(["real", "positive", "positive", "counts"])))
    for name in "ab":
        ranges.setdefault(name, str(random.choice(["real", "positive", "positive"])))
    values = _values(random)
    points = {name: _within(random, values[i], name, ranges[name]) for i, name in enumerate("xab")}
    axes = itertools.cycle([(1.0, 0.0), (0.0, 1.0), (0.8, -0.7)])
    return Case(text, ranges, points, np.array(list(itertools.islice(axes, POINTS))).T)


def _expression(random: np.random.Generator, depth: int) -> str:
    if depth == 0 or random.random() < 0.15:
        return str(random.choice(_LEAVES))
    templates = ARITHMETIC if random.random() < 0.5 else IDIOMS
    arguments = [_expression(random, depth - 1) for _ in range(3)]

    template = str(random.choice(templates))
    return template.format(*arguments)


def _argument(random: np.random.Generator) -> str:
    """Mostly a bare name, so that zeros and ties reach the function."""
    return _expression(random, 1) if random.random() < 0.35 else str(random.choice(list("xab")))


def _values(random: np.random.Generator) -> np.ndarray:
    """Sizes (3, POINTS): ordinary, round, tied, close about a large offset, and extreme."""
    shape = 3, POINTS
    ordinary = np.where(random.random(shape) < 0.5, random.random(shape), random.gamma(2, 2, shape))
    round_ = random.choice(_ROUND, shape)
    mixed = np.where(random.random(shape) < 0.5, round_, ordinary)
    tied = np.where(random.random(shape) < 0.7, ordinary[0], mixed)
    offset = mixed + _OFFSET * (random.random(shape) < 0.7)
    extreme = np.where(random.random(shape) < 0.4, random.choice(_EXTREME, shape), mixed)
    kinds = ordinary, round_, mixed, mixed, tied, offset, extreme, extreme
    return np.choose(np.arange(POINTS) % len(kinds), kinds)


def _within(random: np.random.Generator, sizes: np.ndarray, name: str, range_: str) -> np.ndarray:
    if name != "x":
        sizes = np.where(sizes == 0, 0.0, np.clip(sizes, 1 / _MAX_PARAMETER, _MAX_PARAMETER))
    if range_ == "real":
        return sizes * random.choice([1, 1, -1], POINTS) + 0.0  # The sum turns -0.0 to 0.0.
    if range_ == "counts":
        return np.floor(sizes)
    # Data may lie at the end of their support, but a parameter's range is open.
    return sizes if name == "x" else np.where(sizes == 0, 1.0, sizes)
