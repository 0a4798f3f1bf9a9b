"""A model's functions, traced to graphs.

They are traced at every call, and everything derived from them is cached by the graph. So a
changed closure or global gives a new answer, and a lambda built anew compiles nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from wfjax._arrays import Array
from wfjax._errors import ModelError
from wfjax._graph.node import Node, constant, variable
from wfjax._graph.trace import trace
from wfjax._model.layout import Layout
from wfjax._model.model import Model
from wfjax._model.signature import Signature
from wfjax._model.support import Support

Shape = tuple[int, ...]
KEY = variable("#key", (2,))  # A random key's two words, which float64 holds exactly.


class Source(NamedTuple):
    layout: Layout
    x: Node
    parameters: tuple[Node, ...]
    covariates: tuple[Node, ...]
    normalize: bool
    logpdf: Node
    logsf: Node | None
    fisher: Node | None
    sampler: Node | None

    @property
    def roots(self) -> list[Node]:
        return [n for n in (self.logpdf, self.logsf, self.fisher, self.sampler) if n is not None]


class Ends(NamedTuple):
    """A support, traced."""

    lower: Node
    upper: Node
    discrete: bool
    label: str


def trace_model(model: Model, layout: Layout, covariates: Mapping[str, Shape]) -> Source:
    parameters = tuple(map(variable, layout.names, layout.shapes))
    given = tuple(variable(name, shape) for name, shape in covariates.items())
    named = parameters + given
    sampler = logsf = fisher = None
    if model.sampler is not None:
        draw = Signature(model.sampler, "`sampler`", 1)
        (sampler,) = trace_named(
            lambda k, **v: draw(_as_key(k), **v), draw.role, [KEY], named, None
        )
    x = variable("#x", () if sampler is None else sampler.shape)
    density = Signature(model.logpdf, "the log-density", 1)
    (logpdf,) = trace_named(density, density.role, [x], named, ())
    if model.logsf is not None:
        (logsf,) = trace_named(Signature(model.logsf, "`logsf`", 1), "`logsf`", [x], named, ())
    if model.fisher is not None:
        closed, d = Signature(model.fisher, "`fisher`"), layout.size
        (fisher,) = trace_named(
            lambda **v: jnp.atleast_2d(jnp.asarray(closed(**v))), closed.role, [], named, (d, d)
        )
    return Source(
        layout, x, parameters, given, bool(model.normalize), logpdf, logsf, fisher, sampler
    )


def trace_support(support: Support, source: Source) -> Ends:
    named, role = source.parameters + source.covariates, "`support`"

    def one_end(end: Any) -> Node:
        if not callable(end):
            return constant(end)
        return trace_named(Signature(end, role), role, [], named, ())[0]

    if callable(support.ends):
        lower, upper = trace_named(Signature(support.ends, role), role, [], named, (), pair=True)
    else:
        lower, upper = map(one_end, support.ends)
    return Ends(lower, upper, support.discrete, support.label)


def trace_named(
    function: Callable[..., Any],
    role: str,
    leading: Sequence[Node],
    named: Sequence[Node],
    shape: Shape | None,
    pair: bool = False,
) -> list[Node]:
    """Trace a user's function, and explain whatever goes wrong."""

    def call(*args: Array) -> list[Array]:
        values = {node.data: arg for node, arg in zip(named, args[len(leading) :], strict=True)}
        result = function(*args[: len(leading)], **values)
        if pair and (not hasattr(result, "__len__") or len(result) != 2):
            raise ModelError(f"{role} must return a pair (lo, hi).")
        return [_checked(each, role, shape) for each in (result if pair else [result])]

    try:
        return trace(call, [*leading, *named])
    except ModelError:
        raise
    except (TypeError, IndexError, ValueError, AttributeError) as error:
        first_line = str(error).strip().split("\n")[0]
        raise ModelError(
            f"JAX cannot trace {role}. {_remedy(error, named)}\n"
            f"{type(error).__name__}: {first_line}"
        ) from error


def _checked(result: Any, role: str, shape: Shape | None) -> Array:
    if result is None:
        raise ModelError(f"Nothing came back from {role}. Add a `return`.")
    if getattr(result, "dtype", None) != jnp.float64:
        if jnp.iscomplexobj(result):
            raise ModelError(f"A complex number came back from {role}. Return a real one.")
        result = jnp.asarray(result, float)
    if shape is not None and result.shape != shape:
        wanted = f"shape {shape}" if shape else "a scalar, for one observation"
        raise ModelError(
            f"An array of shape {result.shape} came back from {role}, which must return {wanted}."
            + ("" if shape else " Sum over the components of a vector observation.")
        )
    return result


def _remedy(error: Exception, named: Sequence[Node]) -> str:
    errors = jax.errors
    if isinstance(error, errors.TracerBoolConversionError):
        return "It has a Python `if`, `and`, `or`, `min` or `max` on a value. Use `jnp.where`."
    if isinstance(error, errors.TracerArrayConversionError):
        return (
            "It passes a value to NumPy or SciPy. Use `jax.numpy` and `jax.scipy` in their place, "
            "and `jnp.asarray` on any array that it indexes."
        )
    if isinstance(error, errors.ConcretizationTypeError | errors.TracerIntegerConversionError):
        return "It passes a value to `math`, `float`, `int` or `range`. Use `jax.numpy` instead."
    if "must have integer or boolean type" in str(error):
        return "Data and covariates arrive as floats: index with `.astype(int)`."
    shapes = ", ".join(f"{node.data}: {node.shape or 'scalar'}" for node in named)
    return (
        f"It was called with one observation and {shapes}. An array parameter takes its shape "
        "from `init`, a covariate belongs in `covariates`, and a vector observation needs "
        "`sampler`."
    )


def _as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words.astype(jnp.uint32), impl="threefry2x32")
