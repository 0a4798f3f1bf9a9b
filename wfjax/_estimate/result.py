"""The result of a fit."""

import dataclasses
from typing import Any

import jax
import numpy as np

from wfjax._arrays import Array, in_parts, is_traced, namespace, quiet, take
from wfjax._estimate.careful import lanes_per_pass
from wfjax._estimate.criterion import Criterion
from wfjax._estimate.estimate import Estimates
from wfjax._estimate.problem import Problem
from wfjax._linear import SINGULAR, invert
from wfjax._model.layout import Layout
from wfjax._model.model import title
from wfjax._status import Status
from wfjax._theory.censoring import Observed
from wfjax._theory.likelihood import log_likelihood, score_products

_KINDS = ("expected", "observed", "sandwich")


@dataclasses.dataclass(frozen=True)
class About:
    """What a fit says that is not an array."""

    layout: Layout
    labels: tuple[str, ...]
    method: str
    model: str
    support: str
    constraints: tuple[tuple[float, float], ...]  # One for each name.
    inferred: tuple[str, ...]
    prior: str
    censoring: str
    problem: Problem | None  # None if it holds tracers, which must not outlive their trace.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An estimate, with what is known of its precision. It is an immutable pytree.

    From `fit_batch`, every array has a leading replicate axis, and a failed replicate is NaN.
    `jax.tree.map(lambda a: a[i], fit)` picks out one replicate.

    Attributes:
        loglik: The log-likelihood at the estimate.
        assertion: The part of the codelength that states the estimate, in nats.
        detail: The part that states the data, given the estimate.
        monte_carlo_error: For vector observations, the largest Monte Carlo standard error in a
            second or third moment of the standardised score. Otherwise nil.
        steps: How many steps the solver took.
        n: The sample size: the sum of the weights.
    """

    _theta: Array
    _covariances: dict[str, Array]
    _bias: Array
    loglik: Array
    assertion: Array
    detail: Array
    monte_carlo_error: Array
    _status: Array
    steps: Array
    n: Array
    _lane: Array
    _about: About = dataclasses.field(metadata={"static": True})

    @property
    def params(self) -> dict[str, Array]:
        """The estimates by name."""
        return self._about.layout.unflatten(self._theta)

    @property
    def se(self) -> dict[str, Array]:
        """Standard errors by name, from the expected information."""
        covariance = self._covariances["expected"]
        xp = namespace(covariance)
        return self._about.layout.unflatten(xp.sqrt(xp.diagonal(covariance, 0, -2, -1)))

    @property
    def bias(self) -> dict[str, Array]:
        """The estimator's first-order bias at the estimate. NaN if the cumulants are infinite."""
        return self._about.layout.unflatten(self._bias)

    @property
    def names(self) -> list[str]:
        """A label for each element of the flat parameter vector."""
        return list(self._about.labels)

    @property
    def method(self) -> str:
        """The estimator's name, as given to `fit`."""
        return self._about.method

    @property
    def status(self) -> Any:
        """How the fit ended: a `Status`, or an array of integers that compare equal to one."""
        single = not is_traced(self._status) and not np.ndim(self._status)
        return Status(int(self._status)) if single else self._status

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def codelength(self) -> Array:
        """The Wallace-Freeman message length at the estimate in nats, with every constant."""
        return self.assertion + self.detail

    @property
    def aic(self) -> Array:
        """Akaike's information criterion, at this estimate."""
        return 2 * self._about.layout.size - 2 * self.loglik

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion, at this estimate."""
        return self._about.layout.size * namespace(self.n).log(self.n) - 2 * self.loglik

    def covariance(self, kind: str = "expected") -> Array:
        """The covariance matrix of the estimate, in the order of `names`.

        Args:
            kind: "expected" or "observed" inverts that information. "sandwich" is A⁻¹BA⁻¹, with A
                the observed information and B the sum of the scores' outer products, and holds
                under a wrong model too. Those two are NaN where A is not positive definite.
                Under left or interval censoring, "expected" falls back on "observed".
        """
        if kind not in _KINDS:
            raise ValueError(f"`kind` must be one of {', '.join(map(repr, _KINDS))}, not {kind!r}.")
        if kind in self._covariances:
            return self._covariances[kind].copy()
        problem = self._problem(f"The {kind} covariance")
        criterion, d = problem.criterion("ml"), self._about.layout.size
        lanes = np.ravel(self._lane)
        theta = np.where(
            np.isnan(np.ravel(self.loglik)), np.nan, np.reshape(self._theta, (-1, d)).T
        )
        found = in_parts(
            lambda part: data_covariances(
                criterion, take(problem.observed, lanes[part]), theta[:, part]
            ),
            len(lanes),
            lanes_per_pass(criterion, problem.observed),
        )
        return np.moveaxis(found[kind], -1, 0).reshape(*np.shape(self._lane), d, d)

    def _problem(self, subject: str) -> Problem:
        if self._about.problem is None or is_traced(self):
            raise ValueError(
                f"{subject} needs the data, which a fit does not keep through a JAX "
                "transformation or a pickle. Call `fit` again on concrete data."
            )
        return self._about.problem

    def __reduce__(self) -> tuple[Any, ...]:
        # The model is usually a lambda, which cannot be pickled.
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields["_covariances"] = {kind: self.covariance(kind) for kind in _KINDS}
        fields["_about"] = dataclasses.replace(self._about, problem=None)
        return Fit, tuple(fields.values())

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self._theta, np.ndarray | jax.Array):
            return f"Fit({self.method}, traced)"
        if np.ndim(self._status):
            return (
                f"Fit({self.method}, {np.sum(self.converged)} of {np.size(self._status)} converged)"
            )
        values = ", ".join(
            f"{n}={v:.6g}" for n, v in zip(self.names[:8], self._theta, strict=False)
        )
        return f"Fit({self.method}, {self.status.name}, {values}{', ...' * (len(self.names) > 8)})"


@quiet
def data_covariances(criterion: Criterion, observed: Observed, theta: Array) -> dict[str, Array]:
    density = criterion.density
    inverse = invert(-log_likelihood(density, observed.parts, theta, 2).derivatives[2])
    xp = namespace(inverse.matrix)
    bread = xp.where(inverse.margin > SINGULAR, inverse.matrix, np.nan).transpose(2, 0, 1)
    sandwich = bread @ score_products(density, observed.parts, theta).transpose(2, 0, 1) @ bread
    return {"observed": bread.transpose(1, 2, 0), "sandwich": sandwich.transpose(1, 2, 0)}


def make_fit(problem: Problem, method: str, found: Estimates, batch: bool, traced: bool) -> Fit:
    xp, lanes, theta = namespace(found.theta), len(problem.invalid), found.theta
    if batch or traced:
        kept = (found.status == Status.CONVERGED) | (found.status == Status.BOUNDARY)
        # A product, so that the derivative of a failed fit is NaN as well.
        theta = theta * xp.where(kept, 1.0, np.nan)
    covariances = {"expected": found.covariance}
    if traced:
        covariances |= data_covariances(problem.criterion("ml"), problem.observed, theta)
    size = problem.observed.size
    if not is_traced(size) and (size == np.round(size)).all():
        size = size.astype(int)

    def outward(array: Array) -> Array:
        own = namespace(array)
        array = own.broadcast_to(array, (*array.shape[:-1], lanes))  # Also makes it read-only.
        return own.moveaxis(array, -1, 0) if batch else array[..., 0][()]

    density = problem.density
    about = About(
        density.layout,
        problem.labels,
        method,
        title(problem.model),
        density.support.label,
        tuple(density.constraints.values()),
        problem.inferred,
        problem.prior.label,
        problem.censoring,
        None if traced else problem,
    )
    arrays = (theta, covariances, *found[2:-1], size, np.arange(lanes))
    return Fit(*[*jax.tree.map(outward, arrays), about])
