"""Scores several fits on the same choices, and gives the errors of their differences.

Leave-one-out uses ArviZ's Pareto-smoothed importance sampling. A difference's error comes from its spread
over the entries, which pair between fits by id or by row.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from parddc.inference.predictions.entries import Entries, Sample, source_of_rows
from parddc.inference.predictions.pointwise import pointwise_values
from parddc.inference.predictions.predicted_values import PredictedValues
from parddc.inference.predictions.prediction import Predicted
from parddc.store.folder import RunFolder

LEAST_DRAWS = 50  # with fewer, the tail that is smoothed has under ten weights
MOST_DRAWS = 4000  # Stan's default length, at which the method is usually applied
MOST_NUMBERS = 2**25  # draws times entries: a quarter of a gigabyte
RELIABLE_SHAPE = 0.7  # the largest Pareto shape that ArviZ accepts, however many draws there are


class LeaveOneOut(NamedTuple):
    """Holds each independent group's log predictive density, and how many of those are unreliable."""

    scores: np.ndarray
    unreliable: int
    threshold: float  # of the Pareto shape, above which a score is unreliable


def independent_groups(entries: Sequence[Entries]) -> sparse.csr_array:
    """Return the matrix (group, entry) that sums paired entries by the first fit's clusters that has any."""
    number = np.arange(len(entries[0].source))
    groups = next((each.clusters[each.source] for each in entries if each.clusters is not None), number)
    return sparse.csr_array((np.ones(len(number)), (groups, number)))


def leave_one_out(folder: RunFolder, entries: Entries, groups: sparse.csr_array) -> LeaveOneOut | None:
    """Score each group by the posterior of the others. A run with too few draws gets None.

    `groups` is the matrix (group, entry) of `independent_groups`.
    """
    from arviz_stats.base import array_stats

    total = folder.n_chains * folder.n_draws
    if total < LEAST_DRAWS:
        return None
    wanted = np.clip(MOST_NUMBERS // len(entries.source), 4 * LEAST_DRAWS, MOST_DRAWS)
    values = pointwise_values(folder, entries, math.ceil(total / wanted))
    values = groups @ values.reshape(-1, values.shape[-1]).T

    # Groups with the same choices have the same values, and smoothing them is the slow part. Two random sums
    # of a group's values tell which are the same.
    marks = values @ np.random.default_rng(0).random((values.shape[1], 2))
    _, first, kind = np.unique(marks, axis=0, return_index=True, return_inverse=True)
    scores, shapes = np.empty((2, len(first)))
    for index, logs in enumerate(values[first]):
        try:
            weights, shapes[index] = array_stats.psislw(logs)
        except ValueError:  # the largest weights are all equal, so they have no tail to smooth
            weights, shapes[index] = -logs, 0.0
        scores[index] = logsumexp(weights + logs) - logsumexp(weights)
    kind = kind.ravel()
    threshold = min(RELIABLE_SHAPE, 1 - 1 / math.log10(values.shape[1]))  # few draws bear lighter tails
    return LeaveOneOut(scores[kind], int(np.count_nonzero(shapes[kind] > threshold)), threshold)


def scores_by_entry(predicted: Predicted, entries: Entries) -> np.ndarray:
    """Return each entry's part of the log score."""
    panel = predicted.panel
    if predicted.model.types:
        weight_of_a_copy = entries.counts.sum(axis=1) / np.bincount(panel.unit)
        return (weight_of_a_copy * np.bincount(panel.unit, predicted.log_chances))[entries.source]
    by_cell = np.zeros(entries.counts.shape[1])
    by_cell[panel.cells(predicted.model)] = predicted.log_chances
    return (entries.counts @ by_cell)[entries.source]


def joint_scores_by_entry(predicted: Predicted, sample: Sample, entries: Entries) -> np.ndarray:
    """Return each entry's part of the log score of the choices and the measured values together."""
    source, weights = source_of_rows(sample, entries)
    return np.bincount(source, weights * PredictedValues(predicted).log_densities)[entries.source]


def differences_from_best(scores: Sequence[np.ndarray | None]) -> list[tuple[float, float] | None]:
    """Return each total less the highest, with its standard error. The arrays pair group by group."""
    best = max((each for each in scores if each is not None), key=np.sum)
    found: list[tuple[float, float] | None] = []
    for each in scores:
        if each is None or not (np.isfinite(each).all() and np.isfinite(best).all()):
            found.append(None)
            continue
        gaps = each - best
        error = math.sqrt(len(gaps) * gaps.var(ddof=1)) if len(gaps) > 1 else math.nan
        found.append((float(gaps.sum()), error))
    return found
