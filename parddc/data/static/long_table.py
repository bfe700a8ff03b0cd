"""The cases of a table that has a row for each of their alternatives, and the values of its columns.

A case is one choice situation. A column's levels are its distinct values, and a row is open if its
alternative is available.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from parddc.data.columns.coding import first_appearances
from parddc.data.columns.column import Column
from parddc.data.columns.variables import is_text, level_names, level_numbers, names_in_order
from parddc.data.sources.formats import Source, open_table
from parddc.data.sources.table import folded
from parddc.data.static.keys import StaticKeys
from parddc.data.tables.panel import unit_codes
from parddc.data.tables.shapes import answers
from parddc.errors import InputError
from parddc.model.limits import MAX_CHOICES, check_size
from parddc.support.words import listing, plural, quoted, suggest

_ROLES = {  # with what a column in each role holds
    "case": "the cases",
    "alternative": "the alternatives",
    "choice": "the choices",
    "available": "what is available",
    "id": "the units",
    "generic": "an attribute",
    "by_alternative": "an attribute",
    "weight": "the weights",
    "cluster": "the clusters",
}
_OF_CHOSEN_ROWS = ("choice", "weight", "cluster")  # the roles that a table without choices need not fill
_LONG_FORMAT = (
    " A static model needs a row for each alternative of each case. If the table has one row a case, "
    "reshape it first, as with pandas.wide_to_long or Stata's reshape long."
)


def _positions(column: Column, names: Sequence[str]) -> np.ndarray:
    """Return the place of each level among `names`, or -1. Letter case counts only where it must."""
    places = {folded(name): place for place, name in enumerate(names)}
    places |= {name: place for place, name in enumerate(names)}
    return np.array([places.get(name, places.get(folded(name), -1)) for name in level_names(column)], int)


class LongTable:
    """A table whose cases are checked and numbered, in the order in which they first appear.

    The arrays `case`, `alternative` and `is_open` have an entry for each row that is `kept`. `first` has each
    case's first row, and `chosen` its chosen one, or is None if the choices are not read.
    """

    def __init__(self, source: Source, keys: StaticKeys, with_choices: bool = True) -> None:
        self.source, self.keys, self.data_keys = source, keys, keys.for_data()
        roles = [role for role in _ROLES if with_choices or role not in _OF_CHOSEN_ROWS]
        self.names = list(dict.fromkeys(name for role in roles for name in keys.columns(role)))
        self.table = open_table(source, self.names, self.data_keys)
        self._check_columns(roles)
        self._cells = dict(self.table.frame.items())
        self.index = self.table.frame.index  # of all rows
        self.kept = np.ones(len(self.table.frame), bool)
        self._columns: dict[str, Column] = {}

        naming = [*keys.columns("id"), *keys.columns("case")]
        for name in (*naming, keys.alternative):
            self._refuse_missing(name, self.kept, "Fill it in, or remove the case.")
        self.case = unit_codes([self.column(name) for name in naming], len(self.kept), self.table.notes)
        self.is_open = self._open_rows()
        self._settle_missing(with_choices)
        self.first = first_appearances(self.case)
        self._set_alternatives()
        self.chosen = self._chosen_rows() if with_choices else None

    def _check_columns(self, roles: Sequence[str]) -> None:
        """Refuse a table that lacks a column for one of these roles, or has no rows."""
        table = self.table
        for role in roles:
            for name in self.keys.columns(role):
                if name not in table.frame:
                    headers = [h if h.isprintable() else quoted(h) for h in table.headers if h.strip()]
                    hint = _LONG_FORMAT if role == "alternative" else ""
                    raise InputError(
                        f"{table.name} has no column {quoted(name)} for {_ROLES[role]}. Name the right one "
                        f"under {role}. {suggest(name, headers)}{hint}"
                    )
        if table.frame.empty:
            raise InputError(f"{table.name} has a header but no rows of data.")

    def column(self, name: str) -> Column:
        """Return the kept rows of a column."""
        if name not in self._columns:
            self._columns[name] = Column.of(self.table, name, self.data_keys)
        return self._columns[name]

    def _floats(self, name: str) -> np.ndarray | None:
        """Return a column that is plain floats already, which spares finding its distinct values."""
        cells = self._cells[name]
        is_plain = cells.dtype == np.float64 and name not in self.table.value_labels
        return cells.to_numpy() if is_plain and self.keys.missing_values is None else None

    def _missing(self, name: str) -> np.ndarray:
        """Return which rows of a column have no value."""
        cells = self._cells[name]
        is_numeric = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biuf"
        if is_numeric and self.keys.missing_values is None:
            return np.isnan(cells.to_numpy())
        return self.column(name).missing_rows()

    def _refuse_missing(self, name: str, needed: np.ndarray, remedy: str) -> None:
        if (lacking := self._missing(name) & needed).any():
            raise self.column(name).error_at_rows(lacking, "is a missing value", remedy)

    def _says_yes(self, name: str) -> np.ndarray | None:
        """Return which rows of a column say yes, if it holds nothing but yes, no and missing values."""
        cells = self._cells[name].to_numpy()
        is_plain = cells.dtype.kind in "biu" and name not in self.table.value_labels
        if is_plain and cells.min() >= 0 and cells.max() <= 1:
            return cells == 1
        column = self.column(name)
        return None if (marks := answers(column)) is None else np.append(marks, 0)[column.codes] == 1

    def _open_rows(self) -> np.ndarray:
        """Return which rows are available.

        A row that does not say counts as available, so that its missing value is later refused or dropped.
        """
        if not (name := self.keys.available):
            return self.kept
        if (says_yes := self._says_yes(name)) is None:
            raise InputError(
                f"{self.table.name}: the column {quoted(name)} must say whether each alternative is "
                "available, as by 1 and 0 or yes and no, but it holds "
                f"{listing(level_names(self.column(name)), 6)}."
            )
        return says_yes | self._missing(name)

    def _settle_missing(self, with_choices: bool) -> None:
        """Refuse or drop the cases that lack a value. An alternative that is not available needs none."""
        roles = ["available", "generic", "by_alternative", *(_OF_CHOSEN_ROWS if with_choices else ())]
        names = [name for role in roles for name in self.keys.columns(role)]
        lacking = np.any([self._missing(name) for name in names], axis=0) & self.is_open
        incomplete = np.bincount(self.case, lacking) > 0
        if not incomplete.any():
            return
        if self.keys.missing == "refuse" or incomplete.all():
            remedy = 'Fill it in, or set missing = "drop" to leave out every case that lacks a value.'
            for name in names:
                self._refuse_missing(name, self.is_open, "No case is whole." if incomplete.all() else remedy)
        self.table.notes.append(f"left out {plural(incomplete.sum(), 'case')} with missing values")
        self.kept = ~incomplete[self.case]
        self.case, self.is_open = pd.factorize(self.case[self.kept])[0], self.is_open[self.kept]
        self.table, self._columns = replace(self.table, frame=self.table.frame[self.kept]), {}
        self._cells = dict(self.table.frame.items())

    def _categories(self, name: str) -> pd.Index | None:
        kind = self._cells[name].dtype
        return kind.categories if isinstance(kind, pd.CategoricalDtype) else None

    def _set_alternatives(self) -> None:
        """Set `choices` and each row's `alternative`, and refuse one that a case lists twice."""
        column = self.column(self.keys.alternative)
        if self.keys.choices is None:
            self.choices = tuple(names_in_order(column, self._categories(column.name)))
        else:
            self.choices = tuple(map(str, self.keys.choices))
        if not 2 <= len(self.choices) <= MAX_CHOICES:
            raise InputError(
                f"{self.table.name}: there must be 2 to {MAX_CHOICES} alternatives, but there are "
                f"{len(self.choices):,}: {listing(self.choices, 4)}."
            )
        places = _positions(column, self.choices)
        column.refuse(places < 0, "is none of the model's alternatives", f"They are {listing(self.choices)}.")
        self.alternative = places[column.codes]
        check_size(len(self.first), len(self.choices))
        cells = self.case * len(self.choices) + self.alternative
        if np.bincount(cells).max() > 1:
            raise column.error_at_rows(
                pd.Index(cells).duplicated(),
                "is listed twice in its case",
                'If several columns tell cases apart, list them: case = ["person", "task"].',
            )
        if len(self.first) == len(self.case):
            raise InputError(f"{self.table.name} has just one row for each case.{_LONG_FORMAT}")

    def _marked_rows(self) -> np.ndarray:
        """Return which rows are chosen. The column says yes or no, or names the choice on every row."""
        marked = self._says_yes(self.keys.choice)
        # Among alternatives called 0 and 1, only a name is the same throughout each case.
        if marked is not None and not self.is_by_case(marked):
            return marked
        column = self.column(self.keys.choice)
        named = np.append(_positions(column, self.choices), -1)[column.codes]
        if (named[self.is_open] >= 0).all():
            return named == self.alternative
        if marked is None:
            raise InputError(
                f"{self.table.name}: the column {quoted(column.name)} must mark the chosen rows, as by 1 "
                "and 0 or yes and no, or name the chosen alternative. It holds "
                f"{listing(level_names(column), 6)}."
            )
        return marked

    def _chosen_rows(self) -> np.ndarray:
        """Return each case's chosen row. There must be exactly one, and it must be available."""
        marked = self._marked_rows()
        times = np.bincount(self.case[marked], minlength=len(self.first))
        if (times != 1).any():
            raise self.column(self.keys.choice).error_at_rows(
                self.first[times != 1],
                f"begins a case in which {times[times != 1][0]} alternatives are chosen",
                "Each case marks exactly one. Correct the rows, or name the columns that tell cases apart.",
            )
        if (marked & ~self.is_open).any():
            raise self.column(self.keys.alternative).error_at_rows(
                marked & ~self.is_open,
                f"is chosen, but {quoted(self.keys.available)} says that it is not available",
                "Correct the row, or remove the case.",
            )
        chosen = np.empty(len(self.first), np.int64)
        chosen[self.case[marked]] = np.flatnonzero(marked)
        return chosen

    def is_by_case(self, values: np.ndarray) -> bool:
        """Return whether these values, one a row, are constant over the available rows of each case."""
        case, values = self.case[self.is_open], values[self.is_open]
        examples = np.empty(len(self.first), values.dtype)
        examples[case] = values
        return bool((examples[case] == values).all())

    def levels(self, name: str) -> list[str] | None:
        """Return the categories of an attribute in order, or None if it is numbers."""
        if self._floats(name) is not None:
            return None
        column, categories = self.column(name).take(self.is_open), self._categories(name)
        return names_in_order(column, categories) if categories is not None or is_text(column) else None

    def attribute(self, name: str, levels: Sequence[str] | None) -> np.ndarray:
        """Return each row's number, or its place among `levels`. A row that is not available may have NaN."""
        if levels is None and (floats := self._floats(name)) is not None and not np.isinf(floats).any():
            return floats
        column = self.column(name)
        if levels is None:
            by_level, cause, remedy = level_numbers(column), "is not a finite number", "Correct the value."
        else:
            places = _positions(column, levels)
            by_level = np.where(places < 0, np.nan, places)
            cause = "was not in the table that the model was made from, so it has no coefficient"
            remedy = f"The model knows {listing(levels)}."
        values = np.append(by_level, np.nan)[column.codes]
        values[column.missing_rows() | np.isinf(values)] = np.nan
        if (wrong := np.isnan(values) & self.is_open).any():
            raise column.error_at_rows(wrong, cause, remedy)
        return values
