"""Fits the emulator to draws of warm-up, by regressing the probability of each choice seen on z.

See `likelihood` for z, the nodes and the quadratic. A *ratio* is the probability of a choice that was seen in
a cell, over its mean across the draws.
"""

import numpy as np

from parddc.likelihood.problem import fill_cells
from parddc.sampler.chain import Chain, likelihood_at
from parddc.sampler.context import Context
from parddc.sampler.emulator.likelihood import Emulator, emulate, new_emulator, set_features, set_nodes
from parddc.shocks.cells import UNAVAILABLE

# The arrays that a plan holds of an emulator
FIELDS = ("closed", "intercepts", "slopes", "factor", "goal", "unlikely", "unlikely_at_0", "unlikely_counts")
MOST_DRAWS = 800  # of a fit. Each costs a solve.
_LEAST_DRAWS = 200  # with fewer, no emulator is fitted
_MOST_VALUES = 10**7  # draws times probabilities, which bounds the fit's memory
_NODES = (32, 64)  # the fewer are taken if they do well
_UNLIKELY = 32  # choices that get their exact logarithms
_CELLS_A_NODE = 8  # times Emax passes; a smaller model is about as cheap as its emulator
_LEAST_SPREAD = 0.015  # of a direction of z that the regression uses, in the data's standard errors
# Errors of the log-likelihood, on draws left out of the fit
_GOOD_ERROR = 0.4  # below it, no more nodes are taken
_MOST_ERROR = 1.2  # at which about half of the subchains are accepted
_SD_OVER_MAD = 1.48  # a normal's standard deviation, over its median absolute deviation


def _nodes(ccp: np.ndarray, visits: np.ndarray, count: int) -> np.ndarray:
    """Choose much visited cells whose probabilities (choice, cell) lie far apart, one at a time."""
    points, chosen, distances = np.log(np.maximum(ccp, 1e-4)).T, [visits.argmax()], np.inf
    while len(chosen) < count:
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append((distances * np.sqrt(visits)).argmax())
    return np.array(chosen)


def _features(context: Context, emulator: Emulator, sizes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the emulator's z at each draw, as rows. `sizes` are the draws' m."""
    rows = np.empty((len(points), len(emulator.z)))
    for row, m, point in zip(rows, sizes, points, strict=True):
        for load in context.chain.loads:
            load(point, m)
        set_features(emulator)
        row[:] = emulator.z
    return rows


def _regression(
    z: np.ndarray, units: np.ndarray, ratios: np.ndarray, counts: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the regression for a log-likelihood of counts @ log(ratios), with `ratios` (draw, choice).

    The first `_UNLIKELY` choices are kept apart. For the others, log(r) is taken as 1/2 - (r - 2) ** 2 / 2.
    `z` has a row for each draw, and `units` is roughly one over the standard error of each of its entries.
    The result holds fields of `Emulator`, by name.
    """
    # Principal components regression of the ratios on z, whose entries are first weighted by `units`
    centre, mean = z.mean(axis=0), ratios.mean(axis=0)
    left, spreads, directions = np.linalg.svd((z - centre) * units, full_matrices=False)
    rank = min(np.count_nonzero(spreads > _LEAST_SPREAD * len(z) ** 0.5), len(z) // 4)
    whitener = directions[:rank] / spreads[:rank, None] * units
    effects = left[:, :rank].T @ ratios
    unlikely = effects[:, :_UNLIKELY].T @ whitener

    # The sum of squares over all other choices is reduced to |A z - b| ** 2, with at most `rank` rows.
    root_counts = np.sqrt(counts[_UNLIKELY:])
    effects, misses = effects[:, _UNLIKELY:] * root_counts, (2 - mean[_UNLIKELY:]) * root_counts
    values, vectors = np.linalg.eigh(effects @ effects.T)
    kept = values > 1e-10 * values.max(initial=0)
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    factor = (vectors * roots).T @ whitener
    return {
        "factor": factor,
        "goal": factor @ centre + (effects @ misses) @ vectors / roots,
        "unlikely": unlikely,
        "unlikely_at_0": mean[:_UNLIKELY] - unlikely @ centre,
        "unlikely_counts": counts[:_UNLIKELY],
    }


def _node_fields(gaps: np.ndarray, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Return the lines in theta that the nodes' value gaps (draw, choice, node) follow."""
    flat, spreads = gaps.reshape(len(gaps), -1), np.maximum(theta.std(axis=0), 1e-300)
    closed = flat[0] < UNAVAILABLE / 2
    flat = np.where(closed, 0, flat)
    slopes = np.linalg.lstsq((theta - theta.mean(axis=0)) / spreads, flat, rcond=1e-6)[0] / spreads[:, None]
    intercepts = np.where(closed, UNAVAILABLE, flat.mean(axis=0) - theta.mean(axis=0) @ slopes)
    return {"intercepts": intercepts, "slopes": slopes}


def _error(
    context: Context, emulator: Emulator, sizes: np.ndarray, points: np.ndarray, logliks: np.ndarray
) -> float:
    """Return a robust standard deviation of the emulator's misses at these draws."""
    misses = logliks.copy()
    for i, (m, point) in enumerate(zip(sizes, points, strict=True)):
        for load in context.chain.loads:
            load(point, m)
        misses[i] -= emulate(emulator, False)
    return float(_SD_OVER_MAD * np.median(np.abs(misses - np.median(misses))))


def _solve_at(
    chain: Chain, sizes: np.ndarray, points: np.ndarray, made: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Solve the model at each draw, and return four arrays with a row for each.

    They are the log-likelihood, theta, the probabilities at the flat indices `made` of (choice, cell), and
    the value gaps (choice, node) at the `nodes`.
    """
    cells, n = chain.problem.cells, len(points)
    logliks, theta = np.empty(n), np.empty((n, len(chain.problem.theta)))
    chances, gaps = np.empty((n, len(made))), np.empty((n, len(cells.counts) - 1, len(nodes)))
    for i in range(n):
        logliks[i] = likelihood_at(chain, points[i], sizes[i], False)
        theta[i] = chain.problem.theta
        fill_cells(chain.problem)
        chances[i] = cells.ccp.take(made)
        gaps[i] = cells.values[1:, nodes] - cells.values[0, nodes]
    return logliks, theta, chances, gaps


def fit_emulator(context: Context, sizes: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
    """Fit an emulator to draws, whose m are `sizes`, and return its FIELDS.

    Nothing is returned if an emulator would save little, or if it misses the likelihood at draws left out.
    """
    chain, cells = context.chain, context.chain.problem.cells
    seen = np.flatnonzero(cells.counts.sum(axis=0) > 0)
    counts = cells.counts[:, seen]
    work = len(cells.emax) * (3 if len(chain.start) else 1)  # an infinite horizon takes several Emax passes
    affordable = _MOST_VALUES // max(int((counts > 0).sum()), 1)
    n = min(len(points), max(min(MOST_DRAWS, affordable), _LEAST_DRAWS))
    node_counts = [count for count in _NODES if work >= _CELLS_A_NODE * count]
    if n < _LEAST_DRAWS or not node_counts or not len(seen) or not context.target.observations.pooled:
        return {}
    rows = np.linspace(0, len(points) - 1, n).astype(int)
    sizes, points = sizes[rows].astype(int), points[rows]

    # A few draws choose the nodes, so that the others need keep no more than the choices seen.
    visits, pilot = counts.sum(axis=0), []
    for i in range(0, n, n // 16):
        likelihood_at(chain, points[i], sizes[i], False)
        fill_cells(chain.problem)
        pilot.append(cells.ccp[:, seen])
    nodes = seen[_nodes(np.mean(pilot, axis=0), visits, node_counts[-1])]
    made = np.flatnonzero(cells.counts > 0)
    logliks, theta, ratios, gaps = _solve_at(chain, sizes, points, made, nodes)
    if not np.isfinite(logliks).all():
        return {}
    ratios /= ratios.mean(axis=0)
    # The choices whose logarithm the quadratic misses most come first, and are the unlikely ones.
    quadratic_errors = cells.counts.take(made) * (np.log(ratios[::4]) + (ratios[::4] - 2) ** 2 / 2).std(
        axis=0
    )
    order = np.argsort(-quadratic_errors, kind="stable")
    ratios, made_counts = ratios[:, order], cells.counts.take(made[order])

    # A quarter of the draws test the fit. They come in four runs, since neighbouring draws are alike.
    held_out = np.arange(n) * 16 // n % 4 == 0
    for count in node_counts:
        emulator = new_emulator(context, count)
        fields = {"closed": cells.closed[nodes[:count]]} | _node_fields(gaps[..., :count], theta)
        set_nodes(emulator, fields)
        z, chances = _features(context, emulator, sizes, points), len(fields["intercepts"])
        units = np.zeros(len(emulator.z))  # one over a standard error of each entry of z, roughly
        units[:chances] = np.sqrt(visits.sum() / count / np.maximum(z.mean(axis=0)[:chances], 1e-4))
        units[chances:][: theta.shape[1]] = 1 / np.maximum(theta.std(axis=0), 1e-300)
        set_nodes(emulator, fields | _regression(z[~held_out], units, ratios[~held_out], made_counts))
        error = _error(context, emulator, sizes[held_out], points[held_out], logliks[held_out])
        if error < (_MOST_ERROR if count == node_counts[-1] else _GOOD_ERROR):
            return fields | _regression(z, units, ratios, made_counts)
    return {}
