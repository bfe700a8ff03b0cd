"""Computes the long-run distribution of the states under given choice probabilities.

One linear solve gives it, in all closed sets of states at once. That loses as many digits as the chain's
mixing time has, which a second solve measures. Where too few are left, as when regimes are almost never
left, the elimination of Grassmann, Taksar and Heyman (1985) takes over. It never subtracts, and so loses no
digits to cancellation.

A *closed set* is a class of states that all lead to each other, and that cannot be left.
"""

from typing import Any

import numpy as np
from scipy import sparse

from parddc.jit.cache import kernel
from parddc.likelihood.compiled import times_entered, unknown_entries
from parddc.likelihood.solver import probabilities_for
from parddc.linear.plan import Plan
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import solver_transitions
from parddc.outcomes.markov.policy import PolicyChain, transition_entries
from parddc.outcomes.markov.reachability import long_runs

# Occupancy under this discount is the long-run distribution to about 1e-13 times the chain's mixing time.
# A discount of 1 would meet a zero pivot whenever some choice probabilities round to zero.
_NEAR_ONE_DISCOUNT = 1 - 1e-13
_LONGEST_MIXING_TIME = 1e6  # that the linear solve is trusted with; elimination takes over beyond it
_LEAST_OUTFLOW = 1e-300  # dividing by a smaller chance of leaving a state could overflow
MOST_ELIMINATED = 2000  # states of one closed set; elimination is dense, so its time is cubic in them


class LongRun(PolicyChain):
    """Solves for the distribution that units tend to. With several closed sets it needs their `start`."""

    def __init__(self, model: Model, start: np.ndarray | None = None) -> None:
        self._set, self._ends, self._weights = long_runs(model, start)
        self.recurrent = self._set >= 0
        inside = np.flatnonzero(self.recurrent)
        self._members = sparse.csr_array(
            (np.ones(len(inside)), (self._set[inside], inside)), shape=(len(self._weights), model.n_states)
        )
        # Each closed set's reference is the state that the most transitions lead into.
        order = inside[np.lexsort((-times_entered(model)[inside], self._set[inside]))]
        references = order[np.unique(self._set[order], return_index=True)[1]]
        # The first right-hand side gives the distribution. The growth of the second measures the mixing time.
        self._sides = np.zeros((2, model.n_states))
        self._sides[0, references] = 1
        self._sides[1, inside] = np.random.default_rng(0).random(len(inside))
        used = model.available & self.recurrent[:, None]
        unknown = unknown_entries(model)
        matrices = solver_transitions(model)[0]
        if len(references) == 1:
            plan = Plan(matrices, used, _NEAR_ONE_DISCOUNT, reference=int(references[0]), unknown=unknown)
        else:  # count the visits to each state between two visits to its set's reference
            plan = Plan(matrices, used, _NEAR_ONE_DISCOUNT, dropped=self._sides[0] > 0, unknown=unknown)
        self._entries: tuple[np.ndarray, ...] = ()
        super().__init__(model, plan)

    def destinations(self, states: np.ndarray) -> sparse.csr_array:
        """Return the matrix (closed set, state) that says where each of some states of the start ends."""
        places = self._ends[states], np.arange(len(states))
        return sparse.csr_array((np.ones(len(states)), places), shape=(len(self._weights), len(states)))

    def __call__(
        self, ccp: np.ndarray, transition_probabilities: np.ndarray | None = None, weights: Any = None
    ) -> np.ndarray:
        """Return the long-run distribution (draw, state) under `ccp` (draw, state, choice).

        `weights` (1 or draws, closed set) take the place of the start's. A closed set gets NaN if it mixes
        too slowly for the linear solve, and elimination fails or would take too long.
        """
        sides = np.tile(self._sides, (len(ccp), 1, 1))
        self._solve(ccp, transition_probabilities, sides, transposed=True)
        visits = np.maximum(sides[:, 0], 0.0)
        slow = ~(abs(sides[:, 1]) < _LONGEST_MIXING_TIME * self._sides[1].sum() ** 0.5)  # NaN counts as slow
        if slow.any():
            probabilities = probabilities_for(self._model, transition_probabilities, len(ccp))
            for row in np.flatnonzero(slow.any(axis=1) & np.isfinite(ccp).all(axis=(1, 2))):
                for closed in np.unique(self._set[slow[row] & self.recurrent]):
                    states = np.flatnonzero(self._set == closed)
                    visits[row, states] = self._by_elimination(states, ccp[row], probabilities[row])
        with np.errstate(invalid="ignore"):
            factors = (self._weights if weights is None else weights) / (self._members @ visits.T).T
        return np.where(self.recurrent, visits * factors.take(self._set, axis=1), 0.0)

    def _by_elimination(self, states: np.ndarray, ccp: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return a multiple of the distribution in one closed set, or NaN if the set is too large."""
        n = len(states)
        found = np.full(n, np.nan)
        if n > MOST_ELIMINATED:
            return found
        self._entries = self._entries or transition_entries(self._model)
        places = np.zeros(self._model.n_states, np.int64)
        places[states] = np.arange(n)
        ccp, probabilities = (np.require(array, float, ["C", "W"]) for array in (ccp, probabilities))
        moves = np.zeros((n, n))
        _gather(states, places, ccp, probabilities, *self._entries, moves)
        _eliminate(moves, np.zeros(n), np.arange(n), found)
        return found


@kernel
def _gather(
    states: np.ndarray,
    places: np.ndarray,  # of each state among `states`
    ccp: np.ndarray,
    probabilities: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    moves: np.ndarray,  # out: the chances of moving between `states`
) -> None:
    """Write out the chain among some states: P(x, y) = sum over d of p(d | x) G(y | x, d)."""
    for i in range(len(states)):
        for d in range(ccp.shape[1]):
            row = d * len(places) + states[i]
            for e in range(offsets[row], offsets[row + 1]):
                chance = values[e] if slots[e] < 0 else probabilities[slots[e]]
                moves[i, places[targets[e]]] += ccp[states[i], d] * chance


@kernel
def _outflow(moves: np.ndarray, k: int) -> float:
    """Return the chance of leaving state k, as a sum of the row after its diagonal is set to zero."""
    total = moves[k, k] = 0.0
    for j in range(len(moves)):
        total += moves[k, j]
    return total


@kernel
def _eliminate(moves: np.ndarray, leaving: np.ndarray, order: np.ndarray, found: np.ndarray) -> None:
    """Put a multiple of the stationary distribution pi of P into `found`, or leave that alone on failure.

    `moves` holds P, and is overwritten. States are censored from the end of `order`. Taking out k adds
    P(i, k) P(k, j) / s(k) to P(i, j), where s(k), kept in `leaving`, is the chance of leaving k. They are
    then put back in turn: pi(k) = sum over i of pi(i) P(i, k) / s(k).
    """
    n = len(order)
    for last in range(n - 1, 0, -1):
        tried = last
        while tried >= 0 and not _outflow(moves, order[tried]) > _LEAST_OUTFLOW:
            tried -= 1  # a state that cannot be left must stay to the end
        if tried < 0:
            return
        k = order[tried]
        order[tried], order[last] = order[last], k
        leaving[k] = _outflow(moves, k)
        for j in range(n):
            moves[k, j] /= leaving[k]
        for place in range(last):
            i = order[place]
            entering = moves[i, k]
            if entering > 0.0:
                for j in range(n):
                    moves[i, j] += entering * moves[k, j]
        for place in range(last):  # row k is used up, and keeps the flows into k
            i = order[place]
            moves[k, i], moves[i, k] = moves[i, k], 0.0
    found[order[0]] = 1.0
    for last in range(1, n):
        k, inflow = order[last], 0.0
        for place in range(last):
            inflow += found[order[place]] * moves[k, order[place]]
        found[k] = inflow / leaving[k]
        if found[k] > 1.0:  # against overflow
            for place in range(last):
                found[order[place]] /= found[k]
            found[k] = 1.0
