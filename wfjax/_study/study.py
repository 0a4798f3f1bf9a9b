"""The result of a simulation."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wfjax._study import plot, plot_grid, storage, table, text
from wfjax._study.measures import measure
from wfjax._study.record import Record, by_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_REPR_ROWS = 40


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `simulate` found. Get one from `simulate` or `Study.load`; it cannot be changed.

    Results are indexed `[method][name]`, and are read-only NumPy values of the parameter's shape.
    If `params` or `n` was a list, they have a leading axis that follows `scenarios`.

    Summaries take in only the replicates that converged for that method, and are NaN if none did.
    A derived quantity is indexed like a parameter. With `sampled_from`, "the true value" is the
    limit. A measure that a file of format version 1 cannot give is NaN.
    """

    _record: Record

    @property
    def scenarios(self) -> list[dict[str, Any]]:
        """Each scenario as `{"params": {name: true value}, "n": sample size}`.

        With `sampled_from`, "params" are that model's, and "limit" has the fitted model's.
        """
        plan, found = self._record.plan, []
        for setting, truth in zip(plan.settings, _read_only(plan.truth), strict=True):
            scenario = {"params": by_name(truth, plan.parameters), "n": setting.n}
            if plan.source_shapes is not None:
                given = by_name(_read_only(np.array(setting.source)), plan.source_shapes)
                scenario |= {"params": given, "limit": scenario["params"]}
            found.append(scenario)
        return found

    @property
    def methods(self) -> tuple[str, ...]:
        """The estimators that were compared."""
        return self._record.plan.methods

    @property
    def replicates(self) -> int:
        """How many samples were drawn in each scenario, failures included."""
        return self._record.plan.replicates

    @property
    def seed(self) -> int:
        """The seed from which the samples were drawn."""
        return self._record.plan.seed

    @property
    def bias(self) -> dict[str, dict[str, np.ndarray]]:
        """The mean of the estimates, less the true value."""
        return self._measure("bias")

    @property
    def bias_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `bias`; NaN unless two replicates converged."""
        return self._measure("bias_se")

    @property
    def bias_cv(self) -> dict[str, dict[str, np.ndarray]]:
        """The bias again, with control variates.

        It is NaN if any of the method's fits failed. It needs 1,000 replicates, and more for over
        two parameters, since with fewer its standard error is too small.
        """
        return self._measure("bias_cv")

    @property
    def bias_cv_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `bias_cv`."""
        return self._measure("bias_cv_se")

    @property
    def analytic_bias(self) -> dict[str, dict[str, np.ndarray]]:
        """The first-order bias that theory gives at the true values."""
        return self._measure("analytic_bias")

    @property
    def second_order_bias(self) -> dict[str, dict[str, np.ndarray]]:
        """The bias that theory gives to order 1/n², or NaN where it gives none."""
        return self._measure("second_order_bias")

    @property
    def relative_bias(self) -> dict[str, dict[str, np.ndarray]]:
        """The bias over the true value; NaN where that is nil."""
        return self._measure("relative_bias")

    @property
    def relative_bias_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `relative_bias`."""
        return self._measure("relative_bias_se")

    @property
    def mse(self) -> dict[str, dict[str, np.ndarray]]:
        """The mean squared error of the estimates about the true value."""
        return self._measure("mse")

    @property
    def mse_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `mse`."""
        return self._measure("mse_se")

    @property
    def rmse(self) -> dict[str, dict[str, np.ndarray]]:
        """The root mean squared error of the estimates about the true value."""
        return self._measure("rmse")

    @property
    def rmse_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `rmse`."""
        return self._measure("rmse_se")

    @property
    def empirical_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The standard deviation of the estimates."""
        return self._measure("empirical_se")

    @property
    def empirical_se_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `empirical_se`."""
        return self._measure("empirical_se_se")

    @property
    def model_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The root mean square of the fits' own standard errors; NaN for a user's estimator."""
        return self._measure("model_se")

    @property
    def model_se_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `model_se`."""
        return self._measure("model_se_se")

    @property
    def coverage(self) -> dict[str, dict[str, np.ndarray]]:
        """The share of 95% Wald intervals that hold the true value; NaN for a user's estimator."""
        return self._measure("coverage")

    @property
    def coverage_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `coverage`."""
        return self._measure("coverage_se")

    @property
    def below(self) -> dict[str, dict[str, np.ndarray]]:
        """The share of estimates under the true value. One that equals it is not counted."""
        return self._measure("below")

    @property
    def below_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `below`."""
        return self._measure("below_se")

    @property
    def estimates(self) -> dict[str, dict[str, np.ndarray]] | None:
        """Every estimate, NaN where the fit failed; `None` with `keep_estimates=False`.

        The replicate axis comes after the scenario axis and before the parameter's own.
        """
        rows = self._record.estimates
        if rows is None:
            return None
        by_scenario = rows.reshape(-1, self.replicates, *rows.shape[1:])
        return self._by_method_and_name(by_scenario.swapaxes(1, 2))

    @property
    def failures(self) -> dict[str, np.ndarray]:
        """How many replicates did not converge, by method."""
        return self._by_method(self._record.tally.failures)

    def to_frame(self, measures: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """The summaries as a pandas DataFrame, with a row for each scenario, method and parameter.

        The columns are `scenario` (an index into `scenarios`), `n`, `method`, `parameter`, `truth`
        and the measures. Each entry of an array parameter has its own row. Needs the `plot` extra.

        Args:
            measures: Names of this class's results, such as "mse" and "mse_se". By default they are
                `bias`, `bias_se`, `analytic_bias`, `rmse`, `coverage` and `failures`.
        """
        return table.long_frame(self._record, table.USUAL if measures is None else measures)

    def table(self, measures: str | Sequence[str] = ("bias", "rmse")) -> "pd.DataFrame":
        """The wide DataFrame that a paper prints. Needs the `plot` extra.

        It has a row for each scenario, indexed by every true value and `n`. Its columns have the
        levels `method`, `parameter` and `measure`. `measures` is as for `to_frame`.
        """
        return table.wide_frame(self._record, measures)

    def plot(self, name: str, *, ax: "Axes | None" = None) -> "Axes":
        """Plot one parameter's results. Needs the `plot` extra.

        With several scenarios, this shows the simulated bias, with 95% Monte Carlo error bars,
        against the first-order bias. The x axis is a true value if one varies (this parameter's
        own, by preference) and the sample size otherwise. Colour shows the method, the marker the
        next factor that varies, and the line any others. With one scenario it shows histograms of
        the central 99.8% of the estimates or, if they were not kept, each method's bias.

        Args:
            name: A scalar parameter, or one entry of an array as the table labels it.
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        return plot.plot(self._record, name, ax)

    def plot_grid(self, name: str, measure: str = "bias") -> "Figure":
        """Plot one measure against `n`, with a panel for each set of true values.

        Each method has a colour, and 95% Monte Carlo error bars. A bias is shown beside its
        first-order prediction. Needs the `plot` extra.

        Args:
            name: As for `plot`.
            measure: The name of one of this class's results, such as "rmse".

        Returns:
            The Matplotlib figure.
        """
        return plot_grid.plot_grid(self._record, name, measure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file, at exactly `path`, replacing any file there atomically.

        The file is a NumPy `.npz` archive with a JSON header and no pickle. Every later release
        reads it. Under `jax.distributed`, save from one process.
        """
        storage.write(storage.as_path(path, "path"), self._record)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a saved study, or the checkpoint of a finished run. The model is not needed.

        Raises:
            ValueError: The file is not a study, is damaged, has a newer format, or is the
                checkpoint of a run that has not finished.
        """
        record = storage.read(storage.as_path(path, "path"))
        if not record.finished:
            raise ValueError(
                f"{path} is an unfinished checkpoint, with {record.done:,} of "
                f"{record.plan.total:,} replicates done. To finish it, call `simulate` again with "
                f"the same arguments and checkpoint={os.fspath(path)!r}."
            )
        return cls(record)

    def __str__(self) -> str:
        return text.as_text(self._record)

    def __repr__(self) -> str:
        return text.as_text(self._record, _REPR_ROWS)

    def _repr_html_(self) -> str:
        return text.as_html(self._record, _REPR_ROWS)

    def _measure(self, name: str) -> dict[str, dict[str, np.ndarray]]:
        return self._by_method_and_name(measure(self._record, name))

    def _by_method(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split an array whose first axes are scenario and method."""
        scenarios = slice(None) if self._record.plan.scenario_axis else 0
        values = _read_only(values)
        return {method: values[scenarios, index] for index, method in enumerate(self.methods)}

    def _by_method_and_name(self, values: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        named = self._record.plan.by_name
        return {method: named(flat) for method, flat in self._by_method(values).items()}


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
