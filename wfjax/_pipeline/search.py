"""The one policy for starts: each replicate tries these in turn, until one leads to an optimum.

0. The first choice: the user's `init`, completed by the likeliest candidate. Where the criterion
   needs expectations, a rough maximum likelihood estimate from there, which is cheap. Where a
   parameter cannot pass through zero, that is sought for both signs, and the likelier is taken.
1. The end of that run, with whatever ran away put back on the other side of its start.
2. The first choice, without the rough estimate.
3. The likeliest candidate, whatever `init` says.
4. The likeliest of the candidates that are far from that one in every constrained parameter,
   or that have the other sign.
5. An ordinary candidate, unless the run from start 1 was made and the replicate still runs away.

The starts are one array that a loop runs over, so under `jit` the solver is compiled once.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from wfjax._core.arrays import Array, Mask, MaskLike, abs, choose, loop, namespace
from wfjax._pipeline.attempt import AMPLE_STEPS, attempt
from wfjax._pipeline.backend import Backend
from wfjax._pipeline.evidence import Attempt, no_attempt
from wfjax._pipeline.problem import Options
from wfjax._pipeline.signs import has_barrier
from wfjax._pipeline.user_starts import Starts
from wfjax._solve.external import is_newton
from wfjax._theory.criterion import Criterion

# Their places in that array.
FIRST, PULLED_BACK, FIRST_CHOICE, LIKELIEST, CONTRASTING, ORDINARY = range(6)

_ROUGH_STEPS = 30  # If maximum likelihood takes more, it is no good start.
# A logarithmic coordinate that moved further than this ran away. It is put back half as far.
_RAN_LOG_DISTANCE, _BACK_LOG_DISTANCE = 3.0, 1.5
# Two ends are the same place if every parameter has one sign, and agrees within a factor of e^1.5.
_SAME_LOG_RATIO = 1.5
_TIE = 1e-6  # In nats: rounding error in a criterion.
_ROUGH_TIE = 0.01  # In nats: more than a rough estimate falls short by.
# In nats. A run to a limit stops early, so it may yet undercut a value that it misses by this.
_LEFT_ON_A_SLOPE = 0.1


class Progress(NamedTuple):
    best: Attempt
    starts: Array  # (6, d, R). A start that is not yet known, or does not exist, is NaN.


@dataclasses.dataclass(frozen=True)
class Search:
    criterion: Criterion
    user_starts: Starts
    options: Options
    rough: bool = False  # Whether the first attempt may stop near an optimum, without proof.

    @property
    def tries_both_signs(self) -> bool:
        """Whether a parameter cannot pass through zero, and the user has not chosen its side."""
        return bool((has_barrier(self.criterion.density) & ~self.user_starts.fixed).any())

    def run(self, backend: Backend) -> Progress:
        """Each replicate's optimum, or else its most telling failure, and the starts it had."""
        xp, given = backend.xp, self.user_starts.at(backend.replicates)

        def unfinished(pair: tuple[int, Progress]) -> MaskLike:
            index, progress = pair
            return (index <= ORDINARY) & ~progress.best.at_optimum.all()

        def try_next(pair: tuple[int, Progress]) -> tuple[int, Progress]:
            index, (best, starts) = pair
            first_failure = (index == PULLED_BACK) & ~best.at_optimum
            starts = backend.where(first_failure, self._all_starts, starts, starts, best, given)
            wanted = self._worth_trying(index, best, starts)
            step = functools.partial(self._better_attempt, rough=self.rough and index == FIRST)
            if xp is np and self.criterion.adjusted:
                # Each step takes integrals, which grow dear far out. So a run after a runaway,
                # which as a rule goes the same way, is cut short.
                most = min(self.options.max_steps, AMPLE_STEPS)
                brief = functools.partial(step, max_steps=most)
                after_runaway, wanted = wanted & best.ran_away, wanted & ~best.ran_away
                best = backend.where(after_runaway, brief, best, starts[index], best)
            best = backend.where(wanted, step, best, starts[index], best)
            return index + 1, Progress(best, starts)

        begun = Progress(no_attempt(*given.shape), self._first_starts(backend, given))
        return loop(unfinished, try_next, (0, begun), xp)[1]

    def _first_starts(self, backend: Backend, given: Array) -> Array:
        """The starts that cost nothing more than the first."""
        xp, fixed = backend.xp, self.user_starts.fixed
        unknown = xp.full(given.shape, np.nan)
        first_choice, candidates = given, [unknown] * 3
        if not fixed.all():
            likeliest = backend.best_candidates(self.criterion, given, fixed)
            first_choice = likeliest[0]
            if not fixed.any():
                candidates = list(likeliest)
            if self.tries_both_signs:
                first = self._likelier_sign(backend, first_choice, likeliest[1])
                return xp.array([first, unknown, first_choice, *candidates])
        first = first_choice
        if self.criterion.adjusted:
            first, _ = self._rough_ml(backend, first_choice)
        return xp.array([first, unknown, first_choice, *candidates])

    def _all_starts(self, backend: Backend, starts: Array, failure: Attempt, given: Array) -> Array:
        """The starts, completed after a first failure."""
        fixed, candidates = self.user_starts.fixed, starts[LIKELIEST:]
        if fixed.any():
            candidates = backend.best_candidates(self.criterion, given, np.zeros_like(fixed))
        back = _pulled_back(self.criterion, starts[FIRST_CHOICE], failure.theta)
        return backend.xp.array([starts[FIRST], back, starts[FIRST_CHOICE], *candidates])

    def _likelier_sign(self, backend: Backend, start: Array, opposite: Array) -> Array:
        """`_rough_ml` from whichever start leads higher. The starts' own heights do not tell."""
        (one, value), (other, rival) = (self._rough_ml(backend, each) for each in (start, opposite))
        return backend.xp.where(rival < value - _ROUGH_TIE, other, one)

    def _rough_ml(self, backend: Backend, start: Array) -> tuple[Array, Array]:
        """Roughly the maximum likelihood estimate where that exists, and elsewhere `start`.

        Also minus the log-likelihood at the end of the run.
        """
        options = self.options
        if is_newton(options.solver):
            options = Options(max_steps=_ROUGH_STEPS, bounds=options.bounds)
        found = attempt(self.criterion.likelihood_only, options, backend, start, rough=True)
        usable = found.at_optimum & self.criterion.chart.holds(found.theta).all(axis=0)
        return backend.xp.where(usable, found.theta, start), found.value

    def _worth_trying(self, index: int, best: Attempt, starts: Array) -> Mask:
        """Which replicates should try the start at `index`."""
        xp, start = namespace(starts), starts[index]
        if xp is np and index == FIRST:
            return ~best.at_optimum
        earlier = (np.arange(len(starts)) < index)[:, None]
        repeated = ((starts == start).all(axis=1) & earlier).any(axis=0)
        missing = xp.isnan(start).any(axis=0) & (index > FIRST)
        wanted = ~best.at_optimum & ~repeated & ~missing
        # After three runaways, a fourth run finds an optimum for about one sample in a thousand.
        was_pulled_back = ~xp.isnan(starts[PULLED_BACK]).any(axis=0)
        wanted = wanted & ~(best.ran_away & was_pulled_back & (index == ORDINARY))
        # To stall where the expectations give out is slow, so it earns only one more start.
        wanted = wanted & (~(best.blocked & best.stopped_short) | (index == ORDINARY))
        if not is_newton(self.options.solver):
            # An optimiser that gets nowhere is not to be saved by a start that is the optimum.
            wanted = wanted & ~best.stopped_short
        return wanted

    def _better_attempt(
        self, backend: Backend, start: Array, old: Attempt, **changes: Any
    ) -> Attempt:
        new = attempt(self.criterion, self.options, backend, start, **changes)
        return choose(_tells_more(new, old), lambda: new, lambda: old)


def _pulled_back(criterion: Criterion, start: Array, end: Array) -> Array:
    """The end of a run, with what ran away put on the other side of its start. NaN if none did."""
    xp, chart = namespace(start, end), criterion.chart
    origin, last = chart.to_free(start), chart.to_free(end)
    ran = chart.logarithmic[:, None] & ~(abs(last - origin) < _RAN_LOG_DISTANCE)
    back = origin - _BACK_LOG_DISTANCE * xp.sign(last - origin)
    return xp.where(ran.any(axis=0), chart.from_free(xp.where(ran, back, last)), np.nan)


def _tells_more(new: Attempt, old: Attempt) -> Mask:
    """Whether a new attempt should replace an old one that failed.

    An optimum always does. Another failure does only if the old one was inconclusive, and the new
    one got lower. A run that comes to where the old one stalled shows no more than that did.
    """
    xp = namespace(new.theta, old.theta)
    certain = new.at_optimum | old.never_started
    if xp is np and certain.all():
        return certain
    same_place = (abs(xp.log(new.theta / old.theta)) < _SAME_LOG_RATIO).all(axis=0)
    inconclusive = old.on_plateau | (old.stopped_short & ~old.blocked & ~same_place)
    still_to_gain = xp.where(new.ran_away, _LEFT_ON_A_SLOPE, 0.0)
    lower = new.value - still_to_gain < old.value - _TIE
    return certain | (inconclusive & lower)
