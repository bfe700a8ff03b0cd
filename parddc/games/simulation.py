"""Draws markets from an equilibrium."""

from dataclasses import replace

import numpy as np

from parddc.games.game import Game
from parddc.games.profiles import choices_in, profile_chances
from parddc.likelihood.simulated.panels import simulated_columns
from parddc.likelihood.simulated.spells import Spells
from parddc.likelihood.solver import Solution
from parddc.model.labels import has_numerals


def simulated_markets(
    game: Game, solution: Solution, first: np.ndarray, spells: Spells, generator: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return the columns of states and of each player's choice: its number, or a name that is one."""
    of_market = replace(solution, model=game.joint, ccp=profile_chances(solution.ccp))
    columns = simulated_columns(game.joint, of_market, first, spells, generator)
    made = choices_in(len(game.players), game.n_choices)[:, columns["choice"]]
    if has_numerals(game.choices):
        made = np.array(game.choices)[made]
    by_player = dict(zip(game.players, made, strict=True))
    return {"state": columns["state"], **by_player, **{name: columns[name] for name in game.states}}
