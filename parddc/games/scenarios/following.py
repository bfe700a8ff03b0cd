"""Follows an equilibrium from one game to another, along a straight line of payoffs and transitions.

The method is predictor-corrector continuation (Allgower and Georg, 1990): a secant predicts the values, and
Newton's method corrects them. A step is halved if that fails, if it moves a probability too far, or if it
changes the sign of det(I - dPhi / dv). That sign changes where the branch folds back or meets another. The
path then *stalls*: no equilibrium of the changed game can claim to be the one that the markets were playing.

A choice that only one of the games offers is closed gradually, by a cost that grows without bound.
"""

import numpy as np

from parddc.games.game import Game
from parddc.games.scenarios.environments import with_clock
from parddc.games.solving.equations import Equations, set_residual
from parddc.games.solving.layout import LastSolution, by_cell, by_payoff, close_choices, new_equations
from parddc.games.solving.linearised import renew_inverses, replies_contract, reply_to_each
from parddc.games.solving.newton import newton, restore_level
from parddc.games.solving.rows import DistinctRows
from parddc.jit.structs import zeros
from parddc.likelihood.compiled import TOLERANCE
from parddc.shocks.family import Family

_LONGEST_MOVE = 0.05  # of any probability in one step
_AIMED_MOVE = 0.04  # which leaves room for the path to bend
_FIRST_STEP = 0.25  # of the way
_MOST_GROWTH = 4.0  # of a step beside the last
_LEAST_MOVE = 1e-9  # stands for no move at all, in a divisor
_SHORTEST_STEP = 1e-5  # of the way; a path that needs a shorter one has stalled
_TOLERANCE_ON_THE_WAY = 1e-5  # of Newton's method. Only the path's end needs all digits.
_MOST_PASSES = 10  # of one step's Newton's method. One that needs more has strayed from the branch.


def reply_matrix(equations: Equations) -> np.ndarray:
    """Return the derivatives of best replies in rivals' probabilities of choices 1 onward, transposed."""
    equations.frozen = False
    _linearise(equations)
    matrix = np.eye(len(equations.values) - len(equations.before))
    reply_to_each(equations, matrix)
    return matrix


def _linearise(equations: Equations) -> None:
    equations.set_hessians()
    renew_inverses(equations)


class Path(LastSolution):
    """Follows equilibria of `game` to `changed`. It has working memory, so each thread needs its own.

    The shocks are those that its `cells` hold. A policy that begins later or ends has several copies of each
    state.
    """

    def __init__(self, game: Game, changed: Game, family: Family, components: int) -> None:
        self._copies = changed.n_states // game.n_states
        game = game if self._copies == 1 else with_clock(game, self._copies)
        self._games = game, changed
        self._rows = DistinctRows(game) if changed is game else DistinctRows(game, changed)
        super().__init__(new_equations(np.zeros(game.shape), self._rows, family, components), game.shape)
        self._features = [by_payoff(each.features) for each in self._games]
        self._offered = [by_payoff(each.payoff_cells[..., None])[0] > 0 for each in self._games]
        self._closing = by_cell(game.available & ~changed.available)
        self._opening = by_cell(~game.available & changed.available)
        self._probe = by_cell(np.random.default_rng(0).standard_normal(game.shape)[..., 1:])
        self._real = by_cell(np.ones(game.shape)).reshape(self.cells.ccp.shape)

    def _move_to(self, share: float, payoffs: list[np.ndarray], chances: np.ndarray) -> None:
        """Set the equations to the blend that gives the changed game this share.

        `payoffs` has those of the two games, and `chances` the probability of each entry of their distinct
        rows.
        """
        equations = self.equations
        game, changed = self._games
        equations.payoffs[:] = (1 - share) * payoffs[0] + share * payoffs[1]
        equations.transitions.discount = discount = game.discount + share * (changed.discount - game.discount)
        equations.transitions.weights[:] = discount * self._rows.shares(share) * chances
        if share in (0, 1):
            close_choices(equations, ~self._games[int(share)].available)
        elif self._closing.any() or self._opening.any():
            close_choices(equations, ~(game.available | changed.available))
            odds = share / (1 - share)
            equations.offsets[:] -= equations.unit * (odds * self._closing + self._opening / odds)

    def _sign(self) -> float:
        """Return the determinant's sign at the last solution. It is positive if best replies contract."""
        _linearise(self.equations)
        probe = zeros(len(self._probe))
        probe[:] = self._probe
        if replies_contract(self.equations, probe):
            return 1.0
        matrix = reply_matrix(self.equations)
        return float(np.linalg.slogdet(np.eye(len(matrix)) - matrix)[0])

    def follow(
        self,
        values: np.ndarray,
        theta: np.ndarray,
        changed_theta: np.ndarray,
        probabilities: np.ndarray | None = None,
    ) -> float:
        """Start from an equilibrium's `values`, and return the share of the way that was covered.

        If that is one, `ccp` and `emax` give the changed game's equilibrium. `values` are (player, state,
        choice), at `theta` in the first game. `probabilities` are the draw's sampled transitions, if any.
        """
        equations = self.equations
        first, second = theta @ self._features[0], changed_theta @ self._features[1]
        # A profile that one game does not offer takes the other game's payoff there.
        payoffs = [np.where(self._offered[0], first, second), np.where(self._offered[1], second, first)]
        chances = self._rows.chances(probabilities)
        self._move_to(0.0, payoffs, chances)
        equations.values[:] = by_cell(np.tile(values, (self._copies, 1)))
        equations.frozen = False
        equations.products = 0
        set_residual(equations)
        renew_inverses(equations)
        if not newton(equations, _TOLERANCE_ON_THE_WAY, _MOST_PASSES):
            return 0.0
        sign, reached, step = self._sign(), 0.0, _FIRST_STEP
        here, ccp, slope = equations.values.copy(), self.cells.ccp.copy(), 0.0
        while reached < 1 and step >= _SHORTEST_STEP:
            share = min(reached + step, 1.0)
            self._move_to(share, payoffs, chances)
            equations.values[:] = here + slope * (share - reached)
            solved = newton(equations, TOLERANCE if share == 1 else _TOLERANCE_ON_THE_WAY, _MOST_PASSES)
            moved = np.abs(self._real * (self.cells.ccp - ccp)).max() if solved else np.inf
            if not moved <= _LONGEST_MOVE or self._sign() != sign:
                step = (share - reached) / 2
                continue
            slope = (equations.values - here) / (share - reached)
            step = (share - reached) * min(_MOST_GROWTH, _AIMED_MOVE / max(moved, _LEAST_MOVE))
            reached, here, ccp = share, equations.values.copy(), self.cells.ccp.copy()
        if reached == 1:
            restore_level(equations)
        return reached
