"""Finds the distinct rows of a game's transitions, or of a blend of two games'.

Most profiles lead where some other profile does in another state. The 320 rows of Dearing and Blevins's
warehouse clubs are 40 distinct ones.
"""

import numpy as np

from parddc.games.game import Game
from parddc.likelihood.solver import probabilities_for
from parddc.model.transitions.matrices import runs
from parddc.outcomes.markov.policy import transition_entries

# An entry's role in a blend is the number of its game, 0 or 1, or this if its row is in one game alone.
_SOLE = 2


def _entries(game: Game) -> tuple[np.ndarray, ...]:
    """Return the row, next state, probability and unknown's index (or -1) of each possible transition."""
    offsets, *entries = transition_entries(game.joint)
    row = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    kept = game.joint.available.T.ravel()[row]
    return tuple(part[kept] for part in (row, *entries))


class DistinctRows:
    """Holds the rows of one game or of two. In a blend, a profile that only one game offers keeps its row.

    Attributes:
        of: the distinct row of each (profile, state).
        starts, columns: where each row's entries begin, and their next states.
        unknown: for each entry, the index of its sampled probability, or -1.
    """

    def __init__(self, *games: Game) -> None:
        self._games, n_states = games, games[0].n_states
        offers = np.sum([game.joint.available.T.ravel() for game in games], axis=0)
        # A profile that cannot be played stays put, so that every row is a distribution.
        idle = np.flatnonzero(offers == 0)
        parts = [*map(_entries, games), (idle, idle % n_states, np.ones(len(idle)), np.full(len(idle), -1))]
        row, column, chance, unknown = map(np.concatenate, zip(*parts, strict=True))
        source = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        role = np.where(offers[row] == 2, source, _SOLE)

        # Rows are told apart by a random projection, with arbitrary numbers for the unknown probabilities.
        random = np.random.default_rng(0)
        arbitrary = random.uniform(1, 2, (len(parts), unknown.max() + 2))[source, unknown]
        numbers = np.where(unknown < 0, chance, arbitrary)
        projections = numbers * random.uniform(1, 2, (3, n_states))[role, column]
        _, first, of = np.unique(np.bincount(row, projections), return_index=True, return_inverse=True)

        order, sizes = np.argsort(row, kind="stable"), np.bincount(row)
        starts = np.cumsum(sizes) - sizes
        kept = order[runs(starts[first], sizes[first])[1]]  # the entries of the first row of each kind
        self.of, self.starts = of.reshape(-1, n_states), np.r_[0, np.cumsum(sizes[first])]
        self.columns, self.unknown = column[kept], unknown[kept]
        self._chances, self._source, self._role = chance[kept], source[kept], role[kept]

    def chances(self, given: np.ndarray | None) -> np.ndarray:
        """Return each entry's chance, at one draw's sampled probabilities or else at their mean."""
        chances = self._chances.copy()
        for source, game in enumerate(self._games):
            if (own := (self._source == source) & (self.unknown >= 0)).any():
                drawn = probabilities_for(game.joint, None if given is None else given[None], 1)[0]
                chances[own] = drawn[self.unknown[own]]
        return chances

    def shares(self, second: float) -> np.ndarray:
        """Return each entry's weight in the blend that gives the second game this share."""
        return np.array([1 - second, second, 1.0])[self._role]
