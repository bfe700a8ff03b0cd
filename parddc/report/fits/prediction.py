"""Defines the `Prediction` that `predict` returns."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from parddc.inference.predictions.fit_groups import FitGroups
from parddc.inference.predictions.fitted_logit import FittedLogit
from parddc.inference.predictions.predicted_values import PredictedValues
from parddc.inference.predictions.prediction import Predicted
from parddc.model.parts.cases import naming_variables
from parddc.report.formats.tables import Cell, Table, for_notebook, render
from parddc.support.words import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Prediction:
    """The chances that a fit gives to the choices of a table. Printing it compares their shares.

    Attributes:
        probabilities: a DataFrame with a column for each choice, and the table's rows and index. A row that
            was left out, or has weight zero, holds NaN. A static model's table gives a row for each case,
            in order of first appearance and labelled by the case. Any other table with a row for each
            alternative gives its chosen rows. Counts give a row for each state in which there are any. A
            game has a column for each player and choice.
        log_score: the sum over rows of the log probability of the choice made, times the row's weight. It is
            None if the table shows no choices.
        log_scores: each row's part of that sum, as a Series, or None likewise.
        means: a DataFrame like `probabilities`, with a column for each of the model's measurements: its
            expected value, if the row's unit makes a choice with which it is observed.
        joint_log_score: the log score of the choices and the measured values together. Without measurements
            it is `log_score`.

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> panel = parddc.simulate(model, [3.0, -0.3], units=20, periods=30)
        >>> prediction = parddc.fit_logit(model, panel[panel.id < 15]).predict(panel[panel.id >= 15])
        >>> prediction.probabilities.shape, prediction.log_score < 0
        ((150, 2), True)
    """

    def __init__(self, predicted: Predicted, source: str, notes: Sequence[str] = ()) -> None:
        self._predicted, self._source, self._notes = predicted, source, list(notes)
        _ = predicted.chances  # a model that cannot be solved is refused now, and not when this is printed

    @cached_property
    def _layout(self) -> tuple[pd.Index, np.ndarray]:
        """The index of the result's rows, and for each row of the panel, its number among them.

        `probabilities`, in the class's docstring, says what a row is for each kind of table.
        """
        model, panel, rows = self._predicted.model, self._predicted.panel, self._predicted.data.rows
        if rows and not rows.is_long:
            return rows.index, rows.number
        if naming := naming_variables(model.states):
            cases = pd.MultiIndex.from_arrays([model.states[name] for name in naming], names=naming)
            return (cases if len(naming) > 1 else cases.get_level_values(0)), panel.state
        if rows:
            numbers, places = np.unique(rows.number, return_inverse=True)
            return rows.index[numbers], places
        if model.players:
            visited, places = np.unique(panel.state, return_inverse=True)
            return pd.Index(visited, name="state"), places
        visited, places = np.unique(panel.period * model.n_states + panel.state, return_inverse=True)
        periods, states = np.divmod(visited, model.n_states)
        if not model.horizon:
            return pd.Index(states, name="state"), places
        return pd.MultiIndex.from_arrays([periods, states], names=["period", "state"]), places

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """The chance of each choice in each row."""
        predicted, (index, places) = self._predicted, self._layout
        model = predicted.model
        values = np.full((len(index), len(model.players) or 1, model.n_choices), np.nan)
        player = predicted.panel.period if model.players else 0  # a game's panel keeps the player there
        values[places, player] = predicted.chances[predicted.situation]
        columns = pd.Index(model.choices)
        if model.players:
            columns = pd.MultiIndex.from_product([model.players, model.choices], names=["player", "choice"])
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)

    @property
    def log_score(self) -> float | None:
        """The weighted sum of the log probabilities of the choices made."""
        return self._predicted.log_score if self._predicted.has_choices else None

    @cached_property
    def log_scores(self) -> pd.Series | None:
        """Each row's part of `log_score`."""
        predicted, (index, places) = self._predicted, self._layout
        if not predicted.has_choices:
            return None
        scores = np.bincount(places, predicted.panel.weight * predicted.log_chances, len(index))
        return pd.Series(scores, index, name="log_score")

    @cached_property
    def _values(self) -> PredictedValues:
        return PredictedValues(self._predicted)

    @cached_property
    def means(self) -> pd.DataFrame:
        """Each measurement's expected value in each row."""
        (index, places), measurements = self._layout, self._predicted.model.measurements
        values = np.full((len(index), len(measurements)), np.nan)
        for column, measurement in enumerate(measurements):
            values[places, column] = self._values.expected[measurement.name]
        return pd.DataFrame(values, index, [measurement.name for measurement in measurements])

    @property
    def joint_log_score(self) -> float | None:
        """The weighted sum of the log densities of each row's choice and values."""
        predicted = self._predicted
        if not (predicted.has_choices and predicted.model.measurements):
            return self.log_score
        return float(predicted.panel.weight @ self._values.log_densities)

    @cached_property
    def _groups(self) -> FitGroups:
        return FitGroups(self._predicted)

    def figure(self, by: Any = None, level: float = 0.95, *, log_odds: bool | None = None) -> "Figure":
        """Observed and predicted choice shares along variables, with predictive intervals.

        Args:
            by: a name, a pair such as ("age", "worked") whose second divides the rows, or a list of those. A
                name is any column of the table, a state variable, or a horizon's "period". By default the
                state variables that vary, each paired with any that all but decides the choice.
            level: the probability of the intervals.
            log_odds: whether shares are drawn on the scale of log odds; by default where choices are rare.

        Returns:
            A matplotlib figure.
        """
        from parddc.report.figures.shares import along_variables

        return along_variables(self._groups, by, level, log_odds)

    def calibration(self, level: float = 0.95, *, log_odds: bool | None = None) -> "Figure":
        """Observed choice shares against predicted probabilities, in bins of rows with like probabilities.

        Args:
            level: the probability of the predictive intervals.
            log_odds: whether both axes have the scale of log odds; by default where choices are rare.

        Returns:
            A matplotlib figure.
        """
        from parddc.report.figures.shares import calibration

        return calibration(self._groups, level, log_odds)

    def measurement_figure(self, name: str | None = None, by: Any = None, level: float = 0.95) -> "Figure":
        """A measurement's observed and predicted means along variables, among the rows that have a value.

        Args:
            name: the measurement; by default the model's first.
            by: as for `figure`; by default the period and the state variables that vary, singly.
            level: the probability of the predictive intervals.

        Returns:
            A matplotlib figure.
        """
        from parddc.report.figures.shares import measured_values

        return measured_values(self._groups, name, by, level)

    def _table(self) -> Table:
        """Return the table of predicted and observed shares, with the log score in its title."""
        predicted, notes = self._predicted, list(self._notes)
        model, panel = predicted.model, predicted.panel
        total = panel.weight.sum()
        shares = {
            "predicted share": np.bincount(predicted.situation, panel.weight) @ predicted.chances / total
        }
        title = f"Prediction of {total:,.10g} choices by {self._source}"
        if predicted.has_choices:
            shares["observed share"] = np.bincount(panel.choice, panel.weight, model.n_choices) / total
            title += f": log score {predicted.log_score:,.3f}, or {predicted.log_score / total:.4f} a choice"
        if predicted.has_choices and model.measurements:
            names = listed([measurement.name for measurement in model.measurements])
            notes.append(f"With {names} beside the choices, the log score is {self.joint_log_score:,.3f}.")
        if model.hidden:
            notes.append("Each choice is predicted from its state and its unit's earlier rows in this table.")
        rows: list[list[Cell]] = [[*row] for row in zip(model.choices, *shares.values(), strict=True)]
        return Table(["choice", *shares], rows, title, notes, dict.fromkeys(shares, ".4f"))

    def __repr__(self) -> str:
        return render(self._table())

    def _repr_html_(self) -> str:
        return for_notebook(self._table())


def logit_prediction(fitted: FittedLogit, data: Any, keys: Mapping[str, Any]) -> Prediction:
    """Predict at the logit's estimates. A fit that has a problem says so under the result."""
    return Prediction(fitted.predicted(data, keys), "the logit", [fitted.problem] if fitted.problem else [])
