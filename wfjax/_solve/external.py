"""Drive SciPy's, optax's and jaxopt's optimisers over a function that NumPy evaluates.

optax and jaxopt are imported here alone, when first asked for. A line search runs without `jit`:
it can then call NumPy directly, and nothing compiles again for a new model or optimiser.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._arrays import Array

UPDATES_PER_STEP = 25  # Of an optax optimiser without a line search.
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

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The value and the gradient, at the point's projection on the box."""

    def spend(self, steps: float) -> None: ...


class _NeedsValues(Exception):
    pass


def is_newton(solver: Any) -> bool:
    return isinstance(solver, str) and solver == "newton"


def check_solver(solver: Any) -> None:
    if not is_newton(solver):
        _driver(solver)


def minimise(solver: Any, objective: Objective) -> None:
    # The values are needed now, even inside a user's jit.
    with jax.core.eval_context(), contextlib.suppress(Finished):
        _driver(solver)(objective)


def _driver(solver: Any) -> Callable[[Objective], None]:
    if isinstance(solver, str) and solver == "lbfgs":
        return _run_lbfgs
    if isinstance(solver, tuple) and getattr(solver, "_fields", ()) == ("init", "update"):
        return functools.partial(_run_optax, solver)
    kind = solver.func if isinstance(solver, functools.partial) else solver
    if not (isinstance(kind, type) and {"fun", "value_and_grad"} <= _fields(kind)):
        hint = ""
        if _library(kind) == "optax":
            hint = " Call it to make the optimiser."
        elif _library(kind) == "jaxopt" and not isinstance(kind, type):
            hint = " Pass the class itself, or a functools.partial of it that holds its settings."
        shown = repr(kind) if isinstance(kind, str) else getattr(kind, "__name__", type(kind))
        raise ValueError(f"{_CHOICES}, not {shown}.{hint}")
    try:
        _build(solver, lambda point: (0.0, point), lambda point: None)
    except TypeError as error:
        raise ValueError(
            f"The solver {kind.__name__} cannot be built: {error}. Give its settings with "
            "functools.partial."
        ) from None
    return functools.partial(_run_jaxopt, solver)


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
        _run_jaxopt(functools.partial(bounded, method="L-BFGS-B", options=options), objective)
        return
    importlib.import_module("scipy.optimize").minimize(
        objective,
        np.zeros(objective.size),
        jac=True,
        method="L-BFGS-B",
        callback=lambda point: objective.spend(1),
        options=options,
    )


def _run_optax(optimiser: Any, objective: Objective) -> None:
    point = np.zeros(objective.size)
    update, state = _compiled(optimiser), optimiser.init(jnp.asarray(point))
    try:
        while True:
            point, state = update(point, state, *objective(point))
            point = np.asarray(point) if objective.box is None else np.clip(point, *objective.box)
            objective.spend(1 / UPDATES_PER_STEP)
    except _NeedsValues:
        value_fn = _differentiable(objective)
    with jax.disable_jit():
        while True:
            point, state = _update(optimiser, value_fn, point, state, *objective(point))
            objective.spend(1)


def _update(
    optimiser: Any, value_fn: Any, point: Array, state: Any, value: Array, gradient: Array
) -> tuple[Array, Any]:
    optimiser = importlib.import_module("optax").with_extra_args_support(optimiser)
    point, value, gradient = map(jnp.asarray, (point, value, gradient))
    move, state = optimiser.update(
        gradient, state, point, value=value, grad=gradient, value_fn=value_fn
    )
    return point + move, state


@functools.lru_cache(maxsize=8)
def _compiled(optimiser: Any) -> Callable[..., tuple[Array, Any]]:
    """The optimiser's update, which raises if it turns out to search along a line."""

    def refuse(point: Array) -> Array:
        raise _NeedsValues

    return jax.jit(functools.partial(_update, optimiser, refuse))


def _on_arrays(objective: Objective) -> Callable[..., tuple[Array, Array]]:
    def evaluate(point: Array) -> tuple[Array, Array]:
        with jax.disable_jit(False):  # Parts of a density may be compiled.
            value, gradient = objective(np.asarray(point))
        return jnp.asarray(value, float), jnp.asarray(gradient)

    return evaluate


def _differentiable(objective: Objective) -> Callable[[Array], Array]:
    evaluate = _on_arrays(objective)

    @jax.custom_jvp
    def value_fn(point: Array) -> Array:
        return evaluate(point)[0]

    @value_fn.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[0]

    return lambda point: value_fn(point)


def _build(solver: Any, fun: Callable[..., Any], callback: Callable[[Array], None]) -> Any:
    kind, given = getattr(solver, "func", solver), getattr(solver, "keywords", {})
    defaults = {"maxiter": _ENDLESS, "projection": _jaxopt().projection.projection_box}
    # jaxopt writes into `options`, and refuses what it has written the next time.
    own = {"options": dict(given.get("options") or {}), "callback": callback}
    own |= {"fun": fun, "value_and_grad": True, "jit": False, "implicit_diff": False}
    settings = defaults | given | own
    return solver(**{name: settings[name] for name in _fields(kind) & set(settings)})


def _run_jaxopt(solver: Any, objective: Objective) -> None:
    built = _build(solver, _on_arrays(objective), lambda point: objective.spend(1))
    point = jnp.zeros(objective.size)
    box = tuple(map(jnp.asarray, objective.box or (point - np.inf, point + np.inf)))
    stepwise = hasattr(built, "update")
    taken = inspect.signature(getattr(type(built), "update" if stepwise else "run")).parameters
    offered = {"bounds": box, "hyperparams_proj": box, "hyperparams_prox": None}
    extra = [value for name, value in offered.items() if name in taken]
    with jax.disable_jit():
        if not stepwise:
            built.run(point, *extra)
            return
        state = built.init_state(point, *extra)
        while True:
            point, state = built.update(point, state, *extra)
            objective.spend(1)
