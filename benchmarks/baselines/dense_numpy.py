"""Computes the likelihood in dense NumPy, as a capable user would write it. It is also the tests' oracle.

It shares no code with parddc's core: Newton steps on Q itself with LAPACK, from the last solution, and one
adjoint solve with the last factorisation. Subclasses swap in SciPy's other solvers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from parddc import Model


class Cells(NamedTuple):
    """Holds one evaluation of the Bellman operator. Mixtures also fill the fields by (component, state)."""

    emax: np.ndarray
    ccp: np.ndarray
    z: Any = None  # each shocked choice's value and location, less choice 0's value, in units of the scale
    share: Any = None  # the softmax of z
    t: Any = None  # the sum of exp(z - Euler's constant); choice 0 has the probability exp(-t)
    ein: Any = None  # Ein(t), the gain over choice 0's value in units of the scale
    p: Any = None  # the choice probabilities


def bellman(v: np.ndarray, available: np.ndarray, shocks: Any) -> Cells:
    """Return Emax and the choice probabilities at the values v (state, choice)."""
    if shocks is None:
        v = np.where(available, v, -np.inf)
        return Cells(special.logsumexp(v, axis=1), special.softmax(v, axis=1))
    weights, locations, scales = shocks
    z = (v[:, 1:] - v[:, :1] + locations[:, None]) / scales[:, None, None]
    z = np.where(available[:, 1:], z, -1e200)
    top = z.max(axis=2)
    terms = np.exp(z - top[..., None])
    sums = terms.sum(axis=2)
    share, a = terms / sums[..., None], top + np.log(sums)
    t = np.exp(np.where(available[:, 0], np.minimum(a - np.euler_gamma, 700), 700))
    small = np.minimum(t, 1e-5)
    ein = np.where(t < 1e-5, t * (1 - small / 4 + small * small / 18), a + special.exp1(np.maximum(t, 1e-5)))
    p = np.concatenate([np.exp(-t)[..., None], share * -np.expm1(-t)[..., None]], axis=2)
    return Cells(v[:, 0] + (weights * scales) @ ein, np.tensordot(weights, p, 1), z, share, t, ein, p)


class DenseNumpy:
    """Evaluates a likelihood at theta and shocks: (weights, locations, scales), or None for the logit."""

    def __init__(self, model: Model, counts: np.ndarray, tolerance: float = 1e-11) -> None:
        self.model, self.counts, self.tolerance = model, counts, tolerance
        self.q = np.zeros(model.n_states)
        self.prepare()

    def prepare(self) -> None:
        """Lay out the discounted transitions, by choice and stacked into one matrix."""
        self.g = self.model.discount * np.stack([matrix.toarray() for matrix in self.model.transitions])
        self.stacked: Any = self.g.reshape(-1, self.model.n_states)

    def factor(self, ccp: np.ndarray) -> Callable[[np.ndarray, bool], np.ndarray]:
        """Return a solver for I - beta P and its transpose."""
        matrix = np.matmul(-ccp[:, None], self.g.transpose(1, 0, 2))[:, 0]
        matrix.flat[:: len(matrix) + 1] += 1
        lu = linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        return lambda b, transposed: linalg.lu_solve(lu, b, trans=int(not transposed), check_finite=False)

    def solve(self, theta: np.ndarray, shocks: Any) -> Cells:
        """Take Newton steps until differences of Q move by under the tolerance times the least scale."""
        model = self.model
        payoffs = model.features @ theta
        tolerance = self.tolerance * (1 if shocks is None else shocks[2].min())
        for _ in range(200):
            v = payoffs + (self.stacked @ self.q).reshape(model.n_choices, -1).T
            cells = bellman(v, model.available, shocks)
            self.inverse = self.factor(cells.ccp)
            residual = cells.emax - self.q
            self.step = self.inverse(residual, False)
            self.q = self.q + self.step
            if np.ptp(self.step) < tolerance or np.ptp(residual) < 4e-15 * (1 + np.abs(self.q).max()):
                return cells
        raise ArithmeticError("no convergence")

    def __call__(self, theta: np.ndarray, shocks: Any = None) -> tuple[Any, ...]:
        """Return the log-likelihood, and its derivatives in theta and the mixture."""
        cells, n = self.solve(theta, shocks), self.counts
        seen = n > 0
        loglik = n[seen] @ np.log(cells.ccp[seen])
        if shocks is None:
            dv = n - n.sum(axis=1, keepdims=True) * cells.ccp
        else:
            weights, _, scales = shocks
            w = np.divide(n, cells.ccp, out=np.zeros_like(n), where=seen)
            mean = (cells.share * w[:, 1:]).sum(axis=2, keepdims=True)
            density = (cells.t * cells.p[..., 0])[..., None]
            dz = cells.p[..., 1:] * (w[:, 1:] - mean) + cells.share * density * (mean - w[:, :1])
            dz *= (weights / scales)[:, None, None]
            gaps = dz.sum(axis=0)
            dv = np.column_stack([-gaps.sum(axis=1), gaps])
        source = dv.T.ravel() @ self.stacked
        adjoint = self.inverse(source, True)
        loglik += source @ (self.step - self.step[0])
        d_theta = np.tensordot(dv + adjoint[:, None] * cells.ccp, self.model.features, 2)
        if shocks is None:
            return loglik, d_theta
        chosen = cells.p[..., 1:]
        d_weights = (cells.p * w).sum(axis=(1, 2)) + scales * (cells.ein @ adjoint)
        d_locations = dz.sum(axis=1) + weights[:, None] * (adjoint @ chosen)
        entropy = cells.ein - (chosen * cells.z).sum(axis=2)
        d_scales = weights * (entropy @ adjoint) - (dz * cells.z).sum(axis=(1, 2))
        return loglik, d_theta, d_weights, d_locations, d_scales
