"""Mixes each history's sum of terms over the hidden types, and differentiates the result.

    log L = sum over histories h of w_h log sum over types s of exp(l(h, s))
    l(h, s) = sum over rows r of N(h, r) table(r, s) + gaps(h, s)

w_h is a history's weight, and N(h, r) counts how often it has row r.

The rows of `table` are the log probabilities of the observed cells, then the log shares of each group of
first states, then the moves, which no parameter changes. Any other terms of the likelihood fill `gaps`.
Histories that differ in those alone share a row of N.

The derivative in l is the histories' weighted posterior over types, and that in the table is N' times it.
For cells those are counts, from which the solver goes on as for pooled ones.

A row's types lie side by side, so one vector holds them. Its further lanes belong to later rows: they are
ignored when loaded, and written again after they are stored.
"""

import math
from collections.abc import Callable

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, Lanes, at_least, fma, gather, largest, load, splat, store, total, where
from parddc.jit.special import exp, log
from parddc.jit.structs import Indices, Matrix, Struct, Vector
from parddc.jit.vectors import fill
from parddc.likelihood.counts import LEAST_PROBABILITY

IMPOSSIBLE = -1e200  # stands for the log of zero, and stays finite in a sum
_LEAST_POSSIBLE = 1e-100 * IMPOSSIBLE  # a sum below this has such a term, with any weight above 1e-100
_LEAST_ARGUMENT = 1e-300  # of a log, so that the lanes that are then discarded stay finite


class Sums(Struct):
    """Holds a sparse matrix by rows. Each of its columns stands for a vector over the types."""

    starts: Indices
    places: Indices
    factors: Vector
    vectors: Vector
    sources: Indices  # if any, where `_align` finds the vectors, which are then copies on a cache line each


class Mixing(Struct):
    """Holds the distinct histories of some units, laid out for one solver."""

    # The solver's own vectors
    theta: Vector
    d_theta: Vector
    ccp: Vector
    counts: Vector

    types: int
    lanes: Vector  # 1 for each type, then 0
    cells: Indices  # of each entry in the table's first rows, among the problem's (choice, cell)
    n_cells: int
    table: Vector
    masses: Vector  # the derivatives in it
    forward: Sums  # N
    backward: Sums  # its transpose, for the rows of cells and shares
    weights: Vector
    joint: Vector  # (history, type): its likelihood over the likeliest type's; then its weighted posterior
    totals: Vector  # of those

    design: Matrix  # (group, term)
    odds: Vector  # (term, lane)
    d_odds: Vector
    in_theta: Indices  # the log odds that the problem's `theta` holds,
    in_odds: Indices  # and their places here

    gaps: Vector  # (history, type), or empty: the other terms, less their values for the first type
    shared: Indices  # with gaps, the place in `sums` of each history's row of N
    sums: Vector  # (row of N, type): its sum over the table, and then the posteriors of its histories
    add_gaps: list[Callable[[], None]]  # each adds one term's part of them
    pull_back_gaps: list[Callable[[], None]]  # each adds to `d_theta`, from the posteriors in `joint`

    # This module's kernels, which only a model with types compiles
    log_likelihood: Callable[[], float]
    set_counts: Callable[[], None]
    add_gradient: Callable[[], None]


@kernel(inline=True)
def _add_entry(sums: Sums, entry: int, so_far: Lanes) -> Lanes:
    i = np.uint64(entry)
    return fma(load(sums.vectors, sums.places[i]), sums.factors[i], so_far)


@kernel(inline=True)
def _sum(sums: Sums, row: int) -> Lanes:
    """Return one row's weighted sum of vectors, in two running sums so that the additions overlap."""
    first, last = np.int64(sums.starts[row]), np.int64(sums.starts[row + 1])
    even = odd = splat(0.0)
    for i in range(first, last - 1, 2):
        even, odd = _add_entry(sums, i, even), _add_entry(sums, i + 1, odd)
    if (last - first) % 2:
        even = _add_entry(sums, last - 1, even)
    return even + odd


@kernel(inline=True)
def _align(sums: Sums, vectors: Vector) -> None:
    """Copy the vectors to a cache line each, if `sums` keeps such copies."""
    for i in range(len(sums.sources)):
        store(sums.vectors, i * WIDTH, load(vectors, sums.sources[i]))


@kernel(inline=True)
def _fill_table(mixing: Mixing) -> None:
    """Set the table's rows of cells to log p, and its rows of shares to log softmax(design odds)."""
    table, design, odds = mixing.table, mixing.design, mixing.odds
    real = load(mixing.lanes, 0) > 0.0
    ccp, cells = mixing.ccp, mixing.cells
    for i in range(0, len(cells), WIDTH):
        p = gather(ccp, cells, i)
        store(table, i, where(p < LEAST_PROBABILITY, IMPOSSIBLE, log(at_least(p, _LEAST_ARGUMENT))))
    for i in range(len(mixing.in_theta)):
        odds[mixing.in_odds[i]] = mixing.theta[mixing.in_theta[i]]
    for group in range(len(design)):
        logits = splat(0.0)
        for term in range(design.shape[1]):
            logits = fma(load(odds, term * WIDTH), design[group, term], logits)
        logits = where(real, logits, IMPOSSIBLE)
        logits = logits - largest(logits)
        store(table, len(cells) + group * mixing.types, logits - log(splat(total(exp(logits)))))


@kernel
def log_likelihood(mixing: Mixing) -> float:
    """Return log L, and leave in `joint` and `totals` what `set_counts` needs.

    Each history's largest l is taken out of its sum over types, so that no sum underflows.
    """
    _fill_table(mixing)
    gaps = mixing.gaps
    fill(gaps, 0.0)
    for i in range(len(mixing.add_gaps)):
        mixing.add_gaps[i]()
    joint, totals, weights, types = mixing.joint, mixing.totals, mixing.weights, mixing.types
    real = load(mixing.lanes, 0) > 0.0
    histories = len(mixing.forward.starts) - 1
    loglik = 0.0
    _align(mixing.forward, mixing.table)
    if len(gaps):
        for row in range(histories):
            store(mixing.sums, row * types, _sum(mixing.forward, row))
        histories = len(mixing.shared)
    for h in range(histories):
        if len(gaps):
            logs = load(mixing.sums, mixing.shared[h]) + load(gaps, h * types)
        else:
            logs = _sum(mixing.forward, h)
        logs = where(real, logs, -math.inf)
        top = largest(logs)
        store(joint, h * types, where(real, logs - top, 0.0))
        loglik += weights[h] * top
    if not loglik > _LEAST_POSSIBLE:
        return -math.inf
    for i in range(0, histories * types, WIDTH):
        store(joint, i, exp(load(joint, i)))
    for h in range(histories):
        mass = 0.0
        for s in range(types):
            mass += joint[np.uint32(h * types + s)]
        totals[h] = mass
    rest = splat(0.0)
    for h in range(0, len(totals), WIDTH):
        rest = fma(load(weights, h), log(load(totals, h)), rest)
    return loglik + total(rest)


@kernel
def set_counts(mixing: Mixing) -> None:
    """Give the cells their counts under the posterior over types, and set `d_odds`.

    It must follow `log_likelihood`, whose `joint` it turns into the weighted posteriors. The derivative in a
    group's log odds is its posterior mass by type, less what its shares predict.
    """
    joint, masses, types, design = mixing.joint, mixing.masses, mixing.types, mixing.design
    cells, counts, d_odds = mixing.cells, mixing.counts, mixing.d_odds
    sums, shared = mixing.sums, mixing.shared
    real = load(mixing.lanes, 0) > 0.0
    histories = len(shared) if len(shared) else len(mixing.forward.starts) - 1
    for h in range(histories):
        factor = mixing.weights[h] / mixing.totals[h]
        for s in range(types):
            joint[np.uint32(h * types + s)] *= factor
    fill(sums, 0.0)
    for s in range(types):
        for h in range(len(shared)):
            sums[shared[h] + np.uint32(s)] += joint[np.uint32(h * types + s)]
    _align(mixing.backward, sums if len(shared) else joint)
    for row in range(mixing.n_cells):
        store(masses, row * types, _sum(mixing.backward, row))
    for i in range(mixing.n_cells * types):
        counts[cells[i]] = 0.0
    for i in range(mixing.n_cells * types):
        counts[cells[i]] += masses[i]

    for i in range(0, len(d_odds), WIDTH):
        store(d_odds, i, 0.0)
    for group in range(len(design)):
        mass = where(real, _sum(mixing.backward, mixing.n_cells + group), 0.0)
        shares = exp(where(real, load(mixing.table, len(cells) + group * types), IMPOSSIBLE))
        excess = mass - total(mass) * shares
        for term in range(design.shape[1]):
            store(d_odds, term * WIDTH, fma(excess, design[group, term], load(d_odds, term * WIDTH)))


@kernel
def add_gradient(mixing: Mixing) -> None:
    """Add the derivatives through the shares and the gaps to `d_theta`, once the solver has set it."""
    for i in range(len(mixing.in_theta)):
        mixing.d_theta[mixing.in_theta[i]] += mixing.d_odds[mixing.in_odds[i]]
    for i in range(len(mixing.pull_back_gaps)):
        mixing.pull_back_gaps[i]()
