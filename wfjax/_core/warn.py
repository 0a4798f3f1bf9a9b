"""Warn at the line of the user's own code, however deep in wfjax the cause is found."""

import inspect
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("wfjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
