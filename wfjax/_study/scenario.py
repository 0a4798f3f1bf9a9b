"""One true parameter value and sample size: its samples, and their estimates."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from wfjax._api.confirm import confirmed
from wfjax._api.theory import Member, first_order_bias, member_of
from wfjax._core.arrays import Array, pick
from wfjax._core.errors import ModelError
from wfjax._core.settings import quiet
from wfjax._core.status import Status
from wfjax._graph.keys import first_digest, full_digest, hashed, key_of
from wfjax._infer.intervals import wald
from wfjax._model.density import Density
from wfjax._model.model import title
from wfjax._model.prior import JointPrior
from wfjax._model.prior_types import Prior
from wfjax._model.source import is_as_written
from wfjax._pipeline.blocks import read_devices
from wfjax._pipeline.draws import Draws, as_observed
from wfjax._pipeline.estimate import Estimates
from wfjax._pipeline.first_pass import PILOT
from wfjax._pipeline.problem import Options, Problem, check_method, label_parameters
from wfjax._pipeline.run import estimates_of_chunk
from wfjax._pipeline.schedule import Schedule, needs_pilot, schedule
from wfjax._pipeline.user_starts import same_start
from wfjax._study.sampler import check_sampler
from wfjax._theory.censoring import observe_draws

# However quick a chunk is, it holds at most so many replicates and values, to bound its memory.
_MAX_CHUNK, _CHUNK_ELEMENTS = 1 << 17, 1 << 22
_MAX_SAMPLE = 10**7


class Replicates(NamedTuple):
    """The arrays are on the device, if the samples were."""

    estimates: Array  # (d, replicates), NaN where the fit failed.
    status: Array
    covered: Array  # (d, replicates): whether the 95% Wald interval holds the truth.


class Prepared(NamedTuple):
    """What a scenario's chunks share. Its tables are large, so it is kept only while they run."""

    draws: Draws
    schedule: Schedule


class Scenario:
    @quiet
    def __init__(
        self,
        model: Any,
        params: Mapping[str, Any],
        n: int | None,
        *,
        methods: Sequence[str],
        prior: Any,
        covariates: Any,
        censor_at: Any,
        devices: Any,
        entry: Any = None,
        scheme: Any = None,
    ) -> None:
        for method in methods:
            check_method(method)
        self._new_member = functools.partial(
            member_of, model, params, n, covariates, censor_at, entry=entry, scheme=scheme
        )
        self._member = member = self._new_member()
        density, self._methods, self._given_prior = member.density, methods, prior
        self._prior, self._devices = member.prior(prior, methods), read_devices(devices)
        self.n = int(member.rows.count or n or 1)
        if (elements := self.n * density.x.size) > _MAX_SAMPLE:
            raise ValueError(
                f"A simulated sample may hold {_MAX_SAMPLE:,} values, not {elements:,}. "
                "Use a smaller `n`: at this size, `bias` is as good as exact."
            )
        if density.vector and censor_at is not None:
            raise ValueError("`censor_at` needs scalar observations.")
        member.inverse(member.expected(2)[0])
        check_sampler(member)
        per_replicate = max(elements, density.layout.size**2)
        fitting = max(_CHUNK_ELEMENTS // per_replicate, 1)
        self.largest_chunk = min(_MAX_CHUNK, 1 << fitting.bit_length() - 1)
        self.truth = member.theta[:, 0]
        self.shapes = dict(zip(density.layout.names, density.layout.shapes, strict=True))
        self.labels = label_parameters(density, member.rows.columns)
        self.description = {"model": title(member.model), "prior": self._prior.label}

    @functools.cached_property
    def fingerprint(self) -> dict[str, str]:
        density, rows = self._member.density, self._member.rows
        model = density.support.discrete, density.source.normalize, density.constraints
        first_prior = self._member.prior(_as_first_read(self._given_prior, density), [])
        design = [(n, v.shape, v.tobytes()) for n, v in sorted(rows.covariates.items())]
        limit = None if rows.censor_at is None else rows.censor_at.tobytes()
        # Each enters only if it is there, so that older checkpoints keep their key.
        observation = [] if rows.entry is None else [rows.entry.tobytes()]
        observation += [] if rows.scheme is None else [repr(rows.scheme).encode()]
        graphs = [*density.source.roots, *density.support[:2]]
        return {
            "model": key_of((first_digest(graphs), *model), (full_digest(graphs), *model)),
            "prior": key_of(
                _prior_by(first_digest, first_prior), _prior_by(full_digest, self._prior)
            ),
            "design": hashed((design, limit, *observation)),
        }

    @quiet
    def analytic_bias(self, method: str) -> Array:
        try:
            return first_order_bias(self._member, method, self._given_prior)
        except ModelError:  # The cumulants are infinite, though the information is not.
            return np.full(len(self.truth), np.nan)

    @quiet
    def prepared(self, key: Array, replicates: int) -> Prepared:
        """How to run so many replicates. It depends on the first few alone."""
        event, draws = self._member.density.x.shape, self._draws(self._member, key)
        problem = self._problem(self._member, np.broadcast_to(np.nan, (2, self.n, *event)))
        if needs_pilot(problem, replicates):
            problem = self._drawn(draws, 0, min(PILOT, self.largest_chunk))
        found = schedule(problem, self._methods, replicates)
        return Prepared(draws, found._replace(chunk=min(found.chunk, self.largest_chunk)))

    @quiet
    def run(self, prepared: Prepared, first: int, count: int) -> dict[str, Replicates]:
        """Draw and fit the replicates from index `first` on."""

        def draw() -> Problem:
            return prepared.schedule.with_tables(self._drawn(prepared.draws, first, count))

        def solve(chunk: Problem) -> list[Estimates]:
            compiled = prepared.schedule.is_compiled(chunk)
            return estimates_of_chunk(chunk, self._methods, self._devices, compiled)

        problem, found = confirmed(draw, solve)
        return {
            method: self._judged(problem, each)
            for method, each in zip(self._methods, found, strict=True)
        }

    def _judged(self, problem: Problem, found: Estimates) -> Replicates:
        theta = pick(found.status == Status.CONVERGED, found.theta, np.nan)
        lower, upper = wald(problem.density.domain, theta, found.covariance, ndtri(0.975))
        covered = (lower <= self.truth[:, None]) & (self.truth[:, None] <= upper)
        return Replicates(theta, found.status, covered)

    def _drawn(self, draws: Draws, first: int, count: int) -> Problem:
        member = self._member
        if is_as_written():
            member = self._new_member()
            draws = self._draws(member, draws.key)
        return self._problem(member, draws.samples(first, count))

    def _draws(self, member: Member, key: Array) -> Draws:
        return Draws(member.density, member.theta, member.rows, self.n, key, self._devices)

    def _problem(self, member: Member, values: Array) -> Problem:
        sample = as_observed(member.rows, values)
        starts = same_start(self.truth, np.ones(len(self.truth), bool))
        return Problem(
            member.model,
            member.density,
            member.inferred,
            self._prior,
            sample,
            observe_draws(member.density, sample),
            "",
            sample.invalid,
            starts,
            Options(),
        )


def _prior_by(digest: Callable[..., str], prior: JointPrior) -> tuple[Any, ...]:
    return digest([prior.graph.root], simplified=True), float(prior.power), prior.domain


def _as_first_read(prior: Any, density: Density) -> Any:
    """The prior as version 0.1.0 read it, which took only `log_prob` of another library's."""

    def bare(part: Any) -> Any:
        def total(value: Array) -> Array:
            terms = getattr(part, "log_prob", part)(value)
            return terms.sum() if np.ndim(terms) else terms

        return part if isinstance(part, Prior) else total

    if isinstance(prior, Mapping):
        return {name: bare(part) for name, part in prior.items()}
    names, is_method = density.layout.names, getattr(prior, "__name__", None) == "log_prob"
    if hasattr(prior, "log_prob") or (is_method and hasattr(prior, "__self__") and len(names) == 1):
        return dict.fromkeys(names, bare(prior))
    return prior
