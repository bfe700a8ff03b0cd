"""The kinds of `FirstStage`: what each estimate keeps, and the chances of next values that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from parddc.data.first_stage import FirstStage
from parddc.first_stages.logit_equation import LogitEquation
from parddc.model.labels import combination_codes
from parddc.model.limits import check_entries
from parddc.model.model import Model
from parddc.model.states import innovations
from parddc.model.states.continuous import grids_of
from parddc.model.transitions.matrices import runs


@dataclass(frozen=True, eq=False)
class CountedLaws(FirstStage):
    """Frequencies or increments. A coordinate is one outcome of one law."""

    mass: np.ndarray  # (coordinates,): the moves counted, with any prior count
    step: np.ndarray  # (coordinates,): what the outcome adds to the code in `origin`
    origin: np.ndarray  # (choices, states)
    sampled: np.ndarray  # the coordinates that are among the probabilities of the model's `transition_prior`

    @property
    def rank(self) -> int:
        possible = self.law_of[self.mass > 0]
        return len(possible) - len(np.unique(possible))

    def _normalised(self, mass: np.ndarray) -> np.ndarray:
        totals = np.bincount(self.law_of, mass)[self.law_of]
        return np.divide(mass, totals, out=np.zeros(len(mass)), where=totals > 0)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Remove the directions in which a law's probabilities would no longer sum to one."""
        roots = np.sqrt(self._normalised(self.mass))
        normals = sparse.csr_array((roots, (np.arange(len(roots)), self.law_of)))
        return (roots > 0)[:, None] * vectors - normals @ (normals.T @ vectors)

    def _at_states(self, states: np.ndarray) -> Self:
        return replace(super()._at_states(states), origin=self.origin[:, states])

    def probabilities(self) -> np.ndarray:
        """Return the estimated probability of each outcome."""
        return self._normalised(self.mass)

    def outcomes(self, law: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the outcomes of cells with these laws and origins: the cell, outcome and next value."""
        first, end = np.searchsorted(self.law_of, [law, law + 1])
        check_entries(int((end - first).sum()))
        cell, outcome = runs(first, end - first)
        return cell, outcome, np.clip(origin[cell] + self.step[outcome], 0, self.value.max())

    def chances(
        self, model: Model, law: np.ndarray, choice: np.ndarray, states: np.ndarray, shift: np.ndarray
    ) -> sparse.coo_array:
        """Multiply each outcome's mass by exp(shift / sqrt(mass)), and return the normalised chances."""
        changes = np.divide(shift, np.sqrt(self.mass), out=np.zeros(len(shift)), where=self.mass > 0)
        probabilities = self._normalised(self.mass * np.exp(changes))
        # All the points of a grid that share their discrete values have one origin.
        origin = self.origin[choice, grid_twins(model, len(self.value))[states]]
        row, outcome, arrival = self.outcomes(law, origin)
        shape = (len(states), self.value.max() + 1)
        return sparse.coo_array((probabilities[outcome], (row, arrival)), shape=shape)


@dataclass(frozen=True, eq=False)
class LogitLaw(FirstStage, LogitEquation):
    """A multinomial logit. All coordinates belong to one equation, so `law` holds each cell's period."""

    outcomes: np.ndarray  # the code in `value` of each next value that the equation has
    loadings: np.ndarray  # (terms, outcomes, coordinates): how each coordinate moves the coefficients

    def chances(
        self, model: Model, law: np.ndarray, choice: np.ndarray, states: np.ndarray, shift: np.ndarray
    ) -> sparse.coo_array:
        """Return the logit's chances, with its coefficients moved by `loadings @ shift`."""
        columns = self.columns(model.states, law, choice, states)
        chances = self.probabilities(columns, self.loadings @ shift)
        row, outcome = np.nonzero(chances)
        shape = (len(states), self.value.max() + 1)
        return sparse.coo_array((chances[row, outcome], (row, self.outcomes[outcome])), shape=shape)


@dataclass(frozen=True, eq=False)
class Autoregression(FirstStage):
    """An AR(1) of one continuous variable.

    A law's coordinates are its level, its slope, its error's sd, and a coefficient for each other regressor.
    """

    centre: np.ndarray  # (laws,): the mean last value, at which the level is measured
    estimates: np.ndarray  # (laws, coordinates)
    errors: np.ndarray  # their standard errors under independent, unweighted moves
    reset: np.ndarray  # (choices,): whether the variable moves as from the first point of its grid
    regressors: list[str] | None = None  # other continuous variables that the mean depends on
    # (laws, regressors, 2 + regressors): the uncorrelated term that stands for each regressor, as a linear
    # function of 1, the last value and the regressors
    loadings: np.ndarray | None = None

    def chances(
        self, model: Model, law: np.ndarray, choice: np.ndarray, states: np.ndarray, shift: np.ndarray
    ) -> sparse.csr_array:
        """Return the weights on the grid, with each estimate moved by `shift` standard errors."""
        grid = grids_of(model.states)[self.variables[0]]
        level, slope, sd, *more = (self.estimates + self.errors * shift.reshape(self.errors.shape))[law].T
        last = np.where(self.reset[choice], grid.low, model.states[self.variables[0]][states])
        mean = level + slope * (last - self.centre[law])
        if self.regressors and self.loadings is not None:
            columns = [np.ones(len(law)), last, *(model.states[name][states] for name in self.regressors)]
            mean += np.einsum("jr,rjk,kr->r", np.array(more), self.loadings[law], np.array(columns))
        return innovations.weights(np.column_stack([mean, sd, np.zeros(len(law))]), grid)


def grid_twins(model: Model, grid_size: int) -> np.ndarray:
    """Return each state's own number or, for an observed point, a grid state with its discrete values."""
    twins = np.arange(model.n_states)
    if model.n_states > grid_size:
        codes = combination_codes(model.states, model.states.keys() - grids_of(model.states).keys())
        twins[grid_size:] = np.unique(codes, return_index=True)[1][codes[grid_size:]]
    return twins


def sampled_stages(stages: Sequence[FirstStage], model: Model) -> list[CountedLaws]:
    """Return the stages whose probabilities, end to end, are those of the model's `transition_prior`.

    They are recognised by their counts, from the last backwards. The list is empty unless they make up the
    whole prior.
    """
    left = model.transition_prior.concentration if model.transition_prior else np.empty(0)
    found: list[CountedLaws] = []
    for stage in reversed(stages):
        if not isinstance(stage, CountedLaws):
            continue
        size = len(stage.sampled)
        if 0 < size <= len(left) and np.allclose(stage.mass[stage.sampled], left[-size:]):
            found.insert(0, stage)
            left = left[:-size]
    return [] if len(left) else found
