"""Columns that say which alternatives were available.

Only the model's `available` closes an alternative, so a column that closes any other gets a warning.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parddc.data.sources.table import RawTable, header_key
from parddc.data.tables.shapes import Long, Others, answers
from parddc.support.words import quoted

_NAMES = re.compile(r"avail|choice ?set|\b(av|avl|can|open|closed|offered|feasible|allowed)\d*\b")
_NEGATIONS = re.compile(r"unavail|\b(not|non|closed)\b")
_CHANCE = 1e-4  # below this, it is no accident that none of a column's rows of one kind is chosen


class Closed(NamedTuple):
    """Lists what a column closes: `alternatives[i]` at the choice numbered `rows[i]`."""

    column: str
    rows: np.ndarray
    alternatives: np.ndarray


def closed_in_long(long: Long, alternatives: np.ndarray, others: Others) -> Iterator[Closed]:
    """Yield the unused columns of yes and no that seem to close alternatives, in a table in the long format.

    Such a column is named for availability, or has an answer that no chosen row gives, beyond what chance
    explains. The answer that the chosen rows give less often is taken to mean closed. `alternatives` has the
    number of each row's alternative.
    """
    choice_of_case = np.zeros(long.case.max() + 1, dtype=np.int64)
    choice_of_case[long.case[long.chosen]] = np.arange(long.chosen.sum())
    for column in others.columns:
        if (numbers := answers(column)) is None:
            continue
        yes, no = numbers[column.codes] == 1, numbers[column.codes] == 0
        closed = no if yes[long.chosen].sum() >= no[long.chosen].sum() else yes
        never_chosen = not closed[long.chosen].any() and (1 - long.chosen.mean()) ** closed.sum() < _CHANCE
        # A column that only marks the chosen rows says nothing of availability.
        is_marker = (closed != long.chosen).all()
        if _NAMES.search(header_key(column.name)) or (never_chosen and not is_marker):
            yield Closed(column.name, choice_of_case[long.case[closed]], alternatives[closed])


def closed_in_wide(choice: np.ndarray, choices: Sequence[str], others: Others) -> Iterator[Closed]:
    """Yield the columns of yes and no that are named for the availability of one alternative, as av_car is.

    If the header does not name it, it is the commonest of the choices never made where the column says no.
    """
    for column in others.read([name for name in others.names if _NAMES.search(header_key(name))]):
        if (numbers := answers(column)) is None:
            continue
        header = header_key(column.name)
        means_closed = 1 if _NEGATIONS.search(header) else 0
        rows = np.flatnonzero(numbers[column.codes] == means_closed)
        words = f" {header} "
        named = [
            j for j, name in enumerate(choices) if f" {header_key(name)} " in words and not name.isdecimal()
        ]
        if len(concerned := named or np.setdiff1d(range(len(choices)), choice[rows]).tolist()):
            commonest = max(concerned, key=np.bincount(choice, minlength=len(choices)).__getitem__)
            yield Closed(column.name, rows, np.full(len(rows), commonest))


def point_out(table: RawTable, column: str, choice: str, place: str) -> None:
    """Say that a column closes a `choice` that the model leaves open at this `place`."""
    table.notes.append(f"did not use {quoted(column)}, which seems to say what is available")
    logging.getLogger("parddc").warning(
        "%s: the column %s seems to say that %s is not available in some rows, as at %s. The model allows it "
        "there, and the estimates will too. Make the column a state variable, and close the choice with the "
        "model's `available`. If the column means something else, drop it to end this message.",
        table.name,
        quoted(column),
        quoted(choice),
        place,
    )
