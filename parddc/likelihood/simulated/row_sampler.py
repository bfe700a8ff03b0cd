"""Draws random columns from the rows of a matrix of probabilities, by inverting their distribution."""

from typing import Any

import numpy as np
from scipy import sparse


class RowSampler:
    """Draws a column from any rows of a matrix of probabilities, by one search in their running total."""

    def __init__(self, matrix: Any) -> None:
        matrix = sparse.csr_array(matrix)
        self._columns, self._starts = matrix.indices, matrix.indptr
        self._totals = np.r_[0, np.cumsum(matrix.data)]

    def __call__(self, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        first, end = self._starts[rows], self._starts[rows + 1]
        low, high = self._totals[first], self._totals[end]
        entries = np.searchsorted(self._totals, low + (high - low) * generator.random(len(rows)), "right") - 1
        return self._columns[np.clip(entries, first, end - 1)]
