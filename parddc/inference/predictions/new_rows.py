"""Reads new rows as a fit's own were read, into a model that has their states.

*Keys* are the options of `read_data`, which name a table's columns and say how to read them.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from parddc.data.keys import DataKeys
from parddc.data.observed import Data
from parddc.data.reading import load_data, with_data
from parddc.data.rows import InheritedKeys, NewRowKeys, keys_from_json
from parddc.data.sources.formats import Source, as_source, open_table
from parddc.data.sources.table import header_key
from parddc.data.static.reading import has_cases, model_of_cases
from parddc.data.tables.panel import read_panel
from parddc.errors import InputError
from parddc.model.labels import combination_codes
from parddc.model.model import Model
from parddc.model.parts.cases import recipe_of
from parddc.model.states.continuous import grids_of, observed_points
from parddc.support.checks import as_list, at
from parddc.support.keys import parse

_UNSEEN = "choice not seen"  # the column that stands in for the choices of a table that has none
_NO_CHOICES = " For probabilities alone, of rows without choices, pass choice=False or --no-choices."
_OF_THE_SAMPLE = ("id", "weight", "rescale_weights", "cluster", "missing")
_OF_THE_FILE = ("sheet", "header", "encoding", "decimal")


class NewRows(NamedTuple):
    """Holds data in the shape of `model`. Unless it `has_choices`, their choices are only stand-ins."""

    model: Model
    data: Data
    has_choices: bool = True


class RowReader(NamedTuple):
    """Reads new rows for a fitted `model`, with the `keys` (as JSON) that read its own table.

    Transitions that were `estimated` give no chance to moves that their sample lacks, so new rows may then
    have any.
    """

    model: Model
    keys: str | None
    estimated: bool

    def _inherited(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fitted table's keys, with the user's `keys` in place of theirs."""
        if recipe_of(self.model.states):
            return dict(keys)  # a static model remembers its own
        inherited = keys_from_json(self.keys) if self.keys else {}
        inherited.pop("sheet", None)  # it names the fitted rows themselves
        if "weight" in keys:
            inherited.pop("rescale_weights", None)
        if self.estimated:
            inherited["impossible_moves"] = "keep"
        return inherited | dict(keys)

    def _of_data(self, data: Data) -> NewRows:
        """Fit data that were already read to the model's shape."""
        is_static = recipe_of(self.model.states) and data.model and recipe_of(data.model.states)
        if is_static and data.rows and data.model is not self.model:
            # Another call of `static` may have other features, or the same in another order.
            return NewRows(*with_data(self.model, data.rows.source, **_of_sample(data.rows.keys)))
        if self.estimated and data.moves:
            data = replace(data, moves=replace(data.moves, keep_impossible=True))
        return NewRows(*with_data(self.model, data))

    def read(self, given: Any, keys: Mapping[str, Any]) -> NewRows:
        """Read a table, a path, `Data` or counts. With choice = False among `keys`, no choices are read."""
        with at("predict"):
            if isinstance(given, Data) and not keys:
                return self._of_data(given)
            if isinstance(given, Data | np.ndarray | list | tuple):
                return NewRows(*with_data(self.model, given, **keys))
            source, keys = as_source(given), self._inherited(keys)
            kind = InheritedKeys if self.keys else NewRowKeys
            has_choices = keys.get("choice") is not False
            parsed = parse(
                kind, {key: x for key, x in keys.items() if has_choices or key != "choice"}, "keys"
            )
            read = _with_choices if has_choices else _without_choices
            if grids_of(self.model.states) and not getattr(self.model.states, "formulas", None):
                return _at_known_points(read, self.model, source, parsed)
            return read(self.model, source, parsed)


def _with_choices(model: Model, source: Source, keys: DataKeys) -> NewRows:
    """Read rows with their choices. If that column is missing, say how to do without it."""
    try:
        data = load_data(model, source, keys)
    except InputError as error:
        lacks_choices = "has no column" in str(error) and "for the choice" in str(error)
        raise InputError(f"{error}{_NO_CHOICES if lacks_choices else ''}") from None
    return NewRows(*with_data(data.model or model, data))


def _at_known_points(
    read: Callable[[Model, Source, DataKeys], NewRows], model: Model, source: Source, keys: DataKeys
) -> NewRows:
    """Read rows for a model with a grid but without functions. It has only its grid and its observed points.

    The table is read as if those were the values of discrete variables.
    """
    states = dict(model.states)
    name, grid = next(iter(grids_of(model.states).items()))
    codes = combination_codes(states, states)
    first_point = model.n_states - observed_points(model.states)
    # A state of the grid that is also an observed point is moved off the grid, so that rows match the point.
    twice = np.flatnonzero(np.isin(codes[:first_point], codes[first_point:]))
    states[name] = states[name].astype(float)
    states[name][twice] = grid.high + (grid.high - grid.low) * (1 + np.arange(len(twice)))  # no row has these
    discrete = copy.copy(model)
    discrete.states = states
    changes: dict[str, Any] = {"impossible_moves": "keep"}  # no move leads to an observed point
    if isinstance(keys.state, str):
        changes["state"] = {name: keys.state}
    try:
        return read(discrete, source, keys.model_copy(update=changes))._replace(model=model)
    except InputError as error:
        raise InputError(
            "a run folder lacks the model's functions, so it predicts only at its grid's points and at "
            f"values that it was fitted to. For others give the model, with model= or --spec. {error}"
        ) from None


def _of_sample(keys: DataKeys) -> dict[str, Any]:
    """Return the keys that say how a static table's cases were sampled, and how its file is written."""
    return {
        name: getattr(keys, name) for name in _OF_THE_SAMPLE + _OF_THE_FILE if name in keys.model_fields_set
    }


def _cases_without_choices(model: Model, source: Source, keys: DataKeys) -> NewRows:
    """Return the cases of a static model's table, numbered in the order in which they first appear."""
    model = model_of_cases(model, source, keys)
    return NewRows(model, Data(np.eye(model.n_choices)[model.available.argmax(axis=1)]), False)


def _for_states_alone(model: Model, keys: DataKeys, choice: str | dict[str, str]) -> DataKeys:
    """Return keys that read each row's state and any period, beside the stand-in for its `choice`."""
    renamed = keys.state if isinstance(keys.state, dict) else {"state": keys.state or "state"}
    periods = as_list(keys.period or "period") if model.horizon else []
    read = {header_key(name) for name in (*model.states, *renamed.values(), *periods)}
    changes: dict[str, Any] = dict.fromkeys(["id", "count", "weight", "alternative"], False)
    changes |= dict.fromkeys(["first_choice", "cluster", "rescale_weights"]) | {"choice": choice}
    if not model.horizon:
        changes["period"] = False
    for key in ("labels", "read_as"):
        if isinstance(by_column := getattr(keys, key), dict):
            changes[key] = {name: value for name, value in by_column.items() if header_key(name) in read}
    return keys.model_copy(update=changes)


def _without_choices(model: Model, source: Source, keys: DataKeys) -> NewRows:
    """Read states alone, by giving every row a choice that is open in all states."""
    if has_cases(model, source, keys):
        return _cases_without_choices(model, source, keys)
    if model.hidden:
        raise InputError(
            f"with {model.hidden} hidden, a row's chances depend on its unit's earlier choices. Give the "
            "choices, or draw whole histories with parddc.simulate."
        )
    is_real = slice(None) if model.possible is None else model.possible[:-1]
    by_chooser = model.available[is_real].reshape(len(model.players) or 1, -1, model.n_choices)
    always_open = np.asarray(by_chooser.all(axis=1))
    if not always_open.any(axis=1).all():
        raise InputError(
            "no choice of this model is available in every state, so rows need a column of choices. Any "
            "available ones give the same probabilities."
        )
    if isinstance(source, Path):
        named = keys.state.values() if isinstance(keys.state, dict) else [keys.state or "state"]
        headers = open_table(source, [*named, *model.states], keys).headers
        source = open_table(source, headers, keys).frame.reset_index(drop=True)
    frame = source if isinstance(source, pd.DataFrame) else source.to_pandas()
    columns = {player: f"{_UNSEEN} {player}" for player in model.players or [""]}
    stand_ins = [model.choices[choice] for choice in always_open.argmax(axis=1)]
    frame = frame.drop(columns=[each.name for each in model.measurements], errors="ignore")
    frame = frame.assign(**dict(zip(columns.values(), stand_ins, strict=True)))
    data = read_panel(model, frame, _for_states_alone(model, keys, columns if model.players else columns[""]))
    return NewRows(data.model or model, data, False)
