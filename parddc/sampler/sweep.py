"""Runs whole sweeps in compiled code, and writes the row that records a draw."""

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


class Sweep(Struct):
    """Holds a sweep's moves and temperature.

    Only `state`, the tuning, the stream and the counts outlive one.
    """

    chain: Chain
    state: Vector  # see `Context`
    fixed_m: int  # 0 if m varies
    inverse_temperature: float
    done: int  # sweeps so far
    adapting_until: int  # the sweep at which tuning ends
    annealing: int  # over this many sweeps the likelihood's power rises from `first_power`
    first_power: float

    schedule: Schedule
    order: Indices  # of the moves in a sweep
    observers: list[Callable[[], None]]  # are called after each sweep while tuning goes on

    on_proposal: bool  # whether a sweep ends with `proposal_step`. See `tempering.proposal_rung`.
    proposal_step: Callable[[float], None]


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
def _make_moves(sweep: Sweep) -> None:
    """Try the moves once in their order. While annealing, the power rises geometrically to its full value."""
    chain = sweep.chain
    chain.power = sweep.inverse_temperature
    if sweep.done < sweep.annealing:
        chain.power *= math.pow(sweep.first_power, 1.0 - sweep.done / sweep.annealing)
    for i in range(len(chain.restores)):
        chain.restores[i]()
    for i in range(len(sweep.order)):
        attempt(sweep.schedule, np.int64(sweep.order[i]))
    if chain.adapting:
        for i in range(len(sweep.observers)):
            sweep.observers[i]()


@kernel
def advance(sweep: Sweep, sweeps: int) -> None:
    """Do so many sweeps. On the prior's rung, each is one independent draw."""
    chain = sweep.chain
    for _ in range(sweeps):
        chain.m, chain.loglik = int(sweep.state[M]), sweep.state[LOGLIK]
        chain.adapting = sweep.done < sweep.adapting_until
        if sweep.inverse_temperature == 0.0 and not sweep.on_proposal:
            draw_from_prior(sweep, sweep.fixed_m, 0.0)
        elif len(sweep.order):
            _make_moves(sweep)
        if sweep.on_proposal:
            sweep.proposal_step(sweep.inverse_temperature)
        sweep.state[M], sweep.state[LOGLIK] = chain.m, chain.loglik
        sweep.done += 1


@kernel
def record(sweep: Sweep, row: Vector) -> None:
    """Write the current draw into a row of the `Layout`, and start the statistics afresh."""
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
