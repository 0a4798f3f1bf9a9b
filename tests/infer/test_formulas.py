"""Formulas: the coding of a frame, predictions from a new one, and what is refused."""

import pickle
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import wfjax as wf
from wfjax import families

FRAME = pd.DataFrame(
    {
        "y": [2, 0, 3, 1, 4, 6, 2, 7, 5, 9, 4, 12],
        "x": [0.5, 1, 1.5, 2] * 3,
        "g": np.repeat(list("abc"), 4),
    },
    index=list("ABCDEFGHIJKL"),
)
POISSON = families.poisson_regression


def test_a_formula_gives_what_r_does():
    """R: glm(y ~ x + g, poisson), anova and predict."""
    fit = wf.fit(POISSON, "y ~ x + C(g)", covariates=FRAME)
    assert fit.names == ["Intercept", "x", "C(g)[T.b]", "C(g)[T.c]"]
    assert_allclose(
        fit.params["beta"], [0.00637083554, 0.30749557028, 1.15267950994, 1.60943791243]
    )
    assert_allclose(fit.test(dict.fromkeys(fit.names[2:], 0)).statistic, 17.502339117)
    for new in (
        pd.DataFrame({"g": ["c"], "x": [1.2]}),
        {"x": 1.2, "g": "c"},
        pl.DataFrame({"x": [1.2], "g": ["c"]}),
    ):
        mean = fit.mean(new)
        assert_allclose([mean.estimate, mean.se], [[7.2776167006], [1.3535025906]])
    assert_allclose(pickle.loads(pickle.dumps(fit)).params["beta"], fit.params["beta"])


def test_new_rows_keep_the_fitted_centres_knots_and_levels():
    fit = wf.fit(POISSON, "y ~ center(x) + poly(x, 2)[:, 1] + g", covariates=FRAME)
    some = fit.mean(FRAME.loc[["L", "E"], ["g", "x"]]).to_frame()
    pd.testing.assert_frame_equal(some, fit.mean().to_frame().loc[["L", "E"]])


def test_levels_that_are_numbers_stay_levels():
    frame = FRAME.assign(g=pd.Categorical(np.repeat([10, 20, 30], 4)))
    assert_allclose(wf.fit(POISSON, "y ~ g", covariates=frame).mean({"g": [30]}).estimate, 7.5)
    fit = wf.fit(POISSON, "y ~ center(x)", covariates=FRAME)
    with pytest.raises(wf.DataError, match="'x' is missing"):
        fit.mean({"x": [1.0, np.nan]})


def test_a_column_named_like_a_covariate_is_one_but_never_replaces_a_parameter():
    frame = FRAME.assign(offset=np.log(FRAME.x), beta=1.0)
    fit = wf.fit(POISSON, "y ~ 1", covariates=frame)
    assert_allclose(fit.mean({"offset": [0.0]}).estimate, FRAME.y.sum() / FRAME.x.sum())
    fit = wf.fit(families.gaussian_regression, "y ~ offset", covariates=frame)
    assert_allclose(fit.params["beta"], np.polyfit(frame.offset, FRAME.y, 1)[::-1])
    frame = FRAME.rename(columns={"x": "sigma"})
    for model in (families.gaussian_regression, families.gaussian_regression.logpdf):
        fit = wf.fit(model, "y ~ sigma", {"beta": np.zeros(2)}, covariates=frame)
        assert_allclose(fit.params["beta"], np.polyfit(FRAME.x, FRAME.y, 1)[::-1])


def test_other_tables_and_the_dot():
    nullable = wf.fit(POISSON, "y ~ x + g", covariates=FRAME.convert_dtypes())
    assert_allclose(nullable.params["beta"][1], 0.30749557028)
    expected = wf.fit(POISSON, "y ~ x + C(g, levels=['c', 'b', 'a'])", covariates=FRAME)
    table = pl.DataFrame(FRAME.to_dict("list")).with_columns(pl.col("g").cast(pl.Enum(list("cba"))))
    assert_allclose(
        wf.fit(POISSON, "y ~ .", covariates=table).params["beta"], expected.params["beta"]
    )


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        (
            "y ~ x + g",
            FRAME.assign(g=FRAME.g.mask(FRAME.y == 7)),
            r"'g' is missing.*row 7 \(label 'H'\)",
        ),
        ("y ~ x", FRAME.assign(y=FRAME.y.mask(FRAME.y == 7)), "'y' is missing"),
        ("y ~ center(x)", FRAME.assign(x=FRAME.x.mask(FRAME.y == 7)), "'x' is missing"),
        ("y ~ np.log(x - 1)", FRAME, r"np.log\(x - 1\)"),
        ("y ~ dose", FRAME, r"\['y', 'x', 'g'\].*dose"),
        ("y ~ C(g, levels=['a', 'b'])", FRAME, "'c'"),
        ("g ~ x", FRAME, "one column of numbers"),
        ("x + g", FRAME, "one response"),
        ("y ~ x | g", FRAME, "one right side"),
        ("y ~ (x", FRAME, "cannot be evaluated"),
        ("y ~ 0", FRAME, "no column"),
        ("y ~ x", None, "`covariates`"),
    ],
)
def test_what_a_fit_refuses(formula, frame, message):
    with pytest.raises(wf.DataError, match=message):
        wf.fit(POISSON, formula, covariates=frame)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"x": [1.0], "g": ["d"]}, "level.*'d'"),
        ({"x": [1.0], "g": [1]}, "level"),
        ({"x": ["1.0"], "g": ["a"]}, "x"),
        ({"x": [1.0]}, "no column 'g'"),
        ({"x": [1.0, None], "g": ["a", "b"]}, "'x' is missing.*row 1"),
    ],
)
def test_what_a_prediction_refuses(new, message):
    with pytest.raises(wf.DataError, match=message):
        wf.fit(POISSON, "y ~ x + g", covariates=FRAME).mean(pd.DataFrame(new))


def test_a_formula_needs_a_regression_and_its_extra(monkeypatch):
    with pytest.raises(wf.ModelError, match="'X'"):
        wf.fit(families.poisson, "y ~ x", covariates=FRAME)
    with pytest.raises(wf.DataError, match="only `fit`"):
        wf.fit_batch(POISSON, "y ~ x", covariates=FRAME)
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(ImportError, match=r"wfjax\[formula\]"):
        wf.fit(POISSON, "y ~ x", covariates=FRAME)


WHOLE = FRAME.assign(x=[5, 10, 15, 20] * 3, k=np.repeat([1, 2, 3], 4))


def slopes(formula, frame):
    return wf.fit(POISSON, formula, covariates=frame, method="ml").params["beta"]


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "float16", object])
def test_narrow_numbers_do_not_overflow(dtype):
    frame = WHOLE.astype({"x": dtype})
    fit = wf.fit(POISSON, "y ~ I(x**2)", covariates=frame, method="ml")
    assert_allclose(fit.params["beta"], slopes("y ~ z", WHOLE.assign(z=WHOLE.x**2.0)))
    assert_allclose(fit.params["beta"][1], 0.00130, atol=5e-6)
    assert_allclose(fit.mean(frame[3:4]).estimate, np.exp(fit.params["beta"] @ [1, 400]))


def test_products_do_not_overflow_and_levels_stay_whole():
    for dtype, unit in [("int32", 10**5), ("int64", 10**10)]:
        frame = WHOLE.assign(x=WHOLE.x * unit, k=WHOLE.k * unit).astype({"x": dtype, "k": dtype})
        assert_allclose(slopes("y ~ x:k", frame) * [1, unit**2.0], slopes("y ~ x:k", WHOLE), 1e-6)
    fit = wf.fit(POISSON, "y ~ C(k)", covariates=WHOLE.astype({"k": "int8"}))
    assert fit.names == ["Intercept", "C(k)[T.2]", "C(k)[T.3]"]
    assert_allclose([fit.mean({"k": k}).estimate for k in (3, 3.0)], 7.5)


def test_decimals_are_numbers():
    table = pl.DataFrame(FRAME.to_dict("list")).with_columns(pl.col("x").cast(pl.Decimal(4, 1)))
    fit = wf.fit(POISSON, "y ~ x + g", covariates=table)
    assert_allclose(fit.params["beta"][1], 0.30749557028)
    for new in (table[-1], FRAME[-1:].astype({"x": object})):
        assert_allclose(fit.mean(new).estimate, fit.mean().estimate[-1])
    with pytest.warns(UserWarning, match="'x' looks like numbers.*'0,5'"):
        slopes("y ~ x", FRAME.assign(x=["0,5", "1", "1,5", "2"] * 3))


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(x / np.std(x))", "I(x / x.std())", "I(x / x.max())", "x.cumsum()"],
)
def test_a_coding_that_depends_on_the_other_rows_does_not_predict(term):
    fit = wf.fit(POISSON, f"y ~ {term}", covariates=WHOLE, method="ml")
    for new in (15, [5, 15]):
        with pytest.raises(wf.DataError, match=r"other rows.*center\(x\)"):
            fit.mean({"x": new})


def test_a_labelled_null_is_read_by_its_labels():
    fit = wf.fit(POISSON, "y ~ x", covariates=WHOLE, method="ml")
    assert_allclose(fit.mean({"x": 20}).estimate, 5.688, atol=5e-4)
    for null in ({"x": 0.0, "Intercept": 1.5}, {1: 0.0, 0: 1.5}):
        for kind in (dict, pd.Series):
            assert_allclose(fit.test({"beta": kind(null)}, "wald").statistic, 1.668, atol=5e-4)
    assert fit.test({"beta": pd.Series({"x": 0.0})}).df == 1
    with pytest.raises(wf.ModelError, match=r"'dose'.*'Intercept', 'x'"):
        fit.test({"beta": pd.Series({"dose": 0.0, "Intercept": 1.5})})


def test_a_function_of_the_coefficients():
    fit = wf.fit(POISSON, "y ~ x", covariates=WHOLE, method="ml")
    ratios = fit.derive(lambda beta: jnp.exp(beta[::-1])).to_frame()
    assert_allclose(ratios.estimate[fit.names], np.exp(fit.params["beta"]))
    assert fit.derive(lambda beta: beta.cumsum()).to_frame().index[1] == "function[1]"
    for function, message in [
        (lambda beta: beta[5], "past the end"),
        (lambda beta: beta[-3], "past the end"),
        (lambda beta: jnp.exp(beta)[2], "past the end"),
        (lambda beta: beta[np.array([0, 2])], "past the end"),
        (lambda beta: beta["x"], "by position"),
        (lambda beta: {"slope": beta[1]}, "not a dict"),
    ]:
        with pytest.raises(wf.ModelError, match=message):
            fit.derive(function)
    with pytest.warns(RuntimeWarning, match="gradient of nil"):
        fit.derive(lambda beta: beta[1] > 0)
