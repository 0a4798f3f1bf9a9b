"""Products of the log-likelihood's derivatives, and the algebra of their expectations.

A product is named by the orders of its factors, highest first: (2, 1, 1) is l_ij l_k l_m. Its
*rank* is their sum. Its expectation is a tensor with that many axes, after one for the rows.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

Product = tuple[int, ...]
Tensors = dict[Product, np.ndarray]


@functools.cache
def of_rank(rank: int) -> dict[Product, int]:
    """Each product of this rank, with its coefficient in that derivative of exp(l).

    These are the terms of Faà di Bruno's formula.
    """
    found = {}
    for count in range(1, rank + 1):
        for product in itertools.combinations_with_replacement(range(rank, 0, -1), count):
            if sum(product) == rank:
                repeats = collections.Counter(product).values()
                ties = math.prod(map(math.factorial, [*product, *repeats]))
                found[product] = math.factorial(rank) // ties
    return found


def up_to_rank(rank: int, most_factors: int | None = None) -> list[Product]:
    products = (product for each in range(1, rank + 1) for product in of_rank(each))
    return [product for product in products if len(product) <= (most_factors or rank)]


def outer(factors: Iterable[np.ndarray]) -> np.ndarray:
    """The outer product on each row."""

    def pair(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        flat = a.reshape(len(a), -1, 1) * b.reshape(len(b), 1, -1)
        return flat.reshape(-1, *a.shape[1:], *b.shape[1:])

    return functools.reduce(pair, factors)


def arranged(tensors: Mapping[Product, np.ndarray], orders: Sequence[int]) -> np.ndarray:
    """The tensor of a product whose factors come in any order, with its axes in that order."""
    places = sorted(range(len(orders)), key=lambda place: -orders[place])
    tensor = tensors[tuple(orders[place] for place in places)]
    owners = np.repeat(places, [orders[place] for place in places])
    return tensor.transpose(0, *1 + np.argsort(owners, kind="stable"))


def symmetric(tensor: np.ndarray, axes: int) -> np.ndarray:
    """The mean over all orders of the last `axes` axes."""
    if axes < 2:
        return tensor
    group, by_group, sizes = _groups(tensor.shape[-1], axes)
    flat = tensor.reshape(-1, len(group))
    means = np.add.reduceat(flat[:, by_group], sizes.cumsum() - sizes, axis=1) / sizes
    return means[:, group].reshape(tensor.shape)


@functools.lru_cache(maxsize=32)
def _groups(size: int, axes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Entries whose indices are the same but for their order form a group."""
    shape = (size,) * axes
    indices = np.sort(np.indices(shape).reshape(axes, -1), axis=0)
    first = np.ravel_multi_index(tuple(indices), shape)
    _, group, sizes = np.unique(first, return_inverse=True, return_counts=True)
    return group, np.argsort(group, kind="stable"), sizes


def mass_derivative(moments: Tensors, rank: int) -> np.ndarray:
    """That derivative of ∫ exp(l), over the integral itself."""
    terms = (count * moments[product] for product, count in of_rank(rank).items())
    return symmetric(functools.reduce(np.add, terms), rank)


def log_mass_derivatives(moments: Tensors, rank: int) -> list[np.ndarray]:
    """The derivatives of log ∫ exp(l), from the first up to `rank`."""
    found: list[np.ndarray] = []
    for order in range(1, rank + 1):
        derivative = mass_derivative(moments, order)
        for product, count in of_rank(order).items():
            if len(product) > 1:
                derivative = derivative - count * outer(found[each - 1] for each in product)
        found.append(symmetric(derivative, order))
    return found


def cumulant(moments: Tensors, product: Product) -> np.ndarray:
    """The joint cumulant of one, two or three factors."""
    means = [moments[order,] for order in product]
    if len(product) < 3:
        return moments[product] - (outer(means) if len(product) == 2 else 0.0)
    found = moments[product] + 2 * outer(means)
    for alone, mean in enumerate(means):
        others = product[:alone] + product[alone + 1 :]
        own_axes, first = np.arange(product[alone]) + 1, sum(product[:alone])
        found = found - np.moveaxis(outer([mean, moments[others]]), own_axes, own_axes + first)
    return found


def pulled(tensor: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The sum over rows, with every axis changed by that row's `matrix` (rows or 1, m, d).

    The result has one row.
    """
    rank, (rows, m, d) = tensor.ndim - 1, matrix.shape
    if rows == 1:
        tensor = tensor.sum(axis=0, keepdims=True)
    if not rank:
        return tensor.sum(axis=0, keepdims=True)
    for _ in range(rank - 1):  # The first axis is changed, and goes last.
        tensor = tensor.reshape(rows, m, -1).swapaxes(1, 2) @ matrix
    summed = tensor.reshape(rows * m, -1).T @ matrix.reshape(rows * m, d)
    return summed.reshape(1, *(d,) * rank)
