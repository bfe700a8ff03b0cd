"""Computes the logit's probabilities and their derivatives, as its fit needs them.

The compiled solver serves any model, but holds its own copy of the features, and the slopes that it finds by
finite differences are as large again. A large static model has closed forms, which need neither.
"""

import numpy as np

from parddc.errors import SolveError
from parddc.inference.logit.newton import STEP
from parddc.inference.logit.static import LEAST_USABLE, UNSOLVED, OddsSlopes, StaticLogit
from parddc.likelihood.bellman.pruning import periods_that_look_ahead
from parddc.likelihood.observations import Observations
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.support.memory import require

LEAST_CLOSED_FORM = 10_000  # features in the visited states; with fewer, either solver takes milliseconds


class CompiledLogit:
    """Solves any model with logit shocks, wherever its observations need it. Not thread-safe."""

    def __init__(self, observations: Observations) -> None:
        self._choices = observations.model.n_choices
        self._solver = Solver(observations.model, observations, prune=True)

    def probabilities(self, theta: np.ndarray) -> np.ndarray:
        """Return the choice probabilities in the model's shape. They are NaN if it cannot be solved."""
        return self._solver.solve_many(Draws.of(theta, None, self._choices)).ccp[0]

    def gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, or raise `SolveError`."""
        result = self._solver.gradient(theta)
        return result.loglik, result.theta

    def odds_slopes(
        self, theta: np.ndarray, states: np.ndarray, ccp: np.ndarray, directions: np.ndarray
    ) -> OddsSlopes:
        """Return the log odds' slopes along the columns of `directions`, by central differences at `theta`.

        They are those of the flat `states`, whose probabilities (state, choice) are `ccp`.
        """
        require(8 * ccp.size * directions.shape[1], "The logit's scores", "Use fewer states or features")
        slopes, likeliest = np.empty((directions.shape[1], *ccp.shape)), ccp.argmax(axis=1)[:, None]
        for own, step in zip(slopes, STEP * directions.T, strict=True):
            up, down = (probabilities_in(states, self, theta + sign * step) for sign in (1, -1))
            usable = np.minimum(up, down) > LEAST_USABLE
            change = np.log(np.divide(up, down, out=np.ones_like(up), where=usable))
            own[:] = usable * (change - np.take_along_axis(change, likeliest, 1)) / (2 * STEP)
        return lambda block: slopes[:, block].transpose(1, 2, 0)


def probabilities_in(
    states: np.ndarray, solver: CompiledLogit | StaticLogit, theta: np.ndarray
) -> np.ndarray:
    """Return the probabilities (state, choice) in these flat, visited `states`, or raise `SolveError`."""
    ccp = solver.probabilities(theta)
    ccp = ccp.reshape(-1, ccp.shape[-1])[states]
    if np.isnan(ccp).any():
        raise SolveError(UNSOLVED)
    return ccp


def logit_solver(observations: Observations) -> CompiledLogit | StaticLogit:
    """Return the closed form for a large static model, and otherwise the compiled solver."""
    model = observations.model
    looks_ahead = periods_that_look_ahead(model) if model.horizon else model.discount
    size = np.count_nonzero(observations.counts.sum(axis=-1)) * model.n_choices * model.n_parameters
    has_closed_form = observations.pooled and not (looks_ahead or model.nonlinear)
    return (StaticLogit if has_closed_form and size >= LEAST_CLOSED_FORM else CompiledLogit)(observations)
