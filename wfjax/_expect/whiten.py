"""Third-order results where parameters are nearly collinear, as with a date for a covariate.

Measured in standard errors, rounding error in third moments grows as the condition number to the
power 3/2, and in the inverse information as the number itself. On axes along which the scores are
uncorrelated, which is to say with centred and scaled covariates, most of those digits are kept.
"""

import numpy as np

from wfjax._core.arrays import Array, Mask
from wfjax._core.linear import SINGULAR, Inverse, invert, spectrum
from wfjax._model.design import Design

_COLLINEAR = 1e-7  # At this scaled eigenvalue, the error nears 1e-6 standard errors.


def is_collinear(inverse: Inverse) -> Mask:
    """Where a matrix is nearly singular, though not quite."""
    return (inverse.margin < _COLLINEAR) & (inverse.margin > SINGULAR)


def is_collinear_or_singular(inverse: Inverse) -> Mask:
    return inverse.margin < _COLLINEAR


def whitening(local: Array, design: Design) -> tuple[Array, Design]:
    """Such axes (m, m, 1, R) for the local parameters, and the design that leads to them."""
    values, vectors, scale = spectrum(local)
    lengths = np.sqrt(np.maximum(values, SINGULAR))
    vectors = vectors.transpose(1, 2, 0)
    inverse = (vectors * lengths * scale[:, None] ** 2).swapaxes(0, 1)
    if design.matrix is None:
        matrix = inverse[:, None]
    else:
        matrix = np.einsum("iar,andr->indr", inverse, design.matrix)
    return (vectors / lengths)[:, :, None], design._replace(matrix=matrix)


def refined_inverse(information: Array, by_row: Array, design: Design) -> tuple[Inverse, Array]:
    """The inverse C of an information (d, d, R), and each row's Z C Zᵀ, without losing digits.

    With F a rough factor of C, the information is summed anew from the rows' own (m, m, n, R) for
    the design Z F. That is near the identity, so its inverse is accurate.
    """
    values, vectors, scale = spectrum(information)
    sizes = np.maximum(values, SINGULAR)
    factor = vectors.transpose(1, 2, 0) / np.sqrt(sizes)
    white = design._replace(matrix=design.spread(factor))
    inner = invert(white.gram(by_row))
    covariance = np.einsum("iar,abr,jbr->ijr", factor, inner.matrix, factor, optimize=True)
    logdet = inner.logdet + np.log(sizes * scale**2).sum(axis=0)
    return Inverse(covariance, logdet, values[0]), white.push(inner.matrix)
