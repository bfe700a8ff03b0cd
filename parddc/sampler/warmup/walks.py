"""Defines the task that samples for a few sweeps, and hands in its draws with the gradients there."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from parddc.sampler.chain import likelihood_at, prior_at
from parddc.sampler.moves.local_hmc import LocalHamiltonianMove
from parddc.sampler.proposal.density import locate
from parddc.sampler.warmup.walker import Result, Walker

_LARGEST_GRADIENT = 1e30  # one at a vanishing scale could overflow a covariance


def by_mass(masses: np.ndarray, count: int) -> np.ndarray:
    """Return so many indices, spread evenly over the masses. This is systematic resampling."""
    totals = masses.cumsum()
    return totals.searchsorted((np.arange(count) + 0.5) / count * totals[-1])


class WarmupDraws(NamedTuple):
    """Holds draws of warm-up, along the first axis of each array."""

    positions: np.ndarray  # see `Replica.position`
    gradients: np.ndarray  # of the log posterior
    log_posteriors: np.ndarray
    log_weights: np.ndarray  # of the posterior over the mixture proposal; NaN without one
    masses: np.ndarray  # how much each counts

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def m(self) -> np.ndarray:
        return self.positions[:, 0].astype(int)

    def at(self, rows: np.ndarray | slice) -> Self:
        """Return some of the draws."""
        return type(self)(*(field[rows] for field in self))

    def weighted(self, factor: float) -> Self:
        """Return the same draws with their masses multiplied."""
        return self._replace(masses=factor * self.masses)

    def shares(self, walker: Walker) -> np.ndarray:
        """Return the share of the mass at each m, from 0 to the cap."""
        return np.bincount(self.m, self.masses, len(walker.context.chain.log_frequencies)) / self.masses.sum()


class Walks(NamedTuple):
    """Holds what the tasks of one stage have handed in, by walker."""

    ends: np.ndarray  # positions
    tunings: np.ndarray  # see `Replica.tuning`
    tallies: np.ndarray  # (walker, move, tried or accepted)
    by_walker: list[WarmupDraws]

    @classmethod
    def of(cls, results: Sequence[Result]) -> Self:
        """Gather the results of `walk_from`."""
        ends, tunings, tallies = (np.array([result[i] for result in results]) for i in range(3))
        return cls(ends, tunings, tallies, [WarmupDraws(*result[3:]) for result in results])

    @property
    def draws(self) -> WarmupDraws:
        return WarmupDraws.joined(self.by_walker)

    def weighted(self, masses: np.ndarray) -> Self:
        """Return the same walks, with the walkers' draws counting in proportion to `masses`."""
        factors = masses / masses.mean()
        return self._replace(by_walker=list(map(WarmupDraws.weighted, self.by_walker, factors)))

    def acceptance(self, walker: Walker, move: str) -> float:
        """Return the share of a move's tries that were accepted; NaN if it was never tried."""
        tried, accepted = self._tallies_of(walker, move).sum(axis=0)
        return float(accepted / tried) if tried else math.nan

    def share_stuck(self, walker: Walker, move: str) -> float:
        """Return the share of the walkers that never accepted a move, among those that tried it."""
        tried, accepted = self._tallies_of(walker, move).T
        return float(np.mean(accepted[tried > 0] == 0))

    def _tallies_of(self, walker: Walker, move: str) -> np.ndarray:
        return self.tallies[:, [each.name for each in walker.moves].index(move)]


def walk_from(walker: Walker, position: np.ndarray, sweeps: int, steps: int = 0) -> Result:
    """Sample from a position, with at most so many `steps` in a region's paths if that is given.

    Where a chain would try its moves more often at a rare m, a walker stays there longer. That yields more
    draws to fit there, and each counts for less.
    """
    chain, local = walker.context.chain, walker.context[LocalHamiltonianMove].local
    if len(frequencies := walker.plan.frequencies):
        walker.take(replace(walker.plan, frequencies=np.empty(0)))
        chain.log_frequencies[:] = np.log(frequencies)
    local.path.most_steps = steps or local.path.most_steps
    return _sample_and_record(walker, position, sweeps)


def walk_at_one_m(walker: Walker, position: np.ndarray, sweeps: int, mass: float) -> Result:
    """Sample from a position without changing its m, and give each draw this `mass`.

    The moves' tallies are left out, since they say nothing of how a chain will move.
    """
    walker.take(replace(walker.plan, frequencies=np.empty(0)))
    log_frequencies = walker.context.chain.log_frequencies
    log_frequencies[:] = -math.inf
    log_frequencies[int(position[0])] = -math.log(mass)
    end, tuning, tallies, *draws = _sample_and_record(walker, position, sweeps)
    return [end, tuning, np.zeros_like(tallies), *draws]


def _sample_and_record(walker: Walker, position: np.ndarray, sweeps: int) -> Result:
    """Sample, and return the last position, the tuning, the tallies and the fields of `WarmupDraws`."""
    chain, local = walker.context.chain, walker.context[LocalHamiltonianMove].local
    walker.move_to(position)
    positions, gradients = np.zeros((sweeps, len(position))), np.zeros((sweeps, len(chain.point)))
    log_posteriors, log_proposals = np.full((2, sweeps), np.nan)
    for i in range(sweeps):
        walker.advance(1)
        m, n = walker.m, walker.context.dimension(walker.m)
        chain.problem.relative[:] = chain.start
        log_posteriors[i] = prior_at(chain, chain.point, m) + likelihood_at(chain, chain.point, m, True)
        positions[i], gradients[i, :n] = walker.position, chain.gradient[:n]
        if walker.plan.proposal:
            log_proposals[i] = locate(local.proposal, chain.point, m) - math.lgamma(m + 1)
    masses = np.exp(-chain.log_frequencies[positions[:, 0].astype(int)])
    draws = WarmupDraws(positions, gradients, log_posteriors, log_posteriors - log_proposals, masses)
    usable = np.isfinite(log_posteriors) & (np.abs(gradients).max(axis=1) < _LARGEST_GRADIENT)
    return [walker.position, walker.tuning, walker.schedule.tallies.copy(), *draws.at(usable)]
