"""Checks whether another equilibrium than the anchored one fits the data about as well.

Estimates and intervals are conditional on the branch of equilibria that the anchor picks. So at a few draws
the search starts again from other anchors, which are drawn from a Dirichlet distribution around the
frequencies.
"""

from typing import NamedTuple

import numpy as np

from parddc.games.game import Game
from parddc.games.solving.equilibria import SAME, as_probabilities
from parddc.games.solving.solver import EquilibriumSolver, anchor_of, set_shocks
from parddc.likelihood.problem import evaluate
from parddc.likelihood.solver import probabilities_for
from parddc.linear.matrices.transitions import set_probabilities
from parddc.model.parameters.draws import Draws

DRAWS = 20  # at which the search starts again
ANCHORS = 10  # at each draw
CLOSE = 5.0  # in log-likelihood: an equilibrium that is no further behind fits about as well
_COUNT_SHARE = 0.25  # so that anchors scatter twice as widely as frequencies do
_PRIOR_COUNT = 0.5  # Jeffreys' prior, so that states without data have a Dirichlet distribution


class Restarts(NamedTuple):
    """Holds what the searches from other anchors found."""

    draws: int  # at which they were made
    contested: int  # those at which another equilibrium fitted better, or came within `CLOSE`
    lead: float  # the most by which another's log-likelihood was above the anchored one's; -inf without any
    ccp: np.ndarray | None  # that equilibrium


def competing_equilibria(game: Game, counts: np.ndarray, draws: Draws, anchors: int = ANCHORS) -> Restarts:
    """Search for other equilibria at each of `draws`, and compare their fit with the anchored one's.

    Each draw gets so many random `anchors`. One at which the anchored equilibrium has no finite
    log-likelihood is skipped.
    """
    solver = EquilibriumSolver(game, draws.family, draws.weights.shape[1], counts)
    random, problem = np.random.default_rng(0), solver.problem
    probabilities = probabilities_for(game, draws.transition_probabilities, len(draws.theta))

    def loglik_from(anchor: np.ndarray) -> float:
        solver.set_anchor(anchor)
        return evaluate(problem, False)

    tried, contested, lead, best = 0, 0, -np.inf, None
    for row, theta in enumerate(draws.theta):
        problem.theta[:] = theta
        set_shocks(solver.cells, draws, row)
        if probabilities.size:
            set_probabilities(solver.equations.transitions, probabilities[row])
        loglik = loglik_from(anchor_of(game))
        if not np.isfinite(loglik):
            continue
        own, closest = solver.ccp(), -np.inf
        for _ in range(anchors):
            masses = random.gamma(_COUNT_SHARE * counts + _PRIOR_COUNT)
            gain = loglik_from(as_probabilities(game, masses)) - loglik
            if gain > closest and np.abs(solver.ccp() - own).max() > SAME:
                closest = gain
                if gain > lead:
                    lead, best = gain, solver.ccp()
        tried += 1
        contested += bool(closest > -CLOSE)
    return Restarts(tried, contested, lead, best)
