"""Solves and differentiates a single agent's Bellman equation on a `Support`, for either horizon.

Q is Emax, v are the choices' values, p their probabilities, u the payoffs, G the transitions and beta the
discount factor. An *endless* model has an infinite horizon and a discount factor above zero.
"""

import math

import numpy as np
from scipy import sparse

from parddc.inference.searches.layout import lay_out
from parddc.inference.sensitivity.environment import Environment, Tangents
from parddc.inference.sensitivity.primitives import CellArrays, Primitives
from parddc.inference.sensitivity.support import Support
from parddc.jit.cache import kernel
from parddc.jit.structs import Cube, Matrix, zeros
from parddc.jit.vectors import fill
from parddc.likelihood.bellman.pruning import periods_that_look_ahead
from parddc.likelihood.compiled import rows_of
from parddc.likelihood.problem import Likelihood, evaluate
from parddc.linear.system import System
from parddc.model.model import Model
from parddc.shocks import fixed_points
from parddc.shocks.logit import LOGIT

# Sizes of a Newton step, in units of the smoothness
_NEAR = 1e-2  # below which a solve leaves single precision
_NEARER = 3e-5  # below which it ends. The last step is taken to first order, and leaves about its square.


class AgentEnvironment(Environment):
    """Solves the cells that `needed`, a mask in the model's shape, can lead to; or all, if it is None."""

    def __init__(self, model: Model, support: Support, needed: np.ndarray | None) -> None:
        problem, model, self.places = lay_out(model, LOGIT, 0, needed)
        super().__init__(problem.cells, support)
        self._problem, self._model = problem, model
        self._endless = model.horizon is None and model.discount > 0
        own = problem.places.astype(int)
        cells, first = np.unique(own, return_index=True)
        cells, first = cells[cells < self.size], first[cells < self.size]
        self._own, self._periods = own.reshape(-1, model.n_states), []
        self._primitives = Primitives(model, self.size, cells, first)
        self._take(self._primitives.usual)
        # For each period that looks ahead: its cells, and their rows (cell, choice) of the transitions
        if looking := periods_that_look_ahead(model):
            period, state = np.divmod(first, model.n_states)
            self._periods = [
                (cells[period == t], rows_of(model).of(t, state[period == t]).T) for t in range(looking)
            ]

    def _take(self, arrays: CellArrays) -> None:
        self._features, self._terminal, self._moves = arrays
        self._back = self._moves.T

    def _redrawn(self, later: np.ndarray) -> np.ndarray:
        """Return the means of next period's values over any covariates that are drawn afresh."""
        return later if self._primitives.redraw is None else self._primitives.redraw @ later

    def _follow_parameters(self) -> None:
        """Take the features and transitions at the last solution's nonlinear parameters, and linearise them.

        Each such parameter's column of the features becomes the slope of v in it, with next period's Emax
        held. `propagate` can then treat it as a coefficient.
        """
        problem, n = self._problem, self._model.n_states
        theta = problem.theta
        arrays, slopes = self._primitives.at(theta)
        for column, (features, terminal, moves) in enumerate(slopes, -len(slopes)):
            arrays.features[..., column], arrays.terminal[:, column] = features @ theta, terminal @ theta
            if self._endless:
                arrays.features[:n, :, column] += (moves @ self._redrawn(self.emax[:n])).reshape(-1, n).T
            for period, (cells, rows) in enumerate(self._periods):
                last = period + 1 == len(self._own)
                later = problem.terminal[:n] if last else self.emax.take(self._own[period + 1], mode="clip")
                arrays.features[cells, :, column] += (moves @ later)[rows]
        self._take(arrays)

    def forget(self) -> None:
        self._problem.relative[:] = 0

    def solve(self, theta: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> bool:
        """Solve the Bellman equation, first in single precision where that is safe, and then in double."""
        problem = self._problem
        problem.theta[:], problem.terminal_scale = theta[:-1], theta[-1]
        self._set_shocks(offsets, weights)
        scale = self._exact.scale
        if self._endless and self._quick is not self._exact:
            problem.tolerance, self._pass.rough = _NEAR * scale, True
            evaluate(problem, False)
        problem.tolerance = _NEARER * scale if scale < 1 else _NEARER**2
        self._pass.rough = False
        if math.isnan(evaluate(problem, False)):
            return False
        if self._endless:
            fixed_points.differentiate(self._quick, self._hessians)
            _take_last_step(problem, self._hessians)
        level = problem.gain / (1 - problem.discount) if self._endless else 0
        self.emax = (problem.relative if self._endless else problem.cells.emax) + level
        return True

    def differentiate(self) -> None:
        """Renew the direct effects, and factor the linear system or else compute each cell's dp/dv."""
        self._effects.renew(self.watched)
        if self._model.nonlinear:
            self._follow_parameters()
        if self._endless:
            self._problem.system.factor(self._problem.ccp)
        else:
            fixed_points.differentiate(self._quick, self._hessians)

    def _solve_each(self, sides: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve the infinite horizon's linear system, or its transpose, for each column of `sides`."""
        x = zeros(sides.shape[1], self.size)
        x[:, : self._model.n_states] = sides[: self._model.n_states].T
        _solve_rows(self._problem.system, x, transposed)
        return x.T

    def propagate(self, theta: np.ndarray, offsets: np.ndarray, direct: np.ndarray) -> Tangents:
        """Apply dQ = p . dv + direct and dv = du + beta G dQ', by a linear solve or backward in time."""
        model, ccp, given = self._model, self.ccp[:, None, :], theta.shape[1]
        n, choices, count = model.n_states, model.n_choices, given + direct.shape[1]
        direct = direct.reshape(self.size, self.width, -1)
        values, emax = np.zeros((self.size, choices, count)), np.zeros((self.size + 1, count))
        if given:
            values[..., :given] = self._features @ theta[:-1] + offsets
            emax[:-1, :given] = (ccp @ values[..., :given])[:, 0]
        if self.width > choices:
            emax[:-1, given:] = direct[:, choices]
        if self._endless:
            relative, reference = self._solve_each(emax, False), self._problem.system.reference
            gain, relative[reference] = relative[reference].copy(), 0
            values[:n] += (
                (self._moves @ self._redrawn(relative[:n])).reshape(choices, n, count).swapaxes(0, 1)
            )
            emax[:-1] = relative + gain / (1 - self._problem.discount)
        for period, (cells, rows) in reversed(list(enumerate(self._periods))):
            if period + 1 < len(self._own):
                later = emax[self._own[period + 1]]
            else:
                terminal = np.c_[self._terminal, model.terminal_values]
                later = np.pad(terminal @ theta, [(0, 0), (0, count - given)])
            expected = (self._moves @ later)[rows]
            values[cells] += expected
            emax[cells] += (ccp[cells] @ expected)[:, 0]
        changes = self._hessians @ values
        changes[..., given:] += direct[:, :choices]
        return Tangents(changes, emax[:-1], values)

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """Apply the transpose of `propagate`, by a transposed solve or forward in time."""
        model, count = self._model, slopes.shape[-1]
        if self.width == model.n_choices:
            return slopes.reshape(-1, count)
        flows, adjoint = self._hessians @ slopes, np.zeros((self.size + 1, count))
        if self._endless:
            sides = self._back @ flows[: model.n_states].swapaxes(0, 1).reshape(-1, count)
            if (redraw := self._primitives.redraw) is not None:
                sides = redraw.T @ sides
            sides[self._problem.system.reference] = 0
            adjoint[:-1] = self._solve_each(sides, True)
        for period, (cells, rows) in enumerate(self._periods[: len(self._own) - 1]):
            leaving = flows[cells] + self.ccp[cells, :, None] * adjoint[cells, None]
            arriving = self._back @ _summed(rows.ravel(), leaving.reshape(-1, count), self._moves.shape[0])
            adjoint += _summed(self._own[period + 1], arriving, self.size + 1)
        return np.concatenate([slopes, adjoint[:-1, None]], axis=1).reshape(-1, count)


@kernel
def _take_last_step(problem: Likelihood, hessians: Cube) -> None:
    """Bring the probabilities up to the last Newton step. The cells' values and Emax stay a step short."""
    changes, ccp = problem.cells.d_values, problem.cells.ccp
    fill(problem.d_values, 0.0)
    problem.system.transitions.expect(0, problem.step, problem.d_values)
    for x in range(len(hessians)):
        for d in range(len(ccp)):
            for k in range(len(ccp)):
                ccp[d, x] += hessians[x, d, k] * (changes[k, x] - changes[d, x])


@kernel
def _solve_rows(system: System, sides: Matrix, transposed: bool) -> None:
    """Replace each row of `sides` by the system's solution for it, or by NaN on failure."""
    for i in range(len(sides)):
        if not system.solve(sides[i], transposed, 1e-10):
            fill(sides[i], math.nan)


def _summed(places: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """Return for each place the sum of the `rows` that have it."""
    count = len(places)
    summing = sparse.csc_array((np.ones(count), places, np.arange(count + 1)), (size, count))
    return summing @ rows
