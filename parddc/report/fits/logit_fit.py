"""Defines `parddc.fit_logit`, and the fit that a user holds, which predicts and shows in a notebook."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from parddc.data.reading import with_data
from parddc.inference.logit import fit as maximum
from parddc.inference.predictions.fitted_logit import FittedLogit
from parddc.model.model import Model

if TYPE_CHECKING:
    from parddc.report.fits.prediction import Prediction


@dataclass(frozen=True, eq=False)
class LogitFit(maximum.LogitFit):
    __doc__ = maximum.LogitFit.__doc__

    _fitted: FittedLogit = field(kw_only=True, repr=False)

    def predict(self, data: Any, **keys: Any) -> "Prediction":
        """The chance of each choice in new rows, or in the fitted ones, at the estimates.

        Args:
            data: a DataFrame, a path, what `read_data` returned, or counts.
            **keys: those of `read_data` that differ from the fitted table's. With choice=False the table
                needs no choices.

        Returns:
            A `Prediction`, with the `probabilities` by row and their `log_score`.
        """
        from parddc.report.fits.prediction import logit_prediction

        return logit_prediction(self._fitted, data, keys)

    def _repr_html_(self) -> str:
        from parddc.report.formats.tables import Cell, Table, for_notebook

        rows: list[list[Cell]] = [
            [name, None if name in self.undetermined else estimate, error or None]
            for name, estimate, error in zip(self.parameters, self.theta, self.se, strict=True)
        ]
        title = f"Dynamic logit: log-likelihood {self.loglik:.3f}"
        notes = [*filter(None, [self.problem]), *self._notes]
        notes.append("Errors are the Hessian's. They take choices as independent, and transitions as known.")
        return for_notebook(Table(["parameter", "estimate", "standard error"], rows, title, notes))


def fit_logit(model: Model, data: Any, **keys: Any) -> LogitFit:
    model, data = with_data(model, data, **keys)
    fit = maximum.fit_logit(model, data)
    return LogitFit(**vars(fit), _fitted=FittedLogit(model, data, fit.theta.copy(), fit.problem))


fit_logit.__doc__ = maximum.fit_logit.__doc__
