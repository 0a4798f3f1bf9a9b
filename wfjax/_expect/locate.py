"""Find where a density's mass lies on the real line, from its values alone.

Nodes are evenly spaced in v, with t = centre + width * stretch(v). The stretch is even near the
centre and grows fast enough beyond it for the heaviest tails.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import (
    Array,
    Mask,
    MaskLike,
    abs,
    broadcast,
    computed_once,
    loop,
    namespace,
    pick,
)
from wfjax._expect.coordinates import NIL

Height = Callable[[Array, Array], Array]  # The log-density at centre + shift, -inf where invalid.
_Zoom = tuple[Array, ...]  # What `_bracket` gives, and whether each lane has settled.
_SURVEY = np.sinh(np.linspace(-7, 7, 29))[:, None]
_SURVEY_OF_LINE = np.sinh(_SURVEY / 2)
_ZOOM = np.linspace(0, 1, 17)[1:, None]
_MAX_ZOOMS = 60
_BEND = 4.0
_NEAREST, _FARTHEST = 1.5, 22.0


class Place(NamedTuple):
    centre: Array
    width: Array
    first: Array  # The range of v that holds all but a negligible part of the mass.
    last: Array


def stretch(v: Array) -> tuple[Array, Array]:
    """The stretch, and the log of its slope."""
    xp = namespace(v)
    grown = xp.exp(v / _BEND)
    s = _BEND / 2 * (grown - 1 / grown)
    outer = xp.exp(s)
    return (outer - 1 / outer) / 2, xp.log((outer + 1 / outer) * (grown + 1 / grown) / 4)


def unstretch(shift: Array) -> Array:
    """The inverse of the stretch."""
    return _BEND * _arcsinh(_arcsinh(shift) / _BEND)


def _arcsinh(x: Array) -> Array:
    if (xp := namespace(x)) is np:
        return np.arcsinh(x)
    return computed_once(xp.sign(x) * xp.log(abs(x) + xp.sqrt(1 + x * x)))  # XLA's own is slower.


def locate(height: Height, hints: Array, whole_line: Mask | bool, rungs: int, drop: float) -> Place:
    """The highest hump, and how far from it the density stays within `drop` of its top."""
    xp, lanes = namespace(hints, whole_line), hints.shape[-1]
    survey = broadcast(pick(whole_line, _SURVEY_OF_LINE, _SURVEY), (len(_SURVEY), lanes))

    def unfinished(pair: tuple[_Zoom, int]) -> MaskLike:
        (*_, settled), count = pair
        return ~settled.all() & (count < _MAX_ZOOMS)

    def zoom(pair: tuple[_Zoom, int]) -> tuple[_Zoom, int]:
        state, count = pair
        centre, left, right, _, settled = state
        grid = xp.concatenate(
            [centre[None], centre - (centre - left) * _ZOOM, centre + (right - centre) * _ZOOM]
        )
        new = _bracket(height, grid)
        # A settled lane stays as it is, so that it does not depend on the others.
        kept = [xp.where(settled, old, each) for old, each in zip(state, new, strict=False)]
        return (*kept, settled | ~(4 * (new[2] - new[1]) < right - left)), count + 1

    first = (*_bracket(height, xp.concatenate([hints, survey])), xp.zeros(lanes, bool))
    centre, left, right, top, _ = loop(unfinished, zoom, (first, 0), xp)[0]
    width = xp.minimum(centre - left, right - centre)
    width = xp.where(width > 0, width, 1.0)

    v, beyond, shift, log_slope = _ladder(rungs)
    heights = height(centre, width * shift) + log_slope
    reach = xp.where(heights > top - drop, beyond, v[rungs])
    return Place(centre, width, -reach[:rungs].max(axis=0), reach[rungs:].max(axis=0))


def _bracket(height: Height, grid: Array) -> tuple[Array, ...]:
    """The highest point, the nearest on each side that are lower by one, and its height."""
    xp = namespace(grid)
    heights = height(grid, NIL)
    top = heights.max(axis=0)
    best = grid[heights.argmax(axis=0), np.arange(grid.shape[1])]
    low = heights < top - 1
    left = xp.where(low & (grid < best), grid, grid.min(axis=0)).max(axis=0)
    right = xp.where(low & (grid > best), grid, grid.max(axis=0)).min(axis=0)
    return best, left, right, top


@functools.cache
def _ladder(rungs: int) -> tuple[Array, ...]:
    steps = np.geomspace(_NEAREST, _FARTHEST, rungs + 1)[:, None]
    v = np.concatenate([-steps[:-1], steps[:-1]])
    return v, np.concatenate([steps[1:], steps[1:]]), *stretch(v)
