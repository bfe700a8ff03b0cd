"""Computes one reported quantity from solved models.

The searches solve models themselves, exactly at one point and to first order at many points beside it. A
`SearchedQuantity` tells them which models to solve, and turns the solutions into the quantity. So one rule
gives both values and slopes, whatever the outcome.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from parddc.likelihood.nonlinear.expressions import move_probabilities
from parddc.likelihood.solver import Solutions
from parddc.model.model import Model
from parddc.outcomes.declared import Outcome
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.expectations.solved import Solved
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.python_outcomes import python_values
from parddc.outcomes.reading import Code, Reading

# Choice probabilities (row, *model.shape), and Emax (row, *model.shape[:-1]) in units of the raw shocks
RawSolution = tuple[np.ndarray, np.ndarray]


class Reported(NamedTuple):
    """Holds points in the reported normalisation, one a row."""

    theta: np.ndarray
    scale: np.ndarray
    added: np.ndarray  # the shocks' means that no intercept can take, less that of choice 0
    terminal_scale: np.ndarray  # the factor that reports terminal values given as numbers
    transition_probabilities: np.ndarray  # those that are sampled, if any are
    mixture: Callable[[int], Any] | None = None  # a row's shocks, which only an outcome in Python needs


class SearchedQuantity:
    """Computes a parameter, the scale, an added intercept, a type's share or an outcome. Not thread-safe.

    `models` are the baseline, then any others that the quantity reads. The `name` None stands for the
    constant zero, which serves a search that only fits the data.
    """

    def __init__(
        self, model: Model, estimands: Estimands, normalisation: Normalisation, name: str | None
    ) -> None:
        self._name, self._added = name, normalisation.added
        is_outcome = name is not None and name not in model.parameters and estimands.knows(name)
        self._reading = Reading(model, estimands, [name] if name and is_outcome else [])
        self._cases = self._reading.cases
        self.models = [case.model for case in self._cases]

    def reads(self, index: int) -> bool:
        """Return whether the quantity depends on the solution of this one of `models`."""
        return self._cases[index].is_read

    def needed(self, index: int, observed: np.ndarray) -> np.ndarray | None:
        """Return a mask of the cells from which all that is read can follow, or None if any may be read.

        The baseline's includes the mask `observed`, which the likelihood reads.
        """
        mask = self._cases[index].needed
        return mask if index or mask is None else mask | observed

    def theta(self, index: int, reported: np.ndarray) -> np.ndarray:
        """Return the parameters of one of `models`, from rows of the baseline's."""
        return self._cases[index].theta(reported) if index else reported

    def transitions(self, index: int, sampled: np.ndarray) -> np.ndarray:
        """Return the sampled transition probabilities that one of `models` takes, from the baseline's."""
        return sampled if self._cases[index].samples_transitions else sampled[:, :0]

    def _solved(self, index: int, points: Reported, ccp: np.ndarray, emax: np.ndarray) -> Solved:
        """Return a model's solution as outcomes take it, in reported units."""
        theta = self.theta(index, points.theta)
        moves = self.transitions(index, points.transition_probabilities)
        if not moves.size:
            moves = move_probabilities(self.models[index], theta)
        return Solved(ccp, (points.scale * emax.T).T, theta, moves)

    def _arguments(
        self, points: Reported, solutions: Sequence[RawSolution | None]
    ) -> tuple[np.ndarray, list[Solved | None], Code]:
        """Return what a `Reading` takes: the parameters, each model's solution, and a function.

        That function evaluates outcomes written in Python on the solution of one of `models`.
        """
        solved = [each and self._solved(index, points, *each) for index, each in enumerate(solutions)]

        def code(outcomes: Mapping[str, Outcome], index: int) -> dict[str, np.ndarray]:
            here = solved[index]
            assert here
            draws: Any = points._replace(theta=here.theta.copy())
            found = Solutions(here.ccp, here.emax, points.scale, np.ones(len(points.scale), dtype=bool))
            return python_values(outcomes, self.models[index], draws, points.terminal_scale, found)

        return points.theta, solved, code

    def _without_solving(self, points: Reported) -> np.ndarray:
        """Return the values of a quantity that is no outcome."""
        name, model = self._name, self.models[0]
        if name is None:
            return np.zeros(len(points.scale))
        if name == "scale":
            return points.scale
        if name in model.parameters:
            return points.theta[:, model.parameters.index(name)]
        if model.types and name in model.types.share_names:
            return model.types.shares(model.parameters, points.theta)[name]
        return points.added[:, self._added[name] - 1]

    def __call__(self, points: Reported, solutions: Sequence[RawSolution | None]) -> np.ndarray:
        """Return the quantity at each point. A model that is not read needs no solution."""
        if not self._reading.names:
            return self._without_solving(points)
        (values,) = self._reading(*self._arguments(points, solutions)).values()
        return np.broadcast_to(values, points.scale.shape)

    def with_size(self, point: Reported, solutions: Sequence[RawSolution | None]) -> tuple[float, float]:
        """Return the quantity at one point, and the size of its terms, which tells a change from rounding."""
        if not self._reading.names:
            value = self._without_solving(point).item()
            return value, abs(value)
        ((values, sizes),) = self._reading.with_sizes(*self._arguments(point, solutions)).values()
        return values.item(), sizes.item()
