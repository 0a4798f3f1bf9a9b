"""Strict MML against closed forms, brute force and a plain dynamic programme."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from matplotlib.figure import Figure
from scipy import integrate, special, stats

import wfjax as wf
from wfjax.smml import codebook, high_rate_length

BERNOULLI, UNIFORM = wf.families.bernoulli, wf.priors.uniform()
THREE = wf.integers(0, 2)
STICKS = wf.Model(
    lambda x, a, b: jnp.log(jnp.where(x == 0, a, (1 - a) * jnp.where(x == 1, b, 1 - b))),
    support=THREE,
)
FLAT_STICKS = {"a": wf.priors.beta(1, 2), "b": UNIFORM}  # Uniform on the simplex.


def bernoulli(x, p):
    return x * jnp.log(p) + (1 - x) * jnp.log(1 - p)


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [(items[0],), *rest]
        for i, cell in enumerate(rest):
            yield [*rest[:i], (items[0], *cell), *rest[i + 1 :]]


def multinomial_length(counts, r, cells):
    total = 0.0
    for cell in map(list, cells):
        q, seen = r[cell].sum(), r[cell] @ counts[cell]
        total -= q * np.log(q) + special.xlogy(seen, seen / seen.sum()).sum()
    return total


def brute_force(counts, r):
    share = functools.cache(lambda cell: multinomial_length(counts, r, [cell]))
    return min(sum(map(share, cells)) for cells in partitions(range(len(r))))


def shortest(r, n, log_likelihood):
    """The best code of runs of sums. `log_likelihood` is the greatest at a mean, less h(x)."""
    best, sums = [0.0], np.arange(len(r))
    for last in sums:
        q, moment = np.cumsum(r[last::-1]), np.cumsum((r * sums)[last::-1])
        best.append(np.min(best[::-1] - q * np.log(q) - q * n * log_likelihood(moment / q / n)))
    return best[-1]


def binary(mean):
    return special.xlogy(mean, mean) + special.xlogy(abs(1 - mean), abs(1 - mean))


@pytest.mark.parametrize("model", [BERNOULLI, bernoulli], ids=["family", "bare"])
@pytest.mark.parametrize(
    ("n", "cells", "length", "excess", "expansion"),
    [
        (10, 4, 5.9837365, 0.1297392, 5.8741755),
        (100, 10, 52.0683431, 0.1680049, 52.0525571),
        (1000, 29, 503.2124391, 0.1754362, 503.2102767),
    ],
)
def test_the_reference_table(model, n, cells, length, excess, expansion):
    book = codebook(model, n, prior=UNIFORM)
    assert book.exact and len(book.cells) == cells
    assert (book.length, book.excess) == pytest.approx((length, excess), abs=1e-7)
    assert high_rate_length(model, n, prior=UNIFORM) == pytest.approx(expansion, abs=1e-7)


def test_cells_and_estimates_with_those_at_the_edge():
    book = codebook(BERNOULLI, 100, prior=UNIFORM)
    starts = [0, 1, 7, 18, 33, 50, 67, 82, 94, 100, 101]
    cells = [(lo, hi - 1) for lo, hi in itertools.pairwise(starts)]
    assert book.cells in (cells, [(100 - hi, 100 - lo) for lo, hi in cells[::-1]])
    np.testing.assert_allclose(book.probabilities, (np.ptp(book.cells, axis=1) + 1) / 101)
    np.testing.assert_allclose(book.estimates["p"], np.mean(book.cells, axis=1) / 100, rtol=1e-10)
    assert book.estimate([1] * 100) == {"p": 1.0} and book.estimate([0] * 100) == {"p": 0.0}
    assert book.estimate([1] * 3 + [0] * 97)["p"] == pytest.approx(0.035)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (0.1, 0.2), (3, 7), (400, 100)])
@pytest.mark.parametrize("n", [1, 7, 300])
def test_beta_priors_against_brute_force_and_closed_forms(n, a, b):
    s, prior = np.arange(n + 1), wf.priors.beta(a, b)
    r, book = stats.betabinom(n, a, b).pmf(s), codebook(BERNOULLI, n, prior=prior)
    np.testing.assert_allclose(book.predictive, r, atol=1e-7)
    best = brute_force(np.c_[s, n - s], r) if n < 8 else shortest(r, n, binary)
    assert book.length == pytest.approx(best, abs=1e-6)
    log_information = 2 * special.digamma(a + b) - special.digamma([a, b]).sum()
    expansion = -n * r @ binary(s / n) + stats.beta(a, b).entropy()
    expansion += (np.log(n / 12) + log_information + 1) / 2
    assert high_rate_length(BERNOULLI, n, prior=prior) == pytest.approx(expansion, abs=1e-6)


@pytest.mark.parametrize(
    ("prior", "pdf"),
    [
        (wf.priors.uniform(0.2, 0.7), stats.uniform(0.2, 0.5).pdf),
        (lambda p: jnp.where(p < 0.7, 0.0, jnp.log(3.0)), lambda p: (1 + 2 * (p > 0.7)) / 1.6),
        (lambda p: jnp.log(jnp.minimum(p / 0.2, (1 - p) / 0.8)), stats.triang(0.2).pdf),
    ],
    ids=["narrower", "jump", "kink"],
)
def test_priors_that_are_not_smooth_or_not_normalised(prior, pdf):
    def joint(p):
        return stats.binom.pmf(np.arange(31), 30, p) * pdf(p)

    r = integrate.quad_vec(joint, 0, 1, points=[0.2, 0.7])[0]
    length = codebook(BERNOULLI, 30, prior=prior).length
    assert length == pytest.approx(shortest(r, 30, binary), abs=1e-7)


def test_the_code_does_not_depend_on_the_parameterisation():
    def logit(x, t):
        return -x * t / 1000 - jnp.log1p(jnp.exp(-t / 1000))

    book = codebook(logit, 100, prior=lambda t: jstats.logistic.logpdf(t / 1000))
    assert book.length == pytest.approx(52.0683431, abs=1e-7)
    assert list(book.estimates["t"][[0, -1]]) == [np.inf, -np.inf]


def test_a_binomial_is_bernoulli_trials_less_their_order():
    book = codebook(lambda x, p: jstats.binom.logpmf(x, 5, p), 20, prior=UNIFORM)
    order = 20 * np.log(special.comb(5, np.arange(6))).mean()
    assert (book.length + order, book.excess) == pytest.approx((52.0683431, 0.1680049), abs=1e-7)


@pytest.mark.parametrize(("n", "shape", "rate"), [(1, 2, 1), (10, 2, 1), (3, 400, 2)])
def test_poisson(n, shape, rate):
    s, prior = np.arange(1500), wf.priors.gamma(shape, rate)
    book = codebook(lambda x, mu: jstats.poisson.logpmf(x, mu), n, prior=prior)
    r = np.maximum(stats.nbinom(shape, rate / (rate + n)).pmf(s), 1e-300)
    base = n * stats.nbinom(shape, rate / (rate + 1)).pmf(s) @ special.gammaln(s + 1)
    best = shortest(r, n, lambda mean: special.xlogy(mean, mean) - mean)
    assert book.exact and book.omitted < 1e-10
    assert book.length == pytest.approx(best + base, abs=1e-7)
    with pytest.raises(wf.DataError, match="beyond"):
        book.estimate([10**6] * n)


def test_geometric_counted_from_one():
    model, prior = lambda x, p: jnp.log(p) + (x - 1) * jnp.log1p(-p), wf.priors.beta(5, 3)
    book, r = codebook(model, 6, prior=prior), stats.betanbinom(6, 5, 3).pmf(np.arange(4000))
    best = shortest(r, 6, lambda mean: special.xlogy(mean, mean) - (1 + mean) * np.log1p(mean))
    assert book.length == pytest.approx(best, abs=1e-7)
    assert book.cells[0][0] == 6 and book.estimate([1] * 6)["p"] == book.estimates["p"][0]


def test_any_partition():
    s, r = np.arange(7), np.full(7, 1 / 7)
    book = codebook(BERNOULLI, 6, prior=UNIFORM, partition=lambda total: total % 2)
    assert not book.exact and book.cells[1] == ((1,), (3,), (5,))
    assert book.length == pytest.approx(multinomial_length(np.c_[s, 6 - s], r, [s[::2], s[1::2]]))


@pytest.mark.parametrize("n", [1, 2, 3])
def test_local_search_on_a_trinomial_never_beats_brute_force(n):
    book = codebook(STICKS, n, prior=FLAT_STICKS)
    counts, r = book.statistics, np.full(len(book.statistics), 2 / (n + 1) / (n + 2))
    np.testing.assert_allclose(book.predictive, r, atol=1e-9)
    best = brute_force(counts, r)
    assert not book.exact and best - 1e-8 <= book.length < best + 1e-3
    cells = [[counts.tolist().index(list(member)) for member in cell] for cell in book.cells]
    assert book.length == pytest.approx(multinomial_length(counts, r, cells), abs=1e-8)
    (own,) = (cell for cell in book.cells if (n, 0, 0) in cell)
    assert book.estimate([0] * n)["a"] == pytest.approx(np.mean(own, axis=0)[0] / n)


def test_a_trinomial_on_the_simplex():
    def model(x, a, b):
        return jnp.log(jnp.select([x == 0, x == 1, x == 2], [a, b, 1 - a - b]))

    book = codebook(model, 2, prior=UNIFORM, constraints={"a": "unit", "b": "unit"})
    assert book.length == pytest.approx(brute_force(book.statistics, np.full(6, 1 / 6)), abs=1e-7)


def test_the_expansion_in_two_dimensions():
    counts = np.array([c for c in itertools.product(range(9), repeat=3) if sum(c) == 8])
    detail = -special.xlogy(counts, counts / 8).sum(axis=1).mean()
    # On the simplex the prior is 2, |I| = 1 / (p q r) and E[log p] = -3/2.
    expansion = detail + np.log(8 / 2) + 9 / 4 + np.log(wf.quantization_constant(2)) + 1
    assert high_rate_length(STICKS, 8, prior=FLAT_STICKS) == pytest.approx(expansion, abs=1e-6)


def test_sufficiency_is_checked():
    def model(x, p):
        return jnp.log(jnp.where(x == 1, p, (1 - p) / 2))

    book = codebook(model, 3, prior=UNIFORM, support=THREE)
    halves = 1.5 * np.log(2)
    assert not book.exact
    assert book.length == pytest.approx(codebook(BERNOULLI, 3, prior=UNIFORM).length + halves)


@pytest.mark.parametrize(
    ("model", "prior"), [(BERNOULLI, UNIFORM), (wf.families.poisson, wf.priors.gamma(3, 6))]
)
def test_the_gap_to_the_expansion_shrinks(model, prior):
    gaps = [
        abs(codebook(model, n, prior=prior).length - high_rate_length(model, n, prior=prior))
        for n in (5, 50, 500)
    ]
    assert gaps[0] > 3 * gaps[1] > 9 * gaps[2] and gaps[2] < 0.01


@pytest.mark.parametrize("function", [codebook, high_rate_length])
@pytest.mark.parametrize(
    ("model", "n", "prior", "message"),
    [
        (wf.families.exponential, 5, wf.priors.gamma(2), "continuous"),
        (wf.families.poisson, 5, wf.priors.flat(), "improper"),
        (wf.families.poisson, 5, lambda rate: -jnp.log(rate), "improper"),
        (BERNOULLI, 5, None, "improper"),
        (BERNOULLI, 10**7, UNIFORM, "too large"),
        (STICKS, 500, FLAT_STICKS, "too large"),
        (wf.families.negative_binomial, 2, wf.priors.gamma(2), "infinite support"),
        (wf.families.geometric, 10, UNIFORM, "lighter tail"),
        (BERNOULLI, 2.5, UNIFORM, "whole number"),
    ],
)
def test_refusals(function, model, n, prior, message):
    with pytest.raises(ValueError, match=message):
        function(model, n, prior=prior)


@pytest.mark.parametrize("data", [[0, 1], [0, 1, 2], [0, 1, 0.5], [0, 1, np.nan]])
def test_a_sample_that_the_codebook_does_not_cover(data):
    with pytest.raises(wf.DataError):
        codebook(BERNOULLI, 3, prior=UNIFORM).estimate(data)


def test_the_plot():
    ax = codebook(BERNOULLI, 20, prior=UNIFORM).plot(Figure().subplots())
    curves, s = {line.get_label(): line.get_ydata() for line in ax.lines}, np.arange(21)
    np.testing.assert_allclose(curves["ML"], s / 20)
    np.testing.assert_allclose(curves["Wallace-Freeman"], (s + 0.5) / 21)
    book = codebook(STICKS, 2, prior=FLAT_STICKS, partition=lambda counts: counts[0])
    assert book.plot(Figure().subplots()).get_xlabel() == "a"
