"""Wallace-Freeman, maximum likelihood and bias-reduced estimation from a plain log-density."""

import jax as _jax

from wfjax import _moved, families, priors, schemes, smml, special
from wfjax._api.accuracy import bias, variance
from wfjax._api.fit import fit, fit_batch
from wfjax._api.limit import limit
from wfjax._api.theory import (
    codelength,
    cumulants,
    fisher_information,
    penalty,
    quantization_constant,
    shift,
)
from wfjax._core.errors import ConvergenceError, DataError, ModelError
from wfjax._core.status import Status
from wfjax._data.intervals import intervals
from wfjax._infer.compare import compare
from wfjax._infer.result import Fit
from wfjax._model.model import Model
from wfjax._model.support import integers
from wfjax._study.simulate import simulate
from wfjax._study.study import Study

# A scoped switch breaks an outer jit or grad, so float64 is turned on for the whole process.
_jax.config.update("jax_enable_x64", True)
_moved.answer_to_old_names()

__all__ = [
    "ConvergenceError",
    "DataError",
    "Fit",
    "Model",
    "ModelError",
    "Status",
    "Study",
    "bias",
    "codelength",
    "compare",
    "cumulants",
    "families",
    "fisher_information",
    "fit",
    "fit_batch",
    "integers",
    "intervals",
    "limit",
    "penalty",
    "priors",
    "quantization_constant",
    "schemes",
    "shift",
    "simulate",
    "smml",
    "special",
    "variance",
]
