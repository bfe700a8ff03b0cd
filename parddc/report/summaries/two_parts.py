"""Words a summary as a command prints it: first all that needs no search, and then the credible sets."""

from collections.abc import Mapping
from typing import Any

from parddc.inference.sets.stored import LEGEND
from parddc.model.labels import GENERAL_QUANTITIES
from parddc.report.formats.intervals import interval, level_text, robust_ends, robust_set_interval
from parddc.report.formats.tables import Cell, Interval, Table, paragraph, render
from parddc.report.summaries.answers import answers, sign_advice
from parddc.report.summaries.ends import end_tables
from parddc.report.summaries.summary import answer_text, lead, opening
from parddc.report.summaries.summary_tables import tables


def before_search(early: Mapping[str, Any]) -> str:
    """Return the verdict, the answers and the posterior's tables, from a summary that has no sets yet."""
    found = tables(early, narrow=True, after_answers=True)
    found.pop("intervals", None)  # it waits for the sets, to show them beside the intervals
    return "\n\n".join([opening(early), *lead(early), *map(render, found.values())])


def _new_answers(summary: Mapping[str, Any], early: Mapping[str, Any]) -> list[str]:
    """Return the lines that the sets add to the answers, and a paragraph on how to read them."""
    blocks = []
    for (title, lines), (_, printed) in zip(answers(summary), answers(early), strict=True):
        if new := [line for line in lines if line not in printed]:
            blocks.append(answer_text(title, new))
    if blocks and not summary["restriction"]:
        meaning = (
            f'"Data alone" is the {level_text(summary["level"])} likelihood set, which assumes neither the '
            "logit's shocks nor a prior over their distribution."
        )
        blocks.append(paragraph(" ".join([meaning, *sign_advice(summary)])))
    return blocks


def _robust_set_table(summary: Mapping[str, Any]) -> Table:
    """Return the robust likelihood sets, beside the robust intervals of the quantities that have one."""
    rows: list[list[Cell]] = [
        [name, interval(robust_ends(quantity["logit"])), interval(robust_ends(quantity)), ends]
        for name, quantity in summary["quantities"].items()
        if name not in GENERAL_QUANTITIES and (ends := robust_set_interval(quantity))
    ]
    notes = [LEGEND] if any(isinstance(row[-1], Interval) and any(row[-1].marks) for row in rows) else []
    if summary["restriction"]:
        notes.append(f"The likelihood set is only that of {summary['restriction']}.")
    columns = ["quantity", "logit interval", "posterior interval", "likelihood set"]
    return Table(columns, rows, f"Robust {level_text(summary['level'])} likelihood sets", notes)


def after_search(summary: Mapping[str, Any], early: Mapping[str, Any]) -> str:
    """Return what the whole `summary` has to add to the text of the `early` one."""
    plain = tables(summary, narrow=True).get("intervals")
    found = [_robust_set_table(summary), *([plain] if plain else []), *end_tables(summary)]
    return "\n\n".join([*_new_answers(summary, early), *(render(table) for table in found if table.rows)])
