"""Lists the entries that cross-validation leaves out one at a time: units, rows or pooled choices.

ArviZ pairs the entries of two runs by position. So they are put in an order that no model affects: by id,
or by the row of the table.
"""

import csv
import io
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parddc.data.entries import TableRows, UnitIds
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.inference.diagnostics.fitted_point import are_whole
from parddc.inference.robust.clusters import counts_by_unit
from parddc.model.model import Model
from parddc.store.folder import RunFolder
from parddc.support.words import listed, quoted

MOST_COPIES = 134_000  # entries, of which a gigabyte holds a thousand draws
_SINGLE_PRECISION = 1e-6  # by which the same values may differ, if one file holds them in four bytes
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,30})(?:[.,]0{1,2})?")  # as reading ids tells them apart

_KINDS = {"unit": "unit", "observation": "choice", "visited_state": "state"}  # of entries, by dimension

_NO_ROWS = (
    "The folder has only pooled counts, so the entries follow the order of the model's states. They pair "
    "with another run's only if that has the same states and counts. Otherwise sample from a table, or "
    "resume the run with one."
)
_NO_IDS = (
    "This folder does not hold the units' ids, so the entries number the units as the table first shows "
    "them. They pair with another run's only if its table has the same order."
)
_RESUME = "`parddc run --resume` with the specification adds the ids."


class Sample(NamedTuple):
    """Holds one fit's data, in its model's shape and with their `entries`, and what a message calls it."""

    name: str
    model: Model
    data: Data


class Entries(NamedTuple):
    """Lists a fit's entries. Entry i is one of the identical copies of the `source[i]`-th unit or row."""

    dimension: str  # "unit", "observation" or "visited_state"
    description: str  # of one entry, and of its label
    labels: np.ndarray  # by entry
    source: np.ndarray
    counts: sparse.csr_array  # (unit or row, cell): the weighted choices of one copy
    clusters: np.ndarray | None  # by unit or row, if the user named any
    identified: bool  # whether the labels come from the user's table
    cautions: list[str]


def _plain(value: Any) -> int | str:
    """Return an id in one form, whichever kind of file held it: 7 for 7.0 or "7", but not for "007"."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    whole = _WHOLE_NUMBER.fullmatch(str(value))
    return int(whole[1]) if whole else str(value)


def _joined(parts: tuple[int | str, ...]) -> str:
    """Join the parts of an id as one line of CSV."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(parts)
    return line.getvalue().removesuffix("\r\n")


def _labels(ids: Mapping[str, list]) -> np.ndarray:
    """Return whole numbers if all ids are such, and else text. Several columns are joined by commas."""
    columns = [[_plain(value) for value in values] for values in ids.values()]
    if len(columns) > 1:
        return np.array([_joined(parts) for parts in zip(*columns, strict=True)], object)
    if all(isinstance(value, int) and -(2**63) <= value < 2**63 for value in columns[0]):
        return np.array(columns[0], np.int64)
    return np.array([str(value) for value in columns[0]], object)


def _listed(
    dimension: str,
    description: str,
    labels: np.ndarray,
    counts: sparse.csr_array,
    copies: np.ndarray,
    clusters: np.ndarray | None = None,
) -> Entries:
    """Return an entry for each of the `copies` of each unit or row, in the order of their labels.

    `labels`, `counts`, `copies` and `clusters` are by unit or row, and `counts` has the choices of all its
    copies. If the copies are not whole, or too many, each unit or row gets one entry, with a caution.
    """
    order, cautions = np.argsort(labels, kind="stable"), []
    if not are_whole(copies) or copies.sum() > max(MOST_COPIES, len(copies)):
        cautions.append(
            "The frequency weights or counts are not whole, or too many to list. So cross-validation leaves "
            "out all that an entry stands for at once, and overstates the errors of its scores."
        )
    elif (copies != 1).any():
        description += " One that stands for several, by a frequency weight or a count, is repeated."
        order = np.repeat(order, copies.round().astype(int)[order])
        counts = sparse.csr_array(sparse.diags_array(1 / copies) @ counts)
    if clusters is not None:
        cautions.append(
            "The entries of one cluster are not independent. Before cross-validating, sum them by the "
            "coordinate `cluster`."
        )
    return Entries(dimension, description, labels[order], order, counts, clusters, True, cautions)


def _of_units(sample: Sample, ids: Mapping[str, list] | None) -> Entries:
    """Return an entry for each unit, labelled by its `ids` if there are any."""
    model, panel, histories = sample.model, sample.data.panel, sample.data.histories
    if histories:
        cells = (histories.unit, histories.cells(model)[:, 0])
        counts = sparse.csr_array((histories.weights[histories.unit], cells))
    else:
        counts = counts_by_unit(model, sample.data, panel)
    copies = np.ones(counts.shape[0])
    if panel:
        copies = panel.copies
    elif histories and are_whole(histories.weights):
        copies = histories.weights
    clusters = panel.cluster if panel and panel.clustered_by else None
    if ids:
        description = f"All the choices of one unit, labelled by {listed(list(ids))}."
        return _listed("unit", description, _labels(ids), counts, copies, clusters)
    description = "All the choices of one unit, numbered as the table first shows them."
    found = _listed("unit", description, np.arange(len(copies)), counts, copies, clusters)
    caution = _NO_IDS if panel else f"{_NO_IDS} A unit counts as one, whatever its frequency weight."
    return found._replace(identified=False, cautions=[f"{caution} {_RESUME}", *found.cautions])


def _of_rows(sample: Sample, rows: TableRows) -> Entries:
    """Return an entry for each row of the user's table."""
    pooled, panel = sample.data.counts, sample.data.panel
    places = (np.arange(len(rows.cell)), np.flatnonzero(pooled)[rows.cell])
    counts = sparse.csr_array((rows.weight, places), shape=(len(rows.cell), pooled.size))
    clusters = panel.cluster if panel and panel.clustered_by and not panel.has_ids else None
    description = "One choice, labelled by the number of its row in the table, from 0."
    return _listed("observation", description, rows.number, counts, rows.copies, clusters)


def _of_counts(sample: Sample) -> Entries:
    """Return an entry for each pooled choice, or for each visited state if those cannot be listed."""
    pooled = sample.data.counts.ravel()
    cells, cautions = np.flatnonzero(pooled), [_NO_ROWS]
    if (pooled % 1 == 0).all() and pooled.sum() <= MOST_COPIES:
        dimension, description = "observation", "One choice, in the order of the model's states and choices."
        rows, weights = np.arange(len(cells)), np.ones(len(cells))
        source = np.repeat(rows, pooled[cells].astype(int))
    else:
        cautions.append(
            "The counts are not whole, or too many to list. So log_likelihood has one entry for each visited "
            "state, and cross-validation leaves out all of a state's choices at once."
        )
        dimension, description = "visited_state", "All the choices in one state, in the model's order."
        states, rows = np.unique(cells // sample.model.n_choices, return_inverse=True)
        weights, source = pooled[cells], np.arange(len(states))
    counts = sparse.csr_array((weights, (rows, cells)), shape=(rows.max(initial=-1) + 1, pooled.size))
    return Entries(dimension, description, np.arange(len(source)), source, counts, None, False, cautions)


def entries_of(sample: Sample) -> Entries:
    """Return the units, the rows or else the pooled choices of a fit."""
    named, units = sample.data.entries, sample.data.unit_counts
    if histories := sample.data.histories:
        return _of_units(sample, histories.ids)
    if isinstance(named, UnitIds):
        return _of_units(sample, named.ids)
    if isinstance(named, TableRows):
        return _of_rows(sample, named)
    return _of_units(sample, None) if units is not None and units.shape[0] > 1 else _of_counts(sample)


def _choices_made(sample: Sample, entries: Entries, order: list[int]) -> np.ndarray:
    """Return how often (entry, choice) each of the choices in `order` was made."""
    counts, choices = entries.counts.tocoo(), sample.model.n_choices
    by_choice = sparse.csr_array(
        (counts.data, (counts.row, counts.col % choices)), (counts.shape[0], choices)
    )
    return by_choice[entries.source].toarray()[:, order]


def difference(first: Sample, second: Sample) -> str | None:
    """Return why two fits' entries are not the same observations, if they are not."""
    samples = (first, second)
    ours, theirs = entries = [entries_of(sample) for sample in samples]
    if ours.dimension != theirs.dimension:
        return (
            f"one has an entry for each {_KINDS[ours.dimension]}, and one for each {_KINDS[theirs.dimension]}"
        )
    if not (ours.identified and theirs.identified):
        same_shape = ours.counts.shape == theirs.counts.shape and np.array_equal(ours.source, theirs.source)
        if same_shape and not (ours.counts != theirs.counts).nnz:
            return None
        lacking = first if not ours.identified else second
        return f"{lacking.name} holds no ids or rows' numbers, and the fits' states or counts differ"
    what = "unit" if ours.dimension == "unit" else "row"
    labels = [set(map(str, each.labels.tolist())) for each in entries]
    for sample, own, other in zip(samples, labels, labels[::-1], strict=True):
        if extra := own - other:
            more = f" and {len(extra) - 1:,} more" if len(extra) > 1 else ""
            return f"only {sample.name} has the {what} {quoted(min(extra))}{more}"
    if not np.array_equal(ours.labels, theirs.labels):
        return f"their weights or counts give the {what}s different numbers of copies"
    names = [sample.model.choices for sample in samples]
    if len(names[0]) != len(names[1]):
        return f"one model has {len(names[0])} choices and the other {len(names[1])}"
    order = list(range(len(names[0])))
    matched = [names[1].index(name) for name in names[0]] if set(names[0]) == set(names[1]) else order
    agree = np.isclose(_choices_made(first, ours, order), _choices_made(second, theirs, matched), 1e-9, 0)
    if not agree.all():
        label = ours.labels[agree.all(axis=1).argmin()]
        return f"the {what} {quoted(label)} has other choices or weights in one than in the other"
    return None


def source_of_rows(sample: Sample, entries: Entries) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row of the panel its row of `entries.counts`, and its weight in one copy of that.

    The data must have measurements.
    """
    assert sample.data.measured
    panel = sample.data.measured.panel
    source = panel.unit if entries.dimension == "unit" else np.arange(len(panel.unit))
    if entries.dimension != "unit" and not entries.identified:
        raise InputError(
            f"{sample.name} lacks the numbers of its rows, so its values cannot be paired. {_RESUME}"
        )
    return source, panel.weight * (entries.counts.sum(axis=1) / np.bincount(source, panel.weight))[source]


def measured_difference(first: Sample, second: Sample) -> str | None:
    """Return why two fits of the same choices are not of the same measured values, if they are not.

    Each entry's values are compared by their weighted number, sum and sum of squares.
    """
    samples = (first, second)
    names = [{each.name for each in sample.model.measurements} for sample in samples]
    for sample, own, other in zip(samples, names, names[::-1], strict=True):
        if extra := own - other:
            return f"only {sample.name} is fitted to {min(extra)} as well as to the choices"
    for name in sorted(names[0]):
        moments = []
        for sample in samples:
            assert sample.data.measured
            entries, values = entries_of(sample), sample.data.measured.column(name)
            source, weights = source_of_rows(sample, entries)
            powers = (~np.isnan(values), np.nan_to_num(values), np.nan_to_num(values) ** 2)
            moments.append(np.array([np.bincount(source, weights * each)[entries.source] for each in powers]))
        slack = _SINGLE_PRECISION * np.abs(moments[0]).max(axis=1, keepdims=True)
        if (unlike := (np.abs(moments[0] - moments[1]) > slack).any(axis=0)).any():
            what = "unit" if entries.dimension == "unit" else "row"
            return f"the {what} {quoted(entries.labels[unlike.argmax()])} has other values of {name} in each"
    return None


def sample_of_run(folder: RunFolder) -> Sample:
    """Return the data that a run was fitted to."""
    return Sample(str(folder.path), folder.target.model, replace(folder.data, entries=folder.design.entries))


def entries_of_run(folder: RunFolder) -> Entries:
    """Return the units, the rows or else the pooled choices of a run."""
    return entries_of(sample_of_run(folder))


def check_comparable(first: RunFolder, second: RunFolder) -> None:
    """Refuse two runs whose log-likelihoods, entry by entry, are not those of the same choices and values."""
    samples = sample_of_run(first), sample_of_run(second)
    if reason := difference(*samples) or measured_difference(*samples):
        raise InputError(
            f"The log-likelihoods of {first.path} and {second.path} cannot be compared: {reason}. Sample "
            "both models from one table, read with the same keys."
        )
