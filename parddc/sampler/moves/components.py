"""Births, deaths and redraws of one component, with its scale and locations drawn from the prior.

A birth takes a Beta share of the total unnormalised weight. Each move may then shift and stretch the whole
mixture to restore its choice probabilities (see `matching`). The map acts on the n components involved,
the departing one too, and its Jacobian is stretch ** -((n - 1) J) times the ratio of the Hessians'
determinants before and after. A move is accepted only if the reverse search finds its way back.
"""

import math

from parddc.core.jit import kernel
from parddc.core.structs import Struct, Vector
from parddc.core.vectors import assign
from parddc.sampler.chain import Chain, accept, begin, exchange, set_mixture
from parddc.sampler.density import LOCATIONS, SCALE, Density, draw_normals, log_normals
from parddc.sampler.matching import Matching, reach_goal, set_goal
from parddc.sampler.variates import log_add, log_gamma, log_uniform, uniform

_RETURN = 1e-6  # how near the reverse search must come


class Components(Struct):
    """`before` is the point with the components in the proposal's order."""

    chain: Chain
    match: Matching
    before: Vector
    plain: float  # the share of moves that restore nothing
    stretching: float  # the share that restore the slope as well as the levels
    slack: float
    log_betas: Vector  # by m: the log of the Beta function of the share that an m-th component takes


@kernel
def _draw(chain: Chain, k: int, first: int, last: int) -> None:
    at = chain.prior.head + k * chain.prior.size
    for i in range(first, last):
        chain.proposal[at + i] = draw_normals(chain.prior, chain.stream, chain.prior.head + i)


@kernel
def _log_density(prior: Density, point: Vector, k: int, first: int, last: int) -> float:
    total = 0.0
    for i in range(first, last):
        total += log_normals(prior, prior.head + i, point[prior.head + k * prior.size + i])[0]
    return total


@kernel
def _restore(moves: Components, m: int, involved: int) -> float:
    """Move the proposal's components so that its first m match the point. Return the log Jacobian or NaN."""
    chain, match, prior, y = moves.chain, moves.match, moves.chain.prior, moves.chain.proposal
    shocks = prior.size - LOCATIONS
    u = uniform(chain.stream)
    match.unknowns = 0 if u < moves.plain else shocks + (1.0 - u < moves.stretching)
    if match.unknowns == 0:
        match.solution[shocks] = 1.0
        return 0.0
    set_mixture(prior, chain.point, chain.m, match.cells)
    log_jacobian = set_goal(match)
    if math.isnan(log_jacobian):
        return math.nan
    set_mixture(prior, y, m, match.cells)
    log_jacobian -= reach_goal(match)
    if math.isnan(log_jacobian):
        return math.nan
    stretch = match.solution[shocks]
    for k in range(involved):
        _transform(prior, match.solution, y, k)
    return log_jacobian - (involved - 1) * shocks * math.log(stretch)


@kernel
def _transform(prior: Density, solution: Vector, point: Vector, k: int) -> None:
    at, shocks = prior.head + k * prior.size, prior.size - LOCATIONS
    point[at + SCALE] -= math.log(solution[shocks])
    for j in range(shocks):
        point[at + LOCATIONS + j] = (point[at + LOCATIONS + j] + solution[j]) / solution[shocks]


@kernel
def _returns(moves: Components, m: int) -> bool:
    """Whether the reverse move's search finds the inverse map."""
    chain, match = moves.chain, moves.match
    if match.unknowns == 0:
        return True
    assign(moves.before, 1.0, chain.point)
    for k in range(chain.m):
        _transform(chain.prior, match.solution, moves.before, k)
    set_mixture(chain.prior, chain.proposal, m, match.cells)
    if math.isnan(set_goal(match)):
        return False
    set_mixture(chain.prior, moves.before, chain.m, match.cells)
    if math.isnan(reach_goal(match)):
        return False
    _transform(chain.prior, match.solution, moves.before, 0)
    for i in range(chain.prior.head + SCALE, chain.prior.head + chain.prior.size):
        if not abs(moves.before[i] - chain.point[i]) <= _RETURN * (1.0 + abs(chain.point[i])):
            return False
    return True


@kernel
def _finish(moves: Components, m: int, log_ratio: float) -> bool:
    """Delayed acceptance: the part of the ratio beyond the slack is judged before the likelihood."""
    chain = moves.chain
    if math.isnan(log_ratio):
        return False
    log_ratio += chain.log_prior(chain.proposal, m) - chain.log_prior(chain.point, chain.m)
    later = min(max(log_ratio, -moves.slack), moves.slack)
    if not log_uniform(chain.stream) <= log_ratio - later:
        return False
    loglik = chain.log_likelihood(chain.proposal, m, False)
    if log_uniform(chain.stream) < later + chain.power * (loglik - chain.loglik) and _returns(moves, m):
        accept(chain, m, loglik)
        return True
    return False


@kernel
def _total_weight(prior: Density, point: Vector, m: int) -> float:
    total = point[prior.head]
    for k in range(1, m):
        total = log_add(total, point[prior.head + k * prior.size])
    return total


@kernel
def jump(moves: Components) -> bool:
    """A birth or a death, with equal chances."""
    chain, prior, stream, y = moves.chain, moves.chain.prior, moves.chain.stream, moves.chain.proposal
    change = 1 if uniform(stream) < 0.5 else -1
    m = chain.m + change
    if not 1 <= m < len(prior.constants):
        return False
    begin(chain)
    others = min(m, chain.m)
    at, shape = prior.head + others * prior.size, prior.concentration / (others + 1)
    if change > 0:
        new, old = log_gamma(stream, shape), log_gamma(stream, others * shape)
    else:
        exchange(prior, y, int(uniform(stream) * chain.m), others)
        new, old = y[at], _total_weight(prior, y, others)
    whole = log_add(new, old)
    log_q = shape * (new - whole + others * (old - whole)) - moves.log_betas[others + 1]
    if change > 0:
        y[at] = _total_weight(prior, y, others) + new - whole
        _draw(chain, others, SCALE, prior.size)
        log_q += _log_density(prior, y, others, SCALE, prior.size)
    for k in range(others):
        y[prior.head + k * prior.size] += change * (old - whole)
    log_jacobian = _restore(moves, m, others + 1)
    if change < 0:
        log_q += _log_density(prior, y, others, SCALE, prior.size)
    return _finish(moves, m, log_jacobian - change * log_q)


@kernel
def redraw(moves: Components) -> bool:
    """Replace one component's scale, its locations, or both."""
    chain, prior, y, m = moves.chain, moves.chain.prior, moves.chain.proposal, moves.chain.m
    begin(chain)
    k, which = int(uniform(chain.stream) * m), uniform(chain.stream)
    first, last = (LOCATIONS if which < 0.25 else SCALE), (LOCATIONS if which > 0.75 else prior.size)
    for i in range(prior.size):
        y[prior.head + m * prior.size + i] = y[prior.head + k * prior.size + i]
    _draw(chain, k, first, last)
    log_q = _log_density(prior, y, k, first, last)
    log_jacobian = _restore(moves, m, m + 1)
    if last == LOCATIONS:  # no location was drawn
        log_jacobian += (prior.size - LOCATIONS) * math.log(abs(moves.match.solution[prior.size - LOCATIONS]))
    return _finish(moves, m, log_jacobian + _log_density(prior, y, m, first, last) - log_q)
