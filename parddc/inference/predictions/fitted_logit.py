"""Keeps the logit's estimate together with what it was fitted to, which prediction and comparison need."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from parddc.data.observed import Data
from parddc.data.rows import keys_as_json
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws

if TYPE_CHECKING:
    from parddc.inference.predictions.prediction import Predicted
    from parddc.outcomes.estimands import Estimands


@dataclass(frozen=True, eq=False)
class FittedLogit:
    """Holds the estimate `theta`, the model and the data that gave it, and any `problem` of that fit."""

    model: Model
    data: Data
    theta: np.ndarray
    problem: str | None
    estimands: "Estimands | None" = None  # what a summary reported beside the parameters

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # a model may hold functions that pickle cannot name

        return _unpickled, (cloudpickle.dumps(vars(self)),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def own_predicted(self) -> "Predicted":
        """Predict the fitted rows."""
        from parddc.inference.predictions.prediction import Predicted

        return Predicted(self.model, self.data, True, Draws.of(self.theta, None, self.model.n_choices))

    def predicted(self, rows: Any, keys: Mapping[str, Any]) -> "Predicted":
        """Predict `rows`, which are read as the fitted ones were but for `keys`."""
        # These load pandas, which a fit to counts does not need.
        from parddc.inference.predictions.new_rows import RowReader
        from parddc.inference.predictions.prediction import Predicted

        fitted_keys = keys_as_json(self.data.rows.keys) if self.data.rows else None
        reader = RowReader(self.model, fitted_keys, estimated=bool(self.model.first_stages))
        return Predicted(*reader.read(rows, keys), Draws.of(self.theta, None, self.model.n_choices))


def _unpickled(fields: bytes) -> FittedLogit:
    return FittedLogit(**pickle.loads(fields))
