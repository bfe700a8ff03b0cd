"""Implements non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).

Rung k samples prior * likelihood ** b_k, with 1 = b_0 > ... > b_K = 0. After odd sweeps the pairs (0, 1),
(2, 3), ... try to exchange their states, and after even ones (1, 2), (3, 4), ... The chance of a swap is

    min(1, exp((b_k - b_{k+1}) (l_{k+1} - l_k))),

in which priors cancel, so states of any m can be exchanged. Each side makes an `Offer` and decides from the
two offers alone. That takes a subtraction, a product and a comparison, which round alike on every CPU, so
the sides agree wherever they run.

Here l is the log-likelihood. On a rugged posterior the ladder ends at the mixture proposal instead of the
prior, and l is the log of an importance weight: see `proposal_rung`. Either l is called the *height*.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parddc.jit.structs import indices
from parddc.sampler.plan import Plan, part
from parddc.sampler.replica import Replica
from parddc.sampler.settings import Settings, group_of
from parddc.sampler.target import Target
from parddc.sampler.tempering.marginal_likelihood import Stone
from parddc.sampler.tempering.proposal_rung import LOG_WEIGHT, ProposalRung, first_powers
from parddc.sampler.tempering.statistics import LadderStatistics
from parddc.sampler.tempering.temperatures import first_temperatures, tuned

Place = tuple[int, int]  # chain and rung
Snapshots = Mapping[Place, Mapping[str, np.ndarray]]

# A state's `heading` counts round trips. It says which end of the ladder the state has visited last.
_UNMARKED = 0  # it has not been at the hot end since warm-up
_COOLING = 1  # the hot end
_HEATING = 2  # the cold end
_SCALARS = ("heading", "round_trips", "swaps_tried", "swaps_possible", "swaps_accepted")  # of a snapshot
_NO_PLAN = Plan()
PORTABLE = ("state", "stream")  # the part of a snapshot that means the same to every release's sampler


def first_sweep(settings: Settings, plan: Plan) -> int:
    """Return the sweep at which chains begin. A plan spares them most of warm-up, unless they have rungs."""
    return settings.warmup - plan.burn_in if len(plan.starts) and settings.rungs == 1 else 0


def draws_by(settings: Settings, sweep: int) -> int:
    """Return the draws a chain that have been recorded after `sweep` sweeps."""
    return max(sweep - settings.warmup, 0) // settings.thin


class Offer(NamedTuple):
    """Holds what one rung tells the other when they try to swap."""

    height: float
    log_uniform: float  # that of the colder rung decides the swap
    heading: int
    state: bytes  # bytes pickle far faster than an array


class Rung:
    """Holds a replica and its place in a ladder, and counts its swaps with the next hotter rung.

    An untempered chain is a ladder with one rung.
    """

    def __init__(
        self, target: Target, settings: Settings, chain: int, index: int, plan: Plan = _NO_PLAN
    ) -> None:
        self.replica = Replica(target, settings, chain, index)
        self.chain, self.index = chain, index
        self._warmup, self._rungs = settings.warmup, settings.rungs
        self._m_counts = [0] * max(target.prior.max_components, settings.components or 0)
        self._stone = Stone()
        self.heading, self.round_trips = _UNMARKED, 0
        self._on_proposal = plan.ladders_end_at_proposal
        self.set_temperatures(first_temperatures(settings.rungs, target.counts.sum()))
        if len(plan.starts) and index == 0:  # a plan describes the untempered posterior alone
            self.replica.follow(plan)
            self.replica.move_to(plan.starts[group_of(chain)])
            self.replica.skip_to(first_sweep(settings, plan))
        if self._on_proposal:
            self._join_ladder_to_proposal(plan)

    def _join_ladder_to_proposal(self, plan: Plan) -> None:
        """Become a rung between the posterior and the proposal. Only the coldest keeps its usual moves."""
        self.set_temperatures(first_powers(self._rungs))
        own, sweep = self.replica.context[ProposalRung], self.replica.sweep
        log_steps = self.replica.unpack_tuning(plan.tuning)["local_hmc.log_step_sizes"]
        own.join(plan, self.replica.inverse_temperature, log_steps)
        sweep.proposal_step, sweep.on_proposal = own.step, True
        if self.index:
            sweep.order = indices([])

    def set_temperatures(self, ladder: np.ndarray) -> None:
        """Take the ladder's inverse temperatures, and count swaps afresh."""
        colder_own_hotter = np.clip(self.index + np.arange(-1, 2), 0, self._rungs - 1)
        self._temperatures = ladder[colder_own_hotter].tolist()
        self.replica.inverse_temperature = self._temperatures[1]
        self._forget_swaps()

    @property
    def _height(self) -> float:
        return float(self.replica.state[LOG_WEIGHT]) if self._on_proposal else self.replica.loglik

    def _forget_swaps(self) -> None:
        self.swaps_tried, self.swaps_possible, self.swaps_accepted = 0, 0, 0.0

    def sweep(self) -> None:
        """Do one sweep. After a ladder's warm-up, also count its m, its stepping stone and any round trip."""
        replica = self.replica
        kept = replica.sweeps - self._warmup
        replica.advance(1)
        if kept < 0 or self._rungs == 1:
            return
        if kept == 0:
            self._forget_swaps()
        self._m_counts[replica.m - 1] += 1
        (colder, own, _), height = self._temperatures, self._height
        # The cold rung's weights are 1 or 0, so they count its states that the next rung can have too.
        self._stone.add(kept, (colder - own) * height if math.isfinite(height) else -math.inf)
        if self.index == self._rungs - 1:
            self.round_trips += self.heading == _HEATING
            self.heading = _COOLING
        elif self.index == 0 and self.heading == _COOLING:
            self.heading = _HEATING

    def partner(self, sweep: int) -> int | None:
        """Return the rung to swap with after `sweep`, or None if this one sits the round out."""
        other = self.index + 1 if (self.index + sweep) % 2 else self.index - 1
        return other if 0 <= other < self._rungs else None

    def offer(self, partner: int) -> Offer:
        """Return this rung's side of a swap. The colder rung draws the uniform number for both."""
        log_uniform = math.log1p(-self.replica.uniform()) if partner > self.index else 0.0
        return Offer(self._height, log_uniform, self.heading, self.replica.state.tobytes())

    def settle(self, partner: int, mine: Offer, theirs: Offer) -> None:
        """Decide a swap from the two offers, and take the partner's state if it is accepted.

        The colder rung keeps the pair's counts, to which it adds the chance of acceptance and not the
        outcome.
        """
        colder = partner > self.index
        cold, hot = (mine, theirs) if colder else (theirs, mine)
        b_cold, b_hot = self._temperatures[1:] if colder else self._temperatures[:2]
        possible = hot.height > -math.inf and cold.height < math.inf
        log_ratio = (b_cold - b_hot) * (hot.height - cold.height) if possible else -math.inf
        if colder:
            self.swaps_tried += 1
            self.swaps_possible += possible
            self.swaps_accepted += math.exp(min(log_ratio, 0.0))
        if cold.log_uniform <= log_ratio:
            self.replica.state[:] = np.frombuffer(theirs.state)
            self.heading = theirs.heading

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return the replica's snapshot, with the ladder's counts under names that begin with "ladder."."""
        own = {name: getattr(self, name) for name in _SCALARS} | {
            "temperatures": self._temperatures,
            "m_counts": self._m_counts,
            "log_weights": self._stone.batches,
            "log_squared_weights": self._stone.squares,
        }
        return self.replica.snapshot() | {f"ladder.{name}": np.array(value) for name, value in own.items()}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a snapshot made under the same plan, or start from the PORTABLE part of any."""
        if snapshot.keys() == set(PORTABLE):
            self.replica.adopt(snapshot["state"], snapshot["stream"])
            self.replica.state[LOG_WEIGHT] = -math.inf if self._on_proposal else 0.0
            return
        own = {name: value.tolist() for name, value in part(snapshot, "ladder").items()}
        self.replica.restore(snapshot)
        for name in _SCALARS:
            setattr(self, name, own[name])
        self._temperatures, self._m_counts = own["temperatures"], own["m_counts"]
        self._stone.batches, self._stone.squares = own["log_weights"], own["log_squared_weights"]


def ladder_statistics(snapshots: Snapshots, sweeps: int) -> LadderStatistics:
    """Gather the statistics in the snapshots of all rungs of all chains, `sweeps` after warm-up."""
    chains, rungs = (last + 1 for last in max(snapshots))

    def gathered(name: str) -> np.ndarray:
        return np.array([[snapshots[c, r][f"ladder.{name}"] for r in range(rungs)] for c in range(chains)])

    log_weights, log_squares = gathered("log_weights"), gathered("log_squared_weights")
    # The stones measure only the part of the posterior that the ladder reaches.
    if (reached := np.logaddexp.reduce(log_weights[:, 0], axis=None)) > -math.inf:
        log_share = math.log(round(math.exp(reached)) / (chains * sweeps))
        log_weights[:, 1] -= log_share
        log_squares[:, 1] -= 2 * log_share
    return LadderStatistics(
        inverse_temperatures=gathered("temperatures")[..., 1],
        sweeps=np.full(chains, sweeps),
        round_trips=gathered("round_trips")[:, -1],
        m_counts=gathered("m_counts"),
        swaps_tried=gathered("swaps_tried")[:, :-1],
        swaps_possible=gathered("swaps_possible")[:, :-1],
        swaps_accepted=gathered("swaps_accepted")[:, :-1],
        log_weights=log_weights[:, 1:],
        log_squared_weights=log_squares[:, 1:],
    )


def tuned_temperatures(snapshots: Snapshots) -> np.ndarray:
    """Return the next inverse temperatures in warm-up. All chains share them, and pool their swaps."""
    seen = ladder_statistics(snapshots, 0)
    return tuned(
        seen.inverse_temperatures[0], seen.swaps_accepted.sum(axis=0), seen.swaps_possible.sum(axis=0)
    )
