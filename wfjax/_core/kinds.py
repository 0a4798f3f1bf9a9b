"""Number the different rows of some columns, so that work on equal rows is done once."""

import numpy as np

from wfjax._core.arrays import Array

_GLANCE = 4  # So many times the most kinds are values enough to show a continuous column.


class Kinds:
    """The different rows among some named arrays, each (n or 1, R or 1)."""

    def __init__(self, levels: dict[str, np.ndarray], arrays: dict[str, Array]) -> None:
        self._levels = levels
        self._codes = np.unique(self._coded(arrays))
        shape = [len(each) for each in levels.values()]
        places = np.unravel_index(self._codes, shape) if levels else ()
        self.values: dict[str, Array] = {
            name: levels[name][place, None] for name, place in zip(levels, places, strict=True)
        }

    @classmethod
    def among(cls, arrays: dict[str, Array], most: int) -> "Kinds | None":
        """Those that occur, unless there are more than `most`."""
        levels, combinations = {}, 1
        for name, array in arrays.items():
            values = np.ravel(array)
            if array.ndim > 2 or len(np.unique(values[: _GLANCE * most])) > most:
                return None
            levels[name] = np.unique(values)
            combinations *= len(levels[name])
        if combinations > np.iinfo(np.int64).max:
            return None
        kinds = cls(levels, arrays)
        return kinds if len(kinds) <= most else None

    def __len__(self) -> int:
        return len(self._codes)

    def of(self, arrays: dict[str, Array]) -> np.ndarray:
        """Which kind each row of these arrays is."""
        if len(self) == 1:
            return np.zeros((1, 1), np.int32)
        return np.searchsorted(self._codes, self._coded(arrays)).astype(np.int32)

    def _coded(self, arrays: dict[str, Array]) -> np.ndarray:
        codes = np.zeros((1, 1), np.int64)
        for name, levels in self._levels.items():
            codes = codes * len(levels) + np.searchsorted(levels, np.asarray(arrays[name]))
        return codes
