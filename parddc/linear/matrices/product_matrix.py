"""Keeps a transition matrix's rows as outer products, where its entries would fill the memory.

The next states are laid out in a table. Its columns are the values of one variable, and its lines are the
combinations of all the others. Where that variable moves independently of them, a row of the matrix is the
outer product of a distribution over lines and one over columns, or a sum of a few such *terms*. Two
variables that each reach 30 points then take 60 numbers, and not 900.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from parddc.support.memory import blocks, require

ENTRY_BYTES = 12  # of a compressed sparse matrix: a double, and a 32-bit column


def rows_of_entries(indptr: np.ndarray) -> np.ndarray:
    """Return the row of each entry of a compressed sparse matrix."""
    return np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))


def product_sizes(outer: sparse.csr_array, inner: sparse.csr_array) -> np.ndarray:
    """Return the number of entries in each row of `row_products`."""
    return np.diff(outer.indptr).astype(np.int64) * np.diff(inner.indptr)


def row_products(outer: sparse.csr_array, inner: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix whose row i is the Kronecker product of the rows i of these two."""
    indptr = np.r_[0, np.cumsum(product_sizes(outer, inner))]
    rows, size = outer.shape[0], int(indptr[-1])
    require(
        ENTRY_BYTES * size,
        f"The {size:,} entries of the transitions",
        "Use fewer points or fewer rows of data",
    )
    data, columns = np.empty(size), np.empty(size, np.int32)
    for block in blocks(rows, size / max(rows, 1)):
        first, entries = outer[block], slice(indptr[block.start], indptr[block.stop])
        second = inner[block][rows_of_entries(first.indptr)]
        lengths = np.diff(second.indptr)
        data[entries] = np.repeat(first.data, lengths) * second.data
        columns[entries] = np.repeat(first.indices * inner.shape[1], lengths) + second.indices
    shape = (rows, outer.shape[1] * inner.shape[1])
    return sparse.csr_array((data, columns, indptr.astype(np.int32 if size < 2**31 else np.int64)), shape)


def _with_data(matrix: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


@dataclass(frozen=True, eq=False)
class ProductMatrix:
    """Is a sparse matrix whose rows are sums of outer products, with some of SciPy's operations."""

    indptr: np.ndarray  # where each row's terms begin
    outer: sparse.csr_array  # (term, line)
    inner: sparse.csr_array  # (term, column)
    states: np.ndarray  # (line, column): the next state, or -1 where there is none
    n_states: int

    __array_ufunc__ = None  # so that NumPy leaves `vector @ matrix` to this class

    @classmethod
    def stacked(cls, matrices: Sequence[Self]) -> Self:
        """Put matrices that have the same table of states one below another."""
        terms = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])
        return replace(
            matrices[0],
            indptr=np.cumsum(terms),
            outer=sparse.vstack([matrix.outer for matrix in matrices], format="csr"),
            inner=sparse.vstack([matrix.inner for matrix in matrices], format="csr"),
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of next states."""
        return len(self.indptr) - 1, self.n_states

    @property
    def nnz(self) -> int:
        """The number of entries that the terms stand for."""
        return int(product_sizes(self.outer, self.inner).sum())

    def check_format(self) -> None:
        """Raise `ValueError` unless the parts fit together. Compiled code follows their indices blindly."""
        (terms, lines), columns = self.outer.shape, self.inner.shape[1]
        fits = self.inner.shape[0] == terms and self.states.shape == (lines, columns)
        ordered = self.indptr[0] == 0 and self.indptr[-1] == terms and (np.diff(self.indptr) >= 0).all()
        if not (fits and ordered and ((self.states >= -1) & (self.states < self.n_states)).all()):
            raise ValueError("the parts of a matrix do not fit together")

    def _terms(self) -> sparse.csr_array:
        """Return the matrix (row, term) that adds up each row's terms."""
        count = self.outer.shape[0]
        return sparse.csr_array((np.ones(count), np.arange(count), self.indptr), (self.shape[0], count))

    def __getitem__(self, key: Any) -> Any:
        """Select rows. With a slice of columns too, the result is a SciPy matrix."""
        if isinstance(key, tuple):
            return self[key[0]].tocsr()[:, key[1]]
        chosen = self._terms()[key]
        terms = chosen.indices
        return replace(self, indptr=chosen.indptr, outer=self.outer[terms], inner=self.inner[terms])

    def tocsr(self) -> sparse.csr_array:
        """Write out every entry."""
        terms = row_products(self.outer, self.inner)
        for block in blocks(terms.nnz, 1):
            terms.indices[block] = self.states.ravel()[terms.indices[block]]
        matrix = sparse.csr_array((terms.data, terms.indices, terms.indptr[self.indptr]), self.shape)
        matrix.sum_duplicates()
        return matrix

    def row_sums(self) -> np.ndarray:
        """Return the total of each row."""
        return self._terms() @ (self.outer.sum(axis=1) * self.inner.sum(axis=1))

    def rows_divided(self, divisors: np.ndarray) -> Self:
        """Return the matrix with each row divided by its entry of `divisors`."""
        by_entry = divisors[rows_of_entries(self.indptr)][rows_of_entries(self.outer.indptr)]
        return replace(self, outer=_with_data(self.outer, self.outer.data / by_entry))

    def _along(self, values: np.ndarray, axis: int) -> np.ndarray | None:
        """Return a state of each line (axis 1) or column (axis 0), if `values` are constant within each."""
        examples = self.states.max(axis=axis, keepdims=True)
        is_constant = (values[self.states] == values[examples]) | (self.states < 0)
        return examples.ravel() if is_constant.all() else None

    def _times_sparse(self, other: sparse.csr_array) -> sparse.csr_array:
        """Multiply by a sparse matrix, quickly if its rows depend only on the line or only on the column."""
        projections = other @ np.random.default_rng(0).uniform(1, 2, other.shape[1])
        for axis, own, rest in ((1, self.outer, self.inner), (0, self.inner, self.outer)):
            if (examples := self._along(projections, axis)) is not None:
                return self._terms() @ sparse.diags_array(rest.sum(axis=1)) @ (own @ other[examples])
        return self.tocsr() @ other

    def __matmul__(self, other: Any) -> Any:
        """Multiply by a vector, an array or a SciPy matrix."""
        if sparse.issparse(other):
            return self._times_sparse(sparse.csr_array(other))
        if other.ndim > 1:
            return np.column_stack([self @ column for column in other.T])
        table, by_term = np.where(self.states >= 0, other[self.states], 0.0), np.empty(self.outer.shape[0])
        for block in blocks(len(by_term), table.shape[1]):
            by_term[block] = np.einsum("tc,tc->t", self.outer[block] @ table, self.inner[block].toarray())
        return self._terms() @ by_term

    def __rmatmul__(self, vector: np.ndarray) -> np.ndarray:
        """Return the sum of the rows, weighted by `vector`."""
        weights = vector[rows_of_entries(self.indptr)]
        used, table = np.flatnonzero(weights), np.zeros(self.states.shape)
        for block in blocks(len(used), self.states.shape[1]):
            terms = used[block]
            table += self.outer[terms].T @ (weights[terms, None] * self.inner[terms].toarray())
        return np.bincount(self.states[self.states >= 0], table[self.states >= 0], self.n_states)

    def reweighted(self, changes: sparse.csr_array, value: np.ndarray) -> Self:
        """Return the matrix with each entry times one plus `changes` at its row and its next state's `value`.

        That value must belong either to the lines or to the columns.
        """
        for axis, name in ((1, "outer"), (0, "inner")):
            if (examples := self._along(value, axis)) is not None:
                own = getattr(self, name)
                rows = rows_of_entries(self.indptr)[rows_of_entries(own.indptr)]
                factors = 1 + changes[rows, value[examples][own.indices]] if len(rows) else 1
                return replace(self, **{name: _with_data(own, own.data * factors)})
        raise ValueError("the values depend on both the lines and the columns")
