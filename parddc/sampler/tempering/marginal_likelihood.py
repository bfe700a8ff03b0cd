"""Estimates the marginal likelihood Z from a ladder's draws, by stepping stones.

With inverse temperatures 1 = b_0 > ... > b_K = 0 and log-likelihoods l on rung k + 1,

    Z = product over k of E[w_k],    w_k = exp((b_k - b_{k+1}) l).

Swaps correlate the rungs, and each is autocorrelated. To first order the error of log Z is that of the mean
of one series, y = sum over k of w_k / E[w_k], which carries both. Only sums over batches of sweeps are
kept, and neighbouring batches merge as a run grows, so memory is bounded. Autocorrelation that remains
between batches is estimated from them.
"""

import math
from typing import NamedTuple

import numpy as np

BATCHES = 256  # of each rung's weights; checkpoints hold so many
LEAST_SWEEPS = 20  # with fewer, no error is estimated
LEAST_EFFECTIVE_WEIGHTS = 100  # on every rung, for the estimate to count as reliable


class MarginalLikelihood(NamedTuple):
    """Holds an estimate of log Z, its standard error, and whether that error can be trusted."""

    estimate: float  # of log Z
    error: float
    reliable: bool


def _log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b)), where either or both may be -inf."""
    high, low = (a, b) if a > b else (b, a)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


def batch_length(sweeps: int) -> int:
    """Return the least power of two with which `sweeps` fit into the batches."""
    return 1 << (max(sweeps - 1, 0) // BATCHES).bit_length()


class Stone:
    """Accumulates one rung's weights w: the log of their sum in each batch, and of the sum of all w ** 2."""

    def __init__(self) -> None:
        self.batches = [-math.inf] * BATCHES
        self.squares = -math.inf

    def add(self, earlier: int, log_weight: float) -> None:
        """Count a weight that follows `earlier` others. When the batches are full, neighbours merge."""
        length = batch_length(earlier + 1)
        if length > 1 and earlier == length * BATCHES // 2:
            merged = list(map(_log_add, self.batches[::2], self.batches[1::2]))
            self.batches = merged + [-math.inf] * len(merged)
        self.batches[earlier // length] = _log_add(self.batches[earlier // length], log_weight)
        self.squares = _log_add(self.squares, 2 * log_weight)


def _variance(log_weights: np.ndarray, log_means: np.ndarray, sweeps: int) -> float:
    """Return the variance of one chain's log Z, from the batch means of y in its whole batches."""
    from arviz_stats.base import array_stats

    length = batch_length(sweeps)
    whole = sweeps // length
    series = np.exp(log_weights[:, :whole] - log_means[:, None]).sum(axis=0) / length
    if np.ptp(series) < 1e-12:
        return 0.0
    return float(array_stats.mcse(series[None])) ** 2 * whole * length / sweeps


def stepping_stones(
    log_weights: np.ndarray, log_squares: np.ndarray, sweeps: np.ndarray
) -> MarginalLikelihood:
    """Estimate log Z from the `Stone`s of all chains.

    `log_weights` (chain, pair, batch) holds their batches, `log_squares` (chain, pair) their squares, and
    `sweeps` (chain,) how many weights each has counted.
    """
    totals = np.logaddexp.reduce(log_weights, axis=2)
    log_means = totals - np.log(sweeps)[:, None]
    by_chain = log_means.sum(axis=1)
    # Chains of merged runs have ladders of their own, so it is their estimates of Z that are averaged.
    shares = sweeps / sweeps.sum()
    estimate = float(np.logaddexp.reduce(by_chain + np.log(shares)))
    if sweeps.min() < LEAST_SWEEPS or not np.isfinite(by_chain).all():
        return MarginalLikelihood(estimate, math.nan, False)

    within = np.array(list(map(_variance, log_weights, log_means, sweeps.tolist())))
    relative = np.exp(by_chain - estimate)
    variance = float(((shares * relative) ** 2 * within).sum())
    if len(sweeps) > 1:  # chains that disagree reveal an error that none of them can see
        variance = max(variance, float((shares * (relative - 1) ** 2).sum()) / (len(sweeps) - 1))
    effective = np.exp(2 * totals - log_squares).sum(axis=0).min()
    return MarginalLikelihood(estimate, math.sqrt(variance), bool(effective >= LEAST_EFFECTIVE_WEIGHTS))
