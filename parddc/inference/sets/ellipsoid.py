"""Finds the draws whose choice probabilities lie in the ellipsoid of Norets and Shimizu.

With P the free choice probabilities of a draw, and mean and covariance taken over the draws,

    (P - mean)' (covariance + RIDGE * I)^-1 (P - mean)  <=  the chi-squared quantile with dim(P) degrees.

A state contributes one probability fewer than it has available choices. The covariance is singular, since
a few parameters move all the probabilities; the ridge is the one that the paper's authors use. Where the
draws are too few for all the states, P has those that the data visit most.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cholesky, lapack
from scipy.special import chdtri

from parddc.likelihood.solver import Solver
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.parallel.rounds import Round, Tick, Workers
from parddc.shocks.families import FAMILIES

RIDGE = 1e-10  # as in the paper's own computations
MAX_DIMENSION = 3000  # with more free probabilities, only some are used
MOST_CHOSEN = 500  # and then at most so many
DRAWS_A_DIMENSION = 5  # the fewest with which the covariance is estimated
BLOCK_VALUES = 2**19  # probabilities solved at a time
KEPT_VALUES = 2**24  # probabilities kept between the two passes; the rest are solved again
_TASKS = 256  # into which a large model's draws are divided: a few for each rank of a large job


class Ellipsoid(NamedTuple):
    """Says which draws are `inside`, if that can be said, with a `note` on what is missing."""

    inside: np.ndarray | None
    note: str | None = None


def free_cells(model: Model) -> np.ndarray:
    """Return the flat indices of the available choices, but for the first of each state."""
    return np.flatnonzero(model.available & (model.available.cumsum(axis=-1) > 1))


def _most_visited(counts: np.ndarray, cells: np.ndarray, most: int) -> np.ndarray:
    """Return up to so many of `cells`, from the states with the most observations."""
    visits = counts.sum(axis=-1).ravel()[cells // counts.shape[-1]]
    return np.sort(cells[np.argsort(-visits, kind="stable")[: min(most, np.count_nonzero(visits))]])


def ellipsoid(
    model: Model, counts: np.ndarray, draws: Draws, level: float, workers: Workers | None = None
) -> Ellipsoid:
    """Find the draws inside the ellipsoid of this level. Memory does not grow with draws times states."""
    n, cells, note = len(draws.theta), free_cells(model), None
    if (free := len(cells)) > min(MAX_DIMENSION, n // DRAWS_A_DIMENSION):
        cells = _most_visited(counts, cells, min(MOST_CHOSEN, n // DRAWS_A_DIMENSION))
        note = (
            f"The ellipsoid has {len(cells):,} of the {free:,} free choice probabilities: those of the "
            "states that the data visit most."
        )
    if not (dimension := len(cells)):
        return Ellipsoid(None, "There is no ellipsoid set: it needs more draws, or observed choices.")
    family = next(name for name, each in FAMILIES.items() if each is draws.family)
    begin = partial(_worker, model, counts if note else None, family, cells)
    size = max(_solved_at_once(model), min(math.ceil(n / _TASKS), BLOCK_VALUES // dimension))
    blocks = [draws.take(slice(start, start + size)).arrays for start in range(0, n, size)]
    at_once = max(1, KEPT_VALUES // (size * dimension))

    def probabilities(first: int) -> Iterator[np.ndarray]:
        """Yield those of each block from this one on. A round has no more blocks than may be held."""
        for start in range(first, len(blocks), at_once):
            tasks = blocks[start : start + at_once]
            yield from (workers or Workers()).results(
                Round("blocks of draws for the ellipsoid", begin, tasks, threads=len(tasks))
            )

    # Moments are taken about the first block's mean, so that the ridge is not lost to cancellation.
    kept: list[np.ndarray] = []
    origin, total, squares = np.zeros(dimension), np.zeros(dimension), np.zeros((dimension, dimension))
    for index, block in enumerate(probabilities(0)):
        if not np.isfinite(block).all():
            return Ellipsoid(
                None, "There is no ellipsoid set: the model could not be solved again at some draws."
            )
        if index == 0:
            origin = block.mean(axis=0)
        centred = block - origin
        total += centred.sum(axis=0)
        squares += centred.T @ centred
        if (index + 1) * size * dimension <= KEPT_VALUES:
            kept.append(block)
    shift = total / n
    factor = cholesky(squares / n - np.outer(shift, shift) + RIDGE * np.eye(dimension), lower=True)
    whiten = lapack.dtrtri(factor, lower=1)[0]

    def distances(block: np.ndarray) -> np.ndarray:
        white = blas.dtrmm(1.0, whiten, (block - (origin + shift)).T, lower=1, overwrite_b=1)
        return np.einsum("ij,ij->j", white, white)

    again = probabilities(len(kept))
    distance = np.concatenate([*map(distances, kept), *map(distances, again)])
    return Ellipsoid(distance <= chdtri(dimension, 1 - level), note)


def _solved_at_once(model: Model) -> int:
    return max(1, BLOCK_VALUES // model.available.size)


def _worker(
    model: Model, counts: np.ndarray | None, family: str, cells: np.ndarray, tick: Tick
) -> Callable[[dict[str, np.ndarray]], np.ndarray]:
    """Return the function that gives the probabilities in `cells` at a block of draws.

    With `counts`, only the states that their likelihood needs are solved.
    """
    solver, size = Solver(model, counts, prune=counts is not None), _solved_at_once(model)

    def probabilities(arrays: dict[str, np.ndarray]) -> np.ndarray:
        draws, parts = Draws(FAMILIES[family], **arrays), []
        for start in range(0, len(draws.theta), size):
            tick()
            ccp = solver.solve_many(draws.take(slice(start, start + size))).ccp
            parts.append(ccp.reshape(len(ccp), -1).take(cells, axis=1))
        return np.vstack(parts)

    return probabilities
