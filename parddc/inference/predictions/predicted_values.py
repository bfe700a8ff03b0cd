"""Predicts measurements, such as wages, in the rows of a table.

With hidden types a value's law mixes those of the types, by what its unit showed earlier and by the row's own
choice. So the fitted values allow for selection as the model has it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from parddc.inference.predictions.prediction import Predicted
from parddc.model.parameters.draws import Draws
from parddc.model.parts.measurements import MeasurementArrays

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2


class ValueMoments(NamedTuple):
    """Holds the `rows` that have a value, those `values`, and their means and variances (value, draw)."""

    rows: np.ndarray
    values: np.ndarray
    means: np.ndarray
    variances: np.ndarray


class PredictedValues:
    """Predicts the measurements of a prediction's rows. A model without hidden types has one type."""

    def __init__(self, predicted: Predicted) -> None:
        self._predicted, self._model, self._panel = predicted, predicted.model, predicted.panel
        types, states = self._model.types, self._panel.state
        self._states = types.twins[states] if types else states[:, None]

    def observed(self, name: str) -> np.ndarray:
        """Return each row's value, or NaN."""
        measured = self._predicted.data.measured
        return measured.column(name) if measured else np.full(len(self._states), np.nan)

    def _means(self, measurement: MeasurementArrays, theta: np.ndarray) -> np.ndarray:
        """Return the mean (row, type)."""
        means = measurement.means(self._model.parameters, theta)
        return means[self._panel.period[:, None] % len(means), self._states]

    def _joint(self, draws: Draws) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each draw's chances (row, type, choice) of a type and a choice, and its parameters."""
        typed, shape = self._predicted.observations.typed, self._model.shape[-2:]
        for ccp, theta in self._predicted.solutions(draws):
            chances = np.nan_to_num(ccp.reshape(-1, *shape)[self._panel.period[:, None], self._states])
            yield chances * typed.type_beliefs(ccp, theta)[..., None] if typed else chances, theta

    def _of_own_choice(self, joint: np.ndarray) -> np.ndarray:
        """Return the log chance (row, type) of a type and of the row's choice."""
        with np.errstate(divide="ignore"):
            return np.log(joint[np.arange(len(joint)), :, self._panel.choice])

    @cached_property
    def expected(self) -> dict[str, np.ndarray]:
        """Each measurement's mean in each row, if a choice with it is made. It is NaN where none can be."""
        model = self._model
        sums = np.zeros((len(model.measurements), 2, len(self._states)))
        for joint, theta in self._joint(self._predicted.draws):
            for own, measurement in zip(sums, model.measurements, strict=True):
                chances = joint @ measurement.is_with(model.choices)
                own += (chances * self._means(measurement, theta)).sum(axis=1), chances.sum(axis=1)
        with np.errstate(invalid="ignore"):
            return {each.name: own[0] / own[1] for each, own in zip(model.measurements, sums, strict=True)}

    @cached_property
    def log_densities(self) -> np.ndarray:
        """The log of the mean density of each row's choice and values together, before its weight."""
        model, draws = self._model, self._predicted.draws
        total = np.full(len(self._states), -np.inf)
        for joint, theta in self._joint(draws):
            logs = self._of_own_choice(joint)
            for measurement in model.measurements:
                values, sd = self.observed(measurement.name), measurement.sd(model.parameters, theta)
                residuals = (values[:, None] - self._means(measurement, theta)) / sd
                logs += np.nan_to_num(-(residuals**2) / 2 - np.log(sd) - _LOG_ROOT_TAU)
            total = np.logaddexp(total, logsumexp(logs, axis=1))
        return total - np.log(len(draws.theta))

    def moments(self, measurement: MeasurementArrays, draws: Draws) -> ValueMoments:
        """Return what each of these draws expects of the observed values, given their rows' choices."""
        values = self.observed(measurement.name)
        rows = np.flatnonzero(~np.isnan(values))
        means, variances = np.empty((2, len(rows), len(draws.theta)))
        for index, (joint, theta) in enumerate(self._joint(draws)):
            beliefs = softmax(self._of_own_choice(joint)[rows], axis=1)
            by_type = self._means(measurement, theta)[rows]
            means[:, index] = mean = (beliefs * by_type).sum(axis=1)
            between_types = (beliefs * (by_type - mean[:, None]) ** 2).sum(axis=1)
            variances[:, index] = measurement.sd(self._model.parameters, theta) ** 2 + between_types
        return ValueMoments(rows, values[rows], means, variances)
