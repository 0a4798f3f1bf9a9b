"""Name a row in a message: by its position, and by its pandas label if that differs."""

import contextlib
from collections.abc import Iterator
from typing import Any

from wfjax._core.errors import DataError


class RowError(DataError):
    """A fault in one row, raised where the labels are not known. `naming_rows` adds them."""

    def __init__(self, row: int, predicate: str) -> None:
        super().__init__(int(row), predicate)
        self.row, self.predicate = int(row), predicate

    def __str__(self) -> str:
        return f"Row {self.row} {self.predicate}"


@contextlib.contextmanager
def naming_rows(labels: Any) -> Iterator[None]:
    """Give a `RowError` from within its row's label."""
    try:
        yield
    except RowError as error:
        raise DataError(f"{labelled('Row', error.row, labels)} {error.predicate}") from None


def labelled(noun: str, position: int, labels: Any) -> str:
    """Such as "row 3 (label 'd')". `labels` is a sequence, a pandas index or None."""
    if labels is None or str(labels[position]) == str(position):
        return f"{noun} {position}"
    return f"{noun} {position} (label {spell_label(labels[position])})"


def spell_label(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(spell_label, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label)
