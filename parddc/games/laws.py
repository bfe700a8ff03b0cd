"""Estimates a game's laws of motion from a panel of markets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parddc.data.keys import TransitionKeys
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.first_stages.drivers import stated_regressors
from parddc.first_stages.estimation import estimate_with
from parddc.first_stages.pooling import Pooling
from parddc.games.game import Game
from parddc.model.model import Model


def _with_defaults(game: Game, keys: TransitionKeys) -> TransitionKeys:
    """Return the keys with a game's defaults: its shared variables, given all that their stated law reads.

    A single agent's default, a law for every state and choice, would leave most of a game's laws without
    data.
    """
    if keys.variables is None:
        if not game.shared:
            raise InputError("This game has no shared variable. Name those to estimate with `variables`.")
        keys = keys.model_copy(update={"variables": list(game.shared)})
    if keys.given is None and keys.estimate == "frequencies":
        keys = keys.model_copy(update={"given": stated_regressors(Pooling(game.joint, keys))})
    return keys


def estimate_market_laws(game: Game, data: Data, laws: Sequence[TransitionKeys]) -> Model:
    """Return the game with these laws estimated. A market's move counts once, however many players it has."""
    market = game.joint.replace()
    market.first_stages = game.first_stages
    moves = replace(data, counts=np.zeros(market.shape))
    market = estimate_with(market, moves, [_with_defaults(game, keys) for keys in laws])
    estimated = game.replace(transitions=market.transitions, transition_prior=market.transition_prior)
    estimated.first_stages = market.first_stages
    return estimated
