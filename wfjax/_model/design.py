"""From the parameters to each row's local parameters, and back.

Shapes: d parameters, m local parameters, n rows, R lanes. An axis of rows or lanes has length
one where all share a value.
"""

from typing import NamedTuple

from wfjax._core.arrays import Array, namespace

_MAX_PRODUCTS = 1 << 22


class Design(NamedTuple):
    matrix: Array | None  # Z, (m, n, d, R); None where the local parameters are the parameters.
    features: dict[str, Array]  # What the density needs of the covariates, each (..., n, R).

    @property
    def distinct(self) -> int:
        """How many different rows there are."""
        counts = [value.shape[-2] for value in self.features.values()]
        return max([1 if self.matrix is None else self.matrix.shape[1], *counts])

    def rows(self, chosen: Array) -> "Design":
        def pick(array: Array, axis: int) -> Array:
            return array if array.shape[axis] == 1 else array.take(chosen, axis=axis)

        return Design(
            None if self.matrix is None else pick(self.matrix, 1),
            {name: pick(value, -2) for name, value in self.features.items()},
        )

    def local(self, theta: Array) -> Array:
        """Z θ, (m, n, R)."""
        if self.matrix is None:
            return theta[:, None]
        if self.matrix.shape[-1] == 1:
            return self.matrix[..., 0] @ theta
        return (self.matrix * theta).sum(axis=2)

    def spread(self, vectors: Array) -> Array:
        """Z v for each column of `vectors` (d, k, R), as (m, n, k, R)."""
        if self.matrix is None:
            return vectors[:, None]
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
        xp, z = namespace(self.matrix, matrices), self._by_lane()
        weights = xp.moveaxis(matrices, -1, 0)[..., None]
        weighted = weights[:, :, 0] * z[:, None, 0]
        for other in range(1, m):
            weighted = weighted + weights[:, :, other] * z[:, None, other]
        total = z.reshape(-1, m * n, d).swapaxes(1, 2) @ weighted.reshape(-1, m * n, d)
        return xp.moveaxis(total, 0, -1)

    def push(self, covariance: Array) -> Array:
        """Z C Zᵀ for each row, (m, m, n, R)."""
        if self.matrix is None:
            return covariance[:, :, None]
        (m, n, d, _), lanes = self.matrix.shape, covariance.shape[-1]
        if (products := self._products(lanes)) is not None:
            return (products @ covariance.reshape(d * d, lanes)).reshape(m, m, n, lanes)
        xp = namespace(self.matrix, covariance)
        return xp.einsum("andr,bndr->abnr", self.spread(covariance), self.matrix)

    def _by_lane(self) -> Array:
        return namespace(self.matrix).moveaxis(self.matrix, -1, 0)

    def _products(self, lanes: int) -> Array | None:
        """Each row's outer products, if many lanes share them: one matrix product then serves."""
        assert self.matrix is not None
        m, n, d, own_lanes = self.matrix.shape
        if own_lanes > 1 or lanes <= d or m * m * n * d * d > _MAX_PRODUCTS:
            return None
        z = self.matrix[..., 0]
        return (z[:, None, :, :, None] * z[None, :, :, None, :]).reshape(-1, d * d)
