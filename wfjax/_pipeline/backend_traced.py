"""The back end under a JAX transformation, with derivatives by the implicit function theorem.

Shapes are fixed here, so a step runs on every replicate and a mask picks its results.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, Mask, MaskLike, frozen, namespace
from wfjax._core.linear import scale_of
from wfjax._pipeline.backend import Backend, Solution
from wfjax._solve import newton
from wfjax._solve.state import Settings, State, Stop
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.describe import Description, describe

_Tree = TypeVar("_Tree")


@dataclasses.dataclass
class TracedBackend(Backend):
    observed: Observed
    replicates: np.ndarray
    bounds: tuple[Array, Array] | None  # Each (d, 1).
    # The replicates whose results count. The solver waits for no other.
    active: MaskLike = np.True_
    known: Solution | None = None  # If the values could be seen, and NumPy has solved for them.
    xp = jnp

    def where(
        self, wanted: Mask, step: Callable[..., _Tree], otherwise: _Tree, *inputs: Any
    ) -> _Tree:
        wanted = jnp.asarray(wanted & self.active)

        def once(carried: tuple[jax.Array, _Tree]) -> tuple[jax.Array, _Tree]:
            found = step(dataclasses.replace(self, active=wanted), *inputs)
            merged = jax.tree.map(lambda new, old: jnp.where(wanted, new, old), found, carried[1])
            return jnp.array(False), merged

        # A loop of one turn or none. Unlike a `cond`, it is skipped under `vmap` too.
        return jax.lax.while_loop(lambda carried: carried[0], once, (wanted.any(), otherwise))[1]

    def apply(self, function: Callable[..., _Tree], criterion: Criterion, *inputs: Any) -> _Tree:
        return function(criterion, self.observed, *jax.tree.map(jnp.asarray, inputs))

    def newton(self, criterion: Criterion, start: Array, settings: Settings) -> State:
        state = newton.begin(jnp.asarray(start))
        state = state._replace(stop=jnp.where(self.active, state.stop, Stop.NOT_FINITE))
        evaluate = criterion.evaluator(self.observed)
        state, _ = newton.iterate(evaluate, state, settings, newton.most_rounds(settings))
        return newton.finish(state, settings)

    def describe(self, criterion: Criterion, theta: Array, wanted: Mask) -> Description:
        # Otherwise `grad` would compile what its derivative needs, though few ask for that.
        return jax.checkpoint(functools.partial(describe, criterion))(self.observed, theta)

    def differentiable(self, criterion: Criterion, solve: Callable[[], Solution]) -> Solution:
        """The estimate is a root of the gradient, whose derivatives then give its own."""
        types = []

        def equation(theta: Array) -> Array:
            evaluate = criterion.evaluator(self.observed, exact=False)
            gradient = evaluate(criterion.chart.to_free(theta)).gradient
            if self.bounds is None:
                return gradient
            held = (theta == self.bounds[0]) | (theta == self.bounds[1])
            return jnp.where(held, theta - frozen(theta), gradient)

        def find(_equation: Any, _guess: Array) -> tuple[Array, Solution]:
            solution = solve() if self.known is None else self.known
            types.append(jax.tree.map(lambda array: array.dtype, solution))
            # `custom_root` passes on only floats.
            return solution[0].theta, jax.tree.map(lambda array: array.astype(float), solution)

        guess = jnp.zeros((criterion.density.layout.size, len(self.replicates)))
        theta, floats = jax.lax.custom_root(equation, guess, find, _solve_linear, has_aux=True)
        attempt, findings = jax.tree.map(lambda array, kind: array.astype(kind), floats, types[0])
        return attempt._replace(theta=theta), findings


def has_invalid_rows(criterion: Criterion, observed: Observed) -> MaskLike:
    """Which replicates hold a bad value. Traced values could not be checked on the way in."""
    density, part = criterion.density, observed.parts[0]
    values, ends = frozen(part.values), density.widest_ends(part.design.features)
    bad = ~namespace(values).isfinite(values) | density.outside(values, *ends)
    if part.weights is not None:
        bad = bad & (part.weights != 0)
    return bad.reshape(-1, bad.shape[-1]).any(axis=0)


def _solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
    """Replicates are independent, so d products give every replicate's Jacobian."""
    d = len(right)
    basis = jnp.broadcast_to(jnp.eye(d)[..., None], (d, *right.shape))
    jacobian = jax.vmap(linear, out_axes=1)(basis)
    scale = frozen(scale_of(jacobian))
    scaled = (jacobian / (scale * scale[:, None])).transpose(2, 0, 1)
    return jnp.linalg.solve(scaled, (right / scale).T[..., None])[..., 0].T / scale
