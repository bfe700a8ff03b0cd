"""Computes the distribution of the gap e between the shocks of one choice and of choice 0, in any family.

It needs no formula of its own. With just those two choices open, at the values 0 and -x, choice 0 has the
probability P(e <= x), and Emax is E max(e - x, 0) if the shocks are centred.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import Cube, Matrix, Struct, Vector, writable, zeros
from parddc.shocks.cells import UNAVAILABLE, Cells, new_cells, set_components
from parddc.shocks.family import Family

_MEDIAN_PASSES = 17  # each leaves a ninth of the bracket, and 9 ** -17 is below a double's precision


class _Batch(Struct):
    """Holds the mixtures of many draws, and cells in which to evaluate one at a time."""

    cells: Cells
    weights: Matrix
    locations: Cube
    scales: Matrix
    scale_factor: Callable[[], float]


@kernel
def centre(cells: Cells) -> None:
    """Give each shock a mean of zero."""
    for j in range(cells.locations.shape[1]):
        mean = 0.0
        for k in range(cells.m):
            mean += cells.weights[k] * cells.locations[k, j]
        for k in range(cells.m):
            cells.locations[k, j] -= mean


@kernel
def _two_choices(cells: Cells, choice: int, first: float, step: float) -> None:
    """Do an Emax pass with only choice 0 and `choice` open, at x = first, first + step, ... in the cells."""
    for d in range(len(cells.values)):
        for x in range(len(cells.emax)):
            if d == choice:
                cells.values[d, x] = -first - x * step
            else:
                cells.values[d, x] = 0.0 if d == 0 else UNAVAILABLE
    cells.emax_pass(0, len(cells.emax))


@kernel
def median_scale(cells: Cells) -> float:
    """Return log 2 / E[e 1{e >= M}], for the centred gap of choice 1 and its median M. The logistic has 1.

    That mean is M / 2 + E max(e - M, 0), which is least at the median. So it is insensitive to error in M,
    and the same all along a stretch between narrow components, where the median is not determined.
    """
    _two_choices(cells, 1, 0.0, 0.0)
    low, step = -2.0 * cells.emax[0], 4.0 * cells.emax[0]  # the median is within E|e| of the mean
    for _ in range(_MEDIAN_PASSES):
        # A pass tries WIDTH points within the bracket, and keeps the gap in which P(e <= x) passes 1/2.
        step /= WIDTH + 1
        _two_choices(cells, 1, low + step, step)
        for x in range(WIDTH):
            low += step * (cells.ccp[0, x] < 0.5)
    return math.log(2.0) / (cells.emax[0] - 0.5 * cells.values[1, 0])


@kernel
def _scale_factors(batch: _Batch, out: Vector) -> None:
    """Fill `out` with the scale factor of each draw's centred mixture."""
    for row in range(len(out)):
        set_components(batch.cells, batch.weights[row], batch.locations[row], batch.scales[row])
        centre(batch.cells)
        out[row] = batch.scale_factor()


@kernel
def _distributions(batch: _Batch, choice: int, first: Vector, step: Vector, out: Matrix) -> None:
    """Fill each draw's row of `out` with P(e <= x), at its own x = first, first + step, ..."""
    for row in range(len(out)):
        set_components(batch.cells, batch.weights[row], batch.locations[row], batch.scales[row])
        centre(batch.cells)
        _two_choices(batch.cells, choice, first[row], step[row])
        for x in range(out.shape[1]):
            out[row, x] = batch.cells.ccp[0, x]


class Marginals:
    """Computes the scale factors and the gaps' distributions of many draws.

    `weights` and `scales` are (draw, component), and `locations` is (draw, component, shock), padded with
    NaN.
    """

    def __init__(
        self, family: Family, weights: np.ndarray, locations: np.ndarray, scales: np.ndarray
    ) -> None:
        self._family, self._n = family, len(weights)
        self._batch = _Batch(
            weights=writable(weights), locations=writable(locations), scales=writable(scales)
        )

    def _with_cells(self, size: int) -> _Batch:
        """Return the batch, with so many new cells."""
        batch, (_, most, shocks) = self._batch, self._batch.locations.shape
        batch.cells = new_cells(zeros(size), zeros(shocks + self._family.unshocked, size), self._family, most)
        return batch

    def scale_factors(self, measure: Callable[[Cells], float] | None = None) -> np.ndarray:
        """Return each draw's factor to the logit's scale, by `measure` or else by the family's own."""
        batch, factors = self._with_cells(WIDTH), np.empty(self._n)
        batch.scale_factor = partial(measure or self._family.scale_factor, batch.cells)
        _scale_factors(batch, factors)
        return factors

    def distribution(self, choice: int, x: np.ndarray) -> np.ndarray:
        """Return P(e <= x) by draw and x, for a choice's centred and scaled gap. `x` is evenly spaced."""
        factors, found = self.scale_factors(), np.empty((self._n, len(x)))
        _distributions(
            self._with_cells(padded(len(x))), choice, x[0] / factors, (x[1] - x[0]) / factors, found
        )
        return found
