"""The moves of a replica, and one try of any of them.

A rare m needs more work a visit than a common one, or the chain would stay long at each of few visits.
So a move is tried with a chance that depends on m, its *effort*, and a move between two m has the ratio of
their efforts in its own. Rungs wait for each other, so theirs make a sweep cost about the same at any m.
"""

import math
from collections.abc import Callable

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Matrix, Struct
from parddc.sampler.chain import Chain
from parddc.sampler.variates import uniform

# The regimes of a run, each with its own mix of moves. See `survey.pooling`.
PLAIN, EXPLORING, CHARTED, EMULATED, ANNEALED = range(5)
RUNGS = 8  # of an annealed leap, unless a tour has measured how many are needed
_EFFORT_POWER, _MOST_EFFORT = 0.7, 8.0
_MOST_LEVELLED = 6  # past that m, paths would get too short to be of use


def efforts(shares: np.ndarray) -> dict[str, np.ndarray]:
    """For these shares of each m: `efforts`, and `repeats` that keep a round's mean work as it was."""
    wanted = np.maximum(shares / shares.max(), _MOST_EFFORT ** (-1 / _EFFORT_POWER)) ** -_EFFORT_POWER
    wanted /= wanted @ shares / shares.sum()
    repeats = math.ceil(wanted.max() - 1e-9)
    return {"efforts": wanted / repeats, "repeats": np.array(repeats)}


def level_efforts(sizes: int) -> dict[str, np.ndarray]:
    """The same for a rung, at m = 0 to `sizes` - 1. A likelihood costs about in proportion to m + 1."""
    return {"efforts": 2 / (1 + np.clip(np.arange(sizes), 1, _MOST_LEVELLED)), "repeats": np.array(1.7)}


class Schedule(Struct):
    chain: Chain
    steps: list[Callable[[], bool]]
    chances: Matrix  # (move, m)
    tallies: Matrix  # (move, tried or accepted)


@kernel
def attempt(schedule: Schedule, move: int) -> None:
    """Take a move's step, with its chance at the present m."""
    chance = schedule.chances[move, schedule.chain.m]
    if chance >= 1.0 or uniform(schedule.chain.stream) < chance:
        schedule.tallies[move, 0] += 1
        schedule.tallies[move, 1] += schedule.steps[move]()
