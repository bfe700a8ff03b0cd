"""Samples a rung of a ladder that ends at the mixture proposal, and not at the prior.

No state climbs from the prior to the best modes of a rugged posterior, so a ladder on one has the rungs of
`moves.tempered_transition`: q_c ** (1 - b) (p r_c) ** b. A state carries its region c up and down with it,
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
from parddc.sampler.context import Context, Tuner
from parddc.sampler.hamiltonian.leapfrog import end_path
from parddc.sampler.moves.local_hmc import Local, give_routines, new_local, take_path, weigh_regions
from parddc.sampler.moves.tempered_transition import (
    FLATTENING,
    SPACING,
    log_step_at,
    log_weight_at,
    start_afresh,
)
from parddc.sampler.plan import Plan
from parddc.sampler.proposal.density import SharedProposal, pick

# Places in a replica's `state`, after m and the log-likelihood
REGION = 2
LOG_WEIGHT = 3  # inf at an m with no region, and -inf where p is zero
_PATHS = 2  # of HMC in a sweep


class _Rung(Struct):
    """Holds what `_step` needs."""

    local: Local
    state: Vector
    log_prior_mass: float  # of the prior within its limits, which `log_prior` leaves out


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
        region = start_afresh(local)
    else:
        for i in range(len(chain.restores)):
            chain.restores[i]()
        for _ in range(_PATHS):
            accepted = take_path(local, region, weigh_regions(local, chain.point, chain.m))
            end_path(local.path, chain.m, local.first, local.last, accepted)
    rung.state[REGION] = region
    rung.state[LOG_WEIGHT] = log_weight_at(local, region) - rung.log_prior_mass if region >= 0 else -math.inf


def first_powers(rungs: int) -> np.ndarray:
    """Return the posterior's power b on each rung, until swaps have tuned it."""
    return np.linspace(1, 0, rungs) ** SPACING


class ProposalRung(Tuner):
    """Keeps such a rung's `step` and the step sizes of its paths."""

    name = "proposal_rung"

    def __init__(self, context: Context) -> None:
        self._context, self._local = context, new_local(context, FLATTENING)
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
        self._local.path.log_step_sizes[:] = [log_step_at(max(power, 1e-9), each) for each in log_steps]
