"""Turns a result's influence into its sampling variance.

To first order, every result here moves with the data as a sum over choices: each adds its entry of one
vector, `effects`, in the layout of `Sandwich.log_chances`. For the logit it holds scores, for the end of a
bound it holds differences of log probabilities, and for a posterior mean their covariances with the quantity.
A unit's influence is its part of that sum, and of the first stages' errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from parddc.data.design import Design
from parddc.data.first_stage import FirstStage
from parddc.data.observed import Data
from parddc.first_stages.records import sampled_stages
from parddc.inference.robust.clusters import (
    Clusters,
    ClusterSums,
    choice_clusters,
    clustered_variance,
    clusters_of,
    counts_by_unit,
)
from parddc.inference.robust.first_stages import FirstStages, StageGradient
from parddc.inference.robust.spread import Spread
from parddc.inference.robust.terms import TermInfluence
from parddc.likelihood.counts import LEAST_PROBABILITY
from parddc.likelihood.observations import Observations, PooledCounts
from parddc.likelihood.solver import Solver
from parddc.model.model import Model

_WIDEST_LOG_RATIO = 2.0  # between two fits' chances of a choice that was never made; see `log_ratios`


class FittedChances(NamedTuple):
    """Holds the fitted chances around which influences are measured."""

    chances: np.ndarray  # in the layout of `Sandwich.log_chances`
    types: np.ndarray | float  # (units, types): each unit's chance of each type, given its history
    theta: np.ndarray


def _centred(values: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row of `values` less its mean under that row of `chances`, and the rows' variances."""
    centred = values - np.einsum("ij,ij->i", chances, values)[:, None]
    return centred, np.einsum("ij,ij->i", chances, centred**2)


class Sandwich:
    """Gives the `Spread` of results that rest on one set of data. Threads may share it.

    With `sampling`, the results come from a posterior, which holds the error of sampled transitions already.
    Their moves then count as observations, and `first_stages` has only the other estimates.
    """

    def __init__(
        self, observations: Observations, data: Data, design: Design, sampling: bool = False
    ) -> None:
        """Lay out `log_chances`, and find which of its entries each unit has observed.

        `_visits` has the weighted counts (unit, observed cell). For each (observed cell, type), `_cells` has
        the entry of its choice in `log_chances`, and `_rows` has its state's place among the visited.
        """
        if data.measured and not design.panel:
            design = design._replace(panel=data.measured.panel)
        self.observations, self.design = observations, design
        self.model = model = observations.model
        self._sampled = sampled = sampled_stages(design.first_stages, model) if sampling else []
        estimated = [stage for stage in design.first_stages if stage not in sampled]
        self.first_stages = FirstStages(model, estimated, keeps_prior=sampling)

        self._states = np.flatnonzero(observations.counts.sum(axis=-1))
        self._hidden = observations.typed
        if self._hidden:
            self._visits = sparse.diags_array(self._hidden.weights) @ self._hidden.visits
            cells = self._hidden.cells
        else:
            cells = np.flatnonzero(observations.counts)[:, None]
            self._visits = counts_by_unit(model, data, design.panel)[:, cells[:, 0]]
        # A type that cannot make a choice may lack its state. Any will do, since its chance is then zero.
        state, choice = np.divmod(cells, model.n_choices)
        self._rows = np.minimum(np.searchsorted(self._states, state), len(self._states) - 1)
        self._cells = self._rows * model.n_choices + choice
        groups = len(self._hidden.design) * cells.shape[1] if self._hidden else 0
        # Where the choices, and then the types' shares, end in the layout of `log_chances`.
        self._ends = np.cumsum([len(self._states) * model.n_choices, groups])
        self._size = self._ends[1] + sum(len(stage.sampled) for stage in sampled)
        self._terms = TermInfluence(observations.terms, first=self._size)
        self._size += self._terms.size
        self._unseen = np.flatnonzero(observations.counts.reshape(-1, model.n_choices)[self._states] == 0)
        self._set_clusters(choice_clusters(data, design.panel), [*self.first_stages.stages, *sampled])

    def _set_clusters(self, own: Clusters, stages: Sequence[FirstStage]) -> None:
        """Number all clusters, beginning with the choices' `own`.

        A first stage that was estimated from other units adds its clusters after those. A sample of units is
        known by its checksum.
        """
        panel = self.design.panel
        samples = {panel.checksum() if panel and stages else None: own}
        for stage in stages:
            if stage.checksum not in samples:
                others = clusters_of(stage.cluster, stage.copies, stage.scale)
                before = sum(len(sample.copies) for sample in samples.values())
                samples[stage.checksum] = others._replace(of_unit=others.of_unit + before)
        self._copies = np.concatenate([sample.copies for sample in samples.values()])
        self._samples = {key: sample._replace(copies=self._copies) for key, sample in samples.items()}
        self._own = own._replace(copies=self._copies)
        self._sizes = self._own.sum(self._visits.sum(axis=1))

    def log_chances(self, ccp: np.ndarray, theta: np.ndarray, moves: np.ndarray | None = None) -> np.ndarray:
        """Return, for each solution, the log chance of all that can be observed.

        That is each choice in each visited state, each hidden type in each group, and each sampled move. The
        parameters of any measurements stand in for the densities of their values, and come last. `ccp`,
        `theta` and `moves`, the sampled transition probabilities, have a row for each solution.
        """
        count, model = len(theta), self.model
        chances = ccp.reshape(count, -1, model.n_choices)[:, self._states].reshape(count, -1)
        parts = [np.log(np.maximum(chances, LEAST_PROBABILITY))]
        if hidden := self._hidden:
            parts.append(hidden.types.log_shares(model.parameters, theta, hidden.design).reshape(count, -1))
        if self._sampled:
            assert moves is not None
            parts.append(np.log(np.maximum(moves, LEAST_PROBABILITY)))
        return np.hstack([*parts, *self._terms.entries(theta)])

    def log_ratios(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the difference of two fits' `log_chances`.

        A choice that was never made may have a log chance of minus hundreds in one fit, at no cost. That
        would swamp the variance under the model, so there the difference is limited.
        """
        ratios = first - second
        ratios[self._unseen] = ratios[self._unseen].clip(-_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
        return ratios

    def covariances(self, with_logs: np.ndarray, with_chances: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return a quantity's covariances with the `log_chances`, made safe for choices that were never made.

        Such a choice's log chance may swing widely at no cost. So in place of its entry of `with_logs` stands
        the covariance with its chance, `with_chances`, over the mean chance, `means`. The two agree to first
        order. With hidden types, any choice may be one that its type never made.
        """
        covariances, unseen = with_logs.copy(), slice(self._ends[0]) if self._hidden else self._unseen
        covariances[unseen] = with_chances[unseen] / means[unseen]
        return covariances

    def reference(self, logs: np.ndarray, theta: np.ndarray) -> FittedChances:
        """Return the mean of the fitted chances at some points, from their `log_chances`."""
        chances = np.exp(logs)
        if not (hidden := self._hidden):
            return FittedChances(chances.mean(axis=0), 1.0, theta.mean(axis=0))
        joints = (hidden.joint_of(own[self._cells], point) for own, point in zip(chances, theta, strict=True))
        types = sum(softmax(joint, axis=1) for joint in joints) / len(theta)
        return FittedChances(chances.mean(axis=0), types, theta.mean(axis=0))

    def solver(self, model: Model) -> Solver:
        """Return a solver that gives `log_chances` all it needs, for this model or one with shifted rows."""
        return Solver(model, PooledCounts(model, self.observations.counts), prune=True)

    def _by_cell(self, by_type: np.ndarray) -> np.ndarray:
        """Return the units' choices, each weighted by (unit, type), in the layout of `log_chances`."""
        return np.bincount(self._cells.ravel(), (self._visits.T @ by_type).ravel(), self._size)

    def counts(self, reference: FittedChances) -> np.ndarray:
        """Return the choices made, as the derivatives of the log-likelihood in `log_chances`.

        With hidden types, each unit's are divided by its chances of the types.
        """
        return self._by_cell(reference.types * np.ones((self._visits.shape[0], 1)))

    def pooled(self, reference: FittedChances) -> np.ndarray:
        """Return those `counts` in the model's shape."""
        counts, model = np.zeros(self.model.shape), self.model
        by_state = self.counts(reference)[: self._ends[0]].reshape(-1, model.n_choices)
        counts.reshape(-1, model.n_choices)[self._states] = by_state
        return counts

    def count_changes(self, effects: np.ndarray, reference: FittedChances) -> np.ndarray:
        """Return how `counts` change as the log chances move by `effects`, through the types' chances."""
        if not (hidden := self._hidden):
            return np.zeros(self._size)
        shares = effects[slice(*self._ends)].reshape(len(hidden.design), -1)
        by_type = hidden.visits @ effects[self._cells] + shares[hidden.group]
        by_type += self._terms.by_unit(effects, reference.theta, len(by_type))[0] / hidden.weights[:, None]
        types = np.asarray(reference.types)
        return self._by_cell(types * _centred(by_type, types)[0])

    def _of_choices(self, effects: np.ndarray, reference: FittedChances) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's influence through its choices and values, and its variance under the model.

        The influence sums the `effects` of the unit's choices, each less its mean in its state. With hidden
        types it is averaged over the unit's chances of the types, and includes the effects of their shares.
        """
        choices, shares, _ = np.split(effects, self._ends)
        ccp, share_chances, _ = np.split(reference.chances, self._ends)
        width = self.model.n_choices
        centred, variances = _centred(choices.reshape(-1, width), ccp.reshape(-1, width))
        by_type = self._visits @ centred.ravel()[self._cells]
        information = self._visits @ variances[self._rows]
        of_values, their_information = self._terms.by_unit(effects, reference.theta, len(by_type))
        by_type, information = by_type + of_values, information + their_information
        if not (hidden := self._hidden):
            return by_type[:, 0], information[:, 0]
        width, weights = by_type.shape[1], hidden.weights
        centred, variances = _centred(shares.reshape(-1, width), share_chances.reshape(-1, width))
        by_type += weights[:, None] * centred[hidden.group]
        # The information is that of known types, less what is lost by not knowing them.
        types = np.asarray(reference.types)
        complete = (types * information).sum(axis=1) + weights * variances[hidden.group]
        return (types * by_type).sum(axis=1), complete - _centred(by_type, types)[1] / weights

    @staticmethod
    def _summed(clusters: Clusters, influence: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Return the three rows of `ClusterSums`, from the units' influences and their information."""
        return np.array(
            [clusters.sum(each) for each in (influence, information, clusters.scale * information)]
        )

    def _of_moves(self, stage: FirstStage, gradient: np.ndarray) -> np.ndarray:
        """Return the rows of `ClusterSums` for the influence that units have through their moves."""
        by_law = np.bincount(stage.law_of, gradient**2, stage.shares.shape[1])
        return self._summed(self._samples[stage.checksum], stage.scores @ gradient, stage.shares @ by_law)

    def spread(
        self, effects: np.ndarray, reference: FittedChances, gradient: StageGradient | None = None
    ) -> Spread:
        """Return the spread of a result that each observation moves by its entry of `effects`.

        `gradient` says how the first stages' estimates move it.
        """
        sums = self._summed(self._own, *self._of_choices(effects, reference))
        first = self._ends[1]
        # A posterior has sampled transitions among its parameters, so their moves count in the plain
        # variance.
        for stage in self._sampled:
            last = first + len(stage.sampled)
            standard = np.zeros((len(stage.mass), 1))
            standard[stage.sampled, 0] = effects[first:last] * np.sqrt(stage.mass[stage.sampled])
            sums += self._of_moves(stage, stage.project(standard)[:, 0])
            first = last
        plain, weighted = np.maximum(sums[1:].sum(axis=1), 0).tolist()
        clustered, number = clustered_variance(ClusterSums(*sums), self._copies, self._sizes)
        if gradient is None or not gradient.vector.any():
            return Spread(plain, weighted, clustered, clustered, number)
        for estimate, own in zip(self.first_stages.stages, self.first_stages.slices, strict=True):
            sums += self._of_moves(estimate, gradient.vector[own])
        variance, number = clustered_variance(ClusterSums(*sums), self._copies, self._sizes)
        return Spread(plain, weighted, clustered, variance, number, gradient.noise)
