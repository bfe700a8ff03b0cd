"""States the illness experiment of Norets and Shimizu: its true values, samples and priors."""

from typing import Any

import numpy as np

from parddc.builtin.illness import gilleskie
from parddc.data.observed import Data
from parddc.data.reading import as_data
from parddc.likelihood.simulated.panels import simulate
from parddc.likelihood.solver import log_likelihood
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.shocks.gumbel_mixture import Mixture

MODEL = gilleskie()
COUNTERFACTUALS = {"free_visits": {"visit_cost": 0}}
OUTCOMES = ("visits", "free_visits.visits")
INTERCEPTS = {"theta1": -1.25, "theta2": -0.83, "theta3": -2.08}
PEOPLE = 100
PERIODS = 8

# The true parameters and shocks, by the name of the shocks' distribution
TRUTHS: dict[str, tuple[dict[str, float], Mixture | None]] = {
    "mixture": (
        INTERCEPTS | {"theta6": 0.0469},
        Mixture([0.5568, 0.4432], [[-0.4683, 3.4628, -0.0914], [0.9798, -2.2437, 1.3496]], [3.7045, 0.6378]),
    ),
    "logit": (INTERCEPTS | {"theta6": 0.0058}, None),
}

# The tables [prior] and [parameters] of the main prior and the two sensitivity checks
PRIORS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "main": ({"location": [[1, 0, 2]], "log_scale": [[1, 0, 1]]}, {"theta6": {"prior": [[1, 0, 4]]}}),
    "check1": ({"location": [[1, 0, 3]], "log_scale": [[1, 0, 1]]}, {"theta6": {"prior": [[1, 0, 5]]}}),
    "check2": (
        {"location": [[0.5, 2, 2], [0.5, -3, 2]], "log_scale": [[0.4, 0, 1], [0.6, -1, 1]]},
        {"theta6": {"prior": [[1, 0, 3]]}},
    ),
}


def simulated(shocks: str, seed: int) -> Data:
    """Return a sample of the paper's size. Everyone starts in the first period of an illness."""
    panel = simulate(MODEL, *TRUTHS[shocks], units=PEOPLE, periods=PERIODS, start=1, seed=seed)
    return as_data(MODEL, panel)


def true_values(shocks: str) -> dict[str, float]:
    """Return every quantity at the truth, in the reported normalisation."""
    theta, mixture = TRUTHS[shocks]
    point = Draws.of(MODEL.theta_vector(theta), mixture, MODEL.n_choices)
    values = Quantities(MODEL, Estimands.resolve(MODEL, COUNTERFACTUALS)).scalars(point)
    return {name: float(value[0]) for name, value in values.items()}


def true_loglik(shocks: str, counts: np.ndarray) -> float:
    """Return the log-likelihood of the true choice probabilities."""
    return log_likelihood(MODEL, counts, *TRUTHS[shocks])
