"""Computes the plain covariances of the logit's estimates, which take the transitions as known.

With H the negative Hessian and g the score of one choice, they are

    hessian     inverse(H)
    outer       inverse(sum of g g' over choices)
    clustered   inverse(H) (sum of G G' over C clusters) inverse(H) C / (C - 1), where G sums a cluster's g.

A measured value has a score of its own. With hidden types g is the score of a whole history.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import sparse

from parddc.data.observed import Data
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.robust.clusters import choice_clusters, counts_by_unit


def _by_cluster(problem: LogitProblem, data: Data) -> sparse.csc_array:
    """Return the matrix (cluster, observation) whose product with the scores gives each cluster's G.

    An observation is a history, or else a cell or a measured value. A cluster that stands for several
    independent copies is divided by the root of their number, so that G G' is the sum over the copies.
    """
    if data.histories:
        by_unit = sparse.diags_array(data.histories.weights)
    else:
        by_unit = counts_by_unit(problem.model, data, data.panel)[:, problem.cells]
        for term in problem.observations.terms:
            places, shape = (term.unit, np.arange(len(term.unit))), (by_unit.shape[0], len(term.unit))
            by_unit = sparse.hstack([by_unit, sparse.csr_array((term.weight, places), shape)], format="csr")
    clusters = choice_clusters(data, data.panel)
    members = (clusters.of_unit, np.arange(len(clusters.of_unit)))
    return sparse.csc_array(sparse.csr_array((clusters.copies[clusters.of_unit] ** -0.5, members)) @ by_unit)


def _term_scores(problem: LogitProblem, theta: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the scores of the measured values as `problem.scores` does the cells', numbered after them."""
    first = len(problem.cells)
    for term in problem.observations.terms:
        yield slice(first, first + len(term.unit)), term.scores(theta)[:, 0] @ problem.basis[term.columns]
        first += len(term.unit)


def covariances_at(problem: LogitProblem, theta: np.ndarray, data: Data) -> dict[str, np.ndarray]:
    """Return each kind of covariance that exists, in the coordinates of `problem.basis`."""
    if problem.hessian is None:
        return {}
    inverse = np.linalg.inv(problem.hessian)
    found = {"hessian": inverse}
    if data.histories:
        parts, weights = iter([(slice(None), problem.unit_scores(theta))]), data.histories.weights
    else:
        parts, terms = chain(problem.scores(), _term_scores(problem, theta)), problem.observations.terms
        weights = np.concatenate([problem.counts.ravel()[problem.cells], *(term.weight for term in terms)])
    # Their scores sum to zero, so the sandwich is singular unless there are more clusters than parameters.
    count = cluster_count(data)
    by_cluster = _by_cluster(problem, data) if count > max(len(inverse), 1) else None
    outer = np.zeros(inverse.shape)
    sums = np.zeros((0 if by_cluster is None else by_cluster.shape[0], len(inverse)))
    for part, scores in parts:
        outer += scores.T @ (weights[part, None] * scores)
        if by_cluster is not None:
            own = by_cluster[:, part].tocsr()
            present = np.flatnonzero(np.diff(own.indptr))
            sums[present] += own[present] @ scores
    if np.linalg.matrix_rank(outer, rtol=1e-12) == len(outer):
        found["outer"] = np.linalg.inv(outer)
    if by_cluster is not None:
        found["clustered"] = inverse @ (sums.T @ sums) @ inverse * count / (count - 1)
    return found


def cluster_count(data: Data) -> float:
    """Return the number of clusters, with the copies of each. It is zero if the data name none."""
    named = unit_count(data) or (data.panel and data.panel.clustered_by)
    return float(choice_clusters(data, data.panel).copies.sum()) if named else 0.0


def unit_count(data: Data) -> int:
    """Return the number of units that made any choice, or zero if the data do not tell units apart."""
    if data.histories:
        return len(data.histories.weights)
    return 0 if data.unit_counts is None else int(np.count_nonzero(data.unit_counts.sum(axis=1)))
