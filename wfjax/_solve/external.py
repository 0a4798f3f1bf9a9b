"""Drive SciPy's, optax's and jaxopt's optimisers over a function that NumPy evaluates.

jaxopt is imported here alone, when first asked for, and optax not at all. Only an optimiser's own
update is compiled, once for each size of problem: no model or data set compiles anything.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import warnings
import weakref
from collections.abc import Callable, MutableMapping
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from wfjax._core.arrays import Array, ArrayLike
from wfjax._core.settings import untraced

_UPDATES_PER_STEP = 25  # Of an optax optimiser without a line search.
_ENDLESS = 10**6
_CHOICES = (
    '`solver` must be "newton", "lbfgs", an optax optimiser such as optax.adam(0.05), or a jaxopt '
    "minimiser's class such as jaxopt.BFGS"
)


class Finished(Exception):
    """Raised by an objective, through the optimiser, once it has seen enough."""


class Objective(Protocol):
    """A function to minimise from the origin. It keeps the best point, and says when to stop."""

    size: int
    box: tuple[Array, Array] | None

    def __call__(self, point: Array, /) -> tuple[ArrayLike, Array]:
        """The value and the gradient, at the point's projection on the box."""

    def spend(self, steps: float) -> None: ...


class _Transformation(NamedTuple):
    """An optimiser's two functions. They can key a cache, as the object that has them may not."""

    init: Callable[..., Any]
    update: Callable[..., Any]


class _Table:
    """The objective as a compiled line search sees it.

    The objective may itself run JAX, which can deadlock inside a callback. So a callback only
    looks a point up. If it is missing, it is evaluated afterwards and the update is run again.

    A callback may run on one of XLA's threads, where a scoped `jax.enable_x64` does not hold and
    JAX would round its arrays to 32 bits. So each number passes as a pair of 32-bit words.
    """

    _open: ClassVar[MutableMapping[int, "_Table"]] = weakref.WeakValueDictionary()

    def __init__(self, objective: Objective) -> None:
        self._objective, self._open[id(self)] = objective, self
        self._known: dict[bytes, tuple[ArrayLike, Array]] = {}
        self._missing: list[Array] = []
        self.consulted = False

    def run(self, step: Callable[..., Any], solver: Any, *arguments: Any) -> Any:
        """`step(solver, evaluate, *arguments)`, compiled."""
        self._known.clear()
        handle = _as_words(np.uint64(id(self)))
        while True:
            result = jax.device_get(_compiled(step, solver)(handle, *arguments))
            if not self._missing:
                return result
            point, self._missing, self.consulted = self._missing[0], [], True
            self._known[point.tobytes()] = self._objective(point)

    @classmethod
    def look_up(cls, handle: Array, words: Array) -> tuple[Array, Array]:
        """The value and the gradient at a point, in the table with this handle. All are words."""
        table = cls._open[int(_from_words(handle, np.uint64))]
        point = _from_words(words, np.float64)
        if point.tobytes() not in table._known:
            table._missing.append(point)
        # So good a stand-in ends the search at once.
        value, gradient = table._known.get(point.tobytes(), (-1e30, np.zeros_like(point)))
        return _as_words(np.float64(value)), _as_words(np.asarray(gradient, np.float64))


def _as_words(array: Array | np.generic) -> np.ndarray:
    """The bits of 64-bit numbers, along a new last axis of two 32-bit words."""
    return np.array(array)[..., None].view(np.uint32)


def _from_words(words: Array, dtype: type) -> np.ndarray:
    return np.array(words).view(dtype)[..., 0]


@functools.lru_cache(maxsize=32)
def _compiled(step: Callable[..., Any], solver: Any) -> Callable[..., Any]:
    def run(handle: Array, *arguments: Any) -> Any:
        def evaluate(point: Array) -> tuple[Array, Array]:
            words = jax.lax.bitcast_convert_type(point, np.uint32)
            shapes = [jax.ShapeDtypeStruct(shape, np.uint32) for shape in [(2,), words.shape]]
            value, gradient = jax.pure_callback(_Table.look_up, shapes, handle, words)
            return (
                jax.lax.bitcast_convert_type(value, np.float64),
                jax.lax.bitcast_convert_type(gradient, np.float64),
            )

        return step(solver, evaluate, *arguments)

    return jax.jit(run)


def is_newton(solver: Any) -> bool:
    return isinstance(solver, str) and solver == "newton"


def check_solver(solver: Any) -> None:
    if not is_newton(solver):
        _driver(solver)


def minimise(solver: Any, objective: Objective) -> None:
    with untraced(), contextlib.suppress(Finished):
        _driver(solver)(objective)


def _driver(solver: Any) -> Callable[[Objective], None]:
    if isinstance(solver, str) and solver == "lbfgs":
        return _run_lbfgs
    if _is_gradient_transformation(solver):
        return functools.partial(_run_optax, _Transformation(solver.init, solver.update))
    kind = solver.func if isinstance(solver, functools.partial) else solver
    if not (isinstance(kind, type) and {"fun", "value_and_grad"} <= _fields(kind)):
        hint = ""
        if _library(kind) == "optax" and callable(kind):
            hint = " Call it to make the optimiser."
        elif _library(kind) == "jaxopt" and not isinstance(kind, type):
            hint = " Pass the class itself, or a functools.partial of it that holds its settings."
        shown = repr(kind) if isinstance(kind, str) else getattr(kind, "__name__", type(kind))
        raise ValueError(f"{_CHOICES}, not {shown}.{hint}")
    try:
        _build(solver, lambda point: (0.0, point))
    except TypeError as error:
        raise ValueError(
            f"The solver {kind.__name__} cannot be built: {error}. Give its settings with "
            "functools.partial."
        ) from None
    return functools.partial(_run_jaxopt if hasattr(kind, "update") else _run_wrapper, solver)


def _is_gradient_transformation(solver: Any) -> bool:
    """Whether this is an optimiser in optax's manner, already made: it has `init` and `update`."""
    has_methods = all(callable(getattr(solver, name, None)) for name in _Transformation._fields)
    return has_methods and not isinstance(solver, type)


def _library(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def _fields(kind: type) -> set[str]:
    return {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()


def _jaxopt() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        return importlib.import_module("jaxopt")


def _run_lbfgs(objective: Objective) -> None:
    # The objective stops the run, so SciPy's own tests are off.
    options = {"ftol": 0.0, "gtol": 0.0}
    if objective.box is not None:
        bounded = _jaxopt().ScipyBoundedMinimize
        _run_wrapper(functools.partial(bounded, method="L-BFGS-B", options=options), objective)
        return
    importlib.import_module("scipy.optimize").minimize(
        objective,
        np.zeros(objective.size),
        jac=True,
        method="L-BFGS-B",
        callback=lambda point: objective.spend(1),
        options=options,
    )


def _run_optax(optimiser: _Transformation, objective: Objective) -> None:
    table, point = _Table(objective), np.zeros(objective.size)
    state = table.run(_optax_start, optimiser, point)
    while True:
        point, state = table.run(_optax_step, optimiser, point, state, *objective(point))
        point = point if objective.box is None else np.clip(point, *objective.box)
        objective.spend(1 if table.consulted else 1 / _UPDATES_PER_STEP)


def _optax_start(optimiser: _Transformation, evaluate: Any, point: Array) -> Any:
    return optimiser.init(point)


def _optax_step(
    optimiser: _Transformation,
    evaluate: Any,
    point: Array,
    state: Any,
    value: Array,
    gradient: Array,
) -> tuple[Array, Any]:
    @jax.custom_jvp
    def value_fn(point: Array) -> Array:
        return evaluate(point)[0]

    @value_fn.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[0]

    # A line search needs these, and a plain optimiser may not take them.
    offered = {"value": value, "grad": gradient, "value_fn": value_fn}
    extra = _taken_by(optimiser.update, offered)
    try:
        move, state = optimiser.update(gradient, state, point, **extra)
    except (AttributeError, TypeError) as error:
        raise ValueError(
            f"The `solver` cannot update a plain vector of parameters: {error}. Use an optimiser "
            "that needs only the gradient, the parameters, `value` and `value_fn`, such as "
            "optax.adam(0.05)."
        ) from error
    return point + move, state


def _taken_by(function: Callable[..., Any], offered: dict[str, Any]) -> dict[str, Any]:
    """Those of the keyword arguments that the function accepts."""
    taken = inspect.signature(function).parameters
    if any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        return offered
    return {name: value for name, value in offered.items() if name in taken}


def _run_jaxopt(solver: Any, objective: Objective) -> None:
    table, point = _Table(objective), np.zeros(objective.size)
    extra = _extra_arguments(solver, "update", objective)
    state = table.run(_jaxopt_start, solver, point, *extra)
    while True:
        point, state = table.run(_jaxopt_step, solver, point, state, *extra)
        objective.spend(1)


def _jaxopt_start(solver: Any, evaluate: Any, *arguments: Any) -> Any:
    return _build(solver, evaluate).init_state(*arguments)


def _jaxopt_step(solver: Any, evaluate: Any, *arguments: Any) -> Any:
    return _build(solver, evaluate).update(*arguments)


def _run_wrapper(solver: Any, objective: Objective) -> None:
    """jaxopt's wrappers of SciPy, which run their own loop."""
    built = _build(
        solver,
        lambda point: objective(np.asarray(point)),
        jit=False,
        callback=lambda point: objective.spend(1),
    )
    built.run(np.zeros(objective.size), *_extra_arguments(solver, "run", objective))


def _build(solver: Any, evaluate: Callable[[Array], Any], **own: Any) -> Any:
    kind, given = getattr(solver, "func", solver), getattr(solver, "keywords", {})
    settings = {"maxiter": _ENDLESS, "projection": _jaxopt().projection.projection_box, **given}
    # jaxopt writes into `options`, and refuses what it has written the next time.
    settings["options"] = dict(given.get("options") or {})
    settings |= {"fun": lambda point: evaluate(point), "value_and_grad": True, **own}
    return solver(**{name: settings[name] for name in _fields(kind) & set(settings)})


def _extra_arguments(solver: Any, method: str, objective: Objective) -> list[Any]:
    """What a jaxopt solver for constrained problems takes after the point."""
    box = objective.box or tuple(np.full(objective.size, end) for end in (-np.inf, np.inf))
    taken = inspect.signature(getattr(getattr(solver, "func", solver), method)).parameters
    offered = {"bounds": box, "hyperparams_proj": box, "hyperparams_prox": None}
    return [value for name, value in offered.items() if name in taken]
