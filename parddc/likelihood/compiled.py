"""Lays a `Model` out for the kernels, as a `Likelihood` that solves by Newton's method or by induction."""

import threading
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import indices, zeros
from parddc.jit.team import Team
from parddc.likelihood.bellman import backward, newton
from parddc.likelihood.bellman.payoffs import new_payoffs
from parddc.likelihood.bellman.pruning import every_cell, needed_cells, periods_that_look_ahead
from parddc.likelihood.counts import log_likelihood
from parddc.likelihood.nonlinear.expressions import add_expressions, move_nodes
from parddc.likelihood.parts import divide_sums, number_of_parts
from parddc.likelihood.problem import Likelihood, evaluate
from parddc.linear.matrices.product_rows import ProductRows
from parddc.linear.matrices.shared_rows import SharedRows
from parddc.linear.matrices.transitions import Transitions, Unknown, set_probabilities
from parddc.linear.plan import Plan
from parddc.linear.solvers.appended import appended_system
from parddc.linear.system import System
from parddc.model.building.points import on_grid
from parddc.model.model import Model
from parddc.model.parameters.kinds import are_coefficients
from parddc.model.parts.cell_arrays import has_products, is_redrawn, solver_transitions
from parddc.shocks.cells import UNAVAILABLE, Cells, new_cells
from parddc.shocks.family import Family
from parddc.support.memory import blocks, require

MOST_NEWTON_STEPS = 200  # a backstop, since policy iteration converges quadratically
TOLERANCE = 1e-11  # of values, in units of the narrowest component's scale
_PLAN_BYTES = 40  # for each entry of the transitions: the least that their analysis holds at once

_plans: WeakKeyDictionary[Model, Plan] = WeakKeyDictionary()
_rows: WeakKeyDictionary[Model, SharedRows | ProductRows] = WeakKeyDictionary()
_planning = threading.Lock()


def has_infinite_horizon(model: Model) -> bool:
    """Return whether the model looks ahead without end, which a static one does not."""
    return model.horizon is None and model.discount > 0


def unknown_entries(model: Model) -> Unknown | None:
    """Return the entries of the transitions that are sampled or are expressions, or None without any."""
    if model.nonlinear and (moves := model.nonlinear.moves).node.size:
        return Unknown(moves.choice, moves.source, moves.target, move_nodes(model)[1], moves.period)
    if (prior := model.transition_prior) is None:
        return None
    return Unknown(prior.choice, prior.source, prior.target, prior.index, prior.periods())


def times_entered(model: Model) -> np.ndarray:
    """Return, for each state, the number of (state, choice) pairs that can lead to it."""
    if is_redrawn(model):
        lasting = sum(
            np.bincount(g.left.indices, minlength=len(g.states)) for g in model.given_transitions[0]
        )
        return lasting @ (model.given_transitions[0][0].right > 0)
    return np.sum([np.bincount(g.indices, minlength=model.n_states) for g in model.transitions], axis=0)


def plan_of(model: Model) -> Plan:
    """Return the analysis of an infinite horizon's transitions, which is made on first use."""
    with _planning:
        if model not in _plans:
            matrices = solver_transitions(model)[0]
            entries = sum(matrix.left.nnz if is_redrawn(model) else matrix.nnz for matrix in matrices)
            require(_PLAN_BYTES * entries, f"Solving with {entries:,} transitions", "Use fewer states")
            reference, unknown = int(times_entered(model).argmax()), unknown_entries(model)
            _plans[model] = Plan(
                matrices, model.available, model.discount, reference=reference, unknown=unknown
            )
        return _plans[model]


def rows_of(model: Model) -> SharedRows | ProductRows:
    """Return the rows of a finite horizon's transitions, or of those kept as products, found on first use."""
    with _planning:
        if model not in _rows and has_products(model) and not is_redrawn(model):
            _rows[model] = ProductRows(model.given_transitions)
        if model not in _rows:
            matrices: Any = solver_transitions(model)
            if prior := model.transition_prior:
                matrices = prior.by_period(matrices, prior.arbitrary())
            elif (nonlinear := model.nonlinear) and nonlinear.moves.node.size:
                arbitrary = np.random.default_rng(0).uniform(1, 2, nonlinear.moves.node.max() + 1)
                matrices = nonlinear.transitions(matrices, arbitrary)
            _rows[model] = SharedRows(matrices, model.available.max(axis=0), unknown_entries(model))
        return _rows[model]


def _system_of(model: Model) -> System:
    """Return an infinite horizon's linear system, with its own working memory."""
    discount_varies = bool(model.nonlinear and model.nonlinear.discount >= 0)
    if not has_products(model) or is_redrawn(model):
        return plan_of(model).system(discount_varies)
    grid, rows = plan_of(on_grid(model)).system(discount_varies), rows_of(model)
    assert isinstance(rows, ProductRows)
    return appended_system(grid, rows.infinite_horizon(model.available, model.discount, grid.reference))


def _strip(features: np.ndarray, states: np.ndarray, free: list[int], held: np.ndarray) -> np.ndarray:
    """Return the `free` features (parameter, cell) of these states, and in a last row the rest's payoff."""
    strip = np.empty((len(free) + 1, len(states)))
    for block in blocks(len(states), len(held)):
        own = features[states[block]].T
        strip[:-1, block], strip[-1, block] = own[free], held @ own
    return strip


class _CellLayout:
    """Places the cells of all periods in one vector, from the `numbers` that `needed_cells` gives.

    Each period's cells are padded to whole vectors with copies of its last.
    """

    def __init__(self, model: Model, numbers: np.ndarray) -> None:
        self.model, self.kept = model, numbers >= 0
        self.states = []  # one that stands for each cell
        for row in numbers:
            found, first = np.unique(row, return_index=True)
            first = first[found >= 0]
            self.states.append(first[np.minimum(np.arange(padded(len(first))), len(first) - 1)])
        self.starts = np.cumsum([0, *map(len, self.states)])
        self.places = np.where(self.kept, numbers + self.starts[:-1, None], self.starts[-1])
        available = model.available.reshape(*numbers.shape, -1)
        self.available = [table[states].T for table, states in zip(available, self.states, strict=True)]

    def cuts(self, parts: int) -> np.ndarray:
        """Return the bounds (period, part) that divide each period's vectors of cells evenly."""
        vectors = np.diff(self.starts)[:, None] // WIDTH
        return self.starts[:-1, None] + vectors * np.arange(parts + 1) // parts * WIDTH

    def by_cell(self, counts: np.ndarray) -> np.ndarray:
        """Return counts ([period,] state, choice) as (choice, cell), adding up states that share a cell."""
        result = zeros(self.model.n_choices, self.starts[-1])
        for row, column in zip(result, counts.reshape(-1, len(result)).T, strict=True):
            row[:] = np.bincount(self.places.ravel(), column, len(row))[: len(row)]
        return result

    def strips(self, free: list[int], held: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the strips for `new_payoffs`: each period's choices, and then the terminal value's.

        A strip is one choice in one period, as (coefficient, cell). It has the features of the parameters
        whose indices are `free`, and last the payoff at the `held` values of the others.
        """
        model = self.model
        linear, last = model.features, model.terminal_features
        if model.nonlinear:
            nodes, last_nodes = model.feature_nodes()  # features that are expressions are added elsewhere
            linear, last = linear * (nodes == 0), last * (last_nodes == 0)
        periods = linear.reshape(*self.kept.shape, model.n_choices, -1)
        for table, states, available in zip(periods, self.states, self.available, strict=True):
            for d in range(model.n_choices):
                strip = _strip(table[:, d], states, free, held)
                strip[-1, ~available[d] & (d > 0)] = UNAVAILABLE
                yield strip
        if last.any():
            padding = padded(model.n_states) - model.n_states
            yield np.pad(_strip(last, np.arange(model.n_states), free, held), [(0, 0), (0, padding)])
        else:
            yield np.zeros((len(free) + 1, WIDTH))


def _set_up_newton(problem: Likelihood, layout: _CellLayout, free: list[int], held: np.ndarray) -> None:
    """Give the problem the linear system, features and routines of an infinite horizon.

    `free` has the indices of the parameters in its theta, and `held` the values of all, with 0 for those.
    """
    model = layout.model
    width, size = layout.starts[-1], len(problem.values)
    problem.system = _system_of(model)
    problem.theta, problem.d_theta = zeros(len(free)), zeros(len(free))
    has_feature = are_coefficients(model)
    problem.linear = indices(np.flatnonzero(has_feature[free]))
    linear = [index for index in free if has_feature[index]]
    problem.features, problem.payoffs = zeros(len(linear) + 1, size), zeros(size)
    for first, strip in zip(range(0, size, width), layout.strips(linear, held), strict=False):
        problem.features[:, first : first + width] = strip
    problem.relative, problem.step, problem.real = zeros(width), zeros(width), zeros(width)
    problem.real[: model.n_states] = 1.0
    problem.solve = partial(newton.solve, problem)
    problem.solve_adjoint = partial(newton.solve_adjoint, problem)


def _set_up_induction(problem: Likelihood, layout: _CellLayout, free: list[int], held: np.ndarray) -> None:
    """Give the problem the payoffs, pieces and routines of a finite horizon, or of a static model.

    `free` has the indices of the parameters in its theta, and `held` the values of all, with 0 for those.
    Each period's cells, states and sums are cut into `problem.parts` pieces, for threads to share.
    """
    model, starts, parts = layout.model, layout.starts, problem.parts
    induction = backward.Induction(problem=problem, starts=indices(starts))
    induction.payoffs = payoffs = new_payoffs(layout.strips(free, held), len(free))
    problem.theta, problem.d_theta = payoffs.coefficients[:-1], zeros(len(free))
    induction.ahead, induction.results = zeros(parts, WIDTH), zeros(parts, padded(len(free) + 1) + WIDTH)
    transitions = Transitions()
    problem.relative, problem.static = zeros(0), True
    cells = layout.cuts(parts)
    states = sums = np.zeros_like(cells)
    if looking := periods_that_look_ahead(model):
        width = padded(model.n_states)
        problem.static = False
        transitions, sources, sums = rows_of(model).lookahead(
            layout.states[:looking], layout.available[:looking], parts
        )
        if prior := model.transition_prior:
            set_probabilities(transitions, prior.terms(prior.mean()))
        induction.sources = indices(
            np.pad(np.hstack(sources), [(0, 0), (0, starts[-1] - starts[looking])]).ravel()
        )
        induction.sums = indices(sums[:, -1])
        induction.ahead, induction.terminal_values = zeros(parts, width + WIDTH + sums.max()), zeros(width)
        induction.terminal_values[: model.n_states] = model.terminal_values
        if looking == model.horizon:
            problem.terminal, problem.d_terminal = zeros(width), zeros(width)
        places = layout.places[layout.kept]
        order = np.argsort(places, kind="stable")
        induction.states = indices(np.nonzero(layout.kept)[1][order])
        induction.state_cells = indices(places[order])
        states = np.searchsorted(places[order], cells)
    bounds = {"cells": cells, "states": states, "sums": sums}
    pieces = [
        backward.Piece(
            induction=induction,
            number=piece,
            flows=zeros(np.diff(cells).max()),
            **{name: indices(cuts[:, piece : piece + 2].ravel()) for name, cuts in bounds.items()},
        )
        for piece in range(parts)
    ]
    backward.set_stages(induction, pieces)
    problem.system = System(transitions=transitions, reference=-1)
    problem.solve = partial(backward.solve, induction)
    problem.solve_adjoint = partial(backward.solve_adjoint, induction)


def _borrow(cells: Cells, lender: Cells) -> None:
    """Make the cells use the lender's mixture and working memory, which must be at least as large."""
    cells.weights, cells.locations, cells.scales = lender.weights, lender.locations, lender.scales
    for name in ("values", "ccp", "parts", "emax", "adjoint"):
        own = getattr(cells, name)
        setattr(cells, name, getattr(lender, name).ravel()[: own.size].reshape(own.shape))


def new_likelihood(
    model: Model,
    counts: np.ndarray,
    family: Family,
    components: int,
    fixed: Mapping[str, float] | None = None,
    *,
    prune: bool = True,
    lender: Cells | None = None,
) -> Likelihood:
    """Return a solver with room for so many components. Its `theta` has the parameters that are not `fixed`.

    With `prune`, a static model or a finite horizon keeps only the cells that its counts, if any, need.
    A `lender` shares its mixture and its working memory.
    """
    fixed = fixed or {}
    by_newton = has_infinite_horizon(model)
    free = [i for i, name in enumerate(model.parameters) if name not in fixed]
    held = np.array([fixed.get(name, 0.0) for name in model.parameters])
    chosen = counts.reshape(-1, model.n_states, model.n_choices) > 0
    prune = prune and not by_newton and bool(chosen.any())
    rows = rows_of(model) if periods_that_look_ahead(model) else None
    layout = _CellLayout(model, needed_cells(model, rows, chosen) if prune else every_cell(model))

    # A cell has five numbers a choice, and more for each component. An infinite horizon keeps its features.
    numbers = model.n_choices * (5 + components + (len(free) if by_newton else 0))
    require(8 * numbers * int(layout.starts[-1]), "One solver of the model", "Use fewer states")
    closed = zeros(layout.starts[-1])
    closed[:] = ~np.concatenate([available[0] for available in layout.available])
    cells = new_cells(closed, layout.by_cell(counts), family, components)
    if lender:
        _borrow(cells, lender)
    if chosen.any():
        cells.observed = indices(np.unique(layout.places[chosen.any(axis=-1)] // WIDTH) * WIDTH)
    cells.skips_emax = prune and rows is None
    problem = Likelihood(
        cells=cells,
        team=Team(),
        parts=1 if by_newton else number_of_parts(layout.starts[-1], model.n_choices),
        places=indices(layout.places.ravel()),
        values=cells.values.ravel(),
        ccp=cells.ccp.ravel(),
        d_values=cells.d_values.ravel(),
        tolerance=TOLERANCE,
        gradient_tolerance=TOLERANCE,
        most_steps=MOST_NEWTON_STEPS,
        discount=model.discount,
        terminal_scale=1.0,
        terminal=zeros(0),
        d_terminal=zeros(0),
        log_likelihood=partial(log_likelihood, cells),
        differentiate=partial(family.differentiate, cells),
    )
    if family.add_adjoint_terms:
        problem.add_adjoint_terms = partial(family.add_adjoint_terms, cells)
    if by_newton:
        _set_up_newton(problem, layout, free, held)
    else:
        _set_up_induction(problem, layout, free, held)
    if model.nonlinear:
        add_expressions(problem, model, layout.states, free, held)
    if problem.parts > 1:
        cuts = layout.cuts(problem.parts)
        divide_sums(problem, family, [cuts[:, part : part + 2] for part in range(problem.parts)])
    problem.evaluate = partial(evaluate, problem)
    return problem
