"""Reads times as numbers or dates, from one column or several, and counts dates in a calendar unit.

A column's levels are its distinct values, and results have an entry for each level.
"""

import datetime
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from parddc.data.columns.coding import combine
from parddc.data.columns.column import Column
from parddc.data.columns.dates import dates_as_written, dates_in_format
from parddc.data.sources.table import folded
from parddc.errors import InputError
from parddc.support.words import listing, quoted

_MONTHS_IN = {"year": 12, "half": 6, "quarter": 3, "month": 1}
_LETTERS = {"h": "half", "q": "quarter", "m": "month", "w": "week"}
_COLUMN_NAMES = {
    "year": r"year|\byr\b|^y+$",
    "half": "half|semester",
    "quarter": "quarter|qtr|^q$",
    "month": "month|^(m|mm|mo|mon|mth)$",
    "week": "week|^(w|wk)$",
    "day": "day|^dd?$",
}


def _in_year(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each date's year, counted from 1970, and its day, counted from 1 January."""
    years = dates.astype("datetime64[Y]")
    return years.astype(np.int64), (dates - years).astype(np.int64)


class Calendar:
    """Counts dates in a unit, with weeks as the data's own `dates` have them."""

    def __init__(self, dates: np.ndarray) -> None:
        self.dates = dates
        years, days = _in_year(dates)
        # Stata's weeks start anew each 1 January, and the 52nd takes the days left over. Others add a 53rd.
        self.weeks_restart = not (days % 7).any() and np.ptp(dates.astype(np.int64) % 7) > 0
        self.long_years = np.unique(years[days == 364])

    def usual_unit(self) -> str:
        """Return the unit that the dates seem to count: "month", "week" or "day".

        It is months if all dates are the same day of their month, or the last day of a month that is too
        short. It is weeks only for those that restart each year, as Stata's do.
        """
        months = self.dates.astype("datetime64[M]")
        day = (self.dates - months).astype(int)
        if (((self.dates + 1).astype("datetime64[M]") != months) | (day == day.max())).all():
            return "month"
        return "week" if self.weeks_restart else "day"

    def ticks(self, dates: np.ndarray, unit: str) -> np.ndarray:
        """Return each date as a count of `unit`s: days, weeks, months, quarters, halves or years.

        The count rises by one from each to the next, and is near 0 at the start of 1970.
        """
        if unit in _MONTHS_IN:
            ticks = dates.astype("datetime64[M]").astype(np.int64) // _MONTHS_IN[unit]
        elif unit == "day":
            ticks = dates.astype(np.int64)
        elif self.weeks_restart:
            years, days = _in_year(dates)
            # A year has 52 weeks, or 53 if the data show its 365th day.
            week = np.minimum(days // 7, 51 + np.isin(years, self.long_years))
            ticks = 52 * years + np.searchsorted(self.long_years, years) + week
        else:  # 1 January 1970 was a Thursday, and weeks start on Monday
            ticks = (dates.astype(np.int64) + 3) // 7
        return ticks.astype(float)


def _starts(column: Column, years: np.ndarray, parts: np.ndarray, unit: str) -> np.ndarray:
    """Return the first day of part number `parts`, from 1, of each of the `years`.

    `unit` says what the parts are, such as "quarter". Both arrays are by level of `column`, which errors
    name.
    """
    most = 53 if unit == "week" else 12 // _MONTHS_IN[unit]
    column.refuse(
        ~np.isin(years, np.arange(10_000)), "has no whole year from 0 to 9999", "Correct the value."
    )
    column.refuse(
        ~np.isin(parts, np.arange(1, most + 1)), f"has no {unit} from 1 to {most}", "Correct the value."
    )
    january, passed = (years.astype(np.int64) - 1970).astype("datetime64[Y]"), parts.astype(np.int64) - 1
    if unit == "week":
        return january.astype("datetime64[D]") + 7 * passed
    return (january.astype("datetime64[M]") + _MONTHS_IN[unit] * passed).astype("datetime64[D]")


def _unit_of(column: Column) -> str | None:
    """Return the calendar unit that a column's name suggests, if any."""
    name = folded(column.name).replace("_", " ")
    starts = {unit: m.start() for unit, pattern in _COLUMN_NAMES.items() if (m := re.search(pattern, name))}
    return min(starts, key=starts.__getitem__, default=None)  # "week of year" is a week


def _part_numbers(column: Column) -> np.ndarray:
    """Return each level of a column of years or their parts as a number. It may be spelled "Jan" or "Q1"."""

    def numbers(column: Column) -> np.ndarray:
        found = column.numbers.copy()
        for i, word in column.words.items():
            lettered = re.fullmatch(r"[hqmw](\d\d?)", folded(word))
            month = pd.to_datetime(word[:3], format="%b", errors="coerce").month
            found[i] = int(lettered[1]) if lettered else month
        return found

    by_label = numbers(column.shown)
    return numbers(column) if np.isnan(by_label).any() or column.read_as == "codes" else by_label


def _joined(columns: list[Column]) -> tuple[Column, np.ndarray, str]:
    """Join the columns of a year and its parts. Return one column, its levels' dates, and their unit."""
    first, step = columns[0], columns[0].keys.period_step
    units = [_unit_of(column) for column in columns]
    # Columns whose names say nothing take the usual units that are left, in order.
    usual: list[str | None] = ["year", "month", "day"]
    if len(columns) != 3:
        usual = ["year", step if isinstance(step, str) else None]
    spare = iter([unit for unit in usual if unit not in units])
    by_unit = {unit or next(spare, None): column for unit, column in zip(units, columns, strict=True)}
    parts = sorted(map(str, by_unit.keys() - {"year"}))
    if len(parts) != len(columns) - 1 or parts not in (["day", "month"], *([u] for u in _LETTERS.values())):
        raise InputError(
            f"{first.table.name}: the columns {listing([column.name for column in columns])} must be a year "
            "and its half, quarter, month or week, or a year, a month and a day. If their names do not tell, "
            'list the year first and set period_step, as in period_step = "month".'
        )
    codes = combine([column.codes for column in columns], len(first.codes))
    rows = pd.Series(codes).drop_duplicates().index  # the first of each combination
    text = [" ".join(column.value(row).strip("'") for column in columns) for row in rows]
    name = ", ".join(column.name for column in columns)
    joined = replace(first, name=name, codes=codes, levels=pa.array(text, pa.large_string()))
    numbers = {unit: _part_numbers(column)[column.codes[rows]] for unit, column in by_unit.items()}
    dates = _starts(joined, numbers["year"], numbers[parts[-1]], parts[-1])
    if "day" in numbers:
        # A day that its month lacks lands in another month, and so is refused.
        days = dates + np.where(np.isin(numbers["day"], np.arange(1, 32)), numbers["day"] - 1, -1).astype(int)
        joined.refuse(
            days.astype("datetime64[M]") != dates.astype("datetime64[M]"), "is no date", "Correct it."
        )
        dates = days
    return joined, dates, parts[0]


def _written(column: Column) -> tuple[np.ndarray, str | None]:
    """Return the levels of a text column as dates, with NaT where that fails, and the unit that they count.

    The unit is None unless all are spelled as one of 2020h1, 2020q1, 2020m1 and 2020-W01 is.
    """
    text = column.levels.to_pandas().astype("string")
    text = text.str.replace(r"^([qQ]\d)[-/ ]?(\d{4})$", r"\2\1", regex=True)
    found = text.str.extract(r"^(\d{4})[-/: ]?([hqmwHQMW])(\d\d?)$").fillna("")
    years, letters, parts = found[0], found[1], found[2]
    unit, unlike = _LETTERS.get(letters[0].lower()), letters.str.lower() != letters[0].lower()
    if not unit or (unlike.any() and unit in ("quarter", "month")):  # which may stand among other spellings
        return dates_as_written(column, text), None
    column.refuse(unlike.to_numpy(dtype=bool), f"is not spelled as {quoted(text[0])} is", "Correct it.")
    dates = _starts(column, years.to_numpy(dtype=float), parts.to_numpy(dtype=float), unit)
    # A capital W marks ISO weeks, which start on a Monday and not on 1 January.
    if (letters == "W").all():
        iso = pd.to_datetime(years + " " + parts + " 1", format="%G %V %u", errors="coerce")
        if not iso.isna().any():
            dates = iso.to_numpy().astype("datetime64[D]")
    return dates, unit


def _numbers_or_dates(column: Column) -> tuple[np.ndarray, str | None]:
    """Return a column's levels as numbers or dates, and the unit that the dates count, if known."""
    keys = column.keys
    if column.is_dates:
        return column.levels.astype("datetime64[D]"), column.table.calendars.get(column.name)
    if keys.date_format and column.table.calendars.get(column.name) != "year":
        return dates_in_format(column, keys.date_format), None
    numbers = column.numbers
    bad = ~np.isfinite(numbers)
    if bad.any() and column.is_text:
        dates, unit = _written(column)
        if not np.isnat(dates).any():
            return dates, unit
        # Blame the levels that fail under the better reading, as numbers or as dates.
        bad = min(bad, np.isnat(dates), key=np.count_nonzero)
    column.refuse(
        bad,
        "is no number or date like those of the other rows",
        'Correct it, or give the spelling of dates, as in date_format = "%d/%m/%Y".',
    )
    as_dates = keys.period_step == "year" or isinstance(keys.first_period, datetime.date)
    if as_dates and np.isin(numbers, np.arange(1000, 3000)).all():
        return _starts(column, numbers, np.ones(len(numbers)), "year"), "year"
    return numbers, None


def _by_labels(column: Column) -> bool:
    """Return whether to read periods by their value labels, in place of their codes.

    Unless the user has said which, labels are used if they are times that do not rise evenly with the codes.
    The codes would then disorder the periods, or hide a gap.
    """
    if column.read_as or not column.labelled.all():
        return column.read_as == "labels"
    try:
        times = _numbers_or_dates(column.shown)[0].astype(float)
    except InputError:
        return False
    order = np.argsort(column.numbers)
    time_per_code = np.diff(times[order]) / np.diff(column.numbers[order])
    return (
        bool(len(time_per_code)) and not 0 < time_per_code.max() < 1.5 * time_per_code.min()
    )  # months differ a little in length


def read_times(columns: list[Column]) -> tuple[Column, np.ndarray, str | None]:
    """Return the column of periods, its levels as numbers or dates, and the dates' unit, if known."""
    if len(columns) > 1:
        return _joined(columns)
    column = columns[0].shown if _by_labels(columns[0]) else columns[0]
    return column, *_numbers_or_dates(column)
