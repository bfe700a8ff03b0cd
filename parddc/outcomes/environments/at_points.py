"""Carries a counterfactual over to the sample's exact values of continuous states.

A scenario's model has only the grid's states, and a run folder has none of the functions behind it. So each
observed point keeps its own features and moves, and takes the *change* from the grid's states around it.
That is exact for an amount added to payoffs, a scaled feature, and any change that is linear in the
continuous variables. Other changes are interpolated, as the model's own values are.

Here `whole` is the baseline with its observed points, `grid` is the baseline without them, and `changed` is
the counterfactual, also without them. `corners` (point, corner) are the grid's states around each point, and
`weights` interpolate between them. Weights that are "by period" have a leading axis of periods.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.linear.matrices.product_matrix import ProductMatrix
from parddc.model.building.points import on_grid
from parddc.model.labels import combination_codes
from parddc.model.model import Model
from parddc.model.parts.possible import real_cells
from parddc.model.states.continuous import grids_of, observed_points
from parddc.model.states.grid import located
from parddc.model.transitions.matrices import ExpressionMatrix
from parddc.outcomes.environments.arrays import Arrays, are_same, in_one_format

_PROPORTIONAL = 1e-12  # the relative gap between two ratios that rounding explains
_SAME_ROW = 1e-9  # the total gap between two rows of transitions that rounding explains


def corners_of(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid's states (point, corner) around each observed point, and their multilinear weights.

    Both arrays are (point, corner). A corner that is no state of the grid gets weight zero, and the other
    weights are scaled to sum to one.
    """
    grids = grids_of(model.states)
    size = model.n_states - observed_points(model.states)
    codes = combination_codes(model.states, [name for name in model.states if name not in grids])
    places = {name: located(grid, model.states[name]) for name, grid in grids.items()}
    below = {name: np.floor(place).astype(np.int64) for name, place in places.items()}
    # A corner's key joins the code of the discrete variables and its index on each grid in one integer.
    keys, weights = [], []
    for sides in product((0, 1), repeat=len(grids)):
        key, weight = codes, np.ones(model.n_states)
        for side, (name, grid) in zip(sides, grids.items(), strict=True):
            fraction = places[name] - below[name]
            key = key * (grid.points + 1) + below[name] + side
            weight = weight * (fraction if side else 1 - fraction)
        keys.append(key)
        weights.append(weight[size:])
    grid_keys = keys[0][:size]  # a state of the grid is its own lowest corner
    wanted = np.transpose(keys)[size:]
    order = np.argsort(grid_keys)
    corners = order[np.searchsorted(grid_keys[order], wanted).clip(max=size - 1)]
    exists = grid_keys[corners] == wanted
    return corners, _normalised(np.transpose(weights) * exists, axis=1)


def _normalised(weights: np.ndarray, axis: int) -> np.ndarray:
    """Scale weights to sum to one along an axis, unless they are all zero."""
    totals = weights.sum(axis=axis, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)


def _changed_feature(own: np.ndarray, old: np.ndarray, new: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return one feature (period, point, choice) at the observed points, under the counterfactual.

    `own` has the points' values in the baseline. `old` and `new` have the values at their corners (axis 2),
    before and after the change. If all corners are scaled by one ratio, so is the point. Otherwise it takes
    their mean difference. A choice that was closed at the point takes their mean new value.
    """
    # A value is NaN where its choice is closed. np.isnan would fail on arrays that hold expressions.
    was_open = own == own
    is_open = (new == new) & (weights > 0)
    stays_open = is_open & (old == old)
    interpolated = (_normalised(weights * is_open, 2) * np.where(is_open, new, 0.0)).sum(axis=2)
    old, new = np.where(stays_open, old, 0.0), np.where(stays_open, new, 0.0)
    differences = np.where(new == old, 0.0, new - old)
    changed = own + (_normalised(weights * stays_open, 2) * differences).sum(axis=2)
    if changed.dtype != object:
        squares = (old * old).sum(axis=2)
        ratio = (old * new).sum(axis=2) / np.where(squares > 0, squares, 1)
        is_proportional = abs(new - ratio[:, :, None] * old) <= _PROPORTIONAL * abs(new)
        changed = np.where(is_proportional.all(axis=2) & (squares > 0), ratio * own, changed)
    return np.where(was_open, changed, np.where(is_open.any(axis=2), interpolated, np.nan))


def _features(whole: Arrays, grid: Arrays, changed: Arrays, corners: np.ndarray, weights: np.ndarray) -> Any:
    """Return the changed model's features, followed by those of the points. `weights` are by period."""
    size, columns = grid.features.shape[1], []
    for index, name in enumerate(changed.parameters):
        new = changed.features[..., index]
        if name in whole.parameters:
            old, own = np.split(whole.features[..., whole.parameters.index(name)], [size], axis=1)
        else:
            old, own = np.zeros_like(new), np.zeros((1, len(corners), new.shape[2]))
        both_closed = (new != new) & (old != old)
        if not ((new == old) | both_closed).all():
            own = _changed_feature(own, old[:, corners], new[:, corners], weights[..., None])
        columns.append((new, own))
    periods = max(len(part) for pair in columns for part in pair)
    joined = [
        np.hstack([np.broadcast_to(part, (periods, *part.shape[1:])) for part in pair]) for pair in columns
    ]
    return np.stack(joined, axis=-1)


def _choice_transitions(own: Any, old: Any, new: Any, corners: np.ndarray, weights: np.ndarray) -> Any:
    """Return one choice's matrix under the counterfactual, with rows for the points.

    `own` is the baseline's matrix with the points. `old` and `new` are those of the grid, before and after
    the change. A point keeps its own row, unless that of a corner has changed: it then interpolates the new
    rows.
    """
    if are_same(old, new):
        return own
    if isinstance(own, ExpressionMatrix) or isinstance(new, ExpressionMatrix):
        raise InputError(
            "it changes transitions that depend on a Parameter, which cannot be carried over to the sample's "
            "exact states. Change the Parameter itself, or name the states with start."
        )
    old, new = old.tocsr(), new.tocsr()
    size, points = old.shape[0], np.repeat(np.arange(len(corners)), corners.shape[1])
    # A corner whose new row is empty has nothing to interpolate.
    weights = _normalised(weights * (np.diff(new.indptr) > 0)[corners], axis=1)
    interpolation = sparse.csr_array((weights.ravel(), (points, corners.ravel())), shape=(len(corners), size))
    has_changed = abs(new - old).sum(axis=1) > _SAME_ROW
    moved = (interpolation @ has_changed) > 0
    rows = own[size:].tocsr() if isinstance(own, ProductMatrix) else own[size:]
    rows = (
        sparse.diags_array(1.0 * ~moved) @ rows[:, :size]
        + sparse.diags_array(1.0 * moved) @ interpolation @ new
    )
    matrix = sparse.vstack([new, rows], format="csr")
    matrix.resize(own.shape)
    return matrix


def _available(
    whole: Arrays, grid: Arrays, changed: Arrays, corners: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the changed model's available choices, followed by the points'. `weights` are by period.

    A choice opens or closes at a point if it does so at the corners that have most of the weight.
    """
    size, n_choices = changed.available.shape[1:]
    opening = 1.0 * changed.available - grid.available  # 1 where a choice opens, and -1 where it closes
    vote = (weights[..., None] * opening[:, corners]).sum(axis=2)
    at_points = np.where(abs(vote) >= 0.5, vote > 0, whole.available[:, size:])
    return np.hstack([np.broadcast_to(changed.available, (len(at_points), size, n_choices)), at_points])


def _transitions(
    whole: Arrays, grid: Arrays, changed: Arrays, corners: np.ndarray, weights: np.ndarray
) -> list[list[Any]]:
    """Return the changed model's transitions by period and choice, with rows for the points."""
    transitions = []
    for period in range(max(len(whole.transitions), len(changed.transitions))):
        by_choice = zip(*(each.transitions_in(period) for each in (whole, grid, changed)), strict=True)
        transitions.append(
            [_choice_transitions(own, old, new, corners, weights) for own, old, new in by_choice]
        )
    return in_one_format(transitions)


def with_observed_points(model: Model, changed_grid: Model) -> Arrays:
    """Return a counterfactual's model on the grid, followed by the baseline's observed points."""
    if changed_grid.horizon != model.horizon:
        raise InputError(
            "it changes the horizon, which cannot be carried over to the sample's exact states. Name the "
            "states with start."
        )
    whole, grid, changed = Arrays.of(model), Arrays.of(on_grid(model)), Arrays.of(changed_grid)
    size = changed_grid.n_states
    corners, weights = corners_of(model)
    weights_by_period = weights[None]
    terminal, possible = changed.terminal, whole.possible
    if terminal is not None:  # nothing leads to a point, so its terminal value is never read
        terminal = np.concatenate([terminal, np.zeros((len(corners), *terminal.shape[1:]))])
    if changed.possible is not None:
        # In each period, only the corners that are possible then count.
        real = real_cells(changed_grid.available, changed_grid.possible).reshape(-1, size, model.n_choices)
        weights_by_period = _normalised(weights * real[:, corners].any(axis=-1), axis=2)
        always = np.ones((len(changed.possible), len(corners)), bool)
        possible = np.hstack([changed.possible, always if possible is None else possible[:, size:]])
    return replace(
        changed,
        transitions=_transitions(whole, grid, changed, corners, weights),
        features=_features(whole, grid, changed, corners, weights_by_period),
        available=_available(whole, grid, changed, corners, weights_by_period),
        terminal=terminal,
        possible=possible,
        states=whole.states,
    )
