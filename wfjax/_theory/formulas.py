"""The paper's formulas, from the moments of the score.

I is the information of the whole sample and C its inverse. Bartlett's identities give every
third-order cumulant from T = E[l_i l_j l_k] and V = E[l_i l_jk], so no third derivative is
taken. The R replicates are last: C is (d, d, R), and a bias or an adjustment is (d, R).
"""

import math
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, diagonal, dot, double_dot, namespace
from wfjax._core.linear import times
from wfjax._expect.information import Expected
from wfjax._theory import curved

# The best lattices known, from the tables of Conway and Sloane and of Agrell and others.
_LATTICE = (
    *(1 / 12, 5 / (36 * math.sqrt(3)), 19 / (192 * 2 ** (1 / 3)), 0.076603235, 0.075625443),
    *(0.074243697, 0.073116493, 929 / 12960, 0.071622594, 0.070813818, 0.070426259, 0.07003),
    *(0.070974, 0.06952, 0.068871726, 0.068297622),
)


class Cumulants(NamedTuple):
    """Expected derivatives of the log-likelihood l, in the order of the signature.

    Attributes:
        kappa2: E[l_ij], which is minus the Fisher information.
        kappa3: E[l_ijl].
        dkappa2: The derivative of `kappa2[i, j]` in parameter `l`.
    """

    kappa2: Array
    kappa3: Array
    dkappa2: Array


def cumulants(expected: Expected) -> Cumulants:
    """The cumulants on the first replicate."""
    xp, matrix = namespace(expected.information), expected.plan.design.matrix

    def summed(tensor: Array) -> Array:
        tensor = expected.weighted(tensor)[..., 0]
        if matrix is None:
            return tensor.sum(axis=-1)
        z = xp.broadcast_to(matrix[..., 0], (len(matrix), tensor.shape[-1], matrix.shape[2]))
        return xp.einsum("abcn,ani,bnj,cnk->ijk", tensor, z, z, z, optimize=True)

    t, v = summed(expected.moments.skewness), summed(expected.moments.coupling)
    dkappa2 = -(t + v + v.transpose(1, 0, 2))
    return Cumulants(-expected.information[..., 0], dkappa2 - v.transpose(1, 2, 0), dkappa2)


def _contract(expected: Expected, covariance: Array, tensor: Array) -> Array:
    """Σ over rows of C^jk tensor_ijk."""
    return expected.pull(double_dot(tensor, expected.push(covariance)))


def half_logdet_gradient(expected: Expected, covariance: Array) -> Array:
    """The gradient of ½ log |I|, which is ½ C^jk (T_ijk + 2 V_jik)."""
    if expected.slope is not None:
        return (expected.slope * covariance[:, :, None]).sum(axis=(0, 1)) / 2
    moments = expected.moments
    tensor = moments.skewness / 2 + moments.coupling.swapaxes(0, 1)
    return _contract(expected, covariance, tensor) + curved.across(expected, covariance)


def mean_adjustment(expected: Expected, covariance: Array) -> Array:
    """A_i = ½ C^jk (T_ijk + V_ijk), which added to the score removes the bias (Firth 1993)."""
    moments = expected.moments
    straight = _contract(expected, covariance, moments.skewness + moments.coupling)
    return (straight + curved.along(expected, covariance)) / 2


def hessian_by_score(expected: Expected, covariance: Array) -> Array:
    """E[l_ij C^jk l_k], the mean of a control variate. The rows' moments must have no bend."""
    return _contract(expected, covariance, expected.moments.coupling.swapaxes(0, 1))


def cox_snell_bias(expected: Expected, covariance: Array) -> Array:
    """The first-order bias of maximum likelihood, -C A."""
    return -times(covariance, mean_adjustment(expected, covariance))


def median_bias(expected: Expected, covariance: Array) -> Array:
    """The mean bias that centres each estimate's median (Kenne Pagui, Salvan and Sartori 2017)."""
    moments, columns = expected.moments, expected.spread(covariance)
    by_row = expected.weighted(moments.skewness / 3 + moments.coupling / 2)[..., None, :]
    for _ in range(3):  # Each of its indices meets the column of C for one parameter.
        by_row = dot(by_row, columns, -4)
    cubic = by_row.sum(axis=0) + curved.cubic(expected, covariance) / 2
    return -cubic / diagonal(covariance)


def median_adjustment(expected: Expected, covariance: Array) -> Array:
    """What added to the score gives an estimate of that bias."""
    shift = times(expected.information, median_bias(expected, covariance))
    return mean_adjustment(expected, covariance) + shift


def shift(covariance: Array, penalty_gradient: Array) -> Array:
    """Wallace-Freeman less maximum likelihood, to first order: C a(θ), with a = -∇ penalty."""
    return -times(covariance, penalty_gradient)


def penalty(log_prior: Array, logdet: Array) -> Array:
    return logdet / 2 - log_prior


def codelength(loglik: Array, log_prior: Array, logdet: Array, d: int) -> tuple[Array, Array]:
    """The two parts of the message in nats: the assertion of the estimate, and the detail."""
    return penalty(log_prior, logdet) + d / 2 * math.log(lattice_constant(d)), d / 2 - loglik


def curvature_cost(covariance: Array, prior_hessian: Array) -> float:
    """½ log |I - ∇² log π| - ½ log |I|: what the prior's curvature adds to the assertion.

    Both arguments are (d, d). The result is NaN unless I - ∇² log π is positive definite.
    """
    if not np.isfinite(prior_hessian).all():
        return math.nan
    # In standard errors, so that the parameters' units cost no digits.
    se = np.sqrt(np.diagonal(covariance))
    units = np.outer(se, se)
    root = np.linalg.cholesky(covariance / units)
    relative = np.linalg.eigvalsh(-root.T @ (prior_hessian * units) @ root)
    return float(np.log1p(relative).sum() / 2) if relative[0] > -1 else math.nan


def assertion_under_narrow_normal(d: int) -> float:
    """(d/2) log 2πκ: the assertion with the prior's curvature, as a normal prior's width → 0."""
    return d / 2 * math.log(2 * math.pi * lattice_constant(d))


def lattice_constant(d: int) -> float:
    if d <= len(_LATTICE):
        return _LATTICE[d - 1]
    # Wallace's approximation: (d/2)(1 + log κ) = -(d/2) log 2π + ½ log dπ - γ.
    return math.exp((math.log(d * math.pi) - 2 * np.euler_gamma) / d - 1) / (2 * math.pi)
