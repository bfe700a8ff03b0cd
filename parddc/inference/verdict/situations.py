"""Groups the choices by the situation in which they were made, and predicts the choices in each.

A situation is a visited state. With hidden types it also holds a belief about the unit's type, from what the
unit did before. Either way, if the model is right, each choice is a fresh draw given its situation.
"""

from typing import Protocol

import numpy as np
from scipy.special import softmax

from parddc.data.panel import Panel
from parddc.likelihood.histories import TypeHistories
from parddc.likelihood.observations import Observations
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws

_BELIEF_STEPS = 20  # rows share a situation if their beliefs round alike, which keeps the table small
_RULED_OUT = -1e3  # a log chance whose exponential is zero, and which keeps running sums finite


class Situations(Protocol):
    """Presents data as a table of `counts` (situation, choice)."""

    counts: np.ndarray

    def chances(self, ccp: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the chance of each choice in each situation, from one solution."""

    def of_rows(self, panel: Panel) -> np.ndarray:
        """Return the situation of each row of the panel."""


class VisitedStates:
    """Gives the situations of a model without hidden types, which are its visited states."""

    def __init__(self, observations: Observations) -> None:
        self._model = observations.model
        counts = observations.counts.reshape(-1, self._model.n_choices)
        self._states = np.flatnonzero(counts.any(axis=1))
        self.counts = counts[self._states]

    def chances(self, ccp: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return ccp.reshape(-1, self._model.n_choices)[self._states]

    def of_rows(self, panel: Panel) -> np.ndarray:
        return np.searchsorted(self._states, panel.cells(self._model) // self._model.n_choices)


class StatesAndBeliefs:
    """Gives the situations of a model with hidden types.

    Rows share a situation if they have the same state and about the same beliefs at the estimates `theta`.
    """

    def __init__(self, observations: TypeHistories, ccp: np.ndarray, theta: np.ndarray) -> None:
        self._observations = observations
        model, rows = observations.model, observations.histories
        self._cells = np.ascontiguousarray(rows.cells(model).T)
        self._first_rows = rows.starts[rows.unit]
        self._share_groups = observations.group[rows.unit]
        self._fixed_evidence = self._before(np.maximum(rows.fixed_terms(model).T, _RULED_OUT))

        states = self._cells // model.n_choices
        self._place = states[0]
        # Number the situations: split the states by the rounded belief in each further type in turn.
        for belief in self._beliefs(ccp, theta)[1:]:
            codes = self._place * (_BELIEF_STEPS + 1) + np.rint(_BELIEF_STEPS * belief).astype(int)
            _, first, self._place = np.unique(codes, return_index=True, return_inverse=True)
        self._states = states[:, first]
        self._weights = rows.weights[rows.unit]
        self.counts = np.zeros((len(first), model.n_choices))
        np.add.at(self.counts, (self._place, rows.choice), self._weights)

    def _before(self, terms: np.ndarray) -> np.ndarray:
        """Sum `terms` (type, row) over the earlier rows of each row's unit."""
        sums = np.cumsum(terms, axis=1) - terms
        return sums - sums.take(self._first_rows, axis=1)

    def _beliefs(self, ccp: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the chance (type, row) of each type, given what the row's unit did before."""
        own = self._observations
        # A choice that is closed to a type is already part of the fixed evidence.
        logs = np.log(ccp, out=np.zeros(ccp.shape), where=ccp > 0)
        shares = own.types.log_shares(own.model.parameters, theta[None], own.design)[0].T
        evidence = self._before(logs.take(self._cells)) + self._fixed_evidence
        return softmax(shares.take(self._share_groups, axis=1) + evidence, axis=0)

    def chances(self, ccp: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the chance of each choice in each situation, averaged over its rows' beliefs."""
        masses = [np.bincount(self._place, self._weights * belief) for belief in self._beliefs(ccp, theta)]
        by_type = np.nan_to_num(ccp.reshape(-1, self.counts.shape[1])[self._states])
        totals = self.counts.sum(axis=1, keepdims=True)
        return np.einsum("tx,txd->xd", masses, by_type) / np.where(totals > 0, totals, 1)

    def of_rows(self, panel: Panel) -> np.ndarray:
        return self._place[self._weights > 0]


def situations_of(observations: Observations, theta: np.ndarray) -> Situations:
    """Return the situations of these data, for a logit whose estimates are `theta`."""
    if not observations.typed:
        return VisitedStates(observations)
    solver = Solver(observations.model, observations, prune=True)
    ccp = solver.solve_many(Draws.of(theta, None, observations.model.n_choices)).ccp[0]
    return StatesAndBeliefs(observations.typed, ccp, theta)
