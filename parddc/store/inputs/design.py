"""Keeps a run's `Design` in one HDF5 file: the units behind the choices, and the first stages.

The posterior does not depend on it, so it can be added later.
"""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from parddc.data.design import Design
from parddc.data.entries import TableRows, UnitIds
from parddc.data.panel import Panel
from parddc.first_stages.records import Autoregression, CountedLaws, LogitLaw
from parddc.support.atomic import as_json, reading_hdf5, writing_hdf5

_KINDS = {
    "panel": Panel,
    "counted": CountedLaws,
    "ar1": Autoregression,
    "logit": LogitLaw,
    "ids": UnitIds,
    "rows": TableRows,
}


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Return whole numbers in the smallest signed type that holds them, since a panel has many rows."""
    if values.dtype.kind != "i":
        return values
    return values.astype(np.min_scalar_type(-1 - int(np.abs(values).max(initial=0))))


def _write(group: h5py.Group, record: Any) -> None:
    """Write a record of one of the `_KINDS` into a group: its arrays as datasets, and the rest as JSON."""
    group.attrs["kind"] = next(kind for kind, type_ in _KINDS.items() if isinstance(record, type_))
    plain = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if sparse.issparse(value):
            matrix = group.create_group(field.name)
            matrix.attrs["shape"] = value.shape
            matrix.update(data=value.data, indices=value.indices, indptr=value.indptr)
        elif isinstance(value, np.ndarray):
            group[field.name] = _narrowed(value)
        elif value is not None:  # None is a default, which earlier releases need not know of
            plain[field.name] = value
    group.attrs["json"] = as_json(plain)


def _read(group: h5py.Group) -> Any:
    """Return the record that `_write` stored, with its whole numbers widened to 64 bits again."""
    values = json.loads(group.attrs["json"])
    for name, node in group.items():
        if isinstance(node, h5py.Group):
            parts = tuple(node[part][()] for part in ("data", "indices", "indptr"))
            values[name] = sparse.csr_array(parts, shape=tuple(node.attrs["shape"]))
            values[name].check_format(full_check=True)
        else:
            values[name] = node[()].astype(np.int64) if node.dtype.kind == "i" else node[()]
    return _KINDS[group.attrs["kind"]](**values)


def design_format(design: Design) -> int:
    """Return the oldest run format whose readers understand this design."""
    stages = design.first_stages
    sampled = [stage for stage in stages if isinstance(stage, CountedLaws) and len(stage.sampled)]
    return 5 if len(sampled) > 1 or any(isinstance(stage, LogitLaw) for stage in stages) else 1


def write_design(path: Path, design: Design) -> None:
    """Write the file whole, in place of any earlier one."""
    with writing_hdf5(path) as file:
        if design.panel:
            _write(file.create_group("panel"), design.panel)
        if design.entries:
            _write(file.create_group("entries"), design.entries)
        if design.keys:
            file.attrs["keys"] = design.keys
        stages = file.create_group("first_stages")
        for number, stage in enumerate(design.first_stages):
            _write(stages.create_group(str(number)), stage)


def read_design(path: Path) -> Design:
    """Return what `write_design` stored, or a design that is not `recorded` if there is no file."""
    if not path.exists():
        return Design(None, (), recorded=False)
    with reading_hdf5(path) as file:
        stages = file["first_stages"]
        return Design(
            _read(file["panel"]) if "panel" in file else None,
            tuple(_read(stages[str(number)]) for number in range(len(stages))),
            entries=_read(file["entries"]) if "entries" in file else None,
            keys=file.attrs.get("keys"),
        )
