"""The covariances that depend on the data: the inverse observed information, and the sandwich."""

import jax
import numpy as np

from wfjax._core.arrays import Array, in_parts, namespace, take
from wfjax._core.linear import SINGULAR, invert
from wfjax._core.settings import quiet
from wfjax._pipeline.problem import Problem
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.likelihood import log_likelihood, score_products

KINDS = ("expected", "observed", "sandwich")
_MAX_ELEMENTS = 1 << 18  # In the rows' Hessians at one time, so that they stay in the cache.


@quiet
def data_covariances(criterion: Criterion, observed: Observed, theta: Array) -> dict[str, Array]:
    """A⁻¹ and A⁻¹BA⁻¹ at `theta` (d, R), each (d, d, R), and NaN unless A is positive definite.

    A is the observed information, and B the sum of the scores' outer products.
    """
    density = criterion.density
    inverse = invert(-log_likelihood(density, observed.parts, theta, 2).derivatives[2])
    xp = namespace(inverse.matrix)
    bread = xp.where(inverse.margin > SINGULAR, inverse.matrix, np.nan).transpose(2, 0, 1)
    meat = score_products(density, observed.parts, theta).transpose(2, 0, 1)
    sandwich = bread @ meat @ bread
    return {"observed": bread.transpose(1, 2, 0), "sandwich": sandwich.transpose(1, 2, 0)}


# Under a bare `grad`, each operation would otherwise compile on its own.
compiled_covariances = jax.jit(data_covariances, static_argnums=0)


def covariances_of_replicates(
    problem: Problem, theta: np.ndarray, replicates: np.ndarray
) -> dict[str, Array]:
    """`data_covariances` for some replicates of a problem, a few at a time to bound the memory."""
    criterion = problem.criterion("ml")

    def of_some(part: slice) -> dict[str, Array]:
        return data_covariances(criterion, take(problem.observed, replicates[part]), theta[:, part])

    rows, local = problem.sample.values.shape[1], problem.density.plain.size
    per_replicate = rows * local**2 + len(theta) ** 2
    return in_parts(of_some, len(replicates), _MAX_ELEMENTS // per_replicate)
