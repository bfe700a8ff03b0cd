"""Samples a rung of a ladder that ends at the mixture proposal, and not at the prior.

No state climbs from the prior to the best modes of a rugged posterior, so a ladder on one has the rungs
q_c ** (1 - b) (p r_c) ** b. A state carries its region c up and down with it,
and swaps compare the log weight, log (p r_c / q_c), where they would compare log-likelihoods. The proposal q
integrates to one, so stepping stones still give the marginal likelihood.

Here p is the posterior, q_c the density of the proposal's region c, r_c the chance of picking that region at
a point, and b the rung's power.
"""

import math
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector
from parddc.sampler.chain import accept, allowed, begin
from parddc.sampler.context import Context, Tuner
from parddc.sampler.hamiltonian.leapfrog import end_path
from parddc.sampler.moves.local_hmc import Local, give_routines, new_local, take_path, weigh_regions
from parddc.sampler.plan import Plan
from parddc.sampler.proposal.density import SharedProposal, draw, locate, pick

# Places in a replica's `state`, after m and the log-likelihood
REGION = 2
LOG_WEIGHT = 3  # inf at an m with no region, and -inf where p is zero
_PATHS = 2  # of HMC in a sweep
_SPACING = 3.0  # the first powers b are evenly spaced numbers to this power
_FLATTENING = 0.5  # r_c is in proportion to this power of the region's density
_STEP_GROWTH = 0.18  # a rung's first steps are longer than the posterior's by the factor b ** -_STEP_GROWTH
_WIDEST_STEP = 0.5  # in a region's standard deviations
_LEAST_LOG_PRIOR = -1e6  # a draw so far out may overflow, and no chain is ever there


class _Rung(Struct):
    """Holds what `_step` needs."""

    local: Local
    state: Vector
    log_prior_mass: float  # of the prior within its limits, which `log_prior` leaves out


@kernel
def _log_weight_at(local: Local, region: int) -> float:
    """Return the log importance weight log (p r_c / q_c) of the chain's point in region c.

    p is the density of unordered mixtures, and q_c includes the region's weight.
    """
    chain, m = local.path.chain, local.path.chain.m
    log_weight = chain.log_prior(chain.point, m) + chain.power * chain.loglik + math.lgamma(m + 1.0)
    log_weight -= weigh_regions(local, chain.point, m)
    return log_weight + local.proposal.log_densities[region] * (1.0 - 1.0 / local.flattening)


@kernel
def _start_afresh(local: Local) -> int:
    """Move to a draw from the proposal. Return its region, or -1 if only the rung b = 0 can have it."""
    chain, proposal = local.path.chain, local.proposal
    begin(chain)
    region = draw(proposal, chain.stream, chain.proposal)
    m = int(proposal.sizes[region])
    locate(proposal, chain.proposal, m)
    if not (proposal.in_order[region] and allowed(chain, m)):
        return -1
    if not chain.log_prior(chain.proposal, m) > _LEAST_LOG_PRIOR:
        return -1
    accept(chain, m, chain.log_likelihood(chain.proposal, m, False))
    return region if chain.loglik > -math.inf else -1


def _log_step_at(power: float, log_step: float) -> float:
    """Return a path's log step size where the posterior has this power, from that at a power of one."""
    return min(log_step - _STEP_GROWTH * math.log(power), math.log(_WIDEST_STEP))


@kernel
def _step(rung: _Rung, power: float) -> None:
    """Update the state on the rung where the posterior's power is b, and set its region and log weight.

    At b = 1 the usual moves have changed the point, so only its region is drawn. At b = 0 the whole state is
    drawn afresh. In between, HMC moves the point within its region.
    """
    local, chain, region = rung.local, rung.local.path.chain, int(rung.state[REGION])
    chain.power, local.power = 1.0, power
    if power == 1.0:
        total = weigh_regions(local, chain.point, chain.m)
        if total == -math.inf:
            rung.state[LOG_WEIGHT] = math.inf
            return
        region = pick(chain.stream, local.proposal.log_densities, total)
    elif power == 0.0 or rung.state[LOG_WEIGHT] == -math.inf:
        for i in range(len(chain.draws)):  # the blocks' own variables, which regions leave out
            chain.draws[i]()
        region = _start_afresh(local)
    else:
        for i in range(len(chain.restores)):
            chain.restores[i]()
        for _ in range(_PATHS):
            accepted = take_path(local, region, weigh_regions(local, chain.point, chain.m))
            end_path(local.path, chain.m, local.first, local.last, accepted)
    rung.state[REGION] = region
    log_weight = _log_weight_at(local, region) if region >= 0 else -math.inf
    rung.state[LOG_WEIGHT] = log_weight - rung.log_prior_mass


def first_powers(rungs: int) -> np.ndarray:
    """Return the posterior's power b on each rung, until swaps have tuned it."""
    return np.linspace(1, 0, rungs) ** _SPACING


class ProposalRung(Tuner):
    """Keeps such a rung's `step` and the step sizes of its paths."""

    name = "proposal_rung"

    def __init__(self, context: Context) -> None:
        self._context, self._local = context, new_local(context, _FLATTENING)
        self._rung, path = _Rung(local=self._local, state=context.state), self._local.path
        self.tuning = {"log_step_sizes": path.log_step_sizes, "updates": path.updates}
        self.step = partial(_step, self._rung)

    def join(self, plan: Plan, power: float, log_steps: np.ndarray) -> None:
        """Become the rung with this power of the posterior.

        `log_steps` are the posterior's step sizes by m.
        """
        self._context[SharedProposal].take(plan)
        give_routines(self._local)
        self._rung.log_prior_mass = plan.log_prior_mass
        self._context.state[LOG_WEIGHT] = -math.inf
        self._local.path.log_step_sizes[:] = [_log_step_at(max(power, 1e-9), each) for each in log_steps]
