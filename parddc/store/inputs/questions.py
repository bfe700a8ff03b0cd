"""Stores a run's outcomes in its archive: their keywords, their tables of values, and their sample."""

import json
from collections.abc import Mapping
from typing import Any

import h5py

from parddc.data.observed import Data
from parddc.model.model import Model
from parddc.outcomes.catalogue import Catalogue, Curve
from parddc.outcomes.expectations.sample import Rows, Sample
from parddc.outcomes.expectations.values import ValueTable
from parddc.outcomes.kinds import outcome_from_table, outcome_to_table
from parddc.support.checks import as_list

# These lie beside the counterfactuals' groups, whose names cannot begin with an underscore.
_VALUES, _SAMPLE = "_values", "_sample"
_TABLE_ARRAYS = ("numbers", "cells", "nodes", "constants", "steps")

# The keys of each kind of outcome that the run formats before 5 have.
_EARLIER_KEYS = {
    "probability": {"choice", "state", "period"},
    "share": {"choices", "factor", "start", "weights", "period"},
    "count": {"choices", "start", "until", "weights", "periods"},
    "welfare": {"start", "weights", "per"},
    "ratio": {"numerator", "denominator"},
}


def _is_of_an_earlier_format(table: Mapping[str, Any], model: Model) -> bool:
    """Return whether a release that reads formats up to 4 knows all that an outcome's table says."""
    return (
        table.keys() - {"kind"} <= _EARLIER_KEYS.get(table["kind"], set())
        and not any(isinstance(item, Mapping) and "period" in item for item in as_list(table.get("start")))
        and ("period" not in table or model.horizon is not None)
        and ("per" not in table or table["per"] in model.parameters)
    )


def need_format_5(model: Model, estimands: Catalogue) -> bool:
    """Return whether the formats before 5 could not hold these outcomes and counterfactuals."""
    if estimands.sample or estimands.families or any(each.is_timed for each in estimands.scenarios.values()):
        return True
    tables = (outcome and outcome_to_table(outcome) for outcome in estimands.outcomes.values())
    return not all(_is_of_an_earlier_format(table, model) for table in tables if table)


def _write_table(group: h5py.Group, table: ValueTable) -> None:
    group.attrs["parameters"] = json.dumps(table.parameters)
    group.update({name: array for name in _TABLE_ARRAYS if (array := getattr(table, name)) is not None})


def _read_table(group: h5py.Group) -> ValueTable:
    arrays = {name: group[name][()] for name in _TABLE_ARRAYS if name in group}
    return ValueTable(parameters=tuple(json.loads(group.attrs["parameters"])), **arrays)


def write_outcomes(group: h5py.Group, estimands: Catalogue) -> None:
    """Store the outcomes. Of one written in Python only the name is kept. A path's points share a table."""
    tables = {name: outcome and outcome_to_table(outcome) for name, outcome in estimands.outcomes.items()}
    numbers: dict[ValueTable, int] = {}
    for table in filter(None, tables.values()):
        if isinstance(values := table.get("value"), ValueTable):
            if values not in numbers:
                numbers[values] = len(numbers)
                _write_table(group.create_group(f"{_VALUES}/{numbers[values]}"), values)
            del table["value"]
            table["tabulated"] = numbers[values]
    group.attrs["outcomes"] = json.dumps(tables)
    if estimands.families:
        group.attrs["families"] = json.dumps(estimands.families)
        group.attrs["paths"] = json.dumps({name: path._asdict() for name, path in estimands.paths.items()})
    if estimands.sample:
        parts = group.create_group(_SAMPLE)
        for part, rows in estimands.sample.rows.items():
            parts.create_group(part).update(rows._asdict())


def read_outcomes(group: h5py.Group, model: Model, data: Data | None) -> dict[str, Any]:
    """Return the fields of `Estimands` that `write_outcomes` stored. `data` tell any hidden types."""
    values = {int(number): _read_table(own) for number, own in group.get(_VALUES, {}).items()}
    outcomes = {}
    for name, table in json.loads(group.attrs["outcomes"]).items():
        if table and "tabulated" in table:
            table["value"] = values[table.pop("tabulated")]
        outcomes[name] = table and outcome_from_table(table, model, f"stored outcome {name!r}")
    sample = None
    if _SAMPLE in group:
        rows = {part: Rows(*(own[name][()] for name in Rows._fields)) for part, own in group[_SAMPLE].items()}
        sample = Sample.with_types(rows, data) if data else Sample(rows)
    return {
        "outcomes": outcomes,
        "families": json.loads(group.attrs.get("families", "{}")),
        "paths": {name: Curve(**path) for name, path in json.loads(group.attrs.get("paths", "{}")).items()},
        "sample": sample,
    }
