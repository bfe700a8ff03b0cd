"""Finds which column of a table holds what, and reads each row's state from its state columns."""

import logging
from dataclasses import dataclass
from typing import cast

import numpy as np

from parddc.data.columns.coding import Coding, combine, distinct_values
from parddc.data.columns.column import Column
from parddc.data.keys import DataKeys
from parddc.data.sources.formats import Source, open_table
from parddc.data.sources.table import RawTable, folded, header_key, is_numeral
from parddc.data.tables.shapes import NAMES_OF_ALTERNATIVES
from parddc.errors import InputError
from parddc.model.labels import CHOICE_NAMES, has_numerals
from parddc.model.model import Model
from parddc.model.states.continuous import covariates_of, grids_of
from parddc.support.checks import check_keys
from parddc.support.words import listing, quoted, suggest

_ANY = '"..."'


@dataclass(frozen=True)
class Roles:
    """Names the table's columns in each role."""

    ids: list[str]
    periods: list[str]  # such as the year and the month
    states: dict[str | None, str]  # by state variable, or None for the column of state indices
    choice: str
    alternative: list[str]  # the one that the user named, if any
    amounts: list[str]  # the count and the weight, which multiply
    clusters: list[str]
    parts: list[str]  # if a choice is a profile, each chooser's column, of which `choice` is the first
    measurements: tuple[str, ...] = ()  # whose missing values leave out no row

    @property
    def names(self) -> list[str]:
        """All columns that have a role, apart from the measurements. One in two roles is listed twice."""
        return [
            *self.ids,
            *self.periods,
            *self.states.values(),
            self.choice,
            *self.parts[1:],
            *self.alternative,
            *self.amounts,
            *self.clusters,
        ]


def _require(table: RawTable, name: str, holds: str, setting: str) -> str:
    """Return the name of a column that `holds` something, or refuse the table and suggest a `setting`."""
    if name not in table.frame:
        if table.headers and all(map(is_numeral, table.headers)):
            raise InputError(
                f"{table.name} has no header. Give its columns by number, from 0 to "
                f"{len(table.headers) - 1}, as in {setting.replace(_ANY, '0')} for {holds}."
            )
        headers = [h if h.isprintable() else quoted(h) for h in (h.strip()[:40] for h in table.headers) if h]
        raise InputError(
            f"{table.name} has no column {quoted(name)} for {holds}. Name the right one with {setting}. "
            + suggest(name, headers)
        )
    return name


def _why_unnumbered(model: Model) -> str:
    """Return what keeps a table from giving the model's states by number, or "" if nothing does."""
    if model.hidden:
        return "hidden types"
    if grids_of(model.states):
        return "continuous states"
    return "covariates" if covariates_of(model.states) else ""


def _state_columns(model: Model, table: RawTable, keys: DataKeys) -> dict[str | None, str]:
    """Return the column of each observed state variable or, under None, one column of state numbers."""
    renamed = keys.state if isinstance(keys.state, dict) else {}
    seen = [name for name in model.states if name != model.hidden]
    unnumbered = _why_unnumbered(model)
    if model.hidden in renamed:
        raise InputError(f"state: {model.hidden} is hidden, so no column holds it. Leave it out.")
    if unnumbered and seen and isinstance(keys.state, str):
        if len(seen) > 1:
            raise InputError(
                f"With {unnumbered}, give a column for each of {listing(seen)}, as in state = {{ {seen[0]} = "
                '"..." }.'
            )
        renamed = dict.fromkeys(seen, keys.state)
    variables = {variable: renamed.get(variable, variable) for variable in seen}
    found = [name in table.frame for name in variables.values()]
    by_variable = renamed or all(found) or (any(found) and "state" not in table.frame)
    if not unnumbered and (isinstance(keys.state, str) or not by_variable):
        name = keys.state if isinstance(keys.state, str) else "state"
        others = "" if "state" in variables else f" (or give a column for each of {listing(variables)})"
        _require(table, name, "the state" + others, 'state = "..."')
        # A column that is named as the only variable holds its values, and not the states' numbers.
        only = next(iter(variables))
        return {only if len(variables) == 1 and folded(name) == folded(only) else None: name}
    return {
        variable: _require(
            table, name, f"the state variable {variable!r}", f'state = {{ {variable} = "..." }}'
        )
        for variable, name in variables.items()
    }


def _chooser_columns(model: Model, keys: DataKeys) -> dict[str, str]:
    """Return the column of each chooser, if a choice is a profile of theirs."""
    if not model.choosers:
        if isinstance(keys.choice, dict):
            raise InputError("choice: a table of columns is for the players of a game. Name one column.")
        return {}
    if keys.alternative or not (isinstance(keys.choice, dict) or keys.choice == "choice"):
        raise InputError(
            "A game's panel has a row for each market and period, and a column of choices for each player. "
            f'Name any that is not called as its player is, as in choice = {{ {model.choosers[0]} = "..." }}.'
        )
    renamed = keys.choice if isinstance(keys.choice, dict) else {}
    check_keys(renamed, model.choosers, "choice (one entry a player)")
    return {name: renamed.get(name, name) for name in model.choosers}


def _check_roles(table: RawTable, roles: Roles, keys: DataKeys) -> None:
    """Refuse a column in two roles that exclude each other, and `labels` or `read_as` for an unread one."""
    # A state variable may well be the period too, as age is, or part of the id.
    exclusive = (roles.choice, *roles.parts, *roles.alternative, *roles.amounts)
    folded_names = [folded(name) for name in roles.names]
    for name in roles.names:
        if name in exclusive and folded_names.count(folded(name)) > 1:
            raise InputError(f"{table.name}: the column {quoted(name)} is named for two things.")
    coded = [*roles.states.values(), roles.choice, *roles.parts, *roles.alternative]
    coded += [header for header in table.headers if header_key(header) in NAMES_OF_ALTERNATIVES]
    for key, columns in (("labels", coded), ("read_as", coded + roles.periods + roles.amounts)):
        if isinstance(tables := getattr(keys, key), dict):
            known = dict.fromkeys(map(header_key, columns))
            check_keys(dict.fromkeys(map(header_key, tables)), known, f"{key} (one entry a column)")


def find_roles(model: Model, source: Source, keys: DataKeys) -> tuple[RawTable, Roles]:
    """Open `source` and settle which of its columns are read."""
    for key in ("state", "first_state"):
        if isinstance(getattr(keys, key), dict):
            check_keys(getattr(keys, key), model.states, f"{key} (one entry a state variable)")
    given = {role: getattr(keys, role) for role in ("id", "period", "alternative", "count", "weight")}
    clusters = [keys.cluster] if isinstance(keys.cluster, str) else list(keys.cluster or [])
    named = {role: [value] if isinstance(value, str) else list(value or []) for role, value in given.items()}
    if isinstance(keys.state, str):
        states = [keys.state]
    else:
        states = [(keys.state or {}).get(variable, variable) for variable in model.states] + ["state"]
    parts = _chooser_columns(model, keys)
    choice = next(iter(parts.values()), cast(str, keys.choice))
    taken = [*states, choice, *parts.values(), *(name for names in named.values() for name in names)]
    measurements = tuple(each.name for each in model.measurements)
    taken += measurements
    # A role that the user left open goes to a column of its own name, if there is one.
    usual = [role for role, value in given.items() if value is None and role not in map(folded, taken)]
    usual = [role for role in usual if role != "alternative"]  # the table's shape tells
    extra = []
    if keys.choice == "choice":
        extra = ["chosen", CHOICE_NAMES] if has_numerals(model.choices) else ["chosen"]
    table = open_table(source, list(dict.fromkeys(taken + usual + clusters + extra)), keys)

    state_columns = _state_columns(model, table, keys)
    # In the long format, with a row for each alternative, a column "chosen" may stand for "choice".
    long = keys.alternative or set(map(header_key, table.headers)) & set(NAMES_OF_ALTERNATIVES)
    for chooser, name in parts.items():
        _require(table, name, f"the choice of {chooser}", f'choice = {{ {chooser} = "..." }}')
    choice = "chosen" if long and choice not in table.frame and "chosen" in table.frame else choice
    _require(table, choice, "the choice", 'choice = "..."')
    for role, names in (named | {"cluster": clusters}).items():
        for name in names:
            _require(table, name, f"the {role}", f'{role} = "..."')
    named |= {role: [role] for role in usual if role in table.frame and role != "weight"}
    if model.horizon and not named["period"]:
        raise InputError(
            f"{table.name} has no column of periods, which a model with a horizon needs. "
            'Name it with period = "...".'
        )
    if keys.count is None and named["count"] and named["id"] and named["period"]:
        raise InputError(
            f"{table.name} has ids and periods like a panel, but also a column 'count'. Set "
            'count = "count" if a row stands for that many choices, or count = false if it stands for one.'
        )
    if keys.rescale_weights and not keys.weight:
        raise InputError('rescale_weights needs a column of weights. Name it with weight = "...".')
    if "weight" in usual and "weight" in table.frame:
        logging.getLogger("parddc").warning(
            "%s: the column 'weight' is not used. Set weight = \"weight\" to weight the rows by it, "
            "or weight = false to end this message.",
            table.name,
        )
    roles = Roles(
        ids=named["id"],
        periods=named["period"],
        states=state_columns,
        choice=choice,
        alternative=named["alternative"],
        amounts=named["count"] + named["weight"],
        clusters=clusters,
        parts=list(parts.values()),
        measurements=measurements,
    )
    _check_roles(table, roles, keys)
    return table, roles


def state_coding(model: Model, variable: str | None, keys: DataKeys) -> Coding:
    """Return the coding of a state variable's column or, for None, of the column of state numbers."""
    first = keys.first_state
    if variable is None or variable == "state":
        only = next(iter(model.states.values()))
        values = only if len(model.states) == 1 and only.dtype.kind == "U" else np.arange(model.n_states)
        first = first.get("state") if isinstance(first, dict) else first
        return Coding("states", values, first, "first_state = {}", often_counted=True)
    return Coding(
        f"values of {variable}",
        distinct_values(model.states[variable])[1],
        first.get(variable) if isinstance(first, dict) else first,
        f"first_state.{variable} = {{}}",
    )


def _state_indices(model: Model, column: Column, coding: Coding) -> np.ndarray:
    """Decode a column of state numbers. Refuse one that could as well hold the only variable's values."""
    (name, values), *others = model.states.items()
    values_differ = not others and values.dtype.kind != "U" and (values != np.arange(model.n_states)).any()
    if values_differ and coding.first is None:
        column.refuse(
            np.full(len(column.levels), np.isin(column.numbers, values).all()),
            f"may be a value of {name} or the index of a state",
            f"Set state = {{ {name} = {quoted(column.name)} }} for the first, "
            "or first_state = 0 for the second.",
        )
    return coding.decode(column)


def read_states(
    model: Model, columns: dict[str | None, Column], codings: dict[str | None, Coding]
) -> np.ndarray:
    """Return each row's state. With hidden types it is the first type's."""
    if None in columns:
        return _state_indices(model, columns[None], codings[None])
    first = next(iter(columns.values()))
    try:
        in_rows = [
            np.zeros(len(first.codes), int) if name == model.hidden else codings[name].decode(columns[name])
            for name in model.states
        ]
    except InputError as error:
        if "state" in first.table.frame and "state" not in model.states and not model.hidden:
            raise InputError(
                f'{error} To read the column of state indices instead, set state = "state".'
            ) from None
        raise
    # The model's states come first and all differ, so they take the codes 0 to n_states - 1.
    in_model = [distinct_values(values)[0] for values in model.states.values()]
    both = [np.concatenate(pair) for pair in zip(in_model, in_rows, strict=True)]
    states = combine(both, len(both[0]))[model.n_states :]
    unknown = states >= model.n_states
    if unknown.any():
        row = int(unknown.argmax())
        rest = ", ".join(f"{column.name} = {column.value(row)}" for column in list(columns.values())[1:])
        raise first.error_at_rows(
            unknown, f"with {rest} is no state of the model", "Correct the row, or add the state."
        )
    return states
