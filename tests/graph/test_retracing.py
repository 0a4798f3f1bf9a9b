"""A function is traced again unless nothing that it reads can have changed."""

import functools
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln

import wfjax as wf
from wfjax._model import source

DATA = np.array([0.5, 1.0, 2.5, 4.0])
DENSITY = "lambda x, rate: jnp.log(rate * {0}) - rate * {0} * x"

# How the density reads a unit, the code that sets it to 2, and the code that changes it to 5.
READINGS = {
    "global": ("unit", "unit = 2.0", "unit = 5.0"),
    "integer": ("unit", "unit = 2", "unit = 5"),
    "NumPy scalar": ("unit", "unit = np.float64(2)", "unit = np.float64(5)"),
    "tuple": ("unit[0][0]", "unit = ((2.0,),)", "unit = ((5.0,),)"),
    "list": ("unit[0]", "unit = [2.0]", "unit[0] = 5.0"),
    "list in a tuple": ("unit[0][0]", "unit = ([2.0],)", "unit[0][0] = 5.0"),
    "dict": ("unit['a']", "unit = {'a': 2.0}", "unit['a'] = 5.0"),
    "array": ("unit.sum()", "unit = np.array([2.0])", "unit[0] = 5"),
    "JAX array": ("unit[0]", "unit = jnp.array([2.0])", "unit = jnp.array([5.0])"),
    "list in itself": ("unit[0]", "unit = [2.0]; unit.append(unit)", "unit[0] = 5.0"),
    "jit": ("f()", "unit = 2.0; f = jax.jit(lambda: unit)", "unit = 5.0"),
    "jit's attribute": ("f.unit", "f = jax.jit(lambda: 0); f.unit = 2.0", "f.unit = 5.0"),
    "object": ("box.unit", "box = types.SimpleNamespace(unit=2.0)", "box.unit = 5.0"),
    "class": ("Box.unit", "class Box: unit = 2.0", "Box.unit = 5.0"),
    "module": ("module.unit", "module.unit = 2.0", "module.unit = 5.0"),
    "module by another name": ("(lambda m: m.unit)(module)", "module.unit = 2", "module.unit = 5"),
    "module by choice": ("(module if 1 else np).unit", "module.unit = 2", "module.unit = 5"),
    "getattr": ("getattr(module, 'unit')", "module.unit = 2.0", "module.unit = 5.0"),
    "globals": ("globals()['unit']", "unit = 2.0", "unit = 5.0"),
    "inner function": ("(lambda: unit)()", "unit = 2.0", "unit = 5.0"),
    "comprehension": ("sum(unit for _ in range(1))", "unit = 2.0", "unit = 5.0"),
    "helper": ("f()", "f = lambda: 2.0", "f = lambda: 5.0"),
    "helper's global": ("f()", "unit = 2.0; f = lambda: unit", "unit = 5.0"),
    "helper's default": ("f()", "f = lambda a=2.0: a", "f.__defaults__ = (5.0,)"),
    "helper's keyword": ("f()", "f = lambda *, a=2.0: a", "f.__kwdefaults__['a'] = 5.0"),
    "helper's attribute": ("f.unit", "f = lambda: 0; f.unit = 2.0", "f.unit = 5.0"),
    "helper's globals": ("f.__globals__['unit']", "f = lambda: 0; unit = 2.0", "unit = 5.0"),
    "helper's cell": (
        "f()",
        "f = (lambda a: lambda: a)(2.0)",
        "f.__closure__[0].cell_contents = 5.0",
    ),
    "partial": ("f()", "unit = 2.0; f = functools.partial(lambda a: a * unit, 1)", "unit = 5.0"),
    "transformed": (
        "f(1.0)",
        "unit = 2.0; f = jax.grad(functools.partial(lambda a: a * unit))",
        "unit = 5.0",
    ),
    "shadowed builtin": ("abs(-2.0)", "pass", "abs = lambda a: 5.0"),
    "library function": ("f(2.0, 5.0)", "f = jnp.minimum", "f = jnp.maximum"),
    "file": ("jnp.load(path)", "np.save(path, 2.0)", "np.save(path, 5.0)"),
}


@pytest.mark.parametrize(("reading", "before", "after"), READINGS.values(), ids=READINGS)
def test_a_change_in_whatever_the_density_reads_is_seen(reading, before, after, tmp_path):
    scope = {"jax": jax, "jnp": jnp, "np": np, "types": types, "functools": functools}
    scope |= {"module": types.ModuleType("settings"), "path": str(tmp_path / "unit.npy")}
    density = eval(DENSITY.format(reading), scope)
    for code, unit in ((before, 2), (after, 5)):
        exec(code, scope)
        rate = wf.fit(density, DATA, method="ml").params["rate"]
        assert rate == pytest.approx(1 / (unit * DATA.mean()), rel=1e-8)


def test_a_change_in_a_prior_or_a_support_is_seen():
    def prior(rate):
        return -strength * rate

    model = wf.Model(
        lambda x, rate: -rate * x,
        support=lambda: (lowest, np.inf),
        constraints={"rate": "positive"},
        normalize=True,
    )
    for strength, lowest in ((1.0, 0.0), (3.0, 0.0), (3.0, 0.25)):
        rate = (len(DATA) + 1) / ((DATA - lowest).sum() + strength)
        assert wf.fit(model, DATA, prior=prior).params["rate"] == pytest.approx(rate, rel=1e-7)


def gamma(x, a, scale):
    return (a - 1) * jnp.log(x) - x / scale - a * jnp.log(scale) - gammaln(a)


@pytest.mark.parametrize(
    "build",
    [
        lambda: gamma,
        lambda: lambda x, a: jax.jit(gamma)(x, a, DATA[0]),
        lambda: lambda x, a: gamma(x, a, math.sqrt(np.pi)),
        lambda: lambda x, mu, sigma=2.0: stats.norm.logpdf(x, mu, sigma),
    ],
)
def test_a_function_of_numbers_and_jax_alone_is_traced_once(build, monkeypatch):
    first = wf.fit(build(), DATA, method="ml")
    monkeypatch.setattr(source, "trace", None)
    assert wf.fit(build(), DATA, method="ml").params == first.params


@pytest.mark.parametrize("form", ["cond", "jit", "scan"])
def test_a_change_is_seen_inside_a_function_that_jax_caches(form):
    def inside(x, rate):
        return jnp.log(rate * unit) - rate * unit * x

    def outside(x, rate):
        return -jnp.inf

    def step(pair, _):
        return pair, inside(*pair)

    density = {
        "cond": lambda x, rate: jax.lax.cond(x >= 0, inside, outside, x, rate),
        "jit": jax.jit(inside),
        "scan": lambda x, rate: jax.lax.scan(step, (x, rate), length=1)[1][0],
    }[form]
    known = {"support": "positive", "constraints": {"rate": "positive"}, "method": "ml"}
    for unit in (2.0, 5.0):
        rate = wf.fit(density, DATA, **known).params["rate"]
        assert rate == pytest.approx(1 / (unit * DATA.mean()), rel=1e-8)
