"""Computes what a run's draws give without more sampling: predictions, and the solution at one draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parddc.data.keys import DataKeys
from parddc.data.observed import Data
from parddc.data.rows import keys_as_json
from parddc.errors import InputError
from parddc.inference.diagnostics.predictive import thinned_draws
from parddc.inference.predictions.entries import sample_of_run
from parddc.inference.predictions.new_rows import RowReader
from parddc.inference.predictions.prediction import Predicted
from parddc.likelihood.solver import Solution, solve
from parddc.model.building.points import on_grid
from parddc.model.building.templates import covering, like
from parddc.model.model import Model
from parddc.model.states.continuous import ContinuousStates, covariates_of
from parddc.outcomes.normalisation import Normalisation
from parddc.store.folder import RunFolder
from parddc.store.inputs.fingerprint import model_part
from parddc.support.checks import whole_number
from parddc.support.keys import parse


def _with_functions(folder: RunFolder, code: Model) -> tuple[Model, list[str]]:
    """Return the run's model with the functions of `code`, and the parts in which the two differ.

    Only grids and covariates have any use for functions. Otherwise the stored model is the one to solve,
    since it has whatever the fit added, such as a game's anchor.
    """
    stored = folder.target.model
    code = like(code, stored)
    if (covariates := covariates_of(stored.states)) and covariates_of(code.states):
        code = covering(code, covariates)
    unlike = model_part(on_grid(stored)).unlike(model_part(on_grid(code)))
    return code if isinstance(stored.states, ContinuousStates) else stored, unlike


def checked_model(folder: RunFolder, model: Any) -> Model:
    """Return the run's model with the functions of a user's `model`, once that has proved to be the same."""
    if not isinstance(model, Model):
        raise InputError(f"model must be the Model that was sampled, not {model!r}.")
    model, unlike = _with_functions(folder, model)
    if unlike:
        raise InputError(
            f"The model given differs from that of the run at {folder.path} in: {', '.join(unlike)}. The "
            "draws belong to the run's model, so give that one, with its transitions as they were estimated."
        )
    return model


def _fitted_keys(folder: RunFolder) -> str | None:
    """Return the keys that read the run's table. Earlier releases kept them only in the specification."""
    if folder.design.keys or "path" not in (table := folder.document.get("data", {})):
        return folder.design.keys
    return keys_as_json(parse(DataKeys, {key: table[key] for key in table if key != "path"}, "[data]"))


def run_predicted(
    folder: RunFolder, rows: Any, keys: Mapping[str, Any], most_draws: int, code: Model | None = None
) -> Predicted:
    """Predict `rows` from evenly spaced draws. `code` is what `checked_model` returned, if anything."""
    folder.require_draws()
    model, design = code or folder.target.model, folder.design
    if not code and isinstance(model.states, ContinuousStates) and isinstance(rows, Data) and rows.model:
        own, unlike = _with_functions(folder, rows.model)  # those of the data's model may well be the run's
        model = model if unlike else own
    estimated = bool(design.first_stages) or model.transition_prior is not None
    new_rows = RowReader(model, _fitted_keys(folder), estimated).read(rows, keys)
    return Predicted(*new_rows, thinned_draws(folder, most_draws))


def own_predicted(folder: RunFolder, most_draws: int) -> Predicted:
    """Predict the choices that the run was fitted to."""
    sample = sample_of_run(folder)
    return Predicted(sample.model, sample.data, True, thinned_draws(folder, most_draws))


def solution_of_draw(folder: RunFolder, chain: Any, draw: Any, code: Model | None = None) -> Solution:
    """Solve the model at one stored draw, with parameters and shocks in the reported normalisation.

    Terminal values that are given as numbers set the scale of payoffs, so such a model keeps its own scale.
    """
    folder.require_draws()
    chain = whole_number(chain, "chain", 0, folder.n_chains - 1)
    draw = whole_number(draw, "draw", 0, folder.n_draws - 1)
    model, raw = code or folder.target.model, folder.draws(chain, slice(draw, draw + 1))
    point = raw if np.ptp(model.terminal_values) else Normalisation(model, raw.family)(raw)[0]
    if model.transition_prior is not None:
        drawn = model.transition_prior.transitions(model.given_transitions, raw.transition_probabilities[0])
        model = model.replace(transitions=drawn)
    return solve(model, point.theta[0], point.mixture(0))
