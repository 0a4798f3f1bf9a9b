"""The estimators of a study, as the argument `methods` gives them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from wfjax._pipeline.problem import check_method
from wfjax._study.arguments import is_list

_FORMS = (
    'a name such as "wf", a dict such as {"method": "wf", "prior": prior}, or a function of one '
    "sample"
)


class Method(NamedTuple):
    """One of wfjax's estimators, or else the user's own `function`."""

    label: str
    name: str = ""
    has_own_prior: bool = False  # If not, the study's serves.
    prior: Any = None
    function: Callable[..., Any] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether its label says all."""
        return self.label == self.name and not self.has_own_prior


def read_methods(methods: Any) -> tuple[Method, ...]:
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    else:
        pairs = [(name, name) for name in (methods if is_list(methods) else [methods])]
    labels = tuple(label for label, _ in pairs)
    if not all(isinstance(label, str) for label in labels):
        raise TypeError(
            '`methods` must be a name such as "wf", a list of names, or a dict by label, such as '
            f'{{"ml": "ml", "moments": my_estimator}}. Found {methods!r}.'
        )
    if not labels:
        raise ValueError('`methods` is empty. Name at least one, such as "wf".')
    if len(set(labels)) < len(labels):
        raise ValueError(f"`methods` names a method twice: {labels}.")
    return tuple(_read(str(label), given) for label, given in pairs)


def _read(label: str, given: Any) -> Method:
    if callable(given):
        return Method(label, function=given)
    if isinstance(given, str):
        given = {"method": given}
    if not isinstance(given, Mapping):
        raise TypeError(f"`methods[{label!r}]` must be {_FORMS}, not {given!r}.")
    if "method" not in given or set(given) - {"method", "prior"}:
        raise ValueError(
            f'`methods[{label!r}]` has the keys {list(given)}. It takes "method" and, if it has a '
            'prior of its own, "prior".'
        )
    check_method(given["method"])
    return Method(label, str(given["method"]), "prior" in given, given.get("prior"))
