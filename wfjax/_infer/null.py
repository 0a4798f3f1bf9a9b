"""A null hypothesis, read and checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wfjax._core.errors import ModelError
from wfjax._data.convert import is_a
from wfjax._infer.about import About
from wfjax._model.domain import Domain, spell
from wfjax._model.layout import read_values
from wfjax._model.signature import check_names, listed


def read_null(null: Any, about: About) -> np.ndarray:
    """The value (d,) of each parameter that it holds, and NaN for the others."""
    layout = about.layout
    # A label such as "beta[1]" serves even where columns have given the element another.
    places: dict[str, Any] = {label: i for i, label in enumerate(layout.labels({}))}
    places |= layout.unflatten(np.arange(layout.size))
    places |= {label: i for i, label in enumerate(about.labels)}
    given = read_values(_by_element(null, places), "null")
    if not given:
        raise ModelError(
            f'`null` is empty. Give a value to test, as in {{"{about.labels[0]}": 1}}.'
        )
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


def _by_element(null: Any, places: Mapping[str, Any]) -> Any:
    """The null, with each value that has labels of its own spread over the elements they name."""
    if not isinstance(null, Mapping):
        return null
    spread = {}
    for name, value in null.items():
        entries = [(name, value)]
        if name in places and (isinstance(value, Mapping) or is_a(value, "pandas", "Series")):
            entries = [(_element(name, key, places), each) for key, each in value.items()]
        for label, each in entries:
            if label in spread:
                raise ModelError(f"`null` holds {label!r} twice. Keep one.")
            spread[label] = each
    return spread


def _element(name: str, key: Any, places: Mapping[str, Any]) -> str:
    own = [
        k for k, place in places.items() if not np.ndim(place) and place in np.ravel(places[name])
    ]
    for label in (key, f"{name}[{key}]"):
        if label in own:
            return label
    raise ModelError(
        f"`null[{name!r}]` has the label {key!r}, but the elements of {name!r} are {listed(own)}. "
        "Use those labels, or give a plain array in the order of `fit.names`."
    )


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
