"""From a table of cases to a static model and its data, and from other rows to a model like it.

A case is one choice situation, with a row for each alternative. The model has a state for each case, and a
discount factor of zero. Its `Recipe` says how the columns gave its features.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from parddc.data.keys import DataKeys
from parddc.data.observed import Data, amount
from parddc.data.sources.formats import Source, as_source, open_table
from parddc.data.static.keys import StaticKeys
from parddc.data.static.long_table import LongTable
from parddc.data.static.terms import arrays_of, recipe_for
from parddc.data.static.variables import describing_columns, naming_columns
from parddc.data.tables.design import panel_of
from parddc.data.tables.entries import entries_of
from parddc.data.tables.panel import row_weights, unit_codes
from parddc.data.tables.source_rows import source_rows
from parddc.errors import InputError
from parddc.model.building.templates import Template
from parddc.model.model import Model
from parddc.model.parts.cases import CaseStates, Recipe, checksum_of, is_as_made, recipe_of
from parddc.support.keys import parse
from parddc.support.words import plural, quoted


def _model_of(table: LongTable, recipe: Recipe, **options: Any) -> Model:
    """Return the model that has a state for each case. `options` are further arguments of `Model`."""
    features, available = arrays_of(table, recipe)
    if not (offers := np.bincount(table.case, table.is_open) > 0).all():
        raise table.column(table.keys.columns("case")[0]).error_at_rows(
            table.first[~offers], "is a case in which nothing is available", "Correct it, or remove it."
        )
    naming = naming_columns(table)
    model = Model(
        [sparse.eye_array(len(available), format="csr")] * len(recipe.choices),
        features,
        0.0,
        [term.parameter for term in recipe.terms],
        available=available,
        choices=recipe.choices,
        states=naming | {name: x for name, x in describing_columns(table).items() if name not in naming},
        **options,
    )
    checksum = checksum_of(model.features, model.available)
    model.states = CaseStates(model.states, replace(recipe, naming=tuple(naming), checksum=checksum))
    return model


def _description(table: LongTable, model: Model, counts: np.ndarray, units: str) -> str:
    """Say what was read from the table, in one sentence."""
    totals = zip(model.choices, counts.sum(axis=0), strict=True)
    each = ", ".join(f"{choice}: {amount(total)}" for choice, total in totals)
    read = f"Read {plural(len(table.kept), 'row')} from {table.table.name}"
    notes = [f"{read}: {units}, {amount(counts.sum())} choices ({each})"]
    if lacking := np.count_nonzero(np.bincount(table.case, table.is_open) < model.n_choices):
        notes.append(f"not every alternative is available in {plural(lacking, 'case')}")
    return "; ".join([*notes, *table.table.notes]) + "."


def _data_of(table: LongTable, model: Model) -> Data:
    """Return the table's `Data`, in which each state of the model is a case and has one choice."""
    chosen, keys, notes, size = table.chosen, table.data_keys, table.table.notes, model.n_states
    assert chosen is not None
    ids, weights, clusters = (
        [table.column(name).take(chosen) for name in table.keys.columns(role)]
        for role in ("id", "weight", "cluster")
    )
    if keys.rescale_weights and not weights:
        raise InputError('rescale_weights needs a column of weights. Name it with weight = "...".')
    weight, count = row_weights(weights, size, keys, notes)
    if not 0 < weight.sum() < np.inf:
        raise InputError(
            f"{table.table.name}: the weights sum to {weight.sum():g}, so there is nothing to fit."
        )
    # The arrays that a panel's rows have (`_Rows` in `parddc/data/tables/panel.py`)
    rows = {
        "position": np.arange(size),
        "unit": unit_codes(ids, size, []),
        "period": np.zeros(size, np.int64),
        "state": np.arange(size),
        "choice": table.alternative[chosen],
        "weight": weight,
        "count": count,
        "number": np.flatnonzero(table.kept)[chosen],
    }
    cells = rows["state"] * model.n_choices + rows["choice"]
    counts = np.bincount(cells, weight, model.available.size).reshape(model.shape)
    panel, unit_counts, units = panel_of(rows, None, bool(ids), clusters, keys), None, "no column of units"
    if ids:
        unit_counts = sparse.csr_array((weight, (rows["unit"], cells)), (rows["unit"].max() + 1, counts.size))
        units = plural(unit_counts.shape[0], "unit")
    if panel and clusters:
        units += f" in {plural(panel.cluster.max() + 1, 'cluster')}"
    description, entries = _description(table, model, counts, units), entries_of(rows, cells, ids, keys)
    origin = source_rows(rows, None, table.source, table.index, keys, is_long=True)
    return Data(counts, unit_counts, description, model=model, panel=panel, entries=entries, rows=origin)


def static_with(source: Source, keys: StaticKeys) -> tuple[Model, Data]:
    """Return the model and the data of a table, and say what was read."""
    table = LongTable(source, keys)
    model = _model_of(table, recipe_for(table))
    data = _data_of(table, model)
    logging.getLogger("parddc").info("%s", data.description)
    return model, data


def static(
    table: Any,
    *,
    case: str | list[str],
    alternative: str,
    choice: str,
    available: str | None = None,
    id: str | list[str] | None = None,
    generic: list[str] | None = None,
    by_alternative: list[str] | None = None,
    constants: bool = True,
    choices: list[str] | None = None,
    **keys: Any,
) -> tuple[Model, Data]:
    """Make a static model and its data from a table with a row for each alternative of each case.

    Each case is a state. Any other column with one value in each case is a state variable, for outcomes,
    counterfactuals and the checks of fit. A column of text enters payoffs as a dummy for each value but the
    first.

    Args:
        table: a table or a path, as for `read_data`.
        case: the column, or list of columns, that tells a unit's choice situations apart.
        alternative: the column of alternatives. One that a case does not list is not available in it.
        choice: the column that marks the chosen row, or that names the chosen alternative on every row.
        available: the column that says which alternatives can be chosen; by default all that are listed.
        id: the column, or list of columns, of units that choose several times; by default none.
        generic: attributes with one coefficient for all alternatives, named as their columns.
        by_alternative: attributes with a coefficient COLUMN_ALTERNATIVE for each alternative. The first
            alternative has none if the attribute is the same throughout each case, as income is.
        constants: whether each alternative but the first has a constant, asc_ALTERNATIVE.
        choices: the alternatives in order. By default categories and numbers have their own order, and text
            that in which it first appears.
        **keys: weight, rescale_weights, cluster, sheet, header, encoding, decimal, read_as, missing and
            missing_values, as for `read_data`. With missing = "drop", whole cases are left out.

    Returns:
        The `Model` and its `Data`. The model takes other rows with the same columns wherever it takes data.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"trip": [1, 1, 2, 2], "mode": ["bus", "car"] * 2, "fare": [2, 5, 3, 4]})
        >>> table["taken"] = [1, 0, 0, 1]
        >>> columns = {"case": "trip", "alternative": "mode", "choice": "taken"}
        >>> model, data = parddc.static(table, **columns, generic=["fare"])
        >>> model.parameters, data.counts.tolist()
        (('asc_car', 'fare'), [[1.0, 0.0], [0.0, 1.0]])
    """
    roles = {"case": case, "alternative": alternative, "choice": choice, "available": available, "id": id}
    terms = {"generic": generic, "by_alternative": by_alternative, "constants": constants, "choices": choices}
    return static_with(as_source(table), parse(StaticKeys, roles | terms | keys, "static"))


def _keys_like(recipe: Recipe, changes: DataKeys) -> StaticKeys:
    """Return the keys that made a model, with those that the user has given for other rows."""
    stored = parse(StaticKeys, recipe.keys | {"choices": list(recipe.choices)}, "the model's table")
    given = {key: getattr(changes, key) for key in sorted(changes.model_fields_set)}
    if unknown := [key for key in given if key not in StaticKeys.model_fields]:
        raise InputError(f"The key {quoted(unknown[0])} does not serve a static model's table. Leave it out.")
    if given.get("weight") is False:
        given.setdefault("rescale_weights", None)
    return stored.model_copy(update=given)


def has_cases(model: Model, source: Source, keys: DataKeys) -> bool:
    """Return whether a table holds cases for a static model, and not a panel of the model's own states.

    A simulated panel is the second: it has a column `state`, and none of alternatives.
    """
    recipe = None if isinstance(model, Template) else recipe_of(model.states)
    if recipe is None or keys.state is not None or keys.alternative is False:
        return False
    alternative = keys.alternative or _keys_like(recipe, DataKeys.model_construct()).alternative
    frame = open_table(source, [alternative, "state"], keys).frame
    return alternative in frame or "state" not in frame


def _like(model: Model, source: Source, keys: DataKeys, with_choices: bool) -> tuple[LongTable, Model]:
    """Read another table with the keys that made a static model. Return it, and the model of its cases."""
    recipe = recipe_of(model.states)
    assert recipe
    if model.discount or model.horizon or model.hidden or not is_as_made(model):
        raise InputError(
            "The model was changed after parddc.static made it, so rows of a table no longer give its "
            "payoffs. Make the change in the table's columns, or use the data that came with the model."
        )
    table = LongTable(source, _keys_like(recipe, keys), with_choices)
    return table, _model_of(
        table, recipe, known=model.known, outcomes=model.outcomes, defaults=model.defaults
    )


def model_of_cases(model: Model, source: Source, keys: DataKeys) -> Model:
    """Return a model like this static one for the cases of another table, which need not show choices."""
    return _like(model, source, keys, with_choices=False)[1]


def read_cases(model: Model, source: Source, keys: DataKeys) -> Data:
    """Return the data of another table for a static model. Their `model` is like it, but has their cases."""
    return _data_of(*_like(model, source, keys, with_choices=True))
