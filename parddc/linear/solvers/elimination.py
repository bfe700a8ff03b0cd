"""Factors a sparse M symbolically, once a model: it finds the order of pivots, the fill and the operations.

The few states that many others lead to go last. The rest are ordered so that a state follows those it leads
to, which causes no fill, and within a strongly connected set by reverse Cuthill-McKee (Cuthill and McKee,
1969). `sparse_lu` does the arithmetic.

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from parddc.jit.cache import kernel
from parddc.jit.lanes import padded
from parddc.jit.structs import Indices, indices, zeros

# Rules of thumb for when iterating is the cheaper way
_OPERATIONS_PER_ENTRY = 40  # of M
_FILL_PER_ENTRY = 8
_ALLOWANCE = 20_000  # further operations and entries, so that a small system is always factored
_MOST_OPERATIONS = 50_000_000  # their list then takes 600 MB

# A state goes last if more states lead to it than both of these.
_POPULAR_TIMES_MEAN = 10
_POPULAR_AT_LEAST = 20


@kernel
def _eliminate(
    starts: Indices,
    pattern: Indices,
    budget: int,
    rows: Indices,
    columns: Indices,
    operations: Any,
    room: Any,
) -> tuple[int, int]:
    """List the entries of a matrix's LU factors, and the operations that compute them. Return their numbers.

    `starts` and `pattern` are the matrix's CSR structure, in pivot order. The entries, fill included, go to
    `rows` and `columns`. Each pair of an entry (i, k) of L and an entry (k, j) of U makes one operation on
    the entry (i, j). If `operations` is empty they are only counted. Both numbers are -1 if the entries
    overflow `rows`, or the operations exceed `budget`.

    A pivot's *level* exceeds that of every pivot that it must wait for. The operations are listed in no valid
    order until `analyse` sorts them by level. `room` starts as zeros, and its first row ends as the levels.
    """
    # By column j: `seen` is 1 + the last row with an entry in it, and `place` is that entry's number.
    # By row: `first` is the number of its first entry.
    level, seen, place, first = room[0], room[1], room[2], room[3]
    entries = done = 0
    for i in range(len(starts) - 1):
        first[i] = e = entries
        if entries + starts[i + 1] - starts[i] > len(rows):
            return -1, -1
        for given in range(starts[i], starts[i + 1]):
            j = pattern[given]
            rows[entries], columns[entries], seen[j], place[j] = i, j, i + 1, entries
            entries += 1
        while e < entries:
            k = columns[e]
            if k < i:
                level[i] = max(level[i], level[k] + 1)
                for f in range(first[k], first[k + 1]):
                    j = columns[f]
                    if j <= k:
                        continue
                    if done == budget or entries == len(rows):
                        return -1, -1
                    if seen[j] != i + 1:
                        rows[entries], columns[entries], seen[j], place[j] = i, j, i + 1, entries
                        entries += 1
                    if len(operations):
                        operations[done, 0] = place[j]  # the target, less the product of the next two
                        operations[done, 1] = e
                        operations[done, 2] = f
                    done += 1
            e += 1
        for e in range(first[i], entries):
            if columns[e] > i:
                level[columns[e]] = max(level[columns[e]], level[i] + 1)
    return entries, done


def pivot_order(graph: sparse.csr_array, reference: int, banded: bool) -> np.ndarray:
    """Return the states in order of elimination.

    Within a strongly connected set, that is reverse Cuthill-McKee if `banded`, and else the states' own order
    reversed.
    """
    n = graph.shape[0]
    entered = np.bincount(graph.indices, minlength=n)
    last = (entered > max(_POPULAR_TIMES_MEAN * graph.nnz / n, _POPULAR_AT_LEAST)).astype(int)
    if reference >= 0:
        last[reference] = 2
    keep = sparse.diags_array((last == 0).astype(float))
    rest = sparse.csr_array(keep @ graph @ keep)
    rest.eliminate_zeros()
    # SciPy numbers strong components as it finishes them, successors first. Any order would still be correct.
    component = csgraph.connected_components(rest, connection="strong")[1]
    within = np.argsort(csgraph.reverse_cuthill_mckee(rest)) if banded else -np.arange(n)
    return np.lexsort((within, component, last))


def pattern_of(n: int, sources: np.ndarray, targets: np.ndarray, reference: int) -> tuple[Any, Any]:
    """Return the graph of these transitions, and the sparsity pattern of their M."""
    graph = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(n, n))
    matrix = graph + sparse.eye_array(n, dtype=bool)
    if reference >= 0:
        matrix = matrix + sparse.csr_array((np.ones(n, bool), (np.arange(n), np.full(n, reference))), (n, n))
    return graph, matrix


def _factor_symbolically(ordered: sparse.csr_array) -> tuple[Any, ...] | None:
    """Return the factors' rows, columns, operations and levels, or None if they exceed the budget."""
    budget = min(_OPERATIONS_PER_ENTRY * ordered.nnz + _ALLOWANCE, _MOST_OPERATIONS)
    rows, columns = np.empty((2, _FILL_PER_ENTRY * ordered.nnz + _ALLOWANCE), np.uint32)
    pattern = indices(ordered.indptr), indices(ordered.indices)
    done = 0
    for _ in range(2):  # the first pass counts the operations, and the second lists them
        operations, room = np.empty((done, 3), np.uint32), np.zeros((4, ordered.shape[0]), np.int64)
        entries, done = _eliminate(*pattern, budget, rows, columns, operations, room)
        if entries < 0:
            return None
    return rows[:entries], columns[:entries], operations, room[0]


def analyse(n: int, sources: np.ndarray, targets: np.ndarray, reference: int) -> dict[str, Any] | None:
    """Return the constant fields of `SparseFactors` for these transitions, or None if fill is too heavy.

    There are n states, and a transition from each of `sources` to its entry of `targets`. A pivot's *level*
    exceeds that of every pivot that it must wait for.
    """
    graph, matrix = pattern_of(n, sources, targets, reference)
    width, order = padded(n), pivot_order(graph, reference, banded=True)
    found = _factor_symbolically(sparse.csr_array(matrix[order][:, order]))
    if found is None:
        return None
    rows, columns, operations, level = found

    # Renumber the entries: the diagonal by state, then U and L, each by the level of its pivot.
    pivot_level = level[np.minimum(rows, columns)]
    upper, lower = np.flatnonzero(rows < columns), np.flatnonzero(rows > columns)
    upper, lower = (part[np.argsort(pivot_level[part], kind="stable")] for part in (upper, lower))
    moved = np.concatenate([upper, lower])
    rows, columns = order[rows], order[columns]
    place = rows.copy()
    place[moved] = width + np.arange(len(moved))
    # M at P = 0: ones on the diagonal, and in the reference's column
    blank = zeros(padded(width + len(moved)))
    blank[:width] = 1.0
    blank[place[columns == reference]] = 1.0
    # Find the entry that each transition adds to.
    keys = rows * n + columns
    by_key = np.argsort(keys)
    wanted = sources.astype(np.int64) * n + targets
    slots = place[by_key[np.searchsorted(keys, wanted, sorter=by_key)]]

    operation_level = pivot_level[operations[:, 1]]
    operations = operations[np.lexsort((place[operations[:, 1]], operation_level))]
    levels = np.arange(level.max() + 2)
    fields = {
        "slots": slots,
        "rows": np.concatenate([np.arange(width), rows[moved]]),
        "columns": np.concatenate([np.arange(width), columns[moved]]),
        "pivots": order[np.argsort(level, kind="stable")],
        "target": place[operations[:, 0]],
        "left": place[operations[:, 1]],
        "right": place[operations[:, 2]],
        "pivot_starts": np.searchsorted(np.sort(level), levels),
        "upper_starts": width + np.searchsorted(pivot_level[upper], levels),
        "operation_starts": np.searchsorted(np.sort(operation_level), levels),
    }
    sizes = {"lower_start": width + len(upper), "lower_stop": width + len(moved)}
    return {name: indices(value) for name, value in fields.items()} | sizes | {"blank": blank}
