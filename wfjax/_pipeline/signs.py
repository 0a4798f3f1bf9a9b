"""Find the parameters that may have either sign, but cannot pass through zero.

A power c enters a density with the factor |c|. The likelihood then falls without limit as c nears
zero, and no run of the solver crosses from one sign to the other. Both must be tried.
"""

import functools

import numpy as np

from wfjax._graph.program import Program
from wfjax._model.density import Density

_NEAR, _NEARER = 1e-4, 1e-8
# Between those distances from zero, log |c| falls by 9, and a term with a finite limit by little.
_LEAST_FALL = 1.0
_OBSERVATIONS = np.array([-1.3, 0.0, 0.4, 1.0, 2.0, 7.0])


def has_barrier(density: Density) -> np.ndarray:
    """Which elements (d,) of the flat parameter vector are of that kind."""
    if density.traced or density.vector:
        return np.zeros(density.layout.size, bool)
    return _has_barrier(density)


@functools.lru_cache(maxsize=256)
def _has_barrier(density: Density) -> np.ndarray:
    found = dict.fromkeys(density.layout.names, False)
    for node in density.parameters:
        lower, upper = density.constraints[node.data]
        if lower < 0 < upper and not node.shape:
            found[node.data] = _falls_towards_zero(density, node.data)
    return np.array(density.layout.repeat(found))


def _falls_towards_zero(density: Density, name: str) -> bool:
    """Whether the log-density does so from both sides, at every observation that it allows."""
    program = Program([density.root])
    # Any values will do for the rest, so long as they are valid for most and none is round.
    inputs = {
        each: np.full(shape, 0.37 + 0.4 * index / len(program.inputs))
        for index, (each, shape) in enumerate(program.inputs.items())
    }
    for other, (lower, upper) in density.constraints.items():
        if other in inputs and not (lower < inputs[other].min() < upper):
            inside = lower + 1.37 if upper == np.inf else max(upper - 1.37, (lower + upper) / 2)
            inputs[other] = np.full_like(inputs[other], inside)
    inputs[name] = np.multiply.outer([_NEAR, _NEARER], [-1.0, 1.0])[..., None]
    inputs[density.x.data] = _OBSERVATIONS
    near, nearer = np.broadcast_to(program(inputs)[0], (2, 2, len(_OBSERVATIONS)))
    allowed = np.isfinite(near)
    return bool(allowed.any(axis=1).all() and (nearer < near - _LEAST_FALL)[allowed].all())
