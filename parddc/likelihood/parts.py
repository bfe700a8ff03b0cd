"""Divides a large model's sums over cells into parts, which a team of threads can share.

A part is a `Cells` with the arrays of the whole, but with its own vectors and its own derivatives in the
mixture. The number of parts follows from the model's size alone, so rounding does not depend on the threads.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH
from parddc.jit.structs import Matrix, Struct, Vector, indices, zeros
from parddc.jit.team import Parts, share
from parddc.likelihood.counts import log_likelihood
from parddc.likelihood.problem import Likelihood
from parddc.shocks.cells import Cells
from parddc.shocks.family import Family

_SIZES = (20_000, 500_000, 4_000_000)  # cells times choices, at which the parts double

# What a part is asked to sum
_LOGLIK, _DERIVATIVES, _ADJOINT_TERMS = range(3)


def number_of_parts(cells: int, choices: int) -> int:
    """Return 1, 2, 4 or 8, by the model's size alone."""
    return 2 ** int(np.searchsorted(_SIZES, cells * choices))


class _Part(Struct):
    """Holds one part's cells and its sums."""

    whole: Cells
    cells: Cells
    sums: Vector  # the log-likelihood, and then what the derivatives of `cells` are views of
    differentiate: Callable[[], None]
    add_adjoint_terms: Callable[[], None]


class _Whole(Struct):
    """Holds the problem and its parts."""

    problem: Likelihood
    parts: Parts
    sums: Matrix  # by part


@kernel
def _sum_part(part: _Part, what: int) -> None:
    """Set one part's sums to `what` is asked: its log-likelihood, or its derivatives in the mixture."""
    part.cells.m = part.whole.m
    for i in range(len(part.sums)):
        part.sums[i] = 0.0
    if what == _LOGLIK:
        part.sums[0] = log_likelihood(part.cells)
    elif what == _DERIVATIVES:
        part.differentiate()
    else:
        part.add_adjoint_terms()


@kernel
def _log_likelihood(whole: _Whole) -> float:
    """Return the sum of the parts' log-likelihoods, in an order that does not depend on the threads."""
    share(whole.problem.team, whole.parts, _LOGLIK)
    loglik = 0.0
    for part in range(len(whole.sums)):
        loglik += whole.sums[part, 0]
    return loglik


@kernel
def _add_derivatives(whole: _Whole, what: int) -> None:
    """Sum the parts' derivatives in the mixture, in order. The adjoint's terms add to what is there."""
    share(whole.problem.team, whole.parts, what)
    cells, sums = whole.problem.cells, whole.sums
    most, shocks = cells.d_locations.shape
    for part in range(len(sums)):
        kept = part > 0 or what == _ADJOINT_TERMS
        for k in range(cells.m):
            cells.d_weights[k] = (cells.d_weights[k] if kept else 0.0) + sums[part, 1 + k]
            cells.d_scales[k] = (cells.d_scales[k] if kept else 0.0) + sums[part, 1 + most + k]
            for j in range(shocks):
                term = sums[part, 1 + 2 * most + k * shocks + j]
                cells.d_locations[k, j] = (cells.d_locations[k, j] if kept else 0.0) + term


@kernel
def _differentiate(whole: _Whole) -> None:
    _add_derivatives(whole, _DERIVATIVES)


@kernel
def _add_adjoint_terms(whole: _Whole) -> None:
    _add_derivatives(whole, _ADJOINT_TERMS)


def divide_sums(problem: Likelihood, family: Family, stretches: Sequence[np.ndarray]) -> None:
    """Make the problem's sums over cells go by parts, one for each of the `stretches`.

    A part's stretch has a row for each period, with the start and the stop of its cells there.
    """
    cells, routines = problem.cells, []
    most, shocks = cells.d_locations.shape
    sums = zeros(len(stretches), 2 * WIDTH + most * (2 + shocks))
    arrays = {name: value for name, value in vars(cells).items() if isinstance(value, np.ndarray)}
    del arrays["_table"]
    # Observed cells come first in a period, so they are shared out on their own.
    for row, own, observed in zip(sums, stretches, np.array_split(cells.observed, len(sums)), strict=True):
        part = _Part(whole=cells, cells=Cells(**arrays), sums=row[:-WIDTH])
        _, part.cells.d_weights, part.cells.d_scales, rest = np.split(row, [1, 1 + most, 1 + 2 * most])
        part.cells.d_locations = rest[: most * shocks].reshape(most, shocks)
        part.cells.observed = observed
        part.cells.vectors = indices(np.concatenate([np.arange(start, stop, WIDTH) for start, stop in own]))
        for name in ("differentiate", "add_adjoint_terms"):
            if routine := getattr(family, name):
                setattr(part, name, partial(routine, part.cells))
        routines.append(partial(_sum_part, part))
    whole = _Whole(problem=problem, parts=Parts(routines=routines), sums=sums)
    problem.log_likelihood = partial(_log_likelihood, whole)
    problem.differentiate = partial(_differentiate, whole)
    problem.add_adjoint_terms = partial(_add_adjoint_terms, whole)
