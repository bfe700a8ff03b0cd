"""Multiplies by transitions one state variable at a time. `independence` finds the variables.

A variable's matrix A acts on all states as I x A x I, whose entries lie on a few diagonals and repeat with a
short period. So each group of `WIDTH` states is a short sum of terms, each a vector of coefficients times
the values at one offset. Variables that ignore the choice are applied once for all choices.
A G that does not split is one variable, and still gains from this form if its states lie on a grid.

With BiCGSTAB, this is 7 times as fast as `gauss_seidel` on `product(4, 6)`, and 1.4 times if its variables
are coupled.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, padded, splat, store
from parddc.jit.structs import Indices, Matrix, Struct, Vector, indices, zeros
from parddc.jit.vectors import add, assign, fill

Variables = Sequence[Sequence[sparse.csr_array]]  # as `variables_of` gives them

_SAME = 1e-14  # two choices' matrices this close differ by rounding
_SAMPLED_GROUPS = 64  # of states, from which the work of a product is estimated


class Kronecker(Struct):
    """Holds the factors by diagonals: the shared ones, then each choice's own, then all their transposes."""

    n_choices: int
    shared: int
    own: int  # factors for each choice
    entering: Vector  # the discount, or 0 for a state whose value does not count
    groups: Indices  # where each factor's groups of states begin; they repeat until the states end
    terms: Indices  # where each group's terms begin
    offsets: Indices  # plus the width, so that none is negative
    coefficients: Matrix  # (term, lane)
    # Three vectors with margins of zeros, for the lanes that reach past either end with no weight
    room: Matrix
    summed: Vector


def _factors(variables: Variables) -> tuple[list[tuple[sparse.csr_array, int]], int]:
    """Return the shared factors and then each choice's own, and the number that are shared.

    A factor is a variable's matrix together with that variable's stride among the states.
    """
    shared, own, inner = [], [], 1
    for matrices in variables:
        if len(variables) > 1 and all(abs(other - matrices[0]).max() <= _SAME for other in matrices[1:]):
            shared.append((matrices[0], inner))
        else:
            own.append([(matrix, inner) for matrix in matrices])
        inner *= matrices[0].shape[0]
    return shared + [factor for choice in zip(*own, strict=True) for factor in choice], len(shared)


def _terms(factor: sparse.csr_array, inner: int, width: int, most: int) -> tuple[np.ndarray, ...]:
    """Return the numbers of terms, the offsets and the coefficients of I x A x I, for A = `factor`.

    They cover the groups of states in one period of its pattern, or a random sample of `most` of those
    groups. `inner` is the variable's stride among the states, and `width` their padded number. The results
    are by group, by term, and (term, lane). An offset has `width` added, so that none is negative.
    """
    size = factor.shape[0]
    groups = np.arange(min(math.lcm(size * inner, WIDTH), width) // WIDTH)
    if most < len(groups):
        groups = np.random.default_rng(0).choice(groups, most, replace=False)
    states = (groups[:, None] * WIDTH + np.arange(WIDTH)).ravel()
    value = states // inner % size  # of the variable
    entries = factor[value].tocoo()
    offsets = (entries.col - value[entries.row]) * inner + width
    group = entries.row.astype(np.int64) // WIDTH
    keys, term = np.unique(group * 2 * width + offsets, return_inverse=True)
    coefficients = np.zeros((len(keys), WIDTH))
    coefficients[term, entries.row % WIDTH] = entries.data
    return np.bincount(keys // (2 * width), minlength=len(groups)), keys % (2 * width), coefficients


def work_of(variables: Variables, width: int) -> float:
    """Estimate the multiplications in one product, from a sample of the groups of states."""
    factors, _ = _factors(variables)
    mean_terms = [_terms(*factor, width, _SAMPLED_GROUPS)[0].mean() for factor in factors]
    return width * sum(terms + 1 for terms in mean_terms)


def lay_out(variables: Variables, entering: np.ndarray) -> dict[str, Any]:
    """Return the constant fields of `Kronecker`.

    `entering` has the factor on each next state's value: the discount, or 0 if it does not count.
    """
    width, choices = padded(len(entering)), len(variables[0])
    factors, shared = _factors(variables)
    factors += [(sparse.csr_array(factor.T), inner) for factor, inner in factors]
    counts, offsets, coefficients = zip(*(_terms(*factor, width, width) for factor in factors), strict=True)
    fields: dict[str, Any] = {
        "n_choices": choices,
        "shared": shared,
        "own": len(variables) - shared,
        "entering": zeros(width),
        "groups": indices(np.cumsum([0, *map(len, counts)])),
        "terms": indices(np.cumsum(np.concatenate([[0], *counts]))),
        "offsets": indices(np.concatenate(offsets)),
        "coefficients": zeros(sum(map(len, offsets)), WIDTH),
    }
    fields["entering"][: len(entering)] = entering
    np.concatenate(coefficients, out=fields["coefficients"])
    return fields


def new_kronecker(fields: dict[str, Any]) -> Kronecker:
    """Return transitions with their own working memory, for the `fields` that `lay_out` gave."""
    width = len(fields["entering"])
    return Kronecker(room=zeros(3, 3 * width + WIDTH), summed=zeros(width), **fields)


@kernel
def _apply(k: Kronecker, first: int, count: int, source: int) -> int:
    """Apply `count` factors from the `first` on to row `source` of `room`, and return the result's row.

    The source row is left as it was.
    """
    room, terms, offsets, coefficients, width = k.room, k.terms, k.offsets, k.coefficients, len(k.entering)
    spare, third = (source + 1) % 3, (source + 2) % 3
    for factor in range(first, first + count):
        start, stop = np.uint64(k.groups[factor]), np.uint64(k.groups[factor + 1])
        group, values, result = start, room[source], room[spare]
        for x in range(0, width, WIDTH):
            following, summed = group + np.uint64(1), splat(0.0)
            for e in range(np.uint64(terms[group]), np.uint64(terms[following])):
                summed = fma(load(coefficients, (e, 0)), load(values, x + offsets[e]), summed)
            store(result, width + x, summed)
            group = following if following < stop else start
        source, spare, third = spare, third, spare  # results alternate between the two other rows
    return source


@kernel
def expect(k: Kronecker, period: int, q: Vector, v: Vector) -> None:
    """Add beta G_d q to v_d for each choice d, with G_d = (d's own factors) (the shared factors)."""
    room, entering, width = k.room, k.entering, len(k.entering)
    for x in range(0, width, WIDTH):
        store(room, (0, width + x), load(entering, x) * load(q, x))
    common = _apply(k, 0, k.shared, 0)
    for d in range(k.n_choices):
        row = _apply(k, k.shared + d * k.own, k.own, common)
        add(v[d * width :], 1.0, room[row][width : 2 * width])


@kernel
def spread(k: Kronecker, period: int, v: Vector, q: Vector) -> None:
    """Add the sum over choices d of beta G_d' v_d to q."""
    room, entering, width = k.room, k.entering, len(k.entering)
    transposes, summed = k.shared + k.n_choices * k.own, k.summed
    fill(summed, 0.0)
    for d in range(k.n_choices):
        assign(room[0][width:], 1.0, v[d * width : d * width + width])
        row = _apply(k, transposes + k.shared + d * k.own, k.own, 0)
        add(summed, 1.0, room[row][width : 2 * width])
    assign(room[0][width:], 1.0, summed)
    row = _apply(k, transposes, k.shared, 0)
    for x in range(0, width, WIDTH):
        store(q, x, fma(load(entering, x), load(room, (row, width + x)), load(q, x)))
