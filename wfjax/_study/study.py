"""The result of a simulation."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from wfjax._core.optional import require
from wfjax._study import plot, storage, table
from wfjax._study.record import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_REPR_ROWS = 40


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `simulate` found. Get one from `simulate` or `Study.load`; it cannot be changed.

    Results are indexed `[method][name]`, and are read-only NumPy values of the parameter's shape.
    If `params` or `n` was a list, they have a leading axis that follows `scenarios`.

    Summaries take in only the replicates that converged for that method, and are NaN if none did.
    `print(study)` shows them all as a table.
    """

    _record: Record

    @property
    def scenarios(self) -> list[dict[str, Any]]:
        """Each scenario as `{"params": {name: true value}, "n": sample size}`."""
        plan = self._record.plan
        return [
            {"params": plan.by_name(truth), "n": setting.n}
            for setting, truth in zip(plan.settings, _read_only(plan.truth), strict=True)
        ]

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
        return self._by_method_and_name(self._record.tally.bias)

    @property
    def bias_se(self) -> dict[str, dict[str, np.ndarray]]:
        """The Monte Carlo standard error of `bias`; NaN unless two replicates converged."""
        return self._by_method_and_name(self._record.tally.bias_se)

    @property
    def analytic_bias(self) -> dict[str, dict[str, np.ndarray]]:
        """The first-order bias that theory gives at the true values."""
        return self._by_method_and_name(self._record.analytic_bias)

    @property
    def rmse(self) -> dict[str, dict[str, np.ndarray]]:
        """The root mean squared error of the estimates about the true value."""
        return self._by_method_and_name(self._record.tally.rmse)

    @property
    def coverage(self) -> dict[str, dict[str, np.ndarray]]:
        """The share of 95% Wald intervals that hold the true value."""
        return self._by_method_and_name(self._record.tally.coverage)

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

    def to_frame(self) -> "pd.DataFrame":
        """The summaries as a pandas DataFrame, with a row for each scenario, method and parameter.

        The columns are `scenario` (an index into `scenarios`), `n`, `method`, `parameter`, `truth`,
        `bias`, `bias_se`, `analytic_bias`, `rmse`, `coverage` and `failures`. Each entry of an
        array parameter has its own row. Needs the `plot` extra.
        """
        return require("pandas").DataFrame(table.columns(self._record))

    def plot(self, name: str, *, ax: "Axes | None" = None) -> "Axes":
        """Plot one parameter's results. Needs the `plot` extra.

        With several scenarios, this shows the simulated bias, with 95% Monte Carlo error bars,
        against the first-order bias. The x axis is a true value if one varies (this parameter's
        own, by preference) and the sample size otherwise. With one scenario it shows histograms of
        the central 99.8% of the estimates or, if they were not kept, each method's bias.

        Args:
            name: A scalar parameter, or one entry of an array as the table labels it.
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        return plot.plot(self._record, name, ax)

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
        return table.as_text(self._record)

    def __repr__(self) -> str:
        return table.as_text(self._record, _REPR_ROWS)

    def _by_method(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split an array whose first axes are scenario and method."""
        scenarios = slice(None) if self._record.plan.scenario_axis else 0
        values = _read_only(values)
        return {method: values[scenarios, index] for index, method in enumerate(self.methods)}

    def _by_method_and_name(self, values: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        by_name = self._record.plan.by_name
        return {method: by_name(flat) for method, flat in self._by_method(values).items()}


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
