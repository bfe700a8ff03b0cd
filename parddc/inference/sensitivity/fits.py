"""Computes the log-likelihood of the data, and its derivatives, from the visited cells' probabilities.

Its gradient is `residuals @ scores`. The first rows are the choices': counts less their expectations, times
the derivatives of the log probabilities. With hidden types the counts are those under each unit's posterior
over types, and the shares follow as further rows. Last come the parameters of any measurements, whose
residuals are the gradient in them. Not knowing the types lowers the information by the variance of a unit's
score over that posterior.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from parddc.inference.sensitivity.question import Question
from parddc.likelihood.terms import Term

_STEP = 1e-6  # of the differences of a measurement's gradient, in the errors that one value leaves


class Derivatives(NamedTuple):
    """Holds the scores (residual, direction), and the Hessian as `convexity` - `information`.

    Both parts are positive semidefinite.
    """

    scores: np.ndarray
    information: np.ndarray
    convexity: np.ndarray


def _by_sign(scores: np.ndarray, information: np.ndarray) -> Derivatives:
    """Split an information matrix that may be indefinite by the signs of its eigenvalues."""
    values, vectors = np.linalg.eigh(information)
    positive, negative = (vectors * np.maximum(sign * values, 0) @ vectors.T for sign in (1, -1))
    return Derivatives(scores, positive, negative)


class _TermDerivatives:
    """Differentiates a measurement's term along `axes` (parameter, direction).

    Each value counts with its weight, which is divided among the types by their posterior.
    """

    def __init__(self, term: Term, axes: np.ndarray) -> None:
        self.term, self._axes = term, axes[term.columns]

    def _gradient_at(self, theta: np.ndarray) -> np.ndarray:
        return np.tensordot(self._masses, self.term.scores(theta), 2)

    def gradient(self, theta: np.ndarray, posterior: np.ndarray | float) -> np.ndarray:
        """Return the gradient in the term's parameters, given each value's `posterior` over types."""
        self._theta, self._masses = theta, self.term.weight[:, None] * posterior
        self._gradient = self._gradient_at(theta)
        return self._gradient

    def rows(self, size: int) -> np.ndarray:
        """Return the derivatives of the term's parameters along the axes, and zeros up to `size` columns."""
        return np.pad(self._axes, [(0, 0), (0, size - self._axes.shape[1])])

    def information(self, size: int) -> np.ndarray:
        """Return the negative Hessian at the last point, with the posterior held."""
        steps = _STEP * self.term.spread
        moved = np.tile(self._theta, (len(steps), 1))
        moved[np.arange(len(steps)), self.term.columns] += steps
        hessian = (np.array(list(map(self._gradient_at, moved))) - self._gradient) / steps[:, None]
        return -self.rows(size).T @ (hessian + hessian.T) @ self.rows(size) / 2

    def unit_scores(self, units: int, size: int) -> np.ndarray:
        """Return the derivatives (unit, type, direction) of the log densities at the last point."""
        scores, unit = self.term.scores(self._theta), self.term.unit
        summing = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))), (units, len(unit)))
        return (summing @ scores.reshape(len(unit), -1)).reshape(units, *scores.shape[1:]) @ self.rows(size)


class CountFit:
    """Evaluates the fit of data without hidden types, for an environment with these `places` and `size`.

    `visited` are the cells with data. `evaluate` leaves the number of observations in each in `visits`.
    """

    def __init__(self, question: Question, places: np.ndarray, size: int) -> None:
        counts = np.zeros((size + 1, question.model.n_choices))
        np.add.at(counts, places.ravel(), question.observations.counts.reshape(-1, counts.shape[1]))
        self.visited = np.flatnonzero(counts.any(axis=1))
        self._counts = counts[self.visited]
        self.visits = self._counts.sum(axis=1, keepdims=True)
        self._terms = [_TermDerivatives(term, question.axes) for term in question.observations.terms]

    def evaluate(self, ccp: np.ndarray, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and the residuals, from the probabilities (visited cell, choice)."""
        seen = self._counts > 0
        loglik = self._counts[seen] @ np.log(ccp[seen])
        loglik += sum(each.term.weight @ each.term.log_densities(theta)[:, 0] for each in self._terms)
        of_terms = [each.gradient(theta, 1.0) for each in self._terms]
        return float(loglik), np.concatenate([(self._counts - self.visits * ccp).ravel(), *of_terms])

    def _of_choices(self, ccp: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return Fisher's information of the choices."""
        rooted = np.sqrt(self.visits * ccp).reshape(-1, 1) * scores
        return rooted.T @ rooted

    def _with_terms(self, scores: list[np.ndarray], information: np.ndarray) -> Derivatives:
        """Add the measurements' scores and information to those of all else."""
        size = len(information)
        scores = [*scores, *(each.rows(size) for each in self._terms)]
        return _by_sign(np.vstack(scores), information + sum(each.information(size) for each in self._terms))

    def differentiate(self, ccp: np.ndarray, scores: np.ndarray) -> Derivatives:
        """Return the derivatives at the last point, from the `scores` of `ccp`."""
        information = self._of_choices(ccp, scores)
        if self._terms:
            return self._with_terms([scores], information)
        return Derivatives(scores, information, np.zeros_like(information))


class HistoryFit(CountFit):
    """Evaluates the fit of histories whose types are hidden."""

    def __init__(self, question: Question, places: np.ndarray, size: int) -> None:
        """Find each observed cell's place among the visited, and the slopes of the types' log odds.

        A *group* is the units whose first states give them the same shares of types.
        """
        super().__init__(question, places, size)
        assert question.observations.typed
        self._seen = seen = question.observations.typed
        model = question.model
        state, choice = np.divmod(seen.cells, model.n_choices)
        # A closed choice may have no cell. Any will do, since its type has no posterior weight.
        cells = np.searchsorted(self.visited, places.ravel()[state]) * model.n_choices + choice
        self._cells = np.where(model.available.ravel()[seen.cells], cells, 0)
        self._groups = sparse.csr_array((np.ones(len(seen.group)), (np.arange(len(seen.group)), seen.group)))
        odds = np.einsum("gk,ski->gsi", seen.design, question.axes[seen.types.columns(model.parameters)])
        self._d_odds = np.pad(odds, [(0, 0), (1, 0), (0, 0)])  # (group, type, parameter's axis)

    def evaluate(self, ccp: np.ndarray, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood, mixed over the types, and the residuals under each unit's posterior."""
        seen = self._seen
        joint = seen.joint_of(ccp.ravel()[self._cells], theta)
        logliks = logsumexp(joint, axis=1)
        self._posterior = np.exp(joint - logliks[:, None])
        masses = seen.weights[:, None] * self._posterior
        counts = np.bincount(self._cells.ravel(), (seen.visits.T @ masses).ravel(), ccp.size)
        counts = counts.reshape(ccp.shape)
        self.visits, members = counts.sum(axis=1, keepdims=True), self._groups.T @ masses
        self._shares = np.exp(seen.types.log_shares(seen.model.parameters, theta[None], seen.design)[0])
        self._expected = members.sum(axis=1, keepdims=True) * self._shares
        residuals = [(counts - self.visits * ccp).ravel(), (members - self._expected).ravel()]
        residuals += [each.gradient(theta, self._posterior[each.term.unit]) for each in self._terms]
        loglik = float(seen.weights @ logliks) if logliks.min() > -1e100 else -np.inf
        return loglik, np.concatenate(residuals)

    def differentiate(self, ccp: np.ndarray, scores: np.ndarray) -> Derivatives:
        """Return the derivatives. The information is that of known types, less the score's variance."""
        seen, size = self._seen, scores.shape[1]
        shares = self._d_odds - self._shares[:, None] @ self._d_odds
        shares = np.pad(shares, [(0, 0), (0, 0), (0, size - shares.shape[-1])])
        rows = shares.reshape(self._expected.size, size)
        information = self._of_choices(ccp, scores) + rows.T @ (self._expected.reshape(-1, 1) * rows)
        by_unit = np.stack([seen.visits @ scores[cells] for cells in self._cells.T], axis=1)
        by_unit += shares[seen.group]
        for each in self._terms:
            by_unit += each.unit_scores(len(by_unit), size)
        spread = by_unit - self._posterior[:, None] @ by_unit
        spread *= np.sqrt(seen.weights[:, None] * self._posterior)[..., None]
        return self._with_terms([scores, rows], information - np.tensordot(spread, spread, ((0, 1), (0, 1))))


def fit_of(question: Question, places: np.ndarray, size: int) -> CountFit:
    """Return the fit of the question's data."""
    return (HistoryFit if question.observations.typed else CountFit)(question, places, size)
