"""Keeps the model, data, prior and estimands of a run in one HDF5 file, with no code in it."""

import json
from dataclasses import asdict
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from parddc.data.histories import ROW_FIELDS, Histories
from parddc.data.observed import Data
from parddc.linear.matrices.product_matrix import ProductMatrix
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import has_products
from parddc.model.states.continuous import ContinuousStates, grids_of, observed_points
from parddc.model.states.grid import Grid
from parddc.model.transitions.prior import TransitionPrior
from parddc.outcomes.catalogue import Curve
from parddc.outcomes.counterfactuals.scenario import Scenario
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.standardisation import Terms
from parddc.sampler.prior import Prior
from parddc.sampler.target import Target
from parddc.store.inputs.expressions import expression_parts, read_expressions
from parddc.store.inputs.measurements import (
    measurement_parts,
    read_measured,
    read_measurements,
    write_measured,
)
from parddc.store.inputs.origins import has_origins, with_origins, write_origins
from parddc.store.inputs.questions import need_format_5, read_outcomes, write_outcomes
from parddc.support.atomic import as_json, writing_hdf5

_ARRAYS = ("features", "available", "terminal", "possible")
_KINDS = {"game": "parddc.games.game:Game"}  # subclasses of Model, which load only if a run has one
_PLAIN = ("discount", "horizon", "parameters", "choices", "known", "defaults")


def _write_sparse(group: h5py.Group, matrix: sparse.csr_array) -> None:
    group.attrs["shape"] = matrix.shape
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)


def _read_sparse(group: h5py.Group) -> sparse.csr_array:
    parts = tuple(group[part][()] for part in ("data", "indices", "indptr"))
    matrix = sparse.csr_array(parts, shape=tuple(group.attrs["shape"]))
    matrix.check_format(full_check=True)  # compiled code follows these indices blindly
    return matrix


def _write_transitions(group: h5py.Group, matrix: sparse.csr_array | ProductMatrix) -> None:
    """Write one choice's transitions, as a sparse matrix or as the factors of a product."""
    if not isinstance(matrix, ProductMatrix):
        return _write_sparse(group, matrix)
    group.update(indptr=matrix.indptr, states=matrix.states)
    if isinstance(matrix, RedrawnMatrix):
        group.attrs["redrawn"] = True
    _write_sparse(group.create_group("outer"), matrix.outer)
    _write_sparse(group.create_group("inner"), matrix.inner)


def _read_transitions(group: h5py.Group) -> sparse.csr_array | ProductMatrix:
    """Return what `_write_transitions` wrote, after checking its indices."""
    if "outer" not in group:
        return _read_sparse(group)
    indptr, outer, inner = group["indptr"][()], _read_sparse(group["outer"]), _read_sparse(group["inner"])
    kind = RedrawnMatrix if group.attrs.get("redrawn") else ProductMatrix
    matrix = kind(indptr, outer, inner, group["states"][()], len(indptr) - 1)
    matrix.check_format()
    return matrix


def _numbered(group: h5py.Group) -> list[Any]:
    """Return the members of a group that are named 0, 1, ..., in that order."""
    return [group[str(index)] for index in range(len(group))]


def _write_model(group: h5py.Group, model: Model) -> None:
    """Write a model into a group: its arrays as datasets, and its other arguments as JSON."""
    arguments = model.arguments(usual=True)
    for name, values in expression_parts(model.nonlinear).items():
        group[f"expressions/{name}"] = values
    plain = (*_PLAIN, "hidden", "shares_by") if model.hidden else _PLAIN
    group.attrs["json"] = as_json({name: arguments[name] for name in plain} | {"states": list(model.states)})
    if grids := grids_of(model.states):
        group.attrs["grids"] = as_json({name: asdict(grid) for name, grid in grids.items()})
        group.attrs["observed"] = observed_points(model.states)
    write_origins(group, model.states)
    group.update(measurement_parts(model))
    # A subclass, such as a game, has arguments of its own.
    if model.kind:
        arrays = {name: value for name, value in model.particulars().items() if isinstance(value, np.ndarray)}
        own = group.create_group("particulars")
        own.update(arrays)
        own.attrs.update(kind=model.kind, json=as_json(model.particulars() | dict.fromkeys(arrays)))
    for name in _ARRAYS:
        if arguments[name] is not None:
            group[name] = arguments[name]
    # Variables go by number, since a user's name need not be one that HDF5 allows.
    for index, values in enumerate(model.states.values()):
        group[f"states/{index}"] = (
            values if values.dtype.kind in "biuf" else values.astype(h5py.string_dtype())
        )
    for period, matrices in enumerate(model.given_transitions):
        for choice, matrix in enumerate(matrices):
            _write_transitions(group.create_group(f"transitions/{period}/{choice}"), matrix)
    if model.transition_prior is not None:
        for name, values in model.transition_prior.arrays().items():
            group[f"transition_prior/{name}"] = values


def _read_model(group: h5py.Group) -> Model:
    """Return the model that `_write_model` wrote."""
    arguments = json.loads(group.attrs["json"]) | {name: group[name][()] for name in _ARRAYS if name in group}
    arguments["states"] = {
        name: values.asstr()[()].astype(str) if h5py.check_string_dtype(values.dtype) else values[()]
        for name, values in zip(arguments["states"], _numbered(group["states"]), strict=True)
    }
    if "grids" in group.attrs:
        grids = {name: Grid(**grid) for name, grid in json.loads(group.attrs["grids"]).items()}
        observed, cautions = int(group.attrs["observed"]), json.loads(group.attrs.get("cautions", "{}"))
        arguments["states"] = ContinuousStates(arguments["states"], grids, observed, cautions=cautions)
    arguments["states"] = with_origins(group, arguments["states"])
    periods = [tuple(map(_read_transitions, _numbered(each))) for each in _numbered(group["transitions"])]
    if "transition_prior" in group:
        parts = {name: values[()] for name, values in group["transition_prior"].items()}
        arguments["transition_prior"] = TransitionPrior(**parts)
    arguments["transitions"] = periods if len(periods) > 1 else periods[0]
    if "expressions" in group:
        arguments |= read_expressions(group["expressions"], arguments)
    if (own := group.get("particulars")) is None:
        return Model(**arguments, measurements=read_measurements(group, arguments))
    arguments |= json.loads(own.attrs["json"]) | {name: values[()] for name, values in own.items()}
    return resolve_name(_KINDS[own.attrs["kind"]])(**arguments)


def _write_histories(group: h5py.Group, histories: Histories) -> None:
    group.update({name: getattr(histories, name) for name in (*ROW_FIELDS, "weights")})
    group["ids"] = json.dumps(histories.ids)
    group.attrs.update(hidden=histories.hidden, timed=histories.timed)


def _read_histories(data: h5py.Group) -> Histories | None:
    """Return the units' histories in the group of the data, or None if it has none."""
    if (group := data.get("histories")) is None:
        return None
    arrays = {name: group[name][()] for name in (*ROW_FIELDS, "weights")}
    ids, timed = json.loads(group["ids"][()]), bool(group.attrs["timed"])
    return Histories(group.attrs["hidden"], **arrays, ids=ids, timed=timed)


def format_needed(target: Target, estimands: Estimands) -> int:
    """Return the oldest format that holds these, so that a release refuses only what it would misread."""
    if has_origins(target.model.states) or target.model.kind or need_format_5(target.model, estimands):
        return 5
    if target.measured:
        return 5
    models = [target.model, *(scenario.model for scenario in estimands.scenarios.values() if scenario.model)]
    if any(m.transition_prior and not m.transition_prior.is_plain() for m in models):
        return 5
    if has_products(target.model):
        return 4
    if target.standardised.restated:
        return 3
    if any(m.possible is not None or grids_of(m.states) or m.hidden or m.nonlinear for m in models):
        return 2
    return 1


def write_archive(path: Path, target: Target, data: Data, estimands: Estimands) -> None:
    """Write all of a run that never changes."""
    with writing_hdf5(path) as file:
        _write_model(file.create_group("model"), target.model)
        if isinstance(states := target.model.states, ContinuousStates) and states.cautions:
            file["model"].attrs["cautions"] = as_json(states.cautions)
        file["data/counts"] = target.counts
        file["data"].attrs["description"] = data.description
        if data.unit_counts is not None:
            _write_sparse(file.create_group("data/unit_counts"), data.unit_counts)
        if target.histories:
            _write_histories(file.create_group("data/histories"), target.histories)
        write_measured(file["data"], target.measured)
        file.attrs["prior"] = as_json(target.prior.to_table())
        file.attrs["fixed"] = as_json(dict(target.fixed))
        if target.standardised.restated:
            file.attrs["standardised"] = as_json(target.standardised._asdict())
        write_estimands(file.create_group("questions"), estimands)


def read_target(file: h5py.File) -> Target:
    """Return the posterior that was sampled. Its model has no outcomes: those are among the estimands."""
    prior, fixed = json.loads(file.attrs["prior"]), json.loads(file.attrs["fixed"])
    counts, histories = np.array(file["data/counts"]), _read_histories(file["data"])
    terms = {key: tuple(names) for key, names in json.loads(file.attrs.get("standardised", "{}")).items()}
    model, measured = _read_model(file["model"]), read_measured(file["data"])
    return Target(model, counts, Prior(**prior), fixed, histories, Terms(**terms), measured=measured)


def read_counts(file: h5py.File) -> Data:
    """Return the data as the archive holds them: counts, pooled and by unit, and any histories."""
    group = file["data"]
    units = _read_sparse(group["unit_counts"]) if "unit_counts" in group else None
    return Data(group["counts"][()], units, group.attrs["description"], histories=_read_histories(group))


def write_estimands(group: h5py.Group, estimands: Estimands) -> None:
    """Store `estimands`. Of an outcome written in Python only the name is kept."""
    write_outcomes(group, estimands)
    group.attrs["counterfactuals"] = json.dumps(list(estimands.scenarios))
    group.attrs["curves"] = json.dumps({name: curve._asdict() for name, curve in estimands.curves.items()})
    written: dict[Model, Any] = {}
    for name, scenario in estimands.scenarios.items():
        own = group.create_group(name)
        own["factors"], own["shifts"] = scenario.factors, scenario.shifts
        if scenario.order is not None:
            own["order"] = scenario.order
        if scenario.is_timed:
            own.attrs["timing"] = json.dumps({"after": scenario.after, "lasts": scenario.lasts})
        if scenario.model in written:
            own["model"] = written[scenario.model]  # a link: the points of a curve share their model
        elif scenario.model is not None:
            written[scenario.model] = own.create_group("model")
            _write_model(own["model"], scenario.model)


def read_estimands_group(group: h5py.Group, model: Model, data: Data | None = None) -> Estimands:
    """Return what `write_estimands` stored for `model`.

    With hidden types, outcomes over the sample need the `data`.
    """
    estimands, models = Estimands(**read_outcomes(group, model, data)), {}
    for name in json.loads(group.attrs["counterfactuals"]):
        own = group[name]
        stored, order = own.get("model"), own["order"][()] if "order" in own else None
        if stored is not None and stored not in models:  # scenarios may link to one stored model
            models[stored] = _read_model(stored)
        changes, timing = (own["factors"][()], own["shifts"][()], order), own.attrs.get("timing", "{}")
        estimands.scenarios[name] = Scenario(models.get(stored), *changes, **json.loads(timing))
    estimands.curves.update({name: Curve(**c) for name, c in json.loads(group.attrs["curves"]).items()})
    return estimands
