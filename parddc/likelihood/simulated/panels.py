"""Draws panels from a solved model."""

from collections.abc import Callable, Mapping
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from parddc.data.reading import with_data
from parddc.errors import InputError
from parddc.likelihood.simulated.exact_paths import exact_paths
from parddc.likelihood.simulated.measured_values import simulated_values
from parddc.likelihood.simulated.row_sampler import RowSampler
from parddc.likelihood.simulated.spells import Spells, layout_like
from parddc.likelihood.solver import Solution, solve
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.model.building.points import on_grid
from parddc.model.labels import CHOICE_NAMES, has_numerals
from parddc.model.limits import check_panel_size
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import solver_transitions
from parddc.model.selection import Places, place_weights, select_places, start_distribution
from parddc.model.states.continuous import grids_of
from parddc.model.transitions.matrices import Matrices
from parddc.shocks.family import ShockMixture
from parddc.support.checks import at, is_whole, whole_number

Columns = dict[str, np.ndarray]


def _next_state_sampler(matrices: Matrices) -> Callable[[np.ndarray, np.random.Generator], np.ndarray]:
    """Return a function that draws the next states of some rows, which are by choice and state."""
    if not isinstance(matrices[0], RedrawnMatrix):
        return RowSampler(sparse.vstack(matrices))
    lasting, fresh = RowSampler(RedrawnMatrix.stacked(matrices).left), RowSampler(matrices[0].right)
    return lambda rows, generator: fresh(lasting(rows, generator), generator)


def _paths(
    solution: Solution, first: np.ndarray, spells: Spells, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the choices and states of spells that begin in the states `first`.

    Both have an entry for each period of each spell, spell after spell.
    """
    model, current = solution.model, first.copy()
    choose = RowSampler(solution.ccp.reshape(-1, model.n_choices))
    states, choices = np.empty((2, spells.length.sum()), dtype=np.int64)
    laws, move = solver_transitions(model), None
    for period in spells.periods:
        if move is None or len(laws) > 1:
            move = _next_state_sampler(laws[period % len(laws)])
        active, rows = spells.under_way(period)
        states[rows] = state = current[active]
        choices[rows] = choice = choose(state + (period * model.n_states if model.horizon else 0), generator)
        current[active] = move(choice * model.n_states + state, generator)
    return choices, states


@singledispatch
def simulated_columns(
    model: Model, solution: Solution, first: Any, spells: Spells, generator: np.random.Generator
) -> Columns:
    """Return a panel's columns of states and choices, spell after spell.

    `first` has each spell's first state or, with continuous variables, each variable's first values.
    """
    if grids_of(model.states):
        choices, variables = exact_paths(solution, first, spells, generator)
        numbers = {}
    else:
        choices, states = _paths(solution, first, spells, generator)
        variables = {name: values[states] for name, values in model.states.items()}
        numbers = {"state": states}
    names = {CHOICE_NAMES: np.array(model.choices)[choices]} if has_numerals(model.choices) else {}
    return {**numbers, "choice": choices, **names, **variables}


def _with_types(
    model: Model, theta: np.ndarray, places: Places, first: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return each unit's first state and first values of the variables, with its hidden type filled in.

    `first` is the number of each unit's starting place among `places`. Where a place does not name the type,
    it is drawn by the types' shares there.
    """
    types = model.types
    assert types
    states = places.state[np.unique(places.place, return_index=True)[1]]
    shares = np.exp(types.log_shares(model.parameters, theta[None], types.design(places.columns))[0])
    kinds = np.where(
        places.mixed(model)[first], RowSampler(shares)(first, generator), types.kind[states[first]]
    )
    origins = {name: values[first] for name, values in places.columns.items()}
    return types.twins[states[first], kinds], origins | {types.name: types.values[kinds]}


def _like_sample(
    model: Model,
    theta: Any,
    shocks: ShockMixture | None,
    like: Any,
    near: Any,
    generator: np.random.Generator,
) -> pd.DataFrame:
    """Return a panel with the units, first states and periods of the data `like`.

    Hidden types are drawn afresh, by their shares in each unit's first state. See `simulate` for the rest.
    """
    with at("simulate, like"):
        model, data = with_data(model, like)
        if not data.counts.any():
            raise InputError("the data hold no choices, so there is nothing to copy.")
        layout = layout_like(model, data)
    solution, first = solve(on_grid(model), theta, shocks, near), layout.state
    if types := model.types:
        starts = first[np.flatnonzero(np.diff(layout.unit, prepend=-1))]
        log_shares = types.log_shares(
            model.parameters, solution.theta[None], types.design(model.states, starts)
        )
        kinds = RowSampler(np.exp(log_shares[0]))(np.arange(len(starts)), generator)
        first = types.twins[first, kinds[layout.unit]]
    origins = (
        {name: values[first] for name, values in model.states.items()} if grids_of(model.states) else first
    )
    columns = simulated_columns(model, solution, origins, layout.spells, generator)
    columns = {name: values[layout.shown] for name, values in columns.items()}
    periods = layout.labels.get("period", np.zeros(len(layout.shown), int))
    columns |= simulated_values(model, solution.theta, columns, periods, generator)
    design = {f"{name}_" if name in columns else name: values for name, values in layout.design.items()}
    return pd.DataFrame(layout.labels | columns | design)


def simulate(
    model: Model,
    theta: ArrayLike | Mapping[str, float],
    shocks: ShockMixture | None = None,
    *,
    units: int | None = None,
    periods: int | None = None,
    start: Any = 0,
    weights: ArrayLike | None = None,
    seed: int = 0,
    like: Any = None,
    near: ArrayLike | None = None,
) -> pd.DataFrame:
    """Draw a panel from the solved model.

    Args:
        model: a `Model`.
        theta: a sequence in the order of `model.parameters`, or a dictionary that may omit the known ones.
        shocks: a `Mixture` or a `LogitMixture`; by default the logit's shocks.
        units: the number of units. It is needed unless `like` is given.
        periods: the periods a unit; by default the horizon. An infinite horizon needs it.
        start: the states where units begin: a number, values of state variables by name, a list of either,
            or a boolean mask. A hidden type is drawn by its shares, unless it is named.
        weights: one for each state of `start`; by default they are equally likely.
        seed: the random seed.
        like: data to copy in place of `units`, `periods` and `start`: what `read_data` returned, or a table
            or counts that need none of its keywords. Each unit keeps its first state and its periods, and
            its later states and all its choices are drawn. Rows without ids and periods keep their states.
        near: in a game, probabilities that pick the equilibrium, as for `solve`.

    Returns:
        A DataFrame with a row for each unit and period, and the columns id, period, state, choice and the
        state variables. The choice is a number from 0; if names are numerals too, choice_name has them.
        Continuous variables take exact values between their grids' points, and there is then no column state.
        Each measurement has a column, with NaN beside the choices that have none.
        With `like`, it has an id, a period, a weight and a cluster only where the data do.
        A game's has a row for each market and period, and a column of choices named after each player.

    Example:
        >>> panel = parddc.simulate(parddc.rust(states=10), [3.0, -0.3], units=20, periods=30)
        >>> len(panel), list(panel.columns)
        (600, ['id', 'period', 'state', 'choice'])
    """
    with at("simulate"):
        generator = np.random.default_rng(whole_number(seed, "seed", 0, 2**63 - 1))
        has_start = not (is_whole(start) and start == 0)
        if like is not None and (has_start or any(each is not None for each in (units, periods, weights))):
            raise InputError("like sets the units, periods, start and weights. Leave those out.")
    if like is not None:
        return _like_sample(model, theta, shocks, like, near, generator)
    with at("simulate"):
        if units is None:
            raise InputError("give the number of units, or data to copy with like.")
        units = whole_number(units, "units", 1, 10**18)
        if periods is None and model.horizon is None:
            raise InputError("with an infinite horizon a panel needs a length. Give periods.")
        periods = whole_number(
            model.horizon if periods is None else periods, "periods", 1, model.horizon or 10**6
        )
        check_panel_size(units * periods, 4 + len(model.states))
        places = select_places(model, start)
        weights = np.ones(places.size) if weights is None else weights
        continuous = bool(grids_of(model.states))
        by_place = continuous or model.types
        chances = place_weights(places, weights) if by_place else start_distribution(model, start, weights)
        first = generator.choice(len(chances), units, p=chances)

    solution = solve(on_grid(model), theta, shocks, near)
    if model.types:
        first, origins = _with_types(model, solution.theta, places, first, generator)
    elif continuous:
        origins = {name: values[first] for name, values in places.columns.items()}
    spells = Spells(np.zeros(units, int), np.full(units, periods))
    columns = simulated_columns(model, solution, origins if continuous else first, spells, generator)
    unit, period = np.indices((units, periods)).reshape(2, -1)
    columns |= simulated_values(model, solution.theta, columns, period, generator)
    return pd.DataFrame({"id": unit, "period": period, **columns})
