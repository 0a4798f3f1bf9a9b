"""The graph against JAX on random expressions. benchmarks/differential.py is the long form."""

import numpy as np
import pytest

from benchmarks.differential import compare
from benchmarks.expressions import case_of, random_case
from wfjax._graph import algebra
from wfjax._graph.ops import OPS

POSITIVE = {"x": "positive", "a": "positive", "b": "positive"}
REAL = {"x": "real", "a": "real", "b": "real"}


@pytest.fixture(autouse=True)
def without_float_warnings():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("first", range(4))
def test_random_expressions(first):
    outcomes = [compare(random_case(seed)) for seed in range(first, 400, 28)]
    assert [line for outcome in outcomes for line in outcome.differences] == []
    # The list of JAX's errors must stay an exception.
    assert sum(each.excused for each in outcomes) < 0.02 * sum(each.finite for each in outcomes)


@pytest.mark.parametrize(
    "seed", [3304, 3766, 3792], ids=["root of a tiny number", "negated zero", "tie past overflow"]
)
def test_expressions_at_the_ends_of_the_range(seed):
    assert compare(random_case(seed)).differences == []


@pytest.mark.parametrize(
    ("text", "ranges"),
    [
        ("nn.log1mexp(a * x)", POSITIVE),
        ("jnp.where(x == 0, a, b * x)", POSITIVE),
        ("jnp.cosh(jnp.abs(x - a))", REAL),
        ("jnp.power(x, a - 1)", POSITIVE),
        ("jnp.power(a, jnp.log(x)) + jnp.power(b, -1 / x)", POSITIVE),
        ("jnp.exp(a + jnp.log(x * b))", {"x": "positive", "b": "real"}),
        ("special.xlog1py(x, jnp.power(b, b))", {"x": "counts", "b": "positive"}),
        ("special.gammaln(a - x)", REAL),
        ("special.gammaln(jnp.log(x)) + 1 / special.gammaln(b)", POSITIVE),
        ("special.betaln(x + a, b)", REAL),
        ("special.i1e(a) * jnp.i0(b)", REAL),
        ("stats.norm.logcdf(x, a, b)", REAL),
        ("stats.gumbel_r.logpdf(x, a, b)", REAL),
        ("stats.poisson.logpmf(x, a) + stats.geom.logpmf(x, b)", {"x": "counts"}),
    ],
)
def test_awkward_expressions(text, ranges):
    assert compare(case_of(text, **ranges)).differences == []


@pytest.mark.parametrize(
    ("op", "rule", "text"),
    [
        ("eq", lambda a, b: algebra.constant(False), "jnp.where(x == 0, a, b)"),
        ("log1p", lambda a: algebra.mul(1 + 1e-6, algebra.log(algebra.mul(2, a))), "jnp.log1p(a)"),
        ("round", lambda a: a, "jnp.where(jnp.round(x - 0.0) != x, -jnp.inf, a)"),
    ],
)
def test_an_unsound_rewrite_is_noticed(op, rule, text, monkeypatch):
    monkeypatch.setitem(algebra._RULES, op, rule)
    assert compare(case_of(text, **POSITIVE)).differences


def test_a_curvature_that_is_wrong_only_at_a_tie_is_noticed(monkeypatch):
    monkeypatch.setitem(OPS, "abs", OPS["even_abs"])
    assert compare(case_of("jnp.cosh(jnp.abs(x - a))", **REAL)).differences
