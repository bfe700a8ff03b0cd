"""Collects the results of a transition function into transition matrices.

Each result adds terms to a row, and a term is one destination with its probability. `Arrivals` serves
discrete variables. `InterpolatedArrivals` also spreads the next value of each continuous variable over its
grid.

A row is one period, choice and state. A cell is a combination of the variables' values as `Lattice` numbers
them, and need not be a state. A law is a continuous variable's next value, as three numbers (see
`Innovation`).
"""

import math
from array import array
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.linear.matrices.product_matrix import ProductMatrix, product_sizes, row_products
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.model.limits import check_entries
from parddc.model.states import innovations
from parddc.model.states.grid import Grid
from parddc.model.states.innovations import Innovation
from parddc.model.states.lattice import Lattice
from parddc.model.symbolic.tape import substituted
from parddc.model.transitions.matrices import ExpressionMatrix, matrix_of
from parddc.support.arrays import first_true

Options = Mapping[str, list[tuple[Any, float]]]  # each changing variable's (value, chance) pairs

# A larger matrix is kept as products. Writing it out and analysing it takes over 100 bytes an entry.
MOST_WRITTEN_OUT = 1_000_000


class Moments(NamedTuple):
    """The moments of one continuous variable's next value, by row. A row without moves has NaN."""

    mean: np.ndarray
    variance: np.ndarray
    added: np.ndarray  # to the variance, by interpolation


def _redrawn(matrix: Any, chances: np.ndarray, states: int) -> Any:
    """Return the transitions in which each move of `matrix` is followed by a draw of the iid covariates.

    `chances` is the law of those covariates, which change fastest among the first `states` states. Any later
    states are observed points, to which nothing leads.
    """
    draws, rows = len(chances), matrix.shape[0]
    known = (matrix.known if isinstance(matrix, ExpressionMatrix) else matrix.tocsr()).tocoo()
    left = sparse.csr_array((known.data, (known.row, known.col // draws)), (rows, states // draws))
    redrawn = RedrawnMatrix.of(left, chances, matrix.shape[1])
    if not isinstance(matrix, ExpressionMatrix):
        return redrawn
    drawn = np.flatnonzero(chances)
    check_entries(redrawn.nnz + len(matrix.rows) * len(drawn))
    expressions = np.multiply.outer(matrix.expressions, chances[drawn].astype(object)).ravel()
    columns = np.add.outer(matrix.columns // draws * draws, drawn).ravel()
    return ExpressionMatrix(redrawn.tocsr(), np.repeat(matrix.rows, len(drawn)), columns, expressions)


class Arrivals:
    """Collects the moves out of the states of a lattice, all of whose variables are discrete."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._starts = lattice, lattice.cells
        self._rows, self._targets, self._chances = array("q"), array("q"), list[Any]()

    def add(self, row: int, state: int, options: Options, weight: float) -> None:
        """Add to `row` a branch of probability `weight`, in which the variables move independently."""
        lattice = self._lattice
        for cell, chance in lattice.moved(self._starts.item(state), options, weight):
            if lattice.numbers.item(cell) < 0:
                raise lattice.left_out(cell)
            self._rows.append(row)
            self._targets.append(cell)
            self._chances.append(chance)
        check_entries(len(self._rows))

    def add_alike(self, rows: np.ndarray, states: np.ndarray, options: Options, weight: float) -> None:
        """Call `add` for several states that differ in their covariates alone, once if that will do."""
        if not options.keys() <= self._lattice.values.keys():  # so each state's own covariates are checked
            for row, state in zip(rows.tolist(), states.tolist(), strict=True):
                self.add(row, state, options, weight)
            return
        first = len(self._rows)
        self.add(rows.item(0), states.item(0), options, weight)
        check_entries(first + (len(self._rows) - first) * len(states))
        self._repeat(first, rows[1:], self._starts[states[1:]] - self._starts[states[0]])

    def _repeat(self, first: int, rows: np.ndarray, shifts: np.ndarray) -> None:
        """Repeat the terms from `first` on in each of these `rows`, with their cells moved by `shifts`."""
        cells = np.add.outer(shifts, np.array(self._targets[first:]))
        self._rows.frombytes(np.repeat(rows, cells.shape[1]).astype(np.int64).tobytes())
        self._targets.frombytes(cells.astype(np.int64).tobytes())
        self._chances += self._chances[first:] * len(rows)

    def _before_draws(self, rows: int, columns: int) -> Any:
        """Return the transitions as if the iid covariates kept their values."""
        cells = np.array(self._targets)
        targets = self._lattice.numbers[cells]
        if term := first_true(targets < 0):
            raise InputError(f"transition: {self._lattice.left_out(cells[term])} A move leads there.")
        return matrix_of(np.array(self._chances), np.array(self._rows), targets, (rows, columns))

    def matrix(self, rows: int, columns: int) -> Any:
        """Return the transitions, as a SciPy matrix or in whichever other form suits them."""
        matrix, covariates = self._before_draws(rows, columns), self._lattice.covariates
        if covariates and covariates.fresh:
            return _redrawn(matrix, covariates.chances, len(self._lattice.cells))
        return matrix


def _law(name: str, value: Any) -> tuple[float, float, float]:
    """Return a continuous variable's next value as (shift, factor, shape). See `Innovation`."""
    if isinstance(value, Innovation):
        return value.law
    if not isinstance(value, float | Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, a Normal or a LogNormal, not {value!r}.")
    return float(value), 0.0, 0.0


class InterpolatedArrivals(Arrivals):
    """Collects the moves out of the points in `columns`, where the variables of `grids` are continuous.

    A term has a row, a chance, the cell of the discrete variables, and a law for each continuous one.
    """

    def __init__(
        self, lattice: Lattice, grids: Mapping[str, Grid], columns: Mapping[str, np.ndarray]
    ) -> None:
        super().__init__(lattice)
        self._grids, self._columns, self._laws = grids, columns, array("d")
        self._starts = lattice.cells_of(columns, ignored=grids)

    def add(self, row: int, state: int, options: Options, weight: float) -> None:
        """Add a term for each combination of a discrete cell and a law of every continuous variable."""
        discrete = {name: pairs for name, pairs in options.items() if name not in self._grids}
        cells = self._lattice.moved(self._starts.item(state), discrete, weight)
        own = (options.get(name) or [(self._columns[name].item(state), 1.0)] for name in self._grids)
        for pairs in product(*own):
            laws, share = array("d"), 1.0
            for name, (value, chance) in zip(self._grids, pairs, strict=True):
                laws.extend(_law(name, value))
                share *= chance
            for cell, chance in cells:
                self._rows.append(row)
                self._targets.append(cell)
                self._chances.append(chance * share)
                self._laws.extend(laws)
        check_entries(len(self._rows))

    def _repeat(self, first: int, rows: np.ndarray, shifts: np.ndarray) -> None:
        self._laws += self._laws[first * 3 * len(self._grids) :] * len(rows)
        super()._repeat(first, rows, shifts)

    def _by_variable(self) -> list[tuple[str, Grid, np.ndarray]]:
        """Return each continuous variable's name, its grid, and its law in every term."""
        laws = np.array(self._laws).reshape(len(self._rows), -1, 3)
        return [(name, grid, laws[:, i]) for i, (name, grid) in enumerate(self._grids.items())]

    def _products(self, terms: np.ndarray, chances: np.ndarray, indptr: np.ndarray) -> ProductMatrix:
        """Return the transitions as a `ProductMatrix` whose columns are all the lattice's cells.

        `terms` numbers the collected terms, in order of their rows, and `chances` has their probabilities.
        Row r has those from `indptr[r]` to `indptr[r + 1]`. Successive terms that differ only in where the
        discrete variables go share one product.
        """
        lattice, names = self._lattice, list(self._lattice.values)
        # Reorder the cells so that the continuous variables change fastest.
        axes = sorted(range(len(names)), key=lambda axis: names[axis] in self._grids)
        cells = np.arange(len(lattice.numbers)).reshape(lattice.shape).transpose(axes).ravel()
        points = math.prod(grid.points for grid in self._grids.values())
        # Each term's destination, numbered among the combinations of the discrete variables alone
        discrete = np.argsort(cells)[np.array(self._targets)[terms]] // points

        # A new product starts with each row, and wherever a continuous variable's law changes.
        all_laws = np.array(self._laws).reshape(len(self._rows), -1)[terms]
        is_new = np.r_[True, (all_laws[1:] != all_laws[:-1]).any(axis=1), True]
        is_new[indptr] = True
        starts = np.flatnonzero(is_new)
        parts = (chances, discrete.astype(np.int32), starts.astype(np.int32))
        outer = sparse.csr_array(parts, (len(starts) - 1, len(cells) // points))

        # The last grid's weights stay apart as `inner`. Those of the others are multiplied into `outer`.
        inner = None
        for _, grid, laws in self._by_variable():
            if inner is not None:
                check_entries(int(product_sizes(outer, inner).sum()))
                outer = row_products(outer, inner)
            distinct, which = np.unique(laws[terms[starts[:-1]]], axis=0, return_inverse=True)
            inner = innovations.weights(distinct, grid)[which.ravel()]
        table = cells.reshape(outer.shape[1], -1)
        return ProductMatrix(np.searchsorted(starts, indptr), outer, inner, table, len(cells))

    def _over_states(self, matrix: ProductMatrix, columns: int) -> ProductMatrix:
        """Return the same moves with the states' numbers in place of the lattice's cells."""
        lattice = self._lattice
        is_left_out = lattice.numbers < 0
        if is_left_out.any() and (cell := first_true(is_left_out & (np.ones(matrix.shape[0]) @ matrix > 0))):
            raise InputError(
                f"transition: {lattice.left_out(*cell)} A move needs it, as one of the grid's points on "
                "either side of where it may end."
            )
        return replace(matrix, states=lattice.numbers[matrix.states], n_states=columns)

    def _before_draws(self, rows: int, columns: int) -> Any:
        """Return the transitions, as a `ProductMatrix` if they are many and hold no `Parameter`."""
        row, chances = np.array(self._rows), np.array(self._chances)
        if chances.dtype == object:  # some are expressions, so each term is interpolated by itself
            each = np.arange(len(row) + 1)
            by_term = self._over_states(self._products(each[:-1], np.ones(len(row)), each), columns)
            check_entries(by_term.nnz)
            entries = by_term.tocsr().tocoo()
            term = entries.row
            return matrix_of(chances[term] * entries.data, row[term], entries.col, (rows, columns))
        order = np.argsort(row, kind="stable")
        indptr = np.searchsorted(row[order], np.arange(rows + 1))
        matrix = self._over_states(self._products(order, chances[order].astype(float), indptr), columns)
        return matrix if matrix.nnz > MOST_WRITTEN_OUT else matrix.tocsr()

    def moments(self, rows: int) -> dict[str, Moments]:
        """Return the moments of each continuous variable's next value, in each of the `rows`."""
        row, chances = np.array(self._rows), np.array([substituted(chance) for chance in self._chances])

        def averaged(by_term: np.ndarray) -> np.ndarray:
            return np.bincount(row, chances * by_term, rows) / np.bincount(row, chances, rows)

        found = {}
        for name, grid, laws in self._by_variable():
            means, variances = innovations.moments(laws)
            with np.errstate(all="ignore"):
                mean = averaged(means)
                variance = averaged(variances + (means - mean[row]) ** 2)
                found[name] = Moments(mean, variance, averaged(innovations.added_variance(laws, grid)))
        return found

    def beyond(self, rows: int) -> dict[str, np.ndarray]:
        """Return, for each continuous variable, each row's chance of a move past an end of its grid."""
        chances = np.array([substituted(chance) for chance in self._chances])
        return {
            name: np.bincount(self._rows, innovations.chance_beyond(laws, grid) * chances, rows)
            for name, grid, laws in self._by_variable()
        }

    def terms(self, rows: int) -> sparse.csr_array:
        """Return the matrix (row, term) of the terms' probabilities."""
        return sparse.csr_array(
            (self._chances, (self._rows, np.arange(len(self._rows)))), (rows, len(self._rows))
        )

    def drawn(self, terms: np.ndarray, generator: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the next value of every variable under each of these terms. It may lie past a grid's end."""
        columns = self._lattice.columns_at(np.array(self._targets)[terms])
        covariates = self._lattice.covariates
        if covariates and covariates.fresh:
            rows = generator.choice(len(covariates.chances), len(terms), p=covariates.chances)
            columns |= {name: values[rows] for name, values in covariates.fresh.items()}
        for name, _, laws in self._by_variable():
            columns[name] = innovations.values_at(laws[terms], generator.standard_normal(len(terms)))
        return columns
