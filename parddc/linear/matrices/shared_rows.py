"""Multiplies by a finite horizon's transitions. It stores each distinct row once, and skips unneeded ones.

A row that leads to one state for sure needs no sum. Short rows are lists of entries. Long ones are cut into
runs of `WIDTH` neighbouring states, and equal runs share their weights, as do blocks that repeat or rows
that are shifts of each other. States on a grid may go by `kronecker` instead, and rows that follow from
each other by `chained_rows`.

Runs are 1.5 times as fast as lists of entries on `dense(200)` over 20 periods.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, padded, splat, store, total
from parddc.jit.structs import Indices, Struct, Vector, indices, zeros
from parddc.linear.matrices import kronecker
from parddc.linear.matrices.chained_rows import ChainedRows
from parddc.linear.matrices.equal_rows import equal_rows, probes
from parddc.linear.matrices.independence import variables_of
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.linear.matrices.transitions import Transitions, Unknown

# Rough costs, in entries of a list, by which the cheapest form is chosen
_RUN_COST = 2.0
_LANE_SUM_COST = 3.0  # of adding up a row's lanes
_KRONECKER_COST = 0.5  # of one multiplication, which is vectorised
_LEAST_GRID = 1000  # the cost of a period below which no grid is looked for
_LEAST_CHAINED = 8.0  # the mean cost of a row below which no chains are looked for


class Rows(Struct):
    """Holds the distinct rows in pieces, each an entry or a run. A period's i-th row gives its i-th sum."""

    listed: Indices  # the rows that each period needs
    periods: Indices  # where each period begins among them
    starts: Indices  # of each row's pieces
    columns: Indices  # a piece's first next state
    offsets: Indices  # where a run's weights begin
    shapes: Indices  # the same for rows whose runs begin in the same columns
    weights: Vector


@kernel
def expect_entries(g: Rows, period: int, q: Vector, sums: Vector) -> None:
    """Set sums = G q for the period's rows, which are lists of entries."""
    rows, starts = g.listed[g.periods[period] : g.periods[period + 1]], g.starts
    columns, weights = g.columns, g.weights
    for i in range(len(rows)):
        summed = 0.0
        for e in range(starts[rows[i]], starts[rows[i] + np.uint32(1)]):
            summed += weights[e] * q[columns[e]]
        sums[i] = summed


@kernel
def spread_entries(g: Rows, period: int, flows: Vector, q: Vector) -> None:
    """Add G' flows to q for the period's rows, which are lists of entries."""
    rows, starts = g.listed[g.periods[period] : g.periods[period + 1]], g.starts
    columns, weights = g.columns, g.weights
    for i in range(len(rows)):
        flow = flows[i]
        for e in range(starts[rows[i]], starts[rows[i] + np.uint32(1)]):
            q[columns[e]] += weights[e] * flow


@kernel(inline=True)
def _four_alike(g: Rows, rows: Indices, i: int) -> bool:
    """Return whether four rows from the i-th on have runs in the same columns, and so can share loads."""
    if i + 4 > len(rows):
        return False
    return g.shapes[rows[i]] == g.shapes[rows[i + 1]] == g.shapes[rows[i + 2]] == g.shapes[rows[i + 3]]


@kernel
def expect_runs(g: Rows, period: int, q: Vector, sums: Vector) -> None:
    """Set sums = G q for the period's rows, which are cut into runs."""
    rows, starts = g.listed[g.periods[period] : g.periods[period + 1]], g.starts
    columns, offsets, weights, i = g.columns, g.offsets, g.weights, 0
    while i < len(rows):
        first, runs = starts[rows[i]], np.uint32(starts[rows[i] + np.uint32(1)] - starts[rows[i]])
        a = b = c = d = splat(0.0)
        if _four_alike(g, rows, i):
            second, third, fourth = starts[rows[i + 1]], starts[rows[i + 2]], starts[rows[i + 3]]
            for e in range(runs):
                later = load(q, columns[first + e])
                a = fma(load(weights, offsets[first + e]), later, a)
                b = fma(load(weights, offsets[second + e]), later, b)
                c = fma(load(weights, offsets[third + e]), later, c)
                d = fma(load(weights, offsets[fourth + e]), later, d)
            sums[i], sums[i + 1], sums[i + 2], sums[i + 3] = total(a), total(b), total(c), total(d)
            i += 4
        else:
            for e in range(runs):
                a = fma(load(weights, offsets[first + e]), load(q, columns[first + e]), a)
            sums[i] = total(a)
            i += 1


@kernel
def spread_runs(g: Rows, period: int, flows: Vector, q: Vector) -> None:
    """Add G' flows to q for the period's rows, which are cut into runs."""
    rows, starts = g.listed[g.periods[period] : g.periods[period + 1]], g.starts
    columns, offsets, weights, i = g.columns, g.offsets, g.weights, 0
    while i < len(rows):
        first, runs = starts[rows[i]], np.uint32(starts[rows[i] + np.uint32(1)] - starts[rows[i]])
        a = flows[i]
        if _four_alike(g, rows, i):
            second, third, fourth = starts[rows[i + 1]], starts[rows[i + 2]], starts[rows[i + 3]]
            b, c, d = flows[i + 1], flows[i + 2], flows[i + 3]
            for e in range(runs):
                x = columns[first + e]
                summed = fma(load(weights, offsets[first + e]), a, load(weights, offsets[second + e]) * b)
                summed = fma(load(weights, offsets[third + e]), c, summed)
                store(q, x, fma(load(weights, offsets[fourth + e]), d, load(q, x)) + summed)
            i += 4
        else:
            for e in range(runs):
                x = columns[first + e]
                store(q, x, fma(load(weights, offsets[first + e]), a, load(q, x)))
            i += 1


class Lookahead(NamedTuple):
    """Tells backward induction where each cell finds the expected value of what follows.

    Those values lie in one vector: the next states' values, then `WIDTH` zeros for choices that are not
    available, then the rows' sums.
    """

    transitions: Transitions  # undiscounted, from those values to the sums; its periods are their parts
    sources: list[np.ndarray]  # for each period, the place in that vector of each (choice, cell)
    sums: np.ndarray  # (period, part): where each part of a period's sums begins, and their padded number


class SharedRows:
    """Finds the distinct rows of `matrices`, which are by period and choice, and keeps them in `matrix`.

    Only rows that are `used` (state, choice) in some period need be distributions. Unknown probabilities
    must stand in `matrices` as arbitrary numbers, so that rows are equal only if they always are.
    """

    def __init__(
        self, matrices: Sequence[Sequence[sparse.csr_array]], used: np.ndarray, unknown: Unknown | None
    ) -> None:
        self._matrices, self._used, self._unknown = matrices, used, unknown
        blocks = [matrix for period in matrices for matrix in period]
        self._is_redrawn = isinstance(blocks[0], RedrawnMatrix)
        stacked = RedrawnMatrix.stacked(blocks) if self._is_redrawn else sparse.vstack(blocks, format="csr")
        self._first, kinds = equal_rows(stacked @ probes(len(used)))
        self._kinds = kinds.reshape(len(matrices), -1, len(used))
        self.matrix = matrix = stacked[self._first].tocsr().sorted_indices()
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        single = single[matrix.data[matrix.indptr[single]] == 1]
        self._sure = np.full(len(self._first), -1)  # the state that a row leads to for sure, if any
        self._sure[single] = matrix.indices[matrix.indptr[single]]
        self._fields, self._slots = self._pieces()

    def of(self, period: int, states: np.ndarray) -> np.ndarray:
        """Return the rows (choice, state) of `matrix` that belong to these states."""
        return self._kinds[min(period, len(self._kinds) - 1)][:, states]

    def _pieces(self) -> tuple[dict[str, Any], np.ndarray | None]:
        """Return the fields of `Rows`, as entries or as runs, whichever costs less. It also sets `_costs`.

        With unknown probabilities, the second result is each entry's place among the weights.
        """
        matrix, lengths = self.matrix, np.diff(self.matrix.indptr)
        row = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        # Rows that end in one state count their runs from one state: in a block, from its first.
        ends = matrix.indices[matrix.indptr[row + 1] - 1]
        origins = np.full(matrix.shape[1], matrix.shape[1])
        leading = matrix.indptr[:-1][lengths > 0]
        np.minimum.at(origins, ends[leading], matrix.indices[leading])
        lane = (matrix.indices - origins[ends]) % WIDTH
        columns = matrix.indices - lane
        begins = (np.diff(columns, prepend=-1) != 0) | (np.diff(row, prepend=-1) != 0)
        run_starts = np.r_[0, np.cumsum(begins)][matrix.indptr]
        # A row that leads to one state for sure costs nothing in either form.
        summed = self._sure < 0
        self._costs = _RUN_COST * np.diff(run_starts) + _LANE_SUM_COST
        if self._costs[summed].sum() >= lengths[summed].sum():
            self._costs, slots = lengths, np.arange(matrix.nnz)
            fields = {"starts": matrix.indptr, "columns": matrix.indices}
            weights = matrix.data
        else:
            runs = np.zeros((run_starts[-1], WIDTH))
            slots = (np.cumsum(begins) - 1) * WIDTH + lane
            runs.ravel()[slots] = matrix.data
            if self._unknown:  # weights that are rewritten cannot be shared
                first = kinds = np.arange(len(runs))
            else:
                first, kinds = equal_rows(runs)
            fields = {"starts": run_starts, "columns": columns[begins], "offsets": kinds * WIDTH}
            # A row's shape is a hash of its runs' columns: the sum of a random word for each.
            words = np.random.default_rng(0).integers(2**63, size=matrix.shape[1], dtype=np.uint64)
            hashes = np.r_[np.uint64(0), np.cumsum(words[fields["columns"]])][run_starts]
            fields["shapes"] = np.unique(np.diff(hashes), return_inverse=True)[1]
            weights = zeros(len(first) * WIDTH)
            weights[:] = runs[first].ravel()
        constant = {name: indices(value) for name, value in fields.items()} | {"weights": weights}
        return constant, slots if self._unknown else None

    def unknown_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the places in `matrix.data` that hold unknown probabilities, and the index of each."""
        unknown = self._unknown
        assert unknown
        n, rows = len(self._used), self._kinds[unknown.period, unknown.choice, unknown.source]
        given_rows = (unknown.period * self._kinds.shape[1] + unknown.choice) * n + unknown.source
        kept = self._first[rows] == given_rows  # only the first of equal rows is stored
        entries = self.matrix.tocoo()
        found = np.searchsorted(entries.row.astype(np.int64) * n + entries.col, rows * n + unknown.target)
        return found[kept], unknown.probability[kept]

    def _unknown_weights(self) -> dict[str, np.ndarray]:
        """Return the fields of `Transitions` that say which weights hold unknown probabilities."""
        if self._slots is None:
            return {}
        places, index = self.unknown_entries()
        return {"unknown_slots": indices(self._slots[places]), "unknown_index": indices(index)}

    @cached_property
    def _grid(self) -> tuple[float, kronecker.Variables]:
        """The cost of a period by `kronecker`, and the variables."""
        if len(self._matrices) > 1 or self._unknown or self._is_redrawn:
            return np.inf, []
        variables = variables_of(self._matrices[0], self._used)
        return _KRONECKER_COST * kronecker.work_of(variables, padded(len(self._used))), variables

    @cached_property
    def _kronecker(self) -> dict[str, Any]:
        return kronecker.lay_out(self._grid[1], np.ones(len(self._used)))

    @cached_property
    def _chains(self) -> ChainedRows:
        return ChainedRows.of(self.matrix)

    def _apply_by_rows(
        self, g: Transitions, listed: list[np.ndarray], costs: list[np.ndarray], parts: int, chained: bool
    ) -> np.ndarray:
        """Give `g` the kernels that multiply by each period's `listed` rows, and return `Lookahead.sums`.

        A period's rows are cut into `parts` of about equal `costs`, for threads to share. With `chained`, the
        kernels are those of `chained_rows`.
        """
        work = [np.cumsum(np.r_[0, each]) for each in costs]
        cuts = np.array([np.searchsorted(each, np.linspace(0, each[-1], parts + 1)) for each in work])
        lengths = np.array([len(each) for each in listed])
        cuts[:, -1] = lengths
        sums = -(-cuts // WIDTH) * WIDTH  # rounded up to whole vectors
        own = Rows(**self._fields | {"weights": g.weights})
        own.listed = indices(np.concatenate(listed))
        # The kernels take each part of each period for a period of its own.
        own.periods = indices(np.cumsum([0, *np.diff(np.minimum(sums, lengths[:, None])).flat]))
        if chained:
            g.expect, g.spread = self._chains.kernels(own.listed.astype(int), own.periods.astype(int))
        elif "offsets" in self._fields:
            g.expect, g.spread = partial(expect_runs, own), partial(spread_runs, own)
        else:
            g.expect, g.spread = partial(expect_entries, own), partial(spread_entries, own)
        return sums

    def lookahead(
        self, states: Sequence[np.ndarray], available: Sequence[np.ndarray], parts: int = 1
    ) -> Lookahead:
        """Return what backward induction needs for each period's `states` and `available` (choice, cell).

        The products go by the cheapest of four forms: entries, runs, chains and Kronecker factors. Each
        period's rows are cut into `parts`, for threads to share.
        """
        n, choices = self._used.shape
        width = padded(n)
        rows = [self.of(period, each) for period, each in enumerate(states)]
        listed = [
            np.unique(own[is_open & (self._sure[own] < 0)])
            for own, is_open in zip(rows, available, strict=True)
        ]
        costs = [self._costs[each] for each in listed]
        chained = False
        if not self._unknown and sum(map(np.sum, costs)) > _LEAST_CHAINED * sum(map(len, listed)):
            shorter = [self._chains.costs(each) for each in listed]
            chained = 2 * sum(map(np.sum, shorter)) < sum(map(np.sum, costs))
            costs = shorter if chained else costs
        cost = np.mean([each.sum() for each in costs])
        weights = self._fields["weights"].copy() if self._unknown else self._fields["weights"]
        g = Transitions(discount=1.0, weights=weights, **self._unknown_weights())
        if cost > max(_LEAST_GRID, n * choices) and self._grid[0] < cost:
            factors = kronecker.new_kronecker(self._kronecker)
            g.expect, g.spread = partial(kronecker.expect, factors), partial(kronecker.spread, factors)
            places = [np.arange(choices)[:, None] * width + each for each in states]
            sums = np.tile([0] + [choices * width] * parts, (len(states), 1))
        else:
            sums = self._apply_by_rows(g, listed, costs, parts, chained)
            places = [np.searchsorted(each, r) for each, r in zip(listed, rows, strict=True)]
        sources = []
        for r, is_open, place in zip(rows, available, places, strict=True):
            source = np.where(self._sure[r] < 0, width + WIDTH + place, self._sure[r])
            # Neighbours take different zeros, so that the adjoint's additions to them need not wait in line.
            sources.append(np.where(is_open, source, width + np.arange(r.shape[1]) % WIDTH))
        return Lookahead(g, sources, sums)
