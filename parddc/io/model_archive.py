"""The model, data, prior and questions of a run in one HDF5 file, with no code in it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from parddc.io.atomic import as_json, writing_hdf5
from parddc.io.data import Data
from parddc.io.questions import Questions, write_questions
from parddc.models.model import Model
from parddc.models.transition_prior import TransitionPrior
from parddc.sampler.prior import Prior
from parddc.sampler.target import Target

_ARRAYS = ("features", "available", "terminal")
_PLAIN = ("discount", "horizon", "parameters", "choices", "known", "defaults")


def _write_sparse(group: h5py.Group, matrix: sparse.csr_array) -> None:
    group.attrs["shape"] = matrix.shape
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)


def _read_sparse(group: h5py.Group) -> sparse.csr_array:
    parts = tuple(group[part][()] for part in ("data", "indices", "indptr"))
    return sparse.csr_array(parts, shape=tuple(group.attrs["shape"]))


def _numbered(group: h5py.Group) -> list[Any]:
    return [group[str(index)] for index in range(len(group))]


def _write_model(group: h5py.Group, model: Model) -> None:
    arguments = model.arguments()
    group.attrs["json"] = as_json({name: arguments[name] for name in _PLAIN} | {"states": list(model.states)})
    for name in _ARRAYS:
        if arguments[name] is not None:
            group[name] = arguments[name]
    # Variables go by number, since a user's name need not be one that HDF5 allows.
    for index, values in enumerate(model.states.values()):
        group[f"states/{index}"] = (
            values if values.dtype.kind in "biuf" else values.astype(h5py.string_dtype())
        )
    for period, matrices in enumerate(model.period_transitions):
        for choice, matrix in enumerate(matrices):
            _write_sparse(group.create_group(f"transitions/{period}/{choice}"), matrix)
    if model.transition_prior is not None:
        for name, values in vars(model.transition_prior).items():
            group[f"transition_prior/{name}"] = values


def _read_model(group: h5py.Group) -> Model:
    arguments = json.loads(group.attrs["json"]) | {name: group[name][()] for name in _ARRAYS if name in group}
    arguments["states"] = {
        name: values.asstr()[()].astype(str) if h5py.check_string_dtype(values.dtype) else values[()]
        for name, values in zip(arguments["states"], _numbered(group["states"]), strict=True)
    }
    periods = [tuple(map(_read_sparse, _numbered(period))) for period in _numbered(group["transitions"])]
    if "transition_prior" in group:
        parts = {name: values[()] for name, values in group["transition_prior"].items()}
        arguments["transition_prior"] = TransitionPrior(**parts)
    return Model(periods if len(periods) > 1 else periods[0], **arguments)


def write_archive(path: Path, target: Target, data: Data, questions: Questions) -> None:
    with writing_hdf5(path) as file:
        _write_model(file.create_group("model"), target.model)
        file["data/counts"] = target.counts
        file["data"].attrs["description"] = data.description
        if data.unit_counts is not None:
            _write_sparse(file.create_group("data/unit_counts"), data.unit_counts)
        file.attrs["prior"] = as_json(asdict(target.prior))
        file.attrs["fixed"] = as_json(dict(target.fixed))
        write_questions(file.create_group("questions"), questions)


def read_target(file: h5py.File) -> Target:
    """The posterior that was sampled. Its model has no outcomes: those are among the questions."""
    prior, fixed = json.loads(file.attrs["prior"]), json.loads(file.attrs["fixed"])
    return Target(_read_model(file["model"]), np.array(file["data/counts"]), Prior(**prior), fixed)


def read_counts(file: h5py.File) -> Data:
    group = file["data"]
    units = _read_sparse(group["unit_counts"]) if "unit_counts" in group else None
    return Data(group["counts"][()], units, group.attrs["description"])
