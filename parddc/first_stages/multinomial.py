"""The maximum likelihood estimate of a multinomial logit, by Newton's method.

The regressors may be collinear, and no outcome is singled out as a base. So the search runs only in those
directions of the coefficients that change some row's chances. If the regressors separate the outcomes, the
maximum lies at infinity (Albert and Anderson, 1984), and the search ends once the chances are at their limit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from parddc.errors import InputError

# Information is measured against that at equal chances, and the log-likelihood is a mean over moves.
_COLLINEAR = 1e-11  # of the largest information; rounding is near 1e-15
_SEPARATED = 1e-9  # below the information that one move in a hundred million gives
_LEAST_CURVATURE = 1e-14  # a hundred times rounding
_CONVERGED = 1e-16  # twice the gain that a step promises
_ROUNDING = 1e-14  # of the log-likelihood
_MOST_STEPS = 300  # under separation, a step adds about one to the log odds


class Fit(NamedTuple):
    """The estimate. Arrays are by (regressor, outcome)."""

    coefficients: np.ndarray
    loadings: np.ndarray  # (regressor, outcome, coordinate): uncorrelated changes of one standard error
    unseen: np.ndarray  # a random change among those that alter the chances of no row
    separated: bool
    loglik: float


def _information(design: np.ndarray, totals: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the sum over rows of total * (x x') ⊗ (diag(p) - p p')."""
    width = chances.shape[1]
    outer = (design[:, :, None] * (np.sqrt(totals)[:, None] * chances)[:, None]).reshape(len(design), -1)
    information = -outer.T @ outer
    for j in range(width):
        information[j::width, j::width] += (design.T * (totals * chances[:, j])) @ design
    return information


def fit_multinomial(design: np.ndarray, counts: np.ndarray, allowed: np.ndarray) -> Fit:
    """Fit a multinomial logit to `counts` (row, outcome), among the outcomes that each row has `allowed`.

    `design` is (row, regressor), and the regressors should be of order one.
    """
    size, shape = counts.sum(), (design.shape[1], counts.shape[1])
    shares, totals = counts / size, counts.sum(axis=1) / size
    # Search in a basis of the directions that matter, scaled to unit information at equal chances.
    values, vectors = np.linalg.eigh(_information(design, totals, allowed / allowed.sum(axis=1)[:, None]))
    free = values > _COLLINEAR * values.max(initial=1.0)
    basis = vectors[:, free] / np.sqrt(values[free])

    def evaluated(point: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(np.where(allowed, design @ (basis @ point).reshape(shape), -np.inf), axis=1)
        return float(shares[allowed] @ logs[allowed]), np.exp(logs)

    point = np.zeros(basis.shape[1])
    loglik, chances = evaluated(point)
    for _ in range(_MOST_STEPS):
        curvatures, axes = np.linalg.eigh(basis.T @ _information(design, totals, chances) @ basis)
        gradient = basis.T @ (design.T @ (shares - totals[:, None] * chances)).ravel()
        step = axes @ (axes.T @ gradient / np.maximum(curvatures, _LEAST_CURVATURE))
        while (trial := evaluated(point + step))[0] < loglik - _ROUNDING:
            step /= 2
        point += step
        loglik, chances = trial
        if gradient @ step < _CONVERGED:
            break
    else:
        raise InputError('The logit did not converge. Name fewer variables in `given`, or use "frequencies".')

    finite = curvatures > _SEPARATED
    loadings = basis @ axes[:, finite] / np.sqrt(size * curvatures[finite])
    unseen = vectors[:, ~free] @ np.random.default_rng(0).standard_normal(np.count_nonzero(~free))
    return Fit(
        (basis @ point).reshape(shape),
        loadings.reshape(*shape, loadings.shape[1]),
        unseen.reshape(shape),
        not finite.all(),
        size * loglik,
    )
