"""Profile intervals: where the criterion, minimised over the other parameters, has risen by z²/2.

`profile_walk.py` finds each end, from points that `profile_point.py` has the pipeline solve for.
"""

from collections.abc import Sequence

import numpy as np

from wfjax._core.arrays import Array, in_parts, take
from wfjax._core.status import Status
from wfjax._core.warn import warn
from wfjax._infer.minimised import minimised, strict_options
from wfjax._infer.profile_point import Surface, positive_inverse
from wfjax._infer.profile_walk import Centre, Ends, Walk
from wfjax._pipeline.backend_numpy import replicates_per_part
from wfjax._pipeline.problem import Problem
from wfjax._pipeline.starts import best_candidates

_NEAR_SUPREMUM = 0.05  # In nats: well inside any interval, and still short of the plateau.


def intervals(
    problem: Problem,
    method: str,
    theta: Array,
    status: np.ndarray,
    replicates: np.ndarray,
    z: float,
) -> Array:
    """Ends (2, d, R) for the estimates `theta` (d, R) of some of the problem's `replicates`."""
    found = np.isin(np.ravel(status), (Status.CONVERGED, Status.BOUNDARY))
    criterion = minimised(problem, method, theta[:, found], replicates[found])
    options = strict_options(problem)
    failed = not status.ndim and not found[0]
    if failed and (status != Status.DIVERGED or criterion.adjusted):
        raise ValueError(
            f"This fit failed ({Status(int(status)).name}), so there is no optimum to profile "
            "from. `fit` with throw=True gives the cause and the remedy."
        )
    wanted = np.flatnonzero(found | failed)

    def run(part: slice) -> Ends:
        own, point = replicates[wanted[part]], theta[:, wanted[part]]
        surface = Surface(criterion, take(problem.observed, own), options)
        if failed:
            return _both_ends(surface, _short_of_limit(surface, problem.starts.at(own), point), z)
        return _both_ends(surface, centre_at(surface, point), z)

    ends = np.full((2, *theta.shape), np.nan)
    if wanted.size:
        result = in_parts(run, wanted.size, replicates_per_part(criterion, problem.observed) // 2)
        ends[..., wanted] = result.theta
        warn_of_missing(result, problem.labels)
    return ends


def _both_ends(surface: Surface, centre: Centre, z: float) -> Ends:
    """The ends (2, d, R). The lower and the upper ones walk side by side."""
    d, count = centre.free.shape
    twice, side = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    surface, centre = surface.on(twice), Centre(*(array[..., twice] for array in centre))
    walks = [Walk(surface, index, centre, side, z).run() for index in range(d)]
    fields = (np.reshape(field, (d, 2, count)) for field in zip(*walks, strict=True))
    return Ends(*(field.swapaxes(0, 1) for field in fields))


def centre_at(surface: Surface, theta: Array) -> Centre:
    free = surface.criterion.chart.to_free(theta)
    local = surface.evaluate(free)
    return Centre(free, positive_inverse(local.hessian), local.value)


def _short_of_limit(surface: Surface, given: Array, last: Array) -> Centre:
    """For a likelihood that levels off: its supremum, and a point that still has curvature."""
    criterion = surface.criterion
    theta = best_candidates(criterion, surface.observed, given, np.zeros(len(given), bool))[0]
    # The fit left the slope early, and a replicate picked from a batch has lost its last point.
    ends = [surface.descend(theta).theta, last]
    free = criterion.chart.to_free(np.concatenate(ends, axis=1))
    limit = surface.evaluate(free)
    lowest = np.argmin(np.nan_to_num(limit.value, nan=np.inf))
    least = limit.value[[lowest]]
    if np.isfinite(least[0]) and surface.is_level(limit, free)[lowest]:
        for _ in range(surface.options.max_steps):
            step = surface.descend(theta, max_steps=1)
            theta = step.theta
            if step.value[0] < least[0] + _NEAR_SUPREMUM:
                return centre_at(surface, theta)._replace(least=least)
    raise ValueError(
        "This fit DIVERGED, and its likelihood was not seen to level off: it may be unbounded. "
        'There is then no profile interval. Use method="wf" with a proper prior, or `bounds`.'
    )


def warn_of_missing(ends: Ends, labels: Sequence[str]) -> None:
    causes = {
        "the criterion falls below its value at the estimate, which is only a local optimum. "
        "Try another `init`, or `bounds`": ends.undercut,
        "the criterion could not be computed or minimised far enough from the estimate. Give "
        "`bounds`, or lower `level`": np.isnan(ends.theta) & ~ends.undercut,
    }
    for cause, missing in causes.items():
        if missing.any():
            pairs = np.argwhere(missing.any(axis=2).T)
            named = [f"{labels[j]} ({('lower', 'upper')[side]})" for j, side in pairs[:8]]
            count = missing.any(axis=(0, 1)).sum()
            where = f" in {count:,} of the replicates" * (missing.shape[2] > 1)
            warn(
                f"The profile interval is NaN for {', '.join(named)}{', ...' * (len(pairs) > 8)}"
                f"{where}: {cause}.",
                RuntimeWarning,
            )
