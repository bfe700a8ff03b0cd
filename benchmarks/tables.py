"""Writes figures as the cells of a Markdown table."""

import math
from collections.abc import Iterable, Mapping, Sequence


def number(value: float) -> str:
    """Return a measured number to three significant digits, with no exponent."""
    if not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.3g}")
    exponent = int(f"{rounded:e}".partition("e")[2])
    return f"{rounded:,.{max(2 - exponent, 0)}f}"


def _cell(value: object) -> str:
    if isinstance(value, Mapping):
        return "{} [{}, {}]".format(*(number(value[key]) for key in ("median", "low", "high")))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return number(value)
    return "–" if value is None else str(value)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table. A cell is text, a number, a truth value, a `timing.spread` or None."""
    lines = [headings, ["---"] * len(headings), *([_cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def table_of_cases(
    heading: str, columns: Mapping[str, str], cases: Mapping[str, Mapping[str, object]]
) -> str:
    """Return a table with a row for each case. `columns` has the heading of each figure to show."""
    rows = ([name, *(figures[key] for key in columns)] for name, figures in cases.items())
    return table([heading, *columns.values()], rows)
