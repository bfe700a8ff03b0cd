"""Evaluates the log-likelihood, the distance and one quantity at a point, and builds their local models.

Thousands of weights are free, but a step needs only a few dozen directions: the gradients, their responses
to the parameters, the last steps, and a random sketch of the rows of the likelihood's Jacobian, which holds
the directions that the data pin down. Within that basis first derivatives are exact. The second leave out
only what an outcome adds of its own.

The likelihood's gradient comes from an adjoint. An outcome is any function, so its slopes come from
differences along the linearised solution. Its gradient is a combination of the environments' direct
effects, whose coefficients are fitted to those slopes and to the slopes towards single points.

A point is (t, u): the parameters' coordinates and the weights' log tilt. The vector z has t, and then the
moments of the weights that the normalisation needs. `question.py` explains both.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from parddc.inference.searches.quantity import RawSolution, Reported, SearchedQuantity
from parddc.inference.sensitivity.basis import gram, orthonormal
from parddc.inference.sensitivity.environment import Tangents
from parddc.inference.sensitivity.environments import environments_of
from parddc.inference.sensitivity.fits import fit_of
from parddc.inference.sensitivity.question import Frames, Question, TiltedPoint, reported_shocks
from parddc.model.parameters.kinds import are_coefficients
from parddc.shocks.logit_mixture import LogitMixture

_SKETCH = 24  # random combinations of the Jacobian's rows in the basis
_PROBES = 64  # single points towards which the quantity's slope is taken
_STEP = 1e-5  # of finite differences
_BLOCK_CELLS = 2**18  # choice probabilities given to an outcome at once


class Trial(NamedTuple):
    """Holds a point, with the quantity's `value`, the log-likelihood and the distance there."""

    point: TiltedPoint
    value: float
    loglik: float
    distance: float
    size: float  # of the terms that make up the value
    weights: np.ndarray
    z: np.ndarray  # see `Question.frames`
    moments: np.ndarray  # the derivatives of z's last entries, as weight moves to each point
    residuals: np.ndarray  # see `fits`


class LocalModel(NamedTuple):
    """Holds quadratic models around a trial, in the coordinates (t, coefficients of `basis`)."""

    basis: np.ndarray  # (direction, point)
    slopes: np.ndarray  # of the value, the log-likelihood and the distance
    fisher: np.ndarray
    covariance: np.ndarray  # the main part of the distance's curvature
    hessian_terms: np.ndarray  # what the three Hessians add to 0, -`fisher` and `covariance`
    scores: np.ndarray  # the derivatives of the log probabilities that `residuals` belong to


class TiltedSurface:
    """Evaluates and differentiates one quantity, the log-likelihood and the distance. Not thread-safe.

    It serves either the `logit` alone, or all distances above zero.
    """

    def __init__(self, question: Question, name: str | None, logit: bool) -> None:
        self.question, self.support = question, question.support_at(not logit)
        self._quantity = quantity = SearchedQuantity(
            question.model, question.estimands, question.normalisation, name
        )
        observed = question.observations.counts > 0
        needed = [quantity.needed(index, observed) for index in range(len(quantity.models))]
        self._environments = environments_of(quantity.models, self.support, needed)
        self._read = [index for index in range(len(quantity.models)) if quantity.reads(index)]
        baseline = self._environments[0]
        self._fit = fit_of(question, baseline.places, baseline.size)
        self._visited = self._fit.visited
        if 0 not in self._read:
            baseline.watched[:] = np.isin(np.arange(baseline.size), self._visited)
        self._free, self._logit = question.axes.shape[1], logit
        tails = self.support.weights**0.3
        self._tails = 0.05 * tails / tails.sum()
        self.forget()

    @property
    def stalls(self) -> int:
        """The number of points so far at which a counterfactual's equilibrium could not be followed."""
        return sum(each.stalls for each in self._environments)

    def forget(self) -> None:
        """Start afresh, so that a search does not depend on those before it."""
        self._random = np.random.default_rng(0)
        self._solved: Trial | None = None
        self._sketch = np.empty((0, len(self._tails)))
        self._coefficients = {}
        self._responses = np.empty((2, 0, len(self._tails)))  # of the two gradients to z, at the last step
        for index, each in enumerate(self._environments):
            each.forget()
            if index in self._read:
                self._coefficients[index] = np.zeros((each.size * each.width, 1))

    def _inputs(self, frames: Frames, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the raw parameters and offsets with which one model is solved, at each frame."""
        reported = np.column_stack([self._quantity.theta(index, frames.theta), frames.terminal_scale])
        scaled = np.r_[are_coefficients(self._quantity.models[index]), True]
        return np.where(scaled, reported / frames.scale[:, None], reported), frames.offsets

    def _by_state(self, index: int, ccp: np.ndarray, emax: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn arrays (row, cell) to the model's shape. Dropped cells, unread, copy the last."""
        places = self._environments[index].places
        return ccp.take(places, axis=1, mode="clip"), emax.take(places, axis=1, mode="clip")

    def _reported(self, frames: Frames, weights: Callable[[int], np.ndarray]) -> Reported:
        """Return the frames as a quantity takes them. `weights` gives those of a frame's points."""

        def mixture(row: int) -> LogitMixture:
            return reported_shocks(self.support, weights(row), frames.scale[row], frames.offsets[row])

        theta, scale, _, added, terminal_scale = frames
        return Reported(theta, scale, added, terminal_scale, theta[:, :0], mixture)

    def evaluate(self, point: TiltedPoint) -> Trial | None:
        """Solve at a point. Return None if that fails, or if the data or the quantity rule it out."""
        self._solved = None
        weights, u = self.support.tilted(point.u)
        moments, functions = self.support.moments(weights)
        z = np.concatenate([point.t, moments])
        frames = self.question.frames(z[None])
        solutions: list[RawSolution | None] = []
        for index, each in enumerate(self._environments):
            theta, offsets = self._inputs(frames, index)
            if not each.solve(theta[0], offsets[0], weights):
                return None
            solutions.append(
                self._by_state(index, each.ccp[None], each.emax[None]) if index in self._read else None
            )
        loglik, residuals = self._fit.evaluate(self._environments[0].ccp[self._visited], frames.theta[0])
        value, size = self._quantity.with_size(self._reported(frames, lambda _: weights), solutions)
        if not np.isfinite(loglik + value):
            return None
        self._solved = Trial(
            TiltedPoint(point.t, u), value, loglik, float(weights @ u), size, weights, z, functions, residuals
        )
        return self._solved

    def choice_probabilities(self) -> np.ndarray:
        """Return the baseline's probabilities at the last point, which are valid in the visited states."""
        baseline = self._environments[0]
        return self._by_state(0, baseline.ccp[None], baseline.emax[None])[0][0]

    def _slopes(
        self, trial: Trial, along_z: bool, changes: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, dict[int, Tangents]]:
        """Return the derivatives of the value and of the solutions, and refit the value's gradient.

        They are along z, if asked, then along the direct effects of `changes` (point, direction) of the
        weights, and then along those of moving weight to each of `points`. The solutions' are by model.
        """
        steps = _STEP * np.eye(len(trial.z))[: len(trial.z) if along_z else 0]
        given, frames = len(steps), self.question.frames(trial.z + np.vstack([steps, -steps]))
        effects, tangents = {}, {}
        for index in sorted({0, *self._read} if along_z else self._read):
            each = self._environments[index]
            theta, offsets = ((x[:given] - x[given:]).T / (2 * _STEP) for x in self._inputs(frames, index))
            effects[index] = each.direct(changes, points)
            tangents[index] = each.propagate(theta, offsets, effects[index])

        count = given + changes.shape[1] + len(points)
        # The differences' steps are shortened so that no probability changes by more than 1% of itself.
        lengths = np.full(count, _STEP)
        for index in self._read:
            relative = np.abs(tangents[index][0]) / (self._environments[index].ccp[..., None] + 1e-300)
            lengths = np.minimum(lengths, 0.01 / (relative.reshape(-1, count).max(axis=0) + 1))
        z = np.tile(trial.z, (count, 1))
        z[:given] += steps * (lengths[:given, None] / _STEP)

        def weights(first: int, row: int) -> np.ndarray:
            row += first
            if row < given:
                return trial.weights
            if (k := row - given - changes.shape[1]) < 0:
                return np.maximum(trial.weights + lengths[row] * changes[:, row - given], 0)
            return (1 - lengths[row]) * trial.weights + lengths[row] * (np.arange(len(changes)) == points[k])

        cells = max(model.available.size for model in self._quantity.models)
        values, block = np.empty(count), max(_BLOCK_CELLS // cells, 1)
        for first in range(0, count, block if self._read else count):
            rows = slice(first, first + block if self._read else count)
            solutions: list[RawSolution | None] = [None] * len(self._environments)
            for index in self._read:
                each, (ccp, emax, _) = self._environments[index], tangents[index]
                ccp = each.ccp + (lengths[rows] * ccp[..., rows]).transpose(2, 0, 1)
                solutions[index] = self._by_state(index, ccp, each.emax + (lengths[rows] * emax[:, rows]).T)
            of_rows = self.question.frames(z[rows])
            values[rows] = self._quantity(self._reported(of_rows, partial(weights, first)), solutions)
        slopes = (values - trial.value) / lengths
        if self._read and count > given and np.isfinite(slopes).all():
            self._fit_gradient(effects, slopes[given:])
        return slopes, tangents

    def _fit_gradient(self, effects: dict[int, np.ndarray], slopes: np.ndarray) -> None:
        """Change the coefficients of the value's gradient as little as gives these slopes."""
        products = sum(effects[index].T @ effects[index] for index in self._read)
        errors = slopes - sum(self._coefficients[index][:, 0] @ effects[index] for index in self._read)
        ridge = 1e-8 * np.diag(products) + 1e-12 * np.trace(products) + 1e-30
        shares = np.linalg.solve(products + np.diag(ridge), errors)
        for index in self._read:
            self._coefficients[index][:, 0] += effects[index] @ shares

    def _gradients(self, trial: Trial, resketch: bool, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients in the weights, with values held, and the log-likelihood's adjoint.

        The gradients are those of the value and the log-likelihood. With `resketch`, the sketch is drawn anew
        and the value's gradient is probed at random points. `inverse` is one over each probability in the
        visited cells. The adjoint is the log-likelihood's derivative in the direct effects.
        """
        baseline, count = self._environments[0], len(trial.weights)
        if resketch and self._read:
            chances = np.sqrt(trial.weights)
            points = self._random.choice(
                count, min(_PROBES, count // 2), replace=False, p=chances / chances.sum()
            )
            self._slopes(trial, False, np.empty((count, 0)), points)
        slopes = np.zeros((baseline.size, inverse.shape[1], 1 + _SKETCH * resketch))
        noise = self._random.standard_normal((*inverse.shape, _SKETCH * resketch))
        slopes[self._visited, :, 0] = trial.residuals[: inverse.size].reshape(inverse.shape) * inverse
        slopes[self._visited, :, 1:] = noise * np.sqrt(self._fit.visits * inverse)[..., None]
        adjoints = baseline.pull_back(slopes)
        functions = baseline.combine(adjoints)
        if resketch:
            self._sketch = functions[1:]
        parts = [self._environments[index].combine(each) for index, each in self._coefficients.items()]
        return np.vstack([sum(parts, np.zeros(count)), functions[0]]), adjoints[:, 0]

    def linearise(
        self, trial: Trial, steps: Iterable[np.ndarray], multipliers: np.ndarray, resketch: bool, exact: bool
    ) -> LocalModel | None:
        """Return quadratic models of the value, the log-likelihood and the distance at `trial`.

        The result is None if a slope is undefined. The models are in the parameters' coordinates t, and in a
        small basis of directions for the weights' log tilt u. That basis holds the search's recent `steps`.
        With `resketch`, its random directions are drawn anew. `multipliers` weigh the value and the
        log-likelihood. Unless `exact`, the second derivatives leave out terms that vanish at an optimum and
        mislead far from one.
        """
        if self._solved is not trial and self.evaluate(trial.point) is None:
            return None
        for each in self._environments:
            each.differentiate()
        weights, free, size = trial.weights, self._free, len(trial.z)
        ccp = self._environments[0].ccp[self._visited]
        inverse = (ccp > 1e-200) / (ccp + 1e-300)  # 1 / p, or zero where p has vanished
        basis = np.empty((0, len(weights)))  # the logit's weights cannot move
        if not self._logit:
            gradients, adjoint = self._gradients(trial, resketch, inverse)
            responses = multipliers[0] * self._responses[0] + multipliers[1] * self._responses[1]
            candidates = np.vstack([gradients, trial.point.u, trial.moments, responses, self._sketch, *steps])
            if not np.isfinite(means := candidates @ weights).all():
                return None
            candidates -= means[:, None]
            basis = orthonormal(candidates, weights + self._tails)
        changes = (basis * weights).T  # of the weights, along each direction
        # From (t, basis) to the directions of `_slopes`
        chain = np.zeros((size + len(basis), free + len(basis)))
        chain[:free, :free], chain[size:, free:] = np.eye(free), np.eye(len(basis))
        chain[free:size, free:] = trial.moments @ changes
        value, tangents = self._slopes(trial, True, changes, np.empty(0, int))
        # The derivatives of the log probabilities: `raw` along those directions, and `own` in (t, basis)
        raw = (tangents[0].ccp[self._visited] * inverse[..., None]).reshape(ccp.size, -1)
        if not np.isfinite(own := raw @ chain).all():
            return None
        scores, fisher, convexity = self._fit.differentiate(ccp, own)
        residuals = trial.residuals[: ccp.size]
        width = chain.shape[1]
        slopes = np.zeros((3, width))
        slopes[0] = value @ chain
        slopes[1] = trial.residuals @ scores
        slopes[2, free:] = trial.point.u @ changes
        covariance, hessian_terms = np.zeros((width, width)), np.zeros((3, width, width))
        covariance[free:, free:] = gram(basis, weights)
        if not self._logit:
            hessian_terms[:2] = chain.T @ self._through_values(trial, adjoint, tangents, changes) @ chain
            hessian_terms[1] -= own.T @ (residuals[:, None] * own)
        hessian_terms[1] += convexity
        if exact and not self._logit:
            on_z = np.array([value[:size] * bool(self._read), residuals @ raw[:, :size]])
            # Solving takes t divided by the scale, whose inverse is z's last entry.
            cross = (on_z[:, :free] @ chain[:free])[..., None] * chain[size - 1] / trial.z[-1]
            hessian_terms[:2] += cross + cross.swapaxes(1, 2)
            hessian_terms[:2, free:, free:] += on_z[:, -1:, None] * self.support.spread_curvature(
                weights, changes
            )
            # Weights are exponential in u.
            functions = *(gradients + on_z[:, free:] @ trial.moments), trial.point.u - trial.distance
            for term, function in zip(hessian_terms, functions, strict=True):
                if function.any():
                    term[free:, free:] += gram(basis, weights * function)
        if not np.isfinite(slopes.sum() + hessian_terms.sum()):
            return None
        return LocalModel(basis, slopes, fisher, covariance, hessian_terms, scores)

    def _through_values(
        self, trial: Trial, adjoint: np.ndarray, tangents: dict[int, Tangents], changes: np.ndarray
    ) -> np.ndarray:
        """Return the second derivatives that the solution gives the value and log-likelihood.

        They come through the choices' values, and are two matrices over the directions of `_slopes`. The
        gradients' responses to z are kept for the next step's basis.
        """
        size = len(trial.z)
        self._responses = np.zeros((2, size, len(changes)))
        found = np.zeros((2, *(size + changes.shape[1],) * 2))
        for row, index, coefficients in [(1, 0, adjoint), *((0, *x) for x in self._coefficients.items())]:
            each = self._environments[index]
            square, cross, response = each.curvature(coefficients, tangents[index].values, changes)
            found[row] += square
            found[row, :, size:] += cross
            found[row, size:] += cross.T
            self._responses[row] += response
        return found
