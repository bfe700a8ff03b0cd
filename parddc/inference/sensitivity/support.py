"""Builds the finitely many points that carry the shocks, with the weights that make them the logit's.

The shocks are mu + sigma G. G are independent Gumbel variables, sigma is the *smoothness*, and mu is one of
the points, drawn from a law W. The logit's law is W0, and any other has the weights of W0 times exp(u), where
u is the *log tilt*. Its *distance* is the Kullback-Leibler divergence of W from W0.

A Gumbel variable equals sigma G + sigma log S in law, where S is positive stable with index sigma (Cardell,
1997). Only differences between choices matter, so each point is stored with a largest coordinate of zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import loggamma, logsumexp, softmax
from scipy.stats import qmc

from parddc.jit.lanes import WIDTH, padded
from parddc.shocks.fixed_points import WIDEST

_REACH = 24.0  # of a difference; the logit's tail holds 4e-11 beyond it
_TEST_VALUES = 400  # choice probabilities that the weights are tuned to reproduce


@dataclass(frozen=True, eq=False)
class Support:
    """Holds fixed `locations` (choice, point), their `weights` under the logit, and the Gumbels' scale."""

    locations: np.ndarray
    weights: np.ndarray
    smoothness: float

    @cached_property
    def powers(self) -> np.ndarray:
        """The table of exp(location / smoothness) by choice and point, as the kernels take it."""
        return np.exp(self.locations / self.smoothness)

    def tilted(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights times exp(u), and u, both shifted so that the weights sum to one."""
        u = np.maximum(u - u.max(), -200)
        u = u - np.log(self.weights @ np.exp(u))
        return self.weights * np.exp(u), u

    def stretched(self, u: np.ndarray) -> np.ndarray:
        """Return the u of a law that is half as wide again. It needs the grid of two choices."""
        x, base = self.locations[1] - self.locations[0], np.log(self.weights)
        return np.interp(x / 1.5, x, u + base) - base

    def blurred(self, u: np.ndarray, width: float) -> np.ndarray:
        """Return u once normal noise has smoothed both laws on that grid, and no point lacks weight."""
        x = self.locations[1] - self.locations[0]
        new, old = (
            gaussian_filter1d(weights, width / (x[1] - x[0]), mode="nearest", truncate=12)
            for weights in (self.tilted(u)[0], self.weights)
        )
        return np.log(new / old + 1e-3)

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each choice's mean and the centred shocks' Emax, and their slopes towards each point.

        That Emax is the mean of the largest shock once each has mean zero, which sets the scale factor. The
        slopes (moment, point) are those of moving a little of all weight to one point.
        """
        means, sigma = self.locations @ weights, self.smoothness
        terms = np.exp((means.min() - means) / sigma)
        sums, centred = terms @ self.powers, self.locations - means[:, None]
        best = sigma * np.log(sums) - means.min()
        chances, spread = terms * (self.powers @ (weights / sums)), best @ weights
        return np.append(means, spread), np.vstack([centred, best - spread - chances @ centred])

    def spread_curvature(self, weights: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the second derivatives of that Emax along `changes` of the weights."""
        means, moves = self.locations @ weights, self.locations @ changes
        chances = np.exp((means.min() - means) / self.smoothness)[:, None] * self.powers
        chances /= chances.sum(axis=0)
        hessian = (np.diag(chances @ weights) - (chances * weights) @ chances.T) / self.smoothness
        cross = moves.T @ (chances @ changes)
        return moves.T @ hessian @ moves - cross - cross.T


def logit_support(choices: int) -> Support:
    """Return the logit itself: one point, repeated to fill the lanes."""
    return Support(np.zeros((choices, WIDTH)), np.full(WIDTH, 1 / WIDTH), 1.0)


def default_points(choices: int) -> int:
    """Return the number of points for three choices or more."""
    return 1024 if choices <= 3 else 2048 if choices == 4 else 4096


def _grid(sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid for two choices. Their difference has a density like 1 / (cosh x + cos(pi sigma))."""
    reach = min(_REACH, WIDEST * sigma)
    x = np.linspace(-reach, reach, padded(int(2 * reach / min(0.2 * sigma, 1 - sigma))))
    return np.array([0 * x, x]), 1 / (np.cosh(x) + np.cos(np.pi * sigma))


def _density(sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the density of sigma log S, from its transform Gamma(1 - it) / Gamma(1 - i sigma t)."""
    n, step = 2**16, 2.0**-10
    t = 2 * np.pi * np.fft.rfftfreq(n, step)
    density = (
        np.fft.fftshift(np.fft.irfft(np.exp(loggamma(1 + 1j * t) - loggamma(1 + 1j * sigma * t)))) / step
    )
    x = step * (np.arange(n) - n // 2)
    kept = (density > 1e-11) & (x > -8) & (x < _REACH)
    return x[kept], density[kept]


def _scattered(choices: int, sigma: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Sobol points from a power of the density, which has wider tails, and their weights."""
    x, density = _density(sigma)
    power = max(0.6, 1 - 0.8 / np.sqrt(choices))
    levels = np.cumsum(density**power)
    uniform = qmc.Sobol(choices, seed=0).random(count).T
    locations = np.interp(uniform * levels[-1], levels, x)
    return locations, softmax((1 - power) * np.log(np.interp(locations, x, density)).sum(axis=0))


def _calibrated(locations: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """Return the nearest weights that give the logit's Emax and probabilities at typical values.

    A large sample would otherwise take the error of integration for a departure from the logit. Each row of
    `errors` should have a weighted mean of zero. The weights are tilted exponentially along those rows, which
    is nearest in Kullback-Leibler divergence, and a small ridge lets the conditions fail a little.
    """
    choices, count = locations.shape
    tests = max(min(_TEST_VALUES, count // 4) // choices, 1)
    values = np.random.default_rng(0).normal(0, 1.5, (tests, choices, 1))
    exact, shifted = softmax(values, axis=1), (values + locations) / sigma
    centred = locations - locations.mean(axis=0)
    emax = sigma * logsumexp(shifted, axis=1) - locations.mean(axis=0) - logsumexp(values, axis=1)
    gaps = (softmax(shifted, axis=1) - exact) / np.sqrt(exact)
    errors = np.vstack([gaps.reshape(-1, count), emax, 10 * centred])
    ridge, tilt = 1e-4, np.zeros(len(errors))

    def loss(tilt: np.ndarray) -> float:
        return logsumexp(tilt @ errors, b=weights) + ridge * tilt @ tilt / 2

    inverse = np.linalg.inv((errors * weights) @ errors.T + ridge * np.eye(len(errors)))
    for _ in range(12):
        step = inverse @ (errors @ softmax(tilt @ errors + np.log(weights)) + ridge * tilt)
        tilt = min((tilt - share * step for share in (1, 0.3, 0.05)), key=loss)
    return softmax(tilt @ errors + np.log(weights))


def support(choices: int, smoothness: float, points: int | None = None) -> Support:
    """Return W0 for this `smoothness`. Two choices have a grid, which ignores the number of `points`."""
    if choices == 2:
        locations, weights = _grid(smoothness)
    else:
        locations, weights = _scattered(choices, smoothness, points or default_points(choices))
    locations = np.maximum(locations - locations.max(axis=0), -WIDEST * smoothness)
    if choices > 2:
        weights = _calibrated(locations, weights, smoothness)
    return Support(locations, weights / weights.sum(), smoothness)
