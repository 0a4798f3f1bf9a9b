"""A row's moments, and the mass of an interval, read from a table.

Beyond its table, NumPy integrates as usual. A kernel cannot, and reports an infinite error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from wfjax._core.arrays import Array, Mask, broadcast, common_shape, namespace
from wfjax._expect.integrate import Effort, integrate
from wfjax._expect.kind_table import KindTable
from wfjax._expect.moments import Moments
from wfjax._expect.nodes import BASIS
from wfjax._expect.standardised import unpack_derivatives, unpack_moments
from wfjax._expect.time_table import TimeTable
from wfjax._model.density import Density
from wfjax._model.row_model import RowModel

_Tree = TypeVar("_Tree")

# A table's errors are shares of what an uncensored row tells. If no row of a sample keeps this
# share of that, they would be too large.
_LEAST_SHARE = 1e-3


class TabulatedMoments(NamedTuple):
    """A `RowMoments`."""

    model: RowModel
    table: KindTable | TimeTable
    censor_at: Array | None

    def __call__(
        self, density: Density, eta: Array, features: dict[str, Array], order: int, effort: Effort
    ) -> Moments:
        if BASIS in features:
            return integrate(density, eta, features, order, effort, censor_at=self.censor_at)
        rows = self.model.rows(eta, features).with_stand_ins()
        domain = self.model.density.local_domain
        free = domain.to_free(rows.phi)
        log_scale, values, holds = self.table.read(self.model, free)
        holds = holds & (values[0].max(axis=0) > _LEAST_SHARE)
        moments = unpack_moments(domain.at(free), log_scale, values, _error(holds))
        if order < 3:
            moments = Moments(*moments[:5])

        def integrated(phi: Array, own: dict[str, Array], limit: Array | None) -> Moments:
            return integrate(self.model.density, phi, own, order, effort, censor_at=limit)

        moments = completed(moments, ~holds, integrated, rows.phi, rows.features, self.censor_at)
        return moments._replace(bend=rows.bend)


class TabulatedMass(NamedTuple):
    """The log of the mass in each row's interval, with its derivatives in the local parameters."""

    model: RowModel
    table: KindTable | TimeTable

    def above(self, features: dict[str, Array], times: Array) -> "TabulatedMass | None":
        """That of the same rows' tails above other times, if this table can give it."""
        if not isinstance(self.table, TimeTable):
            return None
        return self._replace(table=self.table.at(self.model, self.model.features(features), times))

    def __call__(
        self,
        eta: Array,
        features: dict[str, Array],
        within: tuple[Array, Array],
        wanted: Mask,
        effort: Effort,
    ) -> list[Array]:
        """The value, the gradient, the Hessian and their error, on the rows that are `wanted`."""
        rows, domain = self.model.rows(eta, features), self.model.density.local_domain
        free = domain.to_free(rows.phi)
        log_scale, values, holds = self.table.read(self.model, free)
        terms = [*unpack_derivatives(domain.at(free), log_scale, values), _error(holds)]
        integrated = functools.partial(integrated_log_mass, self.model.density, 2, effort)
        terms = completed(terms, wanted & ~holds, integrated, rows.phi, rows.features, within)
        if rows.bend is None:
            return terms
        value, gradient, hessian, error = terms
        return [value, rows.bend.pull(gradient), rows.bend.pull_hessian(gradient, hessian), error]


def integrated_log_mass(
    density: Density,
    order: int,
    effort: Effort,
    eta: Array,
    features: dict[str, Array],
    within: tuple[Array, Array] | None,
) -> list[Array]:
    """What `TabulatedMass` gives, by quadrature and up to any `order`."""
    moments = integrate(density, eta, features, order, effort, within=within)
    return [*moments.log_mass_derivatives(), moments.error]


def _error(holds: Mask) -> Array:
    """Within a table the error is far below any check's, so it counts as nil."""
    return namespace(holds).where(holds, 0.0, np.inf)


def completed(
    found: _Tree, lacking: Mask, function: Callable[..., _Tree], *inputs: object
) -> _Tree:
    """What was `found`, in arrays (..., n, R). In NumPy, `function` of the `inputs` fills gaps."""
    arrays = jax.tree.leaves((found, lacking, inputs))
    lanes = common_shape(*(array.shape[-2:] for array in arrays))
    xp = namespace(*arrays)
    found = jax.tree.map(lambda array: xp.broadcast_to(array, array.shape[:-2] + lanes), found)
    if xp is not np or not lacking.any():
        return found
    lacking = broadcast(lacking, lanes)

    def of_gaps(array: Array) -> Array:
        return broadcast(array, array.shape[:-2] + lanes)[..., None, lacking]

    def merged(array: Array, in_gaps: Array) -> Array:
        whole = np.array(array)
        whole[..., lacking] = in_gaps[..., 0, :]
        return whole

    return jax.tree.map(merged, found, function(*jax.tree.map(of_gaps, inputs)))
