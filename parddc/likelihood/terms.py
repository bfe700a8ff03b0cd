"""Defines the terms of the likelihood that need no solution of the model, such as the densities of wages.

A unit's log-likelihood is a sum over its rows: of its choices, of the moves that depend on its type, and of
each `Term`. Hidden types mix over that whole sum, in `histories` for NumPy and in `mixing` for the kernels.

For the kernels a term comes in two parts. Its value for the first type, summed over all units, joins
`Likelihood.terms`. How far each other type's value lies from that, unit by unit, joins `Mixing.gaps`.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from parddc.likelihood.mixing import Mixing
from parddc.likelihood.problem import Likelihood


class Term(Protocol):
    """Is the log density of values observed beside the choices. A model without hidden types has one type.

    Attributes:
        name: what the values are called.
        columns: the places in `model.parameters` of its parameters. The last is the size of its noise.
        rows, unit, weight: for each value, its row of the panel, its unit and its weight.
    """

    name: str
    columns: np.ndarray
    rows: np.ndarray
    unit: np.ndarray
    weight: np.ndarray

    @property
    def size(self) -> float:
        """The size of the values, beside which rounding is judged."""

    @property
    def centre(self) -> np.ndarray:
        """By column, a rough estimate from the values alone."""

    @property
    def spread(self) -> np.ndarray:
        """By column, about the error that one value would leave, were the other parameters known."""

    @property
    def fingerprint(self) -> dict[str, np.ndarray]:
        """All of the data that the term depends on."""

    def log_densities(self, theta: np.ndarray) -> np.ndarray:
        """Return the log density (value, type)."""

    def total(self, thetas: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the first type's log densities, for each row of parameters."""

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Return the derivatives (value, type, column) of the log densities."""

    def informations(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the variance (value, type) that the model gives the score along a step in the columns."""

    def information_root(self, theta: np.ndarray) -> np.ndarray:
        """Return R (any, column) with R' R the information of all values, divided evenly among the types."""

    def unit_marks(self) -> np.ndarray:
        """Return numbers (unit, any) that are equal for two units only if their gaps between types are.

        Units with equal marks and choices are computed once. Each unit's own number is always a safe mark.
        """

    def first_type_kernel(self, problem: Likelihood, free: Sequence[str], held: np.ndarray) -> partial:
        """Return an entry of `Likelihood.terms`. Its theta has the `free` parameters, and `held` has all."""

    def gap_kernels(
        self, mixing: Mixing, units: np.ndarray, free: Sequence[str], held: np.ndarray
    ) -> dict[str, partial]:
        """Return its routines for `Mixing.add_gaps` and `Mixing.pull_back_gaps`, by those names.

        A term that does not depend on the type returns none. `units` has one unit for each distinct history.

        The first routine adds to `mixing.gaps[h * mixing.types + s]` the log density of unit h's values if
        it is of type s, less that if it is of the first type. The second adds to `mixing.d_theta` the
        derivatives of those gaps, each times the same entry of `mixing.joint`. Neither applies the values'
        `weight`, since `Mixing` weighs whole histories.
        """


def free_and_held(parameters: Sequence[str], fixed: Mapping[str, float]) -> tuple[list[str], np.ndarray]:
    """Return the names in a solver's theta, and a vector of all parameters that has the `fixed` values."""
    free = [name for name in parameters if name not in fixed]
    return free, np.array([fixed.get(name, 0.0) for name in parameters])


def attach_terms(
    problem: Likelihood, terms: Sequence[Term], parameters: Sequence[str], fixed: Mapping[str, float]
) -> Likelihood:
    """Give a problem each term's value for the first type, and return it."""
    if terms:
        free, held = free_and_held(parameters, fixed)
        problem.terms = [term.first_type_kernel(problem, free, held) for term in terms]
    return problem
