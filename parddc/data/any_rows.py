"""The rows of any data as a `Panel`, also where they have no units or are only pooled counts."""

import numpy as np

from parddc.data.entries import TableRows
from parddc.data.observed import Data
from parddc.data.panel import Panel


def _single_choices(data: Data, cells: np.ndarray, weight: np.ndarray, copies: np.ndarray) -> Panel:
    """Return a panel with a unit for each of `cells`, which makes that one choice.

    `cells` index the flattened counts. `weight` and `copies` are by unit, as in `Panel`.
    """
    period, state, choice = np.unravel_index(cells, data.counts.reshape(-1, *data.counts.shape[-2:]).shape)
    units = np.arange(len(cells))
    return Panel(
        unit=units,
        period=period,
        state=state,
        choice=choice,
        weight=weight,
        moves_on=np.zeros(len(cells), dtype=bool),
        cluster=units,
        copies=copies,
        scale=weight / copies,
        timed=False,
        has_ids=False,
        clustered_by="",
    )


def counted_rows(data: Data) -> Panel:
    """Return pooled counts as so many copies of units that each make one choice."""
    cells = np.flatnonzero(data.counts)
    counts = data.counts.ravel()[cells]
    return _single_choices(data, cells, counts, counts)


def table_rows(data: Data) -> Panel:
    """Return the data's panel, or else a table's rows in order, or else a row for each cell with a count."""
    if data.panel:
        return data.panel
    if isinstance(rows := data.entries, TableRows):
        return _single_choices(data, np.flatnonzero(data.counts)[rows.cell], rows.weight, rows.copies)
    return counted_rows(data)
