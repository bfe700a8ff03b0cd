"""Multiplies by the *direct* effects of moving weight between the points of a `Support`.

Those are the changes of the choice probabilities p and of Emax T, with the choices' values held. They are a
matrix (cell, choice or T; point) that is never stored, and whose products are in single precision. A cell's
probabilities sum to one, so its likeliest choice needs no row, and neither does an unavailable one.
"""

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.products import COLUMNS, ROWS, narrowed, singles
from parddc.jit.structs import Cube, Indices, Matrix, indices
from parddc.shocks import fixed_points
from parddc.shocks.fixed_points import BATCH, AnyPoints, Rows, SinglePoints


@kernel
def _list_rows(ccp: Matrix, watched: np.ndarray, width: int, best: Indices, rows: Rows) -> None:
    """Set each cell's `best` choice, the likeliest, and list the `rows` that it needs.

    A `watched` cell has one for each other choice with a chance. Every cell has one for T, if `width` has
    room for it after the choices.
    """
    count = 0
    for x in range(len(best)):
        best[x] = 0
        for d in range(len(ccp)):
            if ccp[d, x] > ccp[best[x], x]:
                best[x] = d
        for d in range(width):
            if d == len(ccp) or (watched[x] and d != best[x] and ccp[d, x] != 0):
                rows.choices[count] = d
                count += 1
        rows.starts[x + 1] = count


@kernel
def _scatter(rows: Rows, best: Indices, choices: int, listed: np.ndarray, full: Cube) -> None:
    """Spread effects (row, direction) over `full` (cell, choice or T, direction), which was zero."""
    for x in range(len(best)):
        for row in range(rows.starts[x], rows.starts[x + 1]):
            source, target, likeliest = listed[row], full[x, rows.choices[row]], full[x, best[x]]
            for j in range(len(target)):
                target[j] = source[j]
            for j in range(len(target) if rows.choices[row] < choices else 0):
                likeliest[j] -= target[j]


@kernel
def _gather(rows: Rows, best: Indices, choices: int, full: Cube, listed: Matrix) -> None:
    """Apply the transpose of `_scatter`."""
    for x in range(len(best)):
        for row in range(rows.starts[x], rows.starts[x + 1]):
            source, target, likeliest = full[x, rows.choices[row]], listed[row], full[x, best[x]]
            share = 1.0 if rows.choices[row] < choices else 0.0
            for j in range(len(target)):
                target[j] = source[j] - share * likeliest[j]


@kernel
def _apply_hessians(rows: Rows, hessians: Cube, listed: Matrix, products: Matrix) -> None:
    """Add the products of each cell's Hessian with its `listed` rows."""
    for x in range(len(hessians)):
        for row in range(rows.starts[x], rows.starts[x + 1]):
            for other in range(rows.starts[x], rows.starts[x + 1]):
                entry = hessians[x, rows.choices[row], rows.choices[other]]
                source, target = listed[other], products[row]
                for j in range(len(target)):
                    target[j] += entry * source[j]


class Effects:
    """Multiplies by the direct effects at the solution that `points` hold, once `renew` has seen it.

    `powers` (choice, point) are those of the points. `width` is the number of rows that a cell has.
    """

    def __init__(self, points: AnyPoints, powers: np.ndarray) -> None:
        self._points, self._powers = points, powers
        size, self._choices = points.terms.shape
        self.width = self._choices if points.cells.skips_emax else self._choices + 1
        self._best = indices(np.zeros(size))
        self._tile = singles(BATCH * self.width + ROWS, points.weights.shape[1])
        self._changes = np.empty((0, 0)), singles(0, 0)
        self._rows, self._curved_rows = (
            Rows(starts=indices(np.zeros(size + 1)), choices=indices(np.zeros(size * self.width)))
            for _ in range(2)
        )

    def renew(self, watched: np.ndarray) -> None:
        """Take up what `fixed_points.differentiate` last saw. Only `watched` cells get effects on p."""
        _list_rows(self._points.cells.ccp, watched, self.width, self._best, self._rows)

    def _listed(self, rows: Rows, full: np.ndarray) -> np.ndarray:
        """Return the `rows` of an array (cell, choice or T, direction), relative to the likeliest choice."""
        listed = np.empty((rows.starts[-1], full.shape[2]))
        _gather(rows, self._best, self._choices, np.ascontiguousarray(full), listed)
        return listed

    def _to_apply(self, rows: Rows, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `changes` in single precision, and room for their effects."""
        if changes is not self._changes[0]:  # `curvature` mostly follows `direct`, with the same
            self._changes = changes, narrowed(changes, self._tile.shape[1], COLUMNS)
        single = self._changes[1]
        return single, singles(int(rows.starts[-1]) + ROWS, single.shape[1])

    def _to_combine(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `coefficients` in single precision, and room for the functions that they give."""
        single = narrowed(coefficients, ROWS, 1)
        return single, singles(len(self._points.powers), len(single), self._tile.shape[1])

    def _by_point(self, functions: np.ndarray, count: int) -> np.ndarray:
        """Turn the kernels' functions (group, direction, point) into an array (direction, point)."""
        return (
            functions[:, :count].swapaxes(0, 1).reshape(count, -1)[:, : self._powers.shape[1]].astype(float)
        )

    def _apply(self, powers: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the effects of `changes` of the weights of the points that have these `powers`."""
        found = np.zeros((len(self._best), self.width, changes.shape[1]))
        if found.size:
            single, effects = self._to_apply(self._rows, changes)
            fixed_points.apply(self._points, powers, self._rows, self._tile, single, effects)
            _scatter(self._rows, self._best, self._choices, effects, found)
        return found.reshape(len(found) * self.width, changes.shape[1])

    def direct(self, changes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the effects of `changes` (point, direction) of weights, then of moves to `points`."""
        found = self._apply(self._points.powers, changes)
        if not len(points):
            return found
        powers = fixed_points.grouped(self._powers[:, points], isinstance(self._points, SinglePoints))
        return np.hstack([found, self._apply(powers, np.eye(len(points)))])

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Apply the transpose of `direct`. The functions (direction, point) have mean zero."""
        listed = self._listed(self._rows, coefficients.reshape(len(self._best), self.width, -1)).T.copy()
        sizes = np.abs(listed).max(axis=1, initial=1e-300, keepdims=True)
        single, functions = self._to_combine(listed / sizes)
        fixed_points.combine(self._points, self._rows, self._tile, single, functions)
        return sizes * self._by_point(functions, len(listed))

    def curvature(
        self, coefficients: np.ndarray, values: np.ndarray, changes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three tables of second derivatives of a linear function of the solution.

        The function has these `coefficients` on each cell's p and T. `values` (cell, choice, direction) are
        changes of the choices' values, whose last directions go with the weights' `changes` (point,
        direction). The tables are by two directions of the values; by one of them and one of `changes`; and,
        up to a constant, by one of the earlier directions and each point's weight.
        """
        size, choices, count = values.shape
        points, rows = self._points, self._curved_rows
        c, hessians = np.zeros((size, choices + 1)), np.empty((size, choices, choices))
        c[:, : self.width] = coefficients.reshape(size, -1)
        c[:, :choices] /= points.scale
        _list_rows(points.cells.ccp, c.any(axis=1), choices, self._best, rows)
        moved, given = self._listed(rows, values), count - changes.shape[1]  # a cell's level changes nothing
        applied, combined = self._to_apply(rows, changes), self._to_combine(moved[:, :given].T)
        unit, products = np.abs(c).max(initial=1e-300), np.zeros_like(moved)
        c = (c / unit).astype(points.terms.dtype)
        fixed_points.differentiate_twice(points, c, hessians, rows, self._tile, applied, combined)
        _apply_hessians(rows, hessians, moved, products)
        cross = moved.T @ applied[1][: len(moved), : count - given].astype(float)
        return unit * (moved.T @ products), unit * cross, unit * self._by_point(combined[1], given)
