"""Makes the reversible jump of Norets and Shimizu: a Gaussian birth at the conditional mode, or its death.

A death must rebuild the proposal of the birth that would undo it. So the search for the mode starts from
the prior mean and a cold solver, and sees nothing but the other components.
"""

import math
from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.structs import Matrix, Struct, Vector, zeros
from parddc.jit.vectors import assign, fill
from parddc.sampler.chain import Chain, begin, decide, exchange, posterior_with_gradient
from parddc.sampler.cholesky import backward, factor, forward
from parddc.sampler.context import Context
from parddc.sampler.moves.move import Move
from parddc.sampler.variates import normal, uniform

_MOST_NEWTON_STEPS = 10  # towards the mode
_NEAR_MODE = 0.1  # the squared Newton step, in standard deviations, at which the search ends
_DIFFERENCE = 1e-3  # the step of the Hessian's finite differences


class GaussianJump(Struct):
    """Holds the search for the new component's mode. Vectors are over one component's coordinates."""

    chain: Chain
    prior_mean: Vector  # that of the log weight depends on m, and is set on use
    prior_precision: Vector
    mode: Vector
    slope: Vector  # the gradient at `mode`
    step: Vector
    leaving: Vector  # the component that a death removes
    hessian: Matrix
    lower: Matrix  # the Cholesky factor of the proposal's precision


@kernel
def _try(jump: GaussianJump, m: int, distance: float) -> float:
    """Return the log posterior of the proposal's first m components and one at mode + distance * step."""
    chain = jump.chain
    at = chain.prior.head + m * chain.prior.size
    for i in range(len(jump.mode)):
        chain.proposal[at + i] = jump.mode[i] + distance * jump.step[i]
    return posterior_with_gradient(chain, m + 1)


@kernel
def _curvature(jump: GaussianJump, m: int, finite: bool) -> float:
    """Set `lower` to the Cholesky factor of minus the Hessian at `mode`, and return its log determinant.

    The prior's precision is added until the matrix is definite. If the density is not `finite` there, the
    prior's precision is used alone.
    """
    n, g = len(jump.mode), jump.chain.gradient[jump.chain.prior.head + m * len(jump.mode) :]
    for i in range(n):
        for j in range(n):
            jump.step[j] = 1.0 if i == j else 0.0
        finite = finite and _try(jump, m, _DIFFERENCE) > -math.inf
        for j in range(n):
            jump.hessian[i, j] = (jump.slope[j] - g[j]) / _DIFFERENCE
    ridge = 0.0
    while True:
        usable = finite and ridge < 1e8
        for i in range(n):
            for j in range(i + 1):
                jump.lower[i, j] = 0.5 * (jump.hessian[i, j] + jump.hessian[j, i]) if usable else 0.0
            jump.lower[i, i] += (ridge if usable else 1.0) * jump.prior_precision[i]
        log_det = factor(jump.lower, n)
        if not math.isnan(log_det):
            return log_det
        ridge = max(1.0, 4.0 * ridge)


@kernel
def _fit(jump: GaussianJump, m: int) -> float:
    """Fit Laplace's approximation for a component added to the proposal's first m.

    Damped Newton steps find the `mode`, and `lower` is left as the factor of the precision there. Return the
    Gaussian's log density at its mode.
    """
    chain, n = jump.chain, len(jump.mode)
    g = chain.gradient[chain.prior.head + m * n :]
    shape = chain.prior.concentration / (m + 1)
    jump.prior_mean[0], jump.prior_precision[0] = math.log(shape), shape
    for i in range(n):
        jump.mode[i], jump.step[i] = jump.prior_mean[i], 0.0
    fill(chain.problem.relative, 0.0)
    height, log_det = _try(jump, m, 0.0), 0.0
    for iteration in range(_MOST_NEWTON_STEPS + 1):
        for i in range(n):
            jump.slope[i] = g[i]
        log_det = _curvature(jump, m, height > -math.inf)
        if iteration == _MOST_NEWTON_STEPS or height == -math.inf:
            break
        for i in range(n):
            jump.step[i] = jump.slope[i]
        if not forward(jump.lower, n, jump.step) > _NEAR_MODE:
            break
        backward(jump.lower, n, jump.step)
        distance, higher = 1.0, _try(jump, m, 1.0)
        while not higher > height and distance > 0.01:
            distance *= 0.3
            higher = _try(jump, m, distance)
        if not higher > height:
            break
        height = higher
        for i in range(n):
            jump.mode[i] += distance * jump.step[i]
    return log_det - 0.5 * n * math.log(2.0 * math.pi)


@kernel
def move(jump: GaussianJump) -> bool:
    """Try a birth or a death, with equal chances. `log_q` is the Gaussian's log density at the component."""
    chain, n = jump.chain, len(jump.mode)
    m, y = chain.m, chain.proposal
    new_m = m + 1 if uniform(chain.stream) < 0.5 else m - 1
    if not 1 <= new_m < len(chain.prior.constants):
        return False
    begin(chain)
    others = min(m, new_m)
    at = chain.prior.head + others * n
    if new_m < m:
        exchange(chain.prior, y, int(uniform(chain.stream) * m), others)
        for i in range(n):
            jump.leaving[i] = y[at + i]
    log_q = _fit(jump, others)
    for i in range(n):
        if new_m > m:
            z = jump.step[i] = normal(chain.stream)
        else:
            z = 0.0
            for j in range(i, n):
                z += jump.lower[j, i] * (jump.leaving[j] - jump.mode[j])
        log_q -= 0.5 * z * z
    if new_m > m:
        backward(jump.lower, n, jump.step)
        for i in range(n):
            y[at + i] = jump.mode[i] + jump.step[i]
    log_ratio = chain.log_prior(y, new_m) - chain.log_prior(chain.point, m) - (new_m - m) * log_q
    assign(chain.problem.relative, 1.0, chain.start)
    return log_ratio > -1e9 and decide(chain, new_m, log_ratio)


class GaussianJumpMove(Move):
    """Changes m as the paper does. It takes the place of `JumpMove` under `algorithm = "paper"`."""

    name = "jump"

    @staticmethod
    def applies(context: Context) -> bool:
        return context.settings.algorithm == "paper" and not context.settings.components

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        chain, head, size = context.chain, context.chain.prior.head, context.chain.prior.size
        means, variances = context.prior_moments()
        jump = GaussianJump(
            chain=chain,
            prior_mean=means[head:],
            prior_precision=1 / variances[head:],
            hessian=zeros(size, size),
            lower=zeros(size, size),
            **{name: zeros(size) for name in ("mode", "slope", "step", "leaving")},
        )
        self.step = partial(move, jump)
