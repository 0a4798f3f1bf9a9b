"""The chain rule through a nonlinear map φ(η), row by row.

Shapes: k scalars φ, m local parameters η, n rows, R replicates.
"""

from typing import NamedTuple

from wfjax._core.arrays import Array, dot


class Bend(NamedTuple):
    slope: Array  # J = ∂φ/∂η, (k, m, n, R)
    curvature: Array | None  # ∇²φ, (k, m, m, n, R). None if φ is linear, as with an offset.

    def pull(self, vectors: Array) -> Array:
        """Jᵀ v, for `vectors` (k, n, R)."""
        return dot(self.slope, vectors[:, None], -4)

    def gram(self, matrices: Array) -> Array:
        """Jᵀ W J, for `matrices` (k, k, n, R)."""
        half = dot(matrices[:, :, None], self.slope, -4)
        return dot(self.slope[:, :, None], half[:, None], -5)

    def spread(self, vectors: Array) -> Array:
        """J v for each column of `vectors` (m, n, columns, R), as (k, n, columns, R)."""
        return dot(self.slope[:, :, :, None], vectors, -4)

    def times(self, matrices: Array) -> Array:
        """J C, for `matrices` (m, m, n, R)."""
        return dot(self.slope[:, :, None], matrices, -4)

    def push(self, covariance: Array) -> Array:
        """J C Jᵀ, for a `covariance` (m, m, n, R)."""
        return dot(self.times(covariance)[:, None], self.slope, -3)

    def pull_hessian(self, gradient: Array, hessian: Array) -> Array:
        """A function's Hessian in η, from its derivatives in φ."""
        if self.curvature is None:
            return self.gram(hessian)
        return self.gram(hessian) + dot(self.curvature, gradient[:, None, None], -5)
