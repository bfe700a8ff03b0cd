"""Decodes a column's labels or codes into positions among a model's choices or a variable's values.

One rule serves every format. A value may be read by its label: the user's `labels`, or else a name of the
model's. It may also be read by its code, as a number. Words that name every value decide. Otherwise the
two readings must agree wherever both exist, and the message for those that do not names both.

A column's levels are its distinct values. A value label is the text that Stata, SPSS or R attaches to a code,
and `column.shown` has those labels in place of the codes. Private methods give a position for each level, and
-1 where they find none.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from functools import cached_property

import numpy as np
import pandas as pd

from parddc.data.columns.column import EXACT, Column
from parddc.data.rows import InheritedKeys
from parddc.data.sources.table import folded, header_key
from parddc.errors import InputError
from parddc.support.words import listing, quoted, suggest

# Stata stores 0.1 in single precision, and spreadsheets print it with fewer digits.
_RELATIVE_TOLERANCE = 1e-6
_DENIAL = re.compile(r"\b(no|not|non|never|without)\b|n['’]t\b")
_MOST_COMPARED = 10_000  # pairs of a label and a name


def _as_numbers(values: Sequence[object] | np.ndarray) -> np.ndarray:
    return pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(dtype=float)


def _nearest(numbers: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the position in `known` of each number, allowing for rounding, or -1."""
    order = np.argsort(known)
    ordered = known[order]
    at = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, numbers)
    whole = (known == np.round(known)).all()
    slack = 0.0 if whole else _RELATIVE_TOLERANCE * np.abs(ordered[at]) + 1e-12 * np.abs(known).max()
    return np.where(np.abs(numbers - ordered[at]) <= slack, order[at], -1)


def combine(codes: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Number the distinct combinations of several arrays of `codes`, in order of first appearance."""
    combined = np.zeros(size, dtype=np.int64)
    for part in codes:
        combined = pd.factorize(combined * (int(part.max(initial=0)) + 1) + part)[0]
    return combined


def first_appearances(codes: np.ndarray) -> np.ndarray:
    """Return the row in which each code first appears, for codes that are numbered in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def distinct_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a variable's code in each state, and its values: numbers ascending, text as first met."""
    codes, distinct = pd.factorize(values, sort=values.dtype.kind in "biuf")
    return codes, np.asarray(distinct)


def _likeness(label: str, name: str) -> float:
    """Score how well `label` resembles `name`: above a half if it may well mean it, and otherwise 0."""
    label, name = (folded(text).replace("_", " ") for text in (label, name))
    label, name = ({"true": "yes", "false": "no"}.get(text, text) for text in (label, name))
    if bool(_DENIAL.search(label)) != bool(_DENIAL.search(name)):
        return 0.0
    ratio = SequenceMatcher(None, label, name).ratio()
    word_end = r"\b" if len(name) < 4 else ""  # a short name must be a whole word of the label
    within = re.search(rf"\b{re.escape(name)}{word_end}", label) or name.startswith(label)
    return (1 + ratio) / 2 if within or ratio >= 0.7 else 0.0


def _is_encoded(column: Column) -> bool:
    """Return whether the labels are numerals that Stata's `encode` numbered from 1, in text order."""
    labels = column.table.value_labels[column.name]
    if labels != dict(enumerate(sorted(labels.values()), 1)):
        return False
    numbers = _as_numbers(sorted(labels.values()))
    # Bins labelled by their edges look the same, but never put 10 before 2, and seldom step by 1 from 0.
    return bool((np.diff(numbers) < 0).any() or (numbers == np.arange(len(numbers))).all())


@dataclass(frozen=True)
class Coding:
    """Decodes a column into positions among the `values` that it may hold. `decode` is the entry point."""

    noun: str  # in the plural: "choices"
    values: np.ndarray  # numbers, or labels
    first: int | None  # the number that the data give the first value, if the user said
    first_key: str  # the setting of `first`, with {} for its value
    often_counted: bool = False  # true of choices and whole states, which tables often give by position

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The values as numbers, or None unless all are."""
        numbers = self.values.astype(float) if self.values.dtype.kind in "biuf" else _as_numbers(self.values)
        return numbers if np.isfinite(numbers).all() else None

    @cached_property
    def names(self) -> dict[str, int]:
        """The position of each label, however it is typed."""
        if self.numbers is not None:
            return {}
        exact = {str(value): i for i, value in enumerate(self.values)}
        loose = {folded(value): i for value, i in exact.items()}
        return (loose if len(loose) == len(exact) else {}) | exact

    @cached_property
    def counted(self) -> bool:
        """Whether a number in the data is a position, and not itself a value."""
        if self.numbers is None or (self.numbers == np.arange(len(self.values))).all():
            return True
        return self.first is not None and self.values.dtype.kind not in "biuf"

    def words(self, column: Column) -> set[str]:
        """Return the labels that mean something in `column`, folded."""
        return {folded(label) for label in (*self.names, *self._translations(column))}

    def _position(self, label: str) -> int:
        return self.names.get(label, self.names.get(folded(label), -1))

    def _translations(self, column: Column) -> dict[str | float, int]:
        """Return the position that the user's `labels` give each word or number of this column.

        Words are `folded`, so that case and spacing do not matter.
        """
        translations: dict[str | float, int] = {}
        for name, table in column.keys.labels.items():
            if header_key(name) != header_key(column.name):
                continue
            for label, value in table.items():
                position = self._position(value) if isinstance(value, str) else -1
                if position < 0:
                    known = np.arange(len(self.values)) if self.numbers is None else self.numbers
                    position = int(_nearest(_as_numbers([value]), known)[0])
                if position < 0:
                    raise InputError(
                        f"labels.{name}: {quoted(value)} is none of the model's {self.noun}. "
                        f"{suggest(value, map(str, self.values[:1000]))}"
                    )
                number = _as_numbers([label])[0]
                translations[folded(label) if np.isnan(number) else number] = position
        return translations

    def _translated(self, column: Column) -> np.ndarray:
        """Return each level's position by the user's `labels`, or -1."""
        translations = self._translations(column)
        positions = np.full(len(column.levels), -1)
        if not translations:
            return positions
        # True is 1 and false is 0, in the table as in the column.
        for word, truth in (("false", 0.0), ("true", 1.0)):
            if word in translations:
                translations.setdefault(truth, translations[word])
        numbers = column.numbers
        if isinstance(column.levels, np.ndarray) and column.levels.dtype == np.float32:
            # By way of text, so that a single-precision 0.1 equals the user's 0.1.
            numbers = column.levels.astype(str).astype(float)
        for number, position in translations.items():
            if not isinstance(number, str):
                positions[numbers == number] = position
        for i, word in column.words.items():
            positions[i] = translations.get(folded(word), positions[i])
        return positions

    def _named(self, column: Column) -> np.ndarray:
        """Return each level's position by the user's `labels` or the model's names, or -1."""
        positions = np.full(len(column.levels), -1)
        for i, word in column.words.items():
            positions[i] = self._position(word)
        # Among names such as "0", "1" and "2+" a numeral is a name, unless the data are said to count.
        if self.numbers is None and (self.first is None or (positions >= 0).any()):
            numerals = _as_numbers(self.values)
            for position in np.flatnonzero(~np.isnan(numerals)):
                positions[(positions < 0) & (column.numbers == numerals[position])] = position
        translated = self._translated(column)
        return np.where(translated >= 0, translated, positions)

    def _numbered(self, column: Column, numbers: np.ndarray) -> np.ndarray:
        """Return the position that each level's entry in `numbers` stands for, or -1."""
        if self.counted:
            positions = numbers - (self.first or 0)
            fits = (positions == np.round(positions)) & (positions >= 0) & (positions < len(self.values))
            return np.where(fits, positions, -1).astype(np.int64)
        assert self.numbers is not None
        if self.values.dtype.kind != "f" and np.abs(self.numbers).max() >= EXACT:
            # Floats cannot tell such large whole numbers apart, so their digits are compared.
            exact = column.integers()
            known = pd.Index([str(value) for value in self.values])
            return np.full(len(numbers), -1) if exact is None else known.get_indexer(exact.astype(str))
        return _nearest(numbers, self.numbers)

    def _reading(self, column: Column) -> np.ndarray:
        """Return each level's position by name or else by number, or -1, with no check of ambiguity."""
        named = self._named(column)
        return np.where(named >= 0, named, self._numbered(column, column.numbers))

    def guess(self, column: Column) -> np.ndarray:
        """Return each row's likeliest position, or -1. It serves to learn what a column is for."""
        by_label = self._reading(column.shown)
        return np.append(by_label if (by_label >= 0).all() else self._reading(column), -1)[column.codes]

    def _by_number(self, column: Column) -> np.ndarray:
        """Return the positions of the levels that are numbers, and -1 for the others.

        A number that stands for no value is refused. So is a column of positions that seems to count from 1,
        unless the user has said where it starts.
        """
        numbers, n = column.numbers, len(self.values)
        positions, given = self._numbered(column, numbers), ~np.isnan(numbers)
        if not self.counted:
            hint = f"Other codes can be translated under labels.{column.name}."
            if self.values.dtype.kind not in "biuf":
                hint = f"If the data number them instead, set {self.first_key.format(0)} or 1."
            column.refuse(
                given & (positions < 0),
                f"is none of the model's {self.noun}",
                f"They are {listing(self.values)}. {hint}",
            )
            return positions
        column.refuse(given & (numbers != np.round(numbers)), "is not a whole number", "Correct the value.")
        lowest, highest = numbers[given].min(initial=np.inf), numbers[given].max(initial=-np.inf)
        past = highest == n
        lacks_zero = lowest == 1 and highest < n and not isinstance(column.keys, InheritedKeys)
        if self.first is None and lowest >= 1 and (past or lacks_zero):
            remedy = f"If the data count from 1, set {self.first_key.format(1)}"
            column.refuse(
                numbers == (n if past else 1),
                f"is {'past the last' if past else 'the lowest'} of the {self.noun} and there is no 0",
                f"The {self.noun} seem to count from 1, but the model's run from 0 to {n - 1}. {remedy}"
                + ("." if past else f"; if they count from 0, set {self.first_key.format(0)}."),
            )
        first = self.first or 0
        column.refuse(
            given & (positions < 0),
            "is out of range",
            f"The model's {self.noun} run from {first} to {first + n - 1}. Correct the value or enlarge "
            "the model; a code for a missing value belongs in missing_values.",
        )
        return positions

    def _refuse_both(self, column: Column, by_label: np.ndarray, by_code: np.ndarray, remedy: str) -> None:
        """Refuse any level to which the two readings, `by_label` and `by_code`, give different positions."""
        differ = (by_label >= 0) & (by_code >= 0) & (by_label != by_code)
        if differ.any():
            level = column.codes[differ[column.codes].argmax()]
            first, second = (quoted(self.values[reading[level]]) for reading in (by_label, by_code))
            cause = f"means {first} by its label but {second} by its number, among the model's {self.noun}"
            column.refuse(differ, cause, remedy)

    def _resembled(self, shown: Column) -> np.ndarray:
        """Return, by level, the position of the name that its label seems to mean, or -1.

        The label and the name must each be the other's one best match. This serves only to notice that a
        reading by code contradicts the labels.
        """
        positions = np.full(len(shown.levels), -1)
        if not shown.words or len(shown.words) * len(self.names) > _MOST_COMPARED:
            return positions
        if self.numbers is not None:  # as "5 years" does, if every label starts with a value of its own
            starts = [re.match(r"-?\d+(\.\d+)?(?=\D*$)", label) for label in shown.levels.to_pylist()]
            found = self._numbered(shown, np.array([float(m[0]) if m else np.nan for m in starts]))
            return found if found.min() >= 0 and len(set(found)) == len(found) else positions
        likeness = np.array(
            [[_likeness(word, name) for name in self.values] for word in shown.words.values()]
        )
        for i, row in zip(shown.words, likeness, strict=True):
            best = row.argmax()
            is_labels_best = (row == row[best]).sum() == 1
            is_names_best = (likeness[:, best] >= row[best]).sum() == 1
            if row[best] and is_labels_best and is_names_best:
                positions[i] = best
        return positions

    def _plain(self, column: Column) -> np.ndarray:
        """Return each level's position, ignoring value labels. Refuse an unknown or ambiguous level."""
        named, numbers = self._named(column), column.numbers
        every = f"Translate every value of the column under labels.{column.name}."
        if (named >= 0).all():
            positions = named
        else:
            unknown = (named < 0) & np.isnan(numbers)
            if unknown.any():
                label = column.words.get(int(column.codes[unknown[column.codes].argmax()]), "")
                column.refuse(
                    unknown,
                    f"is none of the model's {self.noun}",
                    f"{suggest(label, map(str, self.values[:1000]))} Other names can be translated: "
                    f"labels.{column.name} = {{ {quoted(label)} = {quoted(self.values[0])} }}.",
                )
            by_number = self._by_number(column)
            self._refuse_both(column, named, by_number, every)
            positions = np.where(named >= 0, named, by_number)
            if (named < 0).all():  # true and false, against names such as yes and no
                self._refuse_both(column, self._resembled(column), by_number, every)

        # A text file cannot tell the name "1" from the number 1, but other tables can.
        as_names = column.is_text and not column.words and column.table.delimiter is None
        settled = as_names or self.first is not None or column.read_as == "labels"
        if self.often_counted and not settled and numbers.min() == 0:
            # Numerals that are the model's names could as well be positions from 0, so the two must agree.
            counted = replace(self, first=0)._numbered(column, numbers)
            spelled = _as_numbers(self.values[positions]) == numbers
            if counted.min() >= 0 and spelled.all() and (self._translated(column) < 0).all():
                remedy = (
                    f'Set read_as = "labels" for the first, or {self.first_key.format(0)} for the second.'
                )
                self._refuse_both(column, positions, counted, remedy)
        return positions

    def _with_value_labels(self, column: Column) -> np.ndarray:
        """Return each level's position, by its value label or by its code. Refuse an ambiguous one.

        The user's `labels` decide if they cover all value labels or all codes. Otherwise the value labels are
        used if each has a reading, and else the codes, which no label may contradict.
        """
        shown, name = column.shown, column.name
        remedy = (
            f'Set read_as.{name} = "labels" for the first or "codes" for the second. Labels that are not '
            f"the model's can be translated under labels.{name}."
        )
        own_label, own_code = self._translated(shown), self._translated(column)
        if whole := [own for own in (own_label, own_code) if own.min() >= 0]:
            self._refuse_both(column, whole[0], whole[-1], remedy)
            return whole[0]
        named = np.where(column.labelled, self._named(shown), -1)
        by_label, by_code = np.where(column.labelled, self._reading(shown), -1), self._reading(column)
        # A number in `labels` is a code, unless it is also some value's label.
        coded = (own_code >= 0) & (own_label < 0) & ~np.isin(column.numbers, shown.numbers[column.labelled])
        named, by_label = (np.where(coded, own_code, reading) for reading in (named, by_label))

        if by_label.min() >= 0:
            # Numerals may be the model's values by chance, as the edges of bins are. Words are not.
            worded = [i for i in shown.words if named[i] >= 0]
            if by_code.min() >= 0 and (by_label == by_code)[worded].all() and not _is_encoded(column):
                self._refuse_both(column, by_label, by_code, remedy)
            return by_label if named.max() >= 0 else self._plain(shown)
        positions = self._plain(column)
        self._refuse_both(
            column, np.where(by_label >= 0, by_label, self._resembled(shown)), positions, remedy
        )
        if pairs := [
            f"{quoted(shown.levels[i].as_py())} as {quoted(self.values[positions[i]])}"
            for i in np.flatnonzero(column.labelled & (by_label < 0))[:7].tolist()
        ]:
            more = ", ..." if len(pairs) > 6 else ""
            column.table.notes.append(f"by their codes, took {', '.join(pairs[:6])}{more}")
        return positions

    def decode(self, column: Column) -> np.ndarray:
        """Return the position of each row's value, or refuse the column with the cause and a remedy."""
        spellings = (column, column.shown)
        # A table of `labels` that matches nothing in the column is surely a mistake.
        if self.numbers is None and (table := self._translations(column)):
            unused = all(self._translated(spelling).max() < 0 for spelling in spellings)
            if unused and all(self._named(spelling).min() < 0 for spelling in spellings):
                column.refuse(
                    self._named(column) < 0,
                    f"is not in labels.{column.name}, nor is any other value of the column",
                    f"The table translates {listing(table)}. Correct it or remove it.",
                )
        if column.labelled.any() and column.read_as is None:
            return self._with_value_labels(column)[column.codes]
        return self._plain(column.shown if column.read_as == "labels" else column)[column.codes]
