"""A model formula, through formulaic, which is imported only when one is given."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from wfjax._core.errors import DataError
from wfjax._data.convert import is_a, is_frame
from wfjax._data.intake import covariate_names
from wfjax._data.labels import labelled

MATRIX = "X"  # The argument of the log-density that takes a formula's right side.


@dataclasses.dataclass(frozen=True, eq=False)
class Coding:
    """How a frame became the fitted covariates: the levels, contrasts, centres and knots."""

    formula: str
    spec: Any  # formulaic's `ModelSpec` of the right side.
    others: tuple[str, ...]  # The columns that the density takes as they are, such as `offset`.
    factors: tuple[str, ...]  # Those of the right side that did not hold numbers.

    def covariates(self, table: Any) -> dict[str, Any]:
        """Those of new rows, coded as the fitted ones were."""
        frame = _as_pandas(table)
        _check_columns(frame, [*sorted(self.spec.required_variables), *self.others], self.formula)
        # formulaic would take a level that is a number for a measurement, and say nothing.
        frame = frame.astype({name: object for name in self.factors if _is_numeric(frame[name])})
        with _explained(self.formula):
            matrix = self.spec.get_model_matrix(frame, context={})
        return {MATRIX: matrix, **{name: frame[name] for name in self.others}}


def read_formula(
    formula: str, table: Any, offered: Collection[str], needed: Collection[str]
) -> tuple[Any, dict[str, Any], Coding]:
    """The response, the covariates and their coding.

    A column is a covariate too if it is named like one of the `offered` arguments of the density.
    But a predictor may have such a name by chance, so it counts only if it is sure to be `needed`.
    """
    formulaic = _formulaic()
    if table is None:
        raise DataError(f"The formula {formula!r} needs a data frame. Pass it as `covariates`.")
    frame = _as_pandas(table)
    with _explained(formula):
        available = {"__formulaic_variables_available__": list(frame.columns)}  # What "." means.
        parsed = formulaic.Formula(formula, _context=available)
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
            raise DataError(
                f'The formula {formula!r} needs one response and one right side, as "y ~ x" has.'
            )
        try:
            # With no context, a name that is not a column cannot pick up one of the caller's.
            response, matrix = parsed.get_model_matrix(frame, context={}, na_action="raise")
        except ValueError:  # If a missing value is the cause, say where it is.
            words = {*re.findall(r"\w+", formula), *parsed.required_variables}
            _check_columns(frame, [name for name in frame if name in words], formula)
            raise
    predictors, responses = (side.model_spec.required_variables for side in (matrix, response))
    _check_columns(frame, sorted(predictors | responses), formula)
    if not matrix.shape[1]:
        raise DataError(f'The right side of {formula!r} gives no column. "1" is an intercept.')
    if response.shape[1] != 1:
        raise DataError(
            f"The left side of {formula!r} gives the columns {list(response.columns)}, and must "
            "give one column of numbers. Code a binary response as 0 and 1."
        )
    reserved = {MATRIX, *responses, *predictors.difference(needed)}
    others = tuple(name for name in frame if name in offered and name not in reserved)
    covariates = {MATRIX: matrix, **{name: frame[name] for name in others}}
    factors = tuple(name for name in predictors if not _is_numeric(frame[name]))
    return response.iloc[:, 0], covariates, Coding(formula, matrix.model_spec, others, factors)


def _formulaic() -> ModuleType:
    try:
        import formulaic
    except ModuleNotFoundError as error:
        if error.name != "formulaic":  # It is there but broken, which needs another remedy.
            raise
        raise ImportError(
            "A formula needs formulaic, which comes with the `formula` extra, wfjax[formula]. "
            'Run `pip install ".[formula]"` in a clone of wfjax, or `pip install formulaic`.',
            name="formulaic",
        ) from error
    return formulaic


def _as_pandas(table: Any) -> Any:
    import pandas as pd  # formulaic depends on it.

    names = covariate_names(table)
    if is_a(table, "pandas", "DataFrame"):
        frame = table.set_axis(names, axis=1)
    else:
        columns = table if isinstance(table, Mapping) else {n: table[n] for n in names}
        columns = {name: _column(pd, value) for name, value in columns.items()}
        is_one_row = not is_frame(table) and not any(map(np.ndim, columns.values()))
        try:
            frame = pd.DataFrame(columns, index=[0] if is_one_row else None)
        except ValueError as error:
            raise DataError(f"`covariates` do not make a table of columns: {error}.") from None
    if not len(frame):
        raise DataError("`covariates` is empty. Give it at least one row.")
    # formulaic takes only some of pandas' types of text for categories.
    text = [name for name in frame if pd.api.types.is_string_dtype(frame[name].dtype)]
    return frame.astype(dict.fromkeys(text, object))


def _column(pd: ModuleType, value: Any) -> Any:
    if not is_a(value, "polars", "Series"):
        return value
    if is_a(value.dtype, "polars", "Enum"):  # Its order decides the reference level.
        return pd.Categorical(value.to_list(), value.dtype.categories.to_list())
    return value.to_numpy()


def _is_numeric(column: Any) -> bool:
    return column.dtype.kind in "biuf"


def _check_columns(frame: Any, names: Collection[str], formula: str) -> None:
    for name in names:
        if name not in frame:
            raise DataError(
                f"`covariates` has no column {name!r}, which the fit of {formula!r} used. Its "
                f"columns are {list(frame.columns)}."
            )
        if (missing := np.flatnonzero(frame[name].isna())).size:
            more = f" The same goes for {missing.size - 1:,} more." * (missing.size > 1)
            raise DataError(
                f"The column {name!r} is missing (NaN or null) at "
                f"{labelled('row', missing[0], frame.index)}. No row is dropped: fill it, or "
                f"remove the row yourself.{more}"
            )


@contextlib.contextmanager
def _explained(formula: str) -> Iterator[None]:
    """Turn what formulaic raises into a `DataError`, and also its warning of an unseen level."""
    errors = _formulaic().errors
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", errors.DataMismatchWarning)
            yield
    except DataError:
        raise
    except errors.DataMismatchWarning as error:
        raise DataError(
            f"`covariates` holds a level that the coding of {formula!r} lacks, and so has no "
            f"coefficient. Correct it, or leave out its rows. {str(error).partition('. They')[0]}."
        ) from None
    except (errors.FormulaicError, ValueError, TypeError, SyntaxError) as error:
        raise DataError(f"The formula {formula!r} cannot be evaluated: {error}") from error
