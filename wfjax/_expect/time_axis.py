"""The units of a table over censoring times: the scores' scales, and the centre and the width."""

from collections.abc import Callable

import numpy as np

from wfjax._core.arrays import Array, broadcast
from wfjax._core.kinds import Kinds
from wfjax._expect.coordinates import Interval
from wfjax._expect.integrate import integrate, whole_support
from wfjax._expect.kind_table import is_sound, point_of
from wfjax._expect.nodes import Region, Rule, evaluate, place_nodes
from wfjax._expect.row_table import Box, RowTable, tabulate_rows
from wfjax._expect.standardised import log_scale_of
from wfjax._model.density import Density
from wfjax._model.row_model import RowModel

REACH = Rule(513, 80)  # It follows a tail until the density has fallen by e^80.
# The centre and width are a mean and a deviation under the cube of the density, whose tails are
# light even if those of the density are not.
_TEMPER = 3
_LINEAR = 1e-8  # Rises that differ by less than this differ by quadrature's error.


def tabulate_units(model: RowModel, kinds: Kinds, box: Box) -> RowTable | None:
    """What `TimeTable.scales` holds."""
    log_scale = _linear_log_scale(model.density, kinds, box)

    def with_allowance(phi: Array, others: dict[str, Array]) -> tuple[Array, Array]:
        values = np.concatenate([log_scale(phi), _centre_and_width(model.density, phi, others)])
        allowed = np.ones_like(values)
        allowed[-2] = np.exp(values[-1])  # The centre's error counts in widths.
        return values, box.tolerance * allowed

    return tabulate_rows(model, with_allowance, kinds, box)


def _linear_log_scale(density: Density, kinds: Kinds, box: Box) -> Callable[[Array], Array]:
    """A linear function of the free coordinates that stays below the log of each true scale.

    It follows those where they are linear, which takes out a location and a scale. To follow them
    further would bring in a square root, as under proportional hazards, and so need many terms.
    """
    k, domain = len(box.corners), density.local_domain
    free = np.array(
        np.meshgrid(*np.linspace(box.corners[:, 0], box.corners[:, 1], 3).T, indexing="ij")
    )
    phi = domain.from_free(free.reshape(k, 1, -1))
    information = integrate(density, phi, kinds.values, 2).information
    true = log_scale_of(point_of(density, phi), information)
    slopes = []
    for axis in range(k):
        rises = np.diff(true.reshape(k, len(kinds), *free.shape[1:]), axis=2 + axis)
        rises = rises.reshape(k, len(kinds), -1)
        is_linear = np.ptp(rises, axis=-1, keepdims=True) < _LINEAR
        slopes.append(np.where(is_linear, rises[..., :1], 0.0) / (np.ptp(free[axis]) / 2))

    def linear_part(phi: Array) -> Array:
        return np.sum(np.array(slopes) * domain.to_free(phi)[:, None], axis=0)

    level = np.fmin.reduce(true - linear_part(phi), axis=-1, keepdims=True)
    return lambda phi: level + linear_part(phi)


def _centre_and_width(density: Density, phi: Array, others: dict[str, Array]) -> Array:
    """The centre and the log of the width (2, kinds, K), or NaN where the model is not regular."""
    sound = is_sound(density, integrate(density, phi, others, 3, directly=True))
    region = region_of(density, phi, others)
    nodes = place_nodes(density, region, REACH)
    points = nodes.points
    height = evaluate(density, region, points, 0)[0] + points.log_jacobian
    log_weight = _TEMPER * height + nodes.log_weight - points.log_jacobian
    log_weight = np.where(log_weight < np.inf, log_weight, -np.inf)
    weight = np.exp(log_weight - log_weight.max(axis=0))
    on_line = np.where(weight > 0, Interval(*region[2:]).position(points), 0.0)
    centre = np.average(on_line, 0, weight)
    log_width = np.log(np.average((on_line - centre) ** 2, 0, weight)) / 2
    return np.where(sound, np.reshape([centre, log_width], (2, *sound.shape)), np.nan)


def region_of(density: Density, phi: Array, others: dict[str, Array]) -> Region:
    """The whole support, with each kind and point as one lane."""
    lanes = np.broadcast_shapes(phi.shape[1:], *(array.shape for array in others.values()))
    features = {name: broadcast(array, lanes).ravel() for name, array in others.items()}
    return whole_support(
        density, broadcast(phi, (len(phi), *lanes)).reshape(len(phi), -1), features
    )
