"""Tell from a function's code when tracing it again must give the same graph.

That is so if all that it can reach is its arguments, numbers, strings, arrays, plain containers,
the functions of JAX and `math`, and other such functions. Anything else, such as an object's
attribute, may have changed unseen. A function that reaches one has no fingerprint, and is traced
at every call, which adds a third to the time of a small fit.
"""

import dis
import functools
import hashlib
import sys
from collections.abc import Hashable
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_VALUES = {bool, int, float, str, type(None), np.float64, np.int64}
_LIBRARIES = {"jax", "math"}
_BUILTINS = {abs, bool, enumerate, float, int, len, max, min, pow, range, sum, zip}
_ROOTS, _ATTRIBUTES = {"LOAD_GLOBAL", "LOAD_DEREF"}, {"LOAD_ATTR", "LOAD_METHOD"}
_JITTED = type(jax.jit(abs))
_MAX_DEPTH = 6
_MAX_ITEMS = 1000  # Of a list or a dict. Tracing is quicker than reading a longer one.
Path = tuple[str, ...]  # How a name is loaded, the name, and the attributes taken of it.


class _Unknown(Exception):
    pass


class Fingerprint(NamedTuple):
    values: Hashable
    reaches_jit: bool


def fingerprint(function: Any) -> Fingerprint | None:
    """The function's code and the present value of all that it reads, or None."""
    jitted: list[Any] = []
    try:
        return Fingerprint(_of_value(function, 0, jitted), bool(jitted))
    except (_Unknown, AttributeError, KeyError, ValueError):  # The last is an empty cell's.
        return None


def _of_value(value: Any, depth: int, jitted: list[Any]) -> Hashable:
    """What stands for the value. The user's jitted functions within it are added to `jitted`."""
    kind = type(value)
    if kind in _VALUES:
        return kind.__name__, value.hex() if isinstance(value, float) else value  # 0.0 == -0.0
    if depth > _MAX_DEPTH:
        raise _Unknown
    if kind in (tuple, list, dict) and len(value) <= _MAX_ITEMS:
        items = value.items() if kind is dict else value
        return kind, *(_of_value(item, depth + (kind is not tuple), jitted) for item in items)
    if _is_array(value):
        digest = hashlib.sha256(np.asarray(value).tobytes()).digest()
        return kind.__name__, value.dtype, bool(getattr(value, "weak_type", 0)), value.shape, digest
    if _is_library_function(value):
        return value
    if kind is _JITTED and all(name.startswith("_") for name in vars(value)):
        jitted.append(value)
        return kind, _of_value(value.__wrapped__, depth + 1, jitted)
    if kind is not FunctionType or value.__dict__:
        raise _Unknown
    code, paths = value.__code__, _paths(value.__code__)
    if paths is None:
        raise _Unknown
    cells = dict(zip(code.co_freevars, value.__closure__ or (), strict=True))
    read = [value.__defaults__, tuple((value.__kwdefaults__ or {}).items())]
    for load, name, *attributes in paths:
        if load == "LOAD_GLOBAL":
            found = (value.__globals__ if name in value.__globals__ else value.__builtins__)[name]
        elif name in cells:
            found = cells[name].cell_contents
        else:
            continue  # The function's own variable, which an inner function shares.
        for attribute in attributes:
            if not isinstance(found, ModuleType):
                break
            found = getattr(found, attribute)
        read.append(found)
    return code, _of_value(tuple(read), depth + 1, jitted)


def _is_array(value: Any) -> bool:
    from_jax = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    if not (from_jax or type(value) is np.ndarray):
        return False
    return isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf"


def _is_library_function(value: Any) -> bool:
    if isinstance(value, np.ufunc) or any(value is each for each in _BUILTINS):
        return True
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (callable(value) and isinstance(module, str) and isinstance(name, str)):
        return False
    # What `jit` or `vmap` makes of a user's function is not to be found under its name.
    homes = jnp, sys.modules.get(module)
    pure = module.partition(".")[0] in _LIBRARIES and value is not jnp.load
    return pure and any(getattr(home, name, None) is value for home in homes)


@functools.lru_cache(maxsize=1024)
def _paths(code: CodeType) -> tuple[Path, ...] | None:
    """What the code and its inner functions read by name. None if it does more with names."""
    paths: list[Path] = []
    open_path = False
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation == "EXTENDED_ARG":
            continue
        if operation in _ATTRIBUTES and name.startswith("_"):
            return None
        if operation in _ROOTS:
            paths.append((operation, name))
        elif operation in _ATTRIBUTES:
            if open_path:
                paths[-1] += (name,)
            continue
        elif instruction.opcode in dis.hasname or (
            operation.endswith("DEREF") and name in code.co_freevars
        ):
            return None
        open_path = operation in _ROOTS
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            if (more := _paths(inner)) is None:
                return None
            paths += more
    return tuple(dict.fromkeys(paths))
