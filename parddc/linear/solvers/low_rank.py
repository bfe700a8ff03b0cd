"""Solves a policy's linear system when the transitions are a product G = L R with few rows in R.

Those rows are the distinct rows of G, or the laws of what is drawn afresh after each lasting state. Under
choice probabilities p the chain is P = A R, with A = sum over d of p_d L_d. Its unknowns are then w = R h,
which follow the small chain Q = R A, and h = b - g + beta A w follows from them. Any of the other solvers
serves for Q: the i-th successor of each of its states is made a choice, with Q's entry as its probability.

This is the Woodbury identity for M. With 90 lasting states and 20 values of a variable that is drawn afresh,
it is over 100 times as fast as `sparse_lu`.

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parddc.jit.cache import kernel
from parddc.jit.lanes import padded
from parddc.jit.structs import Indices, Struct, Vector, indices, zeros
from parddc.jit.vectors import assign, dot, fill
from parddc.linear.matrices.equal_rows import equal_rows, probes
from parddc.linear.matrices.product_matrix import rows_of_entries
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.linear.matrices.transitions import Transitions, set_discount
from parddc.linear.system import System

_LEAST_ENTRIES = 20_000  # of G; with fewer, every solver is quick
_LEAST_SHARING = 8  # states for each distinct row, so that the small chain costs next to nothing


class LowRank(Struct):
    """Holds the thin factors and the small chain's system.

    `transitions` has beta L as a flat list of entries. R is kept by rows, without the states that are left
    out.
    """

    transitions: Transitions
    reference: int
    starts: Indices
    targets: Indices
    chances: Vector
    into_reference: Vector  # R's column of the reference state
    moving: Vector  # 1 for a state that has a row in L, and else 0

    # Q: each term adds its weight times the probability of its cell to one of the `small_ccp`
    term_starts: Indices
    term_slots: Indices
    term_cells: Indices
    term_weights: Vector

    small: System
    small_ccp: Vector
    small_side: Vector
    ccp: Vector
    flows: Vector


@kernel(inline=True)
def _average(own: LowRank, x: Vector, w: Vector) -> None:
    """Set w = R x."""
    starts, targets, chances = own.starts, own.targets, own.chances
    fill(w, 0.0)
    for row in range(len(starts) - 1):
        summed = 0.0
        for e in range(starts[row], starts[row + 1]):
            summed += chances[e] * x[targets[e]]
        w[row] = summed


@kernel(inline=True)
def _distribute(own: LowRank, w: Vector, x: Vector) -> None:
    """Add R' w to x."""
    starts, targets, chances = own.starts, own.targets, own.chances
    for row in range(len(starts) - 1):
        mass = w[row]
        for e in range(starts[row], starts[row + 1]):
            x[targets[e]] += chances[e] * mass


@kernel(inline=True)
def _look_ahead(g: Transitions, w: Vector, v: Vector) -> None:
    """Add beta L w to v."""
    weights, cells, columns = g.weights, g.rows, g.columns
    for e in range(len(weights)):
        v[cells[e]] += weights[e] * w[columns[e]]


@kernel(inline=True)
def _gather(g: Transitions, v: Vector, w: Vector) -> None:
    """Set w = beta L' v. The entries are in the order of their columns, so each sum stays in a register."""
    weights, cells, columns = g.weights, g.rows, g.columns
    fill(w, 0.0)
    summed = 0.0
    for e in range(len(weights)):
        summed += weights[e] * v[cells[e]]
        if e + 1 == len(weights) or columns[e + 1] != columns[e]:
            w[columns[e]] = summed
            summed = 0.0


@kernel
def expect(own: LowRank, period: int, q: Vector, v: Vector) -> None:
    """Add beta L R q to v."""
    _average(own, q, own.small_side)
    _look_ahead(own.transitions, own.small_side, v)


@kernel
def spread(own: LowRank, period: int, v: Vector, q: Vector) -> None:
    """Add beta R' L' v to q."""
    _gather(own.transitions, v, own.small_side)
    _distribute(own, own.small_side, q)


@kernel
def factor(own: LowRank, ccp: Vector) -> None:
    """Set Q = R A for the choice probabilities `ccp`, and factor its system."""
    starts, cells, weights = own.term_starts, own.term_cells, own.term_weights
    if own.small.transitions.discount != own.transitions.discount:
        set_discount(own.small.transitions, own.transitions.discount)
    assign(own.ccp, 1.0, ccp)
    for i in range(len(own.term_slots)):
        summed = 0.0
        for e in range(starts[i], starts[i + 1]):
            summed += weights[e] * ccp[cells[e]]
        own.small_ccp[own.term_slots[i]] = summed
    own.small.factor(own.small_ccp)


@kernel(inline=True)
def _solve_forward(own: LowRank, x: Vector, accuracy: float) -> bool:
    """Replace x, which holds b, by M^-1 b: the relative values h, with the gain g in the reference's place.

    The small system gives u = w - c and gamma = g + (1 - beta) c. The level c makes h zero in the reference.
    """
    g, u, flows, ccp, reference = own.transitions, own.small_side, own.flows, own.ccp, own.reference
    _average(own, x, u)
    if reference >= 0:
        for row in range(len(u)):
            u[row] += own.into_reference[row] * x[reference]
    if not own.small.solve(u, False, accuracy):
        return False
    gamma = 0.0
    if reference >= 0:
        gamma = u[own.small.reference]
        u[own.small.reference] = 0.0
    fill(flows, 0.0)
    _look_ahead(g, u, flows)
    for first in range(0, len(flows), g.width):
        for state in range(g.n_states):
            x[state] += ccp[first + state] * flows[first + state]
    if reference >= 0:
        level = gamma - x[reference]
        gain = gamma - (1.0 - g.discount) * level
        for state in range(g.n_states):
            x[state] += g.discount * level * own.moving[state] - gain
        x[reference] = gain
    return True


@kernel(inline=True)
def _solve_transposed(own: LowRank, x: Vector, accuracy: float) -> bool:
    """Replace x by M'^-1 x. These are the steps of `_solve_forward`, transposed and reversed."""
    g, u, flows, ccp, reference = own.transitions, own.small_side, own.flows, own.ccp, own.reference
    gamma = 0.0
    if reference >= 0:
        gain = x[reference]
        x[reference] = 0.0
        for state in range(g.n_states):
            gain -= x[state]
        level = g.discount * dot(x, own.moving) - (1.0 - g.discount) * gain
        gamma = gain + level
        x[reference] = -level
    for first in range(0, len(flows), g.width):
        for state in range(g.n_states):
            flows[first + state] = ccp[first + state] * x[state]
    _gather(g, flows, u)
    if reference >= 0:
        u[own.small.reference] = gamma
    if not own.small.solve(u, True, accuracy):
        return False
    _distribute(own, u, x)
    if reference >= 0:
        x[reference] += dot(own.into_reference, u)
    return True


@kernel
def solve(own: LowRank, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by M'^-1 x."""
    return _solve_transposed(own, x, accuracy) if transposed else _solve_forward(own, x, accuracy)


class Factors(NamedTuple):
    """Holds G = `left` @ `right`, with the choices' matrices one below another."""

    left: sparse.csr_array
    right: sparse.csr_array


def _distinct_rows(matrices: Sequence[sparse.csr_array], used: np.ndarray) -> Factors | None:
    """Return the factors whose `right` has the distinct rows of the `used` cells, if they are few."""
    n, cells = len(used), np.flatnonzero(used.T)
    if sum(matrix.nnz for matrix in matrices) < max(_LEAST_ENTRIES, _LEAST_SHARING * used.size):
        return None
    first, kinds = equal_rows(np.vstack([matrix @ probes(n) for matrix in matrices]), cells)
    if not 0 < _LEAST_SHARING * len(first) <= n:
        return None
    choice, source = np.divmod(cells[first], n)
    right = sparse.vstack([matrix[source[choice == d]] for d, matrix in enumerate(matrices)], format="csr")
    return Factors(sparse.csr_array((np.ones(len(cells)), (cells, kinds)), (used.size, len(first))), right)


def factors_of(matrices: Sequence[Any], used: np.ndarray) -> Factors | None:
    """Return thin factors of the transitions from the `used` cells (state, choice), if they have any."""
    if not isinstance(matrices[0], RedrawnMatrix):
        return _distinct_rows(matrices, used)
    keep_used = sparse.diags_array(used.T.ravel().astype(float))
    left = sparse.csr_array(keep_used @ RedrawnMatrix.stacked(matrices).left)
    left.eliminate_zeros()
    entered = np.unique(left.indices if left.nnz else [0])  # the small chain needs a state
    return Factors(left[:, entered], matrices[0].right[entered])


class SmallChain:
    """Lays out a `LowRank`. Its `matrices` and `used` state the small chain Q in the form that `Plan` takes.

    Transitions into the `dropped` states are left out. With a `reference` state, there must be none.
    """

    def __init__(self, factors: Factors, reference: int, dropped: np.ndarray | None) -> None:
        size, n = factors.right.shape
        right = factors.right if dropped is None else factors.right @ sparse.diags_array(1.0 * ~dropped)
        left = sparse.coo_array(factors.left.tocsc())  # in the order of its columns
        choice, source = np.divmod(left.row.astype(np.int64), n)
        cells = choice * padded(n) + source
        self._weights = left.data
        self._whole = {"n_states": n, "n_choices": left.shape[0] // n, "width": padded(n)}
        self._whole |= {"rows": indices(cells), "columns": indices(left.col)}

        # A term of Q is an entry of R together with an entry of L that leaves R's state.
        terms = sparse.coo_array(sparse.csc_array(right)[:, source])
        self._fields = self._lay_out_terms(terms.row, left.col[terms.col], size)
        order = self._fields.pop("order")
        self._fields["term_cells"] = indices(cells[terms.col][order])
        self._fields["term_weights"] = (terms.data * left.data[terms.col])[order]

        into_reference, moving = zeros(padded(size)), zeros(padded(n))
        moving[source] = 1.0
        if reference >= 0:
            into_reference[:size] = right[:, [reference]].toarray().ravel()
            right = right @ sparse.diags_array(1.0 * (np.arange(n) != reference))
        right = sparse.csr_array(right).sorted_indices()
        self._fields |= {"reference": reference, "into_reference": into_reference, "moving": moving}
        self._fields |= {
            "starts": indices(right.indptr),
            "targets": indices(right.indices),
            "chances": right.data,
        }
        # Any state of the small chain that the reference leads to will do. The most entered saves most work.
        self.reference = -1 if reference < 0 else int(np.bincount(left.col, minlength=size).argmax())

    def _lay_out_terms(self, sources: np.ndarray, targets: np.ndarray, size: int) -> dict[str, Any]:
        """Make a choice of each successor in Q, and return where its terms lie once they are in `order`.

        Term i leads from `sources[i]` to `targets[i]`, among the small chain's `size` states. This also sets
        `matrices` and `used`, in which choice r of a state leads to its r-th successor for sure.
        """
        keys = sources.astype(np.int64) * size + targets
        order = np.argsort(keys, kind="stable")
        keys, starts = np.unique(keys[order], return_index=True)
        source, target = np.divmod(keys, size)
        row_starts = np.searchsorted(source, np.arange(size + 1))
        rank = np.arange(len(keys)) - row_starts[rows_of_entries(row_starts)]
        self.used = np.zeros((size, rank.max(initial=0) + 1), bool)
        self.used[source, rank] = True
        stacked = sparse.csr_array(
            (np.ones(len(keys)), (rank * size + source, target)), (self.used.size, size)
        )
        self.matrices = [stacked[first : first + size] for first in range(0, self.used.size, size)]
        slots = indices(rank * padded(size) + source)
        return {"order": order, "term_starts": indices(np.r_[starts, len(order)]), "term_slots": slots}

    def system(self, small: System, discount_varies: bool) -> System:
        """Return the whole system, with its own working memory, from that of the small chain."""
        discount, width = small.transitions.discount, small.transitions.width
        g = Transitions(weights=discount * self._weights, discount=discount, **self._whole)
        if discount_varies:
            g.undiscounted = self._weights
        own = LowRank(
            transitions=g,
            small=small,
            small_ccp=zeros(self.used.shape[1] * width),
            small_side=zeros(width),
            ccp=zeros(g.n_choices * g.width),
            flows=zeros(g.n_choices * g.width),
            **self._fields,
        )
        g.expect, g.spread = partial(expect, own), partial(spread, own)
        routines = {"factor": partial(factor, own), "solve": partial(solve, own)}
        return System(transitions=g, reference=own.reference, **routines)
