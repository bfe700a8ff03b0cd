"""Matches data that brought states of their own to another model than the one they were read with.

A table brings states if the model has grids (its observed points), covariates (their combinations), or is
static (its cases). `Data.model` is then the model that has them.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from parddc.data.entries import TableRows
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.model.building.points import points_of, with_points
from parddc.model.building.templates import Template, covering
from parddc.model.model import Model
from parddc.model.parts.cases import is_as_made, recipe_of
from parddc.model.states.continuous import covariates_of, grids_of, observed_points
from parddc.model.states.covariates import places_among


def _same_points(first: Model, second: Model) -> bool:
    """Return whether two models have the same observed points, in the same periods."""
    if observed_points(first.states) != observed_points(second.states):
        return False
    (columns, seen), (others, seen_too) = points_of(first), points_of(second)
    same = all(np.array_equal(values, others[name]) for name, values in columns.items())
    return same and (seen is None or seen_too is None or np.array_equal(seen, seen_too))


def _renumbered(data: Data, old: Model, new: Model, numbers: np.ndarray) -> Data:
    """Return the same observations for the `new` model, in which old state i is state `numbers[i]`.

    A number of -1 means that there is no such state, which is refused if it has choices.
    """
    if old.n_states == new.n_states and np.array_equal(numbers, np.arange(old.n_states)):
        return replace(data, model=new)
    visited = np.flatnonzero(data.counts.reshape(-1, *old.shape[-2:]).any(axis=(0, 2)))
    if numbers[visited].min() < 0:
        lacking = old.state_label(visited[numbers[visited].argmin()])
        raise InputError(f"These data have choices at {lacking}, which is no state of this model.")
    counts, units, moves = np.zeros(new.shape), data.unit_counts, data.moves
    counts[..., numbers[visited], :] = data.counts[..., visited, :]
    if units is not None:
        *period, state, choice = np.unravel_index(units.indices, old.shape)
        cells = np.ravel_multi_index((*period, numbers[state], choice), new.shape, mode="clip")
        units = sparse.csr_array((units.data, cells, units.indptr), shape=(units.shape[0], counts.size))
    if moves is not None:
        moves = replace(moves, source=numbers[moves.source], target=numbers[moves.target])
    histories = data.histories and replace(data.histories, state=numbers[data.histories.state])
    panel = data.panel and replace(data.panel, state=numbers[data.panel.state])
    if isinstance(entries := data.entries, TableRows):  # its cells are numbered in the order of the states
        *period, state, choice = np.nonzero(data.counts)
        order = np.ravel_multi_index((*period, numbers[state], choice), new.shape).argsort().argsort()
        data = replace(data, entries=replace(entries, cell=order[entries.cell]))
    if data.measured:
        data = replace(data, measured=data.measured.renumbered(numbers))
    return replace(
        data, counts=counts, unit_counts=units, moves=moves, model=new, histories=histories, panel=panel
    )


def _form(model: Model) -> tuple:
    """Return all that two models must share for one to take the other's data."""
    states = model.outline().states if isinstance(model, Template) else model.states
    covariates = covariates_of(states)
    kinds = covariates and (set(covariates.fixed), set(covariates.fresh))
    return set(states), set(grids_of(states)), kinds, model.choices, model.horizon, model.hidden


def _same_cases(model: Model, old: Model) -> bool:
    """Return whether a model has the cases of an `old` one made from a table, as far as can be seen.

    Two tables may number their cases alike, so the attributes that both models use must agree too.
    """
    if (model.choices, model.shape) != (old.choices, old.shape):
        return False
    pairs = [(model.states[name], old.states[name]) for name in model.states.keys() & old.states.keys()]
    ours, theirs = recipe_of(model.states), recipe_of(old.states)
    if ours and theirs and ours.checksum != theirs.checksum and is_as_made(model) and is_as_made(old):
        is_open = model.available & old.available
        shared = ((i, theirs.terms.index(term)) for i, term in enumerate(ours.terms) if term in theirs.terms)
        pairs += [(model.features[is_open, i], old.features[is_open, j]) for i, j in shared]
    return all(np.array_equal(*pair) for pair in pairs)


def _with_cases(model: Model, data: Data, old: Model) -> tuple[Model, Data]:
    """Return the model and the data of a static table, if both have the same cases."""
    if not _same_cases(model, old):
        raise InputError(
            "These data are of other cases or attributes than the model was made from. Give their table "
            "in their place, or use the model that parddc.static returned with them."
        )
    return model, replace(data, model=model)


def aligned(model: Model, data: Data) -> tuple[Model, Data]:
    """Return the model with any states that the data brought, and the data in that model's shape."""
    if (old := data.model) is None or old is model:
        return model, data
    if isinstance(model, Template) and model.gave(old):
        return old, data
    if recipe_of(old.states):
        return _with_cases(model, data, old)
    if _form(old) != _form(model):
        raise InputError(
            "These data were read for a model with other state variables, choices or periods. Read them "
            "again with this model."
        )
    if covariates := covariates_of(old.states):
        model = covering(model, covariates)
    if not grids_of(old.states):
        return model, _renumbered(data, old, model, places_among(model.states, old.states))
    if not _same_points(old, model):
        model = with_points(model, points_of(old))
    # All choices lie at the observed points, which are the last states of both models.
    return model, _renumbered(data, old, model, np.arange(old.n_states) + model.n_states - old.n_states)
