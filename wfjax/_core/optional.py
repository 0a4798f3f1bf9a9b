"""Dependencies that only tables and figures need."""

import importlib
from types import ModuleType


def require(module: str) -> ModuleType:
    """Import a module of the `plot` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        # A package that is present but broken needs another remedy, so its own error stands.
        if (error.name or package).partition(".")[0] != package:
            raise
        raise ImportError(
            f"This needs {package}, which comes with the `plot` extra, wfjax[plot]. "
            f'Run `pip install ".[plot]"` in a clone of wfjax, or `pip install {package}`.',
            name=package,
        ) from error
