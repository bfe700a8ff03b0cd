"""Reads a panel or a table of counts into `Data`. Every step works on whole arrays.

`read_panel` finds the columns' roles, decodes one row for each choice, follows the units through time, adds
any states that the rows bring to the model, checks the rows against the model, and counts them.

An argument `notes` collects clauses for the description of what was read.
"""

from dataclasses import dataclass, fields, replace
from functools import singledispatch
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from parddc.data.columns.coding import Coding, combine, first_appearances
from parddc.data.columns.column import Column
from parddc.data.columns.periods import Periods
from parddc.data.keys import DataKeys
from parddc.data.moves import ObservedMoves
from parddc.data.observed import Data, amount, describe_choices
from parddc.data.sources.formats import Source
from parddc.data.sources.table import RawTable, header_key
from parddc.data.tables.availability import Closed, closed_in_long, closed_in_wide, point_out
from parddc.data.tables.covariates import point_out_persistence, states_of_points, with_covariates
from parddc.data.tables.design import panel_of, unit_numbers
from parddc.data.tables.entries import entries_of
from parddc.data.tables.exact_states import read_points, with_rows
from parddc.data.tables.measured import measured_of, measurement_columns
from parddc.data.tables.roles import Roles, find_roles, read_states, state_coding
from parddc.data.tables.shapes import Others, check_rows_are_choices, long_format
from parddc.data.tables.source_rows import source_rows
from parddc.data.tables.units import check_units, unit_histories
from parddc.errors import InputError
from parddc.model.building.templates import outline_of
from parddc.model.labels import CHOICE_NAMES
from parddc.model.model import Model
from parddc.model.states.continuous import covariates_of, grids_of
from parddc.support.words import listing, plural, quoted


@dataclass(frozen=True)
class _Rows:
    """Holds one entry for each choice. Other modules take its `vars` as their argument `rows`."""

    position: np.ndarray  # in the columns
    unit: np.ndarray
    period: np.ndarray  # the model's; 0 with an infinite horizon
    state: np.ndarray
    choice: np.ndarray
    weight: np.ndarray  # the count times the weight
    count: np.ndarray
    number: np.ndarray  # in the table, before any row is left out

    def take(self, index: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))


class _Decoded(NamedTuple):
    """A table's choices, before their periods are known."""

    rows: _Rows
    choice: Column  # the column that messages about a choice point to
    columns: dict[str, Column]  # all that are read, by name
    points: dict[str, np.ndarray]  # the distinct states, if there are grids or covariates
    closed: list[Closed]  # what other columns say is not available
    is_long: bool  # whether the table has a row for each alternative


def _complete(columns: dict[str, Column], codings: dict[str, Coding], notes: list[str]) -> np.ndarray:
    """Return which rows have all their values. Refuse the others, unless the user drops them."""
    words = {name: coding.words(columns[name]) for name, coding in codings.items()}
    missing = {name: column.missing_rows(words.get(name)) for name, column in columns.items()}
    lacking = np.logical_or.reduce(list(missing.values()))
    if not lacking.any():
        return ~lacking
    column = next(columns[name] for name, rows in missing.items() if rows[lacking.argmax()])
    if column.keys.missing == "refuse" or lacking.all():
        remedy = 'Fill it in, or set missing = "drop" to leave out every row that lacks a value.'
        if lacking.all():
            remedy = "No row has all its values."
        raise column.error_at_rows(missing[column.name], "is a missing value", remedy)
    notes.append(f"left out {plural(lacking.sum(), 'row')} with missing values")
    return ~lacking


def _taken(columns: dict[str, Column], keep: np.ndarray) -> dict[str, Column]:
    return columns if keep.all() else {name: column.take(keep) for name, column in columns.items()}


def _choice_coding(model: Model, table: RawTable, keys: DataKeys) -> Coding:
    """Return the coding of the column of choices."""
    coding = Coding(
        "choices", np.array(model.options or model.choices), keys.first_choice, "first_choice = {}", True
    )
    has_names = CHOICE_NAMES in table.frame and not model.choosers
    if coding.first is None and has_names and isinstance(keys.choice, str) and keys.choice in table.frame:
        # The names beside a simulated panel's numbers show that these count from 0.
        counting = replace(coding, first=0)
        numbers = counting.guess(Column.of(table, keys.choice, keys))
        names = coding.guess(Column.of(table, CHOICE_NAMES, keys))
        if names.max() >= 0 and ((numbers == names) | (names < 0) | table.frame[keys.choice].isna()).all():
            return counting
    return coding


def unit_codes(columns: list[Column], n: int, notes: list[str]) -> np.ndarray:
    """Return a number for each row's unit, which these columns name together."""
    for column in columns:
        if alike := column.look_alikes():
            notes.append(f"ids that look alike count as different units, such as {listing(alike)}")
        if column.may_be_rounded():
            notes.append(
                f"the ids in {quoted(column.name)} are too long for the floats that hold them, so rounding "
                "may have joined units (store them as text)"
            )
    codes = [column.identities() for column in columns]
    return codes[0] if len(codes) == 1 else combine(codes, n)


def row_weights(
    columns: list[Column], n: int, keys: DataKeys, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight of each of `n` rows in the likelihood, and its count of choices.

    `columns` holds any column of counts, and then any column of weights. The weight is their product, which
    `rescale_weights` scales to sum to the total count.
    """
    weights = counts = np.ones(n)
    for column in columns:
        # `counts` ends as the product of all columns but the last.
        counts = weights
        column = column.with_encoded_numerals()
        column.refuse(~np.isfinite(column.numbers), "is not a finite number", "Correct the value.")
        column.refuse(column.numbers < 0, "is negative", "Counts and weights are zero or more.")
        weights = weights * column.numbers[column.codes]
    if not keys.weight or not 0 < weights.sum() < np.inf:
        return weights, weights
    mean, note = weights.sum() / counts.sum(), f"weighted by {quoted(keys.weight)}"
    if keys.rescale_weights:
        weights /= mean
        note += ", rescaled to a mean of 1"
    elif keys.rescale_weights is None and abs(mean - 1) > 0.05:
        note += (
            f" as frequencies, so that a choice counts {amount(mean)} times on average "
            "(for survey weights, set rescale_weights = true)"
        )
    notes.insert(0, note)
    return weights, counts


def _stable_order(key: np.ndarray) -> np.ndarray:
    """Return the stable `argsort` of keys that are not negative.

    NumPy sorts values far faster than it finds their order, so each row's number is packed into the low bits
    of its key where there is room.
    """
    bits = len(key).bit_length()
    if int(key.max()).bit_length() + bits > 63:
        return np.argsort(key, kind="stable")
    return np.sort(key << bits | np.arange(len(key))) & ((1 << bits) - 1)


def _in_order(rows: _Rows, periods: Periods) -> tuple[_Rows, np.ndarray]:
    """Return the rows sorted by unit and time, and their times."""
    times, rank = np.unique(periods.ticks, return_inverse=True)
    rank = rank[periods.column.codes]
    key = rows.unit * len(times) + rank
    if (key[1:] < key[:-1]).any():
        order = _stable_order(key)
        rows, rank = rows.take(order), rank[order]
    return rows, times[rank]


def _settle_repeats(
    rows: _Rows, times: np.ndarray, column: Column, values: list[Column], notes: list[str]
) -> tuple[_Rows, np.ndarray, np.ndarray]:
    """Refuse, drop or keep the rows that repeat a unit and period, as the key `repeated` says.

    The rows must be sorted by unit and time. `column` is that of the periods. A repeat is an exact copy if it
    agrees in its state, its choice, its weight and the further columns `values`.

    Returns the rows that stay, their times, and which of them are alone in their unit and period.
    """
    again = np.r_[False, (rows.unit[1:] == rows.unit[:-1]) & (times[1:] == times[:-1])]
    if not again.any():
        return rows, times, ~again
    if column.keys.repeated == "keep":
        notes.append(f"kept {plural(again.sum(), 'repeat')} of an id and period")
        return rows, times, ~(again | np.r_[again[1:], False])
    parts = rows.state, rows.choice, rows.weight, *(each.codes[rows.number] for each in values)
    differs = np.r_[False, np.any([np.diff(part) != 0 for part in parts], 0)]
    refused = np.flatnonzero(again & differs if column.keys.repeated == "drop" else again)
    if len(refused):
        i = refused[rows.position[refused].argmin()]
        raise column.error_at_rows(
            rows.position[refused],
            f"repeats the id and period of row {quoted(column.rows[rows.position[i - 1]])}"
            + (", with other values" if differs[i] else ""),
            'Set repeated = "drop" to leave out exact copies, or repeated = "keep" to count every row. '
            'If several columns make up the id, list them: id = ["group", "unit"]. If rows are '
            'alternatives or counts, name that column: alternative = "..." or count = "...".',
        )
    notes.append(f"left out {plural(again.sum(), 'repeated row')}")
    return rows.take(~again), times[~again], np.ones((~again).sum(), dtype=bool)


def _follow_units(
    rows: _Rows, periods: Periods, values: list[Column], notes: list[str]
) -> tuple[_Rows, np.ndarray]:
    """Return the rows by unit and time, and the indices of those whose unit is seen a period later.

    The indices leave out rows of no weight, and pairs of which either row shares its unit and period with
    another. `values` are the measurements' columns, which a repeated row must match too.
    """
    rows, times, alone = _settle_repeats(*_in_order(rows, periods), periods.column, values, notes)
    gaps = np.diff(times)
    earlier = np.flatnonzero((rows.unit[1:] == rows.unit[:-1]) & (gaps > 0))
    gaps = gaps[earlier]
    periods.follow(gaps, rows.position[earlier + 1])
    adjacent = periods.adjacent(gaps)
    if periods.doubt:
        notes.append("moves between states are not checked, as period_step is needed to find them")
    elif not adjacent.all():
        notes.append(f"{plural((~adjacent).sum(), 'gap')} in the units' periods")
    return rows, earlier[adjacent & alone[earlier] & alone[earlier + 1] & (rows.weight[earlier] > 0)]


def _moves(model: Model, rows: _Rows, start: np.ndarray, periods: Periods) -> ObservedMoves:
    """Return the distinct moves from the rows `start` to the rows that follow them."""
    cell = (rows.period[start] * model.n_states + rows.state[start]) * model.n_choices + rows.choice[start]
    kind, kinds = pd.factorize(cell * model.n_states + rows.state[start + 1])
    first = start[first_appearances(kind)]
    column, units = periods.column, unit_numbers(vars(rows))
    return ObservedMoves(
        period=rows.period[first],
        source=rows.state[first],
        choice=rows.choice[first],
        target=rows.state[first + 1],
        weight=np.bincount(kind, rows.weight[start], len(kinds)),
        by_unit=sparse.coo_array((rows.weight[start], (units[start], kind)), (units.max() + 1, len(kinds))),
        rows=np.column_stack([column.rows[rows.position[first + later]].to_numpy() for later in (0, 1)]),
        table=column.table.name,
        keep_impossible=column.keys.impossible_moves == "keep",
        doubt=periods.doubt,
    )


def _check_possible(model: Model, rows: _Rows, column: Column) -> None:
    """Refuse a row whose state is impossible in its period."""
    if model.possible is None:
        return
    wrong = np.flatnonzero(~model.possible[rows.period, rows.state] & (rows.weight > 0))
    if len(wrong):
        i = wrong[rows.position[wrong].argmin()]
        raise column.error_at_rows(
            rows.position[wrong],
            f"is period {rows.period[i]}, in which {model.state_label(rows.state[i])} is impossible",
            "Correct the row, first_period, or the model's `where`.",
        )


def _check_available(
    model: Model, rows: _Rows, cells: np.ndarray, column: Column, stated: list[Closed]
) -> None:
    """Refuse a choice that the model closes, and point out those that only the table's columns close.

    `cells` has each row's place in the flattened counts, and `stated` lists what the columns seem to close.
    With hidden types a choice is open if any type can make it.
    """
    available = model.available[..., model.types.twins, :].any(axis=-2) if model.types else model.available
    closed = np.flatnonzero(~available.ravel()[cells] & (rows.weight > 0))
    if len(closed):
        i = closed[rows.position[closed].argmin()]
        raise column.error_at_rows(
            rows.position[closed],
            f"is the choice {model.choices[rows.choice[i]]!r}, which is not available at "
            f"{model.state_label(rows.state[i])}" + (f" in period {rows.period[i]}" if model.horizon else ""),
            "Correct the row, or the model's `available`.",
        )
    for name, positions, alternatives in stated:
        row = pd.Index(rows.position).get_indexer(positions)  # -1 for a repeated row that was left out
        is_open = available.ravel()[cells[row] - rows.choice[row] + alternatives] & (row >= 0)
        if is_open.any():
            i = is_open.argmax()
            point_out(
                column.table, name, model.choices[alternatives[i]], model.state_label(rows.state[row[i]])
            )


def _row_states(
    model: Model, columns: dict[str | None, Column], codings: dict[str | None, Coding], n: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the state of each of `n` rows and, with grids or covariates, the points that those number."""
    if grids_of(model.states) or covariates_of(model.states):
        return read_points(model, columns, codings)
    if columns:
        return read_states(model, columns, codings), {}
    only_state = model.types.twins[0, 0] if model.types else 0  # the model's one variable is hidden
    return np.full(n, only_state, np.int64), {}


def _read_rows(model: Model, source: Source, table: RawTable, roles: Roles, keys: DataKeys) -> _Decoded:
    """Decode the table into one row for each choice, whether it is in the wide or the long format."""
    follows, notes = bool(roles.ids and roles.periods), table.notes
    choices = _choice_coding(model, table, keys)
    covariates = covariates_of(model.states)
    listed_states = [
        variable for variable in roles.states if not (covariates and variable in covariates.names)
    ]
    codings = {variable: state_coding(model, variable, keys) for variable in listed_states}
    coded = {roles.states[variable]: coding for variable, coding in codings.items()}
    coded |= dict.fromkeys([roles.choice, *roles.parts, *roles.alternative], choices)
    columns = {name: Column.of(table, name, keys) for name in roles.names}
    table.frame = table.frame.iloc[:0].copy()  # the codes say it all from here on
    # Periods that serve no end may be missing or odd, but they still tell one case from another.
    needed = [*coded, *roles.states.values(), *roles.clusters]
    idle = [] if follows or model.horizon else [name for name in roles.periods if name not in needed]
    times = [columns.pop(name).codes + 1 for name in dict.fromkeys(idle)]
    complete = _complete(columns, coded, notes)
    columns, n = _taken(columns, complete), int(complete.sum())

    unit = unit_codes([columns[name] for name in roles.ids], n, notes)
    state_columns = {variable: columns[name] for variable, name in roles.states.items()}
    state, points = _row_states(model, state_columns, codings, n)
    times = [time[complete] for time in times]
    times += [columns[name].codes for name in roles.periods if name in columns]

    # These codes tell one choice situation from another, by which the table's layout is judged.
    cases = [unit, *times, state]
    others = Others(source, table, keys, [*roles.names, *roles.measurements], complete)
    choice, amounts = columns[roles.choice], [columns[name] for name in roles.amounts]
    alternative = next((columns[name] for name in roles.alternative), None)
    if roles.parts:
        parts = [choices.decode(columns[name]) for name in roles.parts]
        decoded = np.ravel_multi_index(parts, [len(model.options)] * len(parts))
        closed, long = [], None
    elif long := long_format(cases, choice, alternative, amounts, choices, others):
        # By state, the number of choices that are available in every period
        always = np.zeros(1, int)  # until the covariates have values, nothing is known to be available
        if model.n_states:
            always = model.available.reshape(-1, *model.shape[-2:]).all(axis=0).sum(axis=1)
        notes.append(long.note(np.full(n, always.min()) if points else always[state]))
        columns, n = _taken(columns, long.chosen), int(long.chosen.sum())
        unit, state, choice = unit[long.chosen], state[long.chosen], long.alternatives
        listed = choices.decode(choice)
        closed = list(closed_in_long(long, listed, others))
        decoded, choice = listed[long.chosen], choice.take(long.chosen)
    else:
        decoded = choices.decode(choice)
        closed = list(closed_in_wide(decoded, model.choices, others))
        if keys.count is None and not amounts:
            is_panel = follows and keys.repeated != "keep"
            check_rows_are_choices(cases, decoded, model.n_choices, others, bool(roles.ids), is_panel)
    weight, count = row_weights([columns[name] for name in roles.amounts], n, keys, notes)
    number = np.flatnonzero(complete)[long.chosen if long else slice(None)]
    rows = _Rows(np.arange(n), unit, np.zeros(n, dtype=np.int64), state, decoded, weight, count, number)
    return _Decoded(rows, choice, columns, points, closed, bool(long))


@singledispatch
def read_panel(model: Model, source: Source, keys: DataKeys) -> Data:
    """Read and check every row of `source`."""
    model = outline_of(model)
    table, roles = find_roles(model, source, keys)
    if table.frame.empty:
        raise InputError(f"{table.name} has a header but no rows of data.")
    read = f"Read {plural(len(table.frame), 'row')} from {table.name}"
    if model.hidden:
        check_units(model, roles, keys.weight, table.name)
    index, values = table.frame.index, measurement_columns(model, table, keys)
    rows, choice, columns, points, closed, is_long = _read_rows(model, source, table, roles, keys)

    # Follow the units through time.
    follows, notes, moves = bool(roles.ids and roles.periods), table.notes, None
    if follows or model.horizon:
        periods = Periods([columns[name] for name in roles.periods], model.horizon)
        if follows:
            rows, start = _follow_units(rows, periods, values, notes)
        if model.horizon:
            rows.period[:] = periods.within(model.horizon)[rows.position]

    # Give the model the states that the rows bring.
    if covariates_of(model.states):
        point = rows.state - model.n_states
        variables = {str(variable): columns[name] for variable, name in roles.states.items()}
        model = with_covariates(model, points, point, vars(rows), variables, bool(roles.ids))
        if follows:
            point_out_persistence(model, points, point, start, table)
        rows.state[:] = model.n_states + point
        if not grids_of(model.states):
            rows.state[:] = states_of_points(model, points, point, choice, rows.position)
    if grids_of(model.states):
        model = with_rows(model, points, rows.period, rows.state, table.name)

    # Check the rows against that model, and count them.
    if model.horizon:
        _check_possible(model, rows, periods.column)
    if follows:
        moves = _moves(model, rows, start, periods)

    cells = (rows.period * model.n_states + rows.state) * model.n_choices + rows.choice
    _check_available(model, rows, cells, choice, closed)
    counts = np.bincount(cells, rows.weight, model.available.size).reshape(model.shape)
    if not 0 < counts.sum() < np.inf:
        raise InputError(
            f"{table.name}: the counts or weights sum to {counts.sum():g}, so there is nothing to fit."
        )

    # Keep what pooled counts lose: units, clusters, measurements and histories.
    unit_counts, units = None, "no column of units"
    if roles.ids:
        n_units = int(rows.unit.max()) + 1
        unit_counts = sparse.csr_array((rows.weight, (rows.unit, cells)), shape=(n_units, counts.size))
        units = plural(n_units, "unit")
    moving = start if moves and not moves.doubt else None
    clusters = [columns[name] for name in roles.clusters]
    panel = panel_of(vars(rows), moving, bool(roles.ids), clusters, keys, is_needed=bool(values))
    measured = measured_of(model, values, vars(rows), panel)
    if panel and roles.clusters:
        units += f" in {plural(panel.cluster.max() + 1, 'cluster')}"
    histories = None
    if model.hidden:
        histories = unit_histories(model.hidden, vars(rows), moving, [columns[name] for name in roles.ids])
        counts, unit_counts = histories.counts(model), None
        if header_key(model.hidden) in map(header_key, table.headers):
            notes.append(f"did not read the column {quoted(model.hidden)}, since that variable is hidden")
    if roles.ids and not roles.periods:
        notes.append("no column of periods, so moves between states are not checked")
    description = "; ".join([f"{read}: {units}, {describe_choices(model, counts)}", *notes]) + "."
    entries = None if histories else entries_of(vars(rows), cells, [columns[x] for x in roles.ids], keys)
    origin = source_rows(vars(rows), None if moving is None else periods, source, index, keys, is_long)
    extended = model if points else None
    return Data(
        counts, unit_counts, description, moves, extended, histories, panel, entries, origin, measured
    )
