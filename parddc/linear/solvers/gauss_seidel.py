"""Solves sparse systems with too much fill to factor, by GMRES preconditioned by symmetric Gauss-Seidel.

With M = L + D + U in pivot order, the preconditioner is (D + L) D^-1 (D + U), which is exact where states
only move one way. The identity of Eisenstat (1981) gives the preconditioned product for the work of a plain
one:

    (D + L)^-1 M t = t + (D + L)^-1 D (v - t),  where t = (D + U)^-1 D v

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, load, padded, store
from parddc.jit.structs import Indices, Struct, Vector, indices, zeros
from parddc.jit.vectors import fill
from parddc.linear.matrices.transitions import Transitions
from parddc.linear.solvers.elimination import pattern_of, pivot_order


class Splitting(Struct):
    """Holds M in pivot order. `entries` has D, then the rows of L, then those of U from the last."""

    transitions: Transitions
    order: Indices
    slots: Indices  # the entry that each weight of the transitions goes to
    ones: Indices  # the entries that are 1 when P = 0
    columns: Indices
    starts: Indices  # of those 2 n rows

    entries: Vector
    inverses: Vector  # of D
    work: Vector
    side: Vector
    iterate: Callable[[Vector, bool, float], bool]


def analyse(n: int, sources: np.ndarray, targets: np.ndarray, reference: int) -> dict[str, Any]:
    """Return the constant fields of `Splitting` for these transitions.

    There are n states, and a transition from each of `sources` to its entry of `targets`.
    """
    graph, matrix = pattern_of(n, sources, targets, reference)
    order = pivot_order(graph, reference, banded=False)
    rank, width, pattern = np.argsort(order), padded(n), matrix.tocoo()
    rows, columns = rank[pattern.row], rank[pattern.col]
    line = np.where(rows > columns, rows, 2 * n - 1 - rows)  # among the 2 n rows of L and U
    moved = np.flatnonzero(rows != columns)
    # Within a row the column nearest the diagonal comes last, since a sweep has only just written it.
    moved = moved[np.argsort(line[moved] * n - np.abs(rows - columns)[moved])]
    place = rows.copy()
    place[moved] = width + np.arange(len(moved))
    fields = {
        "order": order,
        "slots": sparse.csr_array((place, (pattern.row, pattern.col)), (n, n))[sources, targets],
        "ones": np.concatenate([np.arange(width), place[pattern.col == reference]]),
        "columns": np.concatenate([np.arange(width), columns[moved]]),
        "starts": width + np.searchsorted(line[moved], np.arange(2 * n + 1)),
    }
    return {name: indices(value) for name, value in fields.items()}


def new_splitting(transitions: Transitions, fields: dict[str, Any]) -> Splitting:
    """Return a solver with its own working memory, for the `fields` that `analyse` gave."""
    room = {name: zeros(transitions.width) for name in ("inverses", "work", "side")}
    entries = zeros(padded(len(fields["columns"])))
    return Splitting(transitions=transitions, entries=entries, **room, **fields)


@kernel(inline=True)
def _gather(a: Vector, columns: Indices, start: int, stop: int, x: Vector) -> float:
    """Return a sparse row times x, in two sums so that the additions overlap."""
    one, two = np.uint64(1), np.uint64(2)
    e, end = np.uint64(start), np.uint64(stop)
    even = odd = 0.0
    while e + one < end:
        even += a[e] * x[columns[e]]
        odd += a[e + one] * x[columns[e + one]]
        e += two
    if e < end:
        even += a[e] * x[columns[e]]
    return even + odd


@kernel
def assemble(m: Splitting, ccp: Vector) -> None:
    """Assemble M for the choice probabilities `ccp`."""
    a, slots, weights, cells = m.entries, m.slots, m.transitions.weights, m.transitions.rows
    ones = m.ones
    fill(a, 0.0)
    for e in range(len(ones)):
        a[ones[e]] = 1.0
    for e in range(len(slots)):
        a[slots[e]] -= weights[e] * ccp[cells[e]]
    for i in range(0, len(m.inverses), WIDTH):
        store(m.inverses, i, 1.0 / load(a, i))


@kernel
def _sweep(m: Splitting, x: Vector, forward: bool, transposed: bool) -> None:
    """Replace x by (D + T)^-1 x. T is the lower triangle of M, or of M', if `forward`, else the upper.

    M is stored by rows, which are the columns of M'. So a sweep with M' subtracts each finished x_i from the
    unknowns still to come, where one with M sums over those that are finished.
    """
    a, columns, starts, inverses, n = m.entries, m.columns, m.starts, m.inverses, len(m.order)
    for step in range(n):
        i = np.uint64(step if forward else n - 1 - step)
        if transposed:
            row = np.uint64(2 * n - 1 - step if forward else n - 1 - step)
            x[i] = value = x[i] * inverses[i]
            for e in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                x[columns[e]] -= a[e] * value
        else:
            row = np.uint64(step if forward else n + step)
            x[i] = (x[i] - _gather(a, columns, starts[row], starts[row + np.uint64(1)], x)) * inverses[i]


@kernel
def multiply(m: Splitting, v: Vector, y: Vector, transposed: bool) -> None:
    """Set y = (D + L)^-1 M (D + U)^-1 D v, or the same for M'."""
    t, diagonal = m.work, m.entries
    for i in range(0, len(v), WIDTH):
        store(t, i, load(diagonal, i) * load(v, i))
    _sweep(m, t, False, transposed)
    for i in range(0, len(v), WIDTH):
        store(y, i, load(diagonal, i) * (load(v, i) - load(t, i)))
    _sweep(m, y, True, transposed)
    for i in range(0, len(v), WIDTH):
        store(y, i, load(y, i) + load(t, i))


@kernel
def solve(m: Splitting, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by M'^-1 x. On failure x is left as it was."""
    order, side, diagonal = m.order, m.side, m.entries
    fill(side, 0.0)
    for i in range(len(order)):
        side[i] = x[order[i]]
    _sweep(m, side, True, transposed)
    if not m.iterate(side, transposed, accuracy):
        return False
    for i in range(0, len(side), WIDTH):
        store(side, i, load(diagonal, i) * load(side, i))
    _sweep(m, side, False, transposed)
    for i in range(len(order)):
        x[order[i]] = side[i]
    return True
