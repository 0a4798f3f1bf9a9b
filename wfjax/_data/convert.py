"""Any container of numbers as a fresh float64 array, with NaN where a value is missing.

pandas and Polars are found in `sys.modules`: whoever holds such an object has imported them.
"""

import datetime
import decimal
import math
import numbers
import sys
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, namespace

_EXACT = 2.0**53  # Beyond this, float64 skips integers.
_FLOATS = frozenset({float, np.float64})
_BUILTIN = _FLOATS | {int, bool}

_TEXT = (
    "is text ({!r}). Convert it to a number, for example with `float` or `pandas.to_numeric`, "
    "and code categories as indicator columns."
)
_COMPLEX = "is complex ({}). Pass real numbers, such as the real part or the modulus."
_DATE = (
    "is a date or time ({}). Subtract an origin and divide by a unit, as in "
    '`(t - start) / np.timedelta64(1, "D")`.'
)
_DURATION = (
    'is a duration ({}). Divide by a unit, as in `t / np.timedelta64(1, "D")`, '
    "or use `t.dt.total_seconds()`."
)
_LARGE = (
    "is an integer too large for float64 to hold exactly. Subtract an offset, "
    "or convert it with `float` to accept the rounding."
)


class Unreadable(Exception):
    """A value that is no real number. `cause` completes a sentence that names `position`."""

    def __init__(self, cause: str, position: tuple[int, ...] = ()) -> None:
        super().__init__(cause)
        self.cause = cause
        self.position = position


def is_a(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` for classes of a module that may not have been imported."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(value, getattr(loaded, c)) for c in classes)


def is_frame(value: Any) -> bool:
    return is_a(value, "pandas", "DataFrame") or is_a(value, "polars", "DataFrame")


def to_float64(value: Any) -> Array:
    """A NumPy array that shares no memory with `value`, or a tracer if `value` holds one."""
    if type(value) is np.ndarray:
        return _from_numpy(value)
    if isinstance(value, list | tuple):
        return _from_items(value)
    if isinstance(value, jax.core.Tracer):
        return _from_tracer(value)
    if isinstance(value, np.ma.MaskedArray):
        return _from_masked(np.asarray(value.data), np.ma.getmaskarray(value))
    if is_a(value, "pandas", "DataFrame"):
        return _from_pandas_frame(value)
    if is_a(value, "pandas", "Series", "Index"):
        return _from_pandas(value)
    if is_a(value, "polars", "DataFrame"):
        return _from_columns(value.get_columns(), len(value))
    if is_a(value, "polars", "Series"):
        return _from_polars(value)
    if is_a(value, "polars", "LazyFrame"):
        raise Unreadable("is a LazyFrame. Call its `collect()` first.")
    if isinstance(value, Set | Mapping):
        raise Unreadable(
            f"is a {type(value).__name__}, which has no rows. Pass a list or an array of values."
        )
    if isinstance(value, np.generic | str | bytes | bytearray):
        return np.array(_number(value))
    if hasattr(value, "toarray"):  # A sparse matrix.
        return _from_numpy(value.toarray())
    if hasattr(value, "__array__"):
        return _from_numpy(np.asarray(value))
    if isinstance(value, Iterable):
        return _from_items(list(value))
    return np.array(_number(value))


def _number(value: Any) -> float:
    if isinstance(value, str | bytes | bytearray):
        raise Unreadable(_TEXT.format(value.item() if isinstance(value, np.generic) else value))
    if isinstance(value, datetime.date | datetime.time | np.datetime64):
        raise Unreadable(_DATE.format(value))
    # Before the integers, because NumPy counts a timedelta64 as one.
    if isinstance(value, datetime.timedelta | np.timedelta64):
        raise Unreadable(_DURATION.format(value))
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        try:
            number = float(value)
        except OverflowError:
            raise Unreadable("is beyond the range of float64. Use a larger unit.") from None
        except ValueError:  # A signalling NaN.
            return math.nan
        if isinstance(value, numbers.Integral) and int(number) != int(value):
            raise Unreadable(_LARGE)
        return number
    if isinstance(value, numbers.Complex):
        raise Unreadable(_COMPLEX.format(value))
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return math.nan
    if isinstance(value, np.generic) and jnp.issubdtype(value.dtype, jnp.floating):
        return float(value.item())
    raise Unreadable(f"has type {type(value).__name__}. Pass plain numbers or arrays of them.")


def _from_tracer(tracer: Array) -> Array:
    if jnp.issubdtype(tracer.dtype, jnp.complexfloating):
        raise Unreadable(_COMPLEX.format(tracer.dtype))
    return tracer.astype(jnp.float64)


def _from_numpy(array: np.ndarray) -> Array:
    kind = array.dtype.kind
    if kind == "O":
        return to_float64(array.tolist()) if array.size else np.empty(array.shape)
    if array.dtype.names:
        raise Unreadable(f"has the fields {array.dtype.names}. Pass one field at a time.")
    # JAX's narrow floats, such as bfloat16, have no kind of their own.
    if kind not in "fbiu" and not jnp.issubdtype(array.dtype, jnp.floating):
        if not array.size:
            return np.empty(array.shape)
        try:
            _number(array.flat[0])
        except Unreadable as fault:
            raise Unreadable(fault.cause, (0,) * array.ndim) from None
        raise Unreadable(f"has dtype {array.dtype}. Pass real numbers.")
    result = np.array(array, np.float64, order="C")
    if kind in "iu" and array.itemsize > 4 and array.size:
        _check_exact(array, result)
    return result


def _check_exact(integers: np.ndarray, floats: np.ndarray) -> None:
    if floats.min() > -_EXACT and floats.max() < _EXACT:
        return
    for position in map(tuple, np.argwhere(np.abs(floats) >= _EXACT).tolist()):
        if int(floats[position]) != int(integers[position]):
            raise Unreadable(_LARGE, position)


def _from_masked(array: np.ndarray, mask: np.ndarray) -> Array:
    if array.dtype.kind not in "fbiuO" or not mask.any():
        return _from_numpy(array)
    # What lies under the mask must not be judged.
    return np.where(mask, np.nan, _from_numpy(np.where(mask, 0, array)))


def _from_items(items: Sequence[Any]) -> Array:
    # Left to itself, NumPy would parse text, drop masks and round large integers.
    types = set(map(type, items))
    if types <= _FLOATS:
        return np.array(items, np.float64)
    if types <= _BUILTIN and all(-_EXACT <= item <= _EXACT for item in items):
        return np.array(items, np.float64)
    rows: list[Array] = []
    for row, item in enumerate(items):
        try:
            rows.append(to_float64(item))
        except Unreadable as fault:
            raise Unreadable(fault.cause, (row, *fault.position)) from None
        if rows[row].shape != rows[0].shape:
            raise Unreadable(
                f"has shape {rows[row].shape}, but the first has shape {rows[0].shape}. "
                "Give them all the same length.",
                (row,),
            )
    return namespace(*rows).array(rows)


def _from_columns(columns: Sequence[Any], count: int) -> np.ndarray:
    result = np.empty((count, len(columns)))
    for place, column in enumerate(columns):
        try:
            values = to_float64(column)
        except Unreadable as fault:
            raise Unreadable(fault.cause, (*fault.position[:1], place)) from None
        if values.ndim > 1:
            raise Unreadable("holds a sequence. Give each number its own column.", (0, place))
        result[:, place] = values
    return result


def _from_pandas_frame(frame: Any) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes):
        return _from_numpy(frame.to_numpy())
    # A common dtype for mixed columns would round integers and hide which column is text.
    return _from_columns([column for _, column in frame.items()], len(frame))


def _from_pandas(series: Any) -> Array:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return _from_numpy(series.to_numpy())
    if dtype.kind in "fbiu" and hasattr(dtype, "numpy_dtype"):  # Nullable and Arrow types.
        filled = series.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _from_masked(filled, np.asarray(series.isna()))
    return _from_items(series.tolist())


def _from_polars(series: Any) -> Array:
    dtype = series.dtype
    # Polars would round integers on its way to NumPy if a null made them floats.
    narrow = dtype.is_integer() and "128" not in str(dtype) and not series.null_count()
    if narrow or dtype.is_float():
        return _from_numpy(series.to_numpy())
    return _from_items(series.to_list())
