"""Splits one component into two that lie close together, or merges two into one.

A large sample leaves no room for a spare component unless it nearly copies another. The pair has shares u and
1 - u of its parent's weight, and the parent's mean location. It lies apart by z, which for locations is in
units of the pair's mean scale G. The parent is wider than G by about the variance that this gap adds.

Where every choice has a shock, a shift of all locations changes nothing, so z is as wide there as the prior.
"""

import math
from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector, zeros
from parddc.sampler.chain import Chain, begin, decide, exchange
from parddc.sampler.context import Context
from parddc.sampler.density import GUMBEL_VARIANCE, LOCATIONS, SCALE
from parddc.sampler.moves.move import Move
from parddc.sampler.variates import log_add, log_gamma, normal, uniform

# The standard deviation of z's locations is log-uniform between these.
_NARROWEST = 0.8
_WIDEST = 2.0
_SCALE_SHARE = 0.3  # of that standard deviation, for z's log scale
_MOST_LOG_RATIO = 50.0  # without the likelihood; past it in either direction, no solve is spent


class Split(Struct):
    """Holds the chain, and the gap z of the latest split or merger."""

    chain: Chain
    z: Vector  # by a component's coordinates
    choices: int
    free_spread: float  # of a gap in the mean of all locations, if that is free; else 0


@kernel
def _widening(split: Split, u: float) -> float:
    """Return the parent's log scale less log G, where one of the pair has the share u of its weight."""
    z, size, total, squares = split.z, split.chain.prior.size, 0.0, 0.0
    for i in range(LOCATIONS, size):
        total, squares = total + z[i], squares + z[i] ** 2
    variance = (squares - total**2 / split.choices) / (split.choices - 1) / GUMBEL_VARIANCE
    return 0.5 * math.log1p(u * (1.0 - u) * (variance + 2.0 * z[SCALE] ** 2))


@kernel
def _divide(split: Split, a: int, b: int, first: float, second: float, spread: float) -> float:
    """Draw z, and split the proposal's component that starts at coordinate a into those at a and b.

    The two share its weight as exp(first) to exp(second). Return log G.

    `spread` is the standard deviation of z's locations.
    """
    stream, size, y, z = split.chain.stream, split.chain.prior.size, split.chain.proposal, split.z
    whole = log_add(first, second)
    u = math.exp(first - whole)
    z[SCALE] = _SCALE_SHARE * spread * normal(stream)
    common = 0.0  # the mean of z's locations, if that is free
    for i in range(LOCATIONS, size):
        z[i] = spread * normal(stream)
        if split.free_spread > 0.0:
            common += z[i] / (size - LOCATIONS)
    log_g = y[a + SCALE] - _widening(split, u)
    unit = math.exp(log_g)
    shift = split.free_spread / unit * normal(stream) - common  # gives a free mean its wider spread

    y[a], y[b] = y[a] + first - whole, y[a] + second - whole
    y[a + SCALE], y[b + SCALE] = log_g + (1.0 - u) * z[SCALE], log_g - u * z[SCALE]
    for i in range(LOCATIONS, size):
        z[i] += shift
        gap = z[i] * unit
        y[a + i], y[b + i] = y[a + i] + (1.0 - u) * gap, y[a + i] - u * gap
    return log_g


@kernel
def _merge(split: Split, a: int, b: int) -> float:
    """Invert `_divide`: merge the proposal's component at b into that at a, and set z. Return log G."""
    y, z = split.chain.proposal, split.z
    whole = log_add(y[a], y[b])
    u = math.exp(y[a] - whole)
    z[SCALE] = y[a + SCALE] - y[b + SCALE]
    log_g = y[b + SCALE] + u * z[SCALE]
    unit = math.exp(log_g)
    for i in range(LOCATIONS, split.chain.prior.size):
        z[i] = (y[a + i] - y[b + i]) / unit
        y[a + i] = y[b + i] + u * z[i] * unit
    y[a], y[a + SCALE] = whole, log_g + _widening(split, u)
    return log_g


@kernel
def _log_split_density(
    split: Split, shape: float, first: float, second: float, spread: float, log_g: float
) -> float:
    """Return the log density of a split's u and z, less the log Jacobian of its map.

    u is Beta(shape, shape), and z is normal. The Jacobian is G ** shocks / (u (1 - u)).

    `first`, `second` and `spread` are as in `_divide`.
    """
    z, size = split.z, split.chain.prior.size
    shocks, whole = size - LOCATIONS, log_add(first, second)
    log_q = shape * (first + second - 2.0 * whole) + math.lgamma(2.0 * shape) - 2.0 * math.lgamma(shape)
    log_constant = (shocks + 1) * math.log(spread * math.sqrt(2.0 * math.pi)) + math.log(_SCALE_SHARE)
    log_q -= log_constant + shocks * log_g
    log_q -= 0.5 * (z[SCALE] / (_SCALE_SHARE * spread)) ** 2
    free, common = split.free_spread / math.exp(log_g), 0.0
    if free:
        for i in range(LOCATIONS, size):
            common += z[i] / shocks
        log_q += math.log(spread / (free * math.sqrt(shocks))) - 0.5 * (common / free) ** 2
    for i in range(LOCATIONS, size):
        log_q -= 0.5 * ((z[i] - common) / spread) ** 2
    return log_q


@kernel
def move(split: Split) -> bool:
    """Try a split or a merger, with equal chances."""
    chain, prior, stream, y = split.chain, split.chain.prior, split.chain.stream, split.chain.proposal
    change = 1 if uniform(stream) < 0.5 else -1
    m = chain.m + change
    if not 1 <= m < len(prior.constants):
        return False
    begin(chain)
    fewer, shape = min(m, chain.m), prior.concentration / max(m, chain.m)
    spread = _NARROWEST * (_WIDEST / _NARROWEST) ** uniform(stream)
    # The pair is a random component and the last of the larger mixture.
    a = prior.head + int(uniform(stream) * fewer) * prior.size
    b = prior.head + fewer * prior.size
    if change > 0:
        first, second = log_gamma(stream, shape), log_gamma(stream, shape)
        log_g = _divide(split, a, b, first, second, spread)
    else:
        exchange(prior, y, int(uniform(stream) * chain.m), fewer)
        first, second = y[a], y[b]
        log_g = _merge(split, a, b)
    log_q = _log_split_density(split, shape, first, second, spread, log_g)
    log_ratio = chain.log_prior(y, m) - chain.log_prior(chain.point, chain.m) - change * log_q
    return abs(log_ratio) < _MOST_LOG_RATIO and decide(chain, m, log_ratio)


class SplitMove(Move):
    """Changes m by a split or a merger."""

    name = "split"

    @staticmethod
    def applies(context: Context) -> bool:
        return context.settings.algorithm == "default" and not context.settings.components

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        size, choices = context.chain.prior.size, context.target.model.n_choices
        variance = 0.0 if context.target.family.unshocked else context.prior_moments()[1][-1]  # of a location
        spread = math.sqrt(2 * variance / choices)
        split = Split(chain=context.chain, z=zeros(size), choices=choices, free_spread=spread)
        self.step = partial(move, split)
