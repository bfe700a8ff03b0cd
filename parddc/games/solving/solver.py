"""Builds a game's compiled likelihood, and solves for its equilibria from Python."""

from collections.abc import Mapping
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from parddc.games.game import Game
from parddc.games.solving import newton
from parddc.games.solving.equations import set_beliefs
from parddc.games.solving.layout import LastSolution, by_cell, by_payoff, close_choices, new_equations
from parddc.games.solving.linearised import invert
from parddc.games.solving.rows import DistinctRows
from parddc.jit.structs import indices, zeros
from parddc.jit.team import Team
from parddc.likelihood.compiled import MOST_NEWTON_STEPS, TOLERANCE
from parddc.likelihood.counts import log_likelihood
from parddc.likelihood.problem import Likelihood, evaluate
from parddc.linear.system import System
from parddc.model.parameters.draws import Draws
from parddc.shocks.cells import Cells
from parddc.shocks.family import Family
from parddc.support.memory import require

_rows: WeakKeyDictionary[Game, DistinctRows] = WeakKeyDictionary()


def equal_chances(game: Game) -> np.ndarray:
    """Return the probabilities that treat all available choices alike."""
    return game.available / game.available.sum(axis=-1, keepdims=True)


def anchor_of(game: Game) -> np.ndarray:
    """Return the game's anchor, or equal probabilities if it has none."""
    return equal_chances(game) if game.anchor is None else game.anchor


def set_shocks(cells: Cells, draws: Draws, row: int = 0) -> None:
    """Give the cells the components of one draw."""
    used = ~np.isnan(draws.weights[row])
    cells.m = m = int(used.sum())
    if m:
        cells.weights[:m], cells.scales[:m] = draws.weights[row, used], draws.scales[row, used]
        cells.locations[:m] = draws.locations[row, used]


class EquilibriumSolver(LastSolution):
    """Finds a game's anchored equilibrium. It has working memory, so each thread needs its own.

    Its `problem` is the likelihood of `counts`, whose `theta` holds the parameters that are not `fixed`. A
    game without an anchor starts from equal chances.
    """

    def __init__(
        self,
        game: Game,
        family: Family,
        components: int,
        counts: np.ndarray | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        fixed = fixed or {}
        require(8 * game.features.size + 8 * game.n_states**2, "One solver of the game", "Use fewer states")
        rows = _rows.get(game) or _rows.setdefault(game, DistinctRows(game))
        counts = np.zeros(game.shape) if counts is None else counts
        super().__init__(new_equations(counts, rows, family, components), game.shape)
        equations, cells = self.equations, self.cells
        equations.transitions.discount = game.discount
        equations.transitions.weights[:] = game.discount * rows.chances(None)
        close_choices(equations, ~game.available)

        free = [name not in fixed for name in game.parameters]
        held = game.features @ np.array([[fixed.get(name, 0.0)] for name in game.parameters])
        places = equations.width * np.arange(len(game.players))[:, None] + np.arange(game.n_states)
        self.problem = problem = Likelihood(
            cells=cells,
            system=System(transitions=equations.transitions, reference=-1),
            team=Team(),
            parts=1,
            places=indices(places.ravel()),
            theta=zeros(sum(free)),
            d_theta=zeros(sum(free)),
            values=cells.values.ravel(),
            ccp=cells.ccp.ravel(),
            d_values=cells.d_values.ravel(),
            relative=zeros(len(cells.emax)),
            features=by_payoff(np.concatenate([game.features[..., free], held], axis=-1)),
            tolerance=TOLERANCE,
            gradient_tolerance=TOLERANCE,
            most_steps=MOST_NEWTON_STEPS,
            discount=game.discount,
            log_likelihood=partial(log_likelihood, cells),
            differentiate=partial(family.differentiate, cells),
        )
        if family.add_adjoint_terms:
            problem.add_adjoint_terms = partial(family.add_adjoint_terms, cells)
        self._anchored = anchored = newton.Anchored(
            problem=problem,
            equations=equations,
            anchor=zeros(len(equations.values)),
            flows=zeros(len(equations.payoffs)),
        )
        problem.solve = partial(newton.solve, anchored)
        problem.solve_adjoint = partial(newton.solve_adjoint, anchored)
        problem.evaluate = partial(evaluate, problem)
        self.set_anchor(anchor_of(game))

    def set_anchor(self, ccp: np.ndarray) -> None:
        """Seek equilibria from these probabilities (player, state, choice) from now on."""
        anchor, equations = self._anchored.anchor, self.equations
        anchor[:] = by_cell(ccp)
        set_beliefs(equations, anchor)
        invert(equations, 0, anchor, equations.inverses[0])

    def solve(self, theta: np.ndarray) -> bool:
        """Return whether an equilibrium was found at `theta`, under the shocks that the cells hold."""
        self.problem.theta[:] = theta
        self.problem.relative[:] = 0.0
        return bool(newton.solve(self._anchored, False))
