"""Whatever was given as `prior`, as one joint log-density times a power of |I|."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, is_traced
from wfjax._core.errors import ModelError
from wfjax._graph.algebra import ZERO, add, simplify
from wfjax._graph.node import Node, frontier, variable
from wfjax._graph.program import Differentiable
from wfjax._graph.repair import repair
from wfjax._model.density import Density, signed
from wfjax._model.domain import Domain, Interval, spell
from wfjax._model.prior_types import FisherPower, Prior
from wfjax._model.signature import Signature, check_names, listed
from wfjax._model.source import trace_named

_POWER = "#power"


@dataclasses.dataclass(frozen=True)
class JointPrior:
    """Equal priors compare equal, whatever traced values they are given, and so compile once."""

    graph: Differentiable
    fixed_power: float | None
    domain: Domain  # Where both the model and the prior are valid.
    proper: bool | None  # None for a user's function, which must be integrated to tell.
    label: str = dataclasses.field(compare=False)
    traced: dict[str, Array] = dataclasses.field(compare=False)

    def log_density(self, theta: Array, order: int) -> list[Array]:
        """The log-density and its derivatives, without the power of |I|."""
        return self.graph(theta, self.traced, order)

    @property
    def power(self) -> Array:
        """The power of the determinant of the information."""
        return self.traced.get(_POWER, self.fixed_power)

    @property
    def is_jeffreys(self) -> bool:
        return self.fixed_power == 0.5


NO_PRIOR = JointPrior(Differentiable(ZERO, []), 0.5, Domain(()), False, "", {})


def read_prior(prior: Any, density: Density) -> JointPrior:
    layout, nodes = density.layout, density.source.parameters
    if prior is None or isinstance(prior, FisherPower):
        prior = FisherPower(0.5) if prior is None else prior
        return _joint(ZERO, density, prior.power, density.domain, False, repr(prior))
    if isinstance(prior, Mapping):
        check_names(prior, layout.names, "`prior`", "the parameters are")
        if missing := [name for name in layout.names if name not in prior]:
            raise ModelError(
                f"`prior` lacks {listed(missing)}. Give each one, or wf.priors.flat()."
            )
        parts = dict(prior)
        label = ", ".join(f"{name}: {_name(parts[name])}" for name in layout.names)
    elif hasattr(prior, "log_prob"):
        parts, label = dict.fromkeys(layout.names, prior), _name(prior)
    elif callable(prior):
        joint = _joint_function(prior, layout.names)
        (root,) = trace_named(joint, "`prior`", [], nodes, ())
        return _joint(root, density, 0.0, density.domain, None, _name(prior))
    else:
        raise ModelError(
            f"Cannot read the prior {prior!r}. Give one of wf.priors, such as half_cauchy(), a "
            "dict of them by parameter, or a function of the named parameters."
        )

    root, intervals = ZERO, {}
    for node in nodes:
        intervals[node.data], inside = _overlap(parts[node.data], density, node.data)
        root = add(root, _marginal(parts[node.data], node, inside))
    kinds = [getattr(part, "proper", None) for part in parts.values()]
    proper = False if False in kinds else None if None in kinds else True
    return _joint(root, density, 0.0, Domain(layout.repeat(intervals)), proper, label)


def _name(prior: Any) -> str:
    if isinstance(prior, Prior):
        return repr(prior)
    name = getattr(prior, "__name__", type(prior).__name__)
    return "a function" if name == "<lambda>" else name


def _joint_function(prior: Callable[..., Any], names: tuple[str, ...]) -> Callable[..., Any]:
    signature = Signature(prior, "`prior`")
    if getattr(prior, "__module__", None) == "wfjax.priors":
        raise ModelError(f"Call the prior to make one: wf.priors.{prior.__name__}().")
    if len(names) == len(signature.required) == 1 and not set(names) & set(signature.names):
        return lambda **values: prior(*values.values())
    return signature


def _overlap(part: Any, density: Density, name: str) -> tuple[Interval, bool]:
    """Where a parameter's prior and its constraint both hold, and whether that is known."""
    constraint = density.constraints[name]
    if not isinstance(part, Prior) or is_traced(part.support):
        return constraint, False
    (low, high), lows, highs = constraint, *map(np.asarray, part.support)
    least, most = float(lows.min()), float(highs.max())
    overlap = max(low, least), min(high, most)
    if not overlap[0] < overlap[1]:
        raise ModelError(
            f"The prior {part!r} gives no weight to the valid values of {name!r}, which are "
            f"{spell(constraint)}. Choose another prior for it."
        )
    return overlap, lows.max() == least and highs.min() == most


def _marginal(part: Any, node: Node, inside: bool) -> Node:
    role = f"the prior of {node.data!r}"
    if isinstance(part, Prior) and inside:
        values = tuple(part.hyperparameters.values())
        if all(isinstance(value, float) for value in values):
            return _formula(part.formula, values, node)
        return _formula.__wrapped__(part.formula, values, node)
    function = getattr(part, "log_prob", part)
    if not callable(function) or getattr(function, "__module__", None) == "wfjax.priors":
        raise ModelError(
            f"Cannot read {role}, {part!r}. Give a prior such as wf.priors.half_cauchy(), a "
            "log-density of one argument, or an object with `log_prob`."
        )
    return _summed(function, node)


@functools.lru_cache(maxsize=256)
def _formula(formula: Callable[..., Array], values: tuple[Array, ...], node: Node) -> Node:
    return _summed(lambda value: formula(value, *values), node)


def _summed(function: Callable[[Array], Array], node: Node) -> Node:
    role = f"the prior of {node.data!r}"

    def total(value: Array) -> Array:
        terms = function(value)
        if jnp.shape(terms) not in ((), node.shape):
            raise ModelError(
                f"The shapes differ: {role} has {jnp.shape(terms)}, and the parameter {node.shape}."
            )
        return jnp.sum(terms) if jnp.ndim(terms) else terms

    return trace_named(total, role, [node], [], ())[0]


def _joint(
    root: Node, density: Density, power: Array, domain: Domain, proper: bool | None, label: str
) -> JointPrior:
    found = [n for n in frontier([root], lambda n: not (n.traced and n.args)) if n.traced]
    inputs = {node: variable(f"#traced {index}", node.shape) for index, node in enumerate(found)}
    traced = {inputs[node].data: node.data for node in found}
    if found:
        (root,) = simplify(repair([root]), inputs)
    if is_traced(power):
        traced[_POWER], power = power, None
    graph = _simplified(root, density.source.parameters, tuple(density.constraints.values()))
    return JointPrior(graph, power, domain, proper, label, traced)


@functools.lru_cache(maxsize=256)
def _simplified(
    root: Node, parameters: tuple[Node, ...], constraints: tuple[Interval, ...]
) -> Differentiable:
    marked = signed(parameters, constraints)
    (root,) = simplify(repair([root]), dict(zip(parameters, marked, strict=True)))
    # A constant needs no arrays, and so no compilation.
    flat = [variable(f"#{i}") for i in range(sum(node.size for node in parameters))]
    return Differentiable(root, flat if root.number is not None else marked)
