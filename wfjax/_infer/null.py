"""A null hypothesis, read and checked."""

from typing import Any

import numpy as np

from wfjax._core.errors import ModelError
from wfjax._infer.about import About
from wfjax._model.domain import Domain, spell
from wfjax._model.layout import read_values
from wfjax._model.signature import check_names


def read_null(null: Any, about: About) -> np.ndarray:
    """The value (d,) of each parameter that it holds, and NaN for the others."""
    layout, given = about.layout, read_values(null, "null")
    if not given:
        raise ModelError(
            f'`null` is empty. Give a value to test, as in {{"{about.labels[0]}": 1}}.'
        )
    # A label such as "beta[1]" serves even where columns have given the element another.
    places: dict[str, Any] = {label: i for i, label in enumerate(layout.labels({}))}
    places |= layout.unflatten(np.arange(layout.size))
    places |= {label: i for i, label in enumerate(about.labels)}
    check_names(given, places, "`null`", "the fit has")

    values = np.full(layout.size, np.nan)
    for name, value in given.items():
        if value.shape not in ((), np.shape(places[name])):
            raise ModelError(
                f"`null[{name!r}]` has shape {value.shape}, but that parameter has shape "
                f"{np.shape(places[name])}. Give one value, or one for each element."
            )
        if not np.isnan(values[places[name]]).all():
            raise ModelError(f"`null` holds {name!r} twice, under two names. Keep one.")
        values[places[name]] = value
    return values


def check_range(
    values: np.ndarray, labels: tuple[str, ...], domain: Domain, bounds: Any, allow_edge: bool
) -> None:
    """Refuse a null that the fit could not reach, and unless it is allowed, one on an edge."""
    lower, upper = domain.ends
    if bounds is not None:
        lower, upper = np.maximum(lower, bounds[0][:, 0]), np.minimum(upper, bounds[1][:, 0])
    for label, value, ends in zip(labels, values, zip(lower, upper, strict=True), strict=True):
        subject = f"`null` has {label} = {value:g}"
        if value < ends[0] or value > ends[1]:
            raise ModelError(f"{subject}, but {label!r} is constrained to be {spell(ends)}.")
        if value in ends and not allow_edge:
            raise ModelError(
                f"{subject}, which is on the boundary of its range ({spell(ends)}). The statistic "
                'does not follow χ² there. Use kind="bootstrap".'
            )


def spell_null(values: np.ndarray, labels: tuple[str, ...]) -> str:
    pairs = zip(labels, values, strict=True)
    return ", ".join(f"{label} = {value:g}" for label, value in pairs if not np.isnan(value))
