"""Multiplies a vector by the discounted transitions, beta G, or by their transpose.

A dense model keeps an array (choice, state, next state). A sparse one keeps a flat list of
entries, ordered so that neighbours in it never wait for each other's sums. Both serve an infinite horizon;
`shared_rows` has the forms that depend on the period.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Struct, Vector
from parddc.jit.vectors import add, dot


class Unknown(NamedTuple):
    """Lists the entries of the transitions that are not known numbers.

    G[choice][source, target] is the sum, over its entries here, of the unknowns whose index is `probability`.
    """

    choice: np.ndarray
    source: np.ndarray
    target: np.ndarray
    probability: np.ndarray
    period: np.ndarray | int = 0  # if the transitions vary


class Transitions(Struct):
    """Holds beta G. Vectors over (choice, state) are flat: choice d in state x lies at d * width + x."""

    n_states: int
    n_choices: int
    width: int  # states, padded
    discount: float
    weights: Vector
    # Sparse models: each entry's place among the values, and its next state
    rows: Indices
    columns: Indices
    # Unknown transitions: probability `unknown_index[i]` is part of weight `unknown_slots[i]`
    unknown_slots: Indices
    unknown_index: Indices
    # A discount that varies: the weights without it, and `kronecker`'s `entering` = discount * `entered`
    undiscounted: Vector
    entered: Vector
    entering: Vector

    expect: Callable[[int, Vector, Vector], None]  # (period, q, v): v += beta G q
    spread: Callable[[int, Vector, Vector], None]  # (period, v, q): q += beta G' v


@kernel
def expect_sparse(g: Transitions, period: int, q: Vector, v: Vector) -> None:
    """Add beta G q to v, from a list of entries."""
    weights, rows, columns = g.weights, g.rows, g.columns
    for e in range(len(weights)):
        v[rows[e]] += weights[e] * q[columns[e]]


@kernel
def spread_sparse(g: Transitions, period: int, v: Vector, q: Vector) -> None:
    """Add beta G' v to q, from a list of entries."""
    weights, rows, columns = g.weights, g.rows, g.columns
    for e in range(len(weights)):
        q[columns[e]] += weights[e] * v[rows[e]]


@kernel(inline=True)
def dense_row(g: Transitions, choice: int, state: int) -> slice:
    """Return the slice of one row of a dense beta G. A kernel without reference counts returns no array."""
    start = (choice * g.n_states + state) * g.width
    return slice(start, start + g.width)


@kernel
def expect_dense(g: Transitions, period: int, q: Vector, v: Vector) -> None:
    """Add beta G q to v, from a dense array."""
    for d in range(g.n_choices):
        for x in range(g.n_states):
            v[d * g.width + x] += dot(g.weights[dense_row(g, d, x)], q)


@kernel
def spread_dense(g: Transitions, period: int, v: Vector, q: Vector) -> None:
    """Add beta G' v to q, from a dense array."""
    for d in range(g.n_choices):
        for x in range(g.n_states):
            add(q, v[d * g.width + x], g.weights[dense_row(g, d, x)])


@kernel
def set_probabilities(g: Transitions, probabilities: Vector) -> None:
    """Rewrite the weights that depend on unknown transition probabilities.

    A weight is the discount times the sum of its unknowns. If the discount varies, the sum is kept too.
    """
    slots, index, varies = g.unknown_slots, g.unknown_index, len(g.undiscounted) > 0
    weights, discount = (g.undiscounted, 1.0) if varies else (g.weights, g.discount)
    for i in range(len(slots)):
        weights[slots[i]] = 0.0
    for i in range(len(slots)):
        weights[slots[i]] += discount * probabilities[index[i]]
    if varies:
        for i in range(len(slots)):
            g.weights[slots[i]] = g.discount * weights[slots[i]]


@kernel
def set_discount(g: Transitions, discount: float) -> None:
    """Rewrite all weights. The system must have been made for a discount that varies."""
    g.discount = discount
    weights, undiscounted = g.weights, g.undiscounted
    for i in range(len(weights)):
        weights[i] = discount * undiscounted[i]
    for i in range(len(g.entering)):
        g.entering[i] = discount * g.entered[i]
