"""The user's function, as JAX evaluates and differentiates it, defines the model."""

import gc
import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy import stats as scipy_stats

import wfjax as wf

DATA = np.array([1.0, 2.0, 3.0])
RATE = {"support": "positive", "constraints": {"rate": "positive"}, "method": "ml"}
REAL_A = {"support": "positive", "constraints": {"a": "real"}, "method": "ml"}


def exponential(rate_of):
    return lambda x, a: jnp.log(rate_of(a)) - rate_of(a) * x


def test_log1mexp_is_that_of_jax():
    """It is log(1 - exp(-a)), so the rate here is -log(1 - exp(-a))."""
    fit = wf.fit(exponential(lambda a: -jax.nn.log1mexp(a)), DATA, method="ml")
    assert fit.params["a"] == pytest.approx(-math.log(1 - math.exp(-0.5)), rel=1e-7)


@pytest.mark.parametrize(
    "zero_to_half",
    [
        lambda x: jnp.where(x == 0, 0.5, x),
        lambda x: jnp.where(x > 0, x, 0.5),
        lambda x: jnp.where(jnp.sqrt(x) <= 0, 0.5, x),
        lambda x: x + 0.5 * (1 - jnp.sign(x)),
        lambda x: x + 0.5 * 0.0**x,
    ],
)
def test_a_branch_for_the_end_of_the_support_is_taken(zero_to_half):
    fit = wf.fit(lambda x, rate: jnp.log(rate) - rate * zero_to_half(x), [0, 0, 1, 4], **RATE)
    assert fit.params["rate"] == pytest.approx(4 / 6)


@pytest.mark.parametrize(
    "logistic",
    [
        lambda z: -jnp.abs(z) - 2 * jnp.log1p(jnp.exp(-jnp.abs(z))),
        lambda z: z - 2 * jax.nn.softplus(z),
        lambda z: -2 * jnp.logaddexp(z / 2, -z / 2),
    ],
)
def test_a_row_at_a_kink_keeps_its_curvature(logistic):
    data = np.array([1.0, 2.0, 3.0, 3.0, 3.0, 4.0, 5.0])
    fit = wf.fit(lambda x, mu: logistic(x - mu), data, {"mu": 3.0}, method="ml")
    information = np.sum(0.5 / np.cosh((data - 3) / 2) ** 2)
    assert fit.covariance("observed")[0, 0] == pytest.approx(1 / information)


def with_slope(function, slope):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda values, changes: (wrapped(*values), slope(*values) * changes[0]))
    return wrapped


def test_a_changed_rule_is_used():
    def fit_with(sign):
        softplus = with_slope(lambda a: jnp.logaddexp(a, 0.0), lambda a: jax.nn.sigmoid(sign * a))
        return wf.fit(exponential(softplus), DATA, **REAL_A)

    for sign, slope in ((-1.0, math.exp(-0.5)), (1.0, 1 - math.exp(-0.5))):
        assert fit_with(sign).se["a"] == pytest.approx(0.5 / math.sqrt(3) / slope, rel=1e-5)


@pytest.mark.parametrize("function", [jnp.floor, special.logit])
def test_a_users_rule_for_a_function_of_jax_is_used(function):
    through = jax.custom_jvp(function)
    through.defjvps(lambda change, *_: 3 * change)
    model = wf.Model(
        lambda x, mu: stats.norm.logpdf(x, through(mu)), support="real", constraints={"mu": "real"}
    )
    assert_allclose(wf.fisher_information(model, {"mu": 0.5}), [[9.0]], rtol=1e-8)


def test_a_function_is_not_known_by_its_name():
    @jax.custom_jvp
    def logit(a):
        return jnp.exp(a)

    logit.defjvps(lambda change, value, _: change * value)
    assert wf.fit(exponential(logit), DATA, **REAL_A).params["a"] == pytest.approx(math.log(0.5))


@pytest.mark.parametrize("place", ["density", "prior", "support"])
def test_a_changed_value_reaches_an_inlined_jit(place):
    unit = [1.0]
    scaled = jax.jit(lambda value: value * unit[0], inline=True)
    model, prior = wf.families.exponential, None
    if place == "density":
        model = wf.Model(exponential(scaled), support="positive", constraints={"a": "positive"})
    elif place == "prior":
        prior = lambda rate: -scaled(rate) - jnp.log(rate)  # noqa: E731
    else:
        model = wf.Model(model.logpdf, support=lambda: (scaled(0.25), np.inf), normalize=True)
    for unit[0] in (1.0, 2.0):
        exposure = {"density": 6 * unit[0], "prior": 6 + unit[0], "support": 6 - 0.75 * unit[0]}
        (rate,) = wf.fit(model, DATA, prior=prior).params.values()
        assert rate == pytest.approx(3 / exposure[place], rel=1e-6)


def test_a_custom_vjp_is_refused_with_its_remedy():
    exp = jax.custom_vjp(lambda a: jnp.exp(a))
    exp.defvjp(lambda a: (jnp.exp(a), jnp.exp(a)), lambda value, change: (value * change,))
    with pytest.raises(wf.ModelError, match="custom_jvp"):
        wf.fit(exponential(exp), DATA, **REAL_A)


@pytest.mark.parametrize("form", ["jit", "cond", "scan"])
def test_refitting_keeps_nothing(form):
    double = jax.jit(lambda a: 2 * a)
    rate_of = {
        "jit": double,
        "cond": lambda a: jax.lax.cond(a > 1, double, double, a),
        "scan": lambda a: jax.lax.scan(lambda c, _: (double(c), None), a, length=1)[0],
    }[form]
    model = wf.Model(exponential(rate_of), support="positive", constraints={"a": "positive"})

    def objects_after(fits):
        for _ in range(fits):
            wf.fit(model, DATA, {"a": 0.25}, method="ml")
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(5)
    assert objects_after(30) - before < 300


FACTOR_MODEL = """
import jax, jax.numpy as jnp, numpy as np, wfjax as wf

def logpdf(x, a, sigma):
    covariance = jnp.outer(a, a) + sigma**2 * jnp.eye(4)
    return jax.scipy.stats.multivariate_normal.logpdf(x, jnp.zeros(4), covariance)

def sampler(key, a, sigma):
    z = jax.random.normal(key, (5,))
    return a * z[0] + sigma * z[1:]

random = np.random.default_rng(0)
x = np.outer(random.normal(size=30), [2.0, 1.0, -1.0, 1.0]) + random.normal(size=(30, 4))
model = wf.Model(logpdf, sampler=sampler, constraints={"a": "real", "sigma": "positive"})
fit = wf.fit(model, x, {"a": [2.0, 1.0, -1.0, 1.0], "sigma": 1.0}, method="ml")
print(fit.params["sigma"] ** 2, np.linalg.eigvalsh(x.T @ x / 30)[:3].mean())
"""


def test_a_density_with_a_cholesky_factor_does_not_deadlock():
    """The residual variance of a model of one factor is the mean of the minor eigenvalues."""
    command = [sys.executable, "-c", FACTOR_MODEL]
    child = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300)
    assert_allclose(*map(float, child.stdout.split()), rtol=1e-6)


@pytest.mark.parametrize("name", ["k", "self", "words", "v", "leading", "args", "function", "θ"])
def test_a_parameter_may_have_any_name(name):
    scope = {"jax": jax, "jnp": jnp}
    model = wf.Model(
        eval(f"lambda x, {name}: jnp.log({name}) - {name} * x", scope),
        sampler=eval(f"lambda key, {name}: jax.random.exponential(key) / {name}", scope),
        logsf=eval(f"lambda x, {name}: -{name} * x", scope),
        fisher=eval(f"lambda {name}: {name} ** -2", scope),
        support=eval(f"lambda {name}: (0.0, jnp.inf)", scope),
    )
    prior = eval(f"lambda {name}: -jnp.log({name})", scope)
    assert wf.fit(model, DATA, prior=prior).params[name] == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["gumbel_r", "gumbel_l"])
def test_the_gumbels_of_jax_are_models(name):
    data = getattr(scipy_stats, name)(1.5, 2.5).rvs(30, random_state=1)
    fit = wf.fit(getattr(stats, name).logpdf, data, {"loc": 1.0, "scale": 1.0}, method="ml")
    assert_allclose(list(fit.params.values()), getattr(scipy_stats, name).fit(data), rtol=1e-6)


@pytest.mark.parametrize(
    "is_whole",
    [
        lambda x: jax.lax.rem(x, 1.0) == 0,
        lambda x: x % 1 == 0,
        lambda x: jnp.floor(x - 1) == x - 1,
        lambda x: jnp.trunc(x) == x,
        lambda x: x // 1 == x,
        lambda x: jnp.abs(x - jnp.round(x)) < 1e-9,
        lambda x: x.astype(int) == x,
    ],
)
def test_a_test_for_wholeness_allows_large_counts(is_whole):
    def logpmf(x, p):
        return jnp.where(is_whole(x), (x - 1) * jnp.log1p(-p) + jnp.log(p), -jnp.inf)

    model = wf.Model(logpmf, support="positive_counts", constraints={"p": "unit"})
    p = 1e-5
    assert_allclose(wf.fisher_information(model, {"p": p}), 1 / (p**2 * (1 - p)), rtol=1e-6)


def test_the_mass_functions_of_jax_allow_large_counts():
    data = np.random.default_rng(0).poisson(1e6, 30)
    assert wf.fit(stats.poisson.logpmf, data).params["mu"] == pytest.approx(data.mean(), rel=1e-9)
    assert wf.fit(stats.geom.logpmf, data).params["p"] == pytest.approx(1 / data.mean(), rel=1e-6)


def test_betaln_keeps_its_digits_at_a_large_argument():
    """Student's t with 1e12 degrees of freedom is the normal to twelve digits."""

    def logpdf(x, scale, df=1e12):
        constant = special.betaln(df / 2, 0.5) + jnp.log(df) / 2 + jnp.log(scale)
        return -constant - (df + 1) / 2 * jnp.log1p((x / scale) ** 2 / df)

    fit = wf.fit(logpdf, DATA, method="ml", support="real", constraints={"scale": "positive"})
    normal = scipy_stats.norm.logpdf(DATA, 0, np.sqrt(np.mean(DATA**2))).sum()
    assert fit.loglik == pytest.approx(normal, abs=1e-9)


@pytest.mark.parametrize(
    "exponent",
    [
        lambda x, rate, origin: rate * (x - origin),
        lambda x, rate, origin: rate * (x / 4 - origin / 4) * 4,
    ],
)
def test_a_large_batch_keeps_the_digits_of_data_with_an_offset(exponent):
    origin = 1e9
    data = origin + np.random.default_rng(1).exponential(1.0, 100)
    model = wf.Model(
        lambda x, rate: jnp.log(rate) - exponent(x, rate, origin),
        support=(origin, np.inf),
        constraints={"rate": "positive"},
    )
    fits = wf.fit_batch(model, np.tile(data, (4096, 1)), method="ml")
    assert_allclose(fits.loglik, 100 * math.log(100 / math.fsum(data - origin)) - 100, atol=1e-8)
