"""Times the log-likelihood with its gradient on large models, beside SciPy's best solver for each.

Both sides follow one path of nearby parameters, start each solve from the last solution, and stop at the same
tolerance. Each of SciPy's candidates is tried on the first step, and the fastest that agrees is timed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import bicgstab, gmres

import parddc
from benchmarks.baselines.dense_numpy import DenseNumpy
from benchmarks.baselines.scipy_solvers import DenseKrylov, SparseKrylov, SuperLU
from benchmarks.large_cases import dense, fleet, product, renewal
from benchmarks.tables import table_of_cases
from benchmarks.timing import spread, timed
from parddc.likelihood.solver import Solver

Point = tuple[np.ndarray, parddc.Mixture]
Side = Callable[[np.ndarray, parddc.Mixture], Any]
ROUNDS = 5
STEPS_A_ROUND = 3
STEP_SIZE = 0.01  # the standard deviation of each parameter's step
TOLERANCE = 1e-6  # of `_error`, between sides that agree
_GMRES = partial(gmres, restart=50)
SCIPY: dict[str, Callable[..., DenseNumpy]] = {
    "LAPACK": DenseNumpy,
    "dense GMRES": partial(DenseKrylov, method=_GMRES),
    "dense BiCGSTAB": partial(DenseKrylov, method=bicgstab),
    "SuperLU, COLAMD": partial(SuperLU, ordering="COLAMD"),
    "SuperLU, minimum degree": partial(SuperLU, ordering="MMD_AT_PLUS_A"),
    "GMRES": partial(SparseKrylov, method=_GMRES),
    "BiCGSTAB": partial(SparseKrylov, method=bicgstab),
    "BiCGSTAB with incomplete LU": partial(SparseKrylov, method=bicgstab, incomplete=True),
}
_ITERATIVE = ["GMRES", "BiCGSTAB"]
_SMALL = ["SuperLU, COLAMD", "SuperLU, minimum degree", *_ITERATIVE]
# The model, the components, and the solvers that are not hopeless on it
CASES: dict[str, tuple[Callable[[], parddc.Model], int, list[str]]] = {
    "Dense transitions": (partial(dense, 2000), 2, ["LAPACK", "dense GMRES", "dense BiCGSTAB"]),
    "Wear and renewal": (partial(renewal, 100_000), 2, ["SuperLU, COLAMD", "BiCGSTAB"]),
    "Five independent state variables": (partial(product, 4, 8), 2, _ITERATIVE),
    "Five coupled state variables": (partial(product, 4, 8, coupled=True), 2, _ITERATIVE),
    "Wear and two prices": (partial(fleet, 90, 10), 2, [*_ITERATIVE, "BiCGSTAB with incomplete LU"]),
    "Ten choices": (partial(renewal, 1000, 10), 2, _SMALL),
    "Ten components": (partial(renewal, 1000), 10, _SMALL),
}


def _path(model: parddc.Model, m: int, length: int) -> list[Point]:
    """Return a random walk in the three payoff parameters and in m components."""
    generator, shocked = np.random.default_rng(0), model.n_choices - 1
    start = np.r_[-1, 1, 1, generator.normal(0, 0.3, m * (shocked + 2))]
    path = []
    for point in start + STEP_SIZE * np.cumsum(generator.normal(size=(length, len(start))), axis=0):
        theta, log_weights, log_scales, locations = np.split(point, [3, 3 + m, 3 + 2 * m])
        weights = np.exp(log_weights) / np.exp(log_weights).sum()
        path.append((theta, parddc.Mixture(weights, locations.reshape(m, shocked), np.exp(log_scales))))
    return path


def _side_of(baseline: DenseNumpy) -> Side:
    return lambda theta, shocks: baseline(theta, (shocks.weights, shocks.locations, shocks.scales))


def _follow(side: Side, points: Sequence[Point]) -> tuple[np.ndarray, float]:
    """Return a row of the log-likelihood and its gradient for each point, and the CPU seconds a point."""
    results, seconds = timed(lambda: [side(*point) for point in points])
    # Weights sum to one, so only differences of their derivatives mean anything.
    rows = [
        np.r_[loglik, d_theta, np.diff(d_weights), d_locations.ravel(), d_scales]
        for loglik, d_theta, d_weights, d_locations, d_scales, *_ in results
    ]
    return np.array(rows), seconds / len(points)


def _error(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the largest relative error of the log-likelihood, or of the gradient to its largest element."""
    gradient = np.abs(ours - theirs)[:, 1:].max(axis=1) / np.abs(ours[:, 1:]).max(axis=1)
    return float(max(np.abs(theirs[:, 0] / ours[:, 0] - 1).max(), gradient.max()))


def _trials(ours: Side, baselines: dict[str, Side], first: Point, second: Point) -> dict[str, float]:
    """Return the seconds of the step to the second point, for each baseline that gets our answer there."""
    ours(*first)
    expected, _ = _follow(ours, [second])
    trials = {}
    for name, baseline in baselines.items():
        try:
            baseline(*first)
            found, seconds = _follow(baseline, [second])
        except ArithmeticError:
            continue
        if _error(expected, found) < TOLERANCE:
            trials[name] = seconds
    return trials


def compare(build: Callable[[], parddc.Model], m: int, candidates: Sequence[str]) -> dict[str, Any]:
    """Return one model's times. Raise AssertionError unless the answers agree at every point."""
    model = build()
    first, second, *path = _path(model, m, 2 + ROUNDS * STEPS_A_ROUND)
    counts = parddc.solve(model, 0.9 * first[0], first[1]).ccp * 1000 / model.n_states
    ours = Solver(model, counts).gradient
    baselines = {name: _side_of(SCIPY[name](model, counts)) for name in candidates}
    trials = _trials(ours, baselines, first, second)
    best = min(trials, key=trials.__getitem__)
    our_seconds, their_seconds = np.empty(ROUNDS), np.empty(ROUNDS)
    for turn in range(ROUNDS):
        points = path[turn * STEPS_A_ROUND : (turn + 1) * STEPS_A_ROUND]
        expected, our_seconds[turn] = _follow(ours, points)
        found, their_seconds[turn] = _follow(baselines[best], points)
        np.testing.assert_array_less(_error(expected, found), TOLERANCE)
    return {
        "states": model.n_states,
        "milliseconds": spread(1e3 * our_seconds),
        "scipy_trials": trials,
        "scipy_best": best,
        "speed_up": spread(their_seconds / our_seconds),
    }


def measure() -> dict[str, Any]:
    return {name: compare(*case) for name, case in CASES.items()}


def tabulate(figures: dict[str, Any]) -> str:
    columns = {
        "states": "States",
        "milliseconds": "Milliseconds",
        "scipy_best": "SciPy's best",
        "speed_up": "Times as fast",
    }
    return table_of_cases("Model", columns, figures)
