"""Moves the estimates of one first stage a little, and changes a model's transitions to match.

Given the state and the choice, the estimated variables move independently of the others. So each entry of
a row changes by the same factor as the chance of its next value of those variables. A row counts as
estimated only where its law of them still is the estimate. That leaves alone the rows that a
counterfactual, or a later change of the model, has stated otherwise.

A *law* is one estimated distribution of the next *value*, which is a code for all of the stage's variables.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parddc.data.first_stage import FirstStage
from parddc.first_stages.records import grid_twins
from parddc.linear.matrices.product_matrix import ProductMatrix, rows_of_entries
from parddc.model.model import Model
from parddc.model.states.continuous import observed_points
from parddc.model.transitions.matrices import ExpressionMatrix

_SAME_LAW = 1e-7  # the total difference between two laws that rounding explains


class _MatrixRows(NamedTuple):
    """Lists the estimated rows of one matrix."""

    period: int
    choice: int
    states: np.ndarray
    cells: np.ndarray  # each one's row in the table of chances


def periods_of(model: Model) -> list[list[Any]]:
    """Return the matrices that the model was given, by period and choice."""
    transitions = model.arguments()["transitions"]
    return [list(each) for each in (transitions if len(model.period_transitions) > 1 else [transitions])]


def _scaled(matrix: Any, factors: sparse.csr_array, value: np.ndarray) -> Any:
    """Return the matrix with each entry times one plus `factors` at its state and its next value."""

    def at(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return 1 + factors[rows, value[columns]] if len(rows) else np.ones(0)

    if isinstance(matrix, ProductMatrix):
        return matrix.reweighted(factors, value)
    if isinstance(matrix, ExpressionMatrix):
        expressions = matrix.expressions * at(matrix.rows, matrix.columns)
        return replace(matrix, known=_scaled(matrix.known, factors, value), expressions=expressions)
    data = matrix.data * at(rows_of_entries(matrix.indptr), matrix.indices)
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


class EstimatedRows:
    """Finds and shifts the rows of one model's transitions that follow one first stage."""

    def __init__(self, model: Model, stage: FirstStage) -> None:
        model = model.joint
        self._model, self._stage = model, stage
        self._rows: list[_MatrixRows] = []
        self._places: dict[tuple[int, int], np.ndarray] = {}
        self.overruled = 0  # how many rows had an estimate, and follow another law
        size = len(stage.value)
        if (model.n_choices, model.n_states - observed_points(model.states)) != stage.law.shape[1:]:
            return
        stored = np.array([[np.diff(g.indptr) > 0 for g in matrices] for matrices in model.given_transitions])
        laws = stage.law[np.minimum(np.arange(len(stored)), len(stage.law) - 1)][..., grid_twins(model, size)]
        if not (estimated := stored & (laws >= 0)).any():
            return
        # The table has a row for each distinct law, choice and state, which periods may share.
        shape = (int(laws.max()) + 1, *laws.shape[1:])
        keys = np.ravel_multi_index((laws[estimated], *np.nonzero(estimated)[1:]), shape)
        cells = np.full(laws.shape, -1)
        distinct, cells[estimated] = np.unique(keys, return_inverse=True)
        self._cells = np.unravel_index(distinct, shape)
        self._table = self._chances(np.zeros(len(stage.law_of)))
        self._table.eliminate_zeros()

        shape = (model.n_states, self._table.shape[1])
        by_value = sparse.csr_array((np.ones(size), (np.arange(size), stage.value)), shape)
        # Keep the rows whose chances, summed over the next states with each value, are still the table's.
        for period, choice in np.argwhere(estimated.any(axis=2)).tolist():
            states = np.flatnonzero(estimated[period, choice])
            own, matrix = cells[period, choice, states], model.given_transitions[period][choice]
            same = abs(matrix[states] @ by_value - self._table[own]).sum(axis=1) < _SAME_LAW
            self.overruled += int(np.count_nonzero(~same))
            if same.any():
                self._rows.append(_MatrixRows(period, choice, states[same], own[same]))

    def __bool__(self) -> bool:
        return bool(self._rows)

    def _chances(self, shift: np.ndarray) -> sparse.csr_array:
        """Return the table (distinct row, next value) of the stage's chances at a shifted estimate."""
        law, choice, states = self._cells
        return self._stage.chances(self._model, law, choice, states, shift).tocsr()

    def _by_state(self, rows: _MatrixRows, values: np.ndarray) -> sparse.csr_array:
        """Return `values`, which are by entry of the table, as a matrix (state, next value)."""
        table = self._table
        own = sparse.csr_array((values, table.indices, table.indptr), table.shape)[rows.cells].tocoo()
        return sparse.csr_array(
            (own.data, (rows.states[own.row], own.col)), (self._model.n_states, table.shape[1])
        )

    def _places_in(self, matrix: sparse.csr_array, rows: _MatrixRows) -> np.ndarray:
        """Return for each entry of the matrix its entry of the table, counted from 1, or else 0."""
        if (key := (rows.period, rows.choice)) not in self._places:
            numbers = self._by_state(rows, np.arange(1, self._table.nnz + 1))
            self._places[key] = numbers[rows_of_entries(matrix.indptr), self._stage.value[matrix.indices]]
        return self._places[key]

    def shift(self, periods: list[list[Any]], shift: np.ndarray) -> None:
        """Change the matrices in `periods` as the stage's estimates move by `shift`."""
        if not self._rows:
            return
        table = self._table
        changes = self._chances(shift)[rows_of_entries(table.indptr), table.indices] / table.data - 1
        factors = np.r_[1.0, 1 + changes]
        for rows in self._rows:
            matrix = periods[rows.period][rows.choice]
            if sparse.issparse(matrix):
                data = matrix.data * factors[self._places_in(matrix, rows)]
                matrix = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
            else:
                matrix = _scaled(matrix, self._by_state(rows, changes), self._stage.value)
            periods[rows.period][rows.choice] = matrix
