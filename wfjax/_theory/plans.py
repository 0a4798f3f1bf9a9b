"""The plan over which expectations are summed, from a design that is given."""

import numpy as np

from wfjax._core.arrays import Array, is_traced, namespace
from wfjax._core.errors import DataError
from wfjax._data.intake import Rows
from wfjax._data.labels import labelled
from wfjax._expect.information import Plan
from wfjax._expect.rows import Quadrature
from wfjax._model.density import Density
from wfjax._model.design import Design
from wfjax._theory.scheme import Scheme

NO_END = np.full((1, 1), np.inf)


def late_entry(density: Density, design: Design, entry: Array | None) -> Array | None:
    """The times of entry (n or 1, R), with -∞ for one that hides nothing. None if none does."""
    if entry is None:
        return None
    if density.vector:
        raise DataError("`entry` needs scalar observations, and these are vectors. Leave it out.")
    hides_nothing = covers_support(density, design, entry, NO_END)
    entry = namespace(entry, hides_nothing).where(hides_nothing, -np.inf, entry)
    if is_traced(entry):
        return entry
    if np.all(hides_nothing):
        return None
    return entry[:1] if (entry == entry[:1]).all() else entry


def plan_of_rows(density: Density, design: Design, rows: Rows, weights: Array) -> Plan:
    """That of a design without data."""
    censor_at, entry = (None if t is None else t[:, None] for t in (rows.censor_at, rows.entry))
    entry, scheme = late_entry(density, design, entry), rows.scheme
    if entry is not None and not is_traced((entry, design)):
        beyond = np.flatnonzero(entry >= density.widest_ends(design.features)[1])
        if beyond.size:
            raise DataError(
                f"{labelled('Row', int(beyond[0]), rows.row_labels)} of `entry` leaves nothing of "
                f"the model's support ({density.support.label}) to be seen. Correct it."
            )
    if scheme and (obstacle := scheme.obstacle(density.support, design.distinct_with(entry) == 1)):
        raise DataError(
            f"The expected information is not defined under {obstacle}. Leave out `scheme`, and "
            "give a `censor_at` that comes close to it."
        )
    return plan_of(design, weights, censor_at, entry, scheme)


def plan_of(
    design: Design,
    weights: Array,
    censor_at: Array | None,
    entry: Array | None = None,
    scheme: Scheme | None = None,
) -> Plan:
    """Rows that are alike need their expectations taken only once."""
    if censor_at is not None and not is_traced(censor_at) and (censor_at == censor_at[0]).all():
        censor_at = None if censor_at[0, 0] == np.inf else censor_at[:1]
    if design.distinct_with(censor_at, entry) == 1:
        weights = weights.sum(axis=0, keepdims=True)
    if scheme is not None:
        return Plan(design, weights, None, scheme.moments(entry))
    return Plan(design, weights, censor_at, None if entry is None else Quadrature(censor_at, entry))


def covers_support(density: Density, design: Design, above: Array, up_to: Array) -> Array:
    """Which intervals (n, R) hold the whole support, and so have probability one.

    They get no weight in the likelihood, since `logsf` need not be valid outside the support.
    """
    lowest, highest = density.widest_ends(design.features)
    holds_lowest = above < lowest if density.support.discrete else above <= lowest
    return holds_lowest & (up_to >= highest)
