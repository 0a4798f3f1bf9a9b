"""What a nonlinear predictor φ(η) adds to V = E[l_i l_jk], in each sum that the formulas take.

A row's Hessian in η holds the term s · ∇²φ, where s is its score in φ. So V gains Jᵀ I ∇²φ, with
J = ∂φ/∂η and I the row's information in φ. Each function gives nil if there is no such predictor.
"""

from wfjax._core.arrays import Array, ArrayLike, dot, double_dot
from wfjax._expect.information import Expected


def along(expected: Expected, covariance: Array) -> ArrayLike:
    """The gain in C^jk V_ijk."""
    bend = expected.moments.bend
    if bend is None or bend.curvature is None:
        return 0.0
    traces = double_dot(bend.curvature, expected.plan.design.push(covariance))
    return expected.pull(dot(expected.moments.information, traces, -3))


def across(expected: Expected, covariance: Array) -> ArrayLike:
    """The gain in C^jk V_jik."""
    bend, design = expected.moments.bend, expected.plan.design
    if bend is None or bend.curvature is None:
        return 0.0
    with_scalars = bend.times(design.push(covariance))
    with_scores = dot(expected.moments.information[:, :, None], with_scalars, -4)
    by_row = dot(bend.curvature, with_scores[:, None], -3).sum(axis=0)
    return design.pull(expected.weighted(by_row))


def cubic(expected: Expected, covariance: Array) -> ArrayLike:
    """The gain in V_ijk c^i c^j c^k, for each column c of C."""
    bend = expected.moments.bend
    if bend is None or bend.curvature is None:
        return 0.0
    columns = expected.plan.design.spread(covariance)
    bent = dot(dot(bend.curvature[..., None, :], columns, -4), columns, -4)
    information = expected.weighted(expected.moments.information)[..., None, :]
    return dot(dot(information, bent, -4), bend.spread(columns), -4).sum(axis=0)
