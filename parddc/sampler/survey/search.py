"""Basin hopping: the search for the best modes of a rugged posterior. It runs only in warm-up.

A hop adds, drops or replaces a component, and then climbs to the nearest mode by BFGS. Modes are compared by
their height, with an allowance for the width that each coordinate usually has.
"""

import math
from functools import partial

import numpy as np
from scipy.special import gammaln

from parddc.jit.cache import kernel
from parddc.jit.structs import Matrix, Struct, Vector, zeros
from parddc.jit.vectors import add, assign, dot, fill
from parddc.sampler.chain import Chain, accept, allowed, begin, exchange, posterior_with_gradient
from parddc.sampler.context import Context, Shared, Tuner
from parddc.sampler.density import LOCATIONS, SCALE, draw_normals
from parddc.sampler.variates import log_uniform, normal, uniform

_LOG_WIDTH = -1.1  # of a mode, in units of the prior's spread
_PLATEAUS = 3.0  # the log volume that plateaus add for each component, on a rugged posterior
_MOST_STEPS, _PATIENCE = 400, 10  # of a climb: in all, and between two looks at its progress
_CANDIDATES = 24  # for a new component, at most
_TEMPERATURE = 3.0
_CYCLE, _LURED, _LURE = 60, 20, 8.0  # in a long search the last hops of each cycle favour births by this
_HOPS_A_TURN = 12
_GAIN = 4.0  # a search ends after 8 hops, and four times as many as led to its last gain of this much
_HEIGHT, _RECORD, _HOPS, _LAST_GAIN = range(4)


class Search(Struct):
    chain: Chain
    fixed_m: int
    progress: Vector
    units: Vector  # the prior's spread of each coordinate
    log_volumes: Vector  # by m: what a height adds to the log posterior
    inverse: Matrix  # of the Hessian
    known: Matrix  # the same at the last mode that stood, which most of the next climb can reuse
    sources: Vector  # by coordinate of the proposal: its place in the chain's point, or -1 if it is new
    here: Vector
    slope: Vector
    step: Vector
    change: Vector
    bent: Vector


@kernel
def _height(search: Search, m: int) -> float:
    chain = search.chain
    n = chain.prior.head + m * chain.prior.size
    height = posterior_with_gradient(chain, m) + search.log_volumes[m]
    for i in range(n, len(chain.gradient)):
        chain.gradient[i] = 0.0
    return height if dot(chain.gradient, chain.gradient) < math.inf and allowed(chain, m) else -math.inf


@kernel
def _update(search: Search, n: int) -> None:
    """BFGS, after `step` has lowered the gradient by `change`."""
    step, change, bent, inverse = search.step, search.change, search.bent, search.inverse
    curvature = dot(step, change)
    if curvature > 1e-12:
        for i in range(n):
            bent[i] = dot(inverse[i], change)
        gain = (1.0 + dot(bent, change) / curvature) / curvature
        for i in range(n):
            add(inverse[i], gain * step[i] - bent[i] / curvature, step)
            add(inverse[i], -step[i] / curvature, bent)


@kernel
def _first_guess(search: Search, n: int) -> None:
    """Of the inverse Hessian. A new coordinate gets a tenth of the prior's spread."""
    fill(search.step, 0.0)
    fill(search.bent, 0.0)
    for i in range(len(search.inverse)):
        fill(search.inverse[i], 0.0)
    for i in range(n):
        row = int(search.sources[i])
        for j in range(n if row >= 0 else 0):
            if search.sources[j] >= 0:
                search.inverse[i, j] = search.known[row, int(search.sources[j])]
        if not search.inverse[i, i] > 0.0:
            search.inverse[i, i] = 0.01 * search.units[i] ** 2


@kernel
def climb(search: Search, m: int, goal: float) -> float:
    """Take the proposal uphill, for as long as it may reach `goal`. Return its height."""
    chain, here, slope, step = search.chain, search.here, search.slope, search.step
    n, height = chain.prior.head + m * chain.prior.size, _height(search, m)
    if not height > -math.inf:
        return -math.inf
    _first_guess(search, n)
    earlier = height
    for count in range(1, _MOST_STEPS + 1):
        assign(here, 1.0, chain.proposal)
        assign(slope, 1.0, chain.gradient)
        longest = 1.0
        for i in range(n):
            step[i] = dot(search.inverse[i], slope)
            longest = max(longest, abs(step[i]) / search.units[i])
        assign(step, 1.0 / longest, step)
        higher = -math.inf
        for _ in range(12):
            assign(chain.proposal, 1.0, here)
            add(chain.proposal, 1.0, step)
            higher, hoped = _height(search, m), dot(step, slope)
            if higher > height + 1e-4 * hoped:
                break
            shrink = 0.5 * hoped / (hoped + height - higher)
            assign(step, min(shrink, 0.5) if shrink > 0.1 else 0.1, step)
        if not higher > height:
            assign(chain.proposal, 1.0, here)
            return _height(search, m)
        height = higher
        assign(search.change, 1.0, slope)
        add(search.change, -1.0, chain.gradient)
        _update(search, n)
        if count % _PATIENCE == 0:
            if 4 * count > n and height - earlier < max(0.02, 0.05 * (goal - height)):
                break
            earlier = height
    return height


@kernel
def _add_component(search: Search, m: int) -> None:
    """Give the proposal an m-th component: the one of a few, near the others or not, that helps most."""
    chain, prior, y = search.chain, search.chain.prior, search.chain.proposal
    at, best, total = prior.head + (m - 1) * prior.size, -math.inf, 0.0
    for k in range(m - 1):
        total += math.exp(y[prior.head + k * prior.size])
    log_weight = math.log(total + 1e-3) - 2.0 - 3.0 * uniform(chain.stream)
    assign(search.here, 1.0, y)
    for _ in range(int(_CANDIDATES ** uniform(chain.stream)) + 1):
        other = prior.head + int(uniform(chain.stream) * (m - 1)) * prior.size
        kept = 0.5 * (m > 1 and uniform(chain.stream) < 0.5)
        y[at] = log_weight
        for i in range(SCALE, prior.size):
            fresh = draw_normals(prior, chain.stream, prior.head + i)
            y[at + i] = (
                y[other + i] + 0.05 * search.units[at + i] * normal(chain.stream)
                if uniform(chain.stream) < kept
                else fresh
            )
        height = chain.log_prior(y, m) + chain.log_likelihood(y, m, False)
        if height > best:
            best = height
            assign(search.here, 1.0, y)
    assign(y, 1.0, search.here)


@kernel
def hop(search: Search, lure: float) -> bool:
    """One hop, which stands if it leads higher or not much lower. A new component counts as `lure` higher."""
    chain, prior, stream, m = search.chain, search.chain.prior, search.chain.stream, search.chain.m
    begin(chain)
    goal, y = search.progress[_HEIGHT] + _TEMPERATURE * log_uniform(stream), chain.proposal
    sources = search.sources
    fill(sources, -1.0)
    if search.progress[_HEIGHT] > -math.inf:
        way = uniform(stream)
        for i in range(prior.head + m * prior.size if way >= 0.15 else 0):
            sources[i] = i
        if way < 0.15:  # blur all components, and let them sharpen again
            for k in range(m):
                at = prior.head + k * prior.size
                y[at + SCALE] = max(y[at + SCALE], draw_normals(prior, stream, prior.head + SCALE) - 1.0)
                for i in range(LOCATIONS, prior.size):
                    y[at + i] += 0.3 * math.exp(y[0] + y[at + SCALE]) * normal(stream)
        else:
            drops = 1 + (way > 0.9) if way > 0.4 or search.fixed_m or m + 1 == len(prior.constants) else 0
            for _ in range(min(drops, m - 1)):
                k, m = int(uniform(stream) * m), m - 1
                exchange(prior, y, k, m)
                exchange(prior, sources, k, m)
                for i in range(prior.size):
                    sources[prior.head + m * prior.size + i] = -1.0
            if search.fixed_m or not 0.4 < way < 0.5:
                while m < min(chain.m + (drops == 0), len(prior.constants) - 1):
                    m += 1
                    _add_component(search, m)
    goal -= lure * (m - chain.m)
    height = climb(search, m, goal)
    if height > goal:
        search.progress[_HEIGHT] = height
        accept(chain, m, chain.proposal_loglik)
        for i in range(len(sources)):
            assign(search.known[i], 1.0, search.inverse[i])
    return height > goal


@kernel
def take_turn(search: Search, turn: int) -> bool:
    """Begin a search at turn 0, go on with it, or at -1 just hop. Return whether it was still under way."""
    progress = search.progress
    if turn < 0:
        progress[_HOPS] += 1
        return hop(search, _LURE * (progress[_HOPS] % _CYCLE >= _CYCLE - _LURED)) or True
    if turn == 0:
        progress[_HEIGHT] = progress[_RECORD] = -math.inf
        progress[_HOPS] = progress[_LAST_GAIN] = 0.0
    for count in range(_HOPS_A_TURN):
        if progress[_HOPS] > 8 + 4 * progress[_LAST_GAIN]:
            return count > 0
        if hop(search, 0.0) and progress[_HEIGHT] > progress[_RECORD] + _GAIN:
            progress[_RECORD], progress[_LAST_GAIN] = progress[_HEIGHT], progress[_HOPS]
        progress[_HOPS] += 1
    return True


class Searcher(Tuner):
    name = "search"

    def __init__(self, context: Context) -> None:
        size, self.tuning = len(context.chain.point), {"progress": np.zeros(4)}
        prior, spreads = context.chain.prior, np.sqrt(context.prior_moments()[1])
        units = np.r_[spreads[: prior.head], np.resize(spreads[prior.head :], size - prior.head)]
        m = np.arange(len(prior.constants))  # its components have m! orders
        widths = np.cumsum(np.log(units) + _LOG_WIDTH)[prior.head + m * prior.size - 1]
        self._usual_volumes = gammaln(m + 1) + widths
        self.rugged_volumes = self._usual_volumes + _PLATEAUS * m
        self.search = Search(
            units=units,
            log_volumes=self._usual_volumes,
            chain=context.chain,
            fixed_m=context.settings.components or 0,
            inverse=zeros(size, size),
            known=zeros(size, size),
            **{name: zeros(size) for name in ("sources", "here", "slope", "step", "change", "bent")},
            **self.tuning,
        )
        self.take_turn = partial(take_turn, self.search)

    def take(self, shared: Shared) -> None:
        self.search.log_volumes = self.rugged_volumes if "rugged" in shared else self._usual_volumes
        self.search.progress[[_HEIGHT, _HOPS]] = -math.inf, 0
        self.search.known[:] = 0

    def save(self) -> dict[str, np.ndarray]:
        n = np.count_nonzero(self.search.known.diagonal())
        return self.tuning | {"known": self.search.known[:n, :n].ravel()}

    def restore(self, saved: Shared) -> None:
        super().restore(saved)
        n = math.isqrt(len(saved["known"]))
        self.search.known[:] = 0
        self.search.known[:n, :n] = saved["known"].reshape(n, n)
