"""Small symmetric matrices over many lanes: shape (d, d, lanes).

Each is first scaled to a unit diagonal, so that nothing depends on the parameters' units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from wfjax._core import logarithm
from wfjax._core.arrays import Array, diagonal, namespace, pick, total

SINGULAR = 1e-13  # A scaled eigenvalue below this is rounding error.
UNROLLED = 6  # Up to this order, elimination in plain arithmetic beats a call to LAPACK.


class Inverse(NamedTuple):
    matrix: Array
    logdet: Array
    margin: Array  # The least eigenvalue or pivot, after scaling.


def times(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector, 1)


def scale_of(matrix: Array) -> Array:
    xp = namespace(matrix)
    size = abs(diagonal(matrix))
    return xp.sqrt(xp.where(size > 0, size, 1.0))


def spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues (d, lanes) after scaling, eigenvectors (lanes, d, d) scaled back, the scale."""
    xp, scale = namespace(matrix), scale_of(matrix)
    scaled = (matrix / (scale * scale[:, None])).transpose(2, 0, 1)
    # LAPACK raises on NaN; a lane that holds one gets eigenvalues of nil.
    finite = xp.isfinite(scaled.sum(axis=(1, 2), keepdims=True))
    values, vectors = xp.linalg.eigh(xp.where(finite, scaled, 0.0))
    return values.T, vectors / scale.T[:, :, None], scale


def invert(matrix: Array) -> Inverse:
    """The inverse of a positive definite matrix. Another kind has a margin that says so."""
    if namespace(matrix) is np:
        values, vectors, scale = spectrum(matrix)
        inverse = (vectors / values.T[:, None]) @ vectors.swapaxes(1, 2)
        return Inverse(inverse.transpose(1, 2, 0), np.log(values * scale**2).sum(0), values[0])
    d, _, lanes = matrix.shape
    if d <= UNROLLED:
        return Inverse(*eliminate(matrix, jnp.broadcast_to(jnp.eye(d)[..., None], (d, d, lanes))))
    # Not by eigenvectors, which have no derivative where eigenvalues coincide.
    scale = scale_of(matrix)
    outer = scale * scale[:, None]
    scaled = (matrix / outer).transpose(2, 0, 1)
    pivots = jnp.diagonal(jnp.linalg.cholesky(scaled), axis1=1, axis2=2).T ** 2
    inverse = jnp.linalg.inv(scaled).transpose(1, 2, 0) / outer
    return Inverse(inverse, jnp.log(pivots * scale**2).sum(0), pivots.min(0))


def can_eliminate(matrix: Array) -> bool:
    return namespace(matrix) is jnp and len(matrix) <= UNROLLED


def eliminate(matrix: Array, right: Array) -> tuple[Array, Array, Array]:
    """Solve, with each pivot made positive. Also gives the log-determinant and the margin."""
    d, xp = len(matrix), namespace(matrix)
    rows = [[matrix[i, j] for j in range(d)] for i in range(d)]
    sides = [right[i] for i in range(d)]
    sizes = [pick(rows[i][i] == 0, 1.0, abs(rows[i][i])) for i in range(d)]
    log = np.log if xp is np else logarithm.log
    margin: Array = np.inf
    logdet, inverses = 0.0, []
    for k in range(d):
        margin = xp.minimum(margin, rows[k][k] / sizes[k])
        pivot = xp.maximum(abs(rows[k][k]), 0.1 * SINGULAR * sizes[k])
        logdet = logdet + log(pivot)
        inverses.append(1 / pivot)
        for i in range(k + 1, d):
            factor = rows[i][k] * inverses[k]
            sides[i] = sides[i] - factor * sides[k]
            for j in range(k + 1, d):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    for k in reversed(range(d)):
        for j in range(k + 1, d):
            sides[k] = sides[k] - rows[k][j] * sides[j]
        sides[k] = sides[k] * inverses[k]
    return xp.array(sides), logdet, margin
