"""The biases that theory predicts in one scenario."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wfjax._api.case import Case
from wfjax._api.predictions import Predictions
from wfjax._core.errors import ModelError
from wfjax._core.settings import untraced
from wfjax._model.prior import JointPrior
from wfjax._study.functions import Derived

# Each different row takes about a millisecond, which saving a study would have to wait for. With
# more rows than this the second term is as good as nil.
_MAX_SECOND_ORDER_ROWS = 2000


class Predicted(NamedTuple):
    case: Case
    estimators: Sequence[tuple[str, JointPrior] | None]  # None for a user's own.
    derived: Derived | None

    def bias(self, order: int) -> np.ndarray:
        """That (methods, q) to this order. It is NaN where the theory has none."""
        theta, derived = self.case.fitted.theta[:, 0], self.derived
        d, more = len(theta), 0 if derived is None else derived.layout.size
        found = np.full((len(self.estimators), d + more), np.nan)
        if order == 2 and len(self.case.weights) > _MAX_SECOND_ORDER_ROWS:
            return found
        theory = Predictions(self.case)
        for row, estimator in zip(found, self.estimators, strict=True):
            if estimator is None:
                continue
            try:
                with untraced():
                    row[:d] = theory.bias(*estimator, order)
                    if derived is not None:
                        _, *slopes = derived.derivatives(theta, 2 * order)
                        row[d:] = theory.bias(*estimator, order, slopes)
            except ModelError:
                continue
        return found
