"""Delimited text: find the header and the delimiter, then read the wanted columns as text with Arrow.

pandas' reader would fill a row that is too short with missing values, and neither reader finds a header.
"""

import csv
import re
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from parddc.data.files import read_utf8, reading
from parddc.data.sources.packed import DataFile
from parddc.data.sources.table import (
    HEADER_ROWS,
    RawTable,
    by_number,
    first_data_row,
    header_score,
    is_numeral,
    locate,
    select,
)
from parddc.errors import InputError

DELIMITERS = ",;\t| "
_PREVIEW_BYTES = 2**22
_COMMENTS = ("#", "%")


class _Header(NamedTuple):
    """Says where a text file's header is, and what it holds."""

    row: int  # from 0; without a header, the row before the data
    delimiter: str
    names: list[str]


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line into its cells."""
    line = line.replace("\0", "")
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a line too long to be a header
        return []


def _find_header(lines: list[str], wanted: Collection[str]) -> _Header:
    """Return the row, with its delimiter, that holds most of the wanted names.

    A title may hold them too, as words, so a row whose width the next one shares comes first.
    """
    filled = [row for row, line in enumerate(lines) if line.strip(DELIMITERS)]
    best, best_rank = _Header(0, ",", []), (False, -1, False, 0)
    for delimiter in DELIMITERS:
        rows = [_cells(lines[row], delimiter) for row in filled]
        for row, names, following in zip(filled, rows, [*rows[1:], None], strict=False):
            score = header_score(names, wanted)
            fits = len(names) > 1 and (following is None or abs(len(following) - len(names)) <= 1)
            fits |= score > 1 and delimiter != " " and lines[row].startswith(_COMMENTS)
            # After the score, a mark beats a space. Among rows without a wanted name, the widest wins.
            rank = (fits and score > 0, score, delimiter != " " and fits, 0 if score else len(names))
            if rank > best_rank:
                best, best_rank = _Header(row, delimiter, names), rank
    return best


def _is_data(line: str) -> bool:
    """Return whether a line is neither blank nor a comment."""
    # A cell may start with a comment's mark too, as #N/A does.
    return bool(line.strip(DELIMITERS)) and not re.match(r"\s*[#%]+(\s|\D*$)", line)


def _delimiter(lines: list[str]) -> str:
    """Return the mark that splits the last of these rows most evenly. In a tie, commas may be decimal."""
    rows = [line for line in lines if _is_data(line)][-20:]

    # A mark is ranked by how many rows it gives one width, and then by whether it gives numbers.
    def rank(delimiter: str) -> tuple[int, bool]:
        cells = [_cells(line, delimiter) for line in rows]
        widths = [len(row) for row in cells if len(row) > 1]
        # "1, 2" is parted by its comma, and "1,5 2" by its space.
        whole = not any(cell.endswith(",") or cell.startswith(",") for row in cells for cell in row)
        numbers = sum(is_numeral(cell) for row in cells for cell in row)
        return max(map(widths.count, widths), default=0) * whole, delimiter != "," and numbers > len(rows)

    return max(";\t|, ", key=rank)


def _numbered_header(source: str, lines: list[str], header: bool | None) -> _Header:
    """Return a header of the columns' numbers, in place of whatever stands above the data.

    `header` is the user's word on whether the file has one, or None. A header that is promised may be among
    the comments above the first row, so the start of the data is then inferred as if nothing had been said.
    """
    delimiter = _delimiter(lines)
    filled = [row for row, line in enumerate(lines) if _is_data(line)]
    rows = [_cells(lines[row], delimiter) for row in filled]
    if rows and not header and len(rows[0]) == 1 and lines[filled[0]].startswith("sep="):
        filled, rows = filled[1:], rows[1:]
    commented = bool(filled) and any(line.strip() for line in lines[: filled[0]])
    first = first_data_row(source, rows, None if header and commented else header)
    if first >= len(rows):
        raise InputError(f"{source} has no rows of data.")
    return _Header(filled[first] - 1, delimiter, [str(i) for i in range(len(rows[first]))])


def _uncommented(header: _Header, lines: list[str]) -> _Header:
    """Return the header without a comment's mark before it, which `numpy.savetxt` writes.

    The delimiter of such a header may not be that of the rows.
    """
    line, rows = lines[header.row].strip(), [line for line in lines[header.row + 1 :] if _is_data(line)]
    if not line.startswith(_COMMENTS) or not rows:
        return header
    names = _cells(line.lstrip("#% "), header.delimiter)
    for delimiter in (header.delimiter, _delimiter(rows)):
        if len(_cells(rows[0], delimiter)) == len(names):
            return _Header(header.row, delimiter, names)
    return header  # the mark names a column


def _align(header: _Header, lines: list[str]) -> list[str]:
    """Return the header's names, fitted to the width of the `lines` below it.

    A blank name is added for an empty last column, or for a first one of row names. A blank last name that
    the rows lack is dropped.
    """
    names = header.names
    rows = [_cells(line, header.delimiter) for line in lines if line.strip(DELIMITERS)]
    if not rows:
        return names
    if names and not names[-1].strip() and all(len(row) == len(names) - 1 for row in rows):
        return names[:-1]
    if any(len(row) != len(names) + 1 for row in rows):
        return names
    if not any(row[-1].strip() for row in rows):
        return [*names, ""]
    if len({row[0] for row in rows}) == len(rows):  # R's write.table gives its row names no heading
        return ["", *names]
    return names


def _single_spaces(body: bytes) -> bytes:
    """Turn columns that are aligned with runs of blanks into columns parted by one space."""
    body = body.replace(b"\t", b" ")
    while b"  " in body:
        body = body.replace(b"  ", b" ")
    return body.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _read_rows(text: bytes, header: _Header, comments: str, columns: list[int]) -> pd.DataFrame:
    """Return these columns of the rows under the header, as text, indexed by their row in the file.

    Rows count from 1. One of another width than the header is skipped if it is blank or starts with the mark
    `comments`, and is otherwise an error.
    """
    first, skipped = header.row + 2, []

    def on_other_width(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.strip(DELIMITERS + '"\x1a') and not (comments and row.text.startswith(comments)):
            return "error"
        skipped.append(row.number - first)
        return "skip"

    # Arrow numbers rows only when it reads on one thread.
    blocks = pyarrow.csv.ReadOptions(use_threads=False, block_size=_PREVIEW_BYTES, skip_rows=first - 1)
    blocks.column_names = [str(i) for i in range(len(header.names))]
    form = pyarrow.csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=True)
    form.ignore_empty_lines = False
    form.invalid_row_handler = on_other_width
    kept = dict.fromkeys(map(str, columns), pa.string())
    as_text = pyarrow.csv.ConvertOptions(column_types=kept, include_columns=list(kept))
    table = pyarrow.csv.read_csv(pa.BufferReader(text), blocks, form, as_text)
    rows = first + np.delete(np.arange(len(table) + len(skipped)), skipped)
    return table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(rows)


def _check_quotes(source: str, cells: pd.DataFrame, delimiter: str) -> None:
    """Refuse a quoted value that has swallowed whole rows."""
    whole_row = f"\n(?:[^\n{delimiter}]*[{delimiter}]){{{min(cells.shape[1] - 1, 50)}}}"
    for _, column in cells.items():
        if len(rows := cells.index[column.str.contains(whole_row)]):
            raise InputError(
                f"{source}, row {rows[0]}: a quotation mark opens a value that takes in the rows below it. "
                "Close or remove the mark."
            )


def read_delimited(file: DataFile) -> RawTable:
    """Read the wanted columns of a text file."""
    wanted, keys = file.wanted, file.keys
    text, assumed = read_utf8(file.path, file.name, keys.encoding)
    source = f'{file.name} (taken for Windows-1252, without encoding = "...")' if assumed else file.name
    preview = text[:_PREVIEW_BYTES].split(b"\n", 2 * HEADER_ROWS)
    if len(preview) > 2 * HEADER_ROWS or len(text) > _PREVIEW_BYTES:
        preview.pop()  # not a whole line
    lines = [line.decode() for line in preview]
    header = _find_header(lines[:HEADER_ROWS], wanted)
    if by_number(wanted, keys.header, header.names):
        header = _numbered_header(source, lines, keys.header)
    else:
        header = _uncommented(header, lines)
        header = header._replace(names=_align(header, lines[header.row + 1 :]))
    # Only a file that has comments above its rows has them among and below its rows.
    comments = next((line[:2] for line in lines[: header.row + 1] if line.startswith(("# ", "% "))), "")
    text = (_single_spaces(text) if header.delimiter == " " else text).rstrip(b"\n")
    n_lines = text.count(b"\n") - header.row
    if len(found := locate(source, header.names, wanted)) < 2 or n_lines < 1:
        return RawTable(source, header.names, pd.DataFrame(columns=list(found)), found)

    load = partial(_read_rows, text, header, comments)
    remedy = "Remove notes among the rows, quote any value that holds the delimiter, and close every quote."
    with reading(source, f"text parted by {header.delimiter!r}", remedy):
        table = select(source, header.names, n_lines, wanted, load)
    table.delimiter = header.delimiter
    if b'"' in text and len(table.frame) < n_lines:
        _check_quotes(source, load(list(range(len(header.names)))), header.delimiter)
    return table
