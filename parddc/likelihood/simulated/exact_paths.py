"""Simulates units whose continuous states take exact values, between the points of their grids.

Their choices have the probabilities that the likelihood gives them: from exact payoffs and interpolated Emax.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.likelihood.simulated.row_sampler import RowSampler
from parddc.likelihood.simulated.spells import Spells
from parddc.likelihood.solver import Solution, solve
from parddc.linear.matrices.product_matrix import ProductMatrix
from parddc.model.building.arrivals import InterpolatedArrivals
from parddc.model.building.formulas import between_points
from parddc.model.building.points import checked_formulas, warn_of_ends
from parddc.model.building.rules import Rules, takes_period
from parddc.model.model import Model
from parddc.support.arrays import first_true
from parddc.support.checks import at

_ROUNDING = 1e-9  # of a grid's range: a value no further outside it is not counted as stopped at its end


def _in_period(function: Any, period: int) -> Callable[..., Any]:
    """Return a user's function as one of (state, choice) alone."""
    if not takes_period(function):
        return function
    return lambda state, choice: function(state, choice, period=period)


def _continuation_values(
    solution: Solution, period: int, moves: sparse.csr_array | ProductMatrix
) -> np.ndarray:
    """Return the discounted expected Emax that follows each row of the transitions `moves` in `period`."""
    model = solution.model
    if model.possible is not None:
        reached = np.ones(moves.shape[0]) @ moves > 0
        if wrong := first_true(reached & ~model.possible[period + 1]):
            state = model.state_label(*wrong)
            raise InputError(f"a move needs {state}, which is impossible in period {period + 1}.")
    if model.horizon is None:
        emax = solution.emax
    elif period + 1 < model.horizon:
        emax = solution.emax[period + 1]
    else:
        emax = model.terminal_values + model.terminal_features @ solution.theta
    return model.discount * (moves @ emax)


def _choice_probabilities(solution: Solution, values: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Return the probabilities of choices with these values (unit, choice), by solving a static model."""
    best = values.max(axis=1, where=available, initial=-np.inf, keepdims=True)
    stay = [sparse.eye_array(len(values), format="csr")] * values.shape[1]
    static = Model(stay, (values - best)[..., None], 0, available=available)
    return solve(static, [1], solution.shocks).ccp


def exact_paths(
    solution: Solution, first: dict[str, np.ndarray], spells: Spells, generator: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the choices and each variable's values, for spells that begin at the values `first`.

    Both have a row for each period of each spell, spell after spell. A move that would leave a grid stops at
    its end, with a warning if that is common.
    """
    model, formulas = solution.model, checked_formulas(solution.model)
    lattice, grids = formulas.domain.by_period(model.horizon)[0], formulas.domain.grids
    kinds = {name: np.result_type(values, model.states[name]) for name, values in first.items()}
    current = {name: values.astype(kinds[name]) for name, values in first.items()}
    choices, stopped = np.empty(spells.length.sum(), np.int64), dict.fromkeys(grids, 0)
    columns = {name: np.empty(len(choices), kind) for name, kind in kinds.items()}
    for period in spells.periods:
        active, places = spells.under_way(period)
        if not len(active):
            continue
        state, units = {name: values[active] for name, values in current.items()}, np.arange(len(active))
        rows = model.n_choices * len(units)
        functions = (formulas.available, formulas.payoff, formulas.moves())
        available, payoff, transition = (_in_period(function, period) for function in functions)
        with at(f"simulate, period {period}"), between_points():
            formulas.domain.check(state, period)
            rules = Rules(state, None, model.choices, model.parameters, None, available)
            arrivals = InterpolatedArrivals(lattice, grids, state)
            rules.collect(transition, arrivals)
            later = _continuation_values(solution, period, arrivals.matrix(rows, model.n_states))
            values = rules.payoffs(payoff, None)[0] @ solution.theta + later.reshape(-1, len(units)).T
            ccp = _choice_probabilities(solution, values, rules.available[0])
        choices[places] = RowSampler(ccp)(units, generator)
        terms = RowSampler(arrivals.terms(rows))(choices[places] * len(units) + units, generator)
        drawn = arrivals.drawn(terms, generator)
        for name, grid in grids.items():
            held = np.clip(drawn[name], grid.low, grid.high)
            stopped[name] += int((np.abs(held - drawn[name]) > _ROUNDING * (grid.high - grid.low)).sum())
            drawn[name] = held
        for name in current:
            columns[name][places] = state[name]
            current[name][active] = drawn[name]
    for name, grid in grids.items():
        warn_of_ends(name, grid, stopped[name] / len(choices), "the simulated moves")
    return choices, columns
