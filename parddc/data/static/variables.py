"""The state variables of a static model: the columns that have one value in each case."""

from contextlib import suppress

import numpy as np

from parddc.data.columns.coding import combine
from parddc.data.columns.column import Column
from parddc.data.columns.variables import is_text, level_names, level_values
from parddc.data.static.long_table import LongTable
from parddc.data.tables.shapes import Others
from parddc.errors import InputError
from parddc.model.labels import PANEL_COLUMNS
from parddc.support.words import quoted

_MOST_CATEGORIES = 200  # text with more values is taken for names or remarks, which make no groups


def _variable_name(column: Column) -> str:
    """Return the column's name, with an underscore after one that panels use for something else."""
    return f"{column.name}_" if column.name in PANEL_COLUMNS else str(column.name)


def _labels(column: Column) -> np.ndarray:
    """Return the levels of a column that names cases: as numbers, unless that would join two of them."""
    numbers = column.numbers
    if np.isfinite(numbers).all() and (not column.is_text or len(np.unique(numbers)) == len(numbers)):
        whole = column.integers()
        return numbers if whole is None else whole
    return np.array(column.levels.tolist() if column.is_text else level_names(column), dtype=str)


def naming_columns(table: LongTable) -> dict[str, np.ndarray]:
    """Return the values that tell cases apart: those of `case`, and of `id` if cases are numbered by unit."""
    ids, columns = ([table.column(name) for name in table.keys.columns(role)] for role in ("id", "case"))
    size = len(table.first)
    if ids and combine([column.identities()[table.first] for column in columns], size).max() < size - 1:
        columns = ids + columns
    return {_variable_name(column): _labels(column)[column.codes[table.first]] for column in columns}


def _by_case(table: LongTable, column: Column) -> np.ndarray | None:
    """Return a column's value in each case, if it has exactly one."""
    if not table.is_by_case(column.codes):
        return None
    if (column.missing_rows() & table.is_open).any():
        table.table.notes.append(f"{quoted(column.name)} has missing values, so it is no state variable")
        return None
    rows = np.empty(len(table.first), np.int64)
    rows[table.case[table.is_open]] = np.flatnonzero(table.is_open)
    column = column.take(rows)
    with suppress(InputError):  # nothing needs the column, so it may hold anything
        as_text = is_text(column)
        if not (as_text and len(column.levels) > _MOST_CATEGORIES):
            return level_values(column, as_text)[column.codes]
    return None


def describing_columns(table: LongTable) -> dict[str, np.ndarray]:
    """Return each case's value in all other columns that have exactly one."""
    keys = table.keys
    named = [*keys.columns("by_alternative"), *keys.columns("cluster")]
    columns = [table.column(name) for name in named if name in table.names]
    columns += Others(table.source, table.table, table.data_keys, table.names, table.kept).columns
    found = {_variable_name(column): _by_case(table, column) for column in columns}
    return {name: values for name, values in found.items() if values is not None and name.isprintable()}
