"""Solve under a JAX transformation, with derivatives by the implicit function theorem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, frozen
from wfjax._core.linear import scale_of
from wfjax._core.status import Status
from wfjax._pipeline.careful import Outcome, conclude, first_start, free_start, settings_for
from wfjax._pipeline.estimate import Estimates, estimate
from wfjax._pipeline.problem import Options, Problem
from wfjax._solve import newton
from wfjax._solve.external import is_newton
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.describe import Description, describe


def estimate_traced(problem: Problem, method: str) -> Estimates:
    options, criterion = problem.options, problem.criterion(method)
    if not is_newton(options.solver):
        raise ValueError('Under a JAX transformation the solver must be "newton".')
    prior = criterion.prior
    criterion = dataclasses.replace(criterion, prior=dataclasses.replace(prior, traced={}))
    given = jnp.asarray(problem.starts.at(np.arange(len(problem.invalid))))
    # Compiled once for each model, so that a loop under a bare `grad` stays quick.
    run = _estimate if problem.density.traced else _compiled
    return run(
        criterion,
        tuple(problem.starts.fixed),
        (problem.observed, given, problem.invalid, options._replace(solver=None)),
        prior.traced,
        problem.alike,
    )


def _estimate(
    criterion: Criterion, fixed: tuple[bool, ...], task: Any, traced: dict[str, Array], alike: Array
) -> Estimates:
    engine = TracedEngine(np.array(fixed), *jax.tree.map(jnp.asarray, task))
    prior = dataclasses.replace(criterion.prior, traced=traced)
    return estimate(
        dataclasses.replace(criterion, prior=prior), engine, alike, engine.options.bounds
    )


_compiled = jax.jit(_estimate, static_argnums=(0, 1))


@dataclasses.dataclass
class TracedEngine:
    fixed: np.ndarray
    observed: Observed
    given: Array
    invalid: Array
    options: Options

    def solve(self, criterion: Criterion) -> Outcome:
        observed, options = self.observed, self.options
        settings = settings_for(criterion, options)

        def run(criterion: Criterion, theta: Array, settings: newton.Settings) -> Outcome:
            start = free_start(criterion, theta, settings)
            rounds = 3 * settings.max_steps + 30
            state, _ = newton.iterate(
                criterion.evaluator(observed), newton.begin(start), settings, rounds
            )
            return conclude(criterion, newton.end(state, settings), start, options)

        def find(_: Any, given: Array) -> tuple[Array, Any]:
            start = first_start(criterion, observed, given, self.fixed)
            if criterion.forced:
                plain = criterion.likelihood_only
                rough = settings_for(plain, options)._replace(rough=True, max_steps=30)
                likeliest = run(plain, start, rough)
                usable = likeliest.found & criterion.domain.holds(likeliest.theta).all(axis=0)
                start = jnp.where(usable, likeliest.theta, start)
            outcome = run(criterion, start, settings)
            # custom_root passes on only floats.
            return outcome.theta, [jnp.asarray(each, float) for each in outcome[1:]]

        def equation(theta: Array) -> Array:
            free = criterion.domain.to_free(theta)
            gradient = criterion.evaluator(observed, exact=False)(free).gradient
            if options.bounds is None:
                return gradient
            held = (theta == options.bounds[0]) | (theta == options.bounds[1])
            return jnp.where(held, theta - frozen(theta), gradient)

        theta, (status, steps, value, heading) = jax.lax.custom_root(
            equation, frozen(self.given), find, _solve_linear, has_aux=True
        )
        status = jnp.where(
            self._outside(criterion), int(Status.INVALID_DATA), status.astype(jnp.int32)
        )
        return Outcome(theta, status, steps.astype(jnp.int32), value, heading)

    def describe(self, criterion: Criterion, theta: Array, wanted: Array) -> Description:
        return describe(criterion, self.observed, theta)

    def _outside(self, criterion: Criterion) -> Array:
        """Traced values could not be checked on the way in."""
        density, part = criterion.density, self.observed.parts[0]
        values, ends = frozen(jnp.asarray(part.values)), density.widest_ends(part.design.features)
        bad = ~jnp.isfinite(values) | density.outside(values, *ends)
        if part.weights is not None:
            bad = (bad & (part.weights != 0)) | ~(part.weights >= 0)
        return self.invalid | bad.reshape(-1, bad.shape[-1]).any(axis=0)


def _solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
    """Lanes are independent, so d products give every lane's Jacobian."""
    d = len(right)
    basis = jnp.broadcast_to(jnp.eye(d)[..., None], (d, *right.shape))
    jacobian = jax.vmap(linear, out_axes=1)(basis)
    scale = frozen(scale_of(jacobian))
    scaled = (jacobian / (scale * scale[:, None])).transpose(2, 0, 1)
    return jnp.linalg.solve(scaled, (right / scale).T[..., None])[..., 0].T / scale
