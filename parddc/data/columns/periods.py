"""Periods as points on a line, and the distance at which one follows another."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd

from parddc.data.columns.calendars import Calendar, read_times
from parddc.data.columns.column import EXACT, Column
from parddc.errors import InputError

_USUAL_STEPS = {"month": (1, 3, 6, 12), "week": (1,), "day": (1, 7)}
_OFFSETS_DIFFER = pd.Timedelta(hours=2)  # at most, within one time zone over the years
_FRACTION_TOLERANCE = 0.03  # of a step, for months written as 2020.083


def _spelled_dates(numbers: np.ndarray, gaps: np.ndarray) -> str:
    """Return the setting to suggest for numbers that may spell dates, such as 202012, or else "".

    The sign of those is a jump where a year or a month ends: from 202012 to 202101 is a gap of 89.
    """
    last, lowest = numbers % 100, numbers.min()
    if lowest > 10**7 and last.min() >= 1 and last.max() <= 31 and (gaps >= 64).any():
        months = numbers // 100 % 100
        if months.min() >= 1 and months.max() <= 12:
            return 'date_format = "%Y%m%d" if they are dates, or else period_step = 1'
    if lowest > 100_000 and last.min() >= 1 and last.max() <= 12 and (gaps == 89).any():
        return 'date_format = "%Y%m" if they are years and months, or else period_step = 1'
    if lowest > 100_000 and last.max() <= 53 and np.isin(gaps, (47, 48, 49)).any():
        return 'date_format = "%G%V" if they are years and ISO weeks, or else period_step = 1'
    if lowest > 10_000 and np.isin(numbers % 10, (1, 2, 3, 4)).all() and (gaps == 7).any():
        return "period_step = 1, or if they are years and quarters, write them as 2020Q1"
    return ""


def _in_authors_zone(column: Column, horizon: int | None) -> Column:
    """Return a column of times that R stored without a time zone, as dates if they seem to be midnights.

    For that, no two may be nearest to the same midnight, and all must lie about equally far from theirs.
    Otherwise they stay in UTC. A note in the table says which was assumed.
    """
    times = pd.DatetimeIndex(column.levels)
    days = times.round("D")
    # Times for every period of the horizon start in its first, so they are no midnights of the next day.
    fill_horizon = len(times) == horizon and str(column.keys.first_period)[:10] == str(times.min())[:10]
    one_zone = days.is_unique and np.ptp((days - times).to_numpy()) <= _OFFSETS_DIFFER
    are_midnights = one_zone and not (fill_horizon and days.min() > times.min())
    assumed = "the author's midnights" if are_midnights else "UTC"
    column.table.notes.append(
        f"took the times in {column.name!r} for {assumed}, as they have no time zone "
        "(in R, give them the attribute tzone)"
    )
    return replace(column, levels=days.to_numpy().astype("datetime64[D]")) if are_midnights else column


class Periods:
    """Places a table's rows in time, and finds the length of one period.

    `ticks[column.codes]` is each row's time, counted in `unit` for dates. `step` is one period in ticks, or
    None while that is unknown.

    Ticks are by distinct value of the column. Numbers are their own ticks, and have no `unit`.
    """

    def __init__(self, columns: list[Column], horizon: int | None) -> None:
        columns = [_in_authors_zone(c, horizon) if c.name in c.table.zoneless else c for c in columns]
        self.column, values, counted = read_times(columns)
        step = self.column.keys.period_step
        self.unit: str | None = None
        self.yearly = counted == "year"
        self.offset = 0  # taken off numbers too long for floats
        if values.dtype.kind == "M":
            if isinstance(step, float) and not counted:
                raise self._error(
                    'holds dates, so period_step must be "year", "quarter", "month", "week" or "day"'
                )
            self.calendar = Calendar(values)
            self.unit = counted if isinstance(step, float) else step or self.calendar.usual_unit()
            values = self.calendar.ticks(values, str(self.unit))
        elif isinstance(step, str):
            raise self._error(
                "holds numbers, so period_step must be one too, unless date_format makes them dates"
            )
        elif np.abs(values).max() >= EXACT and (exact := self.column.integers()) is not None:
            self.offset = int(exact.min())
            values = (exact - self.offset).astype(float)
        self.ticks = values
        self.step = 1.0 if isinstance(step, str) else step
        self.whole = bool((values == np.round(values)).all())
        self.doubt = ""  # why the step could not be told

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.column.table.name}: column {self.column.name!r} {cause}.")

    def _infer_step(self, gaps: np.ndarray) -> tuple[float | None, str]:
        """Return the length of a period, or None if `gaps` leave it in doubt, and a setting to suggest.

        For dates it is the smallest gap, if that is also the commonest and a usual length. For numbers it is
        1, if they are whole, do not seem to spell dates, and have that as their smallest gap.
        """
        if self.unit:
            least = gaps.min()
            usual = least in _USUAL_STEPS[self.unit] and np.bincount(gaps.astype(int)).argmax() == least
            return (least if usual else None), 'period_step = "year", "quarter", "month", "week" or "day"'
        if setting := _spelled_dates(self.ticks, gaps):
            return None, setting
        setting = (
            f"period_step = {gaps.min():.6g}, or date_format if the numbers spell dates. If they are a "
            "spreadsheet's or Stata's numbered days, give the column a format of dates there"
        )
        return (1.0 if self.whole and gaps.min() == 1 else None), setting

    def follow(self, gaps: np.ndarray, later: np.ndarray) -> None:
        """Infer the step from the positive `gaps` between units' successive rows, or check a given step.

        `later` has the position of the row that ends each gap, for messages. If the step cannot be told,
        `doubt` gets the error to raise should it be needed.
        """
        if self.step is None and len(gaps):
            self.step, setting = self._infer_step(gaps)
            if self.step is None:
                row = later[[gaps.argmax() if gaps.min() == 1 else gaps.argmin()]]
                cause = "may or may not be one period after the unit's previous row"
                remedy = f"The length of a period cannot be told from the data: set {setting}."
                self.doubt = str(self.column.error_at_rows(row, cause, remedy))
        elif self.step is not None and (early := gaps < self.step - self._slack(self.step)).any():
            raise self.column.error_at_rows(
                later[early],
                f"is less than period_step = {self.step:g} after the unit's previous row",
                "Correct the period or period_step.",
            )

    def _slack(self, step: float) -> float:
        return 0.0 if self.whole else _FRACTION_TOLERANCE * step

    def adjacent(self, gaps: np.ndarray) -> np.ndarray:
        """Return which `gaps` are one period long."""
        if self.step is None:
            return np.zeros(len(gaps), dtype=bool)
        return np.abs(gaps - self.step) <= self._slack(self.step)

    def _origin(self) -> float:
        """Return the tick of the model's period 0, from the key `first_period`."""
        first = self.column.keys.first_period
        if first is None:
            if self.unit is None and self.ticks.min() + self.offset <= 0:
                return 0.0
            lowest = self.ticks == self.ticks.min()
            example = self.column.value(int(lowest[self.column.codes].argmax())).strip("'")
            raise self.column.error_at_rows(
                lowest[self.column.codes],
                "is the earliest period, but the model's periods count from 0",
                "Say what the data call the model's first period, as in "
                f"first_period = {'2020-01-31' if self.unit else example}.",
            )
        if self.yearly and isinstance(first, float) and first in range(1, 10_000):
            first = datetime.date(int(first), 1, 1)
        if isinstance(first, datetime.date) != bool(self.unit):
            if self.unit:
                raise self._error("holds dates, so first_period must be a date, written without quotes")
            raise self._error("holds numbers, so first_period must be one, written without quotes")
        if isinstance(first, datetime.date):
            return self.calendar.ticks(np.array([first], dtype="datetime64[D]"), str(self.unit))[0]
        return first - self.offset

    def within(self, horizon: int) -> np.ndarray:
        """Return each row's period of a finite-horizon model, from 0."""
        if self.doubt:
            raise InputError(self.doubt)
        if self.step is None and self.unit:
            raise self._error('holds dates: give the length of a period, as in period_step = "year"')
        step = self.step or 1.0
        elapsed = self.ticks - self._origin()
        index = np.round(elapsed / step)
        remedy = "Correct the row, first_period or period_step."
        self.column.refuse(
            np.abs(elapsed - index * step) > self._slack(step), "falls between two periods", remedy
        )
        self.column.refuse(
            (index < 0) | (index >= horizon), f"is outside the model's {horizon} periods", remedy
        )
        return index.astype(np.int64)[self.column.codes]
