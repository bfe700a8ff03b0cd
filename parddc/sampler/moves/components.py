"""Makes births, deaths and redraws of one component, with its scale and locations drawn from the prior.

A birth takes a Beta share of the total unnormalised weight. Each move may then restore the choice
probabilities (see `matching`): it shifts the whole mixture, and may also stretch it or move the free
parameters. The map acts on the n components involved, the departing one too, and its Jacobian is
stretch ** -((n - 1) J) times the ratio of the Hessians' determinants before and after. A move is accepted
only if the reverse search finds its way back.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import betaln

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector, zeros
from parddc.jit.vectors import assign
from parddc.sampler.blocks.components import set_mixture
from parddc.sampler.chain import Chain, accept, begin, exchange, passes
from parddc.sampler.context import Context
from parddc.sampler.density import LOCATIONS, SCALE, Density, draw_normals, log_normals
from parddc.sampler.matching import Matching, give_routines, stretch
from parddc.sampler.moves.move import Move
from parddc.sampler.plan import Plan
from parddc.sampler.typical_cells import TypicalCells
from parddc.sampler.variates import log_add, log_gamma, log_uniform, uniform

# The ways in which a move restores the choice probabilities, their indices, and how often each is taken
WAYS = ("plain", "shift", "shift and stretch", "shift and parameters")
_PLAIN, _SHIFT, _STRETCH, _PARAMETERS = range(len(WAYS))
_SHARES = (0.05, 0.25, 0.35, 0.35)
_SHARES_WITH_FLOOR = (0.05, 0.35, 0.0, 0.6)  # scales that have a floor cannot be stretched exactly
_SLACK = 0.3  # of the log ratio without the likelihood, that delayed acceptance leaves to its second test
_RETURN_TOLERANCE = 1e-6  # how near the reverse search must come to the point


class Components(Struct):
    """Holds what births, deaths and redraws need."""

    chain: Chain
    match: Matching
    before: Vector  # working memory for the reverse search
    shares: Vector  # of each way to match, in the order of WAYS
    way: int  # that of the latest move
    slack: float
    heading: Vector  # 1 if the next jump is a birth, -1 if it is a death, and 0 if that is yet to be drawn
    log_betas: Vector  # by m: the log of the Beta function of the share that an m-th component takes

    # This module's kernels, which as routines are compiled only once
    restore: Callable[[int, int], float]
    finish: Callable[[int, float], bool]


@kernel
def _draw(chain: Chain, k: int, first: int, last: int) -> None:
    """Draw coordinates `first` to `last` - 1 of the proposal's component k from the prior."""
    at = chain.prior.head + k * chain.prior.size
    for i in range(first, last):
        chain.proposal[at + i] = draw_normals(chain.prior, chain.stream, chain.prior.head + i)


@kernel
def _log_density(prior: Density, point: Vector, k: int, first: int, last: int) -> float:
    """Return the log prior density of coordinates `first` to `last` - 1 of a point's component k."""
    total = 0.0
    for i in range(first, last):
        total += log_normals(prior, prior.head + i, point[prior.head + k * prior.size + i])[0]
    return total


@kernel(inline=True)
def _choose_way(moves: Components) -> None:
    """Draw one of the WAYS, and give the matching that way's directions."""
    match, u, way = moves.match, uniform(moves.chain.stream), 0
    while way < _PARAMETERS and u >= moves.shares[way]:
        u -= moves.shares[way]
        way += 1
    parameters = len(match.directions) - 1
    match.first = 0 if way == _PARAMETERS else parameters
    match.last = parameters + (way == _STRETCH)
    moves.way = way


@kernel
def _restore(moves: Components, m: int, involved: int) -> float:
    """Move the proposal so that its first m components give the point's typical choice probabilities.

    The map acts on the first `involved` components. Return its log Jacobian, or NaN if there is no such map.
    """
    chain, match, prior, y = moves.chain, moves.match, moves.chain.prior, moves.chain.proposal
    _choose_way(moves)
    if moves.way == _PLAIN:
        return 0.0
    set_mixture(prior, chain.point, chain.m, match.cells)
    log_jacobian = match.set_goal(chain.point)
    if math.isnan(log_jacobian):
        return math.nan
    set_mixture(prior, y, m, match.cells)
    log_jacobian -= match.reach_goal()
    if math.isnan(log_jacobian):
        return math.nan
    _transform(prior, match, y, involved)
    return log_jacobian - (involved - 1) * len(match.intercepts) * math.log(stretch(match))


@kernel
def _transform(prior: Density, match: Matching, point: Vector, m: int) -> None:
    """Apply the matching's solution to a point's free parameters and to its first m components.

    Each scale is divided by the stretch. So is each location's gap to choice 0, after its shift has been
    added.
    """
    shocks, factor = len(match.intercepts), stretch(match)
    for i in range(match.first, len(match.directions) - 1):
        point[match.payoffs + i] += match.solution[shocks + i]
    for k in range(m):
        at = prior.head + k * prior.size
        point[at + SCALE] -= math.log(factor)
        first = at + prior.size - shocks
        base = point[at + LOCATIONS] if first > at + LOCATIONS else 0.0
        for j in range(shocks):
            point[first + j] = base + (point[first + j] - base + match.solution[j]) / factor


@kernel
def _returns(moves: Components, m: int) -> bool:
    """Return whether the reverse move's search finds the inverse map, which reversibility needs."""
    chain, match, prior = moves.chain, moves.match, moves.chain.prior
    if moves.way == _PLAIN:
        return True
    assign(moves.before, 1.0, chain.point)
    _transform(prior, match, moves.before, chain.m)
    set_mixture(prior, chain.proposal, m, match.cells)
    if math.isnan(match.set_goal(chain.proposal)):
        return False
    set_mixture(prior, moves.before, chain.m, match.cells)
    if math.isnan(match.reach_goal()):
        return False
    _transform(prior, match, moves.before, 1)
    for i in range(prior.head + prior.size):
        if not abs(moves.before[i] - chain.point[i]) <= _RETURN_TOLERANCE * (1.0 + abs(chain.point[i])):
            return False
    return True


@kernel
def _finish(moves: Components, m: int, log_ratio: float) -> bool:
    """Accept or reject the proposal by delayed acceptance, and return whether the chain moved.

    `log_ratio` holds the Jacobian and the proposal densities, and the priors are added here. Of that sum, the
    part beyond +-slack is tested first, which needs no solve. The rest is tested with the likelihood.
    """
    chain = moves.chain
    if math.isnan(log_ratio):
        return False
    log_ratio += chain.log_prior(chain.proposal, m) - chain.log_prior(chain.point, chain.m)
    log_ratio += chain.log_frequencies[m] - chain.log_frequencies[chain.m]
    later = min(max(log_ratio, -moves.slack), moves.slack)
    if not log_uniform(chain.stream) <= log_ratio - later:
        return False
    loglik = chain.log_likelihood(chain.proposal, m, False)
    if passes(chain, m, later + chain.power * (loglik - chain.loglik)) and _returns(moves, m):
        accept(chain, m, loglik)
        return True
    return False


@kernel
def _log_total_weight(prior: Density, point: Vector, m: int) -> float:
    """Return the log of the total unnormalised weight of a point's first m components."""
    total = point[prior.head]
    for k in range(1, m):
        total = log_add(total, point[prior.head + k * prior.size])
    return total


@kernel
def _change_size(moves: Components, change: int) -> bool:
    """Try a birth if `change` is 1, or the death of a random component if it is -1.

    With n components in the larger mixture and a = concentration / n, the n-th has a Beta(a, (n - 1) a) share
    of the total unnormalised weight, which stays as it is. `log_q` is the log density of the birth.
    """
    chain, prior, stream, y = moves.chain, moves.chain.prior, moves.chain.stream, moves.chain.proposal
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
        new, old = y[at], _log_total_weight(prior, y, others)
    whole = log_add(new, old)
    log_q = shape * (new - whole + others * (old - whole)) - moves.log_betas[others + 1]
    if change > 0:
        y[at] = _log_total_weight(prior, y, others) + new - whole
        _draw(chain, others, SCALE, prior.size)
        log_q += _log_density(prior, y, others, SCALE, prior.size)
    for k in range(others):
        y[prior.head + k * prior.size] += change * (old - whole)
    log_jacobian = moves.restore(m, others + 1)
    if change < 0:
        log_q += _log_density(prior, y, others, SCALE, prior.size)
    return moves.finish(m, log_jacobian - change * log_q)


@kernel
def jump(moves: Components) -> bool:
    """Try a birth or a death: births until one is rejected, and then deaths likewise.

    So m travels further than on a random walk. This keeps the posterior, with either heading as likely
    (Gagnon and Doucet, 2019). It is not reversible, which a subchain under the emulator must be, so a jump
    there takes a random direction. It leaves the heading alone, as a rejected subchain must leave no trace.
    """
    chain, change = moves.chain, int(moves.heading[0])
    if chain.emulating or not change:
        change = 1 if uniform(chain.stream) < 0.5 else -1
    accepted = _change_size(moves, change)
    if not chain.emulating:
        moves.heading[0] = change if accepted else -change
    return accepted


@kernel
def redraw(moves: Components) -> bool:
    """Try new values from the prior for one component's locations (25%), its scale (25%), or both."""
    chain, prior, y, m = moves.chain, moves.chain.prior, moves.chain.proposal, moves.chain.m
    begin(chain)
    k = int(uniform(chain.stream) * m)
    which = uniform(chain.stream)
    first = LOCATIONS if which < 0.25 else SCALE
    last = LOCATIONS if which > 0.75 else prior.size
    # The old component goes into a spare place, where the map acts on it too. The reverse move would draw it.
    for i in range(prior.size):
        y[prior.head + m * prior.size + i] = y[prior.head + k * prior.size + i]
    _draw(chain, k, first, last)
    log_q = _log_density(prior, y, k, first, last)
    log_jacobian = moves.restore(m, m + 1)
    if last == LOCATIONS:  # no location was drawn
        log_jacobian += len(moves.match.intercepts) * math.log(abs(stretch(moves.match)))
    return moves.finish(m, log_jacobian + _log_density(prior, y, m, first, last) - log_q)


class RedrawMove(Move):
    """Redraws one component from the prior, which crosses between the prior's modes."""

    name = "redraw"
    _kernel = staticmethod(redraw)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        chain, concentration = context.chain, context.chain.prior.concentration
        m = np.arange(2, len(chain.prior.constants))
        self.components = Components(
            chain=chain,
            match=context[TypicalCells].match,
            before=zeros(len(chain.point)),
            log_betas=np.r_[0.0, 0.0, betaln(concentration / m, concentration * (m - 1) / m)],
            slack=_SLACK,
            shares=np.array(_SHARES_WITH_FLOOR if chain.prior.smoothness else _SHARES),
        )
        give_routines(self.components.match)
        self.components.restore = partial(_restore, self.components)
        self.components.finish = partial(_finish, self.components)
        self.step = partial(self._kernel, self.components)


class JumpMove(RedrawMove):
    """Changes m by a birth or a death."""

    name = "jump"
    _kernel = staticmethod(jump)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.components.heading = zeros(1)

    def save(self) -> dict[str, np.ndarray]:
        """Return the heading. It is sampled, so it is no part of the `tuning` that walkers pool."""
        return {"heading": self.components.heading}

    def take(self, plan: Plan) -> None:
        self.components.heading[:] = 0

    @staticmethod
    def applies(context: Context) -> bool:
        return context.settings.algorithm == "default" and not context.settings.components
