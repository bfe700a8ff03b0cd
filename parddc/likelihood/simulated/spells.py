"""Decides when simulated units begin and end, and which of their periods a panel shows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parddc.data.any_rows import table_rows
from parddc.data.entries import UnitIds
from parddc.data.observed import Data
from parddc.data.panel import Panel
from parddc.model.limits import check_panel_size
from parddc.model.model import Model

_ROUNDING = 1e-9  # relative: a weight this near a whole number is taken for it


class Spells(NamedTuple):
    """Lists stretches of consecutive periods, each simulated from a given state. Results keep that order."""

    begin: np.ndarray  # the first period of each; 0 with an infinite horizon
    length: np.ndarray

    @property
    def first_rows(self) -> np.ndarray:
        """Where each spell begins among the results."""
        return np.cumsum(self.length) - self.length

    @property
    def periods(self) -> range:
        """The periods from the first to the last that any spell has."""
        return range(self.begin.min(), (self.begin + self.length).max())

    def under_way(self, period: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the spells that have this period, and its row among the results for each."""
        spells = np.flatnonzero((self.begin <= period) & (period < self.begin + self.length))
        return spells, self.first_rows[spells] + period - self.begin[spells]


class SampleLayout(NamedTuple):
    """Holds the spells that copy a sample, and the rows of their results that the sample shows."""

    spells: Spells
    state: np.ndarray  # in which each spell begins
    unit: np.ndarray  # of each spell
    shown: np.ndarray
    labels: dict[str, np.ndarray]  # the columns id and period, where the sample has them
    design: dict[str, np.ndarray]  # the columns weight and cluster, likewise


def _whole_or_one(values: np.ndarray) -> np.ndarray:
    """Return these as numbers of copies, or ones if any is no whole number."""
    is_whole = np.allclose(values, values.round(), rtol=_ROUNDING, atol=0)
    return values.round() if is_whole else np.ones(len(values))


def _rows_and_times(model: Model, data: Data) -> tuple[Panel, np.ndarray | None]:
    """Return the sample's rows, and their times in periods if no unit has two rows at one time."""
    panel, times = table_rows(data), data.rows.time if data.rows else None
    if model.players:  # a market's rows are those of its first player
        own = panel.period == 0
        units, unit = np.unique(panel.unit[own], return_inverse=True)
        by_row = {
            name: getattr(panel, name)[own] for name in ("period", "state", "choice", "weight", "moves_on")
        }
        by_unit = {name: getattr(panel, name)[units] for name in ("cluster", "copies", "scale")}
        panel = replace(panel, unit=unit, **by_row, **by_unit)
        times = None if times is None else times[own]
    if times is not None and ((np.diff(panel.unit) == 0) & (np.diff(times) == 0)).any():
        times = None
    return panel, times


def _copied_rows(panel: Panel, copies: np.ndarray, repeats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sample's row behind each new one, and its new unit, with `copies` of each unit.

    Within a unit, each of the sample's rows is first repeated as often as `repeats` says.
    """
    rows = np.repeat(np.arange(len(repeats)), repeats)
    sizes, origin = np.bincount(panel.unit[rows]), np.repeat(np.arange(len(copies)), copies)
    unit = np.repeat(np.arange(len(origin)), sizes[origin])
    starts, new_starts = np.cumsum(sizes) - sizes, np.cumsum(sizes[origin]) - sizes[origin]
    return rows[np.arange(len(unit)) + (starts[origin] - new_starts)[unit]], unit


def _ids(data: Data, n_units: int) -> np.ndarray:
    """Return the sample's own ids if one column holds them and no unit was copied, or else numbers."""
    columns = []
    if data.histories:
        columns = list(data.histories.ids.values())
    elif isinstance(data.entries, UnitIds):
        columns = list(data.entries.ids.values())
    return np.array(columns[0]) if len(columns) == 1 and len(columns[0]) == n_units else np.arange(n_units)


def layout_like(model: Model, data: Data) -> SampleLayout:
    """Return spells for units like the sample's.

    A unit that is followed through time is one spell, from its first row to its last. Otherwise each row is a
    spell of one period. Whole frequencies and counts become so many independent copies.
    """
    panel, times = _rows_and_times(model, data)
    copies = _whole_or_one(panel.copies)
    repeats = np.ones(len(panel.unit))
    if times is None:
        repeats = _whole_or_one(panel.weight / (copies * panel.scale)[panel.unit])
    width = 4 + len(model.states)
    check_panel_size(int(copies[panel.unit] @ repeats), width)
    rows, unit = _copied_rows(panel, copies.astype(int), repeats.astype(int))

    # Each new row belongs to a `spell`, and lies `step` periods after its start.
    spell, step = np.arange(len(rows)), np.zeros(len(rows), int)
    if times is not None:
        spell = unit
        first_times = times[rows][np.flatnonzero(np.diff(unit, prepend=-1))]
        step = np.round(times[rows] - first_times[unit]).astype(int)
    first = np.flatnonzero(np.diff(spell, prepend=-1))
    spells = Spells(panel.period[rows[first]], np.maximum.reduceat(step, first) + 1)
    check_panel_size(int(spells.length.sum()), width)

    labels = {"id": _ids(data, unit[-1] + 1)[unit]} if panel.has_ids else {}
    if times is not None or model.horizon:
        labels["period"] = spells.begin[spell] + step
    weight = (panel.weight / (copies[panel.unit] * repeats))[rows]
    design = {} if np.allclose(weight, 1, rtol=_ROUNDING, atol=0) else {"weight": weight}
    if panel.clustered_by:
        design["cluster"] = panel.cluster[panel.unit[rows]]
    shown = spells.first_rows[spell] + step
    return SampleLayout(spells, panel.state[rows[first]], unit[first], shown, labels, design)
