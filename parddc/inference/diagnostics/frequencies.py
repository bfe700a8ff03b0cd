"""Tests whether one fitted point reproduces the choice frequencies. Nothing is simulated.

A choice is split into steps: the first alternative or a later one, then the second or a later one, and so on.
Under the model the steps' residuals are uncorrelated. In each group of states and each step they have a
weighted sum R, whose variance V and fourth cumulant are known. The statistic is Pearson's,

    sum over groups and steps of R ** 2 / (V + c),

where c damps the cells in which a few choices would decide all. It is referred to the scaled chi-square with
its mean and variance (Satterthwaite). Where residuals are correlated within clusters, it is first divided by
their mean design effect (Rao and Scott). Fitting the parameters makes the test conservative.

States are taken singly, then pooled by each variable, by period and by their fitted chances, as Hosmer and
Lemeshow pool them. States that are only numbered, or a table's cases, are also pooled by their features.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from parddc.inference.diagnostics.fitted_point import LEVEL, FittedPoint, are_whole
from parddc.inference.diagnostics.state_groups import (
    MOST_GROUPS,
    groups_by,
    miss_in_words,
    state_labels,
    state_variables,
    varied_features,
)
from parddc.model.parts.cases import naming_variables

DAMPING = 2.0  # c, in squared weights of a choice, so that one unlikely choice adds at most a half
# Pooled counts with fractions may be sums of survey weights. This allows them the design effect of
# log-normal weights with a log sd of 1.5, which is exp(1.5 ** 2).
UNKNOWN_DESIGN_EFFECT = 9.5
CHANCE_BANDS = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 1])
MOST_BANDED_CHOICES = 4  # the commonest; more would make the work grow with the square of the choices


class FrequencyCheck(NamedTuple):
    """Holds the result of the check of choice frequencies."""

    p_value: float  # of all groupings together, by Bonferroni's rule
    worst: str  # in words, the group of states that is missed most
    unknown_weights: bool  # the data are pooled counts with fractions, so only a gross misfit can show
    independent: bool  # neither weights nor clusters spoke against taking the choices as independent

    @property
    def rejects(self) -> bool:
        """Whether the data reject the fitted frequencies."""
        return self.p_value < LEVEL


class _Grouping(NamedTuple):
    number: np.ndarray  # each visited state's group
    label: Callable[[int], str]


def _from_each_on(by_choice: np.ndarray) -> np.ndarray:
    """Sum the last axis from each choice to the last."""
    return by_choice @ np.tri(by_choice.shape[-1])


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, with zero where `bottom` is zero."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


class _Steps:
    """Holds the residuals of a fitted point, and their moments, in arrays (visited state, step).

    Step d asks whether alternative d was chosen, given that no earlier one was. Its chance h is the *hazard*.
    A choice that reaches the step has the variance h (1 - h) times its squared weight. `observed` and
    `expected` are counts by (visited state, choice).
    """

    def __init__(self, point: FittedPoint) -> None:
        self.point = point
        self._hazards = _ratio(point.chances, _from_each_on(point.chances))[..., :-1]
        noise = self._hazards * (1 - self._hazards)
        counts = self._totals(point.panel.weight)
        squares = _from_each_on(self._totals(point.panel.weight * point.sizes))[..., :-1]
        fourths = _from_each_on(self._totals(point.panel.weight * point.sizes**3))[..., :-1]

        self.observed = counts.sum(axis=1)
        self.expected = np.einsum("xkd,xke->xe", counts, point.chances)
        self.residual = (counts[..., :-1] - _from_each_on(counts)[..., :-1] * self._hazards).sum(axis=1)
        self.variance = (squares * noise).sum(axis=1)
        self.squared_weights, self.fourth_powers = squares.sum(axis=1), fourths.sum(axis=1)
        self.fourth_cumulant = (fourths * noise * (1 - 6 * noise)).sum(axis=1)

    def _totals(self, by_row: np.ndarray) -> np.ndarray:
        """Sum over rows into (visited state, type, choice)."""
        point = self.point
        states, _, choices = point.chances.shape
        cells = point.place * choices + point.panel.choice
        sums = [np.bincount(cells, by_row * of[point.panel.unit], states * choices) for of in point.beliefs.T]
        return np.stack([each.reshape(states, choices) for each in sums], axis=1)

    @cached_property
    def by_cluster(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """Each step's residuals and their variances, as matrices (cluster, visited state)."""
        point, panel = self.point, self.point.panel
        entries, beliefs = (panel.cluster[panel.unit], point.place), point.beliefs[panel.unit]
        matrices = []
        for step in range(self._hazards.shape[-1]):
            hazards = self._hazards[point.place, :, step]
            at_risk = panel.weight * (panel.choice >= step)
            residuals = at_risk * ((panel.choice == step) - np.einsum("rk,rk->r", beliefs, hazards))
            variances = at_risk * point.sizes * np.einsum("rk,rk->r", beliefs, hazards * (1 - hazards))
            matrices.append((sparse.csr_array((residuals, entries)), sparse.csr_array((variances, entries))))
        return matrices


class _Pearson:
    """Computes the damped statistic of one grouping. Its arrays are (group, step)."""

    def __init__(self, steps: _Steps, grouping: _Grouping) -> None:
        """Find each cell's term R ** 2 / (V + c), and the mean and variance (`_spread`) of their sum."""
        self._steps, self._grouping = steps, grouping
        self._residual, self._variance = self._pooled(steps.residual), self._pooled(steps.variance)
        squared_weight = _ratio(self._pooled(steps.fourth_powers), self._pooled(steps.squared_weights))
        self._damped = self._variance + DAMPING * squared_weight
        self._terms = _ratio(self._residual**2, self._damped)
        self._means = _ratio(self._variance, self._damped)
        cumulants = _ratio(self._pooled(steps.fourth_cumulant), self._damped**2)
        # One more degree of freedom covers the long tail of a statistic that has only sparse cells.
        self._mean = self._means.sum() + 1
        self._spread = (2 * self._means**2 + cumulants).sum() + 2

    def _pooled(self, by_state: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(self._grouping.number, column) for column in by_state.T])

    def p_value(self, design_effect: float) -> float:
        """Return the chance of a larger statistic, if variances are so many times the model's."""
        scale = self._spread / (2 * self._mean)
        return float(chdtrc(self._mean / scale, self._terms.sum() / design_effect / scale))

    def distance(self, design_effect: float) -> float:
        """Return the statistic's excess in standard deviations, which ranks misses whose p-values are 0."""
        return float((self._terms.sum() / design_effect - self._mean) / np.sqrt(self._spread))

    def design_effect(self) -> float:
        """Return how many times more the clusters' residuals vary than the model says, but at least 1.

        Each cluster's share of its group's residual is taken off first, or a misfit would excuse itself.
        """
        number = self._grouping.number
        pool = sparse.csr_array((np.ones(len(number)), (np.arange(len(number)), number)))
        misses, total = _ratio(self._residual, self._variance), 0.0
        for step, (residuals, variances) in enumerate(self._steps.by_cluster):
            centred = residuals @ pool - variances @ (pool * misses[:, step])
            squares = (1 / self._steps.point.cluster_copies) @ centred.power(2)
            total += _ratio(squares, self._damped[:, step]).sum()
        return max(total / self._means.sum(), 1.0)

    def worst(self) -> str:
        """Describe the group that adds most to the statistic."""
        is_seen = np.bincount(self._grouping.number) > 0
        group = int(np.where(is_seen, (self._terms - self._means).sum(axis=1), -np.inf).argmax())
        members = self._grouping.number == group
        observed, expected = self._steps.observed[members].sum(0), self._steps.expected[members].sum(0)
        total, choices = observed.sum(), self._steps.point.model.choices
        return miss_in_words(self._grouping.label(group), observed / total, expected / total, total, choices)


def _by_variable(name: str, values: np.ndarray, sizes: np.ndarray) -> _Grouping:
    groups = groups_by(values, sizes)
    return _Grouping(groups.number, lambda group: f"{name}={groups.labels[group]}")


def _by_chance(name: str, chances: np.ndarray) -> _Grouping:
    """Group the states into bands of their fitted chance of one choice."""

    def label(band: int) -> str:
        return (
            f"states that give {name!r} a chance of {CHANCE_BANDS[band]:.0%} to {CHANCE_BANDS[band + 1]:.0%}"
        )

    return _Grouping(np.digitize(chances, CHANCE_BANDS[1:-1]), label)


def _groupings(point: FittedPoint, observed: np.ndarray) -> Iterator[_Grouping]:
    """Yield the states singly, then pooled by each variable, by fitted chances, and perhaps by features.

    `observed` has the counts (visited state, choice).
    """
    model, visited = point.model, point.visited
    yield _Grouping(np.arange(len(visited)), lambda group: state_labels(model, visited[[group]])[0])
    for name, values in state_variables(model, visited).items():
        grouping = _by_variable(name, values, observed.sum(axis=1))
        if grouping.number.max() + 1 < len(visited):
            yield grouping
    if len(visited) <= MOST_GROUPS:
        return
    commonest = np.argsort(-observed.sum(axis=0), kind="stable")
    for choice in commonest[: 1 if model.n_choices == 2 else MOST_BANDED_CHOICES]:
        # The types count equally here, since a group must not depend on the choices made in it.
        yield _by_chance(model.choices[choice], point.chances[..., choice].mean(axis=1))
    if list(model.states) == ["state"] or naming_variables(model.states):
        for name, values in varied_features(model, visited, commonest).items():
            yield _by_variable(name, values, observed.sum(axis=1))


def check_frequencies(point: FittedPoint) -> FrequencyCheck:
    """Test the fitted choice probabilities against the frequencies, in every grouping of the states."""
    panel = point.panel
    if not len(point.visited):
        return FrequencyCheck(1.0, "", unknown_weights=False, independent=True)
    steps = _Steps(point)
    tests = [_Pearson(steps, grouping) for grouping in _groupings(point, steps.observed)]
    unknown_weights = not are_whole(panel.copies)
    least_effect = UNKNOWN_DESIGN_EFFECT if unknown_weights else 1.0

    # A design effect can only undo a rejection, so it is measured only where there is one.
    rejected = [len(tests) * test.p_value(least_effect) < LEVEL for test in tests]
    has_clusters = panel.has_ids or bool(panel.clustered_by)
    effects = {
        test: max(test.design_effect(), least_effect) if has_clusters and is_rejected else least_effect
        for test, is_rejected in zip(tests, rejected, strict=True)
    }
    p_value = min(len(tests) * min(test.p_value(effects[test]) for test in tests), 1.0)
    worst = max(tests, key=lambda test: test.distance(effects[test]))

    is_weighted = unknown_weights or not np.allclose(point.sizes, 1)
    # Only a design effect has saved the model, so the choices are not independent.
    is_excused = any(rejected) and p_value >= LEVEL
    return FrequencyCheck(p_value, worst.worst(), unknown_weights, not (is_weighted or is_excused))
