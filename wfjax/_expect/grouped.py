"""Moments of an observation of which only the cell between two inspections is seen."""

from typing import NamedTuple

import jax
import numpy as np

from wfjax._core.arrays import ABSENT, Array, namespace, total
from wfjax._expect.integrate import Effort, integrate
from wfjax._expect.moments import Moments, from_nodes, with_checks_of
from wfjax._model.density import Density
from wfjax._model.design import of_rows


class Grouped(NamedTuple):
    """A `RowMoments`. The cells are a multinomial's, each with the log of its mass as density."""

    edges: Array  # (cells + 1, 1), from -∞ to ∞.
    entry: Array | None = None

    @property
    def integrals(self) -> int:
        """For each row."""
        return len(self.edges) - 1

    def cells_of(self, rows: int) -> tuple[np.ndarray, Array, Array]:
        """For every cell of so many rows in turn: its row, and its two ends (rows × cells, R)."""
        row, cell = np.divmod(np.arange(rows * self.integrals), self.integrals)
        above, up_to = self.edges[cell], self.edges[cell + 1]
        if self.entry is not None:
            above = namespace(above, self.entry).maximum(above, of_rows(self.entry, row))
        return row, above, up_to

    def __call__(
        self, density: Density, eta: Array, features: dict[str, Array], order: int, effort: Effort
    ) -> Moments:
        rows = max(array.shape[-2] for array in jax.tree.leaves((eta, features, self.entry)))
        row, above, up_to = self.cells_of(rows)
        repeated = of_rows((eta, features), row)
        cells = integrate(density, *repeated, 2, effort, within=(above, up_to))

        def as_nodes(array: Array) -> Array:
            by_row = array.reshape(*array.shape[:-2], rows, self.integrals, -1)
            return by_row.swapaxes(-3, -2).reshape(*array.shape[:-2], self.integrals, -1)

        log_mass, *slopes = map(as_nodes, cells.log_mass_derivatives())
        moments, xp = from_nodes(log_mass, slopes, order, ABSENT, ABSENT), namespace(log_mass)
        # A cell's error counts for less as it empties, though its score grows.
        root_share = xp.exp((log_mass - moments.log_mass) / 2)
        errors = xp.where(root_share > 0, as_nodes(cells.error), 0.0)
        moments = moments.with_error(total(errors * root_share))
        moments = jax.tree.map(lambda array: array.reshape(*array.shape[:-1], rows, -1), moments)
        if self.entry is None:
            return moments
        return with_checks_of(integrate(density, eta, features, 2, effort), moments)
