"""Starting values, from a search over candidates scaled to the data."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from wfjax._core.arrays import Array, in_parts, is_traced, namespace, take
from wfjax._expect.integrate import QUICK
from wfjax._model.design import Design
from wfjax._model.domain import REAL, Interval
from wfjax._theory.censoring import Observed
from wfjax._theory.criterion import Criterion
from wfjax._theory.likelihood import Part, log_likelihood

_CHOICES = 8  # Candidates for each parameter.
_MAX_COMBINATIONS = 512
_MAX_ROWS = 256  # Enough to rank starts.
_ELEMENTS = 1 << 18


class _Scales(NamedTuple):
    least: Array
    middle: Array
    high: Array  # The upper quartile.
    size: Array  # The mean magnitude. This and the rest are positive.
    spread: Array
    typical: Array
    deviation: Array
    slight: Array  # A coefficient that does little, even on the square of the largest covariate.


def candidates(criterion: Criterion, part: Part, given: Array, fixed: np.ndarray) -> Array:
    """Values (d, choices, R) to try. Entries that are `fixed` stay as `given`."""
    xp, domain, layout = namespace(part.values, given), criterion.domain, criterion.density.layout
    scales = _scales(part)
    plain = domain.from_free(np.full((layout.size, 1), 0.0))
    nil = np.zeros(given.shape[1])
    rows = []
    for part_of_theta, own in zip(layout.slices.values(), layout.shapes, strict=True):
        if own:  # An array is tried as given, and at its plainest value.
            choice = (np.arange(_CHOICES) == 0)[:, None]
            rows.append(xp.where(choice, given[part_of_theta, None], plain[part_of_theta, None]))
        else:
            values = _values(domain.intervals[part_of_theta.start], scales)
            rows.append(xp.array([[value + nil for value in values]]))
    found = xp.where(fixed[:, None, None], given[:, None], xp.concatenate(rows))
    return xp.where(domain.holds(found), found, plain[:, None])


def _scales(part: Part) -> _Scales:
    values = part.values.reshape(-1, part.values.shape[-1])
    xp, ordered = namespace(values), namespace(values).sort(values, axis=0)
    n = len(ordered)
    low, middle, high = (ordered[(n - 1) * k // 4] for k in (1, 2, 3))
    deviation = values.std(axis=0)
    size = abs(values).mean(axis=0)
    size = xp.where(size > 0, size, 1.0)
    spread = xp.where(high > low, (high - low) / 1.35, deviation)
    typical = xp.where(middle != 0, abs(middle), size)
    spread = xp.where(spread > 0, spread, typical)
    deviation = xp.maximum(deviation, spread / 3)
    slight = 0.1 / _largest_covariate(part.design) ** 2
    return _Scales(ordered[0], middle, high, size, spread, typical, deviation, slight)


def _largest_covariate(design: Design) -> Array:
    """Its magnitude on each lane, and at least one."""
    largest: Array = 1.0
    for array in jax.tree.leaves(design):
        size = abs(array).reshape(-1, array.shape[-1]).max(axis=0)
        largest = namespace(largest, size).fmax(largest, size)
    return largest


def _values(interval: Interval, scales: _Scales) -> list[Array]:
    lower, upper = interval
    size, spread, typical, deviation, slight = scales[3:]
    if interval == REAL:
        log = namespace(typical).log(typical)
        return [scales.middle, 0.1, log, -log, scales.least - spread, scales.high, -slight, 1.3]
    if np.isfinite(upper - lower):
        shares = [0.5, 0.1, 0.3, 0.7, 0.9, 1 / (1 + size)]
        return [lower + (upper - lower) * share for share in shares] + [size, scales.middle]
    gaps = [1.1, typical, spread, 1 / size, 4.3, 0.2, typical / spread, 2 * deviation]
    return [lower + gap if np.isfinite(lower) else upper - gap for gap in gaps]


@functools.lru_cache(maxsize=64)
def _combinations(owners: tuple[int, ...]) -> np.ndarray:
    """Which choice each element takes in each combination. Elements of one owner move together."""
    free = max(owners) + 1
    if _CHOICES**free <= _MAX_COMBINATIONS:
        picks = np.indices((_CHOICES,) * free).reshape(free, -1) if free else np.zeros((0, 1), int)
    else:
        picks = np.random.default_rng(0).integers(_CHOICES, size=(free, _MAX_COMBINATIONS))
        picks[:, :_CHOICES] = np.arange(_CHOICES)
    return np.concatenate([picks, np.zeros_like(picks, shape=(1, picks.shape[1]))])[list(owners)]


def ranked_starts(
    criterion: Criterion,
    observed: Observed,
    given: Array,
    fixed: np.ndarray,
    ranks: Sequence[float],
) -> Array:
    """Candidates (ranks, d, R), by likelihood on each lane: rank 0 is the best, 1 the worst."""
    part, (d, lanes) = _ranking_rows(criterion, observed), given.shape
    slices = [s for s in criterion.density.layout.slices.values() if not fixed[s.start]]
    owners = np.full(d, -1)
    for index, each in enumerate(slices):
        owners[each] = index
    choices = candidates(criterion, part, given, fixed)
    points = choices[np.arange(d)[:, None], _combinations(tuple(owners))]
    flat, owner = points.reshape(d, -1), np.tile(np.arange(lanes), points.shape[1])

    def score(run: slice) -> Array:
        rows = [take(part, owner[run])]
        value = log_likelihood(criterion.density, rows, flat[:, run], 0, QUICK).derivatives[0]
        return namespace(value).where(abs(value) < np.inf, value, -np.inf)

    traced = is_traced((flat, part)) or criterion.density.traced
    most = owner.size if traced else _ELEMENTS // part.values[..., 0].size
    scores = in_parts(score, owner.size, most).reshape(-1, lanes)
    xp = namespace(scores, points)
    order = xp.argsort(-scores, axis=0, stable=True)[
        np.ceil(np.multiply(ranks, len(scores) - 1)).astype(int)
    ]
    return xp.take_along_axis(points, order[None], axis=1).swapaxes(0, 1)


def _ranking_rows(criterion: Criterion, observed: Observed) -> Part:
    """Censored rows count as exact here. A moving support must hold every row."""
    part = observed.parts[0]
    if len(observed.parts) > 1:
        inside = part.values > (criterion.density.support.lower.number or 0.0)
        part = part._replace(weights=1.0 * ((part.weights > 0) | inside))
    n = part.values.shape[-2]
    if n <= _MAX_ROWS or criterion.density.moving:
        return part
    rows = np.linspace(0, n - 1, _MAX_ROWS).astype(int)
    weights = None if part.weights is None else part.weights[rows]
    return Part(part.design.rows(rows), weights, part.values[..., rows, :])
