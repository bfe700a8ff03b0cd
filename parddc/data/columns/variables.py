"""A column as a variable whose values the model has not listed: numbers, or else text.

A column's levels are its distinct values. Value labels are the text that Stata, SPSS or R attaches to codes.
"""

import numpy as np
import pandas as pd

from parddc.data.columns.column import EXACT, Column


def _as_shown(column: Column) -> Column:
    """Return the column with its value labels in place of its codes, if every value has one."""
    return column.shown if column.read_as != "codes" and column.labelled.all() else column


def _spelled(level: object) -> str:
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def level_names(column: Column) -> list[str]:
    """Return each level as text. A whole number has no decimals, however it is stored."""
    column = _as_shown(column)
    return [_spelled(level) for level in column.levels.tolist()]


def level_numbers(column: Column) -> np.ndarray:
    """Return each level as a number, or NaN. Value labels that are numerals stand for their codes."""
    shown = _as_shown(column)
    return (column if shown.words else shown).numbers


def is_text(column: Column) -> bool:
    """Return whether a column without missing values holds categories, and not numbers.

    It does if any of its distinct values is a word. Where every value has a Stata or SPSS label, the labels
    are judged instead. Otherwise the column is refused if fewer than half of those values are words, since a
    stray word would silently turn numbers into categories.
    """
    shown = _as_shown(column)
    words = np.isnan(shown.numbers)
    if shown is column and 0 < 2 * words.sum() < len(words):
        column.refuse(
            words,
            "is not a number, as most of the column's values are",
            "Correct it, or list it in missing_values. If the values are categories, name them all in words.",
        )
    return bool(words.any())


def level_values(column: Column, as_text: bool) -> np.ndarray:
    """Return each level as a state variable holds it: text, whole numbers, or finite floats."""
    if as_text:
        return np.array(level_names(column), dtype=str)
    numbers = level_numbers(column)
    column.refuse(~np.isfinite(numbers), "is not a finite number", "Correct the value.")
    is_whole = (numbers == np.round(numbers)).all() and (np.abs(numbers) < EXACT).all()
    return numbers.astype(np.int64) if is_whole else numbers


def names_in_order(column: Column, categories: pd.Index | None) -> list[str]:
    """Return the names of the levels: by any `categories`, else by number, else as they first appear."""
    names = level_names(column)
    if categories is not None:
        rank = {_spelled(name).strip(): place for place, name in enumerate(categories.tolist())}
        names.sort(key=lambda name: rank.get(name, len(rank)))
    elif np.isfinite(column.numbers).all():
        names = [names[level] for level in np.argsort(column.numbers, kind="stable")]
    return list(dict.fromkeys(names))
