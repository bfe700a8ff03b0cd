"""Sums up what ladders did after warm-up: swap rates, round trips and the marginal likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from parddc.sampler.tempering.marginal_likelihood import MarginalLikelihood, stepping_stones
from parddc.sampler.tempering.temperatures import distances

if TYPE_CHECKING:
    from xarray import Dataset


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.full(part.shape, np.nan), where=whole > 0)


@dataclass(frozen=True, eq=False)
class LadderStatistics:
    """Holds the ladders' totals by chain. Rung 0 is the posterior, and pair k is rungs k and k + 1."""

    inverse_temperatures: np.ndarray  # (chain, rung)
    sweeps: np.ndarray  # (chain,)
    round_trips: np.ndarray  # (chain,) from the prior to the posterior and back
    m_counts: np.ndarray  # (chain, rung, M) sweeps that ended at m = 1..M
    swaps_tried: np.ndarray  # (chain, pair)
    swaps_possible: np.ndarray  # (chain, pair) those in which neither likelihood was zero
    swaps_accepted: np.ndarray  # (chain, pair) the sum of their acceptance probabilities
    log_weights: np.ndarray  # (chain, pair, batch) see `marginal_likelihood.Stone`
    log_squared_weights: np.ndarray  # (chain, pair)

    @classmethod
    def stack(cls, ladders: Sequence[Self]) -> Self:
        """Join the chains of several runs that have the same number of rungs."""
        return cls(*(np.concatenate([getattr(one, part.name) for one in ladders]) for part in fields(cls)))

    @property
    def swap_rates(self) -> np.ndarray:
        """Return the acceptance rates (chain, pair), leaving out states whose likelihood is zero."""
        return _ratio(self.swaps_accepted, self.swaps_possible)

    @property
    def zero_likelihood_share(self) -> float:
        """Return the share of the prior's draws that no temperature would let up the ladder."""
        return float(1 - _ratio(self.swaps_possible.sum(axis=0), self.swaps_tried.sum(axis=0))[-1])

    @property
    def m_by_rung(self) -> np.ndarray:
        """Return the distribution of m on each rung, over all chains, as an array (rung, m)."""
        return self.m_counts.sum(axis=0) / self.sweeps.sum()

    @property
    def barrier(self) -> float:
        """Return the communication barrier: the summed rejection rates of a ladder with very many rungs."""
        return float(distances(self.swaps_accepted.sum(axis=0), self.swaps_possible.sum(axis=0)).sum())

    @property
    def suggested_rungs(self) -> int:
        """Return the rungs at which about half of all swaps fail, which makes round trips cheapest."""
        return 1 + max(1, math.ceil(2 * self.barrier))

    @cached_property
    def _marginal(self) -> MarginalLikelihood:
        return stepping_stones(self.log_weights, self.log_squared_weights, self.sweeps)

    @property
    def log_marginal_likelihood(self) -> float:
        return self._marginal.estimate

    @property
    def log_marginal_likelihood_error(self) -> float:
        """Return the Monte Carlo standard error of the log marginal likelihood."""
        return self._marginal.error

    @property
    def reliable(self) -> bool:
        """Return False if a few draws carry the marginal likelihood, whose error may then be much too low."""
        return self._marginal.reliable

    def to_dict(self) -> dict[str, Any]:
        """Return the statistics as plain lists and numbers, for JSON."""
        arrays = ("inverse_temperatures", "swap_rates", "round_trips", "sweeps", "m_by_rung")
        return {name: getattr(self, name).tolist() for name in arrays} | self._numbers()

    def to_dataset(self) -> "Dataset":
        """Return the statistics as an xarray dataset."""
        from xarray import Dataset

        chains, rungs, most = self.m_counts.shape
        return Dataset(
            {
                "inverse_temperature": (("chain", "rung"), self.inverse_temperatures),
                "swap_rate": (("chain", "pair"), self.swap_rates),
                "round_trips": ("chain", self.round_trips),
                "m_by_rung": (("rung", "m"), self.m_by_rung),
                **self._numbers(),
            },
            {"chain": range(chains), "rung": range(rungs), "pair": range(rungs - 1), "m": range(1, most + 1)},
        )

    def _numbers(self) -> dict[str, Any]:
        names = ("barrier", "suggested_rungs", "zero_likelihood_share", "log_marginal_likelihood")
        return {name: getattr(self, name) for name in (*names, "log_marginal_likelihood_error", "reliable")}
