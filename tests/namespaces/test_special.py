"""The special functions and their derivatives, held against mpmath and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import wfjax as wf
from wfjax._graph.algebra import simplify
from wfjax._graph.node import variable
from wfjax._graph.program import Differentiable
from wfjax._graph.repair import repair
from wfjax._graph.trace import trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, in untaken branches.

GAMMA_POINTS = [(0.05, 1e-5), (0.3, 2.0), (2.3, 3.2), (2.3, 3.4), (4.0, 60.0), (150.0, 120.0)]
# The function, the same in mpmath, and points on each side of every change of method.
FUNCTIONS = {
    "log_bessel_k": (
        wf.special.log_bessel_k,
        lambda v, x: mp.log(mp.besselk(v, x)),
        [(0.0, 0.7), (0.1, 1e-20), (-2.3, 1e-3), (0.5, 900.0), (40.3, 12.0)],
    ),
    "log_bessel_i": (
        wf.special.log_bessel_i,
        lambda v, x: mp.log(mp.besseli(v, x)),
        [
            (0.0, 0.7),
            (-0.6, 1e-3),
            (-3.0, 2.0),
            (-2.3, 1.0),
            (2.3, 49.0),
            (0.0, 51.0),
            (-60.5, 9.0),
        ],
    ),
    "gammainc": (
        lambda a, x: jnp.log(jsp.gammainc(a, x)),
        lambda a, x: mp.log(mp.gammainc(a, 0, x, regularized=True)),
        GAMMA_POINTS,
    ),
    "gammaincc": (
        lambda a, x: jnp.log(jsp.gammaincc(a, x)),
        lambda a, x: mp.log(mp.gammainc(a, x, mp.inf, regularized=True)),
        GAMMA_POINTS,
    ),
    "betainc": (
        lambda a, b, x: jnp.log(jsp.betainc(a, b, x)),
        lambda a, b, x: mp.log(mp.betainc(a, b, 0, x, regularized=True)),
        [(2.0, 2.0, 0.3), (2.3, 1.5, 0.7), (0.02, 0.4, 1e-4), (90.0, 0.5, 0.97), (30.0, 70.0, 0.1)],
    ),
}


def graph_of(function, count):
    """The function as a fit evaluates it."""
    nodes = [variable(name) for name in "abc"[:count]]
    return Differentiable(simplify(repair(list(trace(function, nodes).roots)), {})[0], nodes)


def exact_derivative(function, point, axes):
    """By central differences at 50 digits. The last argument's step is relative."""
    with mp.workdps(50):
        steps = [mp.mpf("1e-8")] * (len(point) - 1) + [mp.mpf("1e-8") * point[-1]]
        total = 0
        for signs in itertools.product((1, -1), repeat=len(axes)):
            moved = [mp.mpf(value) for value in point]
            for axis, sign in zip(axes, signs, strict=True):
                moved[axis] += sign * steps[axis]
            total += mp.fprod(signs) * function(*moved)
        return float(mp.re(total / mp.fprod(2 * steps[axis] for axis in axes)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_three_derivatives_match_mpmath(name):
    function, exact, points = FUNCTIONS[name]
    exact, count = mp.memoize(exact), len(points[0])
    tensors = graph_of(function, count)(np.transpose(points), {}, 3)
    for order, tensor in enumerate(tensors):
        for axes in itertools.combinations_with_replacement(range(count), order):
            units = np.array(points)[:, -1] ** axes.count(
                count - 1
            )  # Slopes in x, per unit of log x.
            expected = [exact_derivative(exact, point, axes) for point in points] * units
            tolerance = 10.0 ** (order - 11)
            assert_allclose(tensor[axes] * units, expected, tolerance, tolerance, err_msg=str(axes))


@pytest.mark.parametrize("name", ["log_bessel_i", "log_bessel_k"])
def test_reverse_mode_under_jit_matches_mpmath(name):
    function, exact, points = FUNCTIONS[name]
    found = jax.jit(jax.vmap(jax.grad(function, (0, 1))))(*np.transpose(points))
    expected = [[exact_derivative(exact, point, (axis,)) for point in points] for axis in (0, 1)]
    assert_allclose(found, expected, rtol=1e-10, atol=1e-11)


def test_values_match_scipy_over_a_wide_range():
    random = np.random.default_rng(0)
    a, b = 10 ** random.uniform(-3, 1.7, (2, 500))
    x, share = 10 ** random.uniform(-4, 2.5, 500), random.random(500)
    for function, point, expected in [
        (wf.special.log_bessel_k, (a, x), np.log(special.kve(a, x)) - x),
        (wf.special.log_bessel_i, (a, x), np.log(special.ive(a, x)) + x),
        (FUNCTIONS["gammainc"][0], (a, x), np.log(special.gammainc(a, x))),
        (FUNCTIONS["gammaincc"][0], (a, x), np.log(special.gammaincc(a, x))),
        (FUNCTIONS["betainc"][0], (a, b, share), np.log(special.betainc(a, b, share))),
    ]:
        (found,) = graph_of(function, len(point))(np.array(point), {}, 0)
        assert_allclose(found, expected, rtol=1e-10, atol=1e-11)


def test_the_ends_of_the_range():
    x = np.array([0.0, np.inf, -1.0])
    assert_array_equal(wf.special.log_bessel_k(1, x), [np.inf, -np.inf, np.nan])
    assert_array_equal(wf.special.log_bessel_i(1, x), [-np.inf, np.inf, np.nan])
    assert wf.special.log_bessel_i(0, 0) == 0
    value, slope, _ = graph_of(jsp.gammainc, 2)(np.array([[2.0] * 3, x]), {}, 2)
    assert_array_equal(value, [0, 1, np.nan])
    assert_array_equal(slope[0, :2], 0)


def test_a_truncated_beta_in_closed_form_equals_the_integral():
    def kernel(x, a, b):
        return jax.scipy.stats.beta.logpdf(x, a, b)

    def closed(x, a, b):
        return kernel(x, a, b) - jnp.log(jsp.betainc(a, b, 0.7))

    data = np.linspace(0.1, 0.65, 12)
    found = wf.fit(closed, data, support=(0, 0.7), method="firth")
    expected = wf.fit(wf.Model(kernel, support=(0, 0.7), normalize=True), data, method="firth")
    assert found.params == pytest.approx(expected.params, rel=1e-6)
