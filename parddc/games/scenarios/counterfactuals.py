"""Solves a counterfactual game by following each draw's equilibrium from the baseline."""

from collections.abc import Iterator

import numpy as np

from parddc.games.game import Game
from parddc.games.scenarios.following import Path
from parddc.games.solving.solver import EquilibriumSolver, set_shocks
from parddc.likelihood.solver import Solutions, probabilities_for
from parddc.linear.matrices.transitions import set_probabilities
from parddc.model.parameters.draws import Draws
from parddc.shocks.family import Family


class Follower:
    """Solves a changed game at many draws. It has working memory, so each thread needs its own."""

    def __init__(self, game: Game, changed: Game) -> None:
        self._game, self._changed = game, changed
        self._solvers: dict[Family, tuple[EquilibriumSolver, Path]] = {}

    def _solvers_for(self, draws: Draws) -> tuple[EquilibriumSolver, Path]:
        """Return the baseline's solver and the path, for these draws' family and with room for components."""
        family, components = draws.family, draws.weights.shape[1]
        if family not in self._solvers or components > len(self._solvers[family][0].cells.weights):
            solver = EquilibriumSolver(self._game, family, components)
            self._solvers[family] = solver, Path(self._game, self._changed, family, components)
        return self._solvers[family]

    def shares(self, before: Draws, after: Draws) -> Iterator[float]:
        """Follow each draw in turn, and yield the share of the way covered, or NaN without a baseline.

        A draw's equilibrium is found in the baseline game at its row of `before`, and followed to the changed
        game at its row of `after`. The share is 1 unless the path stalls.
        """
        solver, path = self._solvers_for(before)
        probabilities = probabilities_for(self._game, before.transition_probabilities, len(before.theta))
        for row, theta in enumerate(before.theta):
            for cells in (solver.cells, path.cells):
                set_shocks(cells, before, row)
            if probabilities.size:
                set_probabilities(solver.equations.transitions, probabilities[row])
            # The logit has no components. A mixture without any is a draw that is missing.
            has_shocks = solver.cells.m > 0 or before.weights.size == 0
            if not (has_shocks and solver.solve(theta)):
                yield np.nan
                continue
            sampled = before.transition_probabilities[row]
            yield path.follow(solver.values(), theta, after.theta[row], sampled if sampled.size else None)

    def solve_many(self, draws: Draws, scale: np.ndarray, chained: bool, baseline: Draws) -> Solutions:
        """Return the changed game's equilibria at `draws`, which are NaN where a path stalls.

        Each is followed from the equilibrium at the same row of `baseline`. `scale` and `chained` belong to
        the interface of a single agent's solver, and are not used.
        """
        path, n = self._solvers_for(baseline)[1], len(draws.theta)
        ccp = np.full((n, *self._changed.shape), np.nan)
        emax, solved = np.full(ccp.shape[:-1], np.nan), np.zeros(n, bool)
        for row, share in enumerate(self.shares(baseline, draws)):
            if share == 1:
                ccp[row], emax[row], solved[row] = path.ccp(), path.emax(), True
        return Solutions(ccp, emax, np.where(solved, 0.0, np.nan), solved)
