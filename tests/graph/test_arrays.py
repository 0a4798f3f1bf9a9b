"""Array operations in a density: the right answer, with nothing compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp
from numpy.testing import assert_allclose
from scipy import special

import wfjax as wf
from wfjax._graph.algebra import simplify
from wfjax._graph.interpreter import _compiled
from wfjax._graph.node import ordered, variable
from wfjax._graph.program import Differentiable
from wfjax._graph.trace import trace
from wfjax._graph.unroll import unroll

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, in untaken branches.

GRID = np.linspace(0.1, 2.0, 12)
MATRIX = np.cos(np.arange(36.0)).reshape(3, 12)
FUNCTIONS = {
    "series": lambda x, a, b: logsumexp(a * GRID - b * x * GRID**2),
    "nested": lambda x, a, b: jnp.sum(jnp.exp(-GRID * jnp.sum(jnp.sin(a * GRID))) * b * x),
    "stack": lambda x, a, b: logsumexp(jnp.stack([a * x, b * x * x, a * b]), b=GRID[:3]),
    "index": lambda x, a, b: jnp.array([a * b, a / b, b**2])[x.astype(int)] ** 3,
    "product": lambda x, a, b: jnp.tanh(MATRIX @ (a * GRID + x)) @ jnp.array([a, b, 1.0]),
    "outer": lambda x, a, b: jnp.exp(-jnp.outer(a + GRID, b * GRID[:5]) * x).sum(0).prod(),
    "running": lambda x, a, b: jnp.cumprod(a / (GRID + b))[::-1][2:5].max() * x,
    "matrix": lambda x, a, b: (jnp.array([[a, x], [b, a * b]]).T ** 2)[1].sum(),
    "loop": lambda x, a, b: jax.lax.fori_loop(0, 4, lambda _, y: jnp.sin(a * y) + b, x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_through_arrays_match_differences(name):
    function, nodes = FUNCTIONS[name], [variable(each) for each in "xab"]
    definition = trace(function, nodes)
    graph = Differentiable(simplify(unroll(definition.roots), {})[0], nodes[1:])
    assert graph.elementwise
    x, point = np.array([[0.4], [1.3], [2.2]]), np.array([[[0.7, 1.1]], [[1.6, 0.5]]])
    value, score, hessian = graph(point, {"x": x}, 2)

    lanes = [each.ravel() for each in np.broadcast_arrays(x, *point)]
    assert_allclose(value.ravel(), jax.jit(jax.vmap(function))(*lanes), rtol=1e-12)
    for index, step in enumerate(1e-6 * np.eye(2)[..., None, None]):
        above, below = (graph(point + side * step, {"x": x}, 1) for side in (1, -1))
        assert_allclose(score[index], (above[0] - below[0]) / 2e-6, rtol=1e-6, atol=1e-8)
        assert_allclose(hessian[index], (above[1] - below[1]) / 2e-6, rtol=1e-6, atol=1e-8)


def test_a_small_stack_becomes_scalars():
    nodes = [variable(each) for each in "xab"]
    roots = unroll(trace(FUNCTIONS["matrix"], nodes).roots)
    assert not any(node.shape or node.op == "call" for node in ordered(roots))


def test_many_lanes_are_taken_in_parts():
    nodes = [variable(each) for each in "xab"]
    graph = Differentiable(trace(FUNCTIONS["series"], nodes).roots[0], nodes[1:])
    x, point = np.linspace(0, 3, 9001)[:, None], np.array([[[0.7, 1.1, 2.0]], [[1.6, 0.5, 1.0]]])
    terms = point[0, ..., None] * GRID - (point[1] * x)[..., None] * GRID**2
    assert_allclose(graph(point, {"x": x}, 0)[0], special.logsumexp(terms, axis=-1), rtol=1e-12)


def test_a_series_for_a_constant_needs_no_jax():
    def poisson(y, rate):
        k = jnp.arange(80.0)
        return y * jnp.log(rate) - gammaln(y + 1) - logsumexp(k * jnp.log(rate) - gammaln(k + 1))

    before = _compiled.cache_info()
    fit = wf.fit(poisson, [1, 4, 2, 5], method="firth")
    assert fit.params["rate"] == pytest.approx(3.0)
    assert fit.se["rate"] == pytest.approx(np.sqrt(3 / 4))
    assert _compiled.cache_info() == before


def test_an_array_of_parameters_may_be_indexed_and_summed():
    def categorical(y, logits):
        every = jnp.concatenate([jnp.zeros(1), logits])
        return every[y.astype(int)] - logsumexp(every)

    counts = np.array([4, 2, 6])
    data, start = np.repeat(np.arange(3), counts), {"logits": np.zeros(2)}
    fit = wf.fit(categorical, data, start, support=wf.integers(0, 2), method="firth")
    assert_allclose(fit.params["logits"], np.log((counts[1:] + 0.5) / 4.5), rtol=1e-7)
