"""The exceptions that wfjax raises."""

from typing import Any


class ModelError(ValueError):
    """The density, its support, its constraints or its prior cannot be used as given."""


class DataError(ValueError):
    """The data, covariates, weights or censoring cannot be used as given."""


class ConvergenceError(RuntimeError):
    """A fit ended without an estimate.

    Attributes:
        fit: The `Fit` at the solver's last state. Its `status` gives the cause.
    """

    def __init__(self, message: str, fit: Any = None) -> None:
        super().__init__(message)
        self.fit = fit


class IrregularEstimateError(ConvergenceError, ModelError):
    """The model fails its checks at the estimate, so both the fit and the model are at fault."""
