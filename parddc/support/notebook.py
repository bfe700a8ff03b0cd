"""Pieces of HTML for a notebook. All text is escaped, and kept from being read as mathematics."""

from collections.abc import Collection, Iterable, Sequence
from html import escape

_CELL = "padding:.15em .6em;vertical-align:top;text-align:{};white-space:{}"
_RULE = "border-top:1px solid;"


def html_paragraph(text: str, small: bool = False, bold: bool = False) -> str:
    """Return a paragraph. `small` suits a note under a table."""
    style = "margin:.3em 0;max-width:60em;" + "font-size:85%;" * small + "font-weight:bold;" * bold
    return f'<p style="{style}">{escape(text)}</p>'


def html_table(
    rows: Iterable[Sequence[str]],
    columns: Sequence[str] = (),
    flush_left: Sequence[bool] | None = None,
    rules: Collection[int] = (),
) -> str:
    """Return a table of printed cells, by default all flush left. A line lies above each row in `rules`.

    `columns` are the headings, and `flush_left` says for each column whether it is flush left or right.
    """

    def line(cells: Sequence[str], tag: str, style: str) -> str:
        parts = []
        for cell, is_left in zip(cells, flush_left or [True] * len(cells), strict=True):
            own = _CELL.format(*(("left", "normal") if is_left else ("right", "nowrap")))
            parts.append(f'<{tag} style="{style}{own}">{escape(cell)}</{tag}>')
        return f'<tr style="background:none">{"".join(parts)}</tr>'

    head = f"<thead>{line(columns, 'th', '')}</thead>" if columns else ""
    body = "\n".join(line(row, "td", _RULE * (index in rules)) for index, row in enumerate(rows))
    return f'<table style="border-collapse:collapse;margin:.3em 0">{head}<tbody>\n{body}\n</tbody></table>'


def html_block(*parts: str) -> str:
    """Join pieces of HTML. The classes stop both versions of MathJax at a user's dollar signs."""
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(filter(None, parts)) + "\n</div>"
