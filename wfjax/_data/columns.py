"""One argument as numbers, with the labels that its error messages and alignment checks need."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wfjax._core.arrays import ABSENT, Array
from wfjax._core.errors import DataError
from wfjax._data.convert import Unreadable, is_a, is_frame, to_float64
from wfjax._data.labels import labelled, spell_label


@dataclass
class Column:
    """An argument while it is being read."""

    name: str  # As messages quote it.
    values: Array = ABSENT  # Until they have been read.
    replicated: bool = False  # Whether axis 0 runs over replicates, and axis 1 over rows.
    index: Any = None  # The pandas index of axis 0.
    header: tuple[Any, ...] | None = None  # A table's labels for its last axis.
    inner: Sequence[Any] = ()  # For a list of pandas objects, the index of each.

    @property
    def concrete(self) -> bool:
        return isinstance(self.values, np.ndarray)

    def place(self, position: Sequence[int]) -> str:
        """The subject of a message about one entry, such as "`data` at row 3 (label 'd')"."""
        if not position:
            return self.name
        parts = [labelled("replicate" if self.replicated else "row", position[0], self.index)]
        rest = list(position[1:])
        wide = self.replicated and not self.inner  # The columns of such a table are rows.
        if self.replicated and rest:
            labels = self.header if wide else self.inner[position[0]]
            parts.append(labelled("row", rest.pop(0), labels))
        if len(rest) == 1:
            parts.append(labelled("column", rest[0], None if wide else self.header))
        elif rest:
            parts.append(f"entry {rest}")
        return f"{self.name} at {', '.join(parts)}"

    def refuse(self, faulty: Array, cause: str) -> None:
        """Raise for the first true entry of `faulty`, if any. `{}` in `cause` takes its value."""
        if not faulty.any():
            return
        position = tuple(map(int, np.unravel_index(faulty.argmax(), faulty.shape)))
        value = float(self.values[position])
        shown = "missing (NaN, null or masked)" if math.isnan(value) else repr(value)
        others = np.count_nonzero(faulty) - 1
        more = f" The same goes for {others:,} more." if others else ""
        raise DataError(f"{self.place(position)} {cause.format(shown)}{more}")


def read_column(value: Any, name: str, *, replicated: bool | None = False) -> Column:
    """Convert one argument. `replicated` is None where only its shape will tell."""
    column = Column(name, replicated=bool(replicated))
    if type(value) is not np.ndarray:
        if isinstance(value, Iterator):
            value = list(value)
        column.index, column.header = _index(value), _header(value)
        if isinstance(value, list | tuple) and value and hasattr(value[0], "__len__"):
            _label_from_items(column, value)
        if hasattr(type(value), "model_spec"):  # formulaic's proxy for a frame or an array.
            value = getattr(value, "__wrapped__", value)
    try:
        column.values = to_float64(value)
    except Unreadable as fault:
        unsure = replicated is None and len(fault.position) > 1 and column.header is None
        subject = f"{name} at {list(fault.position)}" if unsure else column.place(fault.position)
        raise DataError(f"{subject} {fault.cause}") from None
    return column


def _index(value: Any) -> Any:
    return value.index if is_a(value, "pandas", "Series", "DataFrame") else None


def _header(value: Any) -> tuple[Any, ...] | None:
    if is_frame(value):
        return tuple(value.columns)
    if is_a(value, "pandas", "Series"):  # Its attributes include its labels.
        return None
    for attribute in ("design_info", "model_spec"):  # patsy and formulaic.
        names = getattr(getattr(value, attribute, None), "column_names", None)
        if names is not None:
            return tuple(names)
    return None


def _label_from_items(column: Column, items: Sequence[Any]) -> None:
    if type(items[0]) in (list, tuple, np.ndarray):
        return
    column.inner = [_index(item) for item in items]
    headers = [header for header in map(_header, items) if header is not None]
    if not headers:
        return
    column.header = headers[0]
    for header in headers:
        # A lone column cannot be out of order, whatever it is called.
        if header != headers[0] and len(header) > 1:
            raise DataError(
                f"{column.name} holds tables with different columns, {list(headers[0])} and "
                f"{list(header)}. Give each the same columns in the same order."
            )


def check_alignment(columns: Sequence[Column]) -> None:
    """Rows are paired by position, so pandas labels that pair them otherwise are a mistake."""
    if len(columns) < 2:
        return
    shared = [(c.name, c.index) for c in columns if not c.replicated and c.index is not None]
    own = [c for c in columns if c.replicated]
    _check_indexes(shared, "row")
    _check_indexes([(c.name, c.index) for c in own if c.index is not None], "replicate")
    listed = [c for c in own if c.inner]
    for replicate in range(max((len(c.inner) for c in listed), default=0)):
        indexes = [(c.name, c.inner[replicate % len(c.inner)]) for c in listed]
        known = [(name, index) for name, index in indexes if index is not None]
        _check_indexes(shared[:1] + known, f"replicate {replicate}, row")
    # A wide table's columns may be named freely, but not as other rows are in another order.
    wide = [(c.name, c.header) for c in own if c.index is not None and c.header is not None]
    named = wide + [(name, tuple(index)) for name, index in shared[:1] if wide]
    for place, (name, labels) in enumerate(named):
        for other, others in named[:place]:
            if labels != others and set(labels) == set(others):
                _refuse_labels(other, others, name, labels, "row")


def _check_indexes(indexes: Sequence[tuple[str, Any]], noun: str) -> None:
    for name, index in indexes[1:]:
        first, reference = indexes[0]
        if len(index) == len(reference) and not index.equals(reference):
            _refuse_labels(first, reference, name, index, noun)


def _refuse_labels(first: str, ours: Any, second: str, theirs: Any, noun: str) -> None:
    """Raise at the first label that differs. Indexes that differ only in dtype pass."""
    for position, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        if spell_label(one) != spell_label(other) and not _equal(one, other):
            raise DataError(
                f"The pandas indexes of {first} and {second} disagree at {noun} {position}: "
                f"{spell_label(one)} and {spell_label(other)}. Align them with `reindex`, or pass "
                "`to_numpy()` of one to pair them by position."
            )


def _equal(one: Any, other: Any) -> bool:
    try:
        return bool(one == other)
    except (TypeError, ValueError):  # pd.NA has no truth value.
        return False
