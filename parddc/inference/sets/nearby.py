"""Solves a model under one mixture, and to first order under many that differ from it in one component.

Probabilities p and Emax T are linear in the mixture. So, with the values v held, changing a component has a
*direct* effect that needs no other component. With H the Hessian of T in v,

    T = T0 + p0 (v - v0) + direct           p = p0 + H (v - v0) + direct

takes the place of the family's kernel, and the usual solver does the rest, whatever the horizon and the
transitions. A solve then costs the same for any number of components.

A component is a row (weight, scale, locations). `changes` (2, row, component) hold what each mixture loses
and what it gains, before its weights are rescaled. Either may weigh nothing. *Offsets* are constants that are
added to the locations of all components, one for each choice that has a shock.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from parddc.inference.searches.layout import lay_out
from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, splat, store
from parddc.jit.structs import Cube, Matrix, Struct, Vector, zeros
from parddc.jit.vectors import add, assign, fill
from parddc.likelihood.problem import Likelihood
from parddc.linear.matrices.transitions import set_probabilities
from parddc.model.model import Model
from parddc.shocks.cells import Cells, new_cells
from parddc.shocks.family import Family


class _Expansion(Struct):
    """Holds the first-order expansion of the Emax pass around the solved mixture.

    Tables have a row for each choice's probability, and one for Emax.
    """

    cells: Cells
    alone: Cells  # the same values, and one component
    solved: Matrix
    without: Matrix  # `solved` less the component `removed`, which successive rows mostly share
    removed: Vector
    direct: Matrix  # `solved` with the direct effects
    hessian: Cube  # in the values of choices 1..J
    offsets: Vector  # added to the values of choices 1..J, less that added to choice 0's
    common: float  # the latter
    holds: bool  # whether solves are to first order
    exact_pass: Callable[[int, int], None]


def _new_expansion(cells: Cells, family: Family) -> _Expansion:
    """Allocate the expansion of these cells."""
    choices, size = cells.values.shape
    alone = new_cells(cells.closed, cells.counts, family, 1)
    alone.m, alone.weights[0], alone.skips_emax = 1, 1.0, cells.skips_emax
    return _Expansion(
        cells=cells,
        alone=alone,
        solved=zeros(choices + 1, size),
        without=zeros(choices + 1, size),
        removed=zeros(2 + choices - family.unshocked),
        direct=zeros(choices + 1, size),
        hessian=zeros(choices - 1, choices - 1, size),
        offsets=zeros(choices - 1),
        exact_pass=partial(family.emax_pass, cells),
    )


@kernel(inline=True)
def _keep(expansion: _Expansion) -> None:
    """Copy the solved values, probabilities and Emax into the expansion."""
    cells = expansion.cells
    expansion.removed[0] = math.nan
    for d in range(len(cells.ccp)):
        assign(expansion.alone.values[d], 1.0, cells.values[d])
        assign(expansion.solved[d], 1.0, cells.ccp[d])
    assign(expansion.solved[len(cells.ccp)], 1.0, cells.emax)


@kernel
def _expand(expansion: _Expansion) -> None:
    """Set the expansion, with H = dp/dv, from what the family's `set_couplings` has left in the cells.

    H sums w / sigma (diag p + c p p') over the components, where c is a component's *coupling*.
    """
    _keep(expansion)
    cells, hessian = expansion.cells, expansion.hessian
    choices, size = cells.ccp.shape
    for i in range(1, choices):
        for j in range(1, choices):
            for x in range(0, size, WIDTH):
                entry = splat(0.0)
                for k in range(cells.m):
                    factor = fma(
                        load(cells.parts, (k, choices + 1, x)), load(cells.parts, (k, j, x)), 1.0 * (i == j)
                    )
                    entry = fma(
                        load(cells.parts, (k, i, x)) * factor, cells.weights[k] / cells.scales[k], entry
                    )
                store(hessian, (i - 1, j - 1, x), entry)


@kernel(inline=True)
def _add_component(
    expansion: _Expansion, table: Matrix, share: float, component: Vector, offsets: Vector
) -> None:
    """Add to `table` a `share` of one component's probabilities and Emax at the solved values."""
    alone = expansion.alone
    choices, size = alone.ccp.shape
    if share:
        alone.scales[0] = component[1]
        for j in range(len(offsets)):
            alone.locations[0, j] = component[2 + j] + offsets[j]
        alone.emax_pass(0, size)
        for d in range(choices):
            add(table[d], share, alone.ccp[d])
        add(table[choices], share, alone.emax)


@kernel
def _set_direct(expansion: _Expansion, removed: Vector, added: Vector, offsets: Vector) -> None:
    """Set `direct` to (solved - w_removed removed + w_added added) / (1 - w_removed + w_added)."""
    same, total = True, 1.0 - removed[0] + added[0]
    for i in range(len(removed)):
        same &= expansion.removed[i] == removed[i]
        expansion.removed[i] = removed[i]
    if not same:
        for d in range(len(expansion.solved)):
            assign(expansion.without[d], 1.0, expansion.solved[d])
        _add_component(expansion, expansion.without, -removed[0], removed, offsets)
    for d in range(len(expansion.solved)):
        assign(expansion.direct[d], 1.0 / total, expansion.without[d])
    _add_component(expansion, expansion.direct, added[0] / total, added, offsets)


@kernel
def _emax_pass(expansion: _Expansion, start: int, stop: int) -> None:
    """Make the exact pass, or the linear one of the module's docstring if the expansion holds."""
    if not expansion.holds:
        expansion.exact_pass(start, stop)
        return
    v, before = expansion.cells.values, expansion.alone.values
    ccp, direct = expansion.cells.ccp, expansion.direct
    choices = len(v)
    for x in range(start, stop, WIDTH):
        first = load(v, (0, x)) - load(before, (0, x))
        emax, others = load(direct, (choices, x)) + (first + expansion.common), splat(0.0)
        for i in range(1, choices):
            change = splat(0.0)
            for j in range(1, choices):
                gap = load(v, (j, x)) - load(before, (j, x)) - first + expansion.offsets[j - 1]
                change = fma(load(expansion.hessian, (i - 1, j - 1, x)), gap, change)
                if i == j:
                    emax = fma(load(expansion.solved, (j, x)), gap, emax)
            store(ccp, (i, x), load(direct, (i, x)) + change)
            others += change
        store(ccp, (0, x), load(direct, (0, x)) - others)
        store(expansion.cells.emax, x, emax)


@kernel
def _solve_rows(
    problem: Likelihood,
    expansion: _Expansion,
    inputs: Matrix,
    probabilities: Matrix,
    offsets: Vector,
    changes: Cube,
    out: Cube,
) -> None:
    """Solve the model for each row of `inputs`, and write its probabilities and Emax to `out`.

    A row is theta, the factor on terminal values, and its own offsets. `offsets` are those of the exact
    solve, and `probabilities` has each row's sampled transition probabilities. Without `changes` the solve is
    exact. `out` is (row, choice or Emax, cell), with NaN probabilities where a solve fails.
    """
    cells, g, size = problem.cells, problem.system.transitions, len(problem.theta)
    choices, shocks = len(cells.ccp), len(offsets)
    for row in range(len(inputs)):
        for i in range(size):
            problem.theta[i] = inputs[row, i]
        problem.terminal_scale, own = inputs[row, size], inputs[row, size + 1 :]
        if probabilities.shape[1]:
            set_probabilities(g, probabilities[row])
        if len(changes):
            expansion.common = own[0] - offsets[0] if shocks == choices else 0.0
            for j in range(1, choices):
                expansion.offsets[j - 1] = (
                    own[shocks - choices + j] - offsets[shocks - choices + j] - expansion.common
                )
            _set_direct(expansion, changes[0, row], changes[1, row], offsets)
        solved = problem.solve(False)
        for d in range(choices):
            assign(out[row, d], 1.0 if solved else math.nan, cells.ccp[d])
        # Emax is held as relative values and a gain; see `System`.
        if problem.system.reference >= 0:
            fill(out[row, choices], problem.gain / (1.0 - g.discount))
            add(out[row, choices], 1.0, problem.relative)
        else:
            assign(out[row, choices], 1.0, cells.emax)


def _set_mixture(cells: Cells, mixture: np.ndarray, offsets: np.ndarray) -> None:
    cells.m = m = len(mixture)
    cells.weights[:m], cells.scales[:m] = mixture[:, 0], mixture[:, 1]
    cells.locations[:m] = mixture[:, 2:] + offsets


class MixtureSolver:
    """Solves a model under one mixture, and to first order under nearby ones. Not thread-safe.

    It solves the cells that `needed`, a mask in the model's shape, can lead to; all, if that is None. Results
    are tables (row, choice or Emax, cell), and `places` has the cell of each ([period,] state).
    """

    def __init__(self, model: Model, family: Family, components: int, needed: np.ndarray | None) -> None:
        self._problem, _, places = lay_out(model, family, components, needed)
        self._family, cells = family, self._problem.cells
        self._expansion = _new_expansion(cells, family)
        cells.emax_pass = partial(_emax_pass, self._expansion)
        self._offsets, self._unknown = np.empty(0), model.transition_prior
        self.size = len(cells.emax)
        self.places = np.minimum(places, self.size - 1)

    def _solve(self, inputs: np.ndarray, probabilities: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the table (row, choice or Emax, cell) of solutions, one for each row of `inputs`."""
        out = np.empty((len(inputs), *self._expansion.solved.shape))
        if self._unknown and probabilities.size:
            probabilities = self._unknown.terms(probabilities)
        _solve_rows(self._problem, self._expansion, inputs, probabilities, self._offsets, changes, out)
        return out

    def solve(self, inputs: np.ndarray, probabilities: np.ndarray, mixture: np.ndarray) -> np.ndarray:
        """Solve at one row of `inputs`: theta, the factor on terminal values, and the offsets."""
        self._expansion.holds, self._offsets = False, inputs[0, 2 - mixture.shape[1] :]
        _set_mixture(self._problem.cells, mixture, self._offsets)
        return self._solve(inputs, probabilities, np.empty((0, 0, 0)))

    def vary(self, inputs: np.ndarray, probabilities: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Solve to first order around the last exact solve, for each row of `inputs` and `changes`."""
        if not self._expansion.holds:
            self._family.set_couplings(self._problem.cells)
            _expand(self._expansion)
            self._expansion.holds = True
        return self._solve(inputs, probabilities, changes)


@kernel
def _varied_emax(expansion: _Expansion, offsets: Vector, changes: Cube, out: Vector) -> None:
    """Set `out` to the first cell's Emax under each of the `changes`, with its values held."""
    _keep(expansion)
    for row in range(len(out)):
        _set_direct(expansion, changes[0, row], changes[1, row], offsets)
        out[row] = expansion.direct[len(expansion.direct) - 1, 0]


class ScaleSolver:
    """Gives the scale factor of one mixture, and to first order of nearby ones.

    In every family its inverse is in proportion to the mean of the chosen shock, at some values of the
    choices where that mean is stationary. The family's kernel leaves those values in the cells.
    """

    def __init__(self, family: Family, choices: int, components: int) -> None:
        self._family = family
        self._expansion = _new_expansion(
            new_cells(zeros(WIDTH), zeros(choices, WIDTH), family, components), family
        )
        self._mean, self._factor = np.empty(0), math.nan

    def solve(self, mixture: np.ndarray, mean: np.ndarray) -> float:
        """Return the scale factor of a mixture that has this mean."""
        _set_mixture(self._expansion.cells, mixture, -mean)
        self._mean, self._factor = mean, self._family.scale_factor(self._expansion.cells)
        return self._factor

    def vary(self, changes: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the scale factor after each of the `changes`, to first order around the last solve."""
        cells, emax = self._expansion.cells, np.empty(len(means))
        _varied_emax(self._expansion, -self._mean, changes, emax)
        chances = cells.ccp[:, 0]
        gain = emax - cells.emax[0] - (means - self._mean) @ chances[self._family.unshocked :]
        return self._factor / (1 + gain / (cells.emax[0] - chances @ cells.values[:, 0]))
