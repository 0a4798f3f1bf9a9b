"""Tell from a function's code when tracing it again must give the same graph.

That is so if all that it can reach is its arguments, numbers, strings, the functions of JAX and
`math`, and other such functions. Anything else may have changed unseen: an array, a list, an
object's attribute. A function that reaches one has no fingerprint, and is traced at every call.
"""

import dis
import functools
import sys
from collections.abc import Hashable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

_VALUES = {bool, int, float, str, type(None), np.float64, np.int64}
_LIBRARIES = {"jax", "math"}
_BUILTINS = {abs, bool, enumerate, float, int, len, max, min, pow, range, sum, zip}
_ROOTS, _ATTRIBUTES = {"LOAD_GLOBAL", "LOAD_DEREF"}, {"LOAD_ATTR", "LOAD_METHOD"}
_MAX_DEPTH = 6
Path = tuple[str, ...]  # How a name is loaded, the name, and the attributes taken of it.


class _Unknown(Exception):
    pass


def fingerprint(function: Any) -> Hashable | None:
    """The function's code and the present value of all that it reads, or None."""
    try:
        return _of_value(function, 0)
    except (_Unknown, AttributeError, KeyError, ValueError):  # The last is an empty cell's.
        return None


def _of_value(value: Any, depth: int) -> Hashable:
    kind = type(value)
    if kind in _VALUES:
        return kind.__name__, value.hex() if isinstance(value, float) else value  # 0.0 == -0.0
    if kind is tuple:
        return tuple(_of_value(item, depth) for item in value)
    if _is_library_function(value):
        return value
    if kind is not FunctionType or value.__dict__ or depth > _MAX_DEPTH:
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
    return code, _of_value(tuple(read), depth + 1)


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
