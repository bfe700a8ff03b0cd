"""Computes the log-likelihood of each entry's choices and values at each draw, for cross-validation.

It never includes the moves between states, since most models take those as given. Where moves tell of a
hidden type, each choice is scored given all that its unit showed before. Leave-one-out then weights the
draws by the choices alone, and ignores what a unit's moves did to the posterior. Under the model those two
parts of its likelihood are uncorrelated, so on average this changes nothing.
"""

import logging
import math
from typing import NamedTuple

import numpy as np

from parddc.errors import InputError
from parddc.inference.diagnostics.predictive import CELLS_AT_ONCE
from parddc.inference.predictions.entries import Entries, entries_of_run, sample_of_run, source_of_rows
from parddc.inference.predictions.unit_types import solutions_of
from parddc.likelihood.solver import Solver
from parddc.store.folder import RunFolder
from parddc.support.memory import require
from parddc.support.words import listed

MOST_NUMBERS = 2**27  # a gigabyte; beyond it draws are skipped

_COPIES = 2  # of the values: these, and the file that is built in memory

log = logging.getLogger("parddc")


class Pointwise(NamedTuple):
    """Holds the values (chain, draw, entry), the numbers of those `draws`, and what the values are of."""

    values: np.ndarray
    draws: np.ndarray
    entries: Entries
    covers: str


def _covers(folder: RunFolder) -> str:
    """Say what the log-likelihood is of."""
    model, typed = folder.target.model, folder.target.observations.typed
    what = listed(["The choices", *(f"the values of {each.name}" for each in model.measurements)])
    if not (typed and typed.includes_moves):
        return f"{what}, given their states. A draw's entries sum to its loglik."
    return (
        f"{what}, each given its state and the unit's earlier choices and moves. A draw's loglik is lower "
        f"than the sum of its entries, since it also includes the moves that depend on {model.hidden}."
    )


def _fill_from_histories(values: np.ndarray, folder: RunFolder, entries: Entries, step: int) -> None:
    """Fill `values` with each unit's log-likelihood, mixed over its hidden types."""
    observations = folder.target.observations.typed
    assert observations
    weights = entries.counts.sum(axis=1) / observations.visits.sum(axis=1)  # of one copy of each unit
    for chain, own in enumerate(values):
        solved = solutions_of(folder, folder.draws(chain, slice(None, None, step)))
        for row, (ccp, theta) in zip(own, solved, strict=True):
            row[:] = (weights * observations.choices_by_unit(ccp, theta, with_terms=True))[entries.source]


def _fill_from_counts(values: np.ndarray, folder: RunFolder, entries: Entries, step: int) -> None:
    """Fill `values` with the log-likelihood of each entry's choices, in a model without hidden types."""
    counts, target = entries.counts, folder.target
    cells = np.unique(counts.indices[counts.data > 0])
    solver, seen = Solver(target.model, target.counts, prune=True), counts[:, cells]
    at_once = max(1, CELLS_AT_ONCE // max(counts.shape[1], len(entries.source)))
    for chain, own in enumerate(values):
        draws = folder.draws(chain, slice(None, None, step))
        for start in range(0, len(own), at_once):
            rows = slice(start, start + at_once)
            solutions = solver.solve_many(draws.take(rows))
            if not solutions.solved.all():
                raise InputError(f"{folder.path}: the model cannot be solved at some of the stored draws.")
            logs = np.log(solutions.ccp.reshape(-1, counts.shape[1])[:, cells])
            own[rows] = (seen @ logs.T)[entries.source].T


def _add_terms(values: np.ndarray, folder: RunFolder, entries: Entries, step: int) -> None:
    """Add the log densities of the measured values, in a model without hidden types."""
    source, weights = source_of_rows(sample_of_run(folder), entries)
    for chain, own in enumerate(values):
        for row, theta in zip(own, folder.draws(chain, slice(None, None, step)).theta, strict=True):
            for term in folder.target.observations.terms:
                logs = weights[term.rows] * term.log_densities(theta)[:, 0]
                row += np.bincount(source[term.rows], logs, entries.counts.shape[0])[entries.source]


def pointwise_values(folder: RunFolder, entries: Entries, step: int) -> np.ndarray:
    """Return the log-likelihood (chain, draw, entry) at one stored draw in `step`."""
    shape = (folder.n_chains, len(range(0, folder.n_draws, step)), len(entries.source))
    require(8 * _COPIES * math.prod(shape), "The log-likelihood of each entry", "Use a shorter run")
    values = np.empty(shape)
    fill = _fill_from_histories if folder.target.histories else _fill_from_counts
    fill(values, folder, entries, step)
    if folder.target.model.measurements and not folder.target.histories:
        _add_terms(values, folder, entries, step)
    return values


def pointwise_log_likelihood(folder: RunFolder) -> Pointwise:
    """Solve the model again at each stored draw, and say what the result is of."""
    entries, covers = entries_of_run(folder), _covers(folder)
    log.info("log_likelihood covers: %s Each entry is: %s", covers, entries.description)
    for caution in entries.cautions:
        log.warning("%s", caution)
    step = max(1, math.ceil(folder.n_chains * folder.n_draws * len(entries.source) / MOST_NUMBERS))
    if step > 1:
        log.warning("To stay near a gigabyte, log_likelihood holds one draw in %d.", step)
    return Pointwise(
        pointwise_values(folder, entries, step), np.arange(0, folder.n_draws, step), entries, covers
    )
