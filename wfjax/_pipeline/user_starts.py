"""The starting values that a user or a model gives, for each replicate."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, is_traced, namespace
from wfjax._core.errors import DataError
from wfjax._data.intake import Sample
from wfjax._model.layout import Layout, check_count
from wfjax._model.model import Model
from wfjax._model.signature import Signature, listed, name_init


class Starts(NamedTuple):
    at: Callable[[np.ndarray], Array]  # The user's values (d, R) on the replicates asked for.
    fixed: np.ndarray  # (d,): which of them were given. The rest are NaN.
    traced: bool = False


def same_start(point: Array, fixed: np.ndarray) -> Starts:
    """One flat vector (d,) for every replicate."""
    xp = namespace(point)
    return Starts(
        lambda chosen: xp.repeat(point[:, None], len(chosen), axis=1), fixed, is_traced(point)
    )


@dataclasses.dataclass(frozen=True)
class UserStarts:
    """The model's `init`, with that of the call laid over it. Either may be a function."""

    model: Model
    init: Any
    signature: Signature
    sample: Sample

    def named(self, replicate: int) -> dict[str, Array]:
        """One replicate's values, by parameter."""
        return self._read(self.model.init, replicate) | self._read(self.init, replicate)

    def flat(self, layout: Layout, first: Mapping[str, Array]) -> Starts:
        """Every replicate's values as flat vectors, given those of the `first`."""
        fixed = np.array(layout.repeat({name: name in first for name in layout.names}))
        if len(self.sample.values) == 1 or not (callable(self.init) or callable(self.model.init)):
            return same_start(layout.flatten(first), fixed)

        traced = is_traced((first, self.sample.values, self.sample.covariates))

        def of(replicate: Any) -> Array:
            return layout.flatten(self.named(replicate))

        def at(replicates: np.ndarray) -> Array:
            if traced:  # One trace of the function serves every replicate.
                return jax.vmap(of, out_axes=1)(replicates)
            return np.stack([of(replicate) for replicate in replicates], axis=1)

        return Starts(at, fixed, traced)

    def _read(self, given: Any, replicate: int) -> dict[str, Array]:
        covariates = self.sample.covariates
        if not callable(given):
            return name_init(given, self.signature, covariates)
        own = {name: _own(value, replicate) for name, value in covariates.items()}
        function = Signature(given, "`init`", 1)
        if missing := [name for name in function.required if name not in own]:
            raise DataError(f"The model needs {listed(missing)}. Pass it in `covariates`.")
        for value in own.values():  # The function may solve a system of this order.
            check_count(value[0].size)
        values = function(_own(self.sample.values, replicate).copy(), **own)
        return name_init(values, self.signature, covariates, finite=False)


def _own(array: Array, replicate: int) -> Array:
    """One replicate's part of an array (R, ...), or of one (1, ...) that all share."""
    if len(array) == 1:
        return array[0]
    return (jnp.asarray(array) if is_traced(replicate) else array)[replicate]
