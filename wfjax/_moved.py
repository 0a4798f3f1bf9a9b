"""Keep pickles from earlier releases loadable: a pickle names the module of each class in it.

Whoever moves a class that users can pickle adds its old module here. A field added to such a class
needs a default, which an old pickle then takes.
"""

import importlib
import sys

_NEW_NAMES = {
    "wfjax._errors": "wfjax._core.errors",
    "wfjax._status": "wfjax._core.status",
    "wfjax._estimate": "wfjax._infer",
    "wfjax._estimate.compare": "wfjax._infer.compare",
    "wfjax._estimate.result": "wfjax._infer.result",
    "wfjax._estimate.summary": "wfjax._report.summary",
}


def answer_to_old_names() -> None:
    """Make each old name an alias of the module that now holds its classes."""
    for old, new in _NEW_NAMES.items():
        sys.modules[old] = importlib.import_module(new)
