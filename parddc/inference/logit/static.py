"""Solves the static logit in closed form, with an exact Hessian.

With p the choice probabilities and n the choices in a state, the gradient is the sum of (counts - n p) x, and
the information that of n p (x - mean x)(x - mean x)'. The features x are read a block of states at a time.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from parddc.errors import SolveError
from parddc.likelihood.counts import LEAST_PROBABILITY
from parddc.likelihood.observations import Observations
from parddc.support.memory import blocks

LEAST_USABLE = 1e-290  # a smaller probability has no log odds to speak of
UNSOLVED = "the logit fit met parameters at which the model cannot be solved."
_MOST_KEPT = 25_000_000  # features, or 200 MB; more are laid out again at each use, to save their copy

# For a slice of some states: the derivatives (state, choice, direction) of the log odds against each state's
# likeliest choice
OddsSlopes = Callable[[slice], np.ndarray]


class _Block(NamedTuple):
    """Some visited states. They are the last axis of each array, along which NumPy is quickest."""

    states: np.ndarray
    features: np.ndarray  # (parameter, choice, state)
    closed: np.ndarray  # (choice, state): 0, or -inf for a choice that is not available
    counts: np.ndarray  # (choice, state)

    def chances(self, theta: np.ndarray) -> np.ndarray:
        """Return the probabilities (choice, state)."""
        with np.errstate(all="ignore"):
            values = (theta @ self.features.reshape(len(theta), -1)).reshape(self.closed.shape) + self.closed
            values -= values.max(axis=0)
            weights = np.exp(values, out=values)
            weights *= 1 / weights.sum(axis=0)
            return weights


class StaticLogit:
    """Solves a static, linear model with logit shocks where its counts need it. Not thread-safe."""

    def __init__(self, observations: Observations) -> None:
        model = observations.model
        self._shape, self._features = model.shape, model.features.reshape(-1, *model.features.shape[-2:])
        self._available = model.available.reshape(-1, model.n_choices)
        self._counts = observations.counts.reshape(-1, model.n_choices)
        self._visited = np.flatnonzero(self._counts.sum(axis=1))
        self._kept: list[_Block] = []
        self._last: tuple[bytes, list[np.ndarray]] = b"", []  # a theta, and the kept blocks' probabilities
        if len(self._visited) * self._features[0].size <= _MOST_KEPT:
            self._kept = list(self._blocks())

    def _block(self, states: np.ndarray) -> _Block:
        arrays = (self._features, self._available, self._counts)
        features, is_open, counts = (np.ascontiguousarray(array.take(states, axis=0).T) for array in arrays)
        return _Block(states, features, np.where(is_open, 0.0, -np.inf), counts)

    def _blocks(self) -> Iterable[_Block]:
        slices = blocks(len(self._visited), self._features[0].size)
        return self._kept or (self._block(self._visited[some]) for some in slices)

    def _solved(self, theta: np.ndarray) -> Iterable[tuple[_Block, np.ndarray]]:
        """Return each block with its probabilities. A fit asks for those of one theta several times."""
        if not self._kept:
            return ((block, block.chances(theta)) for block in self._blocks())
        if self._last[0] != theta.tobytes():
            self._last = theta.tobytes(), [block.chances(theta) for block in self._kept]
        return zip(self._kept, self._last[1], strict=True)

    def probabilities(self, theta: np.ndarray) -> np.ndarray:
        """Return the choice probabilities in the model's shape. They are NaN in unvisited states."""
        ccp = np.full(self._counts.shape, np.nan)
        for block, chances in self._solved(theta):
            ccp[block.states] = chances.T
        return ccp.reshape(self._shape)

    def gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, or raise `SolveError`."""
        loglik, gradient = 0.0, np.zeros(len(theta))
        for block, chances in self._solved(theta):
            counts = block.counts
            if np.isnan(chances).any():
                raise SolveError(UNSOLVED)
            if ((counts > 0) & (chances < LEAST_PROBABILITY)).any():
                return -np.inf, np.full(len(theta), np.nan)
            loglik += float(np.vdot(counts, np.log(np.maximum(chances, LEAST_PROBABILITY))))
            residuals = counts - counts.sum(axis=0) * chances
            gradient += block.features.reshape(len(theta), -1) @ residuals.ravel()
        return loglik, gradient

    def information(self, theta: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return the negative Hessian along the columns of `basis`.

        Features are turned into that basis before they are squared, so that collinear ones lose no digits.
        """
        information = np.zeros((basis.shape[1],) * 2)
        for block, chances in self._solved(theta):
            turned = (basis.T @ block.features.reshape(len(theta), -1)).reshape(-1, *chances.shape)
            turned -= np.einsum("idx,dx->ix", turned, chances)[:, None]
            turned *= np.sqrt(block.counts.sum(axis=0) * chances)
            rows = turned.reshape(len(information), chances.size)
            information += rows @ rows.T
        return information

    def odds_slopes(
        self, theta: np.ndarray, states: np.ndarray, ccp: np.ndarray, directions: np.ndarray
    ) -> OddsSlopes:
        """Return the log odds' slopes along the columns of `directions`, in `states` with the chances `ccp`.

        They are differences of features, so they are computed a block at a time and not stored.
        """
        by_cell, firsts = self._features.reshape(-1, len(theta)), states[:, None] * ccp.shape[1]
        likeliest = np.broadcast_to(firsts + ccp.argmax(axis=1)[:, None], ccp.shape)
        # A choice without log odds is compared with itself, which gives it no slope.
        cells = np.where(ccp > LEAST_USABLE, firsts + np.arange(ccp.shape[1]), likeliest)

        def of_block(block: slice) -> np.ndarray:
            differences = by_cell.take(cells[block].ravel(), axis=0)
            differences -= by_cell.take(likeliest[block].ravel(), axis=0)
            return (differences @ directions).reshape(*cells[block].shape, directions.shape[1])

        return of_block

    def payoff_changes(self, direction: np.ndarray) -> np.ndarray:
        """Return how the payoffs of the visited states move along a direction, as one flat vector."""
        return np.concatenate([(block.features.T @ direction).ravel() for block in self._blocks()])
