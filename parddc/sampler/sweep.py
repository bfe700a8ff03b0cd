"""Whole sweeps in compiled code, and the row that records a draw."""

import math
from collections.abc import Callable

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Struct, Vector
from parddc.jit.vectors import fill
from parddc.sampler.chain import (
    ACCEPTANCE,
    ENERGY,
    LOGLIK,
    LP,
    PATHS,
    STEP_SIZE,
    Chain,
    M,
    accept,
    draw_proposal,
    record_values,
)
from parddc.sampler.density import SCALE
from parddc.sampler.schedule import Schedule, attempt

RESTART, KEPT = 125, 40  # rounds from one restart to the next, and those at the end that count as draws
_COOLING, _SEARCHING = 50, 20  # rounds


class Sweep(Struct):
    """Nothing but `state`, the tuning, the stream and the tallies outlives a sweep."""

    chain: Chain
    state: Vector
    fixed_m: int  # 0 if m varies
    inverse_temperature: float
    done: int
    warmup: int
    annealing: int  # over this many sweeps the likelihood's power rises from `first_power`
    first_power: float
    stride: int  # until `strides_end`, only one in so many sweeps does anything
    strides_end: int

    schedule: Schedule
    order: Indices  # of the moves in a round
    brief: Indices  # the same from `brief_start` to the end of warm-up
    brief_start: int
    rounds: int  # in a sweep of warm-up; later there is one
    restarts_end: int  # until this sweep the chain is reheated, and cooled again, every RESTART rounds
    search: Callable[[int], bool]  # once it is cool, this takes the place of some rounds
    searching: bool  # whether it takes the place of all
    observers: list[Callable[[], None]]

    resting: bool  # whether it makes none of those moves
    on_atlas: bool  # whether a sweep ends with `atlas_step`. See `atlas_rung`.
    atlas_step: Callable[[float], None]


@kernel
def draw_from_prior(sweep: Sweep, m: int, widening: float) -> None:
    """Move to a draw from the prior, given m unless that is 0, and add `widening` to its log scales."""
    chain, prior = sweep.chain, sweep.chain.prior
    m = draw_proposal(chain, m)
    for k in range(m):
        chain.proposal[prior.head + k * prior.size + SCALE] += widening
    fill(chain.problem.relative, 0.0)
    accept(chain, m, chain.log_likelihood(chain.proposal, m, False))
    sweep.state[M], sweep.state[LOGLIK] = chain.m, chain.loglik


@kernel(inline=True)
def _round(sweep: Sweep, left: int) -> None:
    """`left` rounds remain after this one until restarts end."""
    chain, since = sweep.chain, RESTART - 1 - left % RESTART
    chain.power, chain.reheated = sweep.inverse_temperature, left >= 0 and since < RESTART - KEPT
    if sweep.done < sweep.annealing:
        chain.power *= math.pow(sweep.first_power, 1.0 - sweep.done / sweep.annealing)
    elif chain.reheated and since < _COOLING:
        chain.power *= math.pow(sweep.first_power, 1.0 - since / _COOLING)
    turn = since - _COOLING if chain.reheated else -1
    if not ((sweep.searching or 0 <= turn < _SEARCHING) and sweep.search(turn)):
        order = sweep.brief if sweep.brief_start <= sweep.done < sweep.warmup else sweep.order
        for i in range(len(order)):
            attempt(sweep.schedule, np.int64(order[i]))
    for i in range(len(sweep.observers) if chain.adapting else 0):
        sweep.observers[i]()


@kernel
def advance(sweep: Sweep, sweeps: int) -> None:
    """Do so many sweeps."""
    chain = sweep.chain
    for _ in range(sweeps):
        chain.m, chain.loglik = int(sweep.state[M]), sweep.state[LOGLIK]
        chain.adapting = sweep.done < sweep.warmup
        if sweep.resting:
            pass
        elif sweep.inverse_temperature == 0.0:
            draw_from_prior(sweep, sweep.fixed_m, 0.0)
        elif sweep.done >= sweep.strides_end or sweep.done % sweep.stride == 0:
            for i in range(len(chain.restores)):
                chain.restores[i]()
            for i in range(sweep.rounds if chain.adapting else 1):
                _round(sweep, (sweep.restarts_end - sweep.done) * sweep.rounds - 1 - i)
        for _ in range((sweep.rounds if chain.adapting else 1) * sweep.on_atlas):
            sweep.atlas_step(sweep.inverse_temperature)
        sweep.state[M], sweep.state[LOGLIK] = chain.m, chain.loglik
        sweep.done += 1


@kernel
def record(sweep: Sweep, row: Vector) -> None:
    """Write the statistics and start them afresh, then the values of the parameters."""
    chain, statistics, m = sweep.chain, sweep.chain.statistics, int(sweep.state[M])
    for i in range(len(row)):
        row[i] = statistics[i] if i < len(statistics) else math.nan
    for i in range(len(statistics)):
        statistics[i] = 0.0
    row[ACCEPTANCE] /= row[PATHS]
    if not row[PATHS]:
        row[STEP_SIZE] = row[ENERGY] = math.nan
    row[M], row[LOGLIK] = m, sweep.state[LOGLIK]
    row[LP] = chain.log_prior(chain.point, m) + row[LOGLIK]
    record_values(chain, chain.point, m, row)
