"""The states of a model that has continuous variables or covariates, and so takes states from its data.

The grid's states come first. After them may come one for each point that the data show. Nothing leads into
those, so they change no value on the grid, and only the likelihood needs them.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from parddc.model.labels import state_variables
from parddc.model.states.covariates import Covariates
from parddc.model.states.grid import Grid


class AnnotatedStates(dict[str, np.ndarray]):
    """Maps each variable to its value in every state, and has attributes that say where those came from."""

    def changed(self, **changes: Any) -> Self:
        """Return a copy with other values of some arguments of the constructor."""
        return type(self)(**{"columns": self, **vars(self), **changes})


class ContinuousStates(AnnotatedStates):
    """The states of a model with grids or covariates.

    Attributes:
        grids: the continuous variables.
        observed: how many states, at the end, are points that the data show.
        formulas: the user's functions behind the model, if they are at hand.
        renumbered: whether the grid is finer than the user's, so that a state's number has lost its meaning.
        cautions: a warning for each variable whose grid is too coarse for its moves.
        covariates: the covariates' values.
    """

    def __init__(
        self,
        columns: Mapping[str, np.ndarray],
        grids: Mapping[str, Grid],
        observed: int = 0,
        formulas: Any = None,
        renumbered: bool = False,
        cautions: Mapping[str, str] | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        super().__init__(columns)
        self.grids, self.observed, self.covariates = dict(grids), observed, covariates
        self.formulas, self.renumbered, self.cautions = formulas, renumbered, dict(cautions or {})


def grids_of(states: Mapping[str, np.ndarray]) -> dict[str, Grid]:
    """Return the grid of each continuous variable."""
    return states.grids if isinstance(states, ContinuousStates) else {}


def covariates_of(states: Mapping[str, np.ndarray]) -> Covariates | None:
    """Return the covariates, if there are any."""
    return states.covariates if isinstance(states, ContinuousStates) else None


def fresh_of(states: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the covariates that are drawn afresh each period, with the combinations of their values."""
    covariates = covariates_of(states)
    return covariates.fresh if covariates else {}


def observed_points(states: Mapping[str, np.ndarray]) -> int:
    """Return how many states are observed points."""
    return states.observed if isinstance(states, ContinuousStates) else 0


def cautions_of(states: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """Return the warnings on grids that are too coarse."""
    return tuple(states.cautions.values()) if isinstance(states, ContinuousStates) else ()


def grid_states(states: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the states without the observed points."""
    if not (isinstance(states, ContinuousStates) and states.observed):
        return states
    return states.changed(columns={name: x[: -states.observed] for name, x in states.items()}, observed=0)


def checked_states(given: Any, n_states: int) -> dict[str, np.ndarray]:
    """Check `Model`'s argument `states`. An observed point may repeat a state of the grid."""
    variables = state_variables(given, n_states, n_states - observed_points(given))
    return given.changed(columns=variables) if isinstance(given, AnnotatedStates) else variables


def grid_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the changes to a model's arguments that drop its observed points."""
    if not (observed := observed_points(arguments["states"])):
        return {}
    grid, transitions = slice(-observed), arguments["transitions"]
    terminal, possible = arguments["terminal"], arguments["possible"]
    return {
        "states": grid_states(arguments["states"]),
        "transitions": [
            [matrix[grid, grid] for matrix in each] if isinstance(each, tuple) else each[grid, grid]
            for each in transitions
        ],
        "features": arguments["features"][..., grid, :, :],
        "available": arguments["available"][..., grid, :],
        "terminal": None if terminal is None else terminal[grid],
        "possible": None if possible is None or possible[:, grid].all() else possible[:, grid],
    }
