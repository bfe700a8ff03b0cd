"""Places each block of parameters in a point, and in the row of numbers that records a draw."""

from typing import TypeVar

import numpy as np

from parddc.model.parameters.draws import Draws
from parddc.sampler.blocks import BLOCKS
from parddc.sampler.blocks.block import ParameterBlock
from parddc.sampler.chain import STATISTICS
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

B = TypeVar("B", bound=ParameterBlock)


class Layout:
    """Holds a target's blocks, and gives each its slices. `layout[SomeBlock]` returns the block of that kind.

    A recorded row has `width` numbers: the statistics, and then each block's values.
    """

    def __init__(self, target: Target, settings: Settings) -> None:
        self._target, self.blocks = target, [kind(target, settings) for kind in BLOCKS]
        self.head, self.width = 0, len(STATISTICS)
        for block in self.blocks:
            block.head = slice(self.head, self.head + len(block.priors))
            block.columns = slice(self.width, self.width + block.width)
            self.head, self.width = block.head.stop, block.columns.stop

    def __getitem__(self, kind: type[B]) -> B:
        return next(block for block in self.blocks if isinstance(block, kind))

    def draws(self, rows: np.ndarray) -> Draws:
        """Return the raw draws in `rows` (n, width), with the model's own coefficients."""
        fields: dict[str, np.ndarray] = {}
        for block in self.blocks:
            for name, values in block.unpack(rows[:, block.columns]).items():
                fields[name] = fields[name] + values if name in fields else values.copy()
        fields["theta"] = self._target.standardisation.original(fields["theta"])
        return Draws(self._target.family, **fields)

    def unpack(self, rows: np.ndarray) -> tuple[Draws, dict[str, np.ndarray]]:
        """Return the raw draws in `rows`, and their statistics by name."""
        kinds = enumerate(STATISTICS.items())
        return self.draws(rows), {name: rows[:, i].astype(kind) for i, (name, kind) in kinds}
