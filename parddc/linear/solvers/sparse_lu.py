"""Computes the LDU factors of M, for a sparse pattern that `elimination` has analysed.

M is diagonally dominant, so no pivoting is needed, and factoring is a fixed list of operations. Pivots that
do not depend on each other form a level. Every list is in order of level, which lets the CPU overlap them.

On `renewal(1000, 10)` this is 3 times as fast as the iterative solvers.

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, load, store
from parddc.jit.structs import Indices, Struct, Vector
from parddc.jit.vectors import assign
from parddc.linear.matrices.transitions import Transitions


class SparseFactors(Struct):
    """Holds the factors. `entries` has the diagonal by state, then the entries of U, then those of L."""

    transitions: Transitions
    entries: Vector
    blank: Vector  # the entries of M when P = 0
    slots: Indices  # the entry that each weight of the transitions goes to
    rows: Indices  # of each entry
    columns: Indices
    lower_start: int
    lower_stop: int

    pivots: Indices
    # Operation i takes entries[left[i]] * entries[right[i]] from entries[target[i]].
    target: Indices
    left: Indices
    right: Indices
    # Where each level begins among the pivots, the entries of U and the operations
    pivot_starts: Indices
    upper_starts: Indices
    operation_starts: Indices


@kernel
def factor(lu: SparseFactors, ccp: Vector) -> None:
    """Assemble M for the choice probabilities `ccp` and factor it. The diagonal ends up inverted."""
    a, slots, weights, cells = lu.entries, lu.slots, lu.transitions.weights, lu.transitions.rows
    assign(a, 1.0, lu.blank)
    for e in range(len(slots)):
        a[slots[e]] -= weights[e] * ccp[cells[e]]
    pivots, rows, columns, target, left, right = lu.pivots, lu.rows, lu.columns, lu.target, lu.left, lu.right
    pivot_starts, upper_starts, operation_starts = lu.pivot_starts, lu.upper_starts, lu.operation_starts
    for level in range(len(pivot_starts) - 1):
        for i in range(pivot_starts[level], pivot_starts[level + 1]):
            a[pivots[i]] = 1.0 / a[pivots[i]]
        for e in range(upper_starts[level], upper_starts[level + 1]):
            a[e] *= a[rows[e]]
        for i in range(operation_starts[level], operation_starts[level + 1]):
            a[target[i]] -= a[left[i]] * a[right[i]]
    # Here and in `solve`, max(..., 0) tells the compiler that no index counts from the end.
    for e in range(max(lu.lower_start, 0), lu.lower_stop):
        a[e] *= a[columns[e]]


@kernel
def solve(lu: SparseFactors, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by (LDU)^-1 x, or by (LDU)'^-1 x, by forward and back substitution."""
    a, width = lu.entries, len(x)
    into, source = (lu.columns, lu.rows) if transposed else (lu.rows, lu.columns)
    upper, lower = (width, lu.lower_start), (lu.lower_start, lu.lower_stop)
    forward, backward = (upper, lower) if transposed else (lower, upper)
    for e in range(max(forward[0], 0), forward[1]):
        x[into[e]] -= a[e] * x[source[e]]
    for i in range(0, width, WIDTH):
        store(x, i, load(x, i) * load(a, i))
    for e in range(backward[1] - 1, max(backward[0], 0) - 1, -1):
        x[into[e]] -= a[e] * x[source[e]]
    return True
