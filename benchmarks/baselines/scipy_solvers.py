"""Computes the NumPy likelihood with each of SciPy's linear solvers that suits a large model.

P is assembled on a pattern that is found once. The iterative solvers add a matrix of rank one to I - beta P,
which moves its eigenvalue 1 - beta away from zero and changes the solution only by a known constant.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from benchmarks.baselines.dense_numpy import DenseNumpy
from parddc import Model

Inverse = Callable[[np.ndarray, bool], np.ndarray]
STEP_ACCURACY = 1e-4  # of a Newton step's linear solve, as in parddc
ADJOINT_ACCURACY = 1e-10  # as in parddc


def _iterated(method: Any, matrix: Any, discount: float, factors: Any = None) -> Inverse:
    """Return a solver for I - beta P by an iterative method, which `factors` may precondition."""
    n = matrix.shape[0]

    def inverse(b: np.ndarray, transposed: bool) -> np.ndarray:
        a = matrix.T if transposed else matrix
        shifted = linalg.LinearOperator((n, n), lambda x: a @ x + x.mean(), dtype=float)
        guess = factors and linalg.LinearOperator(
            (n, n), partial(factors.solve, trans="T" if transposed else "N"), dtype=float
        )
        level = 0.0 if transposed else b.mean()
        size = np.abs(b - level).max() or 1.0  # BiCGSTAB takes small numbers for a breakdown
        accuracy = ADJOINT_ACCURACY if transposed else STEP_ACCURACY
        x, failed = method(shifted, (b - level) / size, rtol=accuracy, maxiter=2000, M=guess)
        if failed:
            raise ArithmeticError("no convergence")
        return size * x + (0.0 if transposed else (size * x.mean() + level) / (1 - discount))

    return inverse


class DenseKrylov(DenseNumpy):
    """Solves dense systems by `method`, one of SciPy's iterative solvers."""

    def __init__(self, model: Model, counts: np.ndarray, method: Any) -> None:
        self.method = method
        super().__init__(model, counts)

    def factor(self, ccp: np.ndarray) -> Inverse:
        matrix = np.matmul(-ccp[:, None], self.g.transpose(1, 0, 2))[:, 0]
        matrix.flat[:: len(matrix) + 1] += 1
        return _iterated(self.method, matrix, self.model.discount)


class _Sparse(DenseNumpy):
    """Keeps the transitions sparse, and assembles I - beta P by one product with the probabilities."""

    def prepare(self) -> None:
        n = self.model.n_states
        self.stacked = self.model.discount * sparse.vstack(self.model.transitions, format="csr")
        self.pattern = sparse.csr_array(sum(self.model.transitions, sparse.eye_array(n)))
        self.pattern.sort_indices()
        union, moves = self.pattern.tocoo(), self.stacked.tocoo()
        keys = union.row.astype(np.int64) * n + union.col
        slots = np.searchsorted(keys, moves.row.astype(np.int64) % n * n + moves.col)
        self.entries = sparse.csr_array((moves.data, (slots, moves.row)), (len(keys), moves.shape[0]))
        self.identity = (union.row == union.col).astype(float)

    def matrix(self, ccp: np.ndarray) -> sparse.csr_array:
        """Return I - beta P."""
        self.pattern.data = self.identity - self.entries @ ccp.T.ravel()
        return self.pattern


class SuperLU(_Sparse):
    """Solves by a sparse LU without pivoting, under one of SuperLU's orderings."""

    def __init__(self, model: Model, counts: np.ndarray, ordering: str) -> None:
        self.ordering = ordering
        super().__init__(model, counts)

    def factor(self, ccp: np.ndarray) -> Inverse:
        matrix = self.matrix(ccp).tocsc()
        lu = linalg.splu(matrix, self.ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
        return lambda b, transposed: lu.solve(b, "T" if transposed else "N")


class SparseKrylov(_Sparse):
    """Solves sparse systems by an iterative `method`. An `incomplete` LU is made once an evaluation."""

    def __init__(self, model: Model, counts: np.ndarray, method: Any, incomplete: bool = False) -> None:
        self.method, self.incomplete = method, incomplete
        super().__init__(model, counts)

    def solve(self, theta: np.ndarray, shocks: Any) -> Any:
        self.factors = None
        return super().solve(theta, shocks)

    def factor(self, ccp: np.ndarray) -> Inverse:
        matrix = self.matrix(ccp)
        if self.incomplete and self.factors is None:
            self.factors = linalg.spilu(
                matrix.tocsc(), drop_tol=1e-2, permc_spec="NATURAL", diag_pivot_thresh=0
            )
        return _iterated(self.method, matrix, self.model.discount, self.factors)
