"""From the rows of a table to the names of its units or rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from parddc.data.columns.column import Column
from parddc.data.entries import TableRows, UnitIds
from parddc.data.keys import DataKeys
from parddc.data.tables.design import are_survey_weights
from parddc.data.tables.units import id_values


def entries_of(
    rows: Mapping[str, np.ndarray], cells: np.ndarray, ids: Sequence[Column], keys: DataKeys
) -> UnitIds | TableRows:
    """Return each unit's ids if there are several units, and otherwise the table's rows.

    Whatever has no weight is left out. `rows` holds the fields of `_Rows` in `parddc/data/tables/panel.py`,
    and `cells` has each row's place in the flattened counts.
    """
    has_weight = np.bincount(rows["unit"], rows["weight"]) > 0
    if ids and has_weight.sum() > 1:
        first = np.empty(len(has_weight), np.int64)
        # Assigning in reverse leaves each unit's first row.
        first[rows["unit"][::-1]] = rows["position"][::-1]
        return UnitIds({column.name: id_values(column, first[has_weight]) for column in ids})
    kept = slice(None) if rows["weight"].all() else rows["weight"] > 0
    copies = rows["count" if are_survey_weights(rows, keys) else "weight"]
    places = np.cumsum(np.bincount(cells[kept]) > 0) - 1
    return TableRows(rows["number"][kept], places[cells[kept]], rows["weight"][kept], copies[kept])
