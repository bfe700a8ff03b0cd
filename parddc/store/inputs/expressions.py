"""Stores a model's expressions of `Parameter`s as arrays of numbers, and reads them back."""

import json
from typing import Any

import h5py
import numpy as np

from parddc.model.parts.nonlinear import Moves, Nonlinear
from parddc.model.symbolic.expressions import PARAMETER, made
from parddc.model.symbolic.tape import Tape


def expression_parts(nonlinear: Nonlinear | None) -> dict[str, Any]:
    """Return all that describes a model's expressions, by its name in the archive; nothing if it has none."""
    if nonlinear is None:
        return {}
    return {
        "parameters": json.dumps([parameter.operands for parameter in nonlinear.parameters]),
        "constants": nonlinear.tape.constants,
        "steps": nonlinear.tape.steps,
        "features": nonlinear.features,
        "terminal": nonlinear.terminal,
        "moves": np.array(nonlinear.moves),
        "discount": nonlinear.discount,
    }


def read_expressions(group: h5py.Group, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the changes that put the stored expressions back into a model's numeric `arguments`."""
    parts = {name: values[()] for name, values in group.items()}
    parameters: Any = tuple(made(PARAMETER, *each) for each in json.loads(parts["parameters"]))
    tape = Tape(parameters, parts["constants"], parts["steps"])
    stored = Nonlinear(
        tape, parts["features"], parts["terminal"], Moves(*parts["moves"]), int(parts["discount"])
    )
    return stored.into({"terminal": None} | arguments, tape.expressions)
