"""Registers a game's own version of everything that the rest of parddc does differently for it.

Each is a `functools.singledispatch` function of a lower layer, whose default serves a single agent.
"""

from collections.abc import Mapping

import numpy as np

from parddc.data.reading import fitted_to
from parddc.data.tables.panel import read_panel
from parddc.first_stages.estimation import estimate_with
from parddc.games.game import Game
from parddc.games.laws import estimate_market_laws
from parddc.games.outcomes import read_over_players, tabulate_over_players
from parddc.games.panels import read_markets
from parddc.games.scenarios.counterfactuals import Follower
from parddc.games.scenarios.environments import game_environment
from parddc.games.simulation import simulated_markets
from parddc.games.solving.anchor import anchored, pseudo_likelihood_fit
from parddc.games.solving.equilibria import solve_game
from parddc.games.solving.solver import EquilibriumSolver
from parddc.likelihood.observations import first_estimate, pooled_likelihood, quickest_pooled_likelihood
from parddc.likelihood.problem import Likelihood
from parddc.likelihood.simulated.panels import simulated_columns
from parddc.likelihood.solver import solution_of
from parddc.model.reduction import merged
from parddc.outcomes.environments.environment import environment_of
from parddc.outcomes.expansion import outcome_reader, tabulated
from parddc.outcomes.of_draws import scenario_solver
from parddc.shocks.family import Family

read_panel.register(Game, read_markets)
estimate_with.register(Game, estimate_market_laws)
fitted_to.register(Game, anchored)
solution_of.register(Game, solve_game)
simulated_columns.register(Game, simulated_markets)
merged.register(Game, lambda game: None)
tabulated.register(Game, tabulate_over_players)
outcome_reader.register(Game, read_over_players)
environment_of.register(Game, game_environment)
scenario_solver.register(Game, lambda game, case: Follower(game, case.model))


@quickest_pooled_likelihood.register
def _quickest_likelihood(
    game: Game, counts: np.ndarray, family: Family, components: int, fixed: Mapping[str, float]
) -> Likelihood:
    return EquilibriumSolver(anchored(game, counts), family, components, counts, fixed).problem


@pooled_likelihood.register
def _likelihood(game: Game, counts: np.ndarray, family: Family, components: int, prune: bool) -> Likelihood:
    return _quickest_likelihood(game, counts, family, components, {})


@first_estimate.register
def _first_estimate(game: Game, counts: np.ndarray) -> np.ndarray:
    return pseudo_likelihood_fit(game, counts).theta
