"""One column as its distinct values and a code for each row, so that each value is interpreted once."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from parddc.data.keys import DataKeys
from parddc.data.sources.table import TEXT, RawTable, folded, header_key
from parddc.errors import InputError
from parddc.support.words import plural, quoted

MISSING_VALUES = (".", "NA", "N/A", "#N/A", "<NA>", "NaN", "NaT", "NULL")
_STATA_MISSING = tuple(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")
EXACT = 2**53  # floats hold every whole number below it
_SAMPLED_ROWS = 10_000
_CONTROL_BYTES = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1f]")
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def _grouped(mark: str) -> str:
    """Return a pattern for the whole part of a number with `mark` between its thousands."""
    return rf"^[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+"


def _spelled(values: pd.Index) -> list[str]:
    """Return objects as text. Bytes that differ stay different, and binary ones are given in hexadecimal."""
    if any(isinstance(v, bytes) and _CONTROL_BYTES.search(v.rstrip(b"\0")) for v in values):
        return [f"0x{v.hex()}" if v and isinstance(v, bytes) else str(v or "") for v in values]
    return [v.decode(errors="backslashreplace") if isinstance(v, bytes) else str(v) for v in values]


def _levels(values: pd.Index) -> np.ndarray | pa.Array:
    """Return a column's distinct values as numbers, dates or trimmed and normalised text."""
    if isinstance(values, pd.CategoricalIndex):
        values = pd.Index(values.categories.take(values.codes))
    if values.dtype == object:
        inferred = values.infer_objects()
        if inferred.dtype.kind != "f" or not (abs(inferred) >= EXACT).any():
            values = inferred
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if values.dtype.kind == "M":
        times = pd.DatetimeIndex(values).tz_localize(None).to_numpy()
        days = times.astype("datetime64[D]")
        return days if (days == times).all() else times  # ids may differ in the time of day alone
    if values.dtype.kind in "iuf":
        return values.to_numpy(dtype=np.int64 if values.dtype.kind == "i" else None)
    if pd.api.types.is_string_dtype(values.dtype) and values.dtype != object:
        text = pa.chunked_array(pa.array(values.array)).combine_chunks()
    else:
        text = pa.array(_spelled(values))
    text = text.cast(pa.large_string())
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.utf8_normalize(text, "NFKC")
    return pc.utf8_trim(text, ' \t\n\r"\0\x1a\ufeff\u200b')


def _factorize(cells: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Do what `pandas.factorize` does. Many distinct numerals, as ids are, hash faster as integers."""
    if cells.dtype == TEXT and cells.iloc[:_SAMPLED_ROWS].nunique() > _SAMPLED_ROWS / 2:
        text = pa.array(cells.array)
        with suppress(pa.ArrowInvalid):
            whole = text.cast(pa.int64())
            if not text.null_count and whole.cast(pa.string()).equals(text):
                codes, values = pd.factorize(whole.to_numpy())
                return codes, pd.Index(pd.arrays.ArrowExtensionArray(pa.array(values).cast(pa.string())))
    return pd.factorize(cells)


@dataclass(frozen=True)
class Column:
    """Holds one column of a table as its distinct values, the `levels`, and a code for each row.

    `levels[codes]` is the column. A code of -1 is a cell that holds nothing.
    """

    table: RawTable
    name: str
    keys: DataKeys
    rows: pd.Index  # what a message calls each row
    codes: np.ndarray
    levels: Any  # a NumPy array of numbers or dates, or an Arrow array of text

    @classmethod
    def of(cls, table: RawTable, name: str, keys: DataKeys) -> Self:
        """Factorise the table's column of this name."""
        try:
            codes, values = _factorize(table.frame[name])
        except (TypeError, NotImplementedError):
            raise InputError(f"{table.name}: column {quoted(name)} holds lists, not single values.") from None
        return cls(table, name, keys, table.frame.index, codes.astype(np.int32), _levels(values))

    @property
    def is_text(self) -> bool:
        return isinstance(self.levels, pa.Array)

    @property
    def is_dates(self) -> bool:
        return isinstance(self.levels, np.ndarray) and self.levels.dtype.kind == "M"

    @cached_property
    def labelled(self) -> np.ndarray:
        """Which levels have a value label."""
        labels = self.table.value_labels.get(self.name)
        if not labels or self.is_dates:
            return np.zeros(len(self.levels), dtype=bool)
        return np.array([level in labels for level in self.levels.tolist()], dtype=bool)

    @cached_property
    def shown(self) -> Self:
        """The column as Stata or SPSS shows it: a value's label, or else the value."""
        if not self.labelled.any():
            return self
        labels = self.table.value_labels[self.name]
        text = pd.Index([str(labels.get(level, level)) for level in self.levels.tolist()], dtype=object)
        return replace(self, table=replace(self.table, value_labels={}), levels=_levels(text))

    @property
    def read_as(self) -> str | None:
        """Whether the user wants this column's "labels" or its "codes"."""
        given = self.keys.read_as
        if isinstance(given, dict):
            return {header_key(name): way for name, way in given.items()}.get(header_key(self.name))
        return given

    def with_encoded_numerals(self) -> Self:
        """Return the value labels in place of the codes if all are numerals, as after Stata's `encode`."""
        if self.read_as != "codes" and self.labelled.all() and not self.shown.words:
            return self.shown
        return self

    def take(self, keep: np.ndarray) -> Self:
        """Return the rows in `keep`, of which none may be empty, with only their own levels."""
        codes, used = pd.factorize(self.codes[keep])
        return replace(self, rows=self.rows[keep], codes=codes, levels=self.levels.take(used))

    def value(self, row: int) -> str:
        """Return the cell at position `row`, for a message."""
        if self.codes[row] < 0:
            return "''"
        level = self.levels[self.codes[row]]
        if self.is_text:
            level = level.as_py()
        elif self.is_dates:
            level = str(level)
        value = quoted(level)
        return f"{value} (labelled {self.shown.value(row)})" if self.labelled[self.codes[row]] else value

    def error_at_rows(self, bad: np.ndarray, cause: str, remedy: str) -> InputError:
        """Return the error for the first `bad` row, by a mask or by positions. `cause` follows the value."""
        rows = np.unique(np.arange(len(self.codes))[bad])
        row, others = int(rows[0]), len(rows) - 1
        more = f" (also in {plural(others, 'more row')})" if others else ""
        return InputError(
            f"{self.table.name}, row {quoted(self.rows[row])}, column {quoted(self.name)}: "
            f"{self.value(row)} {cause}{more}. {remedy}"
        )

    def refuse(self, bad: np.ndarray, cause: str, remedy: str) -> None:
        """Raise if any level is `bad`."""
        if bad.any():
            raise self.error_at_rows(bad[self.codes], cause, remedy)

    def missing_rows(self, meaningful: Collection[str] | None = None) -> np.ndarray:
        """Return which rows have no value.

        A column of states or choices has `meaningful` words, such as a choice named NA, which are values. In
        such a column any other value label NA marks its code as missing.
        """
        marks = self.keys.missing_values
        if marks is None:
            marks = [
                mark for mark in MISSING_VALUES + _STATA_MISSING if folded(mark) not in (meaningful or ())
            ]
        words = pa.array(["", *(folded(mark) for mark in marks if isinstance(mark, str))], pa.large_string())
        missing = np.zeros(len(self.levels), dtype=bool) if self.is_text else pd.isna(self.levels)
        has_labels = meaningful is not None and self.read_as != "codes" and self.shown is not self
        for spelling in (self, self.shown) if has_labels else (self,):
            if spelling.is_text:
                missing |= pc.is_in(pc.utf8_lower(spelling.levels), words).to_numpy(zero_copy_only=False)
        if numbers := [mark for mark in marks if not isinstance(mark, str)]:
            missing |= np.isin(self.numbers, numbers)
        return np.append(missing, True)[self.codes]

    def _decimal_mark(self, text: pa.Array) -> str:
        """Return the mark that the column's own numbers show to be decimal. Refuse an ambiguous one.

        A number shows it if its last mark cannot be one between thousands, as in 1,5 or 1.234,5. If none
        does, it is the comma in a file parted by semicolons, and otherwise the point.
        """
        if self.keys.decimal:
            return self.keys.decimal
        numeric = _matches(text, r"^[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?$")
        last = {mark: numeric & _matches(text, f"[{mark}][^.,]*$") for mark in ".,"}
        either = {mark: _matches(text, _grouped(mark) + "$") for mark in ".,"}
        usual, other = ",." if self.table.delimiter == ";" else ".,"
        for mark in (usual, other):
            if (last[mark] & ~either[mark]).any():
                return mark
        self.refuse(
            either[other],
            f"is ambiguous: {other!r} may mark decimals or thousands",
            'Name the decimal mark: decimal = "." or decimal = ",".',
        )
        return usual

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each level as a number, with 0 for false and 1 for true, or NaN."""
        numbers = self._numerals
        if self.is_text and np.isnan(numbers).any():
            truth = pc.index_in(pc.utf8_lower(self.levels), pa.array(["false", "true"], self.levels.type))
            return np.where(np.isnan(numbers), truth.to_numpy(zero_copy_only=False), numbers)
        return numbers

    @cached_property
    def words(self) -> dict[int, str]:
        """The levels that are text but no numerals."""
        if not self.is_text:
            return {}
        at = np.flatnonzero(np.isnan(self._numerals))
        return dict(zip(at.tolist(), self.levels.take(at).to_pylist(), strict=True))

    def integers(self) -> np.ndarray | None:
        """Return the levels to the last digit if the table holds them as integers, and otherwise None."""
        with suppress(pa.ArrowInvalid):
            if self.is_text or self.levels.dtype.kind in "iu":
                levels = self._numerals_tidied() if self.is_text else pa.array(self.levels)
                return levels.cast(pa.int64()).to_numpy()
        return None

    def may_be_rounded(self) -> bool:
        """Return whether the levels are floats too large to hold every whole number."""
        if self.is_text:
            return bool(pc.any(pc.match_substring(self.levels, "E+1"), min_count=0).as_py())  # as Excel saves
        kind = self.levels.dtype
        return kind.kind == "f" and bool((np.abs(self.levels) > 2.0 ** (np.finfo(kind).nmant + 1)).any())

    @cached_property
    def _numerals(self) -> np.ndarray:
        """Each level as a number, or NaN. Text may have a decimal comma, and marks between thousands."""
        if self.is_dates:
            return np.full(len(self.levels), np.nan)
        if not self.is_text:
            return self.levels.astype(float)
        text = self.levels
        if self.keys.decimal == "," or self.table.delimiter == ";" or _matches(text, "[, ]").any():
            spaced = _matches(text, _grouped(" ") + r"([.,]\d*)?$")
            text = pc.if_else(spaced, pc.replace_substring(text, " ", ""), text)
            decimal = self._decimal_mark(text)
            thousands = ".,".replace(decimal, "")
            grouped = _matches(text, _grouped(thousands) + rf"([{decimal}]\d*)?$")
            # Any other use of the thousands mark makes the value no number at all.
            bare, spoilt = (pc.replace_substring(text, thousands, new) for new in ("", "?"))
            text = pc.replace_substring(pc.if_else(grouped, bare, spoilt), decimal, ".")
        valid = pc.if_else(_matches(text, _NUMBER), text, None)
        return valid.cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _numerals_tidied(self) -> pa.Array:
        """Return the text with zero decimals dropped from whole numbers, so that "3.0" is "3"."""
        return pc.replace_substring_regex(self.levels, r"^(-?\d+)[.,]0{1,2}$", r"\1")

    def identities(self) -> np.ndarray:
        """Return a code from 0 for each row, which is equal where the values are: 3.0 is 3, but 03 is not."""
        if not self.is_text:
            return pd.factorize(self.levels)[0][self.codes]
        return self._numerals_tidied().dictionary_encode().indices.to_numpy().astype(np.int64)[self.codes]

    def look_alikes(self) -> list[str]:
        """Return two values, if any, that differ only in case, spacing, leading zeros or punctuation."""
        if not self.is_text:
            return []
        exact = pc.unique(self._numerals_tidied())
        loose = pc.utf8_lower(exact)
        for pattern, plain in ((r"^0+|\s+", ""), ("[‘’`]", "'"), (r"\p{Pd}", "-")):
            loose = pc.replace_substring_regex(loose, pattern, plain)
        codes = loose.dictionary_encode().indices.to_numpy()
        shared = np.flatnonzero(np.bincount(codes)[codes] > 1)
        return exact.filter(codes == codes[shared[0]])[:2].to_pylist() if len(shared) else []
