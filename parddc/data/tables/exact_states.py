"""The states of a table's rows, when some variables are continuous or covariates, as distinct points."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from parddc.data.columns.coding import Coding, combine
from parddc.data.columns.column import Column
from parddc.data.tables.covariates import covariate_values
from parddc.model.building.formulas import Points
from parddc.model.building.points import with_points
from parddc.model.labels import combination_codes
from parddc.model.limits import check_points, check_size
from parddc.model.model import Model
from parddc.model.states.continuous import grids_of
from parddc.model.states.grid import Grid
from parddc.support.checks import at

_SINGLE_PRECISION = 1e-7  # by which a stored end of the grid may lie outside it


def _numbers(column: Column, grid: Grid) -> np.ndarray:
    """Return each row's value of a continuous variable. One that rounding put past an end moves onto it."""
    column = column.with_encoded_numerals()
    column.refuse(~np.isfinite(column.numbers), "is not a finite number", "Correct the value.")
    within = np.clip(column.numbers, grid.low, grid.high)
    rounded = np.abs(within - column.numbers) <= _SINGLE_PRECISION * np.abs(within)
    return np.where(rounded, within, column.numbers)[column.codes]


def read_points(
    model: Model, columns: Mapping[str | None, Column], codings: Mapping[str | None, Coding]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return each row's state, and the distinct points that the rows show, by variable.

    The points are in ascending order, and point i is given as state `model.n_states + i`. `columns` and
    `codings` are by variable. A variable that is no grid and has no coding is a covariate.
    """
    grids, values = grids_of(model.states), {}
    for name in (name for name in model.states if name != model.hidden):
        column, known = columns[name], model.states[name]
        if name in grids:
            values[name] = _numbers(column, grids[name])
        elif name in codings:
            values[name] = codings[name].values[codings[name].decode(column)].astype(known.dtype)
        else:
            values[name] = covariate_values(column, known)
    codes = combine([pd.factorize(each)[0] for each in values.values()], len(column.codes))
    first = np.unique(codes, return_index=True)[1]
    rank = combination_codes({name: each[first] for name, each in values.items()}, values)
    first = first[np.argsort(rank)]
    points = {name: each[first] for name, each in values.items()}
    return model.n_states + rank[codes], points


def with_rows(
    model: Model, points: dict[str, np.ndarray], period: np.ndarray, state: np.ndarray, table: str
) -> Model:
    """Return the model with the points that `read_points` found, each in the periods that show it.

    `period` and `state` are by row, with the states as `read_points` numbers them. `table` is named in
    errors.
    """
    seen, size = None, len(next(iter(points.values())))
    states = state[:, None] - model.n_states
    if types := model.types:  # each has every point, and the first type's come first
        count = len(types.values)
        points = {name: np.tile(values, count) for name, values in points.items()}
        points[types.name] = np.repeat(types.values, size)
        states = states + size * np.arange(count)
        size *= count
    with at(table):
        check_points(size)
        if model.horizon:
            check_size(model.n_states + size, model.n_choices, model.n_parameters, model.horizon)
            seen = np.zeros((model.horizon, size), bool)
            seen[period[:, None], states] = True
        return with_points(model, Points(points, seen), warn=True)
