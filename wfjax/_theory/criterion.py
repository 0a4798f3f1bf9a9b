"""Each estimator as a criterion to minimise, or a score to adjust, in free coordinates."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import (
    Array,
    along_first,
    diagonal,
    frozen,
    in_parts,
    is_traced,
    namespace,
    pick,
    take,
)
from wfjax._core.linear import SINGULAR, Inverse, invert, spectrum, times
from wfjax._expect.information import Expected, Plan, expect
from wfjax._expect.integrate import FULL, Effort
from wfjax._model.density import Density
from wfjax._model.domain import Domain
from wfjax._model.prior import NO_PRIOR, JointPrior
from wfjax._solve.newton import Local
from wfjax._theory import formulas
from wfjax._theory.censoring import Observed
from wfjax._theory.likelihood import Likelihood, log_likelihood

USABLE = 1e-3  # On the way, an integral need only be this good. The estimate gets the full check.
_ELEMENTS = 1 << 22
Formula = Callable[[Expected, Array], Array]


class Method(NamedTuple):
    title: str
    adjustment: Formula | None  # What is added to the score.
    bias: Formula | None  # To first order. For "wf", before the penalty's shift.


METHODS = {
    "ml": Method("maximum likelihood", None, formulas.cox_snell_bias),
    "wf": Method("Wallace-Freeman", None, formulas.cox_snell_bias),
    "corrected": Method("maximum likelihood less its Cox-Snell bias", None, None),
    "firth": Method("Firth's mean bias reduction", formulas.mean_adjustment, None),
    "median": Method("median bias reduction", formulas.median_adjustment, formulas.median_bias),
}


class Force(NamedTuple):
    """The part of a criterion that comes from expectations, in free coordinates."""

    gradient: Array
    value: Array = None  # None if there is no potential, or the gradient is not exactly its own.
    jacobian: Array = None
    standard_error: Array = None  # The scale against which an error in the force counts.


@dataclasses.dataclass(frozen=True)
class Criterion:
    density: Density
    method: str
    prior: JointPrior

    @property
    def penalised(self) -> bool:
        return self.method == "wf" and not self.prior.is_jeffreys

    @property
    def forced(self) -> bool:
        """Whether every step needs expectations."""
        return self.penalised or METHODS[self.method].adjustment is not None

    @property
    def domain(self) -> Domain:
        return self.prior.domain if self.penalised else self.density.domain

    @property
    def likelihood_only(self) -> "Criterion":
        return Criterion(self.density, "ml", NO_PRIOR)

    @property
    def essence(self) -> "Criterion":
        """The same estimator without what does not move it, so that equal ones compile once."""
        if self.penalised:
            return self
        return Criterion(self.density, "ml" if self.method == "wf" else self.method, NO_PRIOR)

    def force(
        self, free: Array, plan: Plan, effort: Effort = FULL, usable: float = USABLE
    ) -> Force:
        theta, slope, _ = self.domain.chart(free)
        expected = expect(self.density, theta, plan, 3, effort)
        return self.force_from(expected, invert(expected.information), slope, usable)

    def force_from(
        self, expected: Expected, inverse: Inverse, slope: Array, usable: float = USABLE
    ) -> Force:
        """The force, given the inverse of the information and the slope of the chart."""
        covariance, logdet, margin = inverse
        xp, sound = namespace(margin), (margin > SINGULAR) & ~expected.collinear
        if not self.density.vector:
            sound = sound & (expected.worst(expected.moments.third_error) <= usable)
        slope = xp.where(sound, slope, np.nan)
        se = xp.sqrt(diagonal(covariance)) / slope
        if (adjustment := METHODS[self.method].adjustment) is not None:
            return Force(-slope * adjustment(expected, covariance), standard_error=se)
        share = 1 - 2 * self.prior.power
        gradient = share * slope * formulas.half_logdet_gradient(expected, covariance)
        return Force(gradient, None if self.density.vector else share * logdet / 2, None, se)

    def smooth_part(
        self, free: Array, likelihood: Callable[[Array], Likelihood], usable: float = USABLE
    ) -> Local:
        """Minus the log-likelihood, and for "wf" the log-prior."""
        theta, slope, bend = self.domain.chart(free)
        terms, error = likelihood(theta)
        if self.penalised:
            terms = [a + b for a, b in zip(terms, self.prior.log_density(theta, 2), strict=True)]
        value, gradient, hessian = terms
        identity = np.eye(len(free))[..., None]
        return Local(
            namespace(value, error).where(error <= usable, -value, np.nan),
            -slope * gradient,
            -(hessian * (slope * slope[:, None]) + identity * (bend * gradient)),
        )

    def evaluator(
        self, observed: Observed, exact: bool = True, effort: Effort = FULL
    ) -> Callable[[Array], Local]:
        """The criterion's value and derivatives. `exact` adds the Jacobian of the force."""

        def likelihood(theta: Array) -> Likelihood:
            return log_likelihood(self.density, observed.parts, theta, 2, effort)

        def evaluate(free: Array) -> Local:
            local = self.smooth_part(free, likelihood)
            if not self.forced:
                return local
            assert observed.plan is not None
            if not exact:
                return with_force(local, self.force(free, observed.plan, effort))
            force = self.differenced(free, local.hessian, observed.plan, effort)
            # A step may cross an edge of the valid region. The Hessian alone must then serve.
            known = namespace(force.jacobian).isfinite(force.jacobian).all(axis=(0, 1))
            return with_force(local, force._replace(jacobian=pick(known, force.jacobian, 0.0)))

        return evaluate

    def differenced(self, free: Array, hessian: Array, plan: Plan, effort: Effort = FULL) -> Force:
        """The force, with its Jacobian from small steps along the Hessian's own axes."""
        xp, (d, lanes) = namespace(free, hessian), free.shape
        values, vectors, scale = spectrum(frozen(hessian))
        size = 0.05 if self.density.vector else 1e-3  # Draws can jump with the parameters.
        reach = abs(vectors * self.domain.bounded[:, None]).max(axis=1)
        lengths = size / xp.maximum(
            xp.sqrt(xp.maximum(abs(values.T), SINGULAR)), reach * size / 0.03
        )
        moves = (vectors * lengths[:, None]).transpose(1, 2, 0)
        points = xp.concatenate([free[:, None], free[:, None] + moves], axis=1).reshape(d, -1)
        owners = np.tile(np.arange(lanes), d + 1)
        most = owners.size if is_traced(points) else _ELEMENTS // (d * (d + len(plan.weights)))
        force = in_parts(
            lambda part: self.force(points[:, part], take(plan, owners[part]), effort),
            owners.size,
            most,
        )
        gradients = force.gradient.reshape(d, d + 1, lanes)
        slopes = (gradients[:, 1:] - gradients[:, :1]).transpose(2, 0, 1) / lengths[:, None]
        jacobian = (slopes @ vectors.swapaxes(1, 2)).transpose(1, 2, 0) * scale**2
        if force.value is None:
            return Force(gradients[:, 0], None, jacobian)
        return Force(gradients[:, 0], force.value[:lanes], (jacobian + jacobian.swapaxes(0, 1)) / 2)

    def own_bias(self, expected: Expected, covariance: Array) -> Array:
        """The estimator's first-order bias, less the part that the log-prior's gradient gives."""
        formula = METHODS[self.method].bias
        if formula is None:
            return 0 * covariance[0]
        bias = formula(expected, covariance)
        if self.penalised:
            gradient = formulas.half_logdet_gradient(expected, covariance)
            bias = bias + formulas.shift(covariance, (1 - 2 * self.prior.power) * gradient)
        return bias

    def prior_bias(self, theta: Array, covariance: Array) -> Array:
        if not self.penalised:
            return 0.0
        return times(covariance, self.prior.log_density(theta, 1)[1])


def with_force(local: Local, force: Force) -> Local:
    gradient = local.gradient + force.gradient
    hessian = local.hessian if force.jacobian is None else local.hessian + force.jacobian
    if force.value is None:
        return Local(local.value, gradient, hessian, force.gradient)
    return Local(local.value + force.value, gradient, hessian)


def log_prior(prior: JointPrior, theta: Array, logdet: Array, size: Array) -> Array:
    """log π(θ), given log |I| of a sample of `size` like rows (one, if the rows differ)."""
    xp = namespace(theta, logdet, size)
    value = prior.log_density(theta, 0)[0]
    value = value + prior.power * (logdet - len(theta) * xp.log(size))
    lower, upper = (along_first(end, 1) for end in prior.domain.ends)
    outside = ((theta < lower) | (theta > upper)).any(axis=0)
    return namespace(theta, value).where(outside, -math.inf, value)
