"""A model's functions, traced to graphs.

They are traced at every call, unless their code shows that nothing they read has changed, and
everything derived from them is cached by the graph. So a changed closure or global gives a new
answer, and a lambda built anew compiles nothing.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, is_traced
from wfjax._core.errors import DataError, ModelError
from wfjax._graph.node import Node, constant, variable
from wfjax._graph.purity import fingerprint
from wfjax._graph.trace import trace
from wfjax._model.layout import Layout
from wfjax._model.model import Model
from wfjax._model.signature import Signature
from wfjax._model.support import Support

Shape = tuple[int, ...]
_INDEX_ERROR = "must have integer or boolean type"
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


def trace_model(model: Model, layout: Layout, covariates: Mapping[str, Array]) -> Source:
    """The model's graphs, for covariates of shape (R or 1, n, ...)."""
    parameters = tuple(map(variable, layout.names, layout.shapes))
    given = tuple(variable(name, value.shape[2:]) for name, value in covariates.items())
    named = parameters + given
    sampler = logsf = fisher = None
    indices = functools.partial(_check_indices, covariates, layout)
    if model.sampler is not None:
        draw = Signature(model.sampler, "`sampler`", 1)
        (sampler,) = trace_named(
            lambda k, **v: draw(_as_key(k), **v), draw.role, [KEY], named, None, indices=indices
        )
    x = variable("#x", () if sampler is None else sampler.shape)
    density = Signature(model.logpdf, "the log-density", 1)
    (logpdf,) = trace_named(density, density.role, [x], named, (), indices=indices)
    if model.logsf is not None:
        (logsf,) = trace_named(
            Signature(model.logsf, "`logsf`", 1), "`logsf`", [x], named, (), indices=indices
        )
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
    indices: Callable[[list[str]], None] | None = None,
) -> list[Node]:
    """Trace a user's function, and explain whatever goes wrong.

    Arguments are floats. With `indices`, those that the function indexes with are passed as
    integers, and `indices` checks them by name.
    """
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "wfjax needs float64, but `jax_enable_x64` was turned off after it was imported. Call "
            'jax.config.update("jax_enable_x64", True) first.'
        )
    inputs = [*leading, *named]

    def attempt(whole: list[Node]) -> list[Node]:
        def call(*args: Array) -> list[Array]:
            cast = [a.astype(int) if n in whole else a for n, a in zip(inputs, args, strict=True)]
            values = dict(zip((node.data for node in named), cast[len(leading) :], strict=True))
            result = function(*cast[: len(leading)], **values)
            if pair and (not hasattr(result, "__len__") or len(result) != 2):
                raise ModelError(f"{role} must return a pair (lo, hi).")
            return [_checked(each, role, shape) for each in (result if pair else [result])]

        return trace(call, inputs)

    def needs_integers(whole: list[Node]) -> bool:
        try:
            attempt(whole)
        except TypeError as error:
            return _INDEX_ERROR in str(error)
        return False

    try:
        try:
            mark = fingerprint(function.function) if isinstance(function, Signature) else None
            slot = [] if mark is None else _slot(mark, tuple(leading), tuple(named), shape, pair)
            slot[:] = slot or attempt([])
            return list(slot)
        except TypeError as error:
            if indices is None or _INDEX_ERROR not in str(error):
                raise
        whole = [node for node in inputs if needs_integers([n for n in inputs if n is not node])]
        indices([node.data for node in whole])
        return attempt(whole)
    except (ModelError, DataError):
        raise
    except (TypeError, IndexError, ValueError, AttributeError) as error:
        first_line = str(error).strip().split("\n")[0]
        raise ModelError(
            f"JAX cannot trace {role}. {_remedy(error, named)}\n"
            f"{type(error).__name__}: {first_line}"
        ) from error


@functools.lru_cache(maxsize=256)
def _slot(*_identity: Hashable) -> list[Node]:
    """Where the graphs of one function on given inputs are kept."""
    return []


def _check_indices(covariates: Mapping[str, Array], layout: Layout, names: list[str]) -> None:
    """JAX would silently truncate a fraction, and wrap a negative index."""
    for name in names:
        if name in layout.names:
            raise ModelError(f"{name!r} is used as an index, so it belongs in `covariates`.")
        if name in covariates and not is_traced(value := covariates[name]):
            bad = np.argwhere((value != np.floor(value)) | (value < 0))
            if bad.size:
                raise DataError(
                    f"Row {bad[0, 1]} of the covariate {name!r} is {value[tuple(bad[0])]:g}, but "
                    f"it is used as an index. Code it as whole numbers from 0."
                )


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
    if _INDEX_ERROR in str(error):
        return "Arguments arrive as floats: index with `.astype(int)`."
    shapes = ", ".join(f"{node.data}: {node.shape or 'scalar'}" for node in named)
    return (
        f"It was called with one observation and {shapes}. An array parameter takes its shape "
        "from `init`, a covariate belongs in `covariates`, and a vector observation needs "
        "`sampler`."
    )


def _as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words.astype(jnp.uint32), impl="threefry2x32")
