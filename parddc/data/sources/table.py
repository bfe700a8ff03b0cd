"""Finds the wanted columns in the header of a table of any format, and holds their cells."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from parddc.data.keys import ColumnNumber
from parddc.errors import InputError
from parddc.support.words import listing, memory, quoted, suggest

TEXT = pd.ArrowDtype(pa.string())  # the type of a text file's cells
HEADER_ROWS = 200  # the header is looked for in this many rows
MAX_ROWS = 200_000_000
BYTES_A_ROW = 200  # peak memory of loading, measured on a shuffled panel of five columns

Loader = Callable[[list[int]], pd.DataFrame]  # returns the columns at these positions


@dataclass
class RawTable:
    """Cells as the file holds them, without its empty rows."""

    name: str
    headers: list[str]  # every column of the source
    frame: pd.DataFrame  # the wanted columns that exist, indexed by the row that a message should name
    positions: dict[str, int]  # of those columns among the headers
    delimiter: str | None = None
    value_labels: dict[str, dict[float | str, str]] = field(default_factory=dict)  # by column and code
    calendars: dict[str, str | None] = field(default_factory=dict)  # the unit that a column's dates count
    zoneless: Collection[str] = ()  # the columns of times in UTC whose author's time zone is not known
    notes: list[str] = field(default_factory=list)  # for the description of what was read


def folded(name: object) -> str:
    """Return `name` without what differs between people typing it: letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def header_key(name: object) -> str:
    """Return the form in which headers are compared. R writes "bus id" as bus.id, and Stata as bus_id."""
    return re.sub(r"[ ._]+", " ", folded(name).strip("\"'# \ufeff"))


def header_score(cells: Sequence[object], wanted: Collection[str]) -> int:
    """Return how many of the `wanted` names a row holds."""
    names = {header_key(name) for name in wanted if not isinstance(name, ColumnNumber)}
    return len({header_key(cell) for cell in cells} & names)


def locate(source: str, headers: Sequence[str], wanted: Collection[str]) -> dict[str, int]:
    """Return the position of each wanted column that exists. Refuse a name that two columns fit."""
    keys = [header_key(header) for header in headers]
    numbered = all(key.isdecimal() for key in keys)  # as a DataFrame's columns may be, in any order
    positions: dict[str, int] = {}
    for name in wanted:
        if isinstance(name, ColumnNumber) and not numbered:
            positions |= {name: int(name)} if int(name) < len(headers) else {}
            continue
        key = header_key(name)
        alike = [i for i, other in enumerate(keys) if other == key]
        found = [i for i in alike if headers[i] == name] or alike
        if len(found) > 1:
            raise InputError(
                f"{source}: columns {' and '.join(str(i + 1) for i in found[:2])} "
                f"({listing([headers[i] for i in found[:2]])}) could both be {quoted(name)}. Rename one."
            )
        if found:
            positions[name] = found[0]
    return positions


def is_numeral(cell: object) -> bool:
    """Return whether a cell spells a number, with either decimal mark."""
    return bool(re.fullmatch(r"\s*[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?\s*", str(cell)))


def by_number(wanted: Collection[str], header: bool | None, best: Sequence[object]) -> bool:
    """Return whether columns go by number alone: not even the `best` row for a header has a wanted name."""
    names = [name for name in wanted if not name.isdecimal()]
    numbers = any(isinstance(name, ColumnNumber) for name in wanted)
    return header is False or (numbers and not header_score(best, names))


def first_data_row(source: str, rows: Sequence[Sequence[object]], header: bool | None) -> int:
    """Return where the data start among a table's first `rows`.

    Titles and headers are told by holding no number, and no cell that recurs in the same column further down.

    `header` is the user's word on whether there is one, or None.
    """
    if header is False or not rows:
        return 0
    first = next((i for i, row in enumerate(rows) if any(map(is_numeral, row))), 0)
    below = {(j, cell) for row in rows[first:] for j, cell in enumerate(row) if str(cell).strip()}
    first = next((i for i, row in enumerate(rows[:first]) if below & {*enumerate(row)}), first)
    cells = [str(cell).strip() for cell in rows[first]]
    if header is None and not first and len(cells) > 2 and cells == [str(i) for i in range(len(cells))]:
        raise InputError(
            f"{source} starts with {', '.join(cells[:3])}, which may be the columns' numbers or a row of "
            "data. Set header = true for the first, or header = false for the second."
        )
    return first or int(bool(header))


def _empty_rows(frame: pd.DataFrame) -> np.ndarray:
    """Return which rows have nothing but blank cells."""
    empty = np.ones(len(frame), dtype=bool)
    for _, column in frame.items():
        if not empty.any():
            break
        cells = column[empty] if not empty.all() else column
        blank = cells.isna().to_numpy()
        if cells.dtype == TEXT:
            cells = cells.str.strip()
        if cells.dtype.kind in "OU":
            blank = blank | cells.isin(["", " "]).to_numpy(dtype=bool)
        empty[empty] = blank
    return empty


def select(source: str, headers: list[str], n_rows: int, wanted: Collection[str], load: Loader) -> RawTable:
    """Load the wanted columns, and the others only if that is needed to tell whether a row is empty.

    `source` names the table in messages. `load` returns the columns at some positions among the `headers`.
    """
    if n_rows > MAX_ROWS:
        raise InputError(
            f"{source} has {n_rows:,} rows, past the limit of {MAX_ROWS:,}: reading them would need about "
            f"{memory(n_rows * BYTES_A_ROW)} of memory. Sum them into counts by state and choice."
        )
    positions = locate(source, headers, wanted)
    if not positions:
        return RawTable(source, headers, pd.DataFrame(), positions)
    distinct = sorted(set(positions.values()))
    frame = load(distinct)
    if _empty_rows(frame).any():
        named = [i for i, header in enumerate(headers) if header.strip()]
        frame = frame[~_empty_rows(load(named))]
    loaded = dict(zip(distinct, (cells for _, cells in frame.items()), strict=True))
    frame = pd.DataFrame({name: loaded[i] for name, i in positions.items()}, copy=False)
    return RawTable(source, headers, frame, positions)


def from_one(frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` with its rows numbered from 1, as Stata, R and spreadsheets show them."""
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def pick(source: str, parts: str, scores: dict[str, int], sheet: str | None) -> str:
    """Return which of a file's `parts`, such as "sheets", holds the data.

    That is the one that `sheet` names, or else the one with the highest score. A tie is refused if its score
    is above 1.
    """
    if sheet is not None:
        if sheet in scores:
            return sheet
        if alike := [name for name in scores if folded(name) == folded(sheet)]:
            return alike[0]
        raise InputError(f"{source} has no {quoted(sheet)} among its {parts}. {suggest(sheet, scores)}")
    if not scores:
        raise InputError(f"{source} holds no {parts}.")
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]] > 1:
        raise InputError(
            f"{source}: the {parts} {listing(best)} could each hold the data. Choose one, as in "
            f"sheet = {quoted(best[0])}."
        )
    return best[0]
