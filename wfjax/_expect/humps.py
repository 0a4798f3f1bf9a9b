"""Where a density has several humps. An integral follows one, and can miss another far away."""

import numpy as np

from wfjax._core.arrays import Array, Mask, abs, in_parts, take
from wfjax._expect.coordinates import Interval
from wfjax._expect.integrate import narrow
from wfjax._expect.locate import Place
from wfjax._expect.nodes import Region, evaluate
from wfjax._model.density import Density

# Distances from the mode, out to four million times its width. They grow by 20%, and by 2%.
_COARSE, _FINE = (np.sinh(np.linspace(-16, 16, count))[:, None] for count in (161, 1601))
_DEEP = 10.0  # In the log-density. Any quadrature crosses a shallower valley.
_MAX_PEAKS = 12
_ELEMENTS = 1 << 17  # Points times lanes, at one time.


def has_valley(density: Density, region: Region, place: Place) -> Mask:
    """Whether the density falls far and then rises again, (lanes,)."""

    def of_part(part: slice) -> Mask:
        _, heights = _scan(density, *take((region, place), part), _COARSE)
        left = np.maximum.accumulate(heights, axis=0)
        right = np.maximum.accumulate(heights[::-1], axis=0)[::-1]
        return np.asarray((np.minimum(left, right) - heights > _DEEP).any(axis=0))

    return in_parts(of_part, len(place.centre), _ELEMENTS // len(_COARSE))


def slopes_of(density: Density, region: Region, place: Place) -> tuple[Region, int]:
    """The region cut at peaks and valleys, one piece's lanes after another's, and how many pieces.

    The mass of each piece then lies at one of its ends, where it cannot be missed.
    """
    count = len(place.centre)

    def of_part(part: slice) -> Array:
        return _turning_points(*_scan(density, *take((region, place), part), _FINE))

    cuts = in_parts(of_part, count, _ELEMENTS // len(_FINE))
    cuts = cuts[(cuts < np.inf).any(axis=1)]
    cuts = np.vstack([np.full(count, -np.inf), cuts, np.full(count, np.inf)])
    repeated = take(region, np.tile(np.arange(count), len(cuts) - 1))
    repeated = repeated._replace(eta=np.tile(region.eta, len(cuts) - 1))
    return narrow(density, repeated, cuts[:-1].ravel(), cuts[1:].ravel()), len(cuts) - 1


def _scan(density: Density, region: Region, place: Place, grid: Array) -> tuple[Array, Array]:
    """Rising values of x, and the log-density of the quadrature's coordinate there."""
    points = Interval(region.lower, region.upper).points(place.centre, place.width * grid)
    x = points.anchor + points.offset
    heights = evaluate(density, region, points, 0)[0] + points.log_jacobian
    valid = (heights < np.inf) & (x > region.lower) & (x < region.upper)
    if density.support.discrete:
        valid &= abs(x) < density.largest_count
    return x, np.where(valid, heights, -np.inf)


def _turning_points(x: Array, heights: Array) -> Array:
    """The highest peaks and the lowest point between each two, in order and then infinite."""
    padded = np.pad(heights, ((1, 1), (0, 0)), constant_values=-np.inf)
    of_peaks = np.where((heights > padded[:-2]) & (heights >= padded[2:]), heights, -np.inf)
    highest = np.argpartition(-of_peaks, _MAX_PEAKS, axis=0)[:_MAX_PEAKS]
    is_peak = np.take_along_axis(of_peaks, highest, 0) > -np.inf
    peaks = np.sort(np.where(is_peak, np.take_along_axis(x, highest, 0), np.inf), axis=0)
    valleys = np.full(peaks[1:].shape, np.inf)
    for index in range(is_peak.sum(axis=0).max() - 1):
        between = (x > peaks[index]) & (x < peaks[index + 1])
        lowest = np.where(between, heights, np.inf).argmin(axis=0)
        exists = between.any(axis=0) & (peaks[index + 1] < np.inf)
        valleys[index, exists] = np.take_along_axis(x, lowest[None], 0)[0, exists]
    return np.sort(np.vstack([peaks, valleys]), axis=0)
