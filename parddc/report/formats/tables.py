"""Defines tables, and writes them as text, CSV, LaTeX and HTML. It also writes strict JSON.

Cells hold values, not strings: CSV gets every digit, and the other forms round each row to suit the
narrowest interval in it.
"""

import csv
import io
import json
import math
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from rich.cells import cell_len

from parddc.errors import InputError
from parddc.report.formats.escape import for_csv, for_latex, for_terminal
from parddc.support.notebook import html_block, html_paragraph, html_table

WIDTH = 100  # characters of a line on a terminal
_NAME_WIDTH = 28  # that a table keeps for names, however wide its other columns are
_LATEX_CELL = 200  # characters; TeX cannot measure a table that is metres wide
FORMATS = ("text", "json", "csv", "latex")
_SHRINK = (
    r"\providecommand{\resizebox}[3]{#3}%",
    r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
)
_EXPONENT = re.compile(r"e([+-]\d+)")


class Interval(NamedTuple):
    """Two endpoints. A mark, such as "*", is printed after its endpoint and explained in a note."""

    low: float
    high: float
    marks: tuple[str, str] = ("", "")


@dataclass(frozen=True)
class Printed:
    """Numbers that are already rounded, such as "(0.21)". They are set as numbers are, and not as words."""

    text: str


Cell = str | float | Interval | Printed | None


@dataclass(frozen=True)
class Table:
    """Holds rows of cells under `columns`. `formats` gives a column its own format, such as ".3f".

    A line is drawn above each row whose number is in `rules`.
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    title: str = ""
    notes: Sequence[str] = ()
    formats: Mapping[str, str] = field(default_factory=dict)
    rules: Collection[int] = ()

    def cells(self) -> list[list[str]]:
        """Return the rows as they are printed, before any escaping."""
        printed = []
        for row in self.rows:
            widths = [cell.high - cell.low for cell in row if isinstance(cell, Interval)]
            # A row shows a fiftieth of its narrowest interval.
            step = min((width / 50 for width in widths if 0 < width < math.inf), default=None)
            pairs = zip(self.columns, row, strict=True)
            printed.append([_cell(cell, self.formats.get(column), step) for column, cell in pairs])
        return printed

    def textual(self) -> list[bool]:
        """Return which columns hold words, and so are set flush left."""
        return [any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.columns))]


def _number(value: float, step: float | None) -> str:
    """Return a value with enough digits to show a difference of `step`."""
    if step is None or not math.isfinite(value):
        return f"{value:.4g}" if abs(value) < 1e4 or abs(value) >= 1e9 else f"{value:.0f}"
    decimals = math.ceil(-math.log10(step))
    if decimals <= 6 and abs(value) < 1e7:
        return f"{value:z.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(abs(value))) + 1 if value else 1
    return f"{value:.{min(max(digits, 2), 7)}g}"


def rounded(cell: Cell, step: float | None) -> str:
    """Return a cell as a table prints it, with enough digits to show a difference of `step`."""
    return _cell(cell, None, step)


def _cell(cell: Cell, spec: str | None, step: float | None) -> str:
    """Return any cell as text, in the format `spec` if there is one, and otherwise to within `step`."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, Printed):
        return cell.text
    if isinstance(cell, Interval):
        # The far end of a wide interval needs fewer decimals than its row.
        sizes = (min(abs(end), cell.high - cell.low) for end in cell[:2])
        steps = (max(step, size / 1000) if step and math.isfinite(size) else step for size in sizes)
        low, high = (
            _cell(end, spec, own) + mark for end, own, mark in zip(cell[:2], steps, cell.marks, strict=True)
        )
        return f"[{low}, {high}]"
    if cell is None or math.isnan(cell):
        return "-"
    if spec:
        return format(cell, spec)
    return str(cell) if isinstance(cell, Integral) else _number(cell, step)


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    """Make text safe for a terminal and wrap it to its width, with these indents."""
    return textwrap.fill(
        for_terminal(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _text(table: Table) -> str:
    """Write a table for a terminal, with its columns aligned."""
    grid = [[for_terminal(cell) for cell in row] for row in (table.columns, *table.cells())]
    widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
    room = max(WIDTH - sum(width + 2 for width in widths[1:]), _NAME_WIDTH)
    if widths[0] > room:  # names that do not fit get a line of their own
        widths[0] = max((cell_len(row[0]) for row in grid if cell_len(row[0]) <= room), default=0)
    left = table.textual()
    lines = [paragraph(table.title)] if table.title else []
    for i, row in enumerate(grid):
        if cell_len(row[0]) > widths[0]:
            lines.append(row[0])
            row[0] = ""
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = (
            cell + gap if flush else gap + cell for cell, gap, flush in zip(row, gaps, left, strict=True)
        )
        lines.append("  ".join(padded).rstrip())
        if i == 0 or i in table.rules:
            lines.append("-" * (sum(widths) + 2 * len(widths) - 2))
    return "\n".join(lines + [paragraph(note, rest="  ") for note in table.notes])


def _csv_value(cell: Any) -> object:
    if isinstance(cell, str):
        return for_csv(cell)
    return "" if cell is None or math.isnan(cell) else cell


def _csv(table: Table) -> str:
    """Write a table as CSV, without title, notes or marks. A column of intervals becomes two."""
    paired = [any(isinstance(row[i], Interval) for row in table.rows) for i in range(len(table.columns))]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(
        for_csv(column + end)
        for column, pair in zip(table.columns, paired, strict=True)
        for end in (("_low", "_high") if pair else ("",))
    )
    for row in table.rows:
        values: list[Any] = []
        for cell, pair in zip(row, paired, strict=True):
            values += cell[:2] if isinstance(cell, Interval) else [cell] * (1 + pair)
        writer.writerow(map(_csv_value, values))
    return out.getvalue().removesuffix("\n")


def _latex_number(text: str) -> str:
    """Set a printed number or interval as mathematics. A missing one becomes a dash."""
    if not text:
        return ""
    if text == "-":
        return "--"
    text = re.sub(r",(?=\d)", "{,}", text)  # between thousands
    for old, new in (("*", "^{*}"), ("!", "^{!}"), ("%", r"\%"), ("inf", r"\infty"), (", ", r",\ ")):
        text = text.replace(old, new)
    return "$" + _EXPONENT.sub(lambda match: rf"{{\times 10^{{{int(match[1])}}}}}", text) + "$"


def _latex_words(text: str) -> str:
    return for_latex(text if len(text) <= _LATEX_CELL else text[:_LATEX_CELL] + "...")


def _latex(table: Table) -> str:
    """Write a `table` environment, which needs booktabs. With graphicx, it shrinks to fit the page."""
    lines = [r"\begin{table}[htbp]", r"\centering\footnotesize\setlength{\tabcolsep}{4pt}"]
    if table.title:
        lines.append(rf"\caption{{{for_latex(table.title)}}}\smallskip")
    alignment = "".join("l" if flush else "r" for flush in table.textual())
    lines += [*_SHRINK, rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    lines += [" & ".join(map(_latex_words, table.columns)) + r" \\", r"\midrule"]
    for index, (row, printed) in enumerate(zip(table.rows, table.cells(), strict=True)):
        if index in table.rules:
            lines.append(r"\midrule")
        pairs = zip(row, printed, strict=True)
        cells = (_latex_words(text) if isinstance(cell, str) else _latex_number(text) for cell, text in pairs)
        lines.append(" & ".join(cells) + r" \\")
    lines += [r"\bottomrule", r"\end{tabular}}"]
    if table.notes:
        notes = map(for_latex, table.notes)
        lines += [r"\par\smallskip\parbox{\linewidth}{" + "\n".join(notes) + "}"]
    return "\n".join([*lines, r"\end{table}"])


def html(table: Table, folded: bool = False) -> str:
    """Return a table with its title and notes as HTML. One that is `folded` opens on a click on its title."""
    flush_left = table.textual()
    rows = [
        [
            for_terminal(text) if isinstance(cell, str) else "–" if text == "-" else text.replace("-", "−")
            for cell, text in zip(row, printed, strict=True)
        ]
        for row, printed in zip(table.rows, table.cells(), strict=True)
    ]
    parts = [html_table(rows, [for_terminal(name) for name in table.columns], flush_left, table.rules)]
    parts += [html_paragraph(for_terminal(note), small=True) for note in table.notes]
    title = for_terminal(table.title)
    if folded:
        return "\n".join([f"<details><summary>{escape(title)}</summary>", *parts, "</details>"])
    return "\n".join([html_paragraph(title, bold=True), *parts] if title else parts)


def for_notebook(tables: Table | Sequence[Table]) -> str:
    """Return one table or several as a notebook shows them."""
    return html_block(*map(html, [tables] if isinstance(tables, Table) else tables))


def check_format(format: str, allowed: Sequence[str] = FORMATS) -> None:
    """Refuse an unknown format."""
    if format not in allowed:
        raise InputError(f"format must be one of {', '.join(allowed)}, but it is {format!r}.")


def render(tables: Table | Sequence[Table], format: str = "text") -> str:
    """Write one table or several as "text", "csv" or "latex", without a final newline."""
    writers = {"text": _text, "csv": _csv, "latex": _latex}
    check_format(format, list(writers))
    return "\n\n".join(map(writers[format], [tables] if isinstance(tables, Table) else tables))


def plain(value: Any) -> Any:
    """Return a value in JSON's own types, with None for every number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, Real) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """Write strict JSON, which has no NaN and no Infinity."""
    return json.dumps(plain(value), indent=2, allow_nan=False)
