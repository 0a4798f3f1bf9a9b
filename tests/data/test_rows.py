"""A bad row is named by its label, and a row censored beyond the support is warned of."""

import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import wfjax as wf
from wfjax import families

LABELS = ["ann", "bob", "cy", "di"]
HOURS = np.array([31.0, 45, 58, 77, 90, 100, 100])
RUNNING = HOURS >= 100


def series(*values):
    return pd.Series(values, index=LABELS)


def cast(y, means, group):
    return jstats.norm.logpdf(y, means[group.astype(int)])


def indexed(y, means, group):
    return jstats.norm.logpdf(y, means[group])


MEANS, TRIALS = {"means": np.zeros(2)}, {"X": np.ones((4, 1)), "trials": series(5, 5, 2, 5)}
BAD_THIRD_ROWS = {
    "outside": lambda: wf.fit(families.weibull, series(1.0, 2, -1, 4)),
    "fraction": lambda: wf.fit(families.poisson, series(1, 2, 2.5, 4).to_frame()),
    "pole": lambda: wf.fit(families.weibull, series(1.0, 2, 0, 4)),
    "censored": lambda: wf.fit(families.beta, series(0.1, 0.2, 3, 0.4), censored=[0, 0, 1, 0]),
    "unmarked": lambda: wf.fit(families.weibull, series(1.0, 2, 5, 4), censor_at=5),
    "covariate": lambda: wf.fit(families.binomial_regression, [1, 2, 3, 4], covariates=TRIALS),
    "index": lambda: wf.fit(cast, np.ones(4), MEANS, covariates={"group": series(0, 1, 2, 1)}),
    "code": lambda: wf.fit(indexed, np.ones(4), MEANS, covariates={"group": series(0, 1, -1, 1)}),
    "design": lambda: wf.bias(indexed, MEANS, covariates={"group": series(0, 1, 0.5, 1)}),
}


@pytest.mark.parametrize("case", BAD_THIRD_ROWS)
def test_a_bad_row_is_named_by_its_label(case):
    with pytest.raises(wf.DataError, match=r"Row 2 \(label 'cy'\)") as caught:
        BAD_THIRD_ROWS[case]()
    assert type(caught.value) is wf.DataError


def test_a_label_that_is_the_position_is_not_repeated():
    with pytest.raises(wf.DataError, match="Row 1 of `data` is -2"):
        wf.fit(families.weibull, pd.Series([1.0, -2.0]))


@pytest.mark.parametrize("name", ["weibull", "exponential", "gamma", "lognormal"])
@pytest.mark.parametrize("method", ["ml", "firth"])
def test_a_row_censored_below_the_support_is_warned_of_and_changes_nothing(name, method):
    family, hours = getattr(families, name), pd.Series([*HOURS, -150.0], index=range(10, 18))
    with pytest.warns(UserWarning, match=r"Row 7 \(label 17\).*censored at -150") as caught:
        fit = wf.fit(family, hours, censored=np.r_[RUNNING, True], method=method)
    assert [warning.filename for warning in caught] == [__file__]
    without = wf.fit(family, HOURS, censored=RUNNING, method=method)
    assert fit.params == pytest.approx(without.params, rel=1e-6)
    assert fit.se == pytest.approx(without.se, rel=1e-6)
    assert "8, of which 3 censored" in fit.summary()


def test_a_batch_is_warned_once():
    hours, censored = np.array([[*HOURS, 0.0], [*HOURS, -5.0], [*HOURS, -9.0]]), [*RUNNING, True]
    with pytest.warns(UserWarning, match=r"Row 7 .*replicate 1.*1 more") as caught:
        fits = wf.fit_batch(families.exponential, hours, censored=censored)
    assert len(caught) == 1
    assert_allclose(fits.params["rate"], 5 / HOURS.sum())


def test_other_rows_that_say_nothing_are_warned_of():
    with pytest.warns(UserWarning, match="Row 2 .*censored at -3"):
        fit = wf.fit(families.poisson, [2, 4, -3], censored=[0, 0, 1])
    assert fit.params["rate"] == pytest.approx(3)
    power = wf.Model(lambda x, a: jnp.log(a) + (a - 1) * jnp.log(x), support="unit")
    with pytest.warns(UserWarning, match="censored at 7"):
        fit = wf.fit(power, stats.CensoredData(np.exp([-0.25, -0.75]), left=[7.0]), method="ml")
    assert fit.params["a"] == pytest.approx(2)
    late = wf.Model(
        lambda t, rate, entry: jnp.log(rate) - rate * (t - entry),
        support=lambda entry: (entry, jnp.inf),
    )
    with pytest.warns(UserWarning, match="Row 1 .*censored at 2"):
        fit = wf.fit(late, [3.0, 2, 9], censored=[0, 1, 0], covariates={"entry": [1, 4, 5]})
    assert fit.params["rate"] == pytest.approx(2 / 6)


def test_a_count_censored_at_zero_says_something():
    # One count of 0, and one above 0: the likelihood is exp(-rate) (1 - exp(-rate)).
    fit = wf.fit(families.poisson, [0, 0], censored=[0, 1])
    assert fit.params["rate"] == pytest.approx(np.log(2))
