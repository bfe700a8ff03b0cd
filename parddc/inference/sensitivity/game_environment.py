"""Solves and differentiates a game's equilibrium on the points of a `Support`.

The baseline is the anchored equilibrium, as in the likelihood. A counterfactual's is followed from there. A
player's choices have the values v and the probabilities P. Means are over the rivals' choices. Let U be the
mean features, W the effects of rivals' probabilities, F the discounted mean transitions and H = dP/dv. With p
and q the direct effects of the weights on P and on Emax Q, the equilibrium moves by

    dv = U d(theta) + d(offsets) + W dP + F dQ,        dP = H dv + p,        dQ = P . dv + q.

Rivals respond state by state, so M = (I - W H)^-1 is a small matrix for each state. With r the part of dv
that needs no solving, dv = M (r + F dQ), and (I - P M F) dQ = P M r + q has one unknown a player and state.

Second derivatives leave out those of the map Phi in v = Phi(v), which the trust region makes up for.
"""

from abc import abstractmethod
from functools import partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from parddc.games.game import Game
from parddc.games.scenarios.following import Path
from parddc.games.solving.jacobian import Jacobian, Pieces
from parddc.games.solving.newton import newton, restore_level
from parddc.games.solving.solver import EquilibriumSolver
from parddc.inference.sensitivity.environment import Environment, Tangents
from parddc.inference.sensitivity.support import Support
from parddc.jit.cache import kernel
from parddc.jit.structs import Cube, Struct
from parddc.shocks import fixed_points
from parddc.shocks.fixed_points import Points, SinglePoints
from parddc.shocks.logit import LOGIT

# Errors of the values, in units of the logit's scale
_ROUGH = 1e-3  # at which the anchored solve leaves single precision
_FINE = 1e-9  # at which it ends, as a single agent's solve about does
_MOST_FINE_PASSES = 12  # Newton's method takes three from so near


class _Hessians(Struct):
    """Holds the derivatives dP/dv, as the points give them and as the game's Newton steps take them."""

    points: Points
    by_cell: Cube  # (cell, choice, choice)
    for_game: Cube  # (choice, choice, cell), among the choices from 1 on


class _SingleHessians(Struct):
    """Holds `_Hessians` for points in single precision, which is enough for a Newton step."""

    points: SinglePoints
    by_cell: Cube
    for_game: Cube


@kernel
def _set_hessians(own: _Hessians | _SingleHessians) -> None:
    """Compute dP/dv in each cell, and copy its part for the choices from 1 on into the game's layout."""
    by_cell, hessians = own.by_cell, own.for_game
    fixed_points.differentiate(own.points, by_cell)
    for row in range(len(hessians)):
        for column in range(len(hessians)):
            for cell in range(len(by_cell)):
                hessians[row, column, cell] = by_cell[cell, row + 1, column + 1]


class _Linearised:
    """Solves the linear equations of the module's docstring at one equilibrium.

    Its arrays have the states first, and then a player's choices side by side: (state, player and choice).
    """

    def __init__(self, pieces: Pieces, ccp: np.ndarray, hessians: np.ndarray) -> None:
        """Find M in each state, and factor I - P M F.

        `pieces` are U, F and W. `ccp` is P (player, state, choice), and `hessians` has H for each of its
        rows.
        """
        players, states, choices = self._shape = ccp.shape
        features, moves, effects = pieces
        self.features, self._moves, self._ccp = features, moves.reshape(players, -1, states), ccp
        self._effects = effects.swapaxes(0, 1).reshape(states, players * choices, players * choices)
        by_rival = effects.transpose(1, 3, 0, 2, 4).reshape(states, players, -1, choices)
        replies = (by_rival @ hessians.swapaxes(0, 1)).swapaxes(1, 2).reshape(self._effects.shape)
        self._inverse = np.linalg.inv(np.eye(players * choices) - replies)
        weighted = ccp.swapaxes(0, 1)[:, :, None] @ self._inverse.reshape(states, players, choices, -1)
        by_owner = weighted.reshape(states, players, players, choices).transpose(2, 0, 1, 3)
        onward = (by_owner @ moves).transpose(2, 1, 0, 3)  # (player, state, owner of Q, next state)
        size = players * states
        self._factors = lu_factor(np.eye(size) - onward.reshape(size, size), check_finite=False)

    def _by_state(self, matrices: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Multiply each state's part of a table (player, state, choice, direction) by that state's matrix."""
        players, states, choices = self._shape
        flat = table.swapaxes(0, 1).reshape(states, players * choices, -1)
        return (matrices @ flat).reshape(states, players, choices, -1).swapaxes(0, 1)

    def _solve(self, sides: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve I - P M F, or its transpose, for `sides` (player, state, direction)."""
        flat = sides.reshape(-1, sides.shape[-1])
        return lu_solve(self._factors, flat, int(transposed), check_finite=False).reshape(sides.shape)

    def forward(self, payoffs: np.ndarray, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return dv and dQ, from the changes of the mean `payoffs` and the direct effects."""
        values = self._by_state(self._inverse, payoffs + self._by_state(self._effects, p))
        emax = self._solve((self._ccp[:, :, None] @ values)[:, :, 0] + q, False)
        return values + self._by_state(self._inverse, (self._moves @ emax).reshape(values.shape)), emax

    def backward(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives in p and in q of functions that have these `slopes` in v."""
        inverse, count = self._inverse.swapaxes(1, 2), slopes.shape[-1]
        first = self._by_state(inverse, slopes)
        in_q = self._solve(self._moves.swapaxes(1, 2) @ first.reshape(len(first), -1, count), True)
        multipliers = first + self._by_state(inverse, self._ccp[..., None] * in_q[:, :, None])
        return self._by_state(self._effects.swapaxes(1, 2), multipliers), in_q


class _GameEnvironment(Environment):
    """Differentiates an equilibrium of `game`, which a subclass finds with one of the games' solvers."""

    def __init__(self, game: Game, solver: EquilibriumSolver | Path, support: Support) -> None:
        super().__init__(solver.cells, support)
        self.game, self.theta, self._cells = game, np.zeros(game.n_parameters), solver.cells
        kind = _SingleHessians if isinstance(self._quick, SinglePoints) else _Hessians
        hessians = kind(points=self._quick, by_cell=self._hessians, for_game=solver.equations.hessians)
        solver.equations.set_hessians = partial(_set_hessians, hessians)
        self._jacobian = Jacobian(game)
        players, states, _ = game.shape
        self.places = np.arange(self.size).reshape(players, -1)[:, :states]

    @abstractmethod
    def _find_equilibrium(self) -> bool:
        """Leave the equilibrium at `theta` in the cells, and return whether one was found."""

    def solve(self, theta: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> bool:
        self.theta = theta[:-1]
        self._set_shocks(offsets, weights)
        if not self._find_equilibrium():
            return False
        self.emax = self._cells.emax.copy()
        return True

    def differentiate(self) -> None:
        """Renew the direct effects, and factor the linearised equations at the equilibrium."""
        # The solver has added a level to the cells' Emax, but direct effects need that of the cells' values.
        fixed_points.emax_pass(self._exact, 0, self.size)
        fixed_points.differentiate(self._quick, self._hessians)
        self._effects.renew(np.ones(self.size, bool))  # rivals respond in all states, watched or not
        ccp, emax, hessians = (array[self.places] for array in (self.ccp, self.emax, self._hessians))
        self._linearised = _Linearised(self._jacobian(self.theta, ccp, emax), ccp, hessians)

    def _by_cell(self, table: np.ndarray) -> np.ndarray:
        """Turn an array (player, state, ...) into one by cell, with zeros in the padding."""
        found = np.zeros((self.size, *table.shape[2:]))
        found[self.places] = table
        return found

    def propagate(self, theta: np.ndarray, offsets: np.ndarray, direct: np.ndarray) -> Tangents:
        given, count = theta.shape[1], theta.shape[1] + direct.shape[1]
        effects, payoffs = np.zeros((self.size, self.width, count)), np.zeros((*self.game.shape, count))
        effects[..., given:] = direct.reshape(self.size, self.width, -1)
        payoffs[..., :given] = self._linearised.features @ theta[:-1] + offsets
        own = effects[self.places]
        values, emax = map(self._by_cell, self._linearised.forward(payoffs, own[:, :, :-1], own[:, :, -1]))
        return Tangents(self._hessians @ values + effects[:, :-1], emax, values)

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        in_p, in_q = map(self._by_cell, self._linearised.backward((self._hessians @ slopes)[self.places]))
        return np.concatenate([slopes + in_p, in_q[:, None]], axis=1).reshape(-1, slopes.shape[-1])


class AnchoredEquilibrium(_GameEnvironment):
    """Finds the equilibrium that the likelihood takes the markets to play."""

    def __init__(self, game: Game, support: Support) -> None:
        self.solver = EquilibriumSolver(game, LOGIT, 0)
        super().__init__(game, self.solver, support)

    def forget(self) -> None:
        self.solver.problem.relative[:] = 0

    def _find_equilibrium(self) -> bool:
        """Solve roughly from the anchor, and finish with Newton's method in double precision.

        Only the players' own problems start from the last solve, and those have one solution each.
        """
        problem, equations = self.solver.problem, self.solver.equations
        problem.theta[:], problem.tolerance, self._pass.rough = self.theta, _ROUGH, True
        is_near = problem.solve(False)
        self._pass.rough = False
        if not (is_near and newton(equations, _FINE, _MOST_FINE_PASSES)):
            return False
        restore_level(equations)
        return True


class FollowedEquilibrium(_GameEnvironment):
    """Follows a counterfactual's equilibrium from the `baseline`, which must just have been solved.

    Where the path stalls there is no solution, so a search treats the point as one that it cannot reach.
    """

    def __init__(self, game: Game, support: Support, baseline: AnchoredEquilibrium) -> None:
        self._baseline, self._path = baseline, Path(baseline.game, game, LOGIT, 0)
        super().__init__(game, self._path, support)

    def forget(self) -> None:
        """Do nothing, since every path starts from the baseline."""

    def _find_equilibrium(self) -> bool:
        arrived = self._path.follow(self._baseline.solver.values(), self._baseline.theta, self.theta) == 1
        self.stalls += not arrived
        return arrived


def game_environments(games: list[Game], support: Support) -> list[Environment]:
    """Return the environment of the baseline, which comes first, and of each counterfactual's game."""
    baseline = AnchoredEquilibrium(games[0], support)
    return [baseline, *(FollowedEquilibrium(game, support, baseline) for game in games[1:])]
