"""Stores a model's measurements and their observed values as arrays of numbers, and reads them back."""

import json
from dataclasses import fields
from typing import Any

import h5py

from parddc.data.measured import Measured
from parddc.data.panel import Panel
from parddc.model.model import Model
from parddc.model.parts.measurements import MeasurementArrays

_NAMES = ("name", "choices", "coefficients")
_PLAIN_FIELDS = ("timed", "has_ids", "clustered_by")  # of a panel; the others are arrays


def measurement_parts(model: Model) -> dict[str, Any]:
    """Return all that describes a model's measurements, by its path in the model's group."""
    parts: dict[str, Any] = {}
    for number, each in enumerate(model.measurements):
        parts[f"measurements/{number}/names"] = json.dumps([getattr(each, key) for key in _NAMES])
        parts[f"measurements/{number}/features"] = each.features
    return parts


def read_measurements(group: h5py.Group, arguments: dict[str, Any]) -> list[MeasurementArrays]:
    """Return the measurements in a model's group, which has these other `arguments`."""
    found = []
    for number in range(len(group.get("measurements", ()))):
        own = group[f"measurements/{number}"]
        name, choices, coefficients = json.loads(own["names"][()])
        places = arguments["states"], arguments.get("possible")
        found.append(
            MeasurementArrays(name, tuple(choices), tuple(coefficients), own["features"][()], *places)
        )
    return found


def write_measured(data: h5py.Group, measured: Measured | None) -> None:
    """Store the observed values with their rows, if there are any."""
    if measured is None:
        return
    group = data.create_group("measured")
    panel = {field.name: getattr(measured.panel, field.name) for field in fields(Panel)}
    plain = {name: panel.pop(name) for name in _PLAIN_FIELDS}
    group.attrs.update(names=json.dumps(measured.names), panel=json.dumps(plain))
    group["values"] = measured.values
    group.create_group("panel").update(panel)


def read_measured(data: h5py.Group) -> Measured | None:
    """Return what `write_measured` stored."""
    if (group := data.get("measured")) is None:
        return None
    arrays = {name: values[()] for name, values in group["panel"].items()}
    panel = Panel(**arrays, **json.loads(group.attrs["panel"]))
    return Measured(panel, tuple(json.loads(group.attrs["names"])), group["values"][()])
