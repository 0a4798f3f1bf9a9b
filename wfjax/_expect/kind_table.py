"""Tables with a series for each kind of row, made by ordinary quadrature.

A censoring time, or an interval, is here one more thing in which kinds differ. So these serve any
density, counts too, if the times are few.
"""

from typing import NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask, abs, diagonal
from wfjax._core.kinds import Kinds
from wfjax._expect.integrate import TOLERANCE, integrate
from wfjax._expect.moments import Moments
from wfjax._expect.row_table import MOST_KINDS, Box, RowFunction, RowTable, tabulate_rows
from wfjax._expect.standardised import log_scale_of, pack_derivatives, pack_moments
from wfjax._model.density import Density
from wfjax._model.domain import DiagonalPoint
from wfjax._model.row_model import RowModel

_LIMIT, _ABOVE, _UP_TO = "#limit", "#above", "#up to"  # Their names beside a row's features.


class KindTable(NamedTuple):
    table: RowTable  # The logs of the scales, and then the standardised values.
    kind: Array  # (n or 1, R or 1)

    @property
    def numbers_read(self) -> int:
        """For one row of one replicate."""
        return self.table.numbers_read(own_kinds=self.kind.shape[-1] > 1)

    def read(self, model: RowModel, free: Array) -> tuple[Array, Array, Mask]:
        """The logs of the scales and the standardised values, and where those are known."""
        values, holds = self.table.read(model, free, self.kind)
        return values[: len(free)], values[len(free) :], holds


def tabulate_moments(
    model: RowModel, features: dict[str, Array], censor_at: Array | None, box: Box
) -> KindTable | None:
    """The moments of rows with these features, censored at these times."""

    def standardised(phi: Array, others: dict[str, Array]) -> tuple[Array, Array]:
        own, point = {name: others[name] for name in features}, point_of(model.density, phi)
        moments = integrate(model.density, phi, own, 3, censor_at=others.get(_LIMIT), directly=True)
        log_scale = log_scale_of(point, moments.information)
        values = np.concatenate([log_scale, pack_moments(point, log_scale, moments)])
        values = np.where(is_sound(model.density, moments), values, np.nan)
        return values, box.tolerance * np.maximum(abs(values), 1.0)

    others = features if censor_at is None else {**features, _LIMIT: censor_at}
    return _tabulate(model, standardised, others, box)


def tabulate_mass(
    model: RowModel, features: dict[str, Array], within: tuple[Array, Array], box: Box
) -> KindTable | None:
    """The log of the mass that lies `within` each row's interval, with its derivatives."""
    # An interval may tell nothing of a parameter, so the scales are those of the box.
    log_scale = -np.log(np.diff(box.corners) / 2)[:, None]

    def standardised(phi: Array, others: dict[str, Array]) -> tuple[Array, Array]:
        own, point = {name: others[name] for name in features}, point_of(model.density, phi)
        moments = integrate(model.density, phi, own, 2, within=(others[_ABOVE], others[_UP_TO]))
        values = pack_derivatives(point, log_scale, moments.log_mass_derivatives())
        scales = np.broadcast_to(log_scale, (len(phi), *values.shape[1:]))
        values = np.where(moments.error <= TOLERANCE, np.concatenate([scales, values]), np.nan)
        return values, box.tolerance * np.maximum(abs(values), 1.0)

    return _tabulate(model, standardised, {**features, _ABOVE: within[0], _UP_TO: within[1]}, box)


def point_of(density: Density, phi: Array) -> DiagonalPoint:
    return density.local_domain.at(density.local_domain.to_free(phi))


def is_sound(density: Density, moments: Moments) -> Mask:
    """Where the integrals settled, and obey the identities that `unpack_moments` takes as given."""
    settled = moments.third_error <= TOLERANCE
    if density.source.normalize:
        return settled & np.isfinite(moments.log_mass)
    scale = np.sqrt(diagonal(moments.information))
    score = abs(moments.mean / scale).max(axis=0)
    bartlett = abs((moments.information + moments.hessian) / (scale * scale[:, None]))
    worst = np.maximum(abs(moments.log_mass), np.maximum(score, bartlett.max(axis=(0, 1))))
    return settled & (worst <= TOLERANCE)


def _tabulate(
    model: RowModel, function: RowFunction, others: dict[str, Array], box: Box
) -> KindTable | None:
    if (kinds := Kinds.among(others, MOST_KINDS)) is None:
        return None
    table = tabulate_rows(model, function, kinds, box)
    return None if table is None else KindTable(table, kinds.of(others))
