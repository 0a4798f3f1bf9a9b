"""The first three derivatives of log |I|, from the model's own moments."""

import math

import numpy as np

from wfjax._theory.higher.products import Tensors, arranged, of_rank, symmetric


def information_derivative(moments: Tensors, order: int) -> np.ndarray:
    """That derivative of I = -∫ l_ij exp(l), by Leibniz's rule. Its first two axes are i and j."""
    total = moments[order + 2,]
    for on_density in range(1, order + 1):
        for product, count in of_rank(on_density).items():
            term = arranged(moments, (order + 2 - on_density, *product))
            total = total + math.comb(order, on_density) * count * term
    return -symmetric(total[0], order)


def logdet_derivatives(moments: Tensors, count: int) -> list[np.ndarray]:
    """The first `count`. They need the moments up to rank `count + 2`."""
    covariance = np.linalg.inv(information_derivative(moments, 0))
    # With M = I⁻¹ I(θ), log |I(θ)| is a constant plus tr log M.
    m = {
        order: np.tensordot(covariance, information_derivative(moments, order), 1)
        for order in range(1, count + 1)
    }
    found = [np.trace(m[order]) for order in m]
    if count >= 2:
        found[1] = found[1] - np.einsum("ija,jib->ab", m[1], m[1])
    if count >= 3:
        pairs = np.einsum("ijab,jic->abc", m[2], m[1])
        triples = np.einsum("ija,jkb,kic->abc", m[1], m[1], m[1])
        found[2] = found[2] + symmetric(2 * triples - 3 * pairs, 3)
    return found
