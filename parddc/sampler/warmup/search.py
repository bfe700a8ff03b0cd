"""Searches for the posterior's modes, by many short runs of basin hopping. See `hopping`.

The walkers form two halves that never learn of each other. Each round starts a half's walkers from the best
modes that it has found. The search ends when it has long found no new mass, and most of the mass lies in
modes that both halves have found. All chains share this search, so R-hat cannot check it: its two halves do.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from parddc.errors import SolveError
from parddc.sampler.plan import Arrays
from parddc.sampler.warmup.budget import HOP_WORK, Budget
from parddc.sampler.warmup.hopping import climb_and_accept, hop
from parddc.sampler.warmup.modes import Mode, laplace
from parddc.sampler.warmup.record import SAME_HEIGHT, are_same
from parddc.sampler.warmup.walker import Result, Stage, Stages, Walker

_IN_REACH = 14.0  # log points below the highest mode, within which a wider one may still be as heavy
_NEGLIGIBLE_DEPTH = 8.0  # log points below the heaviest mode, past which one adds nothing to the mass
_FIRST_HOPS = 4  # of each walker in a round. Later rounds have a third as many as all before them.
_LEAST_GAIN = 1.5  # log points by which a round must raise the highest mode to count as a gain
_NOTABLE_SHARE = 0.25  # of the mass. More in new modes is a gain, and more in unconfirmed ones too much.
# If so many walkers reach the heaviest mode at once, a round without gain will do. On the benchmarks' cases
# whose best mode came later, at most 8% had reached the heaviest one so far.
_OBVIOUS_SHARE = 0.2
_PATIENCE = 0.5  # hops without a gain, for each hop that led to the last one
_STARTS = 16  # the modes that a half keeps however low they are, so that its walkers do not all start alike
_COPY_HEIGHT = 0.3  # log points between the heights of two climbs at one m, within which only one is kept
_NOTICE = "The posterior may have several modes, so warm-up will search for them. That takes longer."


def _climb_here(walker: Walker, covariance: np.ndarray) -> None:
    """Climb from the walker's point, with a first guess of the covariance that may be empty."""
    chain, search, n = walker.context.chain, walker.search, len(covariance)
    chain.proposal[:], chain.problem.relative[:] = chain.point, chain.start
    search.sources[:], search.known[:], search.height = -1, 0, -math.inf
    search.sources[:n], search.known[:n, :n] = range(n), covariance
    climb_and_accept(search, walker.m, -math.inf)
    walker.state[:2] = chain.m, chain.loglik


def climb(walker: Walker, m: int, position: np.ndarray | None = None) -> Result:
    """Climb from a position, or else from the prior at m. Return the top's position and rough covariance."""
    if position is None:
        walker.start_from_prior(m)
    else:
        walker.move_to(position)
    _climb_here(walker, np.empty((0, 0)))
    n = walker.context.dimension(walker.m)
    return [walker.position, walker.search.known[:n, :n].copy()]


def hop_from(walker: Walker, position: np.ndarray, covariance: np.ndarray, hops: int, floor: float) -> Result:
    """Hop so many times. Return the arrays of the highest new mode at each m, if it is above `floor`.

    A climb counts even if its hop is rejected, since a low mode with one more component may be wide.
    """
    search, chain = walker.search, walker.context.chain
    walker.move_to(position)
    _climb_here(walker, covariance)
    is_new = floor == -math.inf
    best = {walker.m: (search.height, walker.position)} if is_new else {}
    for _ in range(hops):
        hop(search)
        m = search.reached_m
        if search.reached > (best[m][0] if m in best else floor):
            best[m] = search.reached, walker.position_at(m, chain.proposal)
    highest = max((height for height, _ in best.values()), default=0.0)
    modes = [laplace(walker, top) for height, top in best.values() if height > highest - _IN_REACH]
    return [array for mode in modes if mode for array in mode.to_arrays()]


def _distinct(modes: list[Mode]) -> list[Mode]:
    """Return the modes from the highest down. Of several copies, the heaviest is kept."""
    copies: list[list[Mode]] = []
    latest: dict[int, list[Mode]] = {}  # by m
    for mode in sorted(modes, key=lambda mode: -mode.height):
        if mode.m not in latest or mode.height < latest[mode.m][0].height - _COPY_HEIGHT:
            latest[mode.m] = []
            copies.append(latest[mode.m])
        latest[mode.m].append(mode)
    return [max(each, key=lambda mode: mode.log_mass) for each in copies]


def _share_missed(pairs: Sequence[tuple[list[Mode], list[Mode]]], head: int) -> float:
    """Return the share of the mass in the pairs' first lists that their second lists lack."""
    heaviest = max(mode.log_mass for own, _ in pairs for mode in own)
    log_masses, missed = [], []
    for own, other in pairs:
        theirs = [mode.outline(head) for mode in other if mode.log_mass > heaviest - _IN_REACH]
        for mode in own:
            if mode.log_mass > heaviest - _NEGLIGIBLE_DEPTH:
                outline = mode.outline(head)
                log_masses.append(mode.log_mass)
                missed.append(not any(are_same(outline, each) for each in theirs))
    return float(softmax(log_masses) @ missed)


def _floor(half: list[Mode]) -> float:
    """Return the height that a mode needs to matter to a half, either by its mass or as a start."""
    return min(half[0].height - _IN_REACH, half[:_STARTS][-1].height) if half else -math.inf


def _next_starts(halves: list[list[Mode]], walkers: int) -> list[Mode]:
    """Return a mode for each walker, from its own half. The best get several, and about half get one."""
    ranks = (np.arange(walkers // 2) ** 2 * 2 // walkers).tolist()
    return [half[rank % len(half)] for rank in ranks for half in halves]


def search(walker: Walker, budget: Budget, tops: Sequence[Result]) -> Stages[tuple[list[Mode], Arrays]]:
    """Yield rounds of hops from the `tops` of the first climbs. Return the modes, and the search's record."""
    head = walker.context.chain.prior.head
    halves: list[list[Mode]] = [[], []]
    modes: list[Mode] = []
    starts = tops
    first_heights = np.empty(0)  # that each walker reached by itself
    done = 0  # hops of each walker
    last_gain = 0  # `done` at the last round that found a higher mode or new mass
    record_height = -math.inf  # of the highest mode then
    unconfirmed = 1.0  # the share of the mass in modes that only one half has found
    wanted = 0.0  # hops of each walker before the search may end
    while done < budget.most_hops:
        hops = max(_FIRST_HOPS, done // 3)
        floors = [_floor(half) for half in halves]
        tasks = [
            partial(hop_from, position=position, covariance=covariance, hops=hops, floor=floors[number % 2])
            for number, (position, covariance) in enumerate(starts)
        ]
        hops_left = max(min(wanted, budget.most_hops) - done, hops) if done else 2 * hops
        results = yield Stage(
            "searching for modes",
            tasks,
            work_left=budget.walkers * hops_left * HOP_WORK + budget.work_of_settling(),
            notice="" if done else _NOTICE,
            provisos=("the search finds nothing new" if done else "the best mode is easy to find",),
        )
        found = [Mode.from_arrays(arrays) for arrays in results]
        halves = [
            _distinct(half + [mode for own in found[i::2] for mode in own]) for i, half in enumerate(halves)
        ]
        if not done:
            first_heights = np.array([max((mode.height for mode in own), default=-math.inf) for own in found])
        earlier, modes = modes, _distinct(halves[0] + halves[1])
        done += hops
        if not all(halves):
            continue
        highest = modes[0].height
        if highest > record_height + _LEAST_GAIN or _share_missed([(modes, earlier)], head) > _NOTABLE_SHARE:
            record_height, last_gain = highest, done
        unconfirmed = _share_missed([(halves[0], halves[1]), (halves[1], halves[0])], head)
        # A higher mode with spare components is often far lighter, and few walkers reach it at once.
        heaviest = max(modes, key=lambda mode: mode.log_mass)
        is_obvious = np.mean(first_heights > heaviest.height - SAME_HEIGHT) >= _OBVIOUS_SHARE
        wanted = last_gain + 1 if is_obvious else max((1 + _PATIENCE) * last_gain, budget.least_hops)
        if unconfirmed < _NOTABLE_SHARE and done >= wanted:
            break
        starts = [(mode.position, mode.covariance) for mode in _next_starts(halves, budget.walkers)]

    if not modes:
        raise SolveError(
            "Warm-up found no mode of the posterior near which the model can be solved. Check the priors and "
            "the fixed parameters against the units of the features."
        )
    return modes, _record(modes, first_heights, done * budget.walkers, unconfirmed, head)


def _record(modes: list[Mode], first_heights: np.ndarray, hops: int, unconfirmed: float, head: int) -> Arrays:
    """Return what a run keeps of a search. It was rugged if most walkers' first round ended far too low."""
    near_the_best = first_heights > modes[0].height - _IN_REACH
    record = {
        "starts": len(first_heights),
        "starts_at_the_best_fit": np.count_nonzero(near_the_best),
        "rugged": near_the_best.mean() < 0.5,
        "hops": hops,
        "unconfirmed": unconfirmed,
        "outlines": [
            mode.outline(head) for mode in modes if mode.height > modes[0].height - _NEGLIGIBLE_DEPTH
        ],
    }
    return {name: np.array(value) for name, value in record.items()}
