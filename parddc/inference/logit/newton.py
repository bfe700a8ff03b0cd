"""Runs Newton's method on an exact gradient, in coordinates where a unit step moves log odds by about one.

Each curvature is replaced by its absolute value, so that a step always leads uphill, and steps are halved
until they meet Armijo's condition.
"""

from collections.abc import Callable

import numpy as np

# Gives the mean log-likelihood of an observation, with its gradient in a basis.
MeanLoglik = Callable[[np.ndarray], tuple[float, np.ndarray]]

STEP = 1e-4  # of finite differences, in log odds
_MAX_ITERATIONS = 200
_MAX_HALVINGS = 25
_LEAST_CURVATURE = 1e-14  # keeps a flat direction from dividing by zero
_SUFFICIENT_GAIN = 1e-4  # the customary share of the linear prediction that Armijo's condition asks for
_NO_GAIN = 1e-14  # a change of the mean log-likelihood that is only rounding
# Lengths of steps, in log odds.
_LONGEST_STEP = 10.0
_SAFE_STEP = 1e-3  # a shorter one is taken untested, since its gain is lost in rounding
_LONG_STEP = 0.01  # if a longer one gains nothing, the likelihood has levelled off without a maximum


def curvature(
    mean_loglik: MeanLoglik, basis: np.ndarray, theta: np.ndarray, gradient: np.ndarray | None = None
) -> np.ndarray:
    """Return the negative Hessian, by forward differences from `gradient`, or else by central ones."""
    rows = np.empty((basis.shape[1],) * 2)
    for i, step in enumerate(STEP * basis.T):
        ahead = mean_loglik(theta + step)[1]
        rows[i] = (mean_loglik(theta - step)[1] - ahead) / 2 if gradient is None else gradient - ahead
    return (rows + rows.T) / (2 * STEP)


def maximise(
    mean_loglik: MeanLoglik,
    basis: np.ndarray,
    theta: np.ndarray,
    tolerance: float = 1e-6,
    exact: Callable[[np.ndarray], np.ndarray] | None = None,  # the negative Hessian, if it has a closed form
) -> tuple[np.ndarray, bool]:
    """Return where the steps from `theta` stop, and whether they had become shorter than `tolerance`.

    Steps are combinations of the columns of `basis` (parameter, direction), and are measured in those.
    """
    value, gradient = mean_loglik(theta)
    for _ in range(_MAX_ITERATIONS):
        hessian = exact(theta) if exact else curvature(mean_loglik, basis, theta, gradient)
        if not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(hessian)
        step = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        length = float(np.linalg.norm(step))
        if length < tolerance:
            return theta + basis @ step, True
        step *= min(1, _LONGEST_STEP / length)
        for _ in range(_MAX_HALVINGS):
            trial, slope = mean_loglik(theta + basis @ step)
            gains_enough = trial >= value + _SUFFICIENT_GAIN * gradient @ step
            if gains_enough or (length < _SAFE_STEP and np.isfinite(trial)):
                break
            step /= 2
        else:
            break
        gain = trial - value
        theta, value, gradient = theta + basis @ step, trial, slope
        if gain < _NO_GAIN and length > _LONG_STEP:
            break
    return theta, False
