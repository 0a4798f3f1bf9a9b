"""Solve under a JAX transformation, with derivatives by the implicit function theorem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._arrays import Array, frozen
from wfjax._estimate.careful import Outcome, conclude, first_start, free_start, settings_for
from wfjax._estimate.criterion import Criterion
from wfjax._estimate.describe import Description, describe
from wfjax._estimate.problem import Problem
from wfjax._linear import scale_of
from wfjax._model.density import lanes_first
from wfjax._solve import newton
from wfjax._status import Status


@dataclasses.dataclass
class TracedEngine:
    problem: Problem

    def solve(self, criterion: Criterion) -> Outcome:
        problem, observed = self.problem, self.problem.observed
        if not isinstance(problem.options.solver, str) or problem.options.solver != "newton":
            raise ValueError('Under a JAX transformation the solver must be "newton".')
        settings = settings_for(criterion, problem.options)
        given = jnp.asarray(problem.starts.at(np.arange(len(problem.invalid))))

        def run(criterion: Criterion, theta: Array, settings: newton.Settings) -> Outcome:
            start = free_start(criterion, theta, settings)
            rounds = 3 * settings.max_steps + 30
            state, _ = newton.iterate(
                criterion.evaluator(observed), newton.begin(start), settings, rounds
            )
            return conclude(criterion, newton.end(state, settings), start, problem.options)

        def find(_: Any, given: Array) -> tuple[Array, Any]:
            start = first_start(criterion, observed, given, problem.starts.fixed)
            if criterion.forced:
                plain = criterion.likelihood_only
                rough = settings_for(plain, problem.options)._replace(rough=True, max_steps=30)
                likeliest = run(plain, start, rough)
                usable = likeliest.found & criterion.domain.holds(likeliest.theta).all(axis=0)
                start = jnp.where(usable, likeliest.theta, start)
            outcome = run(criterion, start, settings)
            # custom_root passes on only floats.
            return outcome.theta, [jnp.asarray(each, float) for each in outcome[1:]]

        def equation(theta: Array) -> Array:
            free = criterion.domain.to_free(theta)
            gradient = criterion.evaluator(observed, exact=False)(free).gradient
            if problem.options.bounds is None:
                return gradient
            held = (theta == problem.options.bounds[0]) | (theta == problem.options.bounds[1])
            return jnp.where(held, theta - frozen(theta), gradient)

        theta, (status, steps, value, heading) = jax.lax.custom_root(
            equation, frozen(given), find, _solve_linear, has_aux=True
        )
        status = jnp.where(self._outside(), int(Status.INVALID_DATA), status.astype(jnp.int32))
        return Outcome(theta, status, steps.astype(jnp.int32), value, heading)

    def describe(self, criterion: Criterion, theta: Array, wanted: Array) -> Description:
        return describe(criterion, self.problem.observed, theta)

    def _outside(self) -> Array:
        """Traced values could not be checked on the way in."""
        density, part = self.problem.density, self.problem.observed.parts[0]
        values = frozen(jnp.asarray(part.values))
        bad = ~jnp.isfinite(values) | (density.support.discrete & (values != jnp.floor(values)))
        lower, upper = density.ends(
            np.ones((density.plain.size, 1, 1)), lanes_first(part.design.features, 2)
        )
        for end, beyond in ((lower, values < lower), (upper, values > upper)):
            if isinstance(end, float) or not density.moving:
                bad = bad | beyond
        if part.weights is not None:
            bad = (bad & (part.weights != 0)) | ~(part.weights >= 0)
        return self.problem.invalid | bad.reshape(-1, bad.shape[-1]).any(axis=0)


def _solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
    """Lanes are independent, so d products give every lane's Jacobian."""
    d = len(right)
    basis = jnp.broadcast_to(jnp.eye(d)[..., None], (d, *right.shape))
    jacobian = jax.vmap(linear, out_axes=1)(basis)
    scale = frozen(scale_of(jacobian))
    scaled = (jacobian / (scale * scale[:, None])).transpose(2, 0, 1)
    return jnp.linalg.solve(scaled, (right / scale).T[..., None])[..., 0].T / scale
