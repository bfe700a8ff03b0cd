"""Finds a game's equilibria, by Newton's method from many starts."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from parddc.errors import InputError, SolveError
from parddc.games.game import Game
from parddc.games.solving.solver import EquilibriumSolver, anchor_of, equal_chances, set_shocks
from parddc.likelihood.solver import Solution, Theta
from parddc.model.parameters.draws import Draws
from parddc.shocks.family import ShockMixture
from parddc.support.checks import whole_number

SAME = 1e-5  # two solutions whose probabilities all agree so closely are one equilibrium
_AT_HAND = 0.02  # an equilibrium this close to `near` in every probability ends the search for the nearest
_STARTS_FOR_NEAREST = 300  # the most random starts that `solve` tries
_MOST_STARTS = 1_000_000  # that a user may ask of `equilibria`
_LEAST_MASS = 1e-300  # so that a state's random masses are never all zero


def as_probabilities(game: Game, masses: np.ndarray) -> np.ndarray:
    """Return choice probabilities in proportion to these masses, on the available choices."""
    masses = (masses + _LEAST_MASS) * game.available
    return masses / masses.sum(axis=-1, keepdims=True)


def _random_starts(game: Game, count: int, seed: int) -> Iterator[np.ndarray]:
    """Yield probabilities to start from. Every other start makes each player lean one way in all states."""
    random = np.random.default_rng(seed)
    for number in range(count):
        masses = random.exponential(size=game.shape)
        if number % 2:
            masses *= random.exponential(size=(len(game.players), 1, game.n_choices)) ** 3
        yield as_probabilities(game, masses)


class _Search:
    """Collects the distinct equilibria that starts lead to."""

    def __init__(self, game: Game, theta: Theta, shocks: ShockMixture | None) -> None:
        self._game, self._shocks, self.theta = game, shocks, game.theta_vector(theta)
        draw = Draws.of(self.theta, shocks, game.n_choices)
        draw.check_shocks(game.n_choices)
        self._solver = EquilibriumSolver(game, draw.family, draw.weights.size)
        set_shocks(self._solver.cells, draw)
        self.found: list[Solution] = []

    def start_from(self, ccp: np.ndarray) -> None:
        """Add the equilibrium that is anchored at `ccp`, if there is one and it is new."""
        self._solver.set_anchor(ccp)
        if self._solver.solve(self.theta):
            reached = self._solver.ccp()
            if all(np.abs(reached - known.ccp).max() > SAME for known in self.found):
                self.found.append(
                    Solution(self._solver.emax(), reached, self._game, self.theta, self._shocks)
                )


def solve_game(game: Game, theta: Theta, shocks: ShockMixture | None, near: ArrayLike | None) -> Solution:
    """Return the equilibrium nearest to `near`, or else the one that the game's anchor leads to."""
    search = _Search(game, theta, shocks)
    target = anchor_of(game) if near is None else game.probabilities("near", near)

    def is_done() -> bool:
        return any(near is None or np.abs(each.ccp - target).max() <= _AT_HAND for each in search.found)

    search.start_from(target)
    if near is not None or game.anchor is None:
        for start in _random_starts(game, _STARTS_FOR_NEAREST, 0):
            if is_done():
                break
            search.start_from(start)
    if not search.found:
        raise SolveError(
            f"No equilibrium was found at theta = {search.theta.tolist()}. Check that payoffs and shocks are "
            "of a sensible size, or give `near` other probabilities to start from."
        )
    return min(search.found, key=lambda each: float(np.square(each.ccp - target).sum()))


def equilibria(
    game: Game, theta: Theta, shocks: ShockMixture | None = None, *, starts: int = 1000, seed: int = 0
) -> list[Solution]:
    """Find a game's equilibria, stable or not, from many random starts. No search can promise all of them.

    Args:
        game: what `GameSpace.game` returned.
        theta: a sequence in the order of `game.parameters`, or a dictionary that may omit the known ones.
        shocks: a `Mixture` or a `LogitMixture`; by default the logit's shocks.
        starts: the number of starts.
        seed: the random seed.

    Returns:
        A list with a `Solution` for each distinct equilibrium, in the order of their probabilities.

    Example:
        >>> def payoff(state, me, rivals):
        ...     return {"profit": 1, "rival": -(rivals[0].choice == "in")} if me.choice == "in" else {}
        >>> space = parddc.GameSpace(players=["a", "b"], size=[1])
        >>> game = space.game(["out", "in"], payoff, lambda state, players: {}, 0.9)
        >>> [each.ccp[:, 0, 1].round(2).tolist() for each in parddc.equilibria(game, [3, 6])]
        [[0.93, 0.07], [0.5, 0.5], [0.07, 0.93]]
    """
    if not isinstance(game, Game):
        raise InputError(
            "equilibria needs a game, from GameSpace.game. One agent's problem has one solution: use solve."
        )
    starts, seed = whole_number(starts, "starts", 1, _MOST_STARTS), whole_number(seed, "seed", 0, 2**63 - 1)
    search = _Search(game, theta, shocks)
    search.start_from(equal_chances(game))  # which keeps to the symmetric equilibria of a symmetric game
    for start in _random_starts(game, starts - 1, seed):
        search.start_from(start)
    return sorted(search.found, key=lambda each: each.ccp.round(6).ravel().tolist())
