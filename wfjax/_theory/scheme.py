"""How a test or a survey observes its units. A scheme gives its expectations, and censors draws."""

import abc
from typing import NamedTuple

from wfjax._core.arrays import Array, ArrayLike, Mask
from wfjax._core.errors import DataError
from wfjax._expect.rows import RowMoments
from wfjax._model.density import Density
from wfjax._model.design import Design
from wfjax._model.source import Ends
from wfjax._theory.likelihood import Part

_SHOWN = 6  # So many numbers are spelled in a label.


class Seen(NamedTuple):
    """A sample as a scheme reads it. Arrays are (R, n), or broadcast to that."""

    lower: Array
    upper: Array
    weights: Array | None
    entry: Array | None


class Scheme(abc.ABC):
    """A design, as one of the functions of `wf.schemes` gives it."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """In words, for a summary."""

    @abc.abstractmethod
    def settled(self, support: Ends, size: ArrayLike | None) -> "Scheme":
        """The scheme on this support, for a sample of that size if one is known."""

    @property
    def size(self) -> int | None:
        """The sample size, if the scheme fixes it."""
        return None

    def obstacle(self, support: Ends, alike: bool) -> str:
        """Why there is no expected information, if there is none."""
        return ""

    @abc.abstractmethod
    def moments(self, entry: Array | None) -> RowMoments:
        """Those of one row."""

    @abc.abstractmethod
    def censor(self, values: Array) -> tuple[Array, Array]:
        """The lower and upper bounds that are seen of independent draws (R, n)."""

    @abc.abstractmethod
    def censored_part(self, design: Design, seen: Seen) -> Part:
        """The censored rows. Which they are owes nothing to the data, so they can be traced."""

    @abc.abstractmethod
    def contradicted(self, seen: Seen) -> Mask:
        """Which replicates (R,) the scheme cannot have given."""

    @abc.abstractmethod
    def explain(self, seen: Seen) -> tuple[int, str]:
        """For one such replicate, a row at fault, and the rest of a sentence about it."""


def settle(scheme: object, density: Density, size: ArrayLike | None) -> Scheme | None:
    """The argument `scheme`, for this density and sample size."""
    if scheme is None:
        return None
    if not isinstance(scheme, Scheme):
        raise TypeError(
            f"`scheme` must come from `wf.schemes`, as in wf.schemes.type_two(8), not {scheme!r}."
        )
    if density.vector:
        raise DataError(
            "A `scheme` needs scalar observations, and these are vectors. Leave it out."
        )
    return scheme.settled(density.support, size)


def spelled(numbers: tuple[float, ...]) -> str:
    words = [f"{number:.12g}" for number in numbers]
    return ", ".join(words if len(words) <= _SHOWN else [*words[: _SHOWN - 2], "...", words[-1]])
