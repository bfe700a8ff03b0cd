"""Reads any column of the user's table, in the order of the choices that were read from it."""

import numpy as np
import pandas as pd

from parddc.data.columns.column import Column
from parddc.data.columns.variables import level_names, level_numbers
from parddc.data.keys import DataKeys
from parddc.data.rows import SourceRows
from parddc.data.sources.formats import open_table
from parddc.errors import InputError
from parddc.model.model import Model
from parddc.support.checks import as_list
from parddc.support.words import quoted, suggest

_DAYS_IN_A_YEAR = 365.25


def _known_columns(model: Model, keys: DataKeys) -> list[str]:
    """Return names that the table may well have, by which a text file's header is found."""
    names = [*model.states, *model.players, "state", "id", "period"]
    for given in (keys.choice, keys.state, keys.id, keys.period):
        names += given.values() if isinstance(given, dict) else as_list(given or [])
    return list(dict.fromkeys(names))


def table_column(model: Model, rows: SourceRows | None, name: str, variables: list[str]) -> np.ndarray:
    """Return a column as numbers or text, with NaN or "" where it is missing. Dates become years.

    `variables` are the names that a message offers beside the table's own.
    """
    if rows is None or rows.is_long:
        remedy = "" if rows else " For a column of the table, use predict(table).figure(column)."
        raise InputError(f"There is no variable {quoted(name)} to draw. {suggest(name, variables)}{remedy}")
    table = open_table(rows.source, [name, *_known_columns(model, rows.keys)], rows.keys)
    if name not in table.frame:
        options = dict.fromkeys([*variables, *filter(str.isprintable, table.headers)])
        raise InputError(f"There is no variable or column {quoted(name)} to draw. {suggest(name, options)}")
    if len(table.frame) != len(rows.index):
        raise InputError(f"{table.name} has changed since it was read. Predict again.")
    column = Column.of(table, name, rows.keys)
    is_missing, codes = column.missing_rows()[rows.number], column.codes[rows.number]
    if is_missing.all():
        raise InputError(f"{table.name}: the column {quoted(name)} has no values in the rows that were read.")
    if column.is_dates:
        numbers = 1970 + (column.levels - np.datetime64("1970")) / pd.Timedelta(days=_DAYS_IN_A_YEAR)
    else:
        numbers = level_numbers(column)
    if np.isnan(numbers[codes[~is_missing]]).any():
        return np.where(is_missing, "", np.array(level_names(column))[codes])
    return np.where(is_missing, np.nan, numbers[codes])
