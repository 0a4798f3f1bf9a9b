"""An error names the real cause: the start, the support, a guess or a slip, and not the data."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import wfjax as wf
from wfjax import Status, families

TIMES = np.array([2.1, 5.3, 3.4, 7.9, 4.2, 6.6, 3.1, 8.8, 5.9, 7.2])
ENTRY = np.array([0, 0, 0, 0, 1, 1.5, 2, 2.5, 3, 4])
GRADES = np.array([0, 1, 1, 2, 3, 3, 2, 0, 1, 3])
LINE = np.array([[1.0, 0], [1, 1], [1, 2]])


def quantiles(law, n=60):
    return law.ppf((np.arange(n) + 0.5) / n)


# A poor start is not bad data


def ordinal(y, cuts):
    below = jnp.concatenate([jnp.zeros(1), jax.nn.sigmoid(cuts), jnp.ones(1)])
    return jnp.log(jnp.diff(below)[y.astype(int)])


def shares(y, p):
    return jnp.log(jnp.append(p, 1 - p.sum())[y.astype(int)])


CUTS = stats.logistic.ppf([0.2, 0.5, 0.7])
POOR_STARTS = {
    "tied": (ordinal, {"cuts": np.zeros(3)}, CUTS),
    "reversed": (ordinal, {"cuts": [1.0, 0.0, -1.0]}, CUTS),
    "nil": (shares, {"p": np.zeros(3)}, [0.2, 0.3, 0.2]),
}


@pytest.mark.parametrize("case", POOR_STARTS)
def test_a_poor_start_is_not_blamed_on_the_data(case):
    logpdf, init, estimate = POOR_STARTS[case]
    model = wf.Model(logpdf, support=wf.integers(0, 3), constraints=dict.fromkeys(init, "real"))
    try:
        fit = wf.fit(model, GRADES, init)
    except wf.ConvergenceError as error:
        assert "`init`" in str(error) and error.fit.status == Status.NONFINITE
    else:
        assert_allclose(*fit.params.values(), estimate, atol=1e-6)
    assert (wf.fit_batch(model, [GRADES, GRADES[::-1]], init).status != Status.INVALID_DATA).all()


def test_thresholds_that_run_away_are_not_blamed_on_the_data():
    def logpdf(y, a, b, c):
        return ordinal(y, jnp.array([a, b, c]))

    model = wf.Model(logpdf, support=wf.integers(0, 3), constraints=dict.fromkeys("abc", "real"))
    with pytest.raises(wf.ConvergenceError, match="c rises"):
        wf.fit(model, np.minimum(GRADES, 2), {"a": -1.0, "b": 0.0, "c": 1.0})


def test_a_row_that_no_parameter_allows_is_still_blamed():
    def logpdf(y, p):
        return jnp.where(y == 2, -jnp.inf, jnp.where(y == 0, jnp.log(p), jnp.log1p(-p) - np.log(2)))

    with pytest.raises(wf.DataError, match=r"Row 3 .* no finite density"):
        wf.fit(logpdf, GRADES, support=wf.integers(0, 3))


def test_a_prior_with_no_density_is_named():
    with pytest.raises(wf.ConvergenceError, match="The prior has no density there"):
        wf.fit(families.exponential, TIMES, prior=lambda rate: jnp.log(-rate))


# A missing support


def late_weibull(t, k, lam, entry):
    return jnp.log(k / lam) + (k - 1) * jnp.log(t / lam) - (t / lam) ** k + (entry / lam) ** k


def late_exponential(t, rate, entry):
    return jnp.log(rate) - rate * (t - entry)


@pytest.mark.parametrize("logpdf", [late_weibull, late_exponential])
@pytest.mark.parametrize("order", [1, -1])
def test_delayed_entry_is_told_of_its_mass(logpdf, order):
    times, covariates = TIMES[::order], {"entry": ENTRY[::order]}
    for call, data in [(wf.fit, times), (wf.fit_batch, [times, times + 1])]:
        with pytest.raises(wf.ModelError, match=r"mass.*`support`") as caught:
            call(logpdf, data, covariates=covariates)
        assert "regular" not in str(caught.value)


def test_the_support_is_the_remedy():
    options = {"covariates": {"entry": ENTRY}, "support": lambda entry: (entry, jnp.inf)}
    fit = wf.fit(late_exponential, TIMES, **options)
    assert fit.params["rate"] == pytest.approx(10 / (TIMES - ENTRY).sum())


def test_a_mass_that_is_infinite_is_not_called_irregular():
    model = wf.Model(late_exponential, support="real", constraints={"rate": "positive"})
    with pytest.raises(wf.ModelError, match=r"has mass.*`support`"):
        wf.bias(model, {"rate": 1.0}, covariates={"entry": ENTRY})


def test_an_end_that_moves_is_asked_for():
    def pareto(x, sigma, xi):
        return -jnp.log(sigma) - (1 + 1 / xi) * jnp.log1p(xi * x / sigma)

    # The density ends at -sigma / xi = 2.5.
    with pytest.raises(wf.ModelError, match=r"does not fill its support.* x = 2\.[56].*`support`"):
        wf.fisher_information(pareto, {"sigma": 1.0, "xi": -0.4}, constraints={"xi": "real"})


def test_the_support_is_not_inferred_from_the_first_rows_alone():
    def binomial(y, p, trials):
        return jstats.binom.logpmf(y, trials, p)

    fit = wf.fit(binomial, [0, 1, 3, 4, 2], covariates={"trials": [1, 1, 5, 6, 7]})
    assert fit.params["p"] == pytest.approx(10 / 20)


def test_a_row_outside_an_inferred_support_is_told_that_it_was_inferred():
    with pytest.raises(wf.DataError, match=r"Row 1 .*inferred.*`support`"):
        wf.fit(lambda x, rate: jnp.log(rate) - rate * x, [1.0, -2.0])


# The edge of an inferred constraint


@pytest.mark.parametrize("end", [9.0, 11.75, 15.0])
def test_a_truncated_density_does_not_diverge_at_a_guess(end):
    def logpdf(x, s):
        return -x / s - jnp.log(s) - jnp.log1p(-jnp.exp(-end / s))

    data = quantiles(stats.truncexpon(end / 2.5, scale=2.5))
    with pytest.raises(wf.ModelError, match=r"mass.*`support`"):
        wf.fit(logpdf, data, throw=False)
    with pytest.raises(wf.ModelError, match=r"mass.*`support`"):
        wf.fit_batch(logpdf, [data, data[::-1]])


def shifted(x, a):
    return jnp.log(a + 0.15) - (a + 0.15) * x


@pytest.mark.parametrize(
    ("logpdf", "data", "expected"),
    [
        (shifted, [10.0, 20, 30], 1 / 20 - 0.15),
        (lambda x, a: jnp.log(1.5 - a) - (1.5 - a) * x + 0 * jnp.log(a), [2.0, 5, 8], 1.3),
        (lambda x, a: x * jnp.log(a / 1.5) + (1 - x) * jnp.log1p(-a / 1.5), [1, 1, 1, 0], 1.125),
    ],
    ids=["below zero", "above one", "a share of more than one"],
)
def test_a_guess_that_is_too_narrow_is_widened(logpdf, data, expected):
    assert wf.fit(logpdf, data).params["a"] == pytest.approx(expected)


def test_a_constraint_that_was_given_is_not_widened():
    with pytest.raises(wf.ConvergenceError, match="no finite optimum"):
        wf.fit(shifted, [10.0, 20, 30], constraints={"a": "positive"})


@pytest.mark.parametrize(
    ("logpdf", "data"),
    [
        (lambda x, p: jnp.log(jnp.where(x == 1, p, 1 - p)), [1, 1, 1]),
        (lambda x, p: jnp.log(jnp.maximum(jnp.where(x == 1, p, 1 - p), 1e-300)), [1, 1, 1]),
        (lambda x, s: -jnp.log(2 * jnp.pi * s**2) / 2 - (x - 1) ** 2 / (2 * s**2), [1, 1, 1]),
    ],
    ids=["nan beyond", "floored beyond", "mirrored beyond"],
)
def test_a_true_edge_is_still_divergence(logpdf, data):
    with pytest.raises(wf.ConvergenceError, match="no finite optimum") as caught:
        wf.fit(logpdf, data)
    assert not isinstance(caught.value, wf.ModelError)


# Slips


def exponential_pdf(x, rate):
    return rate * jnp.exp(-rate * x)


WITHOUT_LOGARITHM = {
    "bare": (exponential_pdf, TIMES),
    "support": (wf.Model(exponential_pdf, support="positive"), TIMES),
    "all given": (
        wf.Model(exponential_pdf, support="positive", constraints={"rate": "positive"}),
        TIMES,
    ),
    "normalised": (wf.Model(exponential_pdf, support="positive", normalize=True), TIMES),
    "nil on the unit interval": (lambda x, mu, s: jstats.norm.pdf(x, mu, s), TIMES),
    "binary": (lambda x, p: p**x * (1 - p) ** (1 - x), [0, 1, 1]),
    "counts": (lambda x, mu: jstats.poisson.pmf(x, mu), GRADES),
}


@pytest.mark.parametrize("case", WITHOUT_LOGARITHM)
def test_a_density_without_its_logarithm_is_told_so(case):
    with pytest.raises(wf.ModelError, match=r"not its logarithm.*jnp\.log"):
        wf.fit(*WITHOUT_LOGARITHM[case])


def test_a_truncated_density_without_its_logarithm_is_warned_of():
    # Its exponential is a model too, though hardly the one that was meant.
    model = wf.Model(exponential_pdf, support=(0, 9), normalize=True)
    with pytest.warns(UserWarning, match="not its logarithm") as caught:
        wf.fisher_information(model, {"rate": 0.5}, constraints={"rate": "positive"})
    assert caught[0].filename == __file__


def test_an_unnormalised_log_density_may_be_positive():
    model = wf.Model(lambda x, eta: eta * x, support="unit", normalize=True)
    information = 1 - 1 / (4 * np.sinh(0.5) ** 2)
    assert_allclose(wf.fisher_information(model, {"eta": 1.0}), [[information]])


def test_a_negative_log_density_is_told_so():
    with pytest.raises(wf.ModelError, match="negative log-density"):
        wf.fit(lambda x, rate: rate * x - jnp.log(rate), TIMES)


@pytest.mark.parametrize(
    ("model", "params", "named"),
    [
        (families.weibull, {"k": [1, 2, 3], "lam": 1.0}, "'k', but"),
        (families.weibull, {"k": np.arange(1.0, 4), "lam": (1.0, 2.0)}, "'k', 'lam', but"),
        (families.gaussian_regression, {"beta": [1, 2], "sigma": [1, 2]}, "for 'sigma', but"),
        (families.poisson_regression, {"beta": np.ones((3, 2))}, "'beta', but"),
    ],
)
def test_a_list_of_values_is_told_how_to_give_a_grid(model, params, named):
    design = {"covariates": {"X": LINE}} if "beta" in params else {"n": 10}
    for call in (wf.simulate, wf.bias):
        with pytest.raises(wf.ModelError, match=f"list of values.*{named}.*grid.*list of dicts"):
            call(model, params, **design)


def test_lists_of_starts_and_of_outcomes_are_told_so():
    with pytest.raises(wf.ModelError, match=r"`init` gives a list of values for 'k'"):
        wf.fit(families.weibull, TIMES, {"k": [1.0, 2.0]})
    for values in ([0, 1, 2, 3], range(4), np.arange(4)):
        with pytest.raises(wf.ModelError, match=r"list of 4 values.*wf\.integers"):
            wf.fit(ordinal, GRADES, support=values)
