"""From the rows of a table to a `Panel`: its clusters, and what its weights mean.

`rows` holds arrays with an entry for each choice: the fields of `_Rows` in `parddc/data/tables/panel.py`. Its
"weight" is the row's count times the user's weight.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from parddc.data.columns.coding import combine
from parddc.data.columns.column import Column
from parddc.data.keys import DataKeys
from parddc.data.panel import Panel


def are_survey_weights(rows: Mapping[str, np.ndarray], keys: DataKeys) -> bool:
    """Return whether the weights scale their units, where frequency weights would count copies.

    Unless the user has said which, fractions are taken for survey weights, since copies come whole.
    """
    if not keys.weight:
        return False
    if keys.rescale_weights is not None:
        return keys.rescale_weights
    counted = rows["count"] > 0
    weights = rows["weight"][counted] / rows["count"][counted]
    return not np.allclose(weights, weights.round(), rtol=1e-12, atol=0)


def unit_numbers(rows: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each row's unit, counting only the units that have some weight."""
    has_weight = np.bincount(rows["unit"], rows["weight"]) > 0
    return (np.cumsum(has_weight) - 1)[rows["unit"]]


def weighted_by_unit(rows: Mapping[str, np.ndarray]) -> slice | np.ndarray:
    """Return an index of the rows that have some weight, unit by unit. That is the order of a `Panel`."""
    if rows["weight"].all() and not (np.diff(rows["unit"]) < 0).any():
        return slice(None)
    kept = np.flatnonzero(rows["weight"])
    return kept[np.argsort(rows["unit"][kept], kind="stable")]


def _clusters(
    columns: Sequence[Column], position: np.ndarray, unit: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Return each unit's cluster, and refuse a unit that lies in several.

    `position` and `unit` have each row's place in the `columns` and its unit. `starts` has each unit's first
    row.
    """
    codes = combine([column.identities()[position] for column in columns], len(position))
    strays = codes != codes[starts][unit]
    if strays.any():
        raise columns[0].error_at_rows(
            position[strays],
            "is another cluster than in the same unit's first row",
            "A cluster holds whole units. Give each unit one cluster, such as its first.",
        )
    return codes[starts]


def panel_of(
    rows: Mapping[str, np.ndarray],
    moving: np.ndarray | None,
    has_ids: bool,
    clusters: Sequence[Column],
    keys: DataKeys,
    is_needed: bool = False,
) -> Panel | None:
    """Return the rows as a `Panel`, with each unit's cluster, copies and survey weight.

    Returns None if there are no ids, clusters or survey weights, since pooled counts then say as much, unless
    the panel `is_needed`. `moving` numbers the rows whose unit is seen a period later. It is None if that is
    not known.
    """
    survey = are_survey_weights(rows, keys)
    if not (has_ids or clusters or survey or is_needed):
        return None
    moves_on = np.zeros(len(rows["unit"]), dtype=bool)
    if moving is not None:
        moves_on[moving] = rows["weight"][moving + 1] > 0
    unit = unit_numbers(rows) if has_ids else np.cumsum(rows["weight"] > 0) - 1
    rows = {**rows, "unit": unit, "moves_on": moves_on}
    kept = weighted_by_unit(rows)
    rows = {name: values[kept] for name, values in rows.items()}

    unit, weight = rows["unit"], rows["weight"]
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    stated = weight / rows["count"]  # the column of weights alone
    copies: np.ndarray = np.ones(len(starts))
    scale = np.ones(len(starts))
    if survey:
        scale = np.add.reduceat(weight * stated, starts) / np.add.reduceat(weight, starts)
    if not has_ids:
        copies = rows["count"] if survey else weight
    elif keys.weight and not survey:
        # A frequency that changes within a unit cannot count copies of it. It counts that unit's choices.
        steady = np.isclose(np.minimum.reduceat(stated, starts), np.maximum.reduceat(stated, starts), atol=0)
        copies = np.where(steady, stated[starts], 1.0)
    return Panel(
        **{name: rows[name] for name in ("unit", "period", "state", "choice", "weight", "moves_on")},
        cluster=_clusters(clusters, rows["position"], unit, starts) if clusters else np.arange(len(starts)),
        copies=copies,
        scale=scale,
        timed=moving is not None,
        has_ids=has_ids,
        clustered_by=" and ".join(column.name for column in clusters),
    )
