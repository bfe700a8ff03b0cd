"""Lays out a model's compiled solver for the searches: equivalent states merged, and unread cells dropped.

A *cell* is a state in one period, or a class of such that the solver need not tell apart. Each search puts
its own Emax pass into the solver, and linearises around the solution in its own way.
"""

from typing import NamedTuple

import numpy as np

from parddc.likelihood.compiled import new_likelihood
from parddc.likelihood.problem import Likelihood
from parddc.model.model import Model
from parddc.model.reduction import merged
from parddc.shocks.family import Family


class SolverLayout(NamedTuple):
    """Holds a solver, and says where it keeps each state.

    problem  solves `model`, which is the one given or a smaller one with the same solution
    places   the cell of each ([period,] state) of the given model, or the number of cells if it was dropped
    """

    problem: Likelihood
    model: Model
    places: np.ndarray


def lay_out(model: Model, family: Family, components: int, needed: np.ndarray | None) -> SolverLayout:
    """Return a solver for the cells that the mask `needed` can lead to, or for all if that is None."""
    shape = model.shape[:-1]
    classes = np.arange(model.available.size // model.n_choices)
    if model.discount and (found := merged(model)):
        model, classes = found
        needed = None
    marks = np.zeros(model.shape) if needed is None else needed.astype(float)
    problem = new_likelihood(model, marks, family, components, prune=needed is not None)
    return SolverLayout(problem, model, problem.places.astype(int)[classes].reshape(shape))
