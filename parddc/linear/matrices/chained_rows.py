"""Multiplies by transitions in which each row is a multiple of the next, but for a few entries.

Exponential or geometric increments give such rows. With G_i = rest_i + factor_i G_i+1, the product follows
the recurrence (G q)_i = rest_i . q + factor_i (G q)_i+1. So a block of n such rows costs n steps, and not
n ** 2 / 2.

With exponential increments on 200 states over 30 periods, this is 1.4 times as fast as plain `shared_rows`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Struct, Vector, indices

_ROUNDING = 4 * np.finfo(float).eps  # of a probability that was computed as a difference


class _Chains(Struct):
    """Holds the rests as a compressed sparse matrix. A row that ends a chain is whole, with a factor of 0."""

    listed: Indices  # the rows that each part needs
    parts: Indices  # where each begins among them
    factors: Vector  # of each row, on the sum that follows its own
    starts: Indices
    columns: Indices
    weights: Vector


@kernel
def _expect(g: _Chains, part: int, q: Vector, sums: Vector) -> None:
    """Set sums_i = rest_i . q + factor_i sums_i+1, from the part's last row to its first."""
    rows, starts = g.listed[g.parts[part] : g.parts[part + 1]], g.starts
    factors, columns, weights = g.factors, g.columns, g.weights
    summed = 0.0
    for i in range(len(rows) - 1, -1, -1):
        row, own = rows[np.uint64(i)], 0.0
        for e in range(starts[row], starts[row + np.uint32(1)]):
            own += weights[e] * q[columns[e]]
        summed = own + factors[row] * summed
        sums[np.uint64(i)] = summed


@kernel
def _spread(g: _Chains, part: int, flows: Vector, q: Vector) -> None:
    """Add G' flows to q: the recurrence of `_expect`, transposed, from the first row to the last."""
    rows, starts = g.listed[g.parts[part] : g.parts[part + 1]], g.starts
    factors, columns, weights = g.factors, g.columns, g.weights
    flow = 0.0
    for i in range(len(rows)):
        row = rows[i]
        flow += flows[i]
        for e in range(starts[row], starts[row + np.uint32(1)]):
            q[columns[e]] += weights[e] * flow
        flow *= factors[row]


class ChainedRows(NamedTuple):
    """Row i of `matrix` is row i of `rests` plus `factors[i]` times row i + 1. Neither is ever negative."""

    matrix: sparse.csr_array
    factors: np.ndarray
    rests: sparse.csr_array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "ChainedRows":
        """Find each row's factor on the next. It is 0 where it would leave a negative rest."""
        following = sparse.eye_array(matrix.shape[0], k=1, format="csr") @ matrix
        overlap = (matrix * (following > 0)).sum(axis=1)
        factors = overlap / np.maximum(following.sum(axis=1), 0.5)  # a row sums to 1, or is empty
        is_negative = matrix - sparse.diags_array(factors) @ following < -_ROUNDING
        factors[is_negative.sum(axis=1) > 0] = 0
        rests = matrix - sparse.diags_array(factors) @ following
        rests.data[(rests.data <= _ROUNDING) & np.repeat(factors > 0, np.diff(rests.indptr))] = 0
        rests.eliminate_zeros()
        return cls(matrix, factors, rests)

    def costs(self, listed: np.ndarray) -> np.ndarray:
        """Return the cost of each row, in entries, when the rows are applied in the order `listed`."""
        whole, rest = (np.diff(each.indptr)[listed] for each in (self.matrix, self.rests))
        return 1.0 + np.where(np.diff(listed, append=-1) == 1, rest, whole)

    def kernels(self, listed: np.ndarray, parts: np.ndarray) -> tuple[partial, partial]:
        """Return the routines `expect` and `spread` for the rows `listed`, which `parts` divide.

        `parts` has the start of each part within `listed`, and then the end. No chain crosses from one to the
        next.
        """
        followed = np.diff(listed, append=-1) == 1
        followed[parts[parts > 0] - 1] = False
        # Whole rows and rests are stacked, and a row that the next one follows takes its rest.
        used, places = np.unique(listed + len(self.factors) * followed, return_inverse=True)
        rows = sparse.vstack([self.matrix, self.rests], format="csr")[used]
        chains = _Chains(
            listed=indices(places),
            parts=indices(parts),
            factors=np.r_[np.zeros_like(self.factors), self.factors][used],
            starts=indices(rows.indptr),
            columns=indices(rows.indices),
            weights=rows.data,
        )
        return partial(_expect, chains), partial(_spread, chains)
