"""Solves a finite horizon by backward induction, and differentiates it by an adjoint that runs forward.

    Q_t = T(u_t + beta G_t Q_t+1)
    adjoint_0 = 0        adjoint_t+1 = beta G_t' (d_values_t + p_t adjoint_t)

T is the Emax operator, u the payoffs and p the choice probabilities. A static model is the case in which no
period looks ahead. Each period's work comes in stages, and each stage in `Piece`s that threads can share.

A *sum* is a row of G times next period's discounted Emax, and cells with the same row share one. A *strip* is
one choice in the cells of one period.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, gather, load, splat, store
from parddc.jit.structs import Indices, Matrix, Struct, Vector
from parddc.jit.team import Parts, share
from parddc.jit.vectors import add, assign, fill, peak
from parddc.likelihood.bellman.payoffs import Payoffs, add_varying_part, constant_part, pull_back
from parddc.likelihood.problem import Likelihood

_BLOCK = 128  # cells in one Emax pass, whose arrays then stay in the first cache


class Induction(Struct):
    """Holds the layout and working memory of backward induction.

    The terminal value is the strip of payoffs that follows the last period's.
    """

    problem: Likelihood
    payoffs: Payoffs
    starts: Indices  # of each period's cells
    # The needed states, in the order of their cells
    states: Indices
    state_cells: Indices
    # See `Lookahead`. There is a number of `sums` for each period that looks ahead.
    sources: Indices
    sums: Indices
    ahead: Matrix  # the values in its first row; in the adjoint, each piece's derivatives in them
    terminal_values: Vector
    results: Matrix  # by piece: the derivatives in the payoffs' coefficients, or first a sum of |Emax|

    # The stages: three of the induction, and then three of the adjoint
    expect: Parts
    evaluate: Parts
    pass_back: Parts
    receive: Parts
    pass_on: Parts
    spread: Parts


class Piece(Struct):
    """Is one thread's share of the work. Each `Indices` field has a start and a stop for every period."""

    induction: Induction
    number: int
    cells: Indices
    states: Indices
    sums: Indices
    flows: Vector  # room for its cells of one strip


@kernel(inline=True)
def _span(bounds: Indices, period: int) -> tuple[int, int]:
    return int(bounds[2 * period]), int(bounds[2 * period + 1])


@kernel
def _expect(piece: Piece, period: int) -> None:
    """Set the piece's sums to G (beta Q_t+1)."""
    induction = piece.induction
    first, last = _span(piece.sums, period)
    ahead, width = induction.ahead[0], len(induction.terminal_values)
    if last > first:
        sums = ahead[width + WIDTH + first : width + WIDTH + last]
        part = period * len(induction.ahead) + piece.number
        fill(sums, 0.0)
        induction.problem.system.transitions.expect(part, ahead[:width], sums)


@kernel
def _evaluate(piece: Piece, period: int) -> None:
    """Set v = u + G beta Q_t+1 in the piece's cells, and from it their Emax and choice probabilities.

    The largest |Emax| is added to the piece's `results`, so that `solve` can tell whether all were finite.
    """
    induction = piece.induction
    start, stop = _span(piece.cells, period)
    problem, payoffs = induction.problem, induction.payoffs
    ahead, sources = induction.ahead[0], induction.sources
    choices, size = problem.cells.values.shape
    looks_ahead = period < len(induction.sums)
    for d in range(choices):
        first, strip = d * size + start, period * choices + d
        values = problem.values[first : d * size + stop]
        level = constant_part(payoffs, strip)
        for x in range(0, len(values), WIDTH):
            store(values, x, gather(ahead, sources, first + x) + level if looks_ahead else splat(level))
        add_varying_part(payoffs, strip, start - induction.starts[period], values)
        if len(problem.extra):
            add(values, 1.0, problem.extra[first : first + len(values)])
    for x in range(start, stop, _BLOCK):
        problem.cells.emax_pass(x, min(x + _BLOCK, stop))
    induction.results[piece.number, 0] += peak(problem.cells.emax[start:stop])


@kernel
def _pass_back(piece: Piece, period: int) -> None:
    """Copy beta Q_t from the piece's cells to their states, for the period before."""
    induction = piece.induction
    first, last = _span(piece.states, period)
    states, cells = induction.states[first:last], induction.state_cells[first:last]
    later, emax, discount = induction.ahead[0], induction.problem.cells.emax, induction.problem.discount
    for i in range(len(states)):
        later[states[i]] = discount * emax[cells[i]]


@kernel
def solve(induction: Induction, gradient: bool) -> bool:
    """Fill the cells, from the last period to the first. Return whether every Emax is finite."""
    problem, payoffs, results = induction.problem, induction.payoffs, induction.results
    periods = len(induction.starts) - 1
    width, choices = len(induction.terminal_values), len(problem.cells.ccp)
    later, terminal = induction.ahead[0][:width], problem.terminal
    fill(later, 0.0)
    store(induction.ahead[0], width, 0.0)
    if len(terminal):
        fill(terminal, constant_part(payoffs, periods * choices))
        add_varying_part(payoffs, periods * choices, 0, terminal)
        add(terminal, problem.terminal_scale, induction.terminal_values)
        extra = problem.extra[len(problem.ccp) :]
        add(terminal[: len(extra)], 1.0, extra)
        assign(later, problem.discount, terminal)
    for piece in range(len(results)):
        results[piece, 0] = 0.0
    for period in range(periods - 1, -1, -1):
        if period < len(induction.sums) and induction.sums[period]:
            share(problem.team, induction.expect, period)
        share(problem.team, induction.evaluate, period)
        if period and width:
            share(problem.team, induction.pass_back, period)
    problem.passes += 1
    peaks = 0.0
    for piece in range(len(results)):
        peaks += results[piece, 0]
    return peaks < math.inf


@kernel
def _receive(piece: Piece, period: int) -> None:
    """Set adjoint_t in the piece's cells to beta times what the period before left for their states."""
    induction = piece.induction
    start, stop = _span(piece.cells, period)
    first, last = _span(piece.states, period)
    states, cells = induction.states[first:last], induction.state_cells[first:last]
    adjoint, discount = induction.problem.cells.adjoint, induction.problem.discount
    fill(adjoint[start:stop], 0.0)
    if period == 0:
        fill(induction.ahead[piece.number], 0.0)
        fill(induction.results[piece.number], 0.0)
        return
    for other in range(len(induction.ahead)):
        later = induction.ahead[other]
        for i in range(len(states)):
            adjoint[cells[i]] += discount * later[states[i]]
            later[states[i]] = 0.0


@kernel
def _pass_on(piece: Piece, period: int) -> None:
    """Form the flows d_values + p adjoint, and add them to the derivatives in theta and in the sums."""
    induction = piece.induction
    start, stop = _span(piece.cells, period)
    problem, ahead = induction.problem, induction.ahead[piece.number]
    adjoint, ccp, d_values = problem.cells.adjoint, problem.ccp, problem.d_values
    flows = piece.flows[: stop - start]
    skipped = start - induction.starts[period]
    choices, size = problem.cells.values.shape
    for d in range(choices):
        first = d * size + start
        for x in range(0, len(flows), WIDTH):
            store(flows, x, fma(load(ccp, first + x), load(adjoint, start + x), load(d_values, first + x)))
        pull_back(induction.payoffs, period * choices + d, skipped, flows, induction.results[piece.number])
        if period < len(induction.sums):
            places = induction.sources[first:]
            for x in range(len(flows)):
                ahead[places[x]] += flows[x]


@kernel
def _spread(piece: Piece, period: int) -> None:
    """Collect all pieces' derivatives in this piece's sums, and add G' times them to the next states."""
    induction = piece.induction
    first, last = _span(piece.sums, period)
    ahead, width = induction.ahead, len(induction.terminal_values)
    if last > first:
        own = slice(width + WIDTH + first, width + WIDTH + last)
        sums, later = ahead[piece.number][own], ahead[piece.number][:width]
        for other in range(len(ahead)):
            if other != piece.number:
                add(sums, 1.0, ahead[other][own])
                fill(ahead[other][own], 0.0)
        induction.problem.system.transitions.spread(period * len(ahead) + piece.number, sums, later)
        fill(sums, 0.0)


@kernel
def solve_adjoint(induction: Induction) -> float:
    """Fill the adjoint and set `d_theta`. Induction is exact, so the correction that it returns is 0."""
    problem, results, periods = induction.problem, induction.results, len(induction.starts) - 1
    for period in range(periods):
        share(problem.team, induction.receive, period)
        share(problem.team, induction.pass_on, period)
        if period < len(induction.sums) and induction.sums[period]:
            share(problem.team, induction.spread, period)
    d_terminal = problem.d_terminal
    if len(d_terminal):
        fill(d_terminal, 0.0)
        for piece in range(len(results)):
            add(d_terminal, problem.discount, induction.ahead[piece][: len(d_terminal)])
        pull_back(induction.payoffs, periods * len(problem.cells.ccp), 0, d_terminal, results[0])
    for piece in range(len(results)):
        for i in range(len(problem.d_theta)):
            problem.d_theta[i] = results[piece, i] + (problem.d_theta[i] if piece else 0.0)
    return 0.0


def set_stages(induction: Induction, pieces: Sequence[Piece]) -> None:
    """Give each stage of the induction its routine for every piece."""

    def parts(stage: Callable[[Piece, int], None]) -> Parts:
        return Parts(routines=[partial(stage, piece) for piece in pieces])

    induction.expect = parts(_expect)
    induction.evaluate = parts(_evaluate)
    induction.pass_back = parts(_pass_back)
    induction.receive = parts(_receive)
    induction.pass_on = parts(_pass_on)
    induction.spread = parts(_spread)
