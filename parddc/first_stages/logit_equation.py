"""The chances of next values under a multinomial logit.

In a cell with the terms x, next value j has a chance in proportion to exp(x @ coefficients[:, j]), unless it
is ruled out there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

# A variable, "choice" or "period", with a value for its dummy or with None for the number itself
Term = Sequence[Any]
Columns = Mapping[str, np.ndarray]

_NEGLIGIBLE = 1e-100  # a chance that is dropped, so that products of several laws cannot underflow


def values_of(terms: Sequence[Term], columns: Columns) -> np.ndarray:
    """Return the value of each term in each cell, as (cell, term)."""
    table = np.empty((len(columns["choice"]), len(terms)))
    for column, (name, value) in zip(table.T, terms, strict=True):
        column[:] = columns[name] if value is None else columns[name] == value
    return table


@dataclass(frozen=True, eq=False)
class LogitEquation:
    """The terms, the coefficients and the next values that cannot follow."""

    terms: list[Term]
    centre: np.ndarray  # (terms,): what is taken from each
    coefficients: np.ndarray  # (1 + terms, outcomes), the constant's first
    limits: list[Term]  # dummies for the values from which some outcomes may be ruled out
    ruled_out: np.ndarray  # (limits, outcomes)
    reset: np.ndarray  # (choices,): whether the estimated variables move as from their `first_values`
    first_values: dict[str, Any]

    def columns(
        self, variables: Columns, period: np.ndarray, choice: np.ndarray, states: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return all that the terms are made of in these cells. `variables` has the values by state."""
        columns = {name: values[states] for name, values in variables.items()}
        for name, first in self.first_values.items():
            columns[name] = np.where(self.reset[choice], first, columns[name])
        return columns | {"period": period, "choice": choice}

    def design(self, columns: Columns) -> np.ndarray:
        """Return the regressors (cell, 1 + term)."""
        terms = values_of(self.terms, columns) - self.centre
        return np.column_stack([np.ones(len(terms)), terms])

    def allowed(self, columns: Columns) -> np.ndarray:
        """Return which outcomes can follow, by (cell, outcome)."""
        return values_of(self.limits, columns) @ self.ruled_out == 0

    def probabilities(self, columns: Columns, change: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the chances (cell, outcome), with the coefficients moved by `change`."""
        index = np.einsum("ck,kj->cj", self.design(columns), self.coefficients + change)
        chances = softmax(np.where(self.allowed(columns), index, -np.inf), axis=1)
        return np.where(chances < _NEGLIGIBLE, 0.0, chances)
