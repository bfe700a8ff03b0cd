"""What a move supplies. Each is one file, and `MOVES` is the registry."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import numpy as np

from parddc.sampler.context import Context, Tuner


class Move(Tuner):
    """A step that keeps the tempered posterior, and is reversible under the emulator. `name` counts it."""

    stage: ClassVar[int] = 1  # a round takes the stages in order, and the moves of one stage in turns
    tries: Sequence[int]  # in a round, by regime
    emulated_tries = 0  # in a stretch under the emulator
    step: partial  # a kernel, with its struct, that returns whether the chain moved

    @staticmethod
    def applies(context: Context) -> bool:
        """Whether the run can use it. If not, it is neither made nor compiled."""
        return context.settings.algorithm == "default"

    def turns(self, regime: int, repeats: float) -> int:
        """Its turns in a round, where `repeats` makes up for efforts below one."""
        return round(self.tries[regime] * repeats)

    def chances(self, efforts: np.ndarray) -> np.ndarray:
        """By m, the chance that a try is made. A move that changes m has the efforts in its ratio."""
        return efforts
