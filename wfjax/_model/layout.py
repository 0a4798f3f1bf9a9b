"""Named parameters as one flat vector, in the order of the function's signature."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from wfjax._core.arrays import Array, is_traced, namespace
from wfjax._core.errors import ModelError

MAX_PARAMETERS = 2000  # Each step factorises a square matrix of this order.
_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    def __post_init__(self) -> None:
        if not self.size:
            raise ModelError(
                "The model has no parameters. An argument with a default stays fixed unless "
                "`init` names it. A SciPy distribution cannot be traced: see wf.families and "
                "jax.scipy.stats."
            )
        check_count(self.size)

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        stops = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return {name: slice(stops[i], stops[i + 1]) for i, name in enumerate(self.names)}

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, values: Mapping[str, Array]) -> Array:
        """The flat vector, with NaN for a parameter that `values` leaves out."""
        xp = namespace(*values.values())
        return xp.concatenate(
            [
                xp.full(shape, values.get(name, np.nan)).ravel()
                for name, shape in zip(self.names, self.shapes, strict=True)
            ]
        )

    def unflatten(self, flat: Array, axis: int = -1) -> dict[str, Array]:
        """A dict by name, with each parameter's own shape in place of `axis`."""
        axis %= flat.ndim
        before, after = flat.shape[:axis], flat.shape[axis + 1 :]
        return {
            name: flat[(slice(None),) * axis + (part,)].reshape(before + shape + after)[()]
            for (name, part), shape in zip(self.slices.items(), self.shapes, strict=True)
        }

    def repeat(self, values: Mapping[str, _T]) -> tuple[_T, ...]:
        """One entry for each element of the flat vector."""
        return tuple(values[n] for n, s in self.slices.items() for _ in range(s.start, s.stop))

    def labels(self, columns: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
        """Flat labels. `columns` names the elements of coefficient vectors."""

        def spell(name: str, shape: tuple[int, ...], bare: bool) -> list[str]:
            if name in columns:
                return [column if bare else f"{name}[{column}]" for column in columns[name]]
            return [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]

        for bare in (True, False):
            pairs = zip(self.names, self.shapes, strict=True)
            labels = [label for name, shape in pairs for label in spell(name, shape, bare)]
            if len(set(labels)) == len(labels):
                return tuple(labels)
        return self.labels({})


def check_count(size: int) -> None:
    if size > MAX_PARAMETERS:
        raise ModelError(
            f"The model has {size:,} parameters, and the limit is {MAX_PARAMETERS:,}. Use fewer, "
            "or minimise the log-likelihood yourself with a first-order optimiser."
        )


def read_values(values: Any, argument: str, finite: bool = True) -> dict[str, Array]:
    """Parameter values as float64 arrays of their own."""
    if hasattr(values, "to_dict") and hasattr(values, "index"):
        values = values.to_dict()
    if not isinstance(values, Mapping):
        raise ModelError(f'`{argument}` must be a dict by parameter, such as {{"k": 2.0}}.')
    return {n: _number(value, f"{argument}[{n!r}]", finite) for n, value in values.items()}


def _number(value: Any, argument: str, finite: bool) -> Array:
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO":
            array = array.astype(float)
            if not finite or np.isfinite(array).all():
                return array
    except (TypeError, ValueError):
        pass
    raise ModelError(f"`{argument}` must be a finite number or an array of them, not {value!r}.")
