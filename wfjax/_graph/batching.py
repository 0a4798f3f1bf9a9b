"""Map a JAX function over lanes, in a way that cannot hang."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend import core

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def can_deadlock(equations: Iterable[Any]) -> bool:
    """Whether these equations must not be batched.

    On the CPU, older jaxlib shares a batch of matrices among XLA's threads, and waits on one of
    those same threads. As many such calls at once as there are cores wait for ever.
    """
    if jax.__version_info__ >= (0, 12) or jax.default_backend() != "cpu":
        return False
    return any(
        equation.primitive.name in _LAPACK
        or any(can_deadlock(inner.eqns) for inner in core.jaxprs_in_params(equation.params))
        for equation in equations
    )


def over_lanes(function: Callable[[Any], Any], one_by_one: bool) -> Callable[[Any], Any]:
    """The function of one argument, mapped over the first axis of that argument's arrays."""
    return (lambda arrays: jax.lax.map(function, arrays)) if one_by_one else jax.vmap(function)
