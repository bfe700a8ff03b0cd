"""Chooses the `Environment` that solves a model. The search for bounds asks nothing else about its kind."""

from collections.abc import Sequence

import numpy as np

from parddc.games.game import Game
from parddc.inference.sensitivity.agent_environment import AgentEnvironment
from parddc.inference.sensitivity.environment import Environment
from parddc.inference.sensitivity.game_environment import game_environments
from parddc.inference.sensitivity.support import Support
from parddc.model.model import Model

Mask = np.ndarray | None  # of the cells that a model's solution is needed from; None stands for all


def environments_of(models: Sequence[Model], support: Support, needed: Sequence[Mask]) -> list[Environment]:
    """Return an environment for the baseline, which comes first, and for each other model.

    They must be solved in this order, with the same shocks.
    """
    if games := [model for model in models if isinstance(model, Game)]:
        return game_environments(games, support)
    return [AgentEnvironment(model, support, mask) for model, mask in zip(models, needed, strict=True)]
