"""Solves with M when every cycle of states passes through a few hubs, as in renewal models.

The hubs are a feedback vertex set: without them the graph of transitions is acyclic. Taken in an order in
which states follow those they lead to, each x_i is an affine function of the unknowns at the hubs. Its
constant and coefficients fill one vector of lanes, so one sweep over the transitions does the work of both
factoring and substitution. The hubs' own rows then form a tiny system, the Schur complement.

This is 1.2 times as fast as `sparse_lu` on `renewal(90)`, and 1.6 times on `renewal(10_000)`.

M is I - beta P, where P moves the states under given choice probabilities. The column of the *reference*
state, if there is one, is replaced by ones: see `linear.system`.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, splat, store
from parddc.jit.structs import Indices, Matrix, Struct, Vector, indices, zeros
from parddc.jit.vectors import fill
from parddc.linear.matrices.transitions import Transitions

_MOST_HUBS = WIDTH - 1  # each takes a lane, and the constant takes the last


class Acyclic(Struct):
    """Holds the sweep's order of states and its working memory.

    Transitions between different states are listed row by row in `order`. Those that stay in a state come
    last.
    """

    transitions: Transitions
    order: Indices  # the states, with the hubs last, and the reference state last of all
    hubs: int
    starts: Indices  # of each row's transitions
    slots: Indices  # each transition's place among the transitions' weights
    cells: Indices  # its (choice, state)
    columns: Indices  # its next state

    flows: Vector  # its entry of beta P
    inverses: Vector  # of M's diagonal
    swept: bool  # whether the coefficients below belong to these flows
    affine: Matrix  # by state: a coefficient for each hub, and in the last lane the constant
    basis: Matrix  # the constant's unit vector, and M's column of ones as it enters a row
    small: Matrix  # the hubs' rows, with the system's LU factors in the leading block
    unknowns: Vector


@kernel
def factor(a: Acyclic, ccp: Vector) -> None:
    """Set the entries of beta P and the inverse of M's diagonal, for the choice probabilities `ccp`.

    The factoring itself is left to the sweep of the next solve.
    """
    weights, slots, cells, flows, inverses = a.transitions.weights, a.slots, a.cells, a.flows, a.inverses
    for e in range(len(flows)):
        flows[e] = weights[slots[e]] * ccp[cells[e]]
    if len(flows) < len(slots):
        fill(inverses, 1.0)
        for e in range(len(flows), len(slots)):
            inverses[a.columns[e]] -= weights[slots[e]] * ccp[cells[e]]
        for x in range(0, len(inverses), WIDTH):
            store(inverses, x, 1.0 / load(inverses, x))
    a.swept = False


@kernel(inline=True)
def _sweep(a: Acyclic, b: Vector) -> None:
    """Express each state in the hubs' unknowns, and factor the hubs' system by Gaussian elimination.

    With z the unknowns at the hubs, it finds x_i = (b_i + sum over j != i of beta P_ij x_j) / M_ii in the
    form `affine`[i] . (z, 1). A reference state's column of ones enters each row through `basis`.
    """
    order, starts, columns = a.order, a.starts, a.columns
    flows, inverses, affine = a.flows, a.inverses, a.affine
    small, hubs, others = a.small, a.hubs, len(order) - a.hubs
    unit, ones = load(a.basis, (0, 0)), load(a.basis, (1, 0))
    for i in range(len(order)):
        x = order[i]
        row = fma(unit, b[x], ones)
        for e in range(starts[i], starts[i + 1]):
            row = fma(load(affine, (columns[e], 0)), flows[e], row)
        if i < others:
            store(affine, (x, 0), row * inverses[x])
        else:
            store(small, (i - others, 0), 0.0 - row)
    for k in range(hubs):
        if a.basis[1, k] == 0.0:
            small[k, k] += 1.0 / inverses[order[others + k]]
    for k in range(hubs):
        for i in range(k + 1, hubs):
            ratio = small[i, k] / small[k, k]
            small[i, k] = ratio
            small[i, WIDTH - 1] -= ratio * small[k, WIDTH - 1]
            for j in range(k + 1, hubs):
                small[i, j] -= ratio * small[k, j]
    a.swept = True


@kernel(inline=True)
def _substitute(a: Acyclic, x: Vector) -> None:
    """Find the hubs' unknowns z by back substitution, and set x_i = `affine`[i] . (z, 1)."""
    small, z, affine, hubs, n = a.small, a.unknowns, a.affine, a.hubs, len(a.order)
    for k in range(hubs - 1, -1, -1):
        z[k] = -small[k, WIDTH - 1]
        for j in range(k + 1, hubs):
            z[k] -= small[k, j] * z[j]
        z[k] /= small[k, k]
    first = z[0] if hubs else 0.0
    for i in range(n):
        x[i] = affine[i, WIDTH - 1] + affine[i, 0] * first
    for k in range(1, hubs):
        value = z[k]
        for i in range(n):
            x[i] += affine[i, k] * value


@kernel(inline=True)
def _solve_transposed(a: Acyclic, x: Vector) -> None:
    """Replace x by M'^-1 x: solve the hubs' transposed system, and then sweep the states in reverse."""
    order, starts, columns, flows, inverses = a.order, a.starts, a.columns, a.flows, a.inverses
    small, z, affine, hubs, others = a.small, a.unknowns, a.affine, a.hubs, len(order) - a.hubs
    sums = splat(0.0)
    for i in range(len(order)):
        sums = fma(load(affine, (i, 0)), x[i], sums)
    store(z, 0, sums)
    for k in range(hubs):
        for j in range(k):
            z[k] -= small[j, k] * z[j]
        z[k] /= small[k, k]
    for k in range(hubs - 1, -1, -1):
        for j in range(k + 1, hubs):
            z[k] -= small[j, k] * z[j]
    for i in range(len(order) - 1, -1, -1):
        value = x[order[i]] * inverses[order[i]] if i < others else z[i - others]
        x[order[i]] = value
        for e in range(starts[i], starts[i + 1]):
            x[columns[e]] += flows[e] * value
    for k in range(hubs):
        x[order[others + k]] = z[k]


@kernel
def solve(a: Acyclic, x: Vector, transposed: bool, accuracy: float) -> bool:
    """Replace x by M^-1 x, or by M'^-1 x. The solve is direct, so `accuracy` is not used."""
    if not (transposed and a.swept):
        _sweep(a, x)
    if transposed:
        _solve_transposed(a, x)
    else:
        _substitute(a, x)
    return True


def _order(n: int, sources: np.ndarray, targets: np.ndarray, reference: int) -> tuple[np.ndarray, int] | None:
    """Return the order of the sweep and the number of hubs, or None if the hubs are too many.

    There are n states, and a transition from each of `sources` to its entry of `targets`. The search is
    greedy: it makes a hub of the most entered state on a cycle, until no cycle is left.
    """
    hubs = [reference] if reference >= 0 else []
    while len(hubs) <= _MOST_HUBS:
        rest = ~np.isin(targets, hubs)
        source, target = sources[rest], targets[rest]
        graph = sparse.csr_array((np.ones(len(source), bool), (source, target)), shape=(n, n))
        component = csgraph.connected_components(graph, connection="strong")[1]
        cyclic = component[source] == component[target]
        if not cyclic.any():
            # SciPy numbers components successors first, but does not promise to.
            if not (component[source] > component[target]).all():
                return None
            order = np.argsort(component)
            return np.r_[order[~np.isin(order, hubs)], hubs].astype(int), len(hubs)
        hubs.insert(0, int(np.bincount(target[cyclic]).argmax()))
    return None


def analyse(n: int, sources: np.ndarray, targets: np.ndarray, reference: int) -> dict[str, Any] | None:
    """Return the constant fields of `Acyclic` for these transitions, or None if the hubs are too many.

    There are n states, and a transition from each of `sources` to its entry of `targets`.
    """
    stays = sources == targets
    if (found := _order(n, sources[~stays], targets[~stays], reference)) is None:
        return None
    order, hubs = found
    place = np.argsort(order)
    rows = np.where(stays, n, place[sources])
    # A row ends with the state that was solved last, so that the rest need not wait for it.
    slots = np.lexsort(((place[targets] + hubs) % n, rows))
    starts = np.searchsorted(rows[slots], np.arange(n + 1))
    fields = {"order": order, "starts": starts, "slots": slots, "columns": targets[slots]}
    return {name: indices(value) for name, value in fields.items()} | {"hubs": hubs}


def new_acyclic(g: Transitions, reference: int, fields: dict[str, Any]) -> Acyclic:
    """Return a solver with its own working memory, for the `fields` that `analyse` gave."""
    a = Acyclic(transitions=g, cells=g.rows[fields["slots"]], flows=zeros(fields["starts"][-1]), **fields)
    a.inverses, a.affine, a.basis = zeros(g.width), zeros(g.width, WIDTH), zeros(2, WIDTH)
    a.small, a.unknowns = zeros(WIDTH, WIDTH), zeros(WIDTH)
    a.inverses[:] = 1.0
    a.basis[0, -1] = 1.0
    a.affine[a.order[g.n_states - a.hubs :], range(a.hubs)] = 1.0
    if reference >= 0:
        a.basis[1, a.hubs - 1] = -1.0
    return a
