"""The linear system of a policy, and the choice of its solver from the model's structure.

Rows of G sum to one, so choices depend on Q only up to a constant. We write Q = h + g / (1 - beta) with
h = 0 in a reference state, and solve for g in that state's place. The matrix M is then I - beta P with the
reference column replaced by ones. It stays well conditioned as beta nears 1, h does not lose digits to
Q's level, and transitions into the reference state, the most entered one, need no work at all.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from scipy import sparse

from parddc.core.dense import DenseFactors, assemble, keep
from parddc.core.dense import multiply as multiply_dense
from parddc.core.dense import solve as solve_dense
from parddc.core.elimination import analyse
from parddc.core.krylov import gmres, new_krylov
from parddc.core.lanes import padded
from parddc.core.sparse_lu import SparseFactors, factor, multiply, solve_exactly, substitute
from parddc.core.structs import Struct, Vector, indices, zeros
from parddc.core.transitions import Transitions, expect_dense, expect_sparse, spread_dense, spread_sparse

_DENSE_SHARE = 0.2  # of the entries of G
_LEAST_DENSE = 32  # states
_LEAST_ITERATIVE = 128  # states of a dense model


class System(Struct):
    """Transitions, and M for the choice probabilities last given to `factor`."""

    transitions: Transitions
    reference: int  # -1 if there is none, and M = I - beta P
    factor: Callable[[Vector], None]  # takes the flat (choice, state) probabilities
    solve: Callable[[Vector, bool, float], bool]  # (x, transposed, relative accuracy), in place


class Unknown(NamedTuple):
    """G[choice][source, target] is the sum of the unknown probabilities `index` over its entries here."""

    choice: np.ndarray
    source: np.ndarray
    target: np.ndarray
    probability: np.ndarray


class Plan:
    """What every `System` of one model shares. `method` names the solver chosen.

    `matrices` has one sparse matrix for each period and choice. Moves from cells that are not `used`
    (period, state, choice) and into `dropped` states are left out.
    """

    def __init__(
        self,
        matrices: Sequence[Sequence[sparse.csr_array]],
        used: np.ndarray,
        discount: float,
        *,
        horizon: int | None = None,
        reference: int = -1,
        dropped: np.ndarray | None = None,
        unknown: Unknown | None = None,
    ) -> None:
        periods, n, choices = used.shape
        width = padded(n)
        self.reference = reference
        stacked = sparse.vstack([matrix for period in matrices for matrix in period], format="csr")
        line, target = np.repeat(np.arange(stacked.shape[0]), np.diff(stacked.indptr)), stacked.indices
        kept = used.transpose(0, 2, 1).ravel()[line] & (target != reference)
        if dropped is not None:
            kept &= ~dropped[target]
        line, target, weights = line[kept], target[kept], discount * stacked.data[kept]
        keys = line * width + target
        self._fields: dict[str, Any] = {
            "n_states": n,
            "n_choices": choices,
            "width": width,
            "stride": width * (horizon or 1),
            "periods": periods,
            "discount": discount,
        }
        self._dense = n >= _LEAST_DENSE and len(keys) > _DENSE_SHARE * stacked.shape[0] * n
        if self._dense:
            self.method = "dense"
            slots = keys
            self._weights = zeros(stacked.shape[0] * width)
            self._weights[slots] = weights
        else:
            period, choice, source = np.unravel_index(line, (periods, choices, n))
            position = np.arange(len(line)) - np.searchsorted(line, line)
            # Within a block of states, take each row's first entry, then each row's second, and so on.
            order = np.lexsort((source, choice, position, source // 256, period))
            slots = np.argsort(order)
            self._weights = weights[order]
            self._fields["rows"] = indices((choice * self._fields["stride"] + source)[order])
            self._fields["columns"] = indices(target[order])
            self._fields["starts"] = indices(np.searchsorted(period, np.arange(periods + 1)))
            if horizon is None:
                self._factors, complete = analyse(n, source[order], target[order], reference)
                self.method = "sparse LU" if complete else "iterative"
        if horizon is not None:
            self.method = "backward induction"
        if unknown is not None:
            wanted = (unknown.choice.astype(np.int64) * n + unknown.source) * width + unknown.target
            present = np.isin(wanted, keys)
            self._fields["unknown_slots"] = indices(slots[np.searchsorted(keys, wanted[present])])
            self._fields["unknown_index"] = indices(unknown.probability[present])

    def system(self) -> System:
        """A system with its own working memory."""
        weights = self._weights.copy() if "unknown_slots" in self._fields else self._weights
        g = Transitions(weights=weights, **self._fields)
        g.expect = partial(expect_dense if self._dense else expect_sparse, g)
        g.spread = partial(spread_dense if self._dense else spread_sparse, g)
        system = System(transitions=g, reference=self.reference)
        if self.method == "dense":
            self._attach_dense(system)
        elif self.method != "backward induction":
            self._attach_sparse(system)
        return system

    def _attach_sparse(self, system: System) -> None:
        size = len(self._factors["blank"])
        lu = SparseFactors(transitions=system.transitions, entries=zeros(size), **self._factors)
        system.factor = partial(factor, lu)
        if self.method == "sparse LU":
            system.solve = partial(solve_exactly, lu)
            return
        lu.matrix = zeros(size)
        krylov = new_krylov(system.transitions.width, length=60, restarts=40)
        krylov.multiply, krylov.precondition = partial(multiply, lu), partial(substitute, lu)
        system.solve = partial(gmres, krylov)

    def _attach_dense(self, system: System) -> None:
        n, width = system.transitions.n_states, system.transitions.width
        dense = DenseFactors(
            transitions=system.transitions,
            reference=self.reference,
            matrix=zeros(n, width),
            swaps=indices(np.zeros(n)),
            getrf=get_cython_function_address("scipy.linalg.cython_lapack", "dgetrf"),
            getrs=get_cython_function_address("scipy.linalg.cython_lapack", "dgetrs"),
            iterative=n >= _LEAST_ITERATIVE,
        )
        if dense.iterative:
            krylov = new_krylov(width, length=min(30 + n // 16, 200), restarts=1)
            krylov.multiply, krylov.precondition = partial(multiply_dense, dense), partial(keep, dense)
            dense.iterate = partial(gmres, krylov)
        system.factor, system.solve = partial(assemble, dense), partial(solve_dense, dense)
