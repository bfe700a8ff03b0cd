"""Hamiltonian Monte Carlo given m, with a diagonal metric that the components share.

Curvature varies widely, since a narrow component makes a stiff posterior, so each path draws its own step
size and length. In warm-up the step size follows the acceptance rate, and moments are summed for the metric.
"""

import math

from parddc.core.jit import kernel
from parddc.core.structs import Cube, Matrix, Struct, Vector
from parddc.sampler.chain import Chain, accept, begin, posterior_with_gradient
from parddc.sampler.variates import normal, uniform

_DIVERGENCE = 1000.0  # the range of the energy along a path


class Hamiltonian(Struct):
    """Tuning is indexed by m and by kind of coordinate. The last five fields describe the latest path."""

    chain: Chain
    log_step_sizes: Vector
    updates: Vector  # of each step size, since the metric last changed
    spreads: Matrix  # the square root of the inverse metric
    moments: Cube  # the sums of 1, x, x ** 2 and gradient ** 2
    length: float  # of the mean path, in spreads
    most_steps: int
    target: float
    momentum: Vector
    steps: Vector

    step_size: float
    n_steps: int
    energy: float
    acceptance: float
    diverged: bool


@kernel(inline=True)
def _kind(chain: Chain, i: int) -> int:
    head = chain.prior.head
    return i if i < head else head + (i - head) % chain.prior.size


@kernel
def move(hmc: Hamiltonian) -> bool:
    """One path."""
    chain, p, steps = hmc.chain, hmc.momentum, hmc.steps
    m, x, g = chain.m, chain.proposal, chain.gradient
    n = chain.prior.head + m * chain.prior.size
    begin(chain)
    energy = -posterior_with_gradient(chain, m)
    usual = math.exp(hmc.log_step_sizes[m])
    hmc.step_size = usual * math.exp(0.5 - 1.5 * uniform(chain.stream) ** 2)
    planned = 1 + int((0.5 + uniform(chain.stream)) * min(hmc.length / usual, hmc.most_steps))
    for i in range(n):
        kind = _kind(chain, i)
        p[i] = normal(chain.stream)
        energy += 0.5 * p[i] * p[i]
        steps[i] = hmc.step_size * hmc.spreads[m, kind]
        if chain.adapting and energy < math.inf:
            sums = hmc.moments[m, kind]
            sums[0], sums[1], sums[2], sums[3] = sums[0] + 1, sums[1] + x[i], sums[2] + x[i] ** 2, sums[3] + g[i] ** 2
    hmc.energy = lowest = highest = energy
    hmc.n_steps, hmc.diverged = 0, not energy < math.inf
    while hmc.n_steps < planned and not hmc.diverged:
        for i in range(n):
            p[i] += 0.5 * steps[i] * g[i]
            x[i] += steps[i] * p[i]
        energy = -posterior_with_gradient(chain, m)
        for i in range(n):
            p[i] += 0.5 * steps[i] * g[i]
            energy += 0.5 * p[i] * p[i]
        hmc.n_steps += 1
        # The range, unlike the change from the start, is the same for the reversed path.
        lowest, highest = min(lowest, energy), max(highest, energy)
        hmc.diverged = math.isnan(energy) or highest - lowest > _DIVERGENCE
    hmc.acceptance = 0.0 if hmc.diverged else math.exp(min(hmc.energy - energy, 0.0))
    if chain.adapting:
        hmc.updates[m] += 1
        change = (hmc.acceptance - hmc.target) * 2.0 / (hmc.updates[m] + 5.0) ** 0.7
        hmc.log_step_sizes[m] = min(max(hmc.log_step_sizes[m] + change, -20.0), 1.0)
    if uniform(chain.stream) < hmc.acceptance:
        accept(chain, m, chain.proposal_loglik)
        hmc.energy = energy
        return True
    return False
