"""Stores what a model remembers of the table that its states came from, and reads it back."""

import json
from collections.abc import Mapping

import h5py
import numpy as np

from parddc.model.parts.cases import CaseStates, Recipe, recipe_of
from parddc.model.states.continuous import ContinuousStates, covariates_of
from parddc.model.states.covariates import Covariates
from parddc.support.atomic import as_json

_KINDS = ("fixed", "fresh")


def has_origins(states: Mapping[str, np.ndarray]) -> bool:
    """Whether `write_origins` stores anything of these states."""
    return bool(recipe_of(states) or covariates_of(states))


def _write_covariates(group: h5py.Group, covariates: Covariates) -> None:
    group["chances"] = covariates.chances
    for kind in _KINDS:
        columns = getattr(covariates, kind)
        group.attrs[kind] = as_json(list(columns))
        for index, values in enumerate(columns.values()):
            group[f"{kind}/{index}"] = (
                values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
            )


def _read_covariates(group: h5py.Group) -> Covariates:
    """Return the values of the fixed covariates and of those drawn afresh, with the chances of the latter."""

    def values_of(stored: h5py.Dataset) -> np.ndarray:
        return stored.asstr()[()].astype(str) if h5py.check_string_dtype(stored.dtype) else stored[()]

    fixed, fresh = (
        {
            name: values_of(group[f"{kind}/{index}"])
            for index, name in enumerate(json.loads(group.attrs[kind]))
        }
        for kind in _KINDS
    )
    return Covariates(fixed, fresh, group["chances"][()])


def write_origins(group: h5py.Group, states: Mapping[str, np.ndarray]) -> None:
    """Store a static model's recipe, or the values of any covariates, in the model's group."""
    if recipe := recipe_of(states):
        group.attrs["static"] = as_json(recipe.to_table())
    if covariates := covariates_of(states):
        _write_covariates(group.create_group("covariates"), covariates)


def with_origins(group: h5py.Group, states: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the states of a model's group, with what `write_origins` stored there."""
    if "static" in group.attrs:
        return CaseStates(states, Recipe.from_table(json.loads(group.attrs["static"])))
    if "covariates" in group:
        states = states if isinstance(states, ContinuousStates) else ContinuousStates(states, {})
        return states.changed(covariates=_read_covariates(group["covariates"]))
    return states
