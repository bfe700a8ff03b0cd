"""Evaluates new outcomes and counterfactuals on a run's stored draws, on all cores and a block at a time."""

import copy
import logging
import math
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from parddc.errors import InputError
from parddc.model.building.points import on_grid
from parddc.model.building.templates import like
from parddc.model.model import Model
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.spec.model_table import estimates_increments, model_from_table
from parddc.spec.specification import read_document, read_estimands, read_model
from parddc.spec.user_code import UserCode
from parddc.store.folder import RunFolder
from parddc.store.inputs.fingerprint import model_part
from parddc.support.checks import as_named

# The most draws, and the most numbers in them, that one thread holds at once.
_BLOCK_ROWS = 4096
_BLOCK_NUMBERS = 2**20


def _differences(folder: RunFolder, source: Model) -> list[str]:
    """Name the parts of `source` that are not those of the run's model."""
    found = model_part(on_grid(folder.target.model)).unlike(model_part(on_grid(source)))
    return [name for name in found if name != "transition prior"]


def _with_code(folder: RunFolder, source: Model | None, estimated: bool = False) -> Model:
    """Return a copy of the run's model with what a folder cannot hold, taken from the user's `source`.

    That is the function that built it, which counterfactuals call again, and any outcomes that are not
    stored. Without `source`, a built-in model is made again. `source` must be the run's model, except in its
    transitions if these were `estimated` from the data.
    """
    model, stated = copy.copy(folder.target.model), folder.document.get("model", {})
    model.outcomes = {}
    if source is None:
        if "builtin" in stated:
            model.builder = model_from_table(stated, UserCode(folder.path), folder.path, False).builder
        return model
    source = like(source, model)
    if unlike := [name for name in _differences(folder, source) if not (estimated and name == "transitions")]:
        raise InputError(
            f"The model given differs from that of the run at {folder.path} in: {', '.join(unlike)}. "
            "The draws belong to the run's model, so give that one, and state changes as counterfactuals."
        )
    model.builder = source.builder
    if estimated and source.builder and "increments" in source.builder[1] and "increments" in stated:
        model.builder = (source.builder[0], {**source.builder[1], "increments": stated["increments"]})
    stored = {**folder.estimands.outcomes, **folder.estimands.families}
    model.outcomes = {name: outcome for name, outcome in source.outcomes.items() if not stored.get(name)}
    return model


def _estimands(folder: RunFolder, model: Model, outcomes: Any, counterfactuals: Any) -> Estimands:
    """Return the run's estimands with the new ones, which replace any of the same name.

    A stored outcome that was written in Python is None. Unless it is given again it is left out, and so is
    any outcome that names it.
    """
    stored = folder.estimands
    outcomes = as_named(outcomes, "outcomes")
    if not outcomes and not counterfactuals:
        counterfactuals = model.defaults.get("curves")
    if not outcomes and not counterfactuals:
        raise InputError(
            "There is nothing to evaluate: the model has no curves of its own. Give counterfactuals or "
            "outcomes, as in a file with [counterfactuals.NAME] or [outcomes.NAME] tables."
        )
    replaced = {member for name in outcomes for member in stored.families.get(name, ())}
    wanted = {name: outcome for name, outcome in stored.outcomes.items() if name not in replaced}
    wanted |= {**model.outcomes, **outcomes}
    lacking = {name for name in stored.outcomes if name in wanted and wanted[name] is None}
    for name in [name for name in stored.outcomes if name in wanted and name not in outcomes]:
        if any(term.outcome in lacking for term in stored.terms_of(name)):
            cause = "it is written" if name in lacking else "it names an outcome that is written"
            logging.getLogger("parddc").info("%s is left out: %s in Python, so give it again.", name, cause)
            del wanted[name]
    return Estimands.resolve(model, counterfactuals, wanted, folder.data, stored)


def on_stored_draws(folder: RunFolder, quantities: Quantities, thin: int = 1) -> dict[str, np.ndarray]:
    """Return the outcomes of `quantities` at every `thin`th draw, as arrays (chain, draw)."""
    folder.require_draws()
    names = [name for o in quantities.estimands.outcomes for name in quantities.of_outcome(o)]
    n = math.ceil(folder.n_draws / thin)
    values = {name: np.empty((folder.n_chains, n)) for name in quantities.computable if name in names}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    width = sum(part.size for part in folder.draws(0, slice(1))[1:])
    size = max(1, min(_BLOCK_ROWS, _BLOCK_NUMBERS // width, math.ceil(n * folder.n_chains / cores)))

    def fill(block: tuple[int, int]) -> None:
        chain, first = block
        rows = slice(first * thin, min((first + size) * thin, folder.n_draws), thin)
        found = quantities(folder.draws(chain, rows))
        for name, array in values.items():
            array[chain, first : first + size] = found[name]

    with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        list(pool.map(fill, product(range(folder.n_chains), range(0, n, size))))
    return values


def evaluate(
    folder: RunFolder,
    outcomes: Mapping[str, Any] | None = None,
    counterfactuals: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    model: Model | None = None,
) -> tuple[Quantities, dict[str, np.ndarray]]:
    """Evaluate the run's outcomes and the new ones, in the baseline and under the new counterfactuals.

    `counterfactuals` may be the path of a specification. Without any, the run's own serve the new outcomes,
    and without those either, the model's curves are evaluated. `model` supplies the function whose keywords
    a counterfactual changes, which a run folder does not hold.
    """
    if not isinstance(model, Model | None):
        raise InputError(f"model must be the Model that was sampled, not {model!r}.")
    if isinstance(counterfactuals, str | os.PathLike):
        path = Path(counterfactuals)
        document = read_document(path)
        estimated = "transitions" in document or estimates_increments(document.get("model", {}))
        baseline = _with_code(folder, model or read_model(path), estimated and model is None)
        stated, counterfactuals = read_estimands(path, baseline)
        outcomes = {**stated, **(outcomes or {})}
    else:
        baseline = _with_code(folder, model)
    quantities = Quantities(
        folder.target.model, _estimands(folder, baseline, outcomes, counterfactuals), folder.target.family
    )
    return quantities, on_stored_draws(folder, quantities)
