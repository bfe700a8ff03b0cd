"""Makes a path of Hamiltonian Monte Carlo given m, with the metric of `hamiltonian.metric`.

A component far narrower than a step would throw the path off, so the path follows a posterior in which such
scales are widened. Any reversible path that keeps volume is a valid proposal, and its end is judged by the
exact posterior.
"""

import math
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct
from parddc.sampler.chain import accept, allowed, begin, passes, posterior_with_gradient
from parddc.sampler.context import Context
from parddc.sampler.density import LOCATIONS
from parddc.sampler.hamiltonian.leapfrog import (
    Path,
    begin_path,
    end_path,
    integrate,
    new_path,
    pool_step_sizes,
    spread_step_sizes,
)
from parddc.sampler.hamiltonian.metric import Metric, MetricTuner, drift, kick, observe
from parddc.sampler.moves.move import Move
from parddc.sampler.plan import Arrays, Plan
from parddc.sampler.schedule import equal_cost_chances

_SOFTENING = 3.0  # scales are widened below this many steps of a location
_RUNG_STEPS = 18  # of a path at m = 1, where sweeps are to cost the same at any m
_STEPS_A_LENGTH = 8  # a mean path has at most so many steps for each unit of its length
_USUAL_PARAMETERS = 6  # more free ones repay longer paths, in proportion
_MOST_LENGTHENING = 2.0


class Hamiltonian(Struct):
    """Joins a path to the metric. The path's position is the chain's proposal."""

    path: Path
    metric: Metric
    n: int  # the coordinates at the present m


@kernel
def _log_density(hmc: Hamiltonian) -> float:
    return posterior_with_gradient(hmc.path.chain, hmc.path.chain.m)


@kernel
def _kick(hmc: Hamiltonian, step: float) -> None:
    kick(hmc.metric, hmc.path.chain.m, hmc.n, step, hmc.path.chain.gradient, hmc.path.momentum)


@kernel
def _drift(hmc: Hamiltonian, step: float) -> None:
    drift(hmc.metric, hmc.path.chain.m, hmc.n, step, hmc.path.momentum, hmc.path.chain.proposal)


@kernel
def move(hmc: Hamiltonian) -> bool:
    """Follow one path, and accept its end with probability min(1, exp(first energy - last energy)).

    Both energies are those of the exact posterior, though the path follows the softened one.
    """
    path, chain, prior, m = hmc.path, hmc.path.chain, hmc.path.chain.prior, hmc.path.chain.m
    hmc.n = n = prior.head + m * prior.size
    begin(chain)
    energy = begin_path(path, m, n)
    chain.soft_scale = math.inf
    for i in range(prior.head + LOCATIONS, prior.head + prior.size):
        chain.soft_scale = min(chain.soft_scale, _SOFTENING * path.step_size * hmc.metric.spreads[m, i])
    energy -= path.log_density()
    first = energy + chain.power * (chain.proposal_loglik - chain.loglik)
    if chain.adapting and energy < math.inf:
        observe(hmc.metric, m, n, chain.proposal, chain.gradient)
    last = integrate(path, n, energy)
    if not allowed(chain, m):  # so that warm-up shortens paths that keep ending there
        last = math.inf
    chain.soft_scale, loglik = 0.0, chain.proposal_loglik
    if chain.softened and last < math.inf:
        loglik = chain.log_likelihood(chain.proposal, m, False)
        last += chain.power * (chain.proposal_loglik - loglik)
    accepted = passes(chain, m, first - last)
    if accepted:
        accept(chain, m, loglik)
    end_path(path, m, first, last, accepted)
    return accepted


class HamiltonianMove(Move):
    """Moves all coordinates at once by HMC, at each m that the mixture proposal does not cover."""

    name, phase = "hmc", 2

    @staticmethod
    def applies(context: Context) -> bool:
        return True

    def __init__(self, context: Context) -> None:
        chain, rows = context.chain, len(context.chain.prior.constants)
        self._lengthening = min(max(len(context.target.free) / _USUAL_PARAMETERS, 1.0), _MOST_LENGTHENING)
        self._context, self._paper = context, context.settings.algorithm == "paper"
        self.path = path = new_path(chain, chain.proposal, rows)
        self.tuning = {"log_step_sizes": path.log_step_sizes, "updates": path.updates}
        self.hamiltonian = hmc = Hamiltonian(path=path, metric=context[MetricTuner].metric)
        path.log_density = partial(_log_density, hmc)
        path.kick, path.drift = partial(_kick, hmc), partial(_drift, hmc)
        self.step = partial(move, hmc)
        self._covered = np.zeros(rows, bool)  # by m: whether the proposal has a region, so local HMC serves

    def take(self, plan: Plan) -> None:
        """Suit the paths' length, target and jitter to the plan's other moves."""
        # Where components are often born and redrawn, they do the travelling, and short sure paths pay.
        length, self.path.target = (2.0, 0.7) if plan.proposal or self._paper else (1.5, 0.8)
        self.path.length = length * self._lengthening
        self.path.most_steps = round(_STEPS_A_LENGTH * length * self._lengthening)
        if self._context.has_equal_cost(plan):
            # Such a sweep has one path. Its steps follow the chances, and are seldom so long as to be
            # divided.
            self.path.fixed_steps = np.round(
                _RUNG_STEPS * self._lengthening * equal_cost_chances(len(self._covered))
            )
            self.path.widest, self.path.jitter = 0.2, 1.2
        else:
            self.path.fixed_steps = np.empty(0)
            self.path.widest, self.path.jitter = 0.5, 1.5
        self._covered[:] = np.isin(np.arange(len(self._covered)), plan.proposal.get("sizes", ()))

    def turns(self, tries: int, repeats: float) -> int:
        return 1 if len(self.path.fixed_steps) else super().turns(tries, repeats)

    def chances(self, usual: np.ndarray) -> np.ndarray:
        """Return ones if a sweep has one path of fixed steps, and otherwise 0 at each covered m."""
        if len(self.path.fixed_steps):
            return np.ones_like(usual)
        return usual * ~self._covered

    def pool(self, tunings: Arrays) -> None:
        pool_step_sizes(self.path, tunings)

    def end_window(self, last: bool) -> None:
        spread_step_sizes(self.path, last)
