"""Builds a model again from its functions: at observed points, on a finer grid, or with other laws.

Each such change first checks that the functions still give the arrays that the model holds.

An observed point is a state for exact values that the data show. Those follow the grid's own states. A `real`
cell is an available choice in a possible state.
"""

import functools
import logging
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from parddc.errors import InputError
from parddc.model.building.arrivals import InterpolatedArrivals, Moments
from parddc.model.building.coarse_grids import grid_cautions, moments_by_cell
from parddc.model.building.formulas import EstimatedLaw, Formulas, Points, between_points
from parddc.model.cautions import announce
from parddc.model.model import Model, without_points
from parddc.model.parts.possible import real_by_period, real_cells
from parddc.model.states.continuous import ContinuousStates, grids_of, observed_points
from parddc.model.states.covariates import Covariates
from parddc.model.states.grid import Grid
from parddc.support.words import percent

_ROUNDING = 1e-8  # by which two calls of the user's functions may differ
_MOST_BEYOND = 0.01  # the share of moves that may pass an end of a grid without a warning

_on_grid: WeakKeyDictionary[Model, Model] = WeakKeyDictionary()


def on_grid(model: Model) -> Model:
    """Return the model without its observed points, as outcomes and counterfactuals see it. It is cached."""
    if not observed_points(model.states):
        return model
    if model not in _on_grid:
        _on_grid[model] = without_points(model)
    return _on_grid[model]


def points_of(model: Model) -> Points:
    """Return the observed points of a model that has some."""
    own = slice(-observed_points(model.states), None)
    seen = None if model.possible is None else model.possible[:-1, own]
    return Points({name: values[own] for name, values in model.states.items()}, seen)


def _states_with_formulas(model: Model) -> ContinuousStates:
    """Return the model's states, or refuse a model that cannot be built again from its functions."""
    assert isinstance(model.states, ContinuousStates)
    if model.states.formulas is None:
        raise InputError(
            "Values between the points of a grid need the model's functions, which a run folder does not "
            "hold. Make the model again with StateSpace.model."
        )
    if model.transition_prior is not None and model.states.grids:
        raise InputError("With continuous states the transitions cannot be sampled. Take them as known.")
    return model.states


def _moves_differ(model: Model, fresh: Model, real: np.ndarray) -> bool:
    """Return whether two models' transitions differ in any `real` cell, by a random projection of rows."""
    periods = max(len(model.given_transitions), len(fresh.given_transitions))
    real = real_by_period(real, periods)
    probes = np.random.default_rng(0).uniform(-1, 1, (model.n_states, 2))
    for period, choice in np.ndindex(periods, model.n_choices):
        old, new = (m.given_transitions[period % len(m.given_transitions)][choice] for m in (model, fresh))
        if (abs(old @ probes - new @ probes)[real[period, :, choice]] > _ROUNDING).any():
            return True
    return False


def _check_same_arrays(model: Model, fresh: Model) -> None:
    """Refuse a model whose arrays are not those, in `fresh`, that its functions give now."""
    unlike, real = None, real_cells(model.available, model.possible)
    if model.shape != fresh.shape or model.choices != fresh.choices:
        unlike = "states or choices"
    elif not np.array_equal(real, real_cells(fresh.available, fresh.possible)):
        unlike = "available choices"
    for name in ("features", "terminal_values", "terminal_features"):
        if not (unlike or np.allclose(getattr(model, name), getattr(fresh, name), _ROUNDING, 0)):
            unlike = name.replace("_", " ")
    if not unlike and _moves_differ(model, fresh, real):
        unlike = "transitions"
    if unlike:
        values = "Values between the points of a grid" if grids_of(model.states) else "New states"
        raise InputError(
            f"{values} come from the model's functions, but its {unlike} are no longer what those return. "
            "Make the change in the functions given to StateSpace.model, and let them return the same at "
            "every call."
        )


def _built(
    model: Model, states: ContinuousStates, points: Points | None = None, terminal: bool = False
) -> tuple[Model, Any]:
    """Build `model` again from the formulas of `states`, and return it with its `Arrivals`.

    Its observed points are `points`, or none. If `terminal` is true, the terminal function is called again.
    Otherwise the grid keeps its terminal values, and the points get NaN, since nothing leads to them.
    """
    formulas: Formulas = states.formulas
    given = on_grid(model).arguments()["terminal"]
    if given is None or not terminal:
        formulas = replace(formulas, terminal=None)
    with between_points(bool(states.grids)):
        arguments, arrivals = formulas.arguments(model.horizon, model.parameters, points)
    observed = len(next(iter(points.columns.values()))) if points else 0
    arguments["states"] = states.changed(columns=arguments["states"], observed=observed)
    if given is not None and not terminal:
        arguments["terminal"] = np.concatenate([given, np.full((observed, *given.shape[1:]), np.nan)])
    return model.replace(**arguments), arrivals


def checked_formulas(model: Model, terminal: bool = False) -> Formulas:
    """Return the functions behind a model, after checking that they still give its arrays."""
    _check_same_arrays(on_grid(model), _built(model, _states_with_formulas(model), terminal=terminal)[0])
    return _states_with_formulas(model).formulas


def stated_moments(model: Model) -> dict[str, Moments]:
    """Return the moments (period, choice, state of the grid) that the functions give each next value."""
    fresh, arrivals = _built(model, _states_with_formulas(model))
    _check_same_arrays(on_grid(model), fresh)
    return moments_by_cell(fresh, arrivals)


def warn_of_ends(name: str, grid: Grid, share: float, moves: str) -> None:
    """Warn if too large a `share` of the `moves`, which are given in words, stops at an end of the grid."""
    if share > _MOST_BEYOND:
        logging.getLogger("parddc").warning(
            "%s of %s would take %s past an end of its grid, from %g to %g, and stop there. Unless the "
            "variable really has that bound, widen the grid.",
            percent(share),
            moves,
            name,
            grid.low,
            grid.high,
        )


def _warn_of_observed(model: Model, arrivals: InterpolatedArrivals) -> None:
    """Warn of each grid whose ends stop many of the moves from the observed points, after any choice."""
    periods, own = len(model.period_transitions), slice(-observed_points(model.states), None)
    real = real_cells(model.available, model.possible).reshape(periods, -1, *model.shape[-2:]).sum(axis=1)
    offered = real[:, own].swapaxes(1, 2)
    for name, chances in arrivals.beyond(periods * model.n_choices * model.n_states).items():
        passing = chances.reshape(periods, model.n_choices, -1)[..., own] * offered
        shares = passing.sum(axis=(0, 2)) / np.maximum(offered.sum(axis=(0, 2)), 1)
        moves = f"the moves from the observed states after {model.choices[shares.argmax()]!r}"
        warn_of_ends(name, grids_of(model.states)[name], shares.max(), moves)


def with_points(model: Model, points: Points, warn: bool = False) -> Model:
    """Return the model with these observed points, in place of any that it has.

    With `warn`, say so if many moves from those points would pass an end of a grid.
    """
    states = _states_with_formulas(model)
    for name, grid in states.grids.items():
        low, high = points.columns[name].min(), points.columns[name].max()
        if low < grid.low or high > grid.high:
            raise InputError(
                f"{name} runs from {low:.10g} to {high:.10g} in the data, but its grid from {grid.low:.10g} "
                f"to {grid.high:.10g}. Correct the data, or widen the grid with room for the moves from them."
            )
    with between_points():
        for period, seen in enumerate([slice(None)] if points.seen is None else points.seen):
            states.formulas.domain.check({name: x[seen] for name, x in points.columns.items()}, period)
    extended, arrivals = _built(model, states, points)
    _check_same_arrays(on_grid(model), on_grid(extended))
    if warn:
        _warn_of_observed(extended, arrivals)
    return extended


def noting_law(model: Model, law: EstimatedLaw) -> ContinuousStates:
    """Return the model's states, with one more estimated law in their formulas. No array is changed."""
    if isinstance(model.states, ContinuousStates) and not (model.states.grids or model.states.formulas):
        return model.states  # which can take no new covariates anyway
    states = _states_with_formulas(model)
    return states.changed(formulas=replace(states.formulas, laws=(*states.formulas.laws, law)))


def with_law(model: Model, law: EstimatedLaw) -> Model:
    """Return the model built again with an estimated law in place of its own, at the same observed points."""
    checked_formulas(model)
    states = noting_law(model, law)
    grid, arrivals = _built(model, states)
    if not states.grids:
        return grid
    cautions = grid_cautions(grid, moments_by_cell(grid, arrivals))
    announce(caution for name, caution in cautions.items() if name not in states.cautions)
    changed, arrivals = _built(model, states.changed(cautions=cautions), points_of(model))
    _warn_of_observed(changed, arrivals)
    return changed


def with_other_covariates(model: Model, covariates: Covariates) -> Model:
    """Return the model that the same functions give at these covariates, with no observed points."""
    formulas = checked_formulas(model, terminal=True)
    formulas = replace(formulas, domain=formulas.domain.with_covariates(covariates))
    return _built(
        model, _states_with_formulas(model).changed(formulas=formulas, covariates=covariates), terminal=True
    )[0]


def refined(model: Model, factor: int) -> Model:
    """Return the model with each interval of each grid cut into `factor` parts, and no observed points."""
    formulas = checked_formulas(model, terminal=True)
    domain = formulas.domain.finer(factor)
    formulas = replace(formulas, domain=domain)
    states = ContinuousStates({}, domain.grids, 0, formulas, renumbered=True, covariates=domain.covariates)
    finer = _built(model, states, terminal=True)[0]
    if model.builder:
        # A counterfactual that changes a keyword must get the finer grid too.
        function, keywords = model.builder

        @functools.wraps(function)
        def build(**given: Any) -> Model:
            return refined(Model.from_function(function, **given).replace(outcomes=None)._like(model), factor)

        finer.builder = (build, keywords)
    return finer
