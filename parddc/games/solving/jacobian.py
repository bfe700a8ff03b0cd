"""Computes the derivatives of a game's equations as dense arrays, for work in many directions at once.

Phi is the map of `equations`, which gives the choice values that best replies expect.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from parddc.games.game import Game
from parddc.games.profiles import choices_in, profile_numbers, rivals_chances


class Pieces(NamedTuple):
    """Holds the partial derivatives of Phi (player, state, choice), each with everything else held fixed."""

    features: np.ndarray  # in theta: (player, state, choice, parameter)
    moves: np.ndarray  # F, in the player's own Emax: (player, state, choice, next state)
    effects: np.ndarray  # W, in the same state's probabilities: (player, state, choice, rival, its choice)


def mean_features(game: Game, ccp: np.ndarray) -> np.ndarray:
    """Return the features (player, state, choice, parameter) that players expect if rivals play `ccp`."""
    return np.einsum("rix,rixap->ixap", rivals_chances(ccp), game.features)


class Jacobian:
    """Gives one game's `Pieces` at any equilibrium. What does not depend on that is worked out once."""

    def __init__(self, game: Game) -> None:
        players, states, choices = game.shape
        self._game, self._numbers = game, profile_numbers(players, choices)
        self._rivals = np.array([np.delete(np.arange(players), player) for player in range(players)])
        self._stacked = game.discount * sparse.vstack(game.joint.transitions, format="csr")
        # F is this matrix times the chances of rivals' profiles, as (player, profile, state).
        axes = players, len(self._numbers), states, choices
        player, profile, state, choice = np.indices(axes).reshape(4, -1)
        entries = self._stacked[self._numbers[profile, player, choice] * states + state].tocoo()
        rows = ((player * states + state) * choices + choice)[entries.row] * states + entries.col
        shape = players * states * choices * states, len(player) // choices
        self._averaging = sparse.csc_array((entries.data, (rows, entries.row // choices)), shape)

    def __call__(self, theta: np.ndarray, ccp: np.ndarray, emax: np.ndarray) -> Pieces:
        """Return the derivatives at an equilibrium. A player's effects on itself are zero."""
        game = self._game
        players, states, choices = game.shape
        everyone = np.arange(players)
        played = choices_in(players, choices)[1:, : len(self._numbers)]  # (rival's place, rivals' profile)
        factors = ccp[self._rivals[..., None], :, played]  # (player, rival's place, profile, state)
        chances = factors.prod(axis=1)
        later = (self._stacked @ emax.T).reshape(-1, states, players)[self._numbers, :, everyone[:, None]]
        values = game.features @ theta + later.swapaxes(2, 3)
        effects = np.zeros((*game.shape, players, choices))
        for place in range(players - 1):
            weighted = np.einsum("irx,rixa->ixar", np.delete(factors, place, 1).prod(axis=1), values)
            effects[everyone, :, :, self._rivals[:, place]] = weighted @ np.eye(choices)[played[place]]
        features = np.einsum("irx,rixap->ixap", chances, game.features)
        moves = (self._averaging @ chances.ravel()).reshape(*game.shape, states)
        return Pieces(features, moves, effects)
