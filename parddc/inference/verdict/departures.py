"""Finds the directions in which mixtures of logits move the log choice probabilities from the logit's.

They are found by solving the model under a fixed list of mixtures, so they depend on the choices only through
the fit. A *term* is one direction, as an array (situation, choice). Terms are made uncorrelated under the
logit, with a Fisher information of one each, and what the logit's own parameters can do is taken out first.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from parddc.inference.logit.newton import STEP
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.robust.first_stages import DIRECTIONS, FirstStages
from parddc.inference.verdict.situations import Situations
from parddc.likelihood.counts import LEAST_PROBABILITY
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.normalisation import scale_factor
from parddc.shocks.logit_mixture import FAMILY

MIXTURES_A_CHOICE = 8  # about as many terms as two choices give before the rest is rounding
MOST_MIXTURES = 64  # each costs a solve
LOCATION_SD = 2.0  # of the mixtures' components, as in the default prior
LOG_SCALE_SD = 1.0  # likewise
_LEAST_WEIGHT = 0.1  # a lighter component would hardly move the choices
_ROUNDING = 1e-8  # share of a direction's information that finite differences may leave unexplained
_UNEXPECTED = 0.01  # choices expected in all, at least, so that a choice the logit rules out still counts


class DepartureTerms(NamedTuple):
    """Holds the logit's `chances` (situation, choice), and the terms' `values` (term, situation, choice).

    The first `fitted` are the logit's own parameters. The next `held` are what the logit holds and one
    component may change: the shocks' scale and means, and parameters that a stated sign stopped at zero. The
    rest change the shocks' shape, and come in order of how much mixtures move along them.
    """

    chances: np.ndarray
    values: np.ndarray
    fitted: int
    held: int


class Departures:
    """Finds the terms at the estimates `theta` of a problem that has been fitted."""

    def __init__(self, problem: LogitProblem, theta: np.ndarray, situations: Situations) -> None:
        self._problem, self._theta, self._situations = problem, theta, situations
        self._choices = problem.model.n_choices
        self._solver = Solver(problem.model, problem.observations, prune=True)
        self._chances = self.chances(self._logit(theta))
        totals = situations.counts.sum(axis=1, keepdims=True)
        least = _UNEXPECTED / totals.sum() * (self._chances > 0)
        self._expected = (totals * np.maximum(self._chances, least)).ravel()

    def _logit(self, theta: np.ndarray) -> Draws:
        """Return the logit at `theta` as one draw."""
        return Draws.of(theta, None, self._choices)

    def _mixture(self, weights: np.ndarray, locations: np.ndarray, scales: np.ndarray) -> Draws:
        """Return a mixture of logits, with the fitted payoff parameters, as one draw."""
        return Draws(
            FAMILY, self._theta[None], weights[None], locations[None], scales[None], np.empty((1, 0))
        )

    def chances(self, draw: Draws) -> np.ndarray:
        """Return the chances (situation, choice) at one draw."""
        return self._situations.chances(self._solver.solve_many(draw).ccp[0], draw.theta[0])

    def _change(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        """Return the change of the log chances as a flat array, less its mean in each situation."""
        change = np.log(np.maximum(new, LEAST_PROBABILITY) / np.maximum(old, LEAST_PROBABILITY))
        change = np.nan_to_num(change)  # a mixture at which the model cannot be solved gives no direction
        return (change - np.einsum("xd,xd->x", self._chances, change)[:, None]).ravel()

    def _slope(self, ahead: Draws, behind: Draws) -> np.ndarray:
        """Return the central difference of the log chances, from draws one STEP to either side."""
        return self._change(self.chances(ahead), self.chances(behind)) / (2 * STEP)

    def _along_parameters(self) -> np.ndarray:
        """Return the slopes of the log chances in each direction that the logit fit was free to take."""
        along = partial(self._problem.standardisation.along, self._theta)
        slopes = [
            self._slope(self._logit(along(step)), self._logit(along(-step)))
            for step in STEP * self._problem.basis.T
        ]
        return np.reshape(slopes, (len(slopes), self._chances.size))

    def _along_one_component(self) -> np.ndarray:
        """Return the slopes in the log scale of the logit's shocks, and in the mean of each but the first."""

        def component(step: np.ndarray) -> Draws:
            return self._mixture(np.ones(1), np.append(0, step[1:])[None], np.exp(step[:1]))

        return np.array(
            [self._slope(component(step), component(-step)) for step in STEP * np.eye(self._choices)]
        )

    def _towards_mixtures(self) -> np.ndarray:
        """Return the changes that mixtures of two components make, with the logit's mean and scale."""
        random = np.random.default_rng(0)
        # Choices get their locations by how often they were made, so their order in the model cannot matter.
        ranks = np.argsort(np.argsort(self._situations.counts.sum(axis=0), kind="stable"))
        changes = np.empty((min(MIXTURES_A_CHOICE * self._choices, MOST_MIXTURES), self._chances.size))
        for change in changes:
            weight = random.uniform(_LEAST_WEIGHT, 1 - _LEAST_WEIGHT)
            weights = np.array([weight, 1 - weight])
            locations = random.normal(0, LOCATION_SD, (2, self._choices))[:, ranks]
            locations -= weights @ locations
            scales = random.lognormal(0, LOG_SCALE_SD, 2)
            factor = scale_factor(self._mixture(weights, locations, scales))[0]
            mixture = self._mixture(weights, factor * locations, factor * scales)
            change[:] = self._change(self.chances(mixture), self._chances)
        return changes

    def _extended(self, terms: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return `terms`, followed by the principal components of what they leave of `directions`.

        Both have flat rows over (situation, choice). Products are weighted by the expected counts, which
        makes them Fisher information, and the rows returned are orthonormal in it.
        """
        weighted = directions * self._expected
        largest = np.einsum("ic,ic->i", weighted, directions).max(initial=0)
        left = directions - (weighted @ terms.T) @ terms
        information, axes = np.linalg.eigh((left * self._expected) @ left.T)
        kept = np.flatnonzero(information > _ROUNDING * largest)[::-1]
        return np.vstack([terms, (axes[:, kept] / np.sqrt(information[kept])).T @ left])

    def first_stage_effects(self, terms: np.ndarray, stages: FirstStages) -> np.ndarray:
        """Return how each term's score moves with the estimated transitions, as (term, standard coordinate).

        A term's score is its sum over the observed choices less its expected sum, and the transitions move
        the latter. Only products of the rows are used, so the sign is left off. In standard coordinates the
        errors of the first stages have a variance of one.
        """
        directions, totals = stages.directions(DIRECTIONS), self._situations.counts.sum(axis=1, keepdims=True)
        slopes = np.empty((directions.columns.shape[1], len(terms)))
        for row, (model, _) in zip(slopes, stages.along(directions, Estimands({}, {})), strict=True):
            ccp = Solver(model).solve_many(self._logit(self._theta)).ccp[0]
            change = totals * (self._situations.chances(ccp, self._theta) - self._chances)
            row[:] = np.tensordot(terms, change) / stages.step
        return np.array([directions.gradient(column).vector for column in slopes.T])

    def terms(self, stopped: np.ndarray) -> DepartureTerms:
        """Return all terms. The mask `stopped` marks the parameters that a stated sign holds at zero."""
        basis, slopes = self._problem.basis, self._along_parameters()
        free = null_space(basis[stopped]).T @ slopes if stopped.any() else slopes
        terms = self._extended(slopes[:0], free)
        fitted = len(terms)
        terms = self._extended(terms, np.vstack([slopes, self._along_one_component()]))
        held = len(terms) - fitted
        terms = self._extended(terms, self._towards_mixtures())
        return DepartureTerms(self._chances, terms.reshape(-1, *self._chances.shape), fitted, held)
