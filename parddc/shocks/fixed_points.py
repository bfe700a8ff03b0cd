"""Computes a mixture of logits with one scale sigma, on many fixed points mu_n with free weights w_n.

With e_d = exp(v_d / sigma) and E_dn = exp(mu_dn / sigma), a point's sum is S_n = sum_d e_d E_dn, and

    T = sigma sum_n w_n log S_n                 p(d) = sum_n w_n e_d E_dn / S_n

So a point costs a cell one log and one reciprocal. Kernels take a group of points at a time, in either
precision. No memory is kept for a pair of cell and point: derivatives in the weights are made a tile at a
time, and multiplied while they are in the first cache.
"""

import math
from typing import Annotated, Any

import numpy as np
from numba import float32

from parddc.jit import lanes
from parddc.jit.cache import kernel
from parddc.jit.groups import Group, add_products, fma, group_size, load, log2, store
from parddc.jit.products import ROWS, multiply_add, singles
from parddc.jit.structs import Cube, Indices, Matrix, Struct, Vector, zeros
from parddc.shocks.cells import UNAVAILABLE, Cells

WIDEST = 690.0  # scales between a point's coordinates, so that no sum underflows
LEAST_SINGLE = 1e-30  # the least E with which no sum underflows in single precision
BATCH = 16  # cells in a tile

_LOG_2 = math.log(2)


class Points(Struct):
    """Holds the fixed points and their weights, in groups, with the cells on which they act."""

    cells: Cells
    scale: float
    offsets: Vector  # added to each choice's value
    least: float  # a smaller e counts as zero
    tops: Vector  # each cell's greatest value
    terms: Matrix  # e (cell, choice), relative to that
    powers: Cube  # E (group, choice, point)
    weights: Matrix  # (group, point); zero for the points that fill the last group
    shares: Matrix  # room for p (choice, point) in one cell and group
    totals: Cube  # and for sums (cell of a batch, which, lane), which are zero between calls


class SinglePoints(Struct):
    """Holds the same as `Points`, in single precision."""

    cells: Cells
    scale: float
    offsets: Vector
    least: float
    tops: Vector
    terms: Annotated[np.ndarray, float32[:, ::1]]
    powers: Annotated[np.ndarray, float32[:, :, ::1]]
    weights: Annotated[np.ndarray, float32[:, ::1]]
    shares: Annotated[np.ndarray, float32[:, ::1]]
    totals: Annotated[np.ndarray, float32[:, :, ::1]]


AnyPoints = Points | SinglePoints


class Rows(Struct):
    """Lists the pairs of cell and choice that a product covers. Emax, T, counts as one more choice."""

    starts: Indices  # of each cell's rows
    choices: Indices  # of each row


def grouped(powers: np.ndarray, single: bool) -> np.ndarray:
    """Return E (choice, point) as an array (group, choice, point), with ones to fill the last group."""
    (choices, count), size = powers.shape, group_size(np.float32 if single else float)
    found = (singles if single else zeros)(-(-count // size), choices, size)
    found[:] = (
        np.hstack([powers, np.ones((choices, -count % size))]).reshape(choices, -1, size).swapaxes(0, 1)
    )
    return found


def new_points(
    cells: Cells, powers: np.ndarray, scale: float, offsets: np.ndarray, single: bool
) -> AnyPoints:
    """Return points with E = `powers` (choice, point), and weights of zero. Each point's largest E is 1.

    `scale` is sigma, `offsets` are added to each choice's value, and `single` asks for single precision.
    """
    new, points = (singles, SinglePoints(least=1e-37)) if single else (zeros, Points())
    points.cells, points.scale, points.offsets, points.powers = cells, scale, offsets, grouped(powers, single)
    (groups, choices, group), size = points.powers.shape, len(cells.emax)
    points.tops, points.terms, points.weights = zeros(size), new(size, choices), new(groups, group)
    points.shares, points.totals = new(choices, group), new(BATCH, math.comb(choices, 2) + 2, group // 4)
    return points


@kernel(inline=True)
def _value(points: AnyPoints, x: int, d: int) -> float:
    """Return the value of choice d in cell x, with its offset."""
    cells = points.cells
    return UNAVAILABLE if d == 0 and cells.closed[x] > 0.0 else cells.values[d, x] + points.offsets[d]


@kernel
def _set_terms(points: AnyPoints, start: int, stop: int) -> None:
    """Set e_d = exp((v_d - top) / sigma) in cells `start` to `stop` - 1, where top is the greatest value."""
    choices = len(points.offsets)
    for x in range(start, stop):
        top = -math.inf
        for d in range(choices):
            top = max(top, _value(points, x, d))
        for d in range(choices):
            term = math.exp((_value(points, x, d) - top) / points.scale)
            points.terms[x, d] = 0.0 if term < points.least else term
        points.tops[x] = top


@kernel(inline=True)
def _sums(powers: Matrix, e: Vector) -> Group:
    """Return S = sum_d e_d E_d for a group of points."""
    sums = fma(load(powers, 0), e[0], load(powers, 1) * e[1])
    for d in range(2, len(e)):
        sums = fma(load(powers, d), e[np.uint64(d)], sums)
    return sums


@kernel(inline=True)
def _take(totals: Matrix, row: int) -> float:
    """Return the sum of a row of `totals`, and clear the row."""
    found = lanes.splat(0.0)
    for n in range(0, totals.shape[1], lanes.WIDTH):
        found += lanes.load(totals, (row, n))
        lanes.store(totals, (row, n), 0.0)
    return lanes.total(found)


@kernel
def emax_pass(points: AnyPoints, start: int, stop: int) -> None:
    """Fill `emax` and `ccp` from `values`, as a family's pass does."""
    cells, powers, weights, totals = points.cells, points.powers, points.weights, points.totals[0]
    choices, skips_emax = len(points.offsets), cells.skips_emax
    _set_terms(points, start, stop)
    for x in range(start, stop):
        e = points.terms[x]
        for g in range(len(powers)):
            sums, w = _sums(powers[g], e), load(weights, g)
            ratios = w / sums
            if not skips_emax:
                add_products(totals, choices, log2(sums), w)
            for d in range(choices):
                add_products(totals, d, load(powers[g], d), ratios)
        cells.emax[x] = points.tops[x] + points.scale * _LOG_2 * _take(totals, choices)
        for d in range(choices):
            cells.ccp[d, x] = e[d] * _take(totals, d)


@kernel(inline=True)
def _set_shares(powers: Matrix, e: Vector, shares: Matrix) -> None:
    """Set each point's choice probabilities, e_d E_d / S, for one cell and one group."""
    inverse = 1.0 / _sums(powers, e)
    for d in range(len(e)):
        store(shares, d, load(powers, d) * inverse * e[d])


@kernel
def _take_hessian(pairs: Matrix, scale: float, hessian: Matrix) -> None:
    """Set `hessian` to -sum / scale for each of the `pairs` of choices, with rows that sum to zero.

    `pairs` has a row of partial sums for each pair d > k, in that order, and is cleared.
    """
    pair = 0
    for d in range(len(hessian)):
        hessian[d, d] = 0.0
        for k in range(d):
            size, pair = _take(pairs, pair) / scale, pair + 1
            hessian[d, k] = hessian[k, d] = -size
            hessian[d, d] += size
            hessian[k, k] += size


@kernel
def differentiate(points: AnyPoints, hessians: Cube) -> None:
    """Set `hessians` (cell, choice, choice) to the derivatives of p in v.

    Off the diagonal they are -sum_n w_n p_n(d) p_n(k) / sigma. This also sets e at the solution, so it must
    run before the kernels below.
    """
    powers, weights, shares, pairs = points.powers, points.weights, points.shares, points.totals[0]
    _set_terms(points, 0, len(hessians))
    for x in range(len(hessians)):
        e = points.terms[x]
        for g in range(len(powers)):
            _set_shares(powers[g], e, shares)
            w, pair = load(weights, g), 0
            for d in range(1, len(e)):
                weighted = load(shares, d) * w
                for k in range(d):
                    add_products(pairs, pair + k, weighted, load(shares, k))
                pair += d
        _take_hessian(pairs, points.scale, hessians[x])


@kernel
def _set_effects(points: AnyPoints, powers: Matrix, rows: Rows, start: int, stop: int, tile: Any) -> None:
    """Fill `tile` (row, point) with the derivatives of p and T as weight moves to each point of a group.

    With the values held, they are p_n(d) - p(d) and T_n - T.

    `powers` is the group's E. The tile gets the `rows` of cells `start` to `stop` - 1.
    """
    starts, choices, terms, tops = rows.starts, rows.choices, points.terms, points.tops
    ccp, emax, first, factor = points.cells.ccp, points.cells.emax, starts[start], points.scale * _LOG_2
    for x in range(np.uint64(start), np.uint64(stop)):
        e = terms[x]
        sums = _sums(powers, e)
        inverse = 1.0 / sums
        for row in range(starts[x], starts[x + np.uint64(1)]):
            d = choices[row]
            if d < len(e):
                store(tile, row - first, fma(load(powers, d) * inverse, e[d], -ccp[d, x]))
            else:
                store(tile, row - first, fma(log2(sums), factor, tops[x] - emax[x]))


@kernel(inline=True)
def _batch(points: AnyPoints, rows: Rows, start: int, tile: Any) -> tuple[int, int, int, int]:
    """Delimit the batch of cells from `start` on, and pad its rows in `tile` to a multiple of ROWS.

    Return the end of its cells, its first row, the end of its rows, and that end with the padding.
    """
    stop = min(start + BATCH, len(points.tops))
    first, last = int(rows.starts[start]), int(rows.starts[stop])
    whole = last + (first - last) % ROWS
    for row in range(last - first, whole - first):
        for n in range(tile.shape[1]):
            tile[row, n] = 0.0
    return stop, first, last, whole


@kernel
def apply(points: AnyPoints, powers: Cube, rows: Rows, tile: Any, changes: Any, effects: Any) -> None:
    """Add to `effects` (row, direction) what `changes` (point, direction) of the weights do to p and T.

    `effects` and the `tile` (row of a batch, point of a group) have `ROWS` to spare.
    """
    size = tile.shape[1]
    for start in range(0, len(points.tops), BATCH):
        stop, first, _, whole = _batch(points, rows, start, tile)
        for g in range(len(powers)):
            _set_effects(points, powers[g], rows, start, stop, tile)
            multiply_add(effects[first:whole], tile, changes[g * size : (g + 1) * size], 0)


@kernel
def combine(points: AnyPoints, rows: Rows, tile: Any, coefficients: Any, functions: Any) -> None:
    """Apply the transpose of `apply`.

    It takes `coefficients` (direction, row), and adds to `functions` (group, direction, point).
    """
    for start in range(0, len(points.tops), BATCH):
        stop, first, last, _ = _batch(points, rows, start, tile)
        for g in range(len(points.powers)):
            _set_effects(points, points.powers[g], rows, start, stop, tile)
            multiply_add(functions[g], coefficients, tile[: last - first], first)


@kernel
def _set_slopes(points: AnyPoints, g: int, c: Matrix, rows: Rows, start: int, stop: int, tile: Any) -> None:
    """Fill `tile` (row, point) with df/dv for group g, in cells `start` to `stop` - 1.

    f and `c` are as in `differentiate_twice`. For each pair of choices, this also adds the weighted sum of
    p_d p_k (a_d + a_k - l) to the cell's `totals`, from which `_take_hessian` makes its Hessian.
    """
    powers, shares, terms, totals = points.powers[g], points.shares, points.terms, points.totals
    starts, listed, weights, choices = rows.starts, rows.choices, points.weights, len(shares)
    for x in range(np.uint64(start), np.uint64(stop)):
        first, last = starts[x], starts[x + np.uint64(1)]
        if first == last:
            continue
        own, pairs, pair = c[x], totals[x - np.uint64(start)], 0
        _set_shares(powers, terms[x], shares)
        means, level = load(shares, 0) * own[0], own[np.uint64(choices)]
        for d in range(1, choices):
            means = fma(load(shares, d), own[np.uint64(d)], means)
        for d in range(1, choices):
            weighted = load(shares, d) * load(weights, g)
            common = weighted * fma(means, -2.0, level + own[np.uint64(d)])
            for k in range(d):
                add_products(pairs, pair + k, fma(weighted, own[k], common), load(shares, k))
            pair += d
        for row in range(first, last):
            store(tile, row - starts[start], load(shares, listed[row]) * (own[listed[row]] + level - means))


@kernel
def differentiate_twice(
    points: AnyPoints, c: Matrix, hessians: Cube, rows: Rows, tile: Any, applied: Any, combined: Any
) -> None:
    """Compute the second derivatives of f = sigma c . p + l T, in the values and the weights.

    A cell's row of `c` has a coefficient for each choice, and then l. A point's df/dv_d is p_d a_d, with a_d
    = c_d - c . p + l. That matrix (row, point) is multiplied as in `apply`, with `applied` = (changes,
    effects), and as in `combine`, with `combined` = (coefficients, functions).

    `hessians` (cell, choice, choice) gets the mean over points of its derivatives in v, which off the
    diagonal are -p_d p_k (a_d + a_k - l) / sigma. Cells without rows get zeros.
    """
    (changes, effects), (coefficients, functions), size = applied, combined, tile.shape[1]
    for start in range(0, len(points.tops), BATCH):
        stop, first, last, whole = _batch(points, rows, start, tile)
        for g in range(len(points.powers)):
            _set_slopes(points, g, c, rows, start, stop, tile)
            multiply_add(effects[first:whole], tile, changes[g * size : (g + 1) * size], 0)
            multiply_add(functions[g], coefficients, tile[: last - first], first)
        for x in range(start, stop):
            _take_hessian(points.totals[x - start], points.scale, hessians[x])
