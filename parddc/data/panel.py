"""Which unit made each choice, and how the units were sampled.

The likelihood needs only pooled counts. Robust intervals and the check of histories need this.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from parddc.model.model import Model


@dataclass(frozen=True, eq=False)
class Panel:
    """Holds a row for each choice, unit by unit and, if the rows are `timed`, in order of time.

    Rows of weight zero are left out. With hidden types the states are those of the first type, and the units
    are numbered as in `Histories`. In a table without ids each row is a unit.
    """

    # One entry a row
    unit: np.ndarray
    period: np.ndarray  # 0 with an infinite horizon; in a game, the player
    state: np.ndarray
    choice: np.ndarray
    weight: np.ndarray  # as the likelihood counts the row
    moves_on: np.ndarray  # whether the next row is the same unit, one period later

    # One entry a unit
    cluster: np.ndarray  # its own number, unless the user named a column
    copies: np.ndarray  # how many independent units it stands for: its frequency weight, or 1
    scale: np.ndarray  # its survey weight, or 1

    timed: bool
    has_ids: bool
    clustered_by: str  # the columns that the user named, or ""

    def cells(self, model: Model) -> np.ndarray:
        """Return each row's place in a flat array of the model's shape."""
        return (self.period * model.n_states + self.state) * model.n_choices + self.choice

    def checksum(self) -> int:
        """Return a number by which two readings of the same units can be recognised."""
        checksum = 0
        for values in (self.unit, self.choice, self.copies):
            checksum = zlib.crc32(values.astype(float).tobytes(), checksum)
        return checksum
