"""Reads a run from within the job that writes it, for the tests of convergence.

A test needs all draws so far, but storing them first would cost more than the test. So this reader joins
those on disk to those that are still in memory. It trusts the store, which its own job has written or
checked.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parddc.data.observed import Data
from parddc.outcomes.estimands import Estimands
from parddc.sampler.target import Target
from parddc.store.chunked.arrays import GROWING, StoredArray
from parddc.store.chunked.draws import Block
from parddc.store.folder import RunFolder


@dataclass(frozen=True)
class _ExtendedArray(StoredArray):
    """Reads a stored array as if some parts (chain, draw, ...) had been appended to it."""

    stored: StoredArray
    parts: Sequence[np.ndarray]

    def read(
        self, chains: slice | np.ndarray = slice(None), rows: slice | np.ndarray = slice(None)
    ) -> np.ndarray:
        parts = [self.stored.read(chains), *(part[chains] for part in self.parts)]
        return np.concatenate(parts, axis=1)[:, rows]


def _extended(key: str, array: StoredArray, held: Sequence[Block]) -> StoredArray:
    """Return the array with the draws of the `held` blocks after its own."""
    if key.partition("/")[0] not in GROWING or "draw" not in array.dimensions:
        return array
    rows = array.shape[array.dimensions.index("draw")] + sum(block["posterior/m"].shape[1] for block in held)
    longer = array.resized(rows)
    if array.ndim == 1:  # the draws' numbers, which follow from the shape
        return longer
    return _ExtendedArray(**vars(longer), stored=array, parts=[block[key] for block in held])


class GrowingRunFolder(RunFolder):
    """Reads a run as it will stand once the `held` blocks are appended to the stored `arrays`."""

    def __init__(
        self,
        path: Path,
        archive: tuple[Target, Data, Estimands],
        arrays: Mapping[str, StoredArray],
        held: Sequence[Block],
    ) -> None:
        super().__init__(path)
        self._archive = archive
        self._arrays = {key: _extended(key, array, held) for key, array in arrays.items()}
