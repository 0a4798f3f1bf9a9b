"""The starting values that a user or a model gives, for each replicate."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, is_traced, namespace
from wfjax._core.errors import DataError
from wfjax._data.intake import Sample
from wfjax._model.layout import Layout, check_count
from wfjax._model.model import Model
from wfjax._model.signature import Signature, listed, name_init


class Starts(NamedTuple):
    at: Callable[[np.ndarray], Array]  # The user's values (d, lanes) on the lanes asked for.
    fixed: np.ndarray  # Which of them were given. The rest are NaN.
    traced: bool = False


def same_start(point: Array, fixed: np.ndarray) -> Starts:
    """One flat vector (d,) for every replicate."""
    xp = namespace(point)
    return Starts(
        lambda lanes: xp.repeat(point[:, None], len(lanes), axis=1), fixed, is_traced(point)
    )


@dataclasses.dataclass(frozen=True)
class UserStarts:
    """The model's `init`, with that of the call laid over it. Either may be a function."""

    model: Model
    init: Any
    signature: Signature
    sample: Sample

    def named(self, lane: int) -> dict[str, Array]:
        """One replicate's values, by parameter."""
        return self._read(self.model.init, lane) | self._read(self.init, lane)

    def flat(self, layout: Layout, first: Mapping[str, Array]) -> Starts:
        """Every replicate's values as flat vectors, given those of the `first`."""
        fixed = np.array(layout.repeat({name: name in first for name in layout.names}))
        if len(self.sample.values) == 1 or not (callable(self.init) or callable(self.model.init)):
            return same_start(layout.flatten(first), fixed)

        def at(lanes: np.ndarray) -> Array:
            return np.stack([layout.flatten(self.named(lane)) for lane in lanes], axis=1)

        return Starts(at, fixed, is_traced(first))

    def _read(self, given: Any, lane: int) -> dict[str, Array]:
        covariates = self.sample.covariates
        if not callable(given):
            return name_init(given, self.signature, covariates)
        own = {name: value[min(lane, len(value) - 1)] for name, value in covariates.items()}
        function = Signature(given, "`init`", 1)
        if missing := [name for name in function.required if name not in own]:
            raise DataError(f"The model needs {listed(missing)}. Pass it in `covariates`.")
        for value in own.values():  # The function may solve a system of this order.
            check_count(value[0].size)
        values = function(self.sample.values[lane].copy(), **own)
        return name_init(values, self.signature, covariates, finite=False)
