"""From the rows of a panel to `Histories`."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from parddc.data.columns.column import Column
from parddc.data.histories import Histories
from parddc.data.tables.roles import Roles
from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import POOLED
from parddc.support.words import plural, quoted


def check_units(model: Model, roles: Roles, weight: object, table: str) -> None:
    """Refuse a table that does not show which choices are one unit's."""
    reason = POOLED.format(model.hidden)
    if not roles.ids:
        raise InputError(f'{table} has no column of units. {reason} Name that column with id = "...".')
    if len(roles.amounts) > bool(weight):
        raise InputError(
            f"{table} has a column of counts. {reason} If {quoted(roles.amounts[0])} is the number of units "
            f'with a history, set count = false and weight = "{roles.amounts[0]}".'
        )


def id_values(column: Column, positions: np.ndarray) -> list:
    """Return the cells at these positions, as numbers or text."""
    levels = column.levels.take(column.codes[positions])
    if column.is_text:
        return levels.to_pylist()
    return (levels.astype(str) if column.is_dates else levels).tolist()


def unit_histories(
    hidden: str, rows: Mapping[str, np.ndarray], moving: np.ndarray | None, ids: Sequence[Column]
) -> Histories:
    """Return the rows as `Histories`. Refuse a weight that changes within a unit, and warn of gaps.

    `moving` numbers the `rows` whose unit is seen a period later. It is None if that is not known.

    `rows` holds the fields of `_Rows` in `parddc/data/tables/panel.py`, and `hidden` names the type's
    variable.
    """
    moves_on = np.isin(np.arange(len(rows["unit"])), [] if moving is None else moving)
    order = np.argsort(rows["unit"], kind="stable")
    rows = {name: values[order] for name, values in {**rows, "moves_on": moves_on}.items()}
    _, first, unit = np.unique(rows["unit"], return_index=True, return_inverse=True)
    if (differs := rows["weight"] != rows["weight"][first][unit]).any():
        raise ids[0].error_at_rows(
            rows["position"][differs],
            "is a unit whose weight changes",
            f"With {hidden} hidden, a weight belongs to a whole history. Give each unit one.",
        )
    rows = {name: values[rows["weight"] > 0] for name, values in rows.items()}
    _, first, unit = np.unique(rows["unit"], return_index=True, return_inverse=True)
    if moving is not None and (gaps := len(unit) - len(first) - rows["moves_on"].sum()):
        logging.getLogger("parddc").warning(
            "%s: the histories have %s. The likelihood leaves out what the state after one says about %s, "
            "which can bias the estimates. To be safe, end each history at its first.",
            ids[0].table.name,
            plural(gaps, "gap"),
            hidden,
        )
    return Histories(
        hidden=hidden,
        unit=unit,
        period=rows["period"],
        state=rows["state"],
        choice=rows["choice"],
        moves_on=rows["moves_on"],
        weights=rows["weight"][first],
        ids={column.name: id_values(column, rows["position"][first]) for column in ids},
        timed=moving is not None,
    )
