"""Computes each unit's influence through its measured values.

A result that each choice moves by a change in its log chance is moved by each value by a change in its log
density. To first order that is the value's score times a step in the measurement's parameters. So those
parameters, standardised, stand in for the log densities in `Sandwich.log_chances`.
"""

from collections.abc import Sequence

import numpy as np

from parddc.likelihood.terms import Term

_UNIT = 1e6  # spreads to an entry, so that none is large enough for its exponential to overflow


class TermInfluence:
    """Supplies the entries of some terms in `Sandwich.log_chances`: `size` of them, from `first` on."""

    def __init__(self, terms: Sequence[Term], first: int) -> None:
        self._terms, self._first = terms, first
        self.size = sum(len(term.columns) for term in terms)
        self._units = [_UNIT * term.spread for term in terms]

    def entries(self, theta: np.ndarray) -> list[np.ndarray]:
        """Return each term's entries (row of `theta`, column)."""
        pairs = zip(self._terms, self._units, strict=True)
        return [(theta[:, term.columns] - term.centre) / unit for term, unit in pairs]

    def by_unit(self, effects: np.ndarray, theta: np.ndarray, units: int) -> np.ndarray:
        """Return each unit's influence through its values, and the variance of that, as (2, unit, type).

        `effects` has the layout of `Sandwich.log_chances`. A term's entries of it are a step in that term's
        parameters, from `theta`.
        """
        sums, first = np.zeros((2, units, 1)), self._first
        for term, unit in zip(self._terms, self._units, strict=True):
            step = effects[first : first + len(unit)] * unit
            first += len(unit)
            by_value = term.scores(theta) @ step, term.informations(theta, step)
            by_type = [[np.bincount(term.unit, term.weight * x, units) for x in each.T] for each in by_value]
            sums = sums + np.swapaxes(by_type, 1, 2)
        return sums
