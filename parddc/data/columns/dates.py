"""Dates written as text. Every usual spelling is tried, and two that both fit must agree."""

import re

import numpy as np
import pandas as pd

from parddc.data.columns.column import Column
from parddc.errors import InputError
from parddc.support.words import quoted

_FORMATS = (
    *("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%Y/%m", "%m/%Y"),
    *(
        pattern.replace("M", month)
        for month in ("%b", "%B")
        for pattern in ("%d/M/%Y", "M/%d/%Y", "%Y/M/%d", "%d/M/%y", "M/%Y", "%Y/M", "M/%y")
    ),
)


def _tidy(text: pd.Series) -> pd.Series:
    """Return dates without the time of day, with / between their parts. A quarter becomes its first month."""
    text = text.str.lower().str.replace(r"[t ]\d{1,2}:\d\d.*$", "", regex=True)
    text = text.str.replace(r"^(\d{4})[-/: ]?q([1-4])$", lambda m: f"{m[1]}/{3 * int(m[2]) - 2}", regex=True)
    text = text.str.replace(r"^(\d{4})m(\d\d?)$", r"\1/\2", regex=True)
    text = text.str.replace(r"^(\d\d?)([a-z]{3})(\d{4})$", r"\1/\2/\3", regex=True)  # Stata's 01jan2020
    return text.str.replace(r"[-., /]+", "/", regex=True)


def _parse(text: pd.Series, pattern: str) -> np.ndarray:
    """Parse text by a `strptime` pattern into days, with NaT where it does not fit."""
    if "%z" in pattern:  # the local date counts, and offsets differ between summer and winter
        text = text.str.replace(r"(Z|[+-]\d\d:?\d\d)$", "", regex=True)
    if re.search("%[VWU]", pattern) and not re.search("%[uwaA]", pattern):  # strptime needs a day of the week
        text = text + " 1"
        pattern = pattern.replace("%Y", "%G") + " %u" if "%V" in pattern else pattern + " %w"
    dates = pd.to_datetime(text, format=pattern.replace("%z", ""), errors="coerce")
    return dates.to_numpy().astype("datetime64[D]")


def dates_in_format(column: Column, pattern: str) -> np.ndarray:
    """Return each level of `column` as a date in the user's format."""
    levels = column.levels.to_pylist() if column.is_text else [f"{n:.15g}" for n in column.numbers]
    try:
        dates = _parse(pd.Series(levels, dtype="string"), pattern)
    except ValueError as error:
        raise InputError(f"date_format = {quoted(pattern)} is no format of dates: {error}.") from None
    column.refuse(np.isnat(dates), f"does not fit date_format = {quoted(pattern)}", "Correct either.")
    return dates


def dates_as_written(column: Column, levels: pd.Series) -> np.ndarray:
    """Return a text column's `levels` as dates, or NaT where the spelling that fits most of them fails."""
    codes, spellings = pd.factorize(_tidy(levels))
    text = pd.Series(spellings)
    # To save time, a format is dropped if it fits none of the first 50 spellings.
    tried = [pattern for pattern in _FORMATS if not np.isnat(_parse(text.head(50), pattern)).all()]
    readings = [_parse(text, pattern)[codes] for pattern in tried or _FORMATS[:1]]
    fitting = [dates for dates in readings if not np.isnat(dates).any()]
    for other in fitting[1:]:
        differ = other != fitting[0]
        level = differ.argmax()
        column.refuse(
            differ,
            f"may be {fitting[0][level]} or {other[level]}",
            'No date in the column tells day from month. Give the order, as in date_format = "%d/%m/%Y" or '
            '"%m/%d/%Y" (%y for a year of two digits), with the marks that the file uses.',
        )
    return min(readings, key=lambda dates: np.isnat(dates).sum())
