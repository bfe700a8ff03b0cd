"""Finds the state variables that move independently of each other, from the transitions alone.

With such variables on a full grid, each choice's G is a Kronecker product of one small matrix a variable.
Applying those in turn costs the sum of their rows' lengths, where G costs the product.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

# A product must match G this closely on random vectors. A model's rows may miss one by 1e-13.
_TOLERANCE = 2e-12
_PROBES = 3  # the number of those vectors


def _marginal(matrix: sparse.csr_array, used: np.ndarray, variable: np.ndarray) -> sparse.csr_array:
    """Return the transition matrix of a `variable`, given by state, from one `used` row for each value."""
    size, states = variable.max() + 1, np.flatnonzero(used)
    values, first = np.unique(variable[states], return_index=True)
    rows = matrix[states[first]].tocoo()
    return sparse.csr_array((rows.data, (values[rows.row], variable[rows.col])), (size, size))


def _might_split(row: np.ndarray, inner: int) -> bool:
    """Return whether one row is the outer product of its margins, which is a quick necessary condition."""
    table = row.reshape(-1, inner)
    return bool(np.abs(np.outer(table.sum(axis=1), table.sum(axis=0)) - table).max() <= _TOLERANCE)


def _split(matrix: sparse.csr_array, used: np.ndarray, inner: int) -> tuple[sparse.csr_array, ...] | None:
    """Return A and B, the second with `inner` states, such that `matrix` is A x B in its `used` rows.

    If there are none, return None.
    """
    slow, fast = (_marginal(matrix, used, part) for part in np.divmod(np.arange(len(used)), inner))
    for probe in np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(used))):
        product = (fast @ (slow @ probe.reshape(-1, inner)).T).T.ravel()
        if not np.abs(product - matrix @ probe)[used].max(initial=0) <= _TOLERANCE:
            return None
    return slow, fast


def _peel(
    matrices: Sequence[sparse.csr_array], used: np.ndarray
) -> tuple[list[sparse.csr_array], list[sparse.csr_array]] | None:
    """Split off the last variable: return each choice's matrix for the others, and each choice's for it.

    Each divisor of the number of states is tried as its size, from the least. If none fits, return None.
    """
    n = len(used)
    small = [size for size in range(2, math.isqrt(n) + 1) if n % size == 0]
    divisors = sorted({*small, *(n // size for size in small)})
    choices = [(g, use) for g, use in zip(matrices, used.T, strict=True) if use.any()]
    # Each choice's row with the most entries rules out most divisors.
    fullest = [g[[np.argmax(np.diff(g.indptr) * use)]].toarray() for g, use in choices]
    for inner in divisors:
        if not all(_might_split(row, inner) for row in fullest):
            continue
        pairs = []
        for choice, matrix in enumerate(matrices):
            if (pair := _split(matrix, used[:, choice], inner)) is None:
                break
            pairs.append(pair)
        else:
            return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    return None


def variables_of(matrices: Sequence[sparse.csr_array], used: np.ndarray) -> list[list[sparse.csr_array]]:
    """Return each variable's matrix for each choice, from the variable that changes fastest with the state.

    Only the rows that are `used` (state, choice) count. Where nothing splits, the state is one variable.
    """
    found, rest = [], list(matrices)
    while peeled := _peel(rest, used):
        rest, last = peeled
        found.append(last)
        used = used.reshape(rest[0].shape[0], -1, len(rest)).max(axis=1)
    return [*found, rest]
