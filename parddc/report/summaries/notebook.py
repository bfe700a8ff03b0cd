"""Shows results that have several parts in a notebook."""

from collections.abc import Mapping
from typing import Any

from parddc.inference.diagnostics.findings import Finding
from parddc.report.formats.tables import Table, html
from parddc.report.summaries.answers import answers, closing
from parddc.support.notebook import html_block, html_paragraph, html_table


def summary_html(summary: Mapping[str, Any], headline: str, tables: Mapping[str, Table]) -> str:
    """Return a run's verdict and answers, and its first table. The other tables open on a click."""
    parts = [html_paragraph(headline, bold=True)]
    parts += [html_paragraph(f"Warning: {text}") for text in summary["warnings"]]
    for title, lines in answers(summary):
        parts += [html_paragraph(title, bold=True), html_table(lines)]
    parts += [html_paragraph(text, small=True) for text in closing(summary)]
    return html_block(*parts, *(html(table, folded=index > 0) for index, table in enumerate(tables.values())))


def diagnosis_html(verdict: str, findings: list[Finding]) -> str:
    """Return the verdict above a row for each finding."""
    rows = [
        [status, check, f"{message} Remedy: {remedy}" if remedy else message]
        for check, status, message, remedy in findings
    ]
    return html_block(html_paragraph(verdict, bold=True), html_table(rows))
