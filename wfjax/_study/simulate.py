"""Monte Carlo studies of estimators."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from wfjax._core.flags import read_flag
from wfjax._core.progress import read_progress
from wfjax._core.settings import quiet, untraced
from wfjax._study import arguments, hosts
from wfjax._study.record import Plan, Record, Setting
from wfjax._study.run import run
from wfjax._study.scenario import Scenario
from wfjax._study.storage import as_path
from wfjax._study.study import Study
from wfjax._study.table import failure_note


@quiet
def simulate(
    model: Any,
    params: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    n: int | Iterable[int] | None = None,
    *,
    replicates: int = 10_000,
    methods: str | Sequence[str] = ("ml", "wf"),
    prior: Any = None,
    covariates: Mapping[str, Any] | None = None,
    censor_at: Any = None,
    entry: Any = None,
    scheme: Any = None,
    seed: int = 0,
    keep_estimates: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Study:
    """Draw samples from a model, fit each by every method, and summarise the estimates.

    Every combination of `params` and `n` is a scenario, with `n` varying fastest. If either is a
    list, the results have a leading scenario axis. All methods see the same samples, and a
    replicate's sample depends only on the seed, the scenario's position and the replicate's index.

    A replicate whose fit fails is counted and never redrawn. It is left out of that method's
    summaries, which are therefore conditional on convergence.

    Under `jax.distributed`, call this on every process with the same arguments. The processes
    share the work and each returns the whole study. Only process 0 shows progress, and only it
    reads and writes the checkpoint.

    Args:
        model: A `Model`, or a log-density of one observation and named parameters.
        params: The true values by name, or a list of such dicts.
        n: The sample size, or a list, range or array of sizes. Leave it out with `covariates`.
        replicates: How many samples to draw in each scenario, at most 2**32.
        methods: One or more of "ml", "wf", "corrected", "firth" and "median".
        prior: The prior for "wf", as in `fit`. The default is Jeffreys', which makes it ML.
        covariates: `{name: array}` with one row per observation, the same in every replicate.
        censor_at: The time at which observations are right-censored, a scalar or one per row.
        entry: The time beyond which each row is drawn, a scalar or one per row.
        scheme: One of `wf.schemes`, by which each sample is censored.
        seed: An integer from 0 to 2**63 - 1.
        keep_estimates: Whether to keep every estimate, at 8 bytes each and up to 8 GB. If False,
            memory does not grow with `replicates`, and the summaries are the same.
        checkpoint: A file in which the run is saved every few seconds. Repeating the call resumes
            from it, to the same result. Once the run ends, `Study.load` reads it.
        devices: The local JAX devices over which to spread the replicates.
        progress: Whether to show a progress bar. By default it shows in a terminal or a notebook.

    Returns:
        A `Study`, with the bias, its Monte Carlo error, the first-order bias, the root mean
        squared error and the coverage for each method and parameter.

    Raises:
        ModelError: The model, the true values or the prior cannot be used.
        ValueError: An argument is out of range, or the kept estimates would pass 8 GB. Or the
            checkpoint is damaged, too new or another study's, in which case it is left untouched.
        OSError: The checkpoint cannot be written. This is tried before any sample is drawn.

    Warns:
        RuntimeWarning: Once, with the counts by status, if any replicate failed.

    Examples:
        >>> import jax.numpy as jnp
        >>> import wfjax as wf
        >>> def exponential(x, rate):
        ...     return jnp.log(rate) - rate * x
        >>> study = wf.simulate(exponential, {"rate": 2.0}, n=[10, 20], methods="ml")
        >>> study.analytic_bias["ml"]["rate"].round(3)
        array([0.2, 0.1])
    """
    with hosts.failing_together():
        grid, scenario_axis = arguments.scenario_grid(params, n)
        if n is None and covariates is None:
            raise ValueError("Give the sample size `n`, or `covariates` with a row for each case.")
        replicates = arguments.whole_number(replicates, "replicates", 1, arguments.MAX_REPLICATES)
        seed = arguments.whole_number(seed, "seed", 0, arguments.MAX_SEED)
        methods = arguments.method_names(methods)
        keep_estimates = read_flag(keep_estimates, "keep_estimates")
        progress = read_progress(progress)
        path = None if checkpoint is None else as_path(checkpoint, "checkpoint")

        scenarios: list[Scenario] = []
        for truth, size in grid:
            scenario = Scenario(
                model,
                truth,
                size,
                methods=methods,
                prior=prior,
                covariates=covariates,
                censor_at=censor_at,
                entry=entry,
                scheme=scheme,
                devices=devices,
            )
            scenarios.append(scenario)
            _check_same_parameters(scenarios[0], scenario)
            if keep_estimates:
                estimates = len(grid) * replicates * len(methods) * len(scenario.labels)
                arguments.check_kept_size(estimates)

        plan = Plan(
            description=dict(scenarios[0].description),
            shapes=dict(scenarios[0].shapes),
            labels=tuple(scenarios[0].labels),
            settings=tuple(map(_setting, scenarios)),
            scenario_axis=scenario_axis,
            methods=methods,
            replicates=replicates,
            seed=seed,
            keep_estimates=keep_estimates,
        )
        first_order = [[each.analytic_bias(method) for method in methods] for each in scenarios]
        record = Record.blank(plan, np.array(first_order, np.float64))

    with untraced():
        run(record, scenarios, path, progress)
    if note := failure_note(record):
        warnings.warn(note, RuntimeWarning, stacklevel=3)  # The caller is beyond `quiet`.
    return Study(record)


def _check_same_parameters(first: Scenario, other: Scenario) -> None:
    if other.shapes != first.shapes:
        raise ValueError(
            "Every dict in `params` must have the same names and shapes, but one has "
            f"{first.shapes} and another {other.shapes}. Simulate them separately."
        )


def _setting(scenario: Scenario) -> Setting:
    fingerprint = {part: scenario.fingerprint[part] for part in ("model", "prior", "design")}
    return Setting(int(scenario.n), tuple(map(float, scenario.truth)), fingerprint)
