"""The mean and the variance of the root of an estimating equation, as series in 1/n.

The estimate θ + δ solves ∇l + a = 0, where a is the gradient of a penalty, or another adjustment of
order one. Write the k-th derivative of l at θ as its mean K_k plus a random part R_k, and take
axes on which K_2 is minus the identity. Taylor's series of the equation is then

    δ = Σ (K_{k+1} + R_{k+1} + ∇ᵏa)[δ, ..., δ] / k!,  without K_1 and K_2.

K is of order one there, R of order n^(-1/2), and a of order 1/n. Putting this into itself gives δ
as a sum of trees, each with a *size*: its power of n^(-1/2). The expectation of a tree is a sum
over the ways to group its random factors, with a joint cumulant for each group. A pair adds nothing
to the size, and a triple adds one. No Bartlett identity is used, so the data may follow any model.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wfjax._theory.higher.products import Tensors, arranged

# What each kind of factor adds to the size of a tree.
_SIZES = {"mean": 0, "random": 1, "adjustment": 2}
_FEW_PARAMETERS = 3  # Up to here a sum over all indices at once is quicker than planning it.


class Tree(NamedTuple):
    """A tensor, with one index free and each other contracted with a child."""

    kind: str
    children: tuple["Tree", ...]


Forest = tuple[Tree, ...]


class _Factor(NamedTuple):
    kind: str
    orders: tuple[int, ...]  # Of a derivative, or of the derivatives in a cumulant.
    indices: tuple[int, ...]


@functools.cache
def _trees(size: int) -> dict[Tree, float]:
    """The terms of δ that have this size, with their coefficients."""
    found = {}
    for kind, own in _SIZES.items():
        for count in range(2 if kind == "mean" else 0, size - own + 1):
            for children, coefficient in _forests(size - own, count).items():
                found[Tree(kind, children)] = coefficient
    return found


@functools.cache
def _forests(size: int, count: int) -> dict[Forest, float]:
    """The terms of this size in δ^count / count!, as arguments of a symmetric tensor."""
    found: dict[Forest, float] = collections.defaultdict(float)
    for sizes in itertools.product(range(1, size - count + 2), repeat=count):
        if sum(sizes) == size:
            for terms in itertools.product(*(_trees(each).items() for each in sizes)):
                forest = tuple(sorted(tree for tree, _ in terms))
                found[forest] += math.prod(c for _, c in terms) / math.factorial(count)
    return found


def _factors(forest: Forest) -> list[_Factor]:
    """The tensors of the trees, whose free indices are 0, 1 and so on."""
    factors, fresh = [], itertools.count(len(forest))
    waiting = list(enumerate(forest))
    while waiting:
        index, tree = waiting.pop()
        below = [(next(fresh), child) for child in tree.children]
        factors.append(_Factor(tree.kind, (1 + len(below),), (index, *(i for i, _ in below))))
        waiting += below
    return factors


def _groupings(random: list[_Factor], triples: int) -> Iterator[list[_Factor]]:
    """Each way to make cumulants of these factors, in pairs and at most so many triples."""
    if not random:
        yield []
        return
    first, rest = random[0], random[1:]
    for partners in (1, 2) if triples else (1,):
        for chosen in itertools.combinations(rest, partners):
            group = first, *chosen
            orders = tuple(factor.orders[0] for factor in group)
            indices = tuple(index for factor in group for index in factor.indices)
            others = [factor for factor in rest if factor not in chosen]
            for grouping in _groupings(others, triples - (partners - 1)):
                yield [_Factor("random", orders, indices), *grouping]


@functools.cache
def _terms(count: int, order: int) -> list[tuple[float, list[_Factor]]]:
    """Those of E[δ^count] / count!, up to order 1/n^order."""
    found = []
    for size in range(count, 2 * order + 1):
        for forest, coefficient in _forests(size, count).items():
            factors = _factors(forest)
            fixed = [factor for factor in factors if factor.kind != "random"]
            random = [factor for factor in factors if factor.kind == "random"]
            found += [(coefficient, fixed + g) for g in _groupings(random, 2 * order - size)]
    return found


class Expansion(NamedTuple):
    """An estimator, on axes along which minus the expected Hessian is the identity.

    Attributes:
        cumulants: Of the whole sample's derivatives.
        adjustment: What is added to the score, and its derivatives. It is empty for ML.
    """

    cumulants: Tensors
    adjustment: Sequence[np.ndarray]

    def bias(self, slopes: Sequence[np.ndarray], order: int) -> np.ndarray:
        """That of a function of the estimate, whose derivatives are (q, d), (q, d, d), ..."""
        total = np.zeros(len(slopes[0]))
        for count, slope in enumerate(slopes[: 2 * order], 1):
            total += np.tensordot(slope, self._power(count, order), count)
        return total

    def covariance(self, order: int) -> np.ndarray:
        half = self._power(2, order)
        mean = self._power(1, order - 1)
        return half + half.T - np.outer(mean, mean)

    def _power(self, count: int, order: int) -> np.ndarray:
        """E[δ^count] / count!, but for the order of its axes."""
        d = self.cumulants[2,].shape[-1]
        total = np.zeros((d,) * count)
        for coefficient, factors in _terms(count, order):
            if not self.adjustment and any(factor.kind == "adjustment" for factor in factors):
                continue
            operands = [part for f in factors for part in (self._tensor(f), list(f.indices))]
            total += coefficient * np.einsum(
                *operands, list(range(count)), optimize=d > _FEW_PARAMETERS
            )
        return total

    def _tensor(self, factor: _Factor) -> np.ndarray:
        if factor.kind == "adjustment":
            return self.adjustment[factor.orders[0] - 1]
        return arranged(self.cumulants, factor.orders)[0]
