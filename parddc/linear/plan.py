"""Chooses a model's linear solver, from the structure of its transitions.

    few distinct rows           any of those below, on a small chain among them   `low_rank`
    cycles through a few hubs   one sweep over the transitions                    `acyclic`
    sparse, with little fill    LU on a pattern analysed once                     `sparse_lu`
    sparse, with heavy fill     GMRES with symmetric Gauss-Seidel                 `gauss_seidel`
    dense and large             GMRES, and LAPACK where that fails                `single_precision`
    dense and small             LAPACK                                            `dense`

Before an iterative solver comes BiCGSTAB with no matrix at all, if the states lie on a grid: see `kronecker`.
A solver that has not converged at about the cost of the next hands over to it. None remembers earlier solves,
so a result depends on the warm start alone.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy import sparse

from parddc.jit.lanes import padded
from parddc.jit.structs import indices, zeros
from parddc.linear.matrices import kronecker
from parddc.linear.matrices.independence import variables_of
from parddc.linear.matrices.transitions import (
    Transitions,
    Unknown,
    expect_dense,
    expect_sparse,
    spread_dense,
    spread_sparse,
)
from parddc.linear.solvers import (
    acyclic,
    dense,
    elimination,
    gauss_seidel,
    low_rank,
    matrix_free,
    single_precision,
    sparse_lu,
)
from parddc.linear.solvers.fallback import with_fallback
from parddc.linear.solvers.krylov import bicgstab, gmres, new_krylov
from parddc.linear.system import System

# Rules of thumb for where one solver overtakes another. Changing one changes the last digits of results.
_DENSE_SHARE = 0.2  # of the entries of G that are not zero, above which it is stored as an array
_LEAST_DENSE = 32  # states, for that
_LEAST_ITERATIVE = 128  # states of a dense model, or of one whose variables are applied in turn
_LEAST_SAVING = 0.5  # plain multiplications for each of a Kronecker product's, which are vectorised
_STEPS_PER_SAVING = 15  # that BiCGSTAB may take for each digit, times that saving
_SPARSE_CYCLE = 60  # iterations of GMRES between restarts, with Gauss-Seidel
_SPARSE_RESTARTS = 40  # many, since no other solver stands behind it

_INTERLEAVED_STATES = 256  # whose rows' entries take turns, so that neighbours never add to one sum


class Plan:
    """Analyses a model's transitions once, and makes a `System` for each thread that solves it.

    `matrices` has a sparse matrix or a `RedrawnMatrix` for each choice. Transitions from cells that are not
    `used` (state, choice) and into `dropped` states are left out. `method` names the solver chosen, and
    `variables` counts the state variables that are applied in turn, or is 0.
    """

    def __init__(
        self,
        matrices: Sequence[sparse.csr_array],
        used: np.ndarray,
        discount: float,
        *,
        reference: int = -1,
        dropped: np.ndarray | None = None,
        unknown: Unknown | None = None,
    ) -> None:
        n, choices = used.shape
        self.reference, self.variables = reference, 0
        self._fields: dict[str, Any] = {
            "n_states": n,
            "n_choices": choices,
            "width": padded(n),
            "discount": discount,
        }
        if unknown is None and (factors := low_rank.factors_of(matrices, used)):
            self.method = "low rank"
            self._chain = low_rank.SmallChain(factors, reference, dropped)
            self._small = Plan(
                self._chain.matrices, self._chain.used, discount, reference=self._chain.reference
            )
            return
        entered = np.arange(n) != reference
        if dropped is not None:
            entered &= ~dropped
        entries = self._set_weights(matrices, used, entered, unknown)
        self.method = "dense" if self._dense else self._analyse()
        factored = self.method in ("acyclic", "sparse LU")
        if not factored and n >= _LEAST_ITERATIVE and unknown is None:
            variables = variables_of(matrices, used)
            # Products with a dense M are vectorised too, and take all choices at once.
            plain = entries / (2 * choices) if self._dense else entries
            self._saving = plain / kronecker.work_of(variables, padded(n))
            if self._saving >= _LEAST_SAVING:
                self.variables = len(variables)
                self._kronecker = kronecker.lay_out(variables, discount * entered)

    def _analyse(self) -> str:
        """Find the first of the sparse methods that suits, and keep what it needs."""
        fields = self._fields
        sources = fields["rows"] % fields["width"]
        graph = fields["n_states"], sources, fields["columns"], self.reference
        for method, analyse in (("acyclic", acyclic.analyse), ("sparse LU", elimination.analyse)):
            if analysis := analyse(*graph):
                self._analysis = analysis
                return method
        self._analysis = gauss_seidel.analyse(*graph)
        return "iterative"

    def _set_weights(
        self,
        matrices: Sequence[sparse.csr_array],
        used: np.ndarray,
        entered: np.ndarray,
        unknown: Unknown | None,
    ) -> int:
        """Lay the transitions out as `Transitions` holds them, and count their entries.

        Only rows that are `used` (state, choice) and next states that are `entered` are kept. This also
        decides whether the weights are a dense array, all of whose entries then count, or a list.
        """
        n, fields = len(used), self._fields
        width = fields["width"]
        stacked = sparse.vstack(matrices, format="csr")
        line = np.repeat(np.arange(stacked.shape[0]), np.diff(stacked.indptr))  # each entry's (choice, state)
        target = stacked.indices
        kept = used.T.ravel()[line] & entered[target]
        line, target, weights = line[kept], target[kept], fields["discount"] * stacked.data[kept]
        keys = line * width + target
        self._dense = n >= _LEAST_DENSE and len(keys) > _DENSE_SHARE * stacked.shape[0] * n
        if self._dense:
            slots = keys
            self._weights = zeros(stacked.shape[0] * width)
            self._weights[slots] = weights
        else:
            choice, source = np.divmod(line, n)
            position = np.arange(len(line)) - np.searchsorted(line, np.arange(stacked.shape[0]))[line]
            # Within a block of states, take each row's first entry, then each row's second, and so on.
            order = np.argsort(source // _INTERLEAVED_STATES * n + position, kind="stable")
            slots = np.empty_like(order)
            slots[order] = np.arange(len(order))
            self._weights = weights[order]
            fields["rows"] = indices((choice * width + source)[order])
            fields["columns"] = indices(target[order])
        if unknown is not None:
            wanted = (unknown.choice.astype(np.int64) * n + unknown.source) * width + unknown.target
            present = np.isin(wanted, keys)
            fields["unknown_slots"] = indices(slots[np.searchsorted(keys, wanted[present])])
            fields["unknown_index"] = indices(unknown.probability[present])
        return len(self._weights)

    def system(self, discount_varies: bool = False) -> System:
        """Return a system with its own working memory. With `discount_varies`, it allows `set_discount`."""
        if self.method == "low rank":
            return self._chain.system(self._small.system(discount_varies), discount_varies)
        is_rewritten = discount_varies or "unknown_slots" in self._fields
        weights = self._weights.copy() if is_rewritten else self._weights
        g = Transitions(weights=weights, **self._fields)
        if discount_varies:
            g.undiscounted = weights / g.discount
        if self.variables:
            factors = kronecker.new_kronecker(self._kronecker)
            if discount_varies:
                g.entered = np.sign(factors.entering)
                g.entering = factors.entering = factors.entering.copy()
            g.expect, g.spread = partial(kronecker.expect, factors), partial(kronecker.spread, factors)
        else:
            g.expect = partial(expect_dense if self._dense else expect_sparse, g)
            g.spread = partial(spread_dense if self._dense else spread_sparse, g)
        if self.method == "acyclic":
            sweep = acyclic.new_acyclic(g, self.reference, self._analysis)
            return self._system(g, partial(acyclic.factor, sweep), partial(acyclic.solve, sweep))
        if self.method == "sparse LU":
            return self._sparse_lu(g)
        system = self._lapack(g) if self._dense else self._gauss_seidel(g)
        if self._dense and g.n_states >= _LEAST_ITERATIVE:
            system = with_fallback(self._single_precision(g), system)
        return with_fallback(self._matrix_free(g), system) if self.variables else system

    def _system(self, g: Transitions, factor: Any, solve: Any) -> System:
        return System(transitions=g, reference=self.reference, factor=factor, solve=solve)

    def _sparse_lu(self, g: Transitions) -> System:
        lu = sparse_lu.SparseFactors(
            transitions=g, entries=zeros(len(self._analysis["blank"])), **self._analysis
        )
        return self._system(g, partial(sparse_lu.factor, lu), partial(sparse_lu.solve, lu))

    def _gauss_seidel(self, g: Transitions) -> System:
        m = gauss_seidel.new_splitting(g, self._analysis)
        krylov = new_krylov(g.width, length=_SPARSE_CYCLE, restarts=_SPARSE_RESTARTS)
        krylov.multiply = partial(gauss_seidel.multiply, m)
        m.iterate = partial(gmres, krylov)
        return self._system(g, partial(gauss_seidel.assemble, m), partial(gauss_seidel.solve, m))

    def _policy(self, g: Transitions) -> matrix_free.Policy:
        real, size = zeros(g.width), g.n_choices * g.width
        real[: g.n_states] = 1.0
        return matrix_free.Policy(
            transitions=g, reference=self.reference, real=real, negated_ccp=zeros(size), flows=zeros(size)
        )

    def _matrix_free(self, g: Transitions) -> System:
        """Return BiCGSTAB on products with the transitions, which gives up sooner where they save less."""
        policy = self._policy(g)
        krylov = new_krylov(g.width, steps_a_digit=int(_STEPS_PER_SAVING * self._saving))
        krylov.multiply = partial(matrix_free.multiply, policy)
        return self._system(g, partial(matrix_free.set_policy, policy), partial(bicgstab, krylov))

    def _single_precision(self, g: Transitions) -> System:
        """Return GMRES on a dense M in single precision, refined by exact products with the transitions."""
        policy = self._policy(g)
        # One cycle, which grows with the states as the cost of LAPACK does beside that of a product
        krylov = new_krylov(g.width, length=min(30 + g.n_states // 8, 300))
        rounded = single_precision.SinglePrecision(
            transitions=g,
            reference=self.reference,
            matrix=zeros(g.width, g.width // 2).view(np.float32),
            iterate=partial(gmres, krylov),
            set_policy=partial(matrix_free.set_policy, policy),
            multiply_exactly=partial(matrix_free.multiply, policy),
            solution=zeros(g.width),
            work=zeros(g.width),
        )
        krylov.multiply = partial(single_precision.multiply, rounded)
        return self._system(
            g, partial(single_precision.assemble, rounded), partial(single_precision.solve, rounded)
        )

    def _lapack(self, g: Transitions) -> System:
        """Return LAPACK's LU of a dense M. Kernels call its routines at the addresses that SciPy gives."""
        lu = dense.DenseFactors(
            transitions=g,
            reference=self.reference,
            matrix=zeros(g.n_states, g.width),
            swaps=indices(np.zeros(g.n_states)),
            getrf=get_cython_function_address("scipy.linalg.cython_lapack", "dgetrf"),
            getrs=get_cython_function_address("scipy.linalg.cython_lapack", "dgetrs"),
        )
        return self._system(g, partial(dense.factor, lu), partial(dense.solve, lu))
