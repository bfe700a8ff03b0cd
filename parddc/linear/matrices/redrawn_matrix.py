"""Keeps the transitions in thin factors where some variables are drawn afresh each period.

The matrix is the product of two thin ones. `left` moves the variables that last, and `right` spreads each of
their combinations over the fresh ones, whatever came before.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from parddc.linear.matrices.product_matrix import ENTRY_BYTES, ProductMatrix, rows_of_entries
from parddc.support.memory import require


@dataclass(frozen=True, eq=False)
class RedrawnMatrix(ProductMatrix):
    """Is a `ProductMatrix` with one term a row, all of which share the single row of `inner`."""

    @classmethod
    def of(cls, left: sparse.csr_array, chances: np.ndarray, n_states: int) -> Self:
        """Return the matrix for states in which the fresh variables, with these `chances`, change fastest."""
        states = np.arange(left.shape[1] * len(chances)).reshape(-1, len(chances))
        return cls(np.arange(left.shape[0] + 1), left, sparse.csr_array(chances[None]), states, n_states)

    @classmethod
    def stacked(cls, matrices: Any) -> Self:
        """Put matrices that have the same `right` one below another."""
        return matrices[0]._with_left(sparse.vstack([matrix.left for matrix in matrices], format="csr"))

    def _with_left(self, left: sparse.csr_array) -> Self:
        return replace(self, indptr=np.arange(left.shape[0] + 1), outer=left)

    @property
    def left(self) -> sparse.csr_array:
        """The probabilities (row, combination of the lasting variables)."""
        return self.outer

    @property
    def right(self) -> sparse.csr_array:
        """The probabilities (combination of the lasting variables, next state)."""
        lines, inner = len(self.states), self.inner
        parts = (
            np.tile(inner.data, lines),
            self.states[:, inner.indices].ravel(),
            np.arange(lines + 1) * inner.nnz,
        )
        return sparse.csr_array(parts, (lines, self.n_states))

    @property
    def nnz(self) -> int:
        """The number of entries that the product stands for."""
        return int(self.outer.nnz) * int(self.inner.nnz)

    def check_format(self) -> None:
        """Raise `ValueError` unless the parts fit together. Compiled code follows their indices blindly."""
        (rows, lines), (shared, columns) = self.outer.shape, self.inner.shape
        in_order = np.array_equal(self.states, np.arange(lines * columns).reshape(lines, columns))
        fits = shared == 1 and self.states.size <= self.n_states
        if not (in_order and fits and np.array_equal(self.indptr, np.arange(rows + 1))):
            raise ValueError("the parts of a matrix do not fit together")

    def __getitem__(self, key: Any) -> Any:
        """Select rows. With a slice of columns too, it must keep all states that can be entered."""
        if not isinstance(key, tuple):
            return self._with_left(self.left[key])
        first, last, _ = key[1].indices(self.n_states)
        assert first == 0 and last >= self.states.size
        return replace(self[key[0]], n_states=last)

    def tocsr(self) -> sparse.csr_array:
        """Write out the product: each entry of `left` becomes one for each value of the fresh variables."""
        require(
            ENTRY_BYTES * self.nnz, f"The {self.nnz:,} entries of the transitions", "Round the iid covariates"
        )
        left, inner = self.left.sorted_indices(), self.inner
        index = np.int32 if self.nnz < 2**31 else np.int64
        columns = self.states[:, inner.indices].astype(index)[left.indices].ravel()
        starts = left.indptr.astype(index) * inner.nnz
        return sparse.csr_array((np.outer(left.data, inner.data).ravel(), columns, starts), self.shape)

    def row_sums(self) -> np.ndarray:
        """Return the total of each row."""
        return self.left.sum(axis=1) * self.inner.sum()

    def __matmul__(self, other: Any) -> Any:
        """Multiply by a vector, an array or a SciPy matrix."""
        return self.left @ (self.right @ other)

    def __rmatmul__(self, vector: np.ndarray) -> np.ndarray:
        """Return the sum of the rows, weighted by `vector`."""
        return vector @ self.left @ self.right

    def reweighted(self, changes: sparse.csr_array, value: np.ndarray) -> Self:
        """Return the matrix with each entry times one plus `changes` at its row and its next state's `value`.

        That value must belong to the variables that last.
        """
        left = self.left.copy()
        if left.nnz:
            left.data *= 1 + changes[rows_of_entries(left.indptr), value[self.states[left.indices, 0]]]
        return self._with_left(left)
