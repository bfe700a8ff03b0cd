"""Computes each unit's posterior chance of each hidden type."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from parddc.errors import InputError
from parddc.inference.diagnostics.predictive import thinned_draws
from parddc.inference.predictions.prediction import solved_draws
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.store.folder import RunFolder

MOST_DRAWS = 2000  # that the chances are averaged over


def solutions_of(folder: RunFolder, draws: Draws) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each draw's choice probabilities, wherever the run's data need them, and its parameters."""
    observations = folder.target.observations
    solver = Solver(folder.target.model, observations, prune=True)
    refusal = f"{folder.path}: the model cannot be solved at some of the stored draws."
    yield from solved_draws(solver, draws, observations.counts.size, refusal)


def posterior_types(folder: RunFolder) -> list[tuple[str, list]]:
    """Return named columns with a row for each unit: its ids, and its posterior chance of each type."""
    model, observations = folder.target.model, folder.target.observations.typed
    if model.types is None or observations is None:
        raise InputError(f"The model of the run at {folder.path} has no hidden types to export.")
    draws = thinned_draws(folder, MOST_DRAWS)
    joints = (observations.joint(ccp, theta) for ccp, theta in solutions_of(folder, draws))
    chances = sum(softmax(joint, axis=1) for joint in joints) / len(draws.theta)
    names = [f"{model.hidden}_{value}" for value in model.types.values.tolist()]
    return [*observations.histories.ids.items(), *zip(names, np.transpose(chances).tolist(), strict=True)]
