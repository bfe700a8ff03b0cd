"""Predicts the chance of each choice in a table, and gives the log score of those that were made.

A posterior's chance is the mean over its draws. With hidden types a row's chance mixes those of the types, by
what the unit showed in its earlier rows of the same table. New rows never change the weights of the draws.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from parddc.data.any_rows import table_rows
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.inference.diagnostics.fitted_point import rows_of
from parddc.inference.diagnostics.predictive import CELLS_AT_ONCE
from parddc.likelihood.observations import observations_of
from parddc.likelihood.solver import Solver
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws


def solved_draws(
    solver: Solver, draws: Draws, cells: int, refusal: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each draw's choice probabilities and parameters, solving a block at a time to bound the memory.

    A draw has so many `cells`. One that cannot be solved raises an error with the message `refusal`.
    """
    at_once = max(1, CELLS_AT_ONCE // cells)
    for start in range(0, len(draws.theta), at_once):
        block = draws.take(slice(start, start + at_once))
        solutions = solver.solve_many(block)
        if not solutions.solved.all():
            raise InputError(refusal)
        yield from zip(solutions.ccp, block.theta, strict=True)


class Predicted:
    """Computes the chances that `draws` give the rows of `data`, which are as `NewRows` describes them.

    Rows in the same situation have the same chances. Without hidden types a situation is a period and a
    state, and with them each row has its own.

    Attributes:
        panel: the rows. Pooled counts have one for each state and choice that occurs.
        situation: each row's.
    """

    def __init__(self, model: Model, data: Data, has_choices: bool, draws: Draws) -> None:
        self.model, self.data, self.has_choices, self.draws = model, data, has_choices, draws
        if not data.counts.any():
            raise InputError("The data hold no choices, so there is nothing to predict.")
        self.panel = rows_of(data) if data.histories else table_rows(data)
        self.observations = observations_of(model, data.observed)
        first_cells = self.panel.period * model.n_states
        if model.types:
            self.situation = np.arange(len(first_cells))
            self._states = first_cells[:, None] + model.types.twins[self.panel.state]
        else:
            self._states, self.situation = np.unique(first_cells + self.panel.state, return_inverse=True)

    def solutions(self, draws: Draws) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each draw's choice probabilities, which are valid in the rows' states, and its parameters."""
        choices = self.data.histories or self.data.counts  # new rows may have no measured values
        solver = Solver(self.model, choices, prune=bool(self.model.horizon))
        refusal = "The model cannot be solved at some of the fitted parameters."
        yield from solved_draws(solver, draws, self.data.counts.size, refusal)

    def by_draw(self, draws: Draws) -> Iterator[np.ndarray]:
        """Yield each draw's chances (situation, choice)."""
        for ccp, theta in self.solutions(draws):
            chances = ccp.reshape(-1, self.model.n_choices)[self._states]
            if typed := self.observations.typed:
                chances = np.einsum("rk,rkd->rd", typed.type_beliefs(ccp, theta), np.nan_to_num(chances))
            yield chances

    @cached_property
    def chances(self) -> np.ndarray:
        """The mean (situation, choice) over all draws."""
        return np.asarray(sum(self.by_draw(self.draws))) / len(self.draws.theta)

    @cached_property
    def log_chances(self) -> np.ndarray:
        """The log chance of each row's own choice, before its weight."""
        with np.errstate(divide="ignore"):
            return np.log(self.chances[self.situation, self.panel.choice])

    @property
    def log_score(self) -> float:
        """The weighted sum of `log_chances`."""
        return float(self.panel.weight @ self.log_chances)
