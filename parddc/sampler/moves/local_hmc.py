"""Makes a path of Hamiltonian Monte Carlo in one region of the proposal, with its coordinates and metric.

The region is drawn with a chance that rises with its density at the point. The ratio has that chance at the
path's two ends, and a path is refused if its end would be aligned with the region in another order.
"""

import math
from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector, zeros
from parddc.jit.vectors import add, assign, dot
from parddc.sampler.chain import accept, allowed, begin, passes, posterior_with_gradient
from parddc.sampler.context import Context
from parddc.sampler.hamiltonian.leapfrog import (
    Path,
    begin_path,
    end_path,
    integrate,
    new_path,
    pool_step_sizes,
    spread_step_sizes,
)
from parddc.sampler.moves.move import Move
from parddc.sampler.plan import Arrays, Plan
from parddc.sampler.proposal.density import (
    MixtureProposal,
    SharedProposal,
    locate,
    log_region,
    log_total,
    pick,
    to_point,
)
from parddc.sampler.proposal.moments import pull_back

_MOST_STEPS = 32  # of a mean path
_FLATTENING = 0.2  # see `Local.flattening`


class Local(Struct):
    """Joins a path to one region.

    A ladder's `proposal_rung` uses it too, with a power of the posterior below one.
    """

    path: Path
    proposal: MixtureProposal
    region: int
    n: int  # the coordinates at its m
    flattening: float  # the power of the densities in a region's chance: a path may well end in a neighbour
    power: float  # the power b of the posterior; the region's own density has 1 - b
    first: float  # this and the next are the energies at the ends of the last path
    last: float


@kernel
def _log_density(local: Local) -> float:
    """Return b log p + (1 - b) log q_c at the path's position, in the region's coordinates.

    p is the posterior and q_c the region's density. The gradient is left in the chain.
    """
    chain, proposal = local.path.chain, local.proposal
    density = to_point(proposal, local.region, local.path.position, chain.proposal)
    density += posterior_with_gradient(chain, chain.m)
    if proposal.straight[local.region]:
        pull_back(proposal.moments, chain.m, chain.gradient)
    if local.power < 1.0:
        assign(chain.gradient, local.power, chain.gradient)
        rest = 1.0 - local.power
        log_q = log_region(proposal, local.region, local.path.position, rest, chain.gradient)
        return local.power * density + rest * log_q
    return density


@kernel
def _kick(local: Local, step: float) -> None:
    """Update the momenta: momentum += step R' gradient, where R R' is the region's inverse mass matrix."""
    metric = local.proposal.metrics[local.region]
    for i in range(local.n):
        local.path.momentum[i] += step * dot(metric[i], local.path.chain.gradient)


@kernel
def _drift(local: Local, step: float) -> None:
    """Update the position: position += step R momentum."""
    for i in range(local.n):
        add(local.path.position, step * local.path.momentum[i], local.proposal.metrics[local.region][i])


@kernel
def weigh_regions(local: Local, point: Vector, m: int) -> float:
    """Set the proposal's `log_densities` to the regions' log masses at a point, and return their log total.

    A mass is (weight * density) ** flattening, and r_c, the chance of picking region c, is its share.
    """
    proposal = local.proposal
    locate(proposal, point, m)
    for region in range(len(proposal.sizes)):
        proposal.log_densities[region] *= local.flattening
    return log_total(proposal.log_densities)


@kernel
def take_path(local: Local, region: int, total: float) -> bool:
    """Follow one path in the region c, and return whether its end was accepted.

    `total` is what `weigh_regions` has just returned at the point. The log ratio is

        first energy - last energy + b log (r_c at the end / r_c at the start),

    where r_c is the chance of picking the region at a point, and b is `local.power`, the power of the
    posterior. b is 1 except on the way between the posterior and the proposal.
    """
    path, chain, proposal, m = local.path, local.path.chain, local.proposal, local.path.chain.m
    local.region, local.n = region, proposal.head + m * proposal.size
    log_ratio = total - proposal.log_densities[region]
    begin(chain)
    assign(local.path.position, 1.0, proposal.aligned[region])
    for i in range(local.n, len(chain.gradient)):
        chain.gradient[i] = 0.0  # what an earlier, longer point left there may not be finite
    local.first = begin_path(path, m, local.n) - path.log_density()
    local.last = integrate(path, local.n, local.first)
    if not (local.last < math.inf and allowed(chain, m)):
        local.last = math.inf
        return False
    log_ratio -= weigh_regions(local, chain.proposal, m)
    log_ratio = local.power * (log_ratio + proposal.log_densities[region]) + local.first - local.last
    if proposal.in_order[region] > 0.0 and passes(chain, m, log_ratio):
        accept(chain, m, chain.proposal_loglik)
        return True
    return False


@kernel
def move(local: Local) -> bool:
    """Pick a region by its chance at the point, and follow one path in it."""
    chain = local.path.chain
    total = weigh_regions(local, chain.point, chain.m)
    if total == -math.inf:
        return False
    accepted = take_path(local, pick(chain.stream, local.proposal.log_densities, total), total)
    end_path(local.path, chain.m, local.first, local.last, accepted)
    return accepted


def new_local(context: Context, flattening: float) -> Local:
    """Return a `Local` whose regions are picked by their weighted densities to the power `flattening`.

    It cannot run until `give_routines` has been called.
    """
    chain = context.chain
    path = new_path(
        chain,
        position=zeros(len(chain.point)),
        sizes=len(chain.log_frequencies),
        length=2.0,
        most_steps=_MOST_STEPS,
        widest=0.3,
        jitter=1.0,
        target=0.8,
    )
    return Local(path=path, proposal=context[SharedProposal].proposal, flattening=flattening, power=1.0)


def give_routines(local: Local) -> None:
    """Give the path its three routines. That compiles them, so it waits until a plan needs them."""
    path = local.path
    path.log_density = partial(_log_density, local)
    path.kick, path.drift = partial(_kick, local), partial(_drift, local)


class LocalHamiltonianMove(Move):
    """Moves all coordinates at once by HMC, with the dense metric of a region."""

    name, phase = "local_hmc", 2

    def __init__(self, context: Context) -> None:
        self.local = new_local(context, _FLATTENING)
        self.path = self.local.path
        self.tuning = {"log_step_sizes": self.path.log_step_sizes, "updates": self.path.updates}
        self.step = partial(move, self.local)

    def take(self, plan: Plan) -> None:
        # A walk of warm-up may have changed this.
        self.path.most_steps = _MOST_STEPS
        if plan.proposal:
            give_routines(self.local)

    def pool(self, tunings: Arrays) -> None:
        pool_step_sizes(self.path, tunings)

    def end_window(self, last: bool) -> None:
        spread_step_sizes(self.path, last)
