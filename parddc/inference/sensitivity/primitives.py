"""Gives a model's features and discounted transitions by cell, which nonlinear parameters may change."""

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from parddc.likelihood.bellman.pruning import periods_that_look_ahead
from parddc.likelihood.compiled import rows_of
from parddc.likelihood.nonlinear.expressions import move_nodes, new_program, run
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.linear.matrices.shared_rows import SharedRows
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import is_redrawn

_STEP = 1e-6  # of a parameter's range, or of its size if it has no bounds


class CellArrays(NamedTuple):
    """Holds what the values are linear in: features, terminal features and discounted transitions."""

    features: np.ndarray  # (cell, choice, parameter)
    terminal: np.ndarray  # (state, parameter)
    moves: sparse.csr_array  # rows by choice and state; with a horizon, those of `rows_of`


def _distinct_rows(model: Model) -> sparse.csr_array:
    """Return a finite horizon's distinct rows of transitions, with sampled probabilities at their mean."""
    matrix = rows_of(model).matrix.tocsr()
    if prior := model.transition_prior:
        matrix = matrix.copy()
        places, index = cast(SharedRows, rows_of(model)).unknown_entries()
        matrix.data[places] = prior.terms(prior.mean())[index]
    return matrix


class Primitives:
    """Gives a model's `CellArrays` by cell, and their slopes in its nonlinear parameters.

    Of `size` cells, those listed in `cells` stand for the flat (period, state) in `first`. If an infinite
    horizon has covariates that are drawn afresh, its transitions are the arrays' `moves` times `redraw`.
    """

    def __init__(self, model: Model, size: int, cells: np.ndarray, first: np.ndarray) -> None:
        def by_cell(table: np.ndarray) -> np.ndarray:
            found = np.zeros((size, *table.shape[-2:]), table.dtype)
            found[cells] = table.reshape(-1, *table.shape[-2:])[first]
            return found

        self._model, finite = model, periods_that_look_ahead(model)
        self.redraw = None
        if finite:
            moves = _distinct_rows(model)
        elif is_redrawn(model):
            stacked = RedrawnMatrix.stacked(model.given_transitions[0])
            moves, self.redraw = stacked.left, stacked.right
        else:
            moves = sparse.vstack(model.transitions, format="csr")
        self.usual = CellArrays(by_cell(model.features), model.terminal_features, model.discount * moves)
        if not (nonlinear := model.nonlinear):
            return
        features, terminal = model.feature_nodes()
        self._program = new_program(nonlinear.tape)
        self._nodes = by_cell(features), terminal
        self._moves = moves
        # The entries of `moves.data` that are expressions, and the nodes of the program that compute them
        self._places = self._chances = np.empty(0, int)
        if (own := nonlinear.moves).node.size and finite:
            self._places, index = cast(SharedRows, rows_of(model)).unknown_entries()
            self._chances = move_nodes(model)[0][index]
        elif own.node.size and not model.horizon:
            entries, n = moves.tocoo(), model.n_states
            keys = entries.row.astype(np.int64) * n + entries.col
            self._places = np.searchsorted(keys, (own.choice * n + own.source) * n + own.target)
            self._chances = own.node

    def _at(self, point: np.ndarray) -> CellArrays:
        """Return the arrays at these values of the nonlinear parameters."""
        assert self._model.nonlinear
        values, moves, node = self._program.values, self._moves.copy(), self._model.nonlinear.discount
        values[: len(point)] = point
        run(self._program)
        moves.data[self._places] = values[self._chances]
        moves.data *= values[node] if node >= 0 else self._model.discount
        feature_nodes, terminal_nodes = self._nodes  # 1 + the node of an expression, or 0 for a number
        features = np.where(feature_nodes, values[feature_nodes - 1], self.usual.features)
        terminal = np.where(terminal_nodes, values[terminal_nodes - 1], self.usual.terminal)
        return CellArrays(features, terminal, moves)

    def at(self, theta: np.ndarray) -> tuple[CellArrays, list[CellArrays]]:
        """Return the arrays at `theta`, and their slopes in each nonlinear parameter."""
        nonlinear, slopes = self._model.nonlinear, []
        assert nonlinear
        ranges, point = np.ptp(nonlinear.bounds, axis=0), theta[-len(nonlinear.parameters) :]
        is_bounded = [parameter.is_bounded for parameter in nonlinear.parameters]
        steps = _STEP * np.where(is_bounded, ranges, np.maximum(ranges, np.abs(point)))
        for step in np.diag(steps):
            sides = zip(self._at(point + step), self._at(point - step), strict=True)
            slopes.append(CellArrays(*((up - down) / (2 * step.sum()) for up, down in sides)))
        return self._at(point), slopes
