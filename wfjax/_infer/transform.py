"""The fitted distribution function at each row of many samples, each at its own estimate.

Probabilities are held as log-odds, so that both tails keep their digits.
"""

import numpy as np

from wfjax._core.arrays import Array, abs, in_parts
from wfjax._data.intake import Sample
from wfjax._expect.distribution import Distribution
from wfjax._expect.sweep import swept_log_odds
from wfjax._model.density import Density, lanes_first
from wfjax._model.design import Design

_LANES = 1 << 13  # Values to integrate for at once.
_SAME = 1e-6  # In the log-odds: `logsf` must agree so well with the density to stand in for it.
_LEAST_BELOW = 1e-9  # A `logsf` that is written as log(1 - F) has lost the digits of a smaller F.


class Transform:
    """F for rows of one design, which all the samples share."""

    def __init__(self, density: Density, design: Design, by_logsf: bool = False) -> None:
        self.density, self.design, self.by_logsf = density, design, by_logsf

    def logsf_agrees(self, theta: Array, x: Array) -> bool:
        """Whether the model has a `logsf` that gives what the density does at `x` (n, 1)."""
        if self.density.logsf is None or self.density.source.normalize:
            return False
        quick = Transform(self.density, self.design, by_logsf=True)
        given, derived = quick.log_odds(theta, x), self.log_odds(theta, x)
        return bool(((given == derived) | (abs(given - derived) < _SAME)).all())

    def spans(self, sample: Sample, theta: Array) -> tuple[Array, Array]:
        """The range (n, R) of F that each row covers, given that it survived to its entry."""
        lower, upper = (sample.values if e is None else e for e in (sample.lower, sample.upper))
        lower, upper = lower.T, upper.T
        if self.density.support.discrete:
            lower = lower - (lower == upper)
        if (lower == upper).all():
            ends = [self.log_odds(theta, lower)] * 2
        elif ((lower == upper) | (upper == np.inf)).all():
            at_lower = self.log_odds(theta, lower)
            ends = [at_lower, np.where(upper == np.inf, np.inf, at_lower)]
        else:
            ends = [self.log_odds(theta, lower), self.log_odds(theta, upper)]
        if sample.entry is not None:
            at_entry = self.log_odds(theta, np.broadcast_to(sample.entry.T, lower.shape))
            ends = [_given_survival(end, at_entry) for end in ends]
        return ends[0], ends[1]

    def log_odds(self, theta: Array, x: Array) -> Array:
        """At `x` (n, R), with `theta` (d, R)."""
        if self.design.distinct == 1 and len(values := np.unique(x)) < len(x):
            # Counts and grouped data repeat a few values.
            found = self._at(theta, np.broadcast_to(values[:, None], (len(values), x.shape[1])))
            return np.take_along_axis(found, np.searchsorted(values, x), axis=0)
        return self._at(theta, x)

    def _at(self, theta: Array, x: Array) -> Array:
        density, eta = self.density, self.design.local(theta)
        found: Array = np.full(x.shape, np.nan)
        if self.by_logsf:
            found = self._from_logsf(eta, x)
        elif self.design.distinct == 1 and not density.support.discrete:

            def sweep(part: slice) -> Array:
                distribution = Distribution.on_row(density, self.design, theta[:, part], 0)
                return swept_log_odds(distribution, x[:, part])

            found = in_parts(sweep, x.shape[1], _LANES // len(x))
        found = np.where(np.isinf(x), x, found)

        rows, lanes = np.nonzero(np.isnan(found))

        def integrated(part: slice) -> Array:
            def own(array: Array) -> Array:
                return np.broadcast_to(array, array.shape[:-2] + x.shape)[
                    ..., rows[part], lanes[part]
                ]

            features = {name: own(value) for name, value in self.design.features.items()}
            return Distribution.of(density, own(eta), features, 0).log_odds(own(x), 0)[0]

        if rows.size:
            found[rows, lanes] = in_parts(integrated, rows.size, _LANES)
        return found

    def _from_logsf(self, eta: Array, x: Array) -> Array:
        """NaN where it may not be valid or has no digits, which leaves those to be integrated."""
        density, inputs = self.density, lanes_first(self.design.features, 2)
        assert density.logsf is not None
        (log_above,) = density.logsf(eta, {**inputs, density.x.data: x}, 0)
        lower, upper = density.ends(eta, inputs)
        valid = (x >= lower) & (x < upper) & (log_above < -_LEAST_BELOW) & (log_above > -np.inf)
        return np.where(x < lower, -np.inf, np.where(valid, _odds_of(log_above), np.nan))


def _odds_of(log_above: Array) -> Array:
    """The log-odds of F, from log(1 - F)."""
    return np.log(-np.expm1(log_above)) - log_above


def _given_survival(odds: Array, at_entry: Array) -> Array:
    return _odds_of(np.minimum(np.logaddexp(0, at_entry) - np.logaddexp(0, odds), 0.0))
