"""Numbers as the cells of a table, with as many digits as they deserve."""

import numpy as np

from wfjax._core.settings import quiet

# Beside its standard error, a value smaller than this is rounding error about nil.
_NEGLIGIBLE = 1e-12
_FEWEST_DIGITS, _MOST_DIGITS = 5, 16


def number(value: float, form: str) -> str:
    return "n/a" if np.isnan(value) else format(value, form).removesuffix(".")


def numbers(values: np.ndarray, form: str) -> list[str]:
    return [number(value, form) for value in values]


@quiet
def to_precision(values: np.ndarray, se: np.ndarray) -> list[str]:
    """At least five digits, and enough to show a hundredth of the standard error."""
    values = without_rounding_error(values, se)
    needed = np.nan_to_num(np.ceil(np.log10(abs(values) / se)) + 3)
    digits = np.clip(needed, _FEWEST_DIGITS, _MOST_DIGITS).astype(int)
    return [number(value, f"#.{count}g") for value, count in zip(values, digits, strict=True)]


def without_rounding_error(values: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Rounding error about nil would read as a finding."""
    return np.where(abs(values) < _NEGLIGIBLE * se, 0.0, values)


def span(values: np.ndarray) -> str:
    """The range of some counts, such as "20" or "3 to 7"."""
    values = np.ravel(values)
    values = values[np.isfinite(values)]
    if not values.size:
        return "n/a"
    low, high = (f"{float(end):,.10g}" for end in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def percentiles(level: float) -> tuple[str, str]:
    """Headings for an interval's ends, with digits enough to differ from each other and 100%."""
    return f"{50 * (1 - level):.8g}%", f"{50 * (1 + level):.12g}%"
