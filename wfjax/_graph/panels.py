"""The integral behind a special function, on nodes that JAX takes for constants.

Differentiating the sum over the nodes then differentiates under the integral sign. So a function
written this way has every derivative in every argument, with no rule of its own.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import leggauss

from wfjax._core.arrays import Array, ArrayLike, frozen

# An integrand is cut off where it has fallen by e^46. That leaves 1e-15 of its fourth moment.
NEGLIGIBLE = 46.0
_NODES, _WEIGHTS = leggauss(24)
_HALVINGS = 0.5 ** np.arange(32.0)
# The range has three panels. The first two end at these shares of it, or at these distances if it
# is long: beyond them a term in e^-s is first smooth, and then lost in rounding.
_SHARES, _DISTANCES = (1 / 6, 1 / 2), (4.0, 32.0)
_PANEL = np.eye(3).repeat(len(_NODES), axis=1)  # Marks the nodes of each.
_PLACE, _WEIGHT = np.tile((1 + _NODES) / 2, 3), np.tile(_WEIGHTS / 2, 3)


def falling_integral(exponent: Callable[[Array], Array], furthest: ArrayLike) -> Array:
    """The integral of exp(exponent(s)) from 0 to `furthest`, for scalar arguments.

    The exponent is about nil at 0, rises by no more than a few units, and then falls for good.
    """
    trials = frozen(furthest) * _HALVINGS
    is_negligible = frozen(exponent(trials)) < -NEGLIGIBLE
    reach = jnp.where(is_negligible, trials, frozen(furthest)).min()
    near, far = (
        jnp.minimum(reach * share, most) for share, most in zip(_SHARES, _DISTANCES, strict=True)
    )
    starts = near * _PANEL[1] + far * _PANEL[2]
    lengths = near * _PANEL[0] + (far - near) * _PANEL[1] + (reach - far) * _PANEL[2]
    return jnp.sum(lengths * _WEIGHT * jnp.exp(exponent(starts + lengths * _PLACE)))
