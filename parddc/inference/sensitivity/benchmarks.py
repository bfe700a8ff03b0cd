"""Computes, as benchmarks, the KL divergence of some shocks' differences from the nearest logit's.

The nearest may have any locations and scale, which parameters would absorb. Adding Gumbel noise can only
shrink a divergence, so each of these is a lower bound on the distance that holds those shocks.
"""

import math
from functools import cache

import numpy as np
from scipy import optimize, stats
from scipy.special import logsumexp, softmax
from scipy.stats import qmc

from parddc.model.parameters.draws import Draws

# Each law, and its log density up to a constant
_LAWS = {
    "normal": (stats.norm(), lambda x: -x * x / 2),
    "Laplace": (stats.laplace(), lambda x: -np.abs(x)),
    "Student t(3)": (stats.t(3), lambda x: -2 * np.log1p(x * x / 3)),
}
_POINTS = 2048  # of the quasi-Monte Carlo integrals


def _uniform(dimensions: int, count: int = _POINTS) -> np.ndarray:
    return qmc.Sobol(dimensions, seed=0).random(count).T


def _logit_density(shocks: np.ndarray) -> np.ndarray:
    """Return the log density of differences of Gumbel variables, at those of `shocks` (choice, point)."""
    return math.lgamma(len(shocks)) - shocks.sum(axis=0) - len(shocks) * logsumexp(-shocks, axis=0)


def _divergence(shocks: np.ndarray, weights: np.ndarray, entropy: float) -> float:
    """Return the divergence of a law, from weighted points (choice, point) and its differences' entropy.

    It is the least cross-entropy over the logit's log scale x[0] and locations x[1:], less that entropy.
    """
    choices, gaps = len(shocks), shocks - shocks[0]
    gaps = gaps - (gaps @ weights)[:, None]
    spread = np.abs(gaps[1:]).mean(axis=0) @ weights

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = np.exp(x[0]) * gaps / spread
        shifted = scaled + np.r_[0, x[1:]][:, None]
        slopes = (1 - choices * softmax(-shifted, axis=0)) * weights
        value = -_logit_density(shifted) @ weights - (choices - 1) * (x[0] - np.log(spread))
        return value, np.r_[(slopes * scaled).sum() - (choices - 1), slopes[1:].sum(axis=1)]

    return max(float(optimize.minimize(loss, np.zeros(choices), jac=True).fun - entropy), 0.0)


@cache
def familiar(choices: int) -> dict[str, float]:
    """Return the divergence of each law: of two choices' difference, or of independent shocks on more.

    With two choices the integral is on a grid that widens in the tails, and otherwise on Sobol points.
    """
    found = {}
    for name, (law, log_density) in _LAWS.items():
        if choices == 2:
            x = np.sinh(np.linspace(-9, 9, 4001))
            shocks, weights, entropy = np.array([0 * x, x]), law.pdf(x) * np.hypot(1, x), law.entropy()
        else:
            shocks, weights = law.ppf(_uniform(choices)), np.ones(_POINTS)
            shifts, step = np.linspace(-8, 8, 129, retstep=True)
            joint = sum(log_density(x + shifts[:, None]) for x in shocks - np.median(shocks, axis=0))
            # The entropy of all shocks, less that of their level given their differences
            level = logsumexp(joint, axis=0) + np.log(step) - log_density(shocks).sum(axis=0)
            entropy = choices * law.entropy() - level.mean()
        found[name] = _divergence(shocks, weights / weights.sum(), entropy)
    return found


def of_draws(draws: Draws) -> np.ndarray:
    """Return the divergence of each draw's mixture, integrated on the same Sobol points in each component."""
    unshocked, size = draws.family.unshocked, draws.locations.shape[2]
    gumbels = stats.gumbel_r.ppf(_uniform(size, _POINTS // 2)) - np.euler_gamma
    found = np.zeros(len(draws.theta))
    for row, used in enumerate(draws.weights > 0):
        weights, locations, scales = (x[row, used] for x in (draws.weights, draws.locations, draws.scales))
        shocks = np.hstack(
            [mu[:, None] + sigma * gumbels for mu, sigma in zip(locations, scales, strict=True)]
        )
        densities = []
        for weight, mu, sigma in zip(weights, locations, scales, strict=True):
            z = (shocks - mu[:, None]) / sigma + np.euler_gamma
            own = -(z + np.exp(np.minimum(-z, 500))).sum(axis=0) if unshocked else _logit_density(z)
            densities.append(np.log(weight) + own - (size + unshocked - 1) * np.log(sigma))
        shares = np.repeat(weights, gumbels.shape[1]) / gumbels.shape[1]
        entropy = -logsumexp(densities, axis=0) @ shares
        found[row] = _divergence(np.pad(shocks, [(unshocked, 0), (0, 0)]), shares, entropy)
    return found
