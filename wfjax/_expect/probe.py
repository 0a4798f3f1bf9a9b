"""Infer the support and the constraints that a user left out, from where the mass is one."""

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np

from wfjax._core.arrays import Array, is_traced
from wfjax._core.errors import ModelError
from wfjax._core.settings import quiet
from wfjax._expect.integrate import QUICK, integrate
from wfjax._expect.monte_carlo import draw
from wfjax._graph.node import holds_tracers
from wfjax._model.density import Density, density_of, lanes_first
from wfjax._model.domain import POSITIVE, REAL, Domain, Interval, read_constraints
from wfjax._model.model import Model
from wfjax._model.signature import Signature
from wfjax._model.source import Ends, Source, trace_support
from wfjax._model.support import NAMED, read_support

# No value is round: at a round one, a density can have mass one by coincidence.
_BASES = (0.37, 1.43, 3.19)
_TRIALS = np.array([-7.3, -1.7, -0.63, -0.21, 0.0, 0.21, 0.63, 1.7, 7.3])
_MASS_TOLERANCE = 1e-5


class _Evidence:
    """Parameter values and rows of covariates at which to probe, as a key for the cache."""

    def __init__(self, given: Array, covariates: Mapping[str, Array]) -> None:
        self.given = given  # NaN where the generic values serve.
        rows = {name: value[:1, :2] for name, value in covariates.items()}
        # Covariates in large units would overflow at generic coefficients.
        shrunk = {name: value / (1 + 10 * abs(value).max()) for name, value in rows.items()}
        self.covariate_sets = [rows, shrunk] if rows else [rows]
        self._key = given.tobytes(), tuple(value.tobytes() for value in rows.values())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Evidence) and self._key == other._key


def complete(
    model: Model, source: Source, point: Array, covariates: Mapping[str, Array]
) -> tuple[Density, tuple[str, ...]]:
    """The model's density, and what was inferred: "support", and the names of parameters.

    `point` is a flat parameter vector known to the user, with NaN for what is not.
    """
    layout, support = source.layout, read_support(model.support)
    known = read_constraints(model.constraints)
    if not set(known) <= set(layout.names):
        Signature(model.logpdf, "the log-density", 1).check_known(known, "`constraints`")
    if source.x.shape and support is None:
        support = NAMED["real"]
    if source.normalize and support is None:
        raise ModelError("With normalize=True any support has mass one, so give `support`.")
    for name, shape in zip(layout.names, layout.shapes, strict=True):
        if shape and source.covariates:
            known.setdefault(name, REAL)
    given = tuple(known.get(name) for name in layout.names)
    inferred = ("support",) * (support is None) + tuple(n for n in layout.names if n not in known)
    candidates = tuple(trace_support(each, source) for each in [support] if each is not None)
    if not inferred:
        return density_of(source, candidates[0], tuple(known[n] for n in layout.names)), ()
    ends = [node for each in candidates for node in each[:2]]
    if holds_tracers([*source.roots, *ends]):
        raise ModelError(
            "The density closes over a traced value, so nothing can be inferred from it. Give "
            "wf.Model the `support`, and `constraints` for every parameter."
        )
    # Under a JAX transformation, generic values stand in for what cannot be seen.
    point = np.full(layout.size, np.nan) if is_traced(point) else point
    covariates = {
        name: np.ones((1, 1, *value.shape[2:])) if is_traced(value) else value
        for name, value in covariates.items()
    }
    arrays = np.array(layout.repeat({node.data: bool(node.shape) for node in source.parameters}))
    try:
        evidence = _Evidence(np.where(arrays, point, np.nan), covariates)
        return _infer(source, candidates, given, evidence), inferred
    except ModelError:
        if np.isnan(point[~arrays]).all():
            raise
    return _infer(source, candidates, given, _Evidence(point, covariates)), inferred


@functools.lru_cache(maxsize=256)
@quiet
def _infer(
    source: Source,
    candidates: tuple[Ends, ...],
    given: tuple[Interval | None, ...],
    evidence: _Evidence,
) -> Density:
    loose = tuple(interval or REAL for interval in given)
    supports = candidates or [trace_support(each, source) for each in NAMED.values()]
    densities = [density_of(source, ends, loose) for ends in supports]
    bases = generic_points(densities[0].domain, evidence.given)
    masses = [_log_mass(density, bases, evidence) for density in densities]
    if not any((mass < _MASS_TOLERANCE).any() for mass in masses):
        bases = _with_negatives(densities[0].domain, bases, evidence.given)
        masses = [_log_mass(density, bases, evidence) for density in densities]
    # The narrowest wins a tie: a density that is nil outside it has mass one on the wider too.
    best = int(np.argmax([np.sum(mass < _MASS_TOLERANCE) for mass in masses]))
    density, valid = densities[best], (masses[best] < _MASS_TOLERANCE).any(axis=0)
    if not valid.any():
        raise ModelError(_no_mass(densities, masses))
    chosen = np.flatnonzero(valid)
    bases = bases[:, chosen[np.unique(np.linspace(0, len(chosen) - 1, 3).astype(int))]]
    constraints = tuple(
        interval or _constraint(density, bases, part.start, evidence)
        for interval, part in zip(given, source.layout.slices.values(), strict=True)
    )
    return density_of(source, density.support, constraints)


def generic_points(domain: Domain, given: Array) -> Array:
    d = len(given)
    if d <= 3:
        points = np.array(list(itertools.product(_BASES, repeat=d))).T
    else:
        mixed = np.random.default_rng(0).choice(_BASES, (d, 24))
        points = np.concatenate([np.tile(_BASES, (d, 1)), mixed], axis=1)
    points = points * (1 + 0.31 * np.arange(d) / d)[:, None]
    points = np.where(domain.holds(points), points, domain.from_free(np.log(points)))
    as_given = np.where(np.isnan(given)[:, None], points, given[:, None])
    return np.unique(np.concatenate([points, as_given], axis=1), axis=1)


def _with_negatives(domain: Domain, points: Array, given: Array) -> Array:
    """The points with one sign changed, for each parameter in turn, and then with all."""
    signs = np.concatenate([1 - 2 * np.eye(len(points))[:8], -np.ones((1, len(points)))])
    some = points[:, :: max(points.shape[1] // 9, 1)]
    flipped = np.concatenate([some * sign[:, None] for sign in signs], axis=1)
    free = domain.holds(flipped) & np.isnan(given)[:, None]
    return np.where(free, flipped, np.tile(some, len(signs)))


def _log_mass(density: Density, theta: Array, evidence: _Evidence) -> Array:
    """For each set of covariates and each point: nil where the density is valid."""
    found = []
    for covariates in evidence.covariate_sets:
        design = density.design(covariates)
        if density.vector:
            inputs = {n: value[0] for n, value in lanes_first(design.features, 2).items()}
            inputs[density.x.data] = draw(density, theta, inputs, 8)
            found.append(0 * density.plain(theta[:, None], inputs, 0)[0].sum(axis=0))
            continue
        moments = integrate(density, design.local(theta), design.features, 0, QUICK)
        log_mass = 0 * moments.log_mass if density.source.normalize else moments.log_mass
        found.append(abs(np.where(moments.error < 1e-3, log_mass, np.nan)).max(axis=0))
    return np.array(found)


def _constraint(density: Density, bases: Array, index: int, evidence: _Evidence) -> Interval:
    points = np.repeat(bases[:, :, None], len(_TRIALS), axis=2)
    points[index] = _TRIALS
    log_mass = _log_mass(density, points.reshape(len(points), -1), evidence)
    valid = (log_mass < _MASS_TOLERANCE).any(axis=0).reshape(points.shape[1:])
    lower = -math.inf if valid[:, :2].any() else -1.0 if valid[:, 2:4].all(axis=1).any() else 0.0
    upper = math.inf if valid[:, -2:].any() else 1.0 if valid[:, 5:].any() else 0.0
    if upper == 1 and not valid[:, 2:4].all():
        lower = 0.0  # A mixture's weight can be a little negative for some components.
    if lower < 0 and not valid[:, 4].any() and _is_even(density, bases, index, evidence):
        lower = POSITIVE[0]  # A scale that enters through its square.
    lower = lower if bases[index].min() > lower else -math.inf
    return lower, upper if bases[index].max() < upper else math.inf


def _is_even(density: Density, bases: Array, index: int, evidence: _Evidence) -> bool:
    design = density.design(evidence.covariate_sets[-1])
    inputs = {n: value[:1] for n, value in lanes_first(design.features, 2).items()}
    if density.vector:
        inputs[density.x.data] = draw(density, bases, {n: v[0] for n, v in inputs.items()}, 8)
    else:
        inputs[density.x.data] = np.array([0.0, 0.3, 1.0, 2.0])[:, None]
    mirrored = bases.copy()
    mirrored[index] *= -1
    a, b = (density.plain(design.local(each)[:, :1], inputs, 0)[0] for each in (bases, mirrored))
    return bool(np.isfinite(a).any() and np.allclose(a, b, rtol=1e-12, atol=1e-12, equal_nan=True))


def _no_mass(densities: list[Density], masses: list[Array]) -> str:
    if len(densities) > 1:
        return (
            f"The density has mass one on none of the supports {', '.join(NAMED)}. Check "
            "the formula for a missing term. If it lives on another support, "
            "give `support`. If it is truncated or lacks a constant, give `support` "
            "and normalize=True to wf.Model. If it is valid only for unusual values, give `init`."
        )
    if np.isfinite(masses[0]).any():
        return (
            f"The density's mass on its support ({densities[0].support.label}) is not one at any "
            "value tried. Add the missing constant, correct `support`, or pass normalize=True "
            "to wf.Model."
        )
    return (
        f"The density has no finite mass on its support ({densities[0].support.label}) at any "
        "value tried. Check `support`, and give `constraints` and a valid `init`. A truncated "
        "density also needs normalize=True."
    )
