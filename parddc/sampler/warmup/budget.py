"""Sets how much work the stages of warm-up get, by the size of the model and the user's `warmup`."""

from typing import NamedTuple, Self

from parddc.sampler.context import Context
from parddc.sampler.settings import Settings

# Sizes of a model, in cells times choices
_TINY = 2000  # up to here the search for modes is longer
_LARGE = 20_000  # past it, even an easy posterior gets an emulator
_HUGE = 500_000  # past it there are fewer walkers
_SOLVING = 10  # a cell of an infinite horizon counts so many times, for the steps of its solve

# These are usual on the benchmarks' real cases. They serve only the estimate of the time left.
HOP_WORK = 100  # likelihoods
SWEEP_WORK = 50
_USUAL_ROUNDS = 4  # of settling
_USUAL_DIMENSION = 30


class Budget(NamedTuple):
    """Gives the numbers of walkers, hops and sweeps for one run. None depends on the workers or the clock."""

    size: int  # cells times choices
    length: float  # the user's `warmup` over the default one
    tempered: bool

    @classmethod
    def of(cls, context: Context, settings: Settings) -> Self:
        """Return the budget for the context's model."""
        problem = context.chain.problem
        size = len(problem.values) * (_SOLVING if len(problem.relative) else 1)
        return cls(size, settings.warmup / Settings.warmup, settings.rungs > 1)

    @property
    def is_large(self) -> bool:
        return self.size > _LARGE

    @property
    def walkers(self) -> int:
        """Return the tasks of a stage.

        Within a huge model's likelihood, threads have work to share instead.
        """
        return 16 if self.size > _HUGE else 64

    @property
    def least_hops(self) -> float:
        """Return each walker's least hops, unless many reach the best mode at once."""
        return (80 if self.size <= _TINY else 48) * self.length

    @property
    def most_hops(self) -> float:
        """Return the hops of each walker at which a search is cut short."""
        return 3 * self.least_hops

    @property
    def tuning_sweeps(self) -> int:
        """Return the sweeps of a round of tuning. A huge model's few walkers need more, for an emulator."""
        return round(max(self.length, 1) * (32 if self.size > _HUGE else 20))

    def sweeps(self, dimension: int) -> int:
        """Return the sweeps of a round of fitting: enough for 60 draws a coordinate, over all walkers."""
        return round(max(self.length, 1) * max(60 * dimension / self.walkers, 12))

    @property
    def subchain_sweeps(self) -> int:
        """Return the sweeps' worth of moves in a subchain under the emulator, which costs one exact solve."""
        return 8 if self.size > _HUGE else 1

    @property
    def burn_in(self) -> int:
        """Return the sweeps of a chain before its first draw."""
        return round(32 * self.length)

    @property
    def work_of_tuning(self) -> float:
        """Estimate the likelihoods of one round of tuning, for the time left."""
        return self.walkers / 2 * self.tuning_sweeps * SWEEP_WORK

    def work_of_settling(self, rounds_done: int = 0) -> float:
        """Estimate the likelihoods of the rounds that are left after the search, for the time left."""
        rounds = max(_USUAL_ROUNDS - rounds_done, 1)
        return rounds * self.walkers * self.sweeps(_USUAL_DIMENSION) * SWEEP_WORK
