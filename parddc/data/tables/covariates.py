"""The values of covariates in a table's rows, and the model that has states for them.

`points` holds the distinct states that the table shows, by variable, and `point` has each row's place among
them. `rows` holds the arrays of `_Rows` in `parddc/data/tables/panel.py`, by name.
"""

import logging
from collections.abc import Mapping
from typing import cast

import numpy as np

from parddc.data.columns.column import Column
from parddc.data.columns.variables import is_text, level_names, level_values
from parddc.data.sources.table import RawTable, folded, header_key
from parddc.errors import InputError
from parddc.model.building.templates import covering
from parddc.model.labels import describe, variable_values
from parddc.model.model import Model
from parddc.model.states.continuous import covariates_of, fresh_of
from parddc.model.states.covariates import Covariates, count_of, places_among
from parddc.support.words import listed, plural, quoted

_LEAST_PERSISTENCE = 0.2  # a smaller correlation foretells under 4% of the next value's variance
_STANDARD_ERRORS = 4  # so that chance alone gives no warning, even among dozens of covariates


def covariate_values(column: Column, known: np.ndarray) -> np.ndarray:
    """Return each row's value. It is text or a number as the `known` values are, if there are any."""
    tables = {header_key(name): table for name, table in column.keys.labels.items()}
    if labels := {folded(old): new for old, new in tables.get(header_key(column.name), {}).items()}:
        names = [folded(name) for name in level_names(column)]
        unlisted = np.array([name not in labels for name in names])
        column.refuse(unlisted, f"is not in labels.{column.name}", "Translate every value of the column.")
        return variable_values(column.name, [labels[name] for name in names])[column.codes]
    as_text = known.dtype.kind == "U" if len(known) else is_text(column)
    return level_values(column, as_text)[column.codes]


def _check_fixed(name: str, column: Column, values: np.ndarray, rows: Mapping[str, np.ndarray]) -> None:
    """Refuse a covariate that changes within a unit."""
    first = np.empty(rows["unit"].max() + 1, np.int64)
    # Assigning in reverse leaves each unit's first row.
    first[rows["unit"][::-1]] = np.arange(len(values))[::-1]
    changed = np.flatnonzero(values != values[first][rows["unit"]])
    if len(changed):
        earliest = changed[rows["position"][changed].argmin()]
        before = rows["position"][first[rows["unit"][earliest]]]
        raise column.error_at_rows(
            rows["position"][changed],
            f"differs from the same unit's {column.value(before)} in row {quoted(column.rows[before])}",
            f"{name} is a Covariate, which is fixed for a unit. Give each unit one value, such as its first. "
            "If it does change, list its values and state its law, or make it a Covariate(iid=True).",
        )


def _persistence(values: np.ndarray, earlier: np.ndarray) -> float:
    """Return the correlation between the values in the rows `earlier` and in those that follow them.

    Text counts as whether it has its commonest value.
    """
    if values.dtype.kind == "U":
        codes = np.unique(values, return_inverse=True)[1]
        values = codes == np.bincount(codes).argmax()
    pairs = np.array([values[earlier], values[earlier + 1]], float)
    return float(np.corrcoef(pairs)[0, 1]) if np.ptp(pairs, axis=1).all() else 0.0


def point_out_persistence(
    model: Model, points: Mapping[str, np.ndarray], point: np.ndarray, earlier: np.ndarray, table: RawTable
) -> None:
    """Warn if a covariate that is declared iid is correlated with its value a period before.

    `earlier` numbers the rows that are followed by the same unit, one period later.
    """
    if not (model.discount and len(earlier)):
        return
    least = max(_LEAST_PERSISTENCE, _STANDARD_ERRORS / np.sqrt(len(earlier)))
    correlations = {name: _persistence(points[name][point], earlier) for name in fresh_of(model.states)}
    if lasting := [name for name, correlation in correlations.items() if abs(correlation) > least]:
        worst = max(lasting, key=lambda name: abs(correlations[name]))
        table.notes.append(f"took {listed(lasting)} as iid, which the panel does not bear out")
        logging.getLogger("parddc").warning(
            "%s: %s has a correlation of %.2f with its value a period before, but the model's agents expect "
            "a fresh draw. If they foresee such persistence, make it a Grid or list its values, and estimate "
            "its law.",
            table.name,
            worst,
            correlations[worst],
        )


def with_covariates(
    model: Model,
    points: Mapping[str, np.ndarray],
    point: np.ndarray,
    rows: Mapping[str, np.ndarray],
    columns: Mapping[str, Column],
    has_units: bool,
) -> Model:
    """Return the model that has states for the covariates of these rows, and note how many there are.

    `point` has each row's place among the distinct `points`, and `columns` the column of each variable.
    """
    own, table = cast(Covariates, covariates_of(model.states)), next(iter(columns.values())).table
    for name in own.fixed if has_units else ():
        _check_fixed(name, columns[name], points[name][point], rows)
    if not 0 < (total := rows["weight"].sum()) < np.inf:
        raise InputError(f"{table.name}: the counts or weights sum to {total:g}, so there is nothing to fit.")
    seen = own.of_rows(points, np.bincount(point, rows["weight"], count_of(points)))
    for values in filter(None, (seen.fixed, seen.fresh)):
        noun = "combination" if len(values) > 1 else "value"
        table.notes.append(f"{plural(count_of(values), noun)} of {listed(list(values))}")
    return covering(model, seen)


def states_of_points(
    model: Model, points: Mapping[str, np.ndarray], point: np.ndarray, column: Column, position: np.ndarray
) -> np.ndarray:
    """Return each row's state in a model without grids. It is the first type's if that is hidden.

    A row whose values are no state is refused. The message points to its `position` in `column`.
    """
    candidates = np.flatnonzero(model.types.kind == 0) if model.types else np.arange(model.n_states)
    places = places_among({name: model.states[name][candidates] for name in points}, points)[point]
    if (places < 0).any():
        unknown = np.flatnonzero(places < 0)
        values = describe(points, point[unknown[position[unknown].argmin()]])
        raise column.error_at_rows(
            position[unknown],
            f"is chosen at {values}, which `where` leaves out",
            "Correct the row, or `where`.",
        )
    return candidates[places]
