"""Groups units into clusters that are taken as independent, and finds the variance of a sum over them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from parddc.data.observed import Data
from parddc.data.panel import Panel
from parddc.model.model import Model

# With fewer effective clusters than this, a variance from their sums is often far too small. It is then
# not allowed below the variance under independent choices. docs/robust.md has the coverage.
FEW_CLUSTERS = 30
# With fewer than this, one cluster holds nearly all the information, and nothing can be compared with it.
LEAST_CLUSTERS = 1.5


class Clusters(NamedTuple):
    """Says which cluster each unit is in, and how many independent `copies` each cluster stands for."""

    of_unit: np.ndarray
    copies: np.ndarray
    scale: np.ndarray  # each unit's survey weight

    def sum(self, by_unit: np.ndarray) -> np.ndarray:
        """Return each cluster's total."""
        return np.bincount(self.of_unit, by_unit, len(self.copies))


def clusters_of(cluster: np.ndarray, copies: np.ndarray, scale: np.ndarray) -> Clusters:
    """Return the clusters of some units. Copies of a unit are independent unless units share clusters."""
    count = int(cluster.max(initial=-1)) + 1
    if count < len(cluster):
        return Clusters(cluster, np.ones(count), scale)
    return Clusters(np.arange(count), copies, scale)


def counts_by_unit(model: Model, data: Data, panel: Panel | None) -> sparse.csr_array:
    """Return each unit's weighted choices as (unit, cell). Of pooled counts, each cell is a unit."""
    size = data.counts.size
    if panel:
        return sparse.csr_array((panel.weight, (panel.unit, panel.cells(model))), (len(panel.copies), size))
    if data.unit_counts is not None:
        return data.unit_counts[np.flatnonzero(data.unit_counts.sum(axis=1))]
    cells = np.flatnonzero(data.counts)
    return sparse.csr_array((data.counts.ravel()[cells], (np.arange(len(cells)), cells)), (len(cells), size))


def choice_clusters(data: Data, panel: Panel | None) -> Clusters:
    """Return the clusters of the units that made the choices, in the order of `counts_by_unit`."""
    if panel:
        return clusters_of(panel.cluster, panel.copies, panel.scale)
    if data.histories:
        copies = np.ones(len(data.histories.weights))
    elif data.unit_counts is not None:
        copies = np.ones(np.count_nonzero(data.unit_counts.sum(axis=1)))
    else:
        copies = data.counts[data.counts != 0]
    return Clusters(np.arange(len(copies)), copies, np.ones(len(copies)))


class ClusterSums(NamedTuple):
    """Holds a result's influences by cluster, and the variances that the model would give them."""

    influence: np.ndarray
    information: np.ndarray  # if choices were independent, and weights counted choices
    weighted: np.ndarray  # if choices were independent


def effective_number(parts: np.ndarray, copies: np.ndarray) -> float:
    """Return how many equal clusters would share a total as evenly as these `parts` do."""
    parts = np.maximum(parts, 0)
    squares = parts**2 @ (1 / copies)
    return float(parts.sum() ** 2 / squares) if squares > 0 else np.inf


def clustered_variance(sums: ClusterSums, copies: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """Return the variance of the influences' total, and the effective number of clusters behind it.

    Each cluster stands for so many independent `copies`. With few clusters the variance is at least that
    under independent choices, and with about one it is just that.

    Each cluster's square is divided by one less its leverage, since the fit has followed it by that share
    (MacKinnon and White, 1985). `sizes` are the clusters' weights in the likelihood.
    """
    independent = max(float(sums.weighted.sum()), 0.0)
    number = effective_number(sums.information, copies)
    if number < LEAST_CLUSTERS:
        return independent, number
    information = np.maximum(sums.information, 0)
    leverage = information / copies / (information.sum() or 1.0)
    deviations = sums.influence - sizes * sums.influence.sum() / (sizes.sum() or 1.0)
    variance = float(deviations**2 @ (1 / (copies * np.maximum(1 - leverage, 1 / FEW_CLUSTERS))))
    if effective_number(sums.weighted, copies) < FEW_CLUSTERS:
        variance = max(variance, independent)
    return variance, number
