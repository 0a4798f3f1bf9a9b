"""Find the parameters that may have either sign, but cannot pass through zero.

A power c enters a density with the factor |c|. The likelihood then falls without limit as c nears
zero, and no run of the solver crosses from one sign to the other. Both must be tried, unless
they give the same distributions, as those of a scale do.
"""

import functools
import itertools

import numpy as np

from wfjax._graph.program import Inputs, Program
from wfjax._model.density import Density
from wfjax._model.domain import REAL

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
    signed = [
        node.data
        for node in density.variables
        if not node.shape and np.prod(np.sign(density.constraints.get(node.data, REAL))) < 0
    ]
    if scalars := [name for name in signed if name in found]:
        program = Program([density.root])
        inputs = _generic_inputs(density, program)
        for name in set(scalars) & set(inputs):
            others = [other for other in signed if other != name and other in inputs]
            falls = _falls_towards_zero(program, inputs, name)
            found[name] = falls and not _is_mirrored(program, inputs, name, others)
    return np.array(density.layout.repeat(found))


def _generic_inputs(density: Density, program: Program) -> dict[str, np.ndarray]:
    """Any values will do, so long as they meet the constraints and none is round."""
    inputs = {}
    for index, (name, shape) in enumerate(program.inputs.items()):
        share = 0.37 + 0.4 * index / len(program.inputs)
        lower, upper = density.constraints.get(name, REAL)
        if not lower < share < upper:
            room = share * min(upper - lower, 1.0)
            share = lower + room if lower > -np.inf else upper - room
        inputs[name] = np.full(shape, share)
    return inputs | {density.x.data: _OBSERVATIONS}


def _falls_towards_zero(program: Program, inputs: Inputs, name: str) -> bool:
    """Whether the log-density does so from both sides, at every observation that it allows."""
    points = np.multiply.outer([_NEAR, _NEARER], [-1.0, 1.0])[..., None]
    (values,) = program({**inputs, name: points})
    near, nearer = np.broadcast_to(values, (2, 2, len(_OBSERVATIONS)))
    allowed = np.isfinite(near)
    return bool(allowed.any(axis=1).all() and (nearer < near - _LEAST_FALL)[allowed].all())


def _is_mirrored(program: Program, inputs: Inputs, name: str, others: list[str]) -> bool:
    """Whether the other sign gives nothing new, once up to two other signs change with it."""
    (values,) = program(inputs)
    for count in range(3):
        for companions in itertools.combinations(others, count):
            flipped = {each: -inputs[each] for each in (name, *companions)}
            if np.allclose(program({**inputs, **flipped})[0], values, equal_nan=True):
                return True
    return False
