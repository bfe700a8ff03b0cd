"""The prior of transitions in which the laws of some variables are sampled.

The model holds those laws at their mean. Each of its transitions is the product of one chance from every law,
so dividing by the sampled laws' chances leaves the part that is known.

`Entries` list the transitions' nonzero chances. Each is a known `share` times its `factors`, which number one
sampled probability for each stage, or are `KNOWN`.
"""

import numpy as np
from scipy import sparse

from parddc.first_stages.records import CountedLaws
from parddc.model.model import Model
from parddc.model.parts.possible import real_by_period, real_cells
from parddc.model.transitions.matrices import runs
from parddc.model.transitions.prior import KNOWN, Entries, TransitionPrior, stacked

_SAME_LAW = 1e-7  # the total difference between two laws that rounding explains


def _split(entries: Entries, stage: CountedLaws, first: int, shape: tuple[int, ...]) -> Entries:
    """Return the entries with one more factor: the stage's probability, numbered from `first` on.

    An entry becomes several where several increments stop at the same end. `shape` is (periods, choices,
    states).
    """
    width, value = int(stage.value.max()) + 1, stage.value[entries.target]
    law = np.broadcast_to(stage.law, shape).ravel()
    rows = np.intersect1d(entries.row, np.flatnonzero(np.isin(law, stage.law_of[stage.sampled])))
    cell, outcome, arrival = stage.outcomes(law[rows], stage.origin.ravel()[rows % stage.origin.size])
    row = rows[cell]
    chances = sparse.csr_array((stage.probabilities()[outcome], (row, arrival)), shape=(len(law), width))

    # A row may have been given another law since the stage was estimated.
    in_model = sparse.csr_array((entries.mean, (entries.row, value)), shape=chances.shape)
    follows = (abs(in_model - chances).sum(axis=1) < _SAME_LAW)[entries.row]
    # Pair each entry with the outcomes that lead from its row to its next value.
    order = np.argsort(row * width + arrival, kind="stable")
    keys = entries.row * width + value
    begin, end = np.searchsorted((row * width + arrival)[order], [keys, keys + 1])
    entry, place = runs(begin, np.where(follows, end - begin, 1))

    entries, unknown = entries.take(entry), follows[entry]
    factor = np.full(len(entry), KNOWN)
    if unknown.any():
        outcome, chance = outcome[order[place[unknown]]], chances[entries.row[unknown], value[entry[unknown]]]
        factor[unknown] = first + np.searchsorted(stage.sampled, outcome)
        entries.share[unknown] /= chance
        entries.mean[unknown] *= stage.probabilities()[outcome] / chance
    return entries._replace(factors=np.column_stack([entries.factors, factor]))


def joint_prior(model: Model) -> TransitionPrior | None:
    """Return the Dirichlet posterior of all the model's sampled first stages, given the moves alone."""
    stages = [stage for stage in model.first_stages if isinstance(stage, CountedLaws) and len(stage.sampled)]
    if not stages:
        return None
    shape = (len(model.period_transitions), model.n_choices, model.n_states)
    real = real_by_period(real_cells(model.available, model.possible), shape[0])
    moves = stacked(model.period_transitions).tocoo()
    entries = Entries(
        moves.row.astype(np.int64), moves.col, moves.data, moves.data, np.empty((moves.nnz, 0), int)
    )
    entries = entries.take(np.swapaxes(real, 1, 2).ravel()[entries.row])
    starts, size = [], 0
    for stage in stages:
        entries = _split(entries, stage, size, shape)
        starts.append(size + np.flatnonzero(np.diff(stage.law_of[stage.sampled], prepend=-1)))
        size += len(stage.sampled)
    entries = entries.take((entries.factors != KNOWN).any(axis=1))
    entries = entries.take(np.lexsort((entries.target, *entries.factors.T, entries.row)))
    concentration = np.concatenate([stage.mass[stage.sampled] for stage in stages])
    return TransitionPrior.of(concentration, np.concatenate([*starts, [size]]), entries, shape)
