"""Runs a *subchain* of other moves under the emulator, and judges its end by the exact likelihood.

The moves are reversible and are picked at random, so the subchain is reversible for the emulated posterior.
The ratio is then that of the emulator's errors at its two ends. A poor emulator costs time, and no accuracy.
"""

from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Struct, Vector, indices, zeros
from parddc.jit.vectors import assign
from parddc.sampler.chain import accept, begin, passes
from parddc.sampler.context import Context
from parddc.sampler.emulator.likelihood import emulate, new_emulator, set_nodes
from parddc.sampler.moves.move import Move
from parddc.sampler.plan import Plan
from parddc.sampler.schedule import Schedule, attempt
from parddc.sampler.variates import uniform


class Subchain(Struct):
    """Holds the moves of a subchain."""

    schedule: Schedule
    moves: Indices  # each as often as it should be tried
    before: Vector  # the point at which the subchain began


@kernel
def move(subchain: Subchain) -> bool:
    """Run a subchain, and accept its end with the log ratio power * (error at the end - error at the start).

    The error is the exact log-likelihood less the emulated one.
    """
    chain, moves = subchain.schedule.chain, subchain.moves
    m, loglik = chain.m, chain.loglik
    assign(subchain.before, 1.0, chain.point)
    chain.emulating = True
    chain.loglik = first = chain.log_likelihood(chain.point, m, False)
    error, chain.ratio_error = chain.ratio_error, 0.0  # a test's error belongs to the last ratio alone
    for _ in range(len(moves)):
        attempt(subchain.schedule, np.int64(moves[int(uniform(chain.stream) * len(moves))]))
    chain.emulating, chain.ratio_error = False, error
    if chain.loglik != first:  # otherwise no move was accepted
        begin(chain)
        exact = chain.log_likelihood(chain.proposal, chain.m, False)
        if passes(chain, chain.m, chain.power * (exact - chain.loglik - loglik + first)):
            accept(chain, chain.m, exact)
            return True
    assign(chain.point, 1.0, subchain.before)
    chain.m, chain.loglik = m, loglik
    return False


class EmulationMove(Move):
    """Proposes the end of a subchain under the emulator."""

    name, phase = "emulation", 3

    @staticmethod
    def applies(context: Context) -> bool:
        return Move.applies(context) and context.target.observations.pooled

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._context = context
        self._subchain = Subchain(schedule=context.schedule, before=zeros(len(context.chain.point)))
        self.step = partial(move, self._subchain)

    def take(self, plan: Plan) -> None:
        """Set up the plan's emulator and the moves of a subchain, if it has one."""
        if plan.emulator:
            emulator = new_emulator(self._context, len(plan.emulator["closed"]))
            set_nodes(emulator, plan.emulator)
            self._context.chain.emulate = partial(emulate, emulator)
            moves = [tuner for tuner in self._context.tuners.values() if isinstance(tuner, Move)]
            # A subchain picks uniformly from its list, so each move is listed once for each of its turns.
            repeats = plan.frequencies.max(initial=1)
            turns = [each.turns(plan.emulated_tries.get(each.name, 0), repeats) for each in moves]
            self._subchain.moves = indices(np.repeat(range(len(moves)), turns))

    def turns(self, tries: int, repeats: float) -> int:
        """Return `tries` as they are, since the moves within a subchain make up for their own chances."""
        return tries

    def chances(self, usual: np.ndarray) -> np.ndarray:
        """Return ones, since a subchain is tried at every m."""
        return np.ones_like(usual)
