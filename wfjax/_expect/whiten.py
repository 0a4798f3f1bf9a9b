"""Third moments where the local parameters are nearly collinear, as with a date for a covariate.

Rounding error in those moments, measured in standard errors, grows as the condition number to the
power 3/2. Along axes on which the scores are uncorrelated, it grows only as the number itself.
"""

import numpy as np

from wfjax._core.arrays import Array, frozen, namespace
from wfjax._core.linear import SINGULAR, invert, scale_of, spectrum
from wfjax._model.design import Design

_COLLINEAR = 1e-7  # At this scaled eigenvalue, the error nears 1e-6 standard errors.


def is_collinear(local: Array, information: Array) -> Array:
    """On which lanes both the information in the local parameters and the whole are so."""
    if namespace(local) is np:  # No eigenvalue is under the determinant over e, which is cheaper.
        scale = scale_of(local)
        if (np.linalg.det((local / (scale * scale[:, None])).T) > np.e * _COLLINEAR).all():
            return np.False_
    own, whole = (invert(frozen(matrix)).margin for matrix in (local, information))
    return (own < _COLLINEAR) & (whole < _COLLINEAR) & (whole > SINGULAR)


def whitening(local: Array, design: Design) -> tuple[Array, Design]:
    """Such axes (m, m, 1, R), and the design that leads from the parameters to them."""
    values, vectors, scale = spectrum(local)
    lengths = np.sqrt(np.maximum(values, SINGULAR))
    vectors = vectors.transpose(1, 2, 0)
    inverse = (vectors * lengths * scale[:, None] ** 2).swapaxes(0, 1)
    if design.matrix is None:
        matrix = inverse[:, None]
    else:
        matrix = np.einsum("iar,andr->indr", inverse, design.matrix)
    return (vectors / lengths)[:, :, None], design._replace(matrix=matrix)
