"""Pools the observed and predicted shares of a choice in groups of rows, which the figures of fit draw.

A group's band is that of a new sample with the same rows and independent choices. At each draw its share is
simulated as the binomial one that has the right mean and variance, so weights and unequal chances are allowed
for without simulating each row.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logit

from parddc.errors import InputError
from parddc.inference.diagnostics.predictive import CELLS_KEPT, spaced_rows
from parddc.inference.diagnostics.state_groups import (
    MOST_GROUPS,
    Groups,
    are_cases,
    groups_by,
    state_variables,
)
from parddc.inference.predictions.predicted_values import PredictedValues, ValueMoments
from parddc.inference.predictions.prediction import Predicted
from parddc.inference.predictions.table_columns import table_column
from parddc.model.parameters.draws import Draws
from parddc.model.parts.measurements import MeasurementArrays
from parddc.support.words import quoted, suggest

FIGURE_DRAWS = 200  # the mean of so many has a fourteenth of the posterior's own spread
LEAST_FIGURE_DRAWS = 20  # however large the table is
REPLICATES = 2000  # simulated shares of a group, which puts 50 beyond each end of a 95% band
BINS = 12  # of a variable with many values; more make the figures of the public panels too ragged to read
_GAP = 2.0  # in log odds. Rows on either side of such a gap, as entrants and incumbents are, share no bin.
MOST_SPLITS = 4  # groups of the second variable of a pair
_DECISIVE = 0.5  # of the fitted chances' variance. The lagged choice explains over that on the public panels.
_MOST_TRIALS = 10**12  # of a binomial, beyond which its spread is too small to see


class Shares(NamedTuple):
    """Holds one choice's shares by group, or a measurement's means. `low` and `high` bound the band."""

    labels: list[str]
    positions: np.ndarray | None  # each group's mean of the variable, if that is a number
    observations: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _is_present(values: np.ndarray) -> np.ndarray:
    return values != "" if values.dtype.kind == "U" else np.isfinite(values)


class FitGroups:
    """Pools a prediction's rows by any variable, which has a value for each row, or each row and choice."""

    def __init__(self, predicted: Predicted) -> None:
        if not predicted.has_choices:
            raise InputError("These rows show no choices, so there is no fit to draw.")
        self.predicted, self.model, self._panel = predicted, predicted.model, predicted.panel
        self._flat = self._panel.period * self.model.n_states + self._panel.state
        self._moments: dict[str, ValueMoments] = {}

    def _spaced_draws(self, size: int) -> Draws:
        """Return as many evenly spaced draws as can be kept, with so many numbers for each."""
        draws = self.predicted.draws
        count = int(np.clip(CELLS_KEPT // size, LEAST_FIGURE_DRAWS, FIGURE_DRAWS))
        return draws.take(spaced_rows(len(draws.theta), count))

    @cached_property
    def _draws(self) -> np.ndarray:
        """The chances (choice, situation, draw) at some evenly spaced draws."""
        predicted = self.predicted
        draws = self._spaced_draws((predicted.situation.max() + 1) * self.model.n_choices)
        return np.stack([chances.T for chances in predicted.by_draw(draws)], axis=-1)

    @cached_property
    def _chances(self) -> np.ndarray:
        """The mean chances (row, choice)."""
        return self._draws.mean(axis=-1).T[self.predicted.situation]

    @cached_property
    def _states(self) -> dict[str, np.ndarray]:
        """Each row's value of the variables that vary. In a game, a player's own go by their bare names."""
        model, variables = self.model, state_variables(self.model, self._flat)
        if not model.players:
            return variables
        shared, prefix = getattr(model, "shared", ()), f"{model.players[0]}_"
        found = {name: values for name, values in variables.items() if name == "player" or name in shared}
        for name in model.states:
            columns = [f"{player}_{name.removeprefix(prefix)}" for player in model.players]
            if name not in shared and columns[0] == name and set(columns) <= model.states.keys():
                by_player = np.array([model.states[column] for column in columns])
                found[name.removeprefix(prefix)] = by_player[self._panel.period, self._panel.state]
        return found

    @cached_property
    def are_cases(self) -> bool:
        """Whether the states are a static model's cases, whose order means nothing."""
        return are_cases(self.model, self._flat)

    def _feature(self, parameter: str) -> np.ndarray:
        """Return a parameter's feature (row, choice), with NaN where a choice is not available."""
        model = self.model
        states = np.unravel_index(self._flat, model.shape[:-1])
        features = model.features[..., model.parameters.index(parameter)]
        return np.where(model.available[states], features[states], np.nan)

    @cached_property
    def usual_variables(self) -> list[str]:
        """The state variables that vary. For cases, first the features that vary for several choices.

        A feature of one choice alone is mostly a state variable again, so it is only a last resort.
        """
        if not self.are_cases:
            return list(self._states)
        features = {name: self._feature(name) for name in self.model.parameters}
        varying = {name: np.sum(np.fmax.reduce(x) > np.fmin.reduce(x)) for name, x in features.items()}
        usual = [*(name for name, choices in varying.items() if choices > 1), *self._states]
        return list(dict.fromkeys(usual)) or [name for name, choices in varying.items() if choices]

    def values(self, name: str) -> np.ndarray:
        """Return a state variable, the period, a case's feature, or else a column of the user's table."""
        model = self.model
        if name in self._states:
            return self._states[name]
        if self.are_cases and name in model.parameters:
            return self._feature(name)
        if name in model.states and name != model.hidden:
            return model.states[name][self._panel.state]
        return table_column(model, self.predicted.data.rows, name, self.usual_variables)

    def splits(self, name: str) -> list[tuple[str, np.ndarray]]:
        """Return the few groups of a pair's second variable, each as its label and a mask of the rows."""
        values = self.values(name)
        if values.ndim > 1:
            raise InputError(
                f"{name} differs by choice, so it cannot divide the rows. Put it first in its pair."
            )
        present = _is_present(values)
        groups = groups_by(values[present], self._panel.weight[present], MOST_SPLITS)
        number = np.full(len(values), -1)
        number[present] = groups.number
        commonest = np.argsort(-np.bincount(groups.number, self._panel.weight[present]), kind="stable")
        return [(f"{name} = {groups.labels[i]}", number == i) for i in np.sort(commonest[:MOST_SPLITS])]

    @cached_property
    def decisive(self) -> str | None:
        """The state variable with few values, such as the last choice, that explains most of the chances.

        Shares that are pooled over its values show little but their mix, and hide any misfit.
        """
        weights = self._panel.weight / self._panel.weight.sum()
        deviations = self._chances - weights @ self._chances
        total, explained = (weights @ deviations**2).sum(), {}
        for name, values in self._states.items():
            distinct, number = np.unique(values, return_inverse=True)
            if len(distinct) <= MOST_SPLITS and len(self._states) > 1:
                pool = sparse.csr_array((weights, (number, np.arange(len(number)))))
                explained[name] = ((pool @ deviations) ** 2).sum(axis=1) @ (1 / pool.sum(axis=1))
        best = max(explained, key=explained.__getitem__, default=None)
        return best if best and explained[best] > _DECISIVE * total else None

    def grouped(self, name: str, values: np.ndarray, rows: np.ndarray) -> Groups:
        """Group these `rows` by their `values` of a variable. A state variable's text keeps its order."""
        most = MOST_GROUPS if len(np.unique(values)) <= MOST_GROUPS else BINS
        groups = groups_by(values, self._panel.weight[rows], most, equal_sizes=True)
        if groups.positions is not None or name not in self.model.states:
            return groups
        order = np.argsort([(self.model.states[name] == text).argmax() for text in groups.labels])
        return Groups(np.argsort(order)[groups.number], [groups.labels[i] for i in order])

    def _shares(self, choice: int, rows: np.ndarray, groups: Groups, level: float) -> Shares:
        """Return a choice's observed and fitted shares in these `groups` of rows, with a simulated band.

        `rows` are indices of the panel, and `groups.number` has the group of each. `level` is the band's.
        """
        panel, chances = self._panel, self._draws[choice]
        weights, shape = panel.weight[rows], (len(groups.labels), len(chances))
        totals = np.bincount(groups.number, weights)
        parts, places = weights / totals[groups.number], (groups.number, self.predicted.situation[rows])
        means = np.clip(sparse.csr_array((parts, places), shape) @ chances, 0, 1)
        # A survey weight scales one choice, where a frequency counts several.
        squares = parts * panel.scale[panel.unit[rows]] / totals[groups.number]
        variances = sparse.csr_array((squares, places), shape) @ (chances * (1 - chances))
        # A binomial share with so many trials has that variance.
        trials = np.clip(means * (1 - means) / np.maximum(variances, 1e-300), 1, _MOST_TRIALS).round()
        size = (math.ceil(REPLICATES / means.shape[1]), *means.shape)
        simulated = np.random.default_rng(0).binomial(trials.astype(np.int64), means, size) / trials
        low, high = np.quantile(simulated, [(1 - level) / 2, (1 + level) / 2], (0, 2), method="inverted_cdf")
        observed = np.bincount(groups.number, parts * (panel.choice[rows] == choice))
        return Shares(groups.labels, groups.positions, totals, observed, means.mean(axis=1), low, high)

    def along(self, name: str, choice: int, level: float, within: np.ndarray | None = None) -> Shares | None:
        """Return a choice's shares by a variable's values, `within` a mask of rows, if any row has one."""
        values = self.values(name)
        values = values[:, choice] if values.ndim > 1 else values
        rows = np.flatnonzero(_is_present(values) & (True if within is None else within))
        if not len(rows):
            return None
        return self._shares(choice, rows, self.grouped(name, values[rows], rows), level)

    def calibration(self, choice: int, level: float) -> Shares | None:
        """Return a choice's shares in bins of its own fitted chance, among the rows where it is in doubt."""
        chances = self._chances[:, choice]
        rows = np.flatnonzero((chances > 0) & (chances < 1))
        if not len(rows):
            return None
        chances, weights = chances[rows], self._panel.weight[rows]
        # Rows whose choice is all but certain say little, so their bins get more of them.
        number = groups_by(chances, weights * np.sqrt(chances * (1 - chances)), BINS, equal_sizes=True).number
        odds = np.unique(logit(chances))
        if len(odds) > 1 and np.diff(odds).max() > _GAP:
            is_above = logit(chances) > odds[np.diff(odds).argmax()]
            number = np.unique(2 * number + is_above, return_inverse=True)[1]
        return self._shares(choice, rows, Groups(number, [""] * (number.max() + 1)), level)

    def measurement(self, name: str | None) -> MeasurementArrays:
        """Return the measurement of this name, or by default the first."""
        known = {each.name: each for each in self.model.measurements}
        if not known:
            raise InputError("The model has no Measurement, so there are no values to draw.")
        if not (name is None or (isinstance(name, str) and name in known)):
            raise InputError(f"The model has no Measurement {quoted(name)}. {suggest(name, known)}")
        found = known[name or next(iter(known))]
        if np.isnan(PredictedValues(self.predicted).observed(found.name)).all():
            raise InputError(f"These rows have no value of {found.name}, so there is no fit to draw.")
        return found

    def means_along(
        self, measurement: MeasurementArrays, name: str, level: float, within: np.ndarray | None = None
    ) -> Shares | None:
        """Return a measurement's means by a variable's values. Their band is that of a normal mean.

        `name` is the variable, and `within` a mask of the rows. The result is None if none has both values.
        """
        if measurement.name not in self._moments:
            draws = self._spaced_draws(2 * len(self._flat))
            self._moments[measurement.name] = PredictedValues(self.predicted).moments(measurement, draws)
        moments, panel, values = self._moments[measurement.name], self._panel, self.values(name)
        if values.ndim > 1:
            values = values[np.arange(len(values)), panel.choice]
        kept = np.flatnonzero((_is_present(values) & (True if within is None else within))[moments.rows])
        rows = moments.rows[kept]
        if not len(rows):
            return None
        groups = self.grouped(name, values[rows], rows)
        totals = np.bincount(groups.number, panel.weight[rows])
        parts, shape = panel.weight[rows] / totals[groups.number], (len(totals), len(moments.rows))
        pool = sparse.csr_array((parts, (groups.number, kept)), shape)
        squares = parts * panel.scale[panel.unit[rows]] / totals[groups.number]
        means = pool @ moments.means
        errors = np.sqrt(sparse.csr_array((squares, (groups.number, kept)), shape) @ moments.variances)
        size = (math.ceil(REPLICATES / means.shape[1]), *means.shape)
        simulated = np.random.default_rng(0).normal(means, errors, size)
        low, high = np.quantile(simulated, [(1 - level) / 2, (1 + level) / 2], (0, 2))
        return Shares(
            groups.labels, groups.positions, totals, pool @ moments.values, means.mean(axis=1), low, high
        )
