"""Third-order results where parameters are nearly collinear, against the normal linear model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wfjax as wf

Y = np.array([1.2, 0.7, 2.1, 2.9, 2.2, 3.8, 4.4, 3.9, 5.6, 5.1])
STEPS = np.arange(10.0)
SLOPE = np.polyfit(STEPS, Y, 1)[0]
SQUARES = np.sum((Y - np.polyval(np.polyfit(STEPS, Y, 1), STEPS)) ** 2)


def line(y, a, b, sigma, t):
    return -jnp.log(2 * jnp.pi * sigma**2) / 2 - ((y - a - b * t) / sigma) ** 2 / 2


MODEL = wf.Model(line, support="real", constraints={"a": "real", "b": "real", "sigma": "positive"})


@pytest.mark.parametrize("first_day", [2e4, 2_460_000])
@pytest.mark.parametrize(
    ("method", "sigma"),
    [
        ("corrected", np.sqrt(SQUARES / 10) * (1 + 5 / 40)),
        ("firth", np.sqrt(SQUARES / 7.5)),
        ("median", np.sqrt(SQUARES / (8 - 2 / 3))),
        ("wf", np.sqrt(SQUARES / 7)),
    ],
)
def test_dates_as_a_covariate_leave_the_estimates_right(method, sigma, first_day):
    days = {"t": first_day + STEPS}
    fit = wf.fit(MODEL, Y, covariates=days, method=method, prior=wf.priors.flat())
    assert fit.params["b"] == pytest.approx(SLOPE, rel=1e-6)
    # The condition number reaches 1e12, which leaves four digits in the inverse information.
    assert fit.params["sigma"] == pytest.approx(sigma, rel=1e-4)


def test_a_vector_of_coefficients_beside_scalars_has_no_bias_either():
    def with_groups(y, beta, a, b, sigma, X, t):
        return line(y - X @ beta, a, b, sigma, t)

    truth = {"beta": np.array([0.3]), "a": -1.0, "b": 0.0, "sigma": 0.5}
    covariates = {"X": (STEPS % 2)[:, None], "t": 2_460_000 + STEPS}
    known = {"support": "real", "constraints": MODEL.constraints}
    bias = wf.bias(with_groups, truth, covariates=covariates, method="ml", **known)
    np.testing.assert_allclose([bias["b"], *bias["beta"]], 0, atol=1e-6)
    assert bias["sigma"] == pytest.approx(-0.5 * 7 / 40, rel=1e-3)


def test_under_jit_a_bias_lost_to_rounding_is_nan():
    @jax.jit
    def bias(t):
        truth = {"a": 1.0, "b": 0.0, "sigma": 0.5}
        return wf.bias(MODEL, truth, covariates={"t": t}, method="ml")["sigma"]

    assert bias(STEPS) == pytest.approx(-0.5 * 5 / 40, rel=1e-8)
    assert np.isnan(bias(2_460_000 + STEPS))


@pytest.mark.parametrize("method", ["firth", "wf"])
def test_dates_leave_nearly_every_digit_of_an_adjusted_estimate(method):
    prior, days = wf.priors.flat(), 2_460_000 + STEPS
    fit = wf.fit(MODEL, Y, covariates={"t": days}, method=method, prior=prior)
    assert fit.params["b"] == pytest.approx(SLOPE, rel=1e-8)
    variance = SQUARES / {"firth": 7.5, "wf": 7}[method]
    assert fit.params["sigma"] ** 2 == pytest.approx(variance, rel=1e-7)


def test_dates_in_a_design_matrix_give_the_slope_that_centred_days_give():
    # Firth's logistic estimate does not depend on the origin of a covariate.
    y, model = np.array([0, 0, 1, 0, 0, 1, 1, 0, 1, 1]), wf.families.logistic_regression
    centred, dated = (
        wf.fit(model, y, covariates={"X": np.c_[np.ones(10), first + STEPS]}, method="firth")
        for first in (-4.5, 2_460_000)
    )
    assert dated.params["beta"][1] == pytest.approx(centred.params["beta"][1], rel=1e-7)
    assert dated.se["beta"][1] == pytest.approx(centred.se["beta"][1], rel=1e-7)
