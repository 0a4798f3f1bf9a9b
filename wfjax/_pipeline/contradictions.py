"""Data that their design cannot have given."""

import jax
import numpy as np

from wfjax._core.arrays import Mask, is_traced, namespace
from wfjax._core.errors import DataError
from wfjax._data.arrange import ends_before
from wfjax._data.intake import Sample
from wfjax._model.density import Density
from wfjax._theory.censoring import Observed, seen_in


def check_design(density: Density, sample: Sample, observed: Observed, batch: bool) -> np.ndarray:
    """Which replicates (R,) contradict the scheme. That is an error, if no other is left."""
    seen, none = seen_in(sample, observed.parts[0].entry), np.zeros(len(sample.values), bool)
    if is_traced(seen) or (sample.scheme is None and seen.entry is None):
        return none
    unseen = np.broadcast_to(_counts_at_entry(density, sample), sample.values.shape)
    if unseen.any() and not batch:
        raise DataError(
            f"{sample.name_row(int(unseen.argmax()))} of `data` equals its `entry`, and only "
            "values above that can be seen. For a count of at least k, give k - 1 as its entry."
        )
    wrong = none if sample.scheme is None else sample.scheme.contradicted(seen) & ~sample.invalid
    if wrong.any() and (wrong | sample.invalid).all():
        first = int(wrong.argmax())
        row, cause = sample.scheme.explain(jax.tree.map(lambda a: a[first % len(a), None], seen))
        replicate = f", in replicate {first}," if batch else ""
        raise DataError(f"{sample.name_row(int(row))} of `data`{replicate} {cause}")
    return wrong | unseen.any(axis=1)


def breaks_design(density: Density, sample: Sample, observed: Observed) -> Mask:
    """Which replicates would have been refused on the way in, had their values not been traced."""
    seen = seen_in(sample, observed.parts[0].entry)
    bad = np.zeros(sample.values.shape[:2], bool) | _counts_at_entry(density, sample)
    if sample.weights is not None:
        bad = bad | ~((sample.weights >= 0) & (sample.weights < np.inf))
    if sample.lower is not None:
        bad = bad | ~(seen.lower <= seen.upper)
    if sample.censor_at is not None:
        bad = bad | ((seen.lower == seen.upper) & (sample.values > sample.censor_at))
        if is_traced(seen.lower < seen.upper):
            bad = bad | ((seen.lower < seen.upper) & (seen.upper < np.inf))
    if sample.entry is not None:
        bad = bad | namespace(sample.entry).isnan(sample.entry)
        bad = bad | ends_before(sample.entry, sample.values, sample.lower, sample.upper)
    broken = namespace(bad).any(bad, axis=1)
    return broken if sample.scheme is None else broken | sample.scheme.contradicted(seen)


def _counts_at_entry(density: Density, sample: Sample) -> Mask:
    if sample.entry is None or not density.support.discrete:
        return np.zeros((1, 1), bool)
    seen = seen_in(sample, None)
    return (seen.lower == seen.upper) & (seen.lower == sample.entry)
