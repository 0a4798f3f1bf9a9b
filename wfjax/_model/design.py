"""From the parameters to each row's local parameters, and back.

Shapes: d parameters, m local parameters, n rows, R lanes. An axis of rows or lanes has length
one where all share a value.
"""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from wfjax._core.arrays import Array, dot, namespace, total

_MAX_PRODUCTS = 1 << 22  # 32 MB.
_NARROW = 8  # Parameters.


_Tree = TypeVar("_Tree")


def of_rows(tree: _Tree, chosen: Array, axis: int = -2) -> _Tree:
    """Some rows of every array. One with a single row is shared, and stays as it is."""
    return jax.tree.map(lambda a: a if a.shape[axis] == 1 else a.take(chosen, axis=axis), tree)


class Design(NamedTuple):
    matrix: Array | None  # Z, (m, n, d, R); None where the local parameters are the parameters.
    features: dict[str, Array]  # What the density needs of the covariates, each (..., n, R).

    @property
    def distinct(self) -> int:
        """How many different rows there are."""
        counts = [value.shape[-2] for value in self.features.values()]
        return max([1 if self.matrix is None else self.matrix.shape[1], *counts])

    def distinct_with(self, *columns: Array | None) -> int:
        """The same, if they may differ in these arrays (n or 1, R) too."""
        return max([self.distinct, *(len(each) for each in columns if each is not None)])

    def rows(self, chosen: Array) -> "Design":
        return Design(of_rows(self.matrix, chosen, 1), of_rows(self.features, chosen))

    def local(self, theta: Array) -> Array:
        """Z θ, (m, n, R)."""
        if self.matrix is None:
            return theta[:, None]
        if self.matrix.shape[-1] == 1:
            return self.matrix[..., 0] @ theta
        return dot(self.matrix, theta, -2)

    def spread(self, vectors: Array) -> Array:
        """Z v for each column of `vectors` (d, k, R), as (m, n, k, R)."""
        if self.matrix is None:
            return vectors[:, None]
        if self.matrix.shape[-1] == 1:
            m, n, d, _ = self.matrix.shape
            flat = self.matrix.reshape(m * n, d) @ vectors.reshape(d, -1)
            return flat.reshape(m, n, *vectors.shape[1:])
        if self._is_narrow(vectors):
            return dot(self.matrix[:, :, :, None], vectors, -3)
        xp = namespace(self.matrix, vectors)
        return xp.moveaxis(self._by_lane() @ xp.moveaxis(vectors, -1, 0)[:, None], 0, -1)

    def pull(self, vectors: Array) -> Array:
        """Σ Zᵀ v over the rows of `vectors` (m, n, R)."""
        if self.matrix is None or self.matrix.shape[1] == 1:
            vectors = vectors.sum(axis=1, keepdims=True)
        if self.matrix is None:
            return vectors[:, 0]
        m, n, d, lanes = self.matrix.shape
        if lanes == 1:
            return self.matrix.reshape(m * n, d).T @ vectors.reshape(m * n, -1)
        return (self.matrix * vectors[:, :, None]).sum(axis=(0, 1))

    def gram(self, matrices: Array) -> Array:
        """Σ Zᵀ W Z over the rows of `matrices` (m, m, n, R)."""
        if self.matrix is None or self.matrix.shape[1] == 1:
            matrices = matrices.sum(axis=2, keepdims=True)
        if self.matrix is None:
            return matrices[:, :, 0]
        (m, n, d, _), lanes = self.matrix.shape, matrices.shape[-1]
        if (products := self._products(lanes)) is not None:
            return (products.T @ matrices.reshape(-1, lanes)).reshape(d, d, lanes)
        if self._is_narrow(matrices):
            half = dot(matrices[:, :, :, None], self.matrix, -4)
            return total(self.matrix[:, :, :, None] * half[:, :, None]).sum(axis=0)
        xp, z = namespace(self.matrix, matrices), self._by_lane()
        weights = xp.moveaxis(matrices, -1, 0)[..., None]
        weighted = weights[:, :, 0] * z[:, None, 0]
        for other in range(1, m):
            weighted = weighted + weights[:, :, other] * z[:, None, other]
        by_lane = z.reshape(-1, m * n, d).swapaxes(1, 2) @ weighted.reshape(-1, m * n, d)
        return xp.moveaxis(by_lane, 0, -1)

    def push(self, covariance: Array) -> Array:
        """Z C Zᵀ for each row, (m, m, n, R)."""
        if self.matrix is None:
            return covariance[:, :, None]
        (m, n, d, _), lanes = self.matrix.shape, covariance.shape[-1]
        if (products := self._products(lanes)) is not None:
            return (products @ covariance.reshape(d * d, lanes)).reshape(m, m, n, lanes)
        xp, spread = namespace(self.matrix, covariance), self.spread(covariance)
        if xp is np:
            return np.einsum("andr,bndr->abnr", spread, self.matrix)
        return dot(spread[:, None], self.matrix, -2)

    @property
    def has_products(self) -> bool:
        """Whether all lanes share each row's outer products, and those are few enough to keep."""
        assert self.matrix is not None
        m, n, d, lanes = self.matrix.shape
        return lanes == 1 and m * m * n * d * d <= _MAX_PRODUCTS

    def _is_narrow(self, other: Array) -> bool:
        """Whether XLA's loops over the lanes beat a small matrix product for each lane."""
        assert self.matrix is not None
        return namespace(self.matrix, other) is not np and self.matrix.shape[2] <= _NARROW

    def _by_lane(self) -> Array:
        return namespace(self.matrix).moveaxis(self.matrix, -1, 0)

    def _products(self, lanes: int) -> Array | None:
        """Each row's outer products, if many lanes share them: one matrix product then serves."""
        assert self.matrix is not None
        d = self.matrix.shape[2]
        if lanes <= d or not self.has_products:
            return None
        z = self.matrix[..., 0]
        return (z[:, None, :, :, None] * z[None, :, :, None, :]).reshape(-1, d * d)
