"""Where the graph may differ from JAX, it has mpmath's values."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.differential import NODES, graph_of
from benchmarks.expressions import case_of
from wfjax._graph.known_errors import WRONG_FUNCTIONS, lowest_wrong_order
from wfjax._graph.trace import trace


def log_beta(a, b):
    return mp.log(abs(mp.beta(a, b)))


# An expression in a, the same in mpmath, and the value of a. The observation x is zero.
FUNCTIONS = {
    "betaln's series is off by up to 4e-5": [
        ("special.betaln(a, 3.5)", lambda a: log_beta(a, 3.5), a) for a in (8.0, 20.0, 2e5, 1e12)
    ],
    "betaln has the wrong curvature at a tie": [
        ("special.betaln(a, 2.0)", lambda a: log_beta(a, 2), 2.0)
    ],
    "betaln's curvature is wrong well below zero": [
        ("special.betaln(a, 0.5)", lambda a: log_beta(a, 0.5), a) for a in (-12.3, -1e9 - 0.125)
    ],
    "betaln is NaN where two poles meet": [
        ("a + 1 / special.betaln(x, x)", lambda a: a, 1.0),
        ("a + special.betaln(2.0, x - 3)", lambda a: a + log_beta(2, -3), 1.0),
    ],
    "log_ndtr's series is too short for its derivatives": [
        ("special.log_ndtr(a)", lambda a: mp.log(mp.ncdf(a)), a) for a in (-20.5, -100.0)
    ],
    "lgamma's curvature is wrong well below zero": [
        ("special.gammaln(a)", lambda a: mp.log(abs(mp.gamma(a))), a) for a in (-7.8, -1e9 - 0.25)
    ],
    "digamma's slope is wrong well below zero": [("special.digamma(a)", mp.digamma, -12.3)],
    "digamma is NaN at zero, and not minus infinity": [
        ("a + jnp.exp(special.digamma(x))", lambda a: a, 1.0)
    ],
    "i0 has no curvature at zero": [("jnp.i0(a)", lambda a: mp.besseli(0, a), 0.0)],
}
ARITHMETIC = {
    "rounding": ("jnp.log(1 - jnp.exp(-a))", lambda a: mp.log(1 - mp.exp(-a)), 1e-17),
    "cancellation": (
        "1e12 * special.betaln(a, 1e-12)",
        lambda a: 1e12 * log_beta(a, 1e-12),
        1.5,
    ),
    "overflow": ("jnp.log(1 + jnp.exp(a))", lambda a: mp.log(1 + mp.exp(a)), 800.0),
    "underflow": ("jnp.log(jnp.exp(-a * a))", lambda a: -a * a, 40.0),
    "zero times infinity": ("a * a + 0.0 * jnp.log(x)", lambda a: a * a, 2.0),
    "a constant term": ("a / (1 + (x / a) ** a)", lambda a: a, 0.5),
    "the sign of zero": ("a + 1 / (1 + jnp.abs(1 / (0.0 - x)))", lambda a: a, 1.0),
    "an integer": ("special.xlogy(-1, a)", lambda a: -mp.log(a), 3.0),
}


def assert_right(text, exact, a):
    graph = graph_of(case_of(text, x="positive", a="real", b="real"))
    with mp.workdps(80):
        step = mp.mpf(10) ** -20 * min(abs(a) or 1, 1)
        right = [float(mp.diff(exact, mp.mpf(a), order, h=step)) for order in range(3)]
    with np.errstate(all="ignore"):
        value, score, hessian = graph(np.array([a, 1.0]), {"x": np.zeros(())}, 2)
    assert_allclose([value, score[0], hessian[0, 0]], right, rtol=1e-9, atol=1e-30)


@pytest.mark.parametrize("error", WRONG_FUNCTIONS)
def test_a_function_that_jax_gets_wrong(error):
    for text, exact, a in FUNCTIONS[error]:
        assert_right(text, exact, a)


@pytest.mark.parametrize(("text", "exact", "a"), ARITHMETIC.values(), ids=ARITHMETIC)
def test_arithmetic_that_jax_gets_wrong(text, exact, a):
    assert_right(text, exact, a)


def test_an_error_excuses_only_its_own_points_and_orders():
    (root,) = trace(case_of("special.betaln(a, b)").function, NODES).roots
    inputs = {"a": np.array([1.0, 2.0, 9.0]), "b": np.full(3, 2.0)}
    assert list(lowest_wrong_order(root, inputs, 3)) == [np.inf, 2, 0]
