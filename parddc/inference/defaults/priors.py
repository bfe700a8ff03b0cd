"""Chooses default priors. Each scales with its feature, so units change no outcome's posterior.

They are stated for shocks of the logit's size and multiplied by `unit`, that size in the payoffs' units.
Each is widened, where need be, to hold the logit estimate comfortably.
"""

import numpy as np

from parddc.inference.defaults.reference import ReferenceFit
from parddc.model.model import Model

EFFECT_SD = 4.0  # of the change in log odds from one standard deviation of a feature
LOCATION_SD = 2.0  # of a component's location, in units of the logit's scale


def feature_spread(model: Model, parameter: int) -> float:
    """Return the size of a feature's variation, by the first of these measures that is not zero.

    The variation over states of its differences between choices; those differences themselves; its variation
    over all cells; the variation of its terminal values.
    """
    feature, available = model.features[..., parameter], model.payoff_cells
    feature, available = feature.reshape(-1, model.n_choices), available.reshape(-1, model.n_choices)
    options = available.sum(axis=1, keepdims=True)
    compared = available & (options > 1)
    # For two choices this is plus or minus their difference.
    gaps = 2 * (feature - feature.sum(axis=1, keepdims=True) / options) * compared
    varying = gaps - gaps.sum(axis=0) / np.maximum(compared.sum(axis=0), 1)
    terminal = model.terminal_features[:, parameter]
    size = max(np.abs(feature).max(), np.abs(terminal).max())
    for values in (varying[compared], gaps[compared], feature[available], terminal):
        if values.size and values.std() > 1e-10 * size:
            return float(values.std())
    return 0.0


def parameter_prior(spread: float, parameter: int, reference: ReferenceFit | None) -> list[list[float]]:
    """Return the prior of a coefficient whose feature has this `spread`, as one row (weight, mean, sd)."""
    if reference is None:
        return [[1.0, 0.0, EFFECT_SD / spread]]
    error = np.sqrt(np.nan_to_num(reference.covariance[parameter, parameter]))
    reach = abs(reference.theta[parameter]) + 2 * error
    return [[1.0, 0.0, float(max(reference.unit * EFFECT_SD / spread, 2 * reach))]]


def mean_errors(reference: ReferenceFit, held: list[int]) -> np.ndarray:
    """Return the standard errors of the shocks' means, when the coefficients `held` set the scale."""
    return reference.held_mean_errors[held[0]] if held else reference.mean_errors


def shock_priors(
    reference: ReferenceFit | None, held: list[int], least: float = 0
) -> dict[str, list[list[float]]]:
    """Return the priors of the components' locations and log scales. `least` bounds the locations' sd."""
    if reference is None:
        return {"location": [[1.0, 0.0, LOCATION_SD]], "log_scale": [[1.0, 0.0, 1.0]]}
    reach = np.hypot(reference.means, 2 * mean_errors(reference, held)).max()
    return {
        "location": [[1.0, 0.0, float(max(reference.unit * LOCATION_SD, reach, least))]],
        "log_scale": [[1.0, float(np.log(reference.unit)), 1.0]],
    }
