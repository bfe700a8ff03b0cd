"""Solves linear systems in the Markov chain that choice probabilities induce, with an infinite horizon."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from parddc.jit.cache import kernel
from parddc.jit.structs import Cube, Matrix, Vector, writable, zeros
from parddc.jit.vectors import fill, peak
from parddc.likelihood.compiled import unknown_entries
from parddc.likelihood.solver import probabilities_for
from parddc.linear.matrices.transitions import set_probabilities
from parddc.linear.plan import Plan
from parddc.linear.system import System
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import has_products, solver_transitions
from parddc.outcomes.markov.forward import Law, distinct_rows
from parddc.outcomes.markov.reachability import leading_into, links, reached

_TOLERANCE = 1e-12  # the relative accuracy asked of a solve


def transition_entries(model: Model) -> tuple[np.ndarray, ...]:
    """Return the transitions as compressed sparse rows: their offsets, targets, values and slots.

    Rows go by period, then choice, then state. An entry's slot says which unknown probability it is, or is -1
    if `values` has it.
    """
    unknown = unknown_entries(model)
    stacked = sparse.vstack([g for period in model.period_transitions for g in period], format="coo")
    rows, targets, values, slots = stacked.row, stacked.col, stacked.data, np.full(stacked.nnz, -1)
    if unknown is not None:
        n = np.int64(model.n_states)
        own = (unknown.period * model.n_choices + unknown.choice) * n + unknown.source
        known = ~np.isin(rows * n + targets, own * n + unknown.target)
        rows, targets = np.r_[rows[known], own], np.r_[targets[known], unknown.target]
        values, slots = np.r_[values[known], np.zeros(len(own))], np.r_[slots[known], unknown.probability]
    order = np.argsort(rows, kind="stable")
    offsets = np.searchsorted(rows[order], np.arange(stacked.shape[0] + 1))
    return offsets, targets[order].astype(np.int32), values[order], slots[order].astype(np.int32)


def law_of_motion(model: Model, states: np.ndarray) -> Law:
    """Return a model's law of motion. Where it is kept as products, only the rows of `states` are right."""
    if not has_products(model):
        return Law.of_entries(transition_entries(model), model.n_states, model.n_choices)
    matrices: list[Any] = [matrix[states] for period in model.given_transitions for matrix in period]
    stacked = type(matrices[0]).stacked(matrices)
    distinct, rows = distinct_rows(stacked)
    written, by_cell = stacked[distinct].tocsr(), np.zeros((len(matrices), model.n_states), int)
    by_cell[:, states] = rows.reshape(len(matrices), -1)
    entries = written.indptr, written.indices, written.data, np.full(written.nnz, -1)
    return Law.of_rows(by_cell.reshape(-1, model.n_choices, model.n_states), *entries)


class PolicyChain:
    """Solves systems in M = I - discount * P, where P is the chain of states at a draw. Not thread-safe."""

    def __init__(self, model: Model, plan: Plan) -> None:
        self._model, self._system = model, plan.system()
        width = self._system.transitions.width
        self._scratch = zeros(model.n_choices * width), zeros(width)

    def _solve(self, ccp: np.ndarray, given: np.ndarray | None, sides: np.ndarray, transposed: bool) -> None:
        """Overwrite `sides` (draw, side, state) with the solutions. `given` has any sampled transitions."""
        if ccp.shape != (len(sides), *self._model.shape) or sides.shape[-1] != self._model.n_states:
            raise ValueError(f"arrays of shapes {ccp.shape} and {sides.shape} do not fit {self._model}")
        probabilities = probabilities_for(self._model, given, len(ccp))
        solve_policies(self._system, writable(ccp), probabilities, sides, transposed, *self._scratch)


class Totals(PolicyChain):
    """Solves for expected sums of discounted rewards, until a state of `until` is next entered."""

    def __init__(self, model: Model, until: np.ndarray, discount: float = 1.0) -> None:
        # A trapped state never leads into `until`. Without a discount, no sum is taken where one can follow.
        onward = links(model, ~until)
        trapped = ~reached(onward.T, leading_into(model, until))
        self._endless = reached(onward.T, trapped) & (discount == 1)
        used = model.available & ~self._endless[:, None]
        plan = Plan(
            solver_transitions(model)[0], used, discount, dropped=until, unknown=unknown_entries(model)
        )
        super().__init__(model, plan)

    def __call__(
        self, ccp: np.ndarray, rewards: np.ndarray, transition_probabilities: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the sums (draw, reward, state) of such `rewards`, or NaN where the end may never come."""
        sums = np.array(rewards, dtype=float, order="C")
        self._solve(ccp, transition_probabilities, sums, transposed=False)
        sums[..., self._endless] = np.nan
        return sums


@kernel
def solve_policies(
    system: System, ccp: Cube, probabilities: Matrix, sides: Cube, transposed: bool, flat: Vector, x: Vector
) -> None:
    """Replace each of `sides` (draw, side, state) by M^-1 or its transpose times it, or by NaN on failure.

    M = I - discount * P, where P is the chain of states under a draw's `ccp` and its unknown transition
    `probabilities`. `flat` and `x` are scratch, for the choice probabilities by choice and for one side.
    """
    g = system.transitions
    for row in range(len(ccp)):
        for state in range(g.n_states):
            for d in range(g.n_choices):
                flat[d * g.width + state] = ccp[row, state, d]
        if probabilities.shape[1]:
            set_probabilities(g, probabilities[row])
        known = peak(flat) < math.inf
        if known:
            system.factor(flat)
        for side in range(sides.shape[1]):
            fill(x, 0.0)
            for state in range(g.n_states):
                x[state] = sides[row, side, state]
            solved = known and system.solve(x, transposed, _TOLERANCE) and peak(x) < math.inf
            for state in range(g.n_states):
                sides[row, side, state] = x[state] if solved else math.nan
