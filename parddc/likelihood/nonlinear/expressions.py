"""Adds nonlinear parameters to the likelihood, by reverse-mode differentiation of their tape.

The tape runs forward before a solve, and backward after its adjoint (Griewank and Walther, 2008). With f =
d_values + p adjoint, the derivative in a cell's payoff, and Q next period's values,

    d/d feature = f coefficient        d/d G[x, y] = f beta Q(y)        d/d beta = adjoint . Q / beta.

A *tape* lists the arithmetic of a model's expressions in order. Its *nodes* are the parameters, the
constants, and then the result of each step.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, gather, load, padded, splat, store, total
from parddc.jit.structs import Indices, Struct, Vector, indices, zeros
from parddc.jit.vectors import dot, fill
from parddc.likelihood.nonlinear.linear_forms import Forms, StagedTape, run_forms, run_forms_back
from parddc.likelihood.problem import Likelihood
from parddc.linear.matrices.transitions import set_discount, set_probabilities
from parddc.model.model import Model
from parddc.model.parameters.kinds import Kind, names_of_kind
from parddc.model.symbolic.expressions import ADD, DIVIDE, EXP, MULTIPLY, POWER, SUBTRACT
from parddc.model.symbolic.tape import Tape
from parddc.model.transitions.matrices import runs

_LEAST_PROBABILITY = -1e-12  # of a transition: one such as 1 - p - q may round to below zero

_staged: WeakKeyDictionary[Model, StagedTape] = WeakKeyDictionary()


class Program(Struct):
    """Holds a `Tape`, with room for each node's value and for its slope, the derivative in that value."""

    operations: Indices
    left: Indices
    right: Indices
    values: Vector
    slopes: Vector


@kernel
def run(program: Program) -> None:
    """Compute the result of each step, in order."""
    x, first = program.values, len(program.values) - len(program.operations)
    for step, operation in enumerate(program.operations):
        a, b = x[program.left[step]], x[program.right[step]]
        if operation == MULTIPLY:
            a *= b
        elif operation <= SUBTRACT:
            a += b if operation == ADD else -b
        elif operation == DIVIDE:
            a /= b
        elif operation == POWER:
            a = a**b
        elif operation == EXP:
            a = math.exp(a)
        else:
            a = math.log(a)
        x[first + step] = a


@kernel
def run_back(program: Program) -> None:
    """Pass the `slopes` of results back to the parameters, by the chain rule from the last step."""
    x, slopes, first = program.values, program.slopes, len(program.values) - len(program.operations)
    for step in range(len(program.operations) - 1, -1, -1):
        operation, i, j = program.operations[step], program.left[step], program.right[step]
        slope, a, b, result = slopes[first + step], x[i], x[j], x[first + step]
        if slope == 0.0:
            continue
        if operation == MULTIPLY:
            d_a, d_b = b, a
        elif operation == ADD:
            d_a, d_b = 1.0, 1.0
        elif operation == SUBTRACT:
            d_a, d_b = 1.0, -1.0
        elif operation == DIVIDE:
            d_a, d_b = 1.0 / b, -result / b
        elif operation == POWER and a != 0.0:
            d_a, d_b = b * result / a, result * math.log(a)
        elif operation == POWER:  # of zero, where those formulas give NaN
            d_a, d_b = (1.0 if b == 1.0 else 0.0), 0.0
        elif operation == EXP:
            d_a, d_b = result, 0.0
        else:
            d_a, d_b = 1.0 / a, 0.0
        slopes[i] += slope * d_a
        slopes[j] += slope * d_b


def _program(steps: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Program:
    """Return the program of steps whose results are the last of these values."""
    operations, left, right = map(indices, steps.T)
    return Program(operations=operations, left=left, right=right, values=values, slopes=slopes)


def _first_values(tape: Tape, size: int) -> np.ndarray:
    """Return room for so many nodes, with the constants in place and the parameters not yet set."""
    values = zeros(size)
    values[: len(tape.parameters)] = math.nan
    values[len(tape.parameters) : tape.first_step] = tape.constants
    return values


def new_program(tape: Tape) -> Program:
    """Return the program of a whole tape, with its own working memory."""
    size = tape.first_step + len(tape.steps)
    return _program(tape.steps, _first_values(tape, size), zeros(size))


def move_nodes(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct nodes among the transitions' expressions, and which of them each entry is."""
    return np.unique(model.nonlinear.moves.node if model.nonlinear else np.empty(0, int), return_inverse=True)


def move_probabilities(model: Model, theta: np.ndarray) -> np.ndarray:
    """Return the values (draw, distinct node) of the transitions' expressions."""
    if not (model.nonlinear and model.nonlinear.moves.node.size):
        return np.empty((len(theta), 0))
    program, nodes = new_program(model.nonlinear.tape), move_nodes(model)[0]
    found, count = np.empty((len(theta), len(nodes))), len(model.nonlinear.parameters)
    for row, point in zip(found, theta[:, -count:], strict=True):
        program.values[:count] = point
        run(program)
        row[:] = program.values[nodes]
    return found


class NonlinearParts(Struct):
    """Ties a problem's features, transitions and discount factor to the nodes of its tape.

    A *place* is a flat (choice, cell) or, past those, a state after the last period.
    """

    problem: Likelihood
    # The stages of the tape, which share its values and slopes. See `StagedTape`.
    values: Vector
    slopes: Vector
    before: Program
    forms: Forms
    after: Program

    solve: Callable[[bool], bool]  # this and the next are the problem's own, which are wrapped here
    solve_adjoint: Callable[[], float]
    theta: Vector  # all parameters, of which the last so many are `nonlinear`
    d_theta: Vector
    free: Indices
    nonlinear: int
    valid: bool  # whether they give a model
    later: Vector  # Q by cell

    discount: int  # its node, or -1
    # Features, in vectors of neighbouring places. A place without an expression has a node that stays zero.
    coefficients: Indices  # those that have any
    starts: Indices  # of each one's vectors
    places: Indices  # the first of each vector
    place_cells: Indices  # its cell
    nodes: Indices  # (vector, lane)
    flows: Vector  # likewise: the derivatives in them
    # Transitions: each distinct probability's node, and then their entries in the cells that are solved
    chance_nodes: Indices
    chances: Vector
    sources: Indices
    move_nodes: Indices
    cells: Indices  # of the source
    targets: Indices  # a cell or, past those, a state after the last period


@kernel
def _update(own: NonlinearParts) -> bool:
    """Run the tape, and set the discount factor and the transitions. Return whether they make a model."""
    problem, g, values = own.problem, own.problem.system.transitions, own.values
    run(own.before)
    run_forms(own.forms)
    run(own.after)
    if own.discount >= 0:
        problem.discount = values[own.discount]
        is_infinite = len(problem.relative) > 0
        if not 0.0 <= problem.discount <= 1.0 or (problem.discount == 1.0 and is_infinite):
            return False
        if is_infinite:
            set_discount(g, problem.discount)
    for i in range(len(own.chances)):
        own.chances[i] = values[own.chance_nodes[i]]
        if not own.chances[i] >= _LEAST_PROBABILITY:
            return False
    if len(own.chances):
        set_probabilities(g, own.chances)
    return True


@kernel(inline=True)
def _set_extra(own: NonlinearParts) -> bool:
    """Set the payoffs that are coefficients times expressions. Return whether all of them are finite."""
    extra, places, poison = own.problem.extra, own.places, splat(0.0)
    for vector in range(len(places)):
        store(extra, places[vector], 0.0)
    for k in range(len(own.coefficients)):
        coefficient = own.theta[own.coefficients[k]]
        for vector in range(np.int64(own.starts[k]), np.int64(own.starts[k + 1])):
            features = gather(own.values, own.nodes, vector * WIDTH)
            payoffs = fma(features, coefficient, load(extra, places[vector]))
            store(extra, places[vector], payoffs)
            poison = fma(payoffs, 0.0, poison)  # stays 0 unless it meets an infinity or a NaN
    return total(poison) == 0.0


@kernel(inline=True)
def _pull_back_extra(own: NonlinearParts) -> None:
    """Pass the derivatives in the payoffs of `_set_extra` back to their coefficients and their nodes."""
    problem, adjoint, ccp = own.problem, own.problem.cells.adjoint, own.problem.ccp
    for k in range(len(own.coefficients)):
        coefficient, products = own.theta[own.coefficients[k]], splat(0.0)
        for vector in range(np.int64(own.starts[k]), np.int64(own.starts[k + 1])):
            place, cell = np.int64(own.places[vector]), own.place_cells[vector]
            if place < len(ccp):
                flow = fma(load(ccp, place), load(adjoint, cell), load(problem.d_values, place))
            else:
                flow = load(problem.d_terminal, place - len(ccp))
            products = fma(flow, gather(own.values, own.nodes, vector * WIDTH), products)
            store(own.flows, vector * WIDTH, flow * coefficient)
        own.d_theta[own.coefficients[k]] = total(products)
    slopes, nodes, flows = own.slopes, own.nodes, own.flows
    for entry in range(len(nodes)):
        slopes[nodes[entry]] += flows[entry]


@kernel
def solve(own: NonlinearParts, gradient: bool) -> bool:
    """Solve the model at the problem's `theta`. The tape runs only if a nonlinear parameter has changed."""
    problem, theta, values = own.problem, own.theta, own.values
    changed = False
    for i in range(len(own.free)):
        theta[own.free[i]] = problem.theta[i]
    for i in range(own.nonlinear):
        value = theta[len(theta) - own.nonlinear + i]
        changed = changed or value != values[i]
        values[i] = value
    if changed:
        own.valid = _update(own)
    return own.valid and _set_extra(own) and own.solve(gradient)


@kernel
def solve_adjoint(own: NonlinearParts) -> float:
    """Solve the adjoint, and add the derivatives through the tape to `d_theta`. Return the correction.

    The correction is the wrapped solver's: what its last Newton step adds to the log-likelihood.
    """
    correction = own.solve_adjoint()
    problem, theta, d_theta = own.problem, own.theta, own.d_theta
    slopes, later, terminal = own.slopes, own.later, problem.terminal
    adjoint, ccp, d_values = problem.cells.adjoint, problem.ccp, problem.d_values
    fill(slopes, 0.0)
    _pull_back_extra(own)
    for e in range(len(own.sources)):
        source, y = own.sources[e], np.int64(own.targets[e])
        flow = problem.discount * (d_values[source] + ccp[source] * adjoint[own.cells[e]])
        slopes[own.move_nodes[e]] += flow * (later[y] if y < len(later) else terminal[y - len(later)])
    if own.discount >= 0 and not problem.static:
        slopes[own.discount] += (dot(adjoint, later) + dot(problem.d_terminal, terminal)) / problem.discount
    run_back(own.after)
    run_forms_back(own.forms)
    run_back(own.before)
    for i in range(own.nonlinear):
        d_theta[len(theta) - own.nonlinear + i] = slopes[i]
    for i in range(len(own.free)):
        problem.d_theta[i] += d_theta[own.free[i]]
    return correction


def _feature_fields(
    problem: Likelihood, model: Model, states: Sequence[np.ndarray], staged: StagedTape
) -> dict[str, np.ndarray]:
    """Return the fields of `NonlinearParts` that say where features are expressions.

    Each such feature has a place, a node and a coefficient. They are gathered by coefficient into vectors of
    neighbouring places. A lane without an expression gets the node `staged.size`, which is past the tape.
    """
    nodes, size = model.feature_nodes(), len(problem.cells.emax)
    parts, start = [], 0
    periods = nodes[0].reshape(len(states), model.n_states, model.n_choices, -1)
    for table, own in zip(periods, states, strict=True):
        cell, choice, coefficient = found = np.nonzero(table[own])
        parts.append([choice * size + start + cell, table[own][found] - 1, coefficient])
        start += len(own)
    if len(problem.terminal):
        state, coefficient = found = np.nonzero(nodes[1])
        parts.append([len(problem.ccp) + state, nodes[1][found] - 1, coefficient])
    place, node, coefficient = np.hstack(parts)
    keys, vector = np.unique(coefficient * len(problem.extra) + place - place % WIDTH, return_inverse=True)
    by_lane = np.full((len(keys), WIDTH), staged.size)
    by_lane[vector, place % WIDTH] = staged.places[node]
    owners, places = np.divmod(keys, len(problem.extra))
    coefficients, starts = np.unique(owners, return_index=True)
    return {
        "coefficients": indices(coefficients),
        "starts": indices(np.append(starts, len(keys))),
        "places": indices(places),
        "place_cells": indices(places % size),
        "nodes": indices(by_lane.ravel()),
        "flows": zeros(by_lane.size),
    }


def _staged_tape(model: Model) -> StagedTape:
    """Return the stages of the model's tape, which are found once."""
    if model not in _staged:
        nonlinear = model.nonlinear
        assert nonlinear
        used = [places[-1] for places in (nonlinear.features, nonlinear.terminal) if places.size]
        used += [nonlinear.moves.node, np.array([nonlinear.discount])]
        _staged[model] = StagedTape(nonlinear.tape, names_of_kind(model, Kind.MEAN), np.concatenate(used))
    return _staged[model]


def _transition_fields(
    problem: Likelihood, model: Model, states: Sequence[np.ndarray], looking: int
) -> dict[str, np.ndarray]:
    """Return the fields of `NonlinearParts` for the transitions in the first `looking` periods.

    They list each entry that is an expression, in each cell where its choice is available: its flat (choice,
    cell), its node, its cell, and the cell that it leads to. `states` has each period's state for each cell.
    """
    assert model.nonlinear
    moves, size = model.nonlinear.moves, len(problem.cells.emax)
    n, choices = model.shape[-2:]
    places, available = problem.places.reshape(-1, n).astype(int), model.available.reshape(-1, n, choices)
    following = np.vstack([places[1:], size + np.arange(n)]) if model.horizon else places
    # Entries are sorted by their row (period, choice, state), so that a search finds each cell's.
    rows = (moves.period * choices + moves.choice) * n + moves.source
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    parts: list[Any] = [np.empty((4, 0), int)]
    start = 0
    for period, own in enumerate(states[:looking]):
        cell, choice = np.nonzero(available[period, own])
        wanted = (period % len(model.period_transitions) * choices + choice) * n + own[cell]
        first = np.searchsorted(rows, wanted)
        which, entry = runs(first, np.searchsorted(rows, wanted, side="right") - first)
        cell, entry = start + cell[which], order[entry]
        parts.append(
            [choice[which] * size + cell, moves.node[entry], cell, following[period, moves.target[entry]]]
        )
        start += len(own)
    sources, nodes, cells, targets = map(indices, np.hstack(parts))
    return {"sources": sources, "move_nodes": nodes, "cells": cells, "targets": targets}


def add_expressions(
    problem: Likelihood, model: Model, states: Sequence[np.ndarray], free: list[int], held: np.ndarray
) -> None:
    """Make a problem follow the nonlinear parameters. Its cells stand for these `states`, by period.

    It wraps the problem's `solve` and `solve_adjoint`. `free` has the indices of the parameters in its theta,
    and `held` the values of all, with 0 for those.
    """
    assert model.nonlinear
    nonlinear, nodes = model.nonlinear, move_nodes(model)[0]
    staged = _staged_tape(model)
    values = _first_values(nonlinear.tape, padded(staged.size + 1))  # with the node that stays zero
    slopes = zeros(len(values))
    own = NonlinearParts(
        problem=problem,
        values=values,
        slopes=slopes,
        before=_program(staged.before, values[: staged.first_form], slopes[: staged.first_form]),
        forms=staged.forms(values, slopes),
        after=_program(staged.after, values[: staged.size], slopes[: staged.size]),
        solve=problem.solve,
        solve_adjoint=problem.solve_adjoint,
        theta=held.astype(float),
        d_theta=zeros(len(held)),
        free=indices(free),
        nonlinear=len(nonlinear.parameters),
        later=problem.relative if len(problem.relative) else problem.cells.emax,
        discount=staged.places[nonlinear.discount] if nonlinear.discount >= 0 else -1,
    )
    fields: dict[str, np.ndarray] = {}
    if nonlinear.features.size or nonlinear.terminal.size:
        problem.extra = zeros(len(problem.ccp) + len(problem.terminal))
        fields |= _feature_fields(problem, model, states, staged)
    if len(nodes) and not problem.static:
        ends_without_value = model.horizon and not len(problem.terminal)
        looking = len(states) - 1 if ends_without_value else len(states)
        fields |= _transition_fields(problem, model, states, looking)
        fields["move_nodes"] = indices(staged.places[fields["move_nodes"]])
        fields |= {"chance_nodes": indices(staged.places[nodes]), "chances": zeros(len(nodes))}
    for name, value in fields.items():
        setattr(own, name, value)
    problem.solve, problem.solve_adjoint = partial(solve, own), partial(solve_adjoint, own)
