"""The bootstrap test of fit, against SciPy's, which refits its resamples one at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import wfjax as wf
from benchmarks.measure import Row, agreement, race, seconds

RESAMPLES, N = 9999, 20
# Four standard errors of the difference between two p-values, at its largest.
_MONTE_CARLO = 4 * np.sqrt(2 * 0.25 / RESAMPLES)


def rows() -> Iterator[Row]:
    data = stats.weibull_min(2.0).rvs(N, random_state=0)

    def by_scipy():
        given = {"known_params": {"loc": 0}, "statistic": "ad", "n_mc_samples": RESAMPLES}
        return stats.goodness_of_fit(stats.weibull_min, data, **given)

    def ours(model):
        return wf.fit(model, data, method="ml").goodness_of_fit(RESAMPLES)["ad"]

    models = {"the family": wf.families.weibull, "a bare log-density": wf.families.weibull.logpdf}
    (peer,) = race(by_scipy, repeats=0)
    timings = race(*(partial(ours, model) for model in models.values()), repeats=3)
    for name, timing in zip(models, timings, strict=True):
        agreement(abs(timing.result.pvalue - peer.result.pvalue), _MONTE_CARLO, "The p-value")
        gap = abs(timing.result.statistic / peer.result.statistic - 1)
        yield Row(
            f"three tests of fit from {name}, Weibull, n = {N}, {RESAMPLES:,} resamples",
            seconds(timing.best),
            f"scipy.stats.goodness_of_fit, one test, {seconds(peer.best)}",
            peer.best / timing.best,
            ("≥", 20),
            f"{agreement(gap, 1e-3, 'The statistic')}; first call {seconds(timing.first)}",
        )
