"""Multiplies by a `ProductMatrix` in kernels, without writing out its entries.

With Q the next period's values in the matrix's table of states, a term adds outer' Q inner to its row.

`outer` and `inner` are the term's distributions over the table's lines and over its columns. A *part* is a
stretch of rows that one thread multiplies.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, padded, splat, store, total
from parddc.jit.structs import Indices, Matrix, Struct, Vector, indices, zeros
from parddc.jit.vectors import fill
from parddc.linear.matrices.product_matrix import ProductMatrix, rows_of_entries
from parddc.linear.matrices.shared_rows import Lookahead
from parddc.linear.matrices.transitions import Transitions


class Products(Struct):
    """Holds the rows in parts, which threads may apply at once. Each line of the table is padded."""

    transitions: Transitions  # which has the discount
    listed: Indices  # the rows to apply
    parts: Indices  # where each part begins among them
    terms: Indices  # where each row's terms begin

    # The outer factors
    starts: Indices  # of each term's entries
    lines: Indices  # where an entry's line begins in the table
    chances: Vector
    # The inner factors, each as one run of whole vectors
    first_columns: Indices
    offsets: Indices  # where each run begins among the weights
    weights: Vector

    states: Indices  # the next states that count
    places: Indices  # of those in the table
    tables: Matrix  # one for each thread


@kernel
def expect(own: Products, part: int, q: Vector, sums: Vector) -> None:
    """Add beta G q to `sums`, for the rows of one part."""
    table, rows = own.tables[part % len(own.tables)], own.listed[own.parts[part] : own.parts[part + 1]]
    starts, lines, chances, weights = own.starts, own.lines, own.chances, own.weights
    fill(table, 0.0)
    for i in range(len(own.states)):
        table[own.places[i]] = own.transitions.discount * q[own.states[i]]
    for i in range(len(rows)):
        summed = splat(0.0)
        for term in range(np.int64(own.terms[rows[i]]), np.int64(own.terms[rows[i] + 1])):
            column = np.int64(own.first_columns[term])
            for offset in range(np.int64(own.offsets[term]), np.int64(own.offsets[term + 1]), WIDTH):
                over_lines = splat(0.0)
                for e in range(starts[term], starts[term + 1]):
                    over_lines = fma(load(table, column + lines[e]), chances[e], over_lines)
                summed = fma(load(weights, offset), over_lines, summed)
                column += WIDTH
        sums[i] += total(summed)


@kernel
def spread(own: Products, part: int, flows: Vector, q: Vector) -> None:
    """Add beta G' flows to q, for the rows of one part."""
    table, rows = own.tables[part % len(own.tables)], own.listed[own.parts[part] : own.parts[part + 1]]
    starts, lines, chances, weights = own.starts, own.lines, own.chances, own.weights
    fill(table, 0.0)
    for i in range(len(rows)):
        for term in range(np.int64(own.terms[rows[i]]), np.int64(own.terms[rows[i] + 1])):
            column = np.int64(own.first_columns[term])
            for offset in range(np.int64(own.offsets[term]), np.int64(own.offsets[term + 1]), WIDTH):
                flow = load(weights, offset) * flows[i]
                for e in range(starts[term], starts[term + 1]):
                    place = column + lines[e]
                    store(table, place, fma(flow, chances[e], load(table, place)))
                column += WIDTH
    for i in range(len(own.states)):
        q[own.states[i]] += own.transitions.discount * table[own.places[i]]


def _constant_fields(matrix: ProductMatrix) -> dict[str, Any]:
    """Return the fields of `Products` that all its solvers share. One more row, the last, is empty."""
    outer, inner = matrix.outer, matrix.inner
    first_columns = np.minimum.reduceat(inner.indices, inner.indptr[:-1]) // WIDTH * WIDTH
    ends = (np.maximum.reduceat(inner.indices, inner.indptr[:-1]) // WIDTH + 1) * WIDTH
    offsets = np.r_[0, np.cumsum(ends - first_columns)]
    weights = zeros(offsets[-1])
    weights[(offsets[:-1] - first_columns)[rows_of_entries(inner.indptr)] + inner.indices] = inner.data
    return {
        "terms": indices(np.r_[matrix.indptr, matrix.indptr[-1]]),
        "starts": indices(outer.indptr),
        "lines": indices(outer.indices * padded(inner.shape[1])),
        "chances": np.require(outer.data, float, ["C", "W"]),
        "first_columns": indices(first_columns),
        "offsets": indices(offsets),
        "weights": weights,
    }


class ProductRows:
    """Takes the place of `SharedRows` for `ProductMatrix` transitions, which are by period and choice."""

    def __init__(self, matrices: Sequence[Sequence[ProductMatrix]]) -> None:
        self.matrix = ProductMatrix.stacked([matrix for period in matrices for matrix in period])
        self._periods, self._choices = len(matrices), len(matrices[0])
        self._fields = _constant_fields(self.matrix)

    def of(self, period: int, states: np.ndarray) -> np.ndarray:
        """Return the rows (choice, state) of `matrix` that belong to these states."""
        first = min(period, self._periods - 1) * self._choices
        return (first + np.arange(self._choices))[:, None] * self.matrix.n_states + states

    def _attach(
        self, g: Transitions, listed: np.ndarray, parts: Any, threads: int = 1, reference: int = -1
    ) -> Transitions:
        """Make `g` apply the `listed` rows, which `parts` divide, without transitions into `reference`."""
        table = self.matrix.states
        line, column = np.nonzero((table >= 0) & (table != reference))
        own = Products(
            transitions=g,
            listed=indices(listed),
            parts=indices(parts),
            states=indices(table[line, column]),
            places=indices(line * padded(table.shape[1]) + column),
            tables=zeros(threads, len(table) * padded(table.shape[1])),
            **self._fields,
        )
        g.expect, g.spread = partial(expect, own), partial(spread, own)
        return g

    def infinite_horizon(self, available: np.ndarray, discount: float, reference: int) -> Transitions:
        """Return an infinite horizon's transitions, for the choices that are `available` (state, choice)."""
        (n, choices), empty_row = available.shape, self.matrix.shape[0]
        listed = np.full((choices, padded(n)), empty_row)
        listed[:, :n] = np.where(available.T, self.of(0, np.arange(n)), empty_row)
        g = Transitions(n_states=n, n_choices=choices, width=padded(n), discount=discount)
        return self._attach(g, listed.ravel(), [0, listed.size], reference=reference)

    def lookahead(
        self, states: Sequence[np.ndarray], available: Sequence[np.ndarray], parts: int = 1
    ) -> Lookahead:
        """Return what backward induction needs for each period's `states` and `available` (choice, cell).

        Every available choice gets a sum of its own, and each period's sums are cut into `parts` for threads.
        """
        width, listed, sources = padded(self.matrix.n_states), [], []
        for period, (own, is_open) in enumerate(zip(states, available, strict=True)):
            listed.append(self.of(period, own)[is_open])
            source = np.broadcast_to(width + np.arange(len(own)) % WIDTH, is_open.shape).copy()
            source[is_open] = width + WIDTH + np.arange(len(listed[-1]))
            sources.append(source)
        lengths = np.array([len(rows) for rows in listed])[:, None]
        vectors = -(-lengths * np.arange(parts + 1) // (parts * WIDTH))  # before each part, rounded up
        sums = vectors * WIDTH
        bounds = np.cumsum([0, *np.diff(np.minimum(sums, lengths)).flat])
        g = self._attach(Transitions(discount=1.0), np.concatenate(listed), bounds, parts)
        return Lookahead(g, sources, sums)
