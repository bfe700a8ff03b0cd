"""Numbers the profiles of choices, and defines the ordinary model of a market whose choices they are.

A profile gives each player a choice. Profiles are numbered with the last player's choice changing fastest.
A player's *rivals' profiles* are numbered likewise, without that player.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from parddc.model.model import Model
from parddc.support.arrays import frozen


@cache
def choices_in(players: int, choices: int) -> np.ndarray:
    """Return each player's choice in each profile, as (player, profile)."""
    return frozen(np.indices((choices,) * players).reshape(players, -1))


@cache
def profile_numbers(players: int, choices: int) -> np.ndarray:
    """Return the profile that a player's choice makes with its rivals', as (rivals, player, choice)."""
    numbers = np.arange(choices**players).reshape((choices,) * players)
    by_player = [np.moveaxis(numbers, player, -1).reshape(-1, choices) for player in range(players)]
    return frozen(np.stack(by_player, axis=1))


def profile_chances(ccp: np.ndarray) -> np.ndarray:
    """Return the probabilities (..., state, profile) from (..., player, state, choice), as products."""
    chances = np.ones((*ccp.shape[:-3], ccp.shape[-2], 1), ccp.dtype)
    for own in np.moveaxis(ccp, -3, 0):
        chances = (chances[..., None] * own[..., None, :]).reshape(*own.shape[:-1], -1)
    return chances


def rivals_chances(ccp: np.ndarray) -> np.ndarray:
    """Return the probabilities (rivals' profile, player, state) from (player, state, choice)."""
    return np.stack([profile_chances(np.delete(ccp, player, 0)).T for player in range(len(ccp))], axis=1)


def profile_labels(players: int, choices: Sequence[str]) -> list[str]:
    """Return a name for each profile, such as "in, out, in"."""
    return [", ".join(profile) for profile in product(choices, repeat=players)]


class Market(Model):
    """Holds a game's states and transitions as an ordinary model, whose choices are the profiles.

    It has no payoffs. Given an equilibrium, it serves whatever asks only how markets move: reading a panel,
    estimating laws, and outcomes.
    """

    def __init__(self, *, choosers: Sequence[str], options: Sequence[str], **arguments: Any) -> None:
        self.choosers, self.options = tuple(choosers), tuple(options)
        super().__init__(**arguments)

    def _check_size(self) -> None:
        """Check nothing. A game has its own limits, which allow more profiles than a model has choices."""

    def _of_same_kind(self, arguments: dict[str, Any]) -> "Market":
        return Market(choosers=self.choosers, options=self.options, **arguments)
