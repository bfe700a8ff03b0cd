"""Recognises tables whose rows are not one choice each: the long format, and counts under another name.

A case is a unit in a period and a state, as far as the table tells these. Without ids or periods one case
holds several choices.

An argument `cases` is a list of arrays with a code for each row: the unit's first, then any periods', and the
state's last. `case` is one code for their combination. A column's levels are its distinct values. A marker is
the column that says which rows are chosen, and a reading is one way to take two columns as the alternatives
and their marker.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from parddc.data.columns.coding import Coding, combine
from parddc.data.columns.column import Column
from parddc.data.keys import ColumnNumber, DataKeys
from parddc.data.sources.formats import Source, open_table
from parddc.data.sources.table import RawTable, folded, header_key, locate
from parddc.errors import InputError
from parddc.model.limits import MAX_CHOICES
from parddc.support.words import plural, quoted

NAMES_OF_ALTERNATIVES = ("alt", "alternative", "alternatives", "alt id", "altid", "option", "mode")
_NAMES_OF_MARKS = ("choice", "chosen", "choose", "selected", "is chosen", "picked")
_MARKS = {"no": 0, "yes": 1, "n": 0, "y": 1, "f": 0, "t": 1}
# Stata's contract writes _freq, R's table and count write Freq and n, pandas size or 0, and polars len.
_FREQUENCIES = ("freq", "frequency", "frequencies", "fweight")
_COUNTS = (*_FREQUENCIES, "n", "counts", "nobs", "n obs")
_MAYBE_COUNTS = re.compile(
    r"\b(n|size|len|0|freq\w*|fweight|fw|wt|counts?|cnt|tally|total|n?obs\w*|cases|num|number)\b"
)
# A table's layout is judged from its first units, and from about so many of their rows at most.
_SAMPLED_UNITS = 1000
_SAMPLED_ROWS = 100_000
_ENOUGH_CASES = 20  # for the pattern of the rows alone to count as evidence of the long format
_ENOUGH_NAMED_CASES = 4  # where the columns' names point to the long format too
# Past these sizes, only a suspect table is read again in search of the columns that it was grouped by.
_MOST_GROUPED_ROWS = 10**6
_MOST_GROUPED_COLUMNS = 12
_NO_ACCIDENT = 1e-4  # a smaller chance that single choices never repeat in a group is evidence by itself
_SUSPICIOUS = 0.05  # and this one is, beside a column whose name suggests counts


@dataclass(frozen=True)
class Others:
    """Loads, on demand, the columns that have no role. Most tables give no reason to load them."""

    source: Source
    table: RawTable
    keys: DataKeys
    used: list[str]
    keep: np.ndarray  # the rows that are read

    @cached_property
    def names(self) -> list[str]:
        """The headers that have no role, and that are neither blank nor repeated."""
        used = locate(self.table.name, self.table.headers, self.used).values()
        times = Counter(map(header_key, self.table.headers))
        numbered = all(header.isdecimal() for header in self.table.headers)
        return [
            ColumnNumber(header) if numbered else header.strip()
            for i, header in enumerate(self.table.headers)
            if i not in used and header_key(header) and times[header_key(header)] == 1
        ]

    @cached_property
    def columns(self) -> list[Column]:
        return self.read(self.names)

    def read(self, names: list[str]) -> list[Column]:
        """Return those of these columns that can be read, at the rows in `keep`.

        In a column of few values, an empty cell becomes the value "". A column of many values that has an
        empty cell is left out.
        """
        if not names:
            return []
        columns = []
        with suppress(InputError):  # a column that nothing needs may be unreadable
            table = open_table(self.source, [*self.used, *names], self.keys)
            table.notes = self.table.notes
            for name in names if len(table.frame) == len(self.keep) else ():
                with suppress(InputError, KeyError):
                    column = Column.of(table, name, self.keys)
                    if column.codes[self.keep].min() < 0:
                        if len(column.levels) > MAX_CHOICES:
                            continue
                        text = pa.array([*map(str, column.shown.levels.tolist()), ""], pa.large_string())
                        column = replace(column, codes=column.codes % len(text), levels=text)
                    columns.append(column.take(self.keep))
        return columns


def _numbers(column: Column) -> np.ndarray:
    """Return a column's levels as numbers, only to judge what the column is for."""
    try:
        return column.numbers
    except InputError:  # as 1,234 is ambiguous, but a number either way
        return np.full(len(column.levels), 2.0)


def answers(column: Column) -> np.ndarray | None:
    """Return 1 for each level that says yes, 0 for no and NaN for a missing value.

    Returns None if the column holds anything else.
    """
    for spelling in (column.shown, column) if len(column.levels) <= 5 else ():
        numbers = _numbers(spelling).copy()
        for i, word in spelling.words.items():
            numbers[i] = _MARKS.get(folded(word), numbers[i])
        is_answer = np.isin(numbers, (0, 1))
        if is_answer.all() or (is_answer[column.codes] | spelling.missing_rows()).all():
            return numbers
    return None


def _marks(column: Column) -> np.ndarray | None:
    """Return which rows say yes, if all say yes or no."""
    numbers = answers(column)
    return None if numbers is None or np.isnan(numbers).any() else numbers[column.codes] == 1


def _listed(case: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each case, how often its commonest value occurs and how many different values do."""
    pair = combine([case, values], len(case))
    times = np.bincount(pair)
    case_of = np.empty(len(times), dtype=np.int64)
    case_of[pair] = case
    most = np.zeros(case.max() + 1, dtype=np.int64)
    np.maximum.at(most, case_of, times)
    return most, np.bincount(case_of)


@dataclass(frozen=True)
class Long:
    """One reading of a table as the long format, which has a row for each alternative.

    In that format each choice lists an alternative once at most, and marks one as chosen.
    """

    case: np.ndarray
    alternatives: Column
    marker: Column
    chosen: np.ndarray
    named: bool  # whether the user, the headers or the values say what the two columns are

    @cached_property
    def choices(self) -> np.ndarray:
        """The number of choices in each case."""
        return np.bincount(self.case, self.chosen)

    @cached_property
    def _listed(self) -> tuple[np.ndarray, np.ndarray]:
        names = pd.factorize(np.array([folded(level) for level in self.alternatives.levels.tolist()]))[0]
        return _listed(self.case, names[self.alternatives.codes])

    @cached_property
    def fitting(self) -> np.ndarray:
        """Which rows are in a case that has as many chosen rows as listings of its commonest alternative."""
        return (self._listed[0] == self.choices)[self.case]

    @cached_property
    def is_varied(self) -> bool:
        """Whether some alternative is chosen only at times. Otherwise the column just spells the choice."""
        codes = self.alternatives.codes
        return bool(np.intersect1d(codes[self.chosen], codes[~self.chosen]).size)

    def share(self) -> float:
        """Return the share of rows whose case lists two or more alternatives, each once for each choice.

        Rows that are single choices would do that only by chance.
        """
        different = self._listed[1]
        full = (different > 1) & (np.bincount(self.case) == different * self.choices)
        return float((self.fitting & full[self.case]).mean())

    def checked(self, state: np.ndarray) -> Self:
        """Return this reading with its cases split by `state`, or refuse the rows that lack the form."""
        name = quoted(self.alternatives.name)
        if not self.fitting.all():
            case = self.case[self.fitting.argmin()]
            rows = plural((self.case == case).sum(), "row")
            raise self.marker.error_at_rows(
                ~self.fitting,
                f"is in a case of {rows}, {self.choices[case]:.0f} of them chosen",
                f"In the long format, each id, period and state lists an alternative of {name} once, and "
                "marks one as chosen. Correct the rows, or name the id and period that tell cases apart. "
                "If each row is one choice, set alternative = false.",
            )
        by_state = replace(self, case=combine([self.case, state], len(state)))
        if not by_state.fitting.all():
            raise self.alternatives.error_at_rows(
                ~by_state.fitting,
                "has another state than other alternatives of the same choice",
                "The table is in the long format, and a choice is made in one state. Give what differs "
                "between alternatives as a state variable for each, repeated on all the choice's rows.",
            )
        return by_state

    def note(self, available: np.ndarray) -> str:
        """Say what was read. `available` has the number of choices that the model allows at each row."""
        short = self.chosen & (np.bincount(self.case)[self.case] < self.choices[self.case] * available)
        note = f"a row for each {quoted(self.alternatives.name)}, chosen by {quoted(self.marker.name)}"
        if short.any():
            note += (
                f"; the model allows more alternatives than are listed for {plural(short.sum(), 'choice')} "
                "(close them with its `available`)"
            )
        return note


def _readings(
    case: np.ndarray, alternatives: Column, marker: Column, coding: Coding, named: bool
) -> list[Long]:
    """Return the ways to read `marker`: as yes or no, or as the choice repeated on every row of its case.

    `coding` is that of the model's choices, and `named` is as in `Long`.
    """
    found = [] if (marks := _marks(marker)) is None else [marks]
    with suppress(InputError):
        listed, made = coding.guess(alternatives), coding.guess(marker)
        if min(listed.min(), made.min()) >= 0:
            found.append(listed == made)
    return [Long(case, alternatives, marker, chosen, named) for chosen in found]


def _sample(cases: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of some whole cases, and a code for each row's case."""
    rows = np.flatnonzero(cases[0] < _SAMPLED_UNITS)
    if len(rows) > _SAMPLED_ROWS:
        residues = sum(part[rows] for part in cases) % (len(rows) // _SAMPLED_ROWS)
        rows = rows[residues == np.bincount(residues).argmax()]
    return rows, combine([part[rows] for part in cases], len(rows))


def _looks_long(cases: list[np.ndarray], choice: Column, n_choices: int) -> bool:
    """Return whether a sample of cases suggests the long format, from the column of choices alone.

    It does if in most rows' cases the column lists several values equally often, or says yes in one row of
    every 2 to `n_choices`. It also does if every case repeats its commonest value a multiple of `n_choices`
    times.
    """
    rows, case = _sample(cases)
    size = np.bincount(case)
    most, different = _listed(case, choice.codes[rows])
    fits = (different > 1) & (size == most * different)
    if (marks := _marks(choice)) is not None:
        chosen = np.bincount(case, marks[rows])
        fits |= (2 * chosen <= size) & (size <= n_choices * chosen)
    return bool(fits[case].mean() > 0.5 or (len(size) > 2 and not (most % n_choices).any()))


def _candidates(
    case: np.ndarray, choice: Column, amounts: list[Column], coding: Coding, others: Others
) -> Iterator[Long]:
    """Yield each way in which the column of choices and another could list and mark alternatives.

    `amounts` are the columns of counts and weights, which may turn out to be the marker.
    """
    for other in (*amounts, *others.columns):
        if len(other.levels) > 2 * len(coding.values):
            continue
        name, is_amount = header_key(other.name), any(other is amount for amount in amounts)
        if not is_amount:
            words = {*map(folded, other.shown.words.values())}
            holds_choices = case.max() >= 3 and bool(words) and words <= coding.words(other)
            yield from _readings(case, other, choice, coding, name in NAMES_OF_ALTERNATIVES or holds_choices)
        if (marks := _marks(other)) is not None:
            named = is_amount or name in _NAMES_OF_MARKS or header_key(choice.name) in NAMES_OF_ALTERNATIVES
            yield Long(case, choice, other, marks, named)


def _is_alt_and_chosen(long: Long, cases: list[np.ndarray], coding: Coding) -> bool:
    """Return whether the two columns have the long format's usual names, and the rows bear that out.

    In the long format a unit in a period lists its alternatives equally often, or at most once a choice.
    """
    marks = header_key(long.marker.name) == "chosen" and _marks(long.marker) is not None
    lists = header_key(long.alternatives.name) in NAMES_OF_ALTERNATIVES
    if not (marks and lists and coding.guess(long.alternatives).max() >= 0):
        return False
    long = replace(long, case=combine(cases[:-1], len(long.case)))
    size, (most, different) = np.bincount(long.case), long._listed
    evenly = (different > 1) & (size == most * different) & (len(size) >= _ENOUGH_NAMED_CASES)
    once = (most <= long.choices) & (2 * long.choices <= size) & (different <= len(coding.values))
    return bool((evenly | once)[long.case].mean() > 0.9)


def _likely(
    readings: list[Long], cases: list[np.ndarray], choice: Column, coding: Coding, others: Others
) -> Iterator[Long]:
    """Yield the readings that the rows bear out, the best first.

    The state may wrongly differ between a choice's rows. So cases are also told apart without it: by the id
    and period alone, with any other column, or by the order of the rows.
    """
    readings = [long for long in readings if long.is_varied]
    yield from (long for long in readings if long.share() > 0.5 and long.fitting.all())
    n, n_choices = len(choice.codes), len(coding.values)
    further = [[], *([other.codes] for other in others.columns), [np.arange(n) // n_choices]]
    for more in further if readings else ():
        if _looks_long([*cases[:-1], *more], choice, n_choices):
            case = combine([*cases[:-1], *more], n)
            for long in (replace(long, case=case) for long in readings):
                enough = _ENOUGH_NAMED_CASES if long.named else _ENOUGH_CASES
                if len(long.choices) >= enough and long.share() > 0.9:
                    yield long
    yield from (long for long in readings if long.share() > 0.5 or _is_alt_and_chosen(long, cases, coding))


def long_format(
    cases: list[np.ndarray],
    choice: Column,
    alternative: Column | None,
    amounts: list[Column],
    coding: Coding,
    others: Others,
) -> Long | None:
    """Return the table's reading as the long format, or None if each row is one choice.

    `alternative` is the column that the user named for that, if any, and `amounts` are those of counts and
    weights. A table that only seems to be long is refused, with the settings that would decide.
    """
    keys, n_choices = choice.keys, len(coding.values)
    named = alternative or {*map(header_key, others.names)} & {*NAMES_OF_ALTERNATIVES}
    shaped = (_looks_long(parts, choice, n_choices) for parts in (cases, cases[:-1]))
    if keys.alternative is False or not (named or any(shaped)):
        return None
    case = combine(cases, len(choice.codes))
    if alternative:
        readings = _readings(case, alternative, choice, coding, True)
        if not readings:
            coding.decode(alternative)
            raise InputError(
                f"{choice.table.name}: with alternative = {quoted(alternative.name)}, the column "
                f"{quoted(choice.name)} must mark the chosen rows, as by 1 and 0 or yes and no. "
                'Name the right one with choice = "...".'
            )
        long = max(readings, key=lambda reading: reading.fitting.mean())
        if not long.fitting.all():
            long = next(_likely(readings, cases, choice, coding, others), long)
        return long.checked(cases[-1])

    doubtful, readings = None, list(_candidates(case, choice, amounts, coding, others))
    for long in _likely(readings, cases, choice, coding, others):
        if long.named:
            return long.checked(cases[-1])
        # Counts by state, choice and any other yes or no have this form too.
        if not keys.count and "count" not in others.used and long.chosen.sum() >= 4:
            doubtful = doubtful or long
    if doubtful:
        counts = [name for name in others.names if _MAYBE_COUNTS.search(header_key(name))]
        raise InputError(
            f"{choice.table.name} seems to be in the long format, with one row an alternative. If so, set "
            f"alternative = {quoted(doubtful.alternatives.name)} and "
            f"choice = {quoted(doubtful.marker.name)}. "
            + (f"If a row stands for several choices, set count = {quoted(counts[0])}. " if counts else "")
            + "If each row is one choice, set alternative = false."
        )
    return None


def _may_count(column: Column) -> bool:
    """Return whether a column could hold counts: numbers that are not negative, and not just 0 and 1."""
    numbers = _numbers(column)
    return bool(np.isfinite(numbers).all() and numbers.min() >= 0 and not np.isin(numbers, (0, 1)).all())


def _grouped_by(cases: list[np.ndarray], choice: np.ndarray, others: Others) -> str | None:
    """Return the name of a likely column of counts, if the table seems to be the result of grouping.

    The sign of that is that no group of rows repeats a choice, which single choices would soon do. Other
    columns are added to the grouping, from the left, until no choice repeats.
    """
    n = len(choice)
    named = [name for name in others.names if _MAYBE_COUNTS.search(header_key(name))]
    search = n <= _MOST_GROUPED_ROWS and (named or len(others.names) <= _MOST_GROUPED_COLUMNS)
    rows, case = _sample(cases)
    if not search and combine([case, choice[rows]], len(rows)).max() + 1 < len(rows):
        return None
    differ = 1 - ((np.bincount(choice) / n) ** 2).sum()  # the chance that two single choices do
    group, used = combine(cases, n), 0

    def remaining() -> list[Column]:
        return sorted(others.columns, key=lambda column: column.name in named)[used:]

    # Programs write the columns that they group by before those that they compute.
    while combine([group, choice], n).max() + 1 < n:
        if not search or len(remaining()) < 2:
            return None
        column, used = remaining()[0], used + 1
        if len(column.levels) < n:  # else it numbers the rows
            group = combine([group, column.codes], n)
    # The rough chance of no repeat among single choices: each row after its group's first must differ.
    chance = differ ** (n - group.max() - 1)
    is_evident = chance < _NO_ACCIDENT
    if not (is_evident or (named and chance < (_SUSPICIOUS if used else 1))):
        return None
    found = [column for column in remaining() if _may_count(column) and (is_evident or column.name in named)]
    if not found:
        return None
    return min(found, key=lambda column: (column.name not in named, (_numbers(column) % 1).any())).name


def _each_once(state: np.ndarray, choice: np.ndarray) -> bool:
    """Return whether no pair of state and choice repeats, although many states have several rows."""
    n, visited = len(choice), np.count_nonzero(np.bincount(state))
    return (
        max(4, 1.25 * visited) <= n <= visited * (choice.max() + 1)
        and combine([state, choice], n).max() + 1 == n
    )


def _check_uneven(cases: list[np.ndarray], choice: np.ndarray, n_choices: int, others: Others) -> None:
    """Refuse a table that looks like the long format, although no pair of columns could be read as that.

    The sign is that nearly every case has each choice equally often, or one row in `n_choices` with a 1.
    """
    rows, case = _sample(cases)
    choice = choice[rows]
    size, (most, different) = np.bincount(case), _listed(case, choice)
    even = (different == n_choices) & (size == n_choices * most)
    if choice.max() <= 1:
        even |= size == n_choices * np.bincount(case, choice)
    if len(size) >= _ENOUGH_CASES and even.mean() > 0.9:
        raise InputError(
            f"{others.table.name} has {n_choices} rows for each choice, as the long format does. If a row is "
            'one alternative, name their column with alternative = "...", and with choice = "..." the one '
            "that marks the chosen rows. If each row is one choice, set alternative = false."
        )


def check_rows_are_choices(
    cases: list[np.ndarray],
    choice: np.ndarray,
    n_choices: int,
    others: Others,
    has_units: bool,
    is_panel: bool,
) -> None:
    """Refuse what looks like counts under another name, or like a long format that could not be read.

    `choice` has each row's decoded choice. `is_panel` says that each unit and period may have one row only,
    so that the pattern of the rows is no evidence, and only the columns' names are judged.
    """
    sign = ""
    telling = _FREQUENCIES if has_units else _COUNTS
    names = [name for name in others.names if header_key(name).strip() in telling]
    if names and has_units:
        names = [column.name for column in others.columns if column.name in names and _may_count(column)]
    if names:
        name, sign = names[0], f"has a column {quoted(names[0])}"
    elif others.names and not is_panel and (grouped := _grouped_by(cases, choice, others)):
        name, sign = grouped, "never repeats a choice in a group of rows"
    elif others.names and not has_units and _each_once(cases[-1], choice):
        whole = [c.name for c in others.columns if _may_count(c) and not (_numbers(c) % 1).any()]
        name, sign = (whole or others.names)[-1], "lists each state and choice once"
    if sign:
        raise InputError(
            f"{others.table.name} {sign}, as a table of counts does, but no column 'count'. Set count = "
            f"{quoted(name)} if a row stands for that many choices, or count = false if it stands for one."
        )
    if others.keys.alternative is None and (has_units or others.names) and not is_panel:
        for parts in (cases, cases[:-1]):
            _check_uneven(parts, choice, n_choices, others)
