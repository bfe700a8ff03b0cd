"""Decides which payoff parameters are held fixed, and which are sampled.

Let e be the shocks, and C the matrix of `outcomes/normalisation.py`, which moves constants into the payoffs.
Behaviour is the same at (theta, e) and at s * (theta + C a, e - a), for any *shift* a and any s > 0. Holding
parameters whose rows of C span all its rows rules out every a but zero: these are the intercepts. Holding one
more, at a value other than zero, rules out every s but one.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.parameters.kinds import are_coefficients
from parddc.outcomes.normalisation import Normalisation
from parddc.sampler.prior import Rows, normal_mixture
from parddc.support.checks import at, number


def independent_rows(matrix: np.ndarray, order: Iterable[int]) -> list[int]:
    """Return the rows, taken in `order`, that are not combinations of earlier ones."""
    kept: list[int] = []
    for row in order:
        if matrix[row].any():
            trial = matrix[[*kept, row]]
            if np.linalg.matrix_rank(trial / np.linalg.norm(trial, axis=1)[:, None], tol=1e-8) > len(kept):
                kept.append(row)
    return kept


class Restrictions:
    """Sorts the parameters, by index, according to what the user's `tables` state of each.

    Attributes:
        numbers: the values of those that are held at numbers, or known.
        logit: those that are held at their logit estimates.
        priors: the stated priors, as rows (weight, mean, sd).
        open: the coefficients that are left to be sampled under default priors.
        intercepts: the held parameters that settle the shocks' location. Open ones are held where need be.
        matrix: C.
    """

    def __init__(self, model: Model, tables: Mapping[str, Any]) -> None:
        self.model = model
        self.numbers = {model.parameters.index(name): value for name, value in model.known.items()}
        self.logit: list[int] = []
        self.priors: dict[int, Rows] = {}
        self.open: list[int] = []
        self.coefficients = are_coefficients(model)
        self.signs = {name: table["sign"] for name, table in tables.items() if "sign" in table}
        for index, name in enumerate(model.parameters):
            if tables.get(name) == {}:
                raise InputError(f"parameters.{name}: give fixed, prior or sign.")
            if tables.get(name, {}).keys() - {"sign"}:
                self._read(index, name, tables[name])
            elif name not in model.known and self.coefficients[index]:
                self.open.append(index)

        self.matrix = Normalisation(model).matrix
        self.intercepts = independent_rows(self.matrix, [*self.numbers, *self.logit, *self.open])
        self.logit += [index for index in self.open if index in self.intercepts]
        self.open = [index for index in self.open if index not in self.intercepts]

    def _read(self, index: int, name: str, table: Any) -> None:
        """Record the fixed value or the prior that one parameter's table states."""
        with at(f"parameters.{name}"):
            if "fixed" in table and "prior" in table:
                raise InputError("give either fixed or prior, and not both.")
            fixed = table.get("fixed")
            if name in self.model.known and fixed != self.model.known[name]:
                raise InputError(
                    f"the model declares it known, at {self.model.known[name]:g}. "
                    "Change the model's `known`, or leave this entry out."
                )
            if isinstance(fixed, str):
                if fixed != "logit":
                    raise InputError(f'fixed must be a number or "logit", not {fixed!r}.')
                if not self.coefficients[index]:
                    raise InputError(
                        'only a coefficient of the payoffs can be fixed = "logit". Give a number.'
                    )
                self.logit.append(index)
            elif "fixed" in table:
                self.numbers[index] = number(fixed, "fixed")
        if "prior" in table:
            self.priors[index] = normal_mixture(f"parameters.{name}.prior", table["prior"])

    def shift(self, among: Iterable[int]) -> np.ndarray:
        """Return the matrix that gives the shortest a with C a = theta at the intercepts `among` these."""
        rows = [index for index in among if index in self.intercepts]
        shift = np.zeros(self.matrix.shape[::-1])
        if rows:
            norms = np.linalg.norm(self.matrix[rows], axis=1)
            shift[:, rows] = np.linalg.pinv(self.matrix[rows] / norms[:, None]) / norms
        return shift

    def slopes(self) -> np.ndarray:
        """Return the matrix whose row p gives, from theta, the part of parameter p that no shift changes."""
        return np.eye(self.model.n_parameters) - self.matrix @ self.shift(self.intercepts)

    def names(self, indices: Iterable[int]) -> str:
        """Return the names of some parameters, in the model's order and with commas between."""
        return ", ".join(self.model.parameters[index] for index in sorted(indices))

    @property
    def logit_slopes(self) -> list[int]:
        """The parameters that are held at their logit estimates to set the scale, and not as intercepts."""
        return [index for index in self.logit if index not in self.intercepts]

    def given_theta(self) -> np.ndarray:
        """Return the parameters held at numbers, with zeros for the rest."""
        return np.array([self.numbers.get(index, 0.0) for index in range(self.model.n_parameters)])

    def given_slopes(self) -> np.ndarray:
        """Return the part of `given_theta` that no shift can bring to zero."""
        theta = self.given_theta()
        rest = theta - self.matrix @ self.shift(self.numbers) @ theta
        held = np.isin(np.arange(len(theta)), list(self.numbers)) & self.coefficients
        return np.where(held & (np.abs(rest) > 1e-9 * np.abs(theta)), rest, 0.0)

    def given_scale(self) -> list[str]:
        """Name what the user has stated that sets the scale: parameters, and perhaps the terminal values."""
        names = [self.model.parameters[index] for index in np.flatnonzero(self.given_slopes())]
        if np.ptp(self.model.terminal_values):
            names.append("the terminal values")
        return names
