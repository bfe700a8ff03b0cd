"""Computes a game's anchored likelihood and its gradient in dense NumPy, for mixtures of logits.

The tests use it as an oracle.
It is parddc's method as a capable user would write it, and shares no code with parddc's core: each player's
own problem from its last solution, Newton steps with rivals eliminated state by state and one LU over
(player, state), and an adjoint solve. Every choice must be available.
"""

from typing import Any

import numpy as np
from scipy import linalg

Shocks = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights, locations and scales
OWN_TOLERANCE = 3e-3  # of the last step on the players' own problems, as in parddc


class DenseGame:
    """Evaluates a likelihood at theta and shocks. Arrays are by player, state, and choice or profile."""

    def __init__(self, game: Any, counts: np.ndarray, tolerance: float = 1e-11) -> None:
        players, states, choices = game.shape
        self.counts, self.tolerance = counts, tolerance
        self.anchor, self.discount = game.anchor, game.discount
        self.made = np.indices((choices,) * players).reshape(players, -1)
        self.plays = (self.made[:, :, None] == np.arange(choices)).astype(float)  # (player, profile, choice)
        self.moves = game.discount * np.stack([g.toarray() for g in game.joint.transitions], axis=1)
        self.features = np.empty((players, states, choices**players, game.n_parameters))
        for i in range(players):
            rivals = np.delete(self.made, i, 0).T @ choices ** np.arange(players - 2, -1, -1)
            self.features[i] = game.features[rivals, i, :, self.made[i]].swapaxes(0, 1)
        self.others = ~np.eye(players, dtype=bool)
        self.pairs = np.einsum("ika,jkc->ijkac", self.plays, self.plays).reshape(
            players, players, -1, choices**2
        )
        self.pairs *= self.others[..., None, None]
        self.anchor_beliefs = self._beliefs(self.anchor)[0]
        self.anchor_moves = self._mean_moves(self.anchor_beliefs)
        self.start = np.zeros((players, states))

    def _beliefs(self, ccp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance of each profile without one player's part in it, and each player's part."""
        own = np.maximum(ccp, 1e-100) @ self.plays.swapaxes(1, 2)
        return own.prod(axis=0) / own, own

    def _mean_moves(self, beliefs: np.ndarray) -> np.ndarray:
        """Return the discounted transitions of each player's choices, averaged over its rivals'."""
        return (beliefs[:, :, None] * self.plays.swapaxes(1, 2)[:, None]) @ self.moves

    def _choose(self, values: np.ndarray, shocks: Shocks) -> tuple[np.ndarray, np.ndarray]:
        """Return Emax and the choice probabilities at these values, and keep each component's."""
        weights, locations, scales = shocks
        z = (values + locations[:, None, None]) / scales[:, None, None, None]
        top = z.max(axis=-1, keepdims=True)
        terms = np.exp(z - top)
        sums = terms.sum(axis=-1, keepdims=True)
        self.parts, self.logs = terms / sums, z - top - np.log(sums)
        self.emaxes = scales[:, None, None] * (top + np.log(sums))[..., 0]
        return np.tensordot(weights, self.emaxes, 1), np.tensordot(weights, self.parts, 1)

    def _own_problems(self, payoffs: np.ndarray, shocks: Shocks) -> np.ndarray:
        """Return each player's values when its rivals play the anchor."""
        mean, moves, later = (self.anchor_beliefs * payoffs) @ self.plays, self.anchor_moves, self.start
        for _ in range(200):
            emax, ccp = self._choose(mean + (moves @ later[:, None, :, None])[..., 0], shocks)
            matrix = np.eye(len(later[0])) - (ccp[:, :, None] @ moves)[:, :, 0]
            step = np.linalg.solve(matrix, (emax - later)[..., None])[..., 0]
            later = later + step
            if np.ptp(step, axis=1).max() <= OWN_TOLERANCE * shocks[2].min():
                break
        self.start = later
        return mean + (moves @ later[:, None, :, None])[..., 0]

    def _factor(
        self, ccp: np.ndarray, beliefs: np.ndarray, own: np.ndarray, worth: np.ndarray, shocks: Shocks
    ) -> None:
        """Set W, H, F, the inverses of I - C by state, and the LU factors of the system in Emax."""
        (players, states, choices), gains = ccp.shape, shocks[0] / shocks[2]
        effects = ((beliefs * worth)[:, None] / own) @ self.pairs
        self.effects = effects.reshape(players, players, states, choices, choices)
        scaled = gains[:, None, None, None] * self.parts
        self.hessians = scaled.sum(axis=0)[..., None] * np.eye(choices) - np.einsum(
            "kixa,kixc->ixac", scaled, self.parts
        )
        coupling = (
            (self.effects @ self.hessians).transpose(2, 0, 3, 1, 4).reshape(states, players * choices, -1)
        )
        self.inverse = np.linalg.inv(np.eye(players * choices) - coupling)
        self.mean_moves = self._mean_moves(beliefs)
        through = ccp.swapaxes(0, 1)[:, :, None] @ self.inverse.reshape(states, players, choices, -1)
        self.through = through.reshape(states, players, players, choices)  # P (I - C)^-1
        blocks = self.through.transpose(2, 0, 1, 3) @ self.mean_moves
        matrix = np.eye(players * states) - blocks.transpose(2, 1, 0, 3).reshape(players * states, -1)
        self.factors = linalg.lu_factor(matrix, check_finite=False)

    def _statewise(self, inverse: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Multiply each state's entries of a table (player, state, choice) by that state's matrix."""
        players, states, choices = table.shape
        return (
            (inverse @ table.swapaxes(0, 1).reshape(states, -1, 1))
            .reshape(states, players, choices)
            .swapaxes(0, 1)
        )

    def solve(self, theta: np.ndarray, shocks: Shocks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return Emax, the probabilities and the beliefs of the anchored equilibrium."""
        payoffs = self.features @ theta
        values = self._own_problems(payoffs, shocks)
        for _ in range(60):
            emax, ccp = self._choose(values, shocks)
            beliefs, own = self._beliefs(ccp)
            worth = payoffs + np.moveaxis(self.moves @ emax.T, -1, 0)
            residual = (beliefs * worth) @ self.plays - values
            self._factor(ccp, beliefs, own, worth, shocks)
            if np.abs(residual).max() <= self.tolerance * shocks[2].min():
                return emax, ccp, beliefs
            side = np.einsum("xijc,jxc->ix", self.through, residual)
            later = linalg.lu_solve(self.factors, side.ravel(), check_finite=False).reshape(side.shape)
            ahead = (self.mean_moves @ later[:, None, :, None])[..., 0]
            values = values + self._statewise(self.inverse, residual + ahead)
        raise ArithmeticError("no equilibrium was found")

    def __call__(self, theta: np.ndarray, shocks: Shocks) -> tuple[Any, ...]:
        """Return the log-likelihood, and its derivatives in theta, weights, locations and scales."""
        weights, _, scales = shocks
        emax, ccp, beliefs = self.solve(theta, shocks)
        ratios, transposed = self.counts / ccp, self.inverse.swapaxes(1, 2)
        slopes = (self.hessians @ ratios[..., None])[..., 0]
        side = np.einsum("ixa,ixay->iy", self._statewise(transposed, slopes), self.mean_moves)
        later = linalg.lu_solve(self.factors, side.ravel(), trans=1, check_finite=False).reshape(emax.shape)
        multipliers = self._statewise(transposed, slopes + ccp * later[..., None])
        ratios = ratios + np.einsum("ixa,ijxac->jxc", multipliers, self.effects)
        flows = beliefs * (multipliers @ self.plays.swapaxes(1, 2))
        means = (self.parts * ratios).sum(axis=-1)
        d_shifts = self.parts * ((ratios - means[..., None]) / scales[:, None, None, None] + later[..., None])
        return (
            np.vdot(self.counts, np.log(ccp)),
            np.tensordot(flows, self.features, 3),
            (means + later * self.emaxes).sum(axis=(1, 2)),
            weights[:, None] * d_shifts.sum(axis=(1, 2)),
            -weights * (d_shifts * self.logs).sum(axis=(1, 2, 3)),
        )
