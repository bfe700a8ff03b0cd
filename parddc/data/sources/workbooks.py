"""Excel workbooks, old and new. The faster engine calamine would lose dates before 1900."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from parddc.data.sources.packed import DataFile
from parddc.data.sources.table import (
    HEADER_ROWS,
    RawTable,
    by_number,
    first_data_row,
    from_one,
    header_score,
    pick,
    select,
)
from parddc.support.words import quoted

MAX_WORKBOOK_BYTES = 10**9  # unpacked
_AS_TYPED: dict[str, Any] = {"header": None, "dtype": object, "keep_default_na": False}


def _merged(book: pd.ExcelFile, sheet: str) -> list[tuple[int, int, int]]:
    """Return the first row, the row past the last, and the first column of each merged cell, from 0."""
    if book.engine == "xlrd":
        return [(top, end, left) for top, end, left, _ in book.book.sheet_by_name(sheet).merged_cells]
    from openpyxl.utils import range_boundaries

    # openpyxl lists them only if it keeps an object for every cell, which takes ten times the memory.
    with book.book[sheet]._get_source() as xml:
        spans = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", xml.read())
    return [(top - 1, end, left - 1) for left, top, _, end in (range_boundaries(s.decode()) for s in spans)]


def read_workbook(engine: Literal["openpyxl", "xlrd"], file: DataFile) -> RawTable:
    """Read the sheet that has the wanted columns, from the row that names them."""
    wanted, header = file.wanted, file.keys.header

    def best_row(cells: np.ndarray) -> int:
        return int(np.argmax([header_score(row, wanted) for row in cells[:HEADER_ROWS].tolist()] or [0]))

    # A sheet scores the wanted names that it has. If columns go by number, any table on it scores 2.
    def score(cells: np.ndarray) -> int:
        best = cells[best_row(cells)].tolist() if len(cells) else []
        return 2 * (min(cells.shape) > 1) if by_number(wanted, header, best) else header_score(best, wanted)

    options = {"formatting_info": True} if engine == "xlrd" else {}  # which include the merged cells
    with pd.ExcelFile(file.path, engine, engine_kwargs=options) as book:
        tops = pd.read_excel(book, None, nrows=HEADER_ROWS, **_AS_TYPED)
        scores = {name: score(top.to_numpy()) for name, top in tops.items()}
        sheet = pick(file.name, "sheets", scores, file.keys.sheet)
        cells = pd.read_excel(book, sheet, **_AS_TYPED).to_numpy(copy=True)
        merged = _merged(book, sheet)
    source = f"{file.name}, sheet {quoted(sheet)}"
    first = best_row(cells) + 1
    headers = [str(cell) for cell in cells[first - 1]] if len(cells) else []
    if by_number(wanted, header, headers):
        first = first_data_row(source, cells[:HEADER_ROWS].tolist(), header)
        headers = [str(i) for i in range(len(headers))]
    # A merged cell holds its value in its first row alone, but means it for all.
    for top, end, left in merged:
        if first <= top < len(cells) and left < cells.shape[1]:
            cells[top:end, left] = cells[top, left]
    rows = from_one(pd.DataFrame(cells, dtype=object)).iloc[first:]
    return select(source, headers, len(rows), wanted, lambda columns: rows.iloc[:, columns])
