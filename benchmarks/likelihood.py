"""Times the log-likelihood with its gradient along HMC paths, in parddc, dense NumPy and JAX.

Every side starts each solve from its last solution, and stops at the same tolerance. A side is a function
that returns one row for each point: the log-likelihood, and its gradient in the sampler's coordinates.
"""

from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version
from typing import Any

import numpy as np

from benchmarks import machine, paper_cases
from benchmarks.baselines.dense_numpy import DenseNumpy
from benchmarks.tables import table_of_cases
from benchmarks.timing import in_turns, spread
from parddc.jit.cache import kernel
from parddc.jit.structs import Matrix
from parddc.sampler.chain import Chain, likelihood_at, prior_at
from parddc.sampler.hamiltonian.metric import drift, kick
from parddc.sampler.moves.hmc import HamiltonianMove
from parddc.sampler.replica import Replica
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

Side = Callable[[], Iterable[np.ndarray]]
M = 2
PATHS = 25
STEPS = 12  # of a path
ROUNDS = 9
MOST_FALL = 50  # of the log posterior along a path; a path that falls further has diverged
LOGLIK_TOLERANCE = 1e-6
GRADIENT_TOLERANCE = 1e-3  # relative to the gradient's largest element


def _leapfrog_path(replica: Replica, generator: np.random.Generator) -> list[np.ndarray]:
    """Return the points of a path from the replica's own, at its tuned step size; none if it diverges."""
    chain, hmc = replica.context.chain, replica.context[HamiltonianMove].hamiltonian
    size = chain.prior.head + M * chain.prior.size
    step_size = np.exp(hmc.path.log_step_sizes[M])
    point, momentum = chain.point[:size].copy(), generator.normal(size=size)
    points, heights = [], []
    for step in range(STEPS):
        heights.append(prior_at(chain, point, M) + likelihood_at(chain, point, M, True))
        if not np.ptp(heights) < MOST_FALL:
            return []
        points.append(point.copy())
        kick(hmc.metric, M, size, step_size if step else step_size / 2, chain.gradient, momentum)
        drift(hmc.metric, M, size, step_size, momentum, point)
    return points


def _hmc_points(replica: Replica) -> np.ndarray:
    """Return the points of `PATHS` paths, each from the next posterior draw."""
    generator = np.random.default_rng(0)
    points: list[np.ndarray] = []
    while len(points) < PATHS * STEPS:
        replica.advance(1)
        points += _leapfrog_path(replica, generator)
    return np.array(points)


@kernel
def _evaluate(chain: Chain, points: Matrix, rows: Matrix) -> None:
    """Fill a row for each point, in compiled code, as the sampler calls the likelihood."""
    gradient = chain.gradient
    for row in range(len(points)):
        for i in range(len(gradient)):
            gradient[i] = 0.0
        rows[row, 0] = chain.log_likelihood(points[row], M, True)
        for i in range(points.shape[1]):
            rows[row, 1 + i] = gradient[i]


def _parddc_side(chain: Chain, points: np.ndarray) -> Side:
    rows = np.empty((len(points), 1 + points.shape[1]))

    def run() -> np.ndarray:
        _evaluate(chain, points, rows)
        return rows

    return run


def _numpy_side(target: Target, points: np.ndarray, tolerance: float, unpack: Callable[..., Any]) -> Side:
    """Return the NumPy side. Its changes of coordinates, to the model's and back, are not timed."""
    baseline = DenseNumpy(target.model, target.counts, tolerance)
    free = [target.model.parameters.index(name) for name in target.free]
    arguments = []
    for point in points:
        values, *shocks = map(np.array, unpack(point))
        arguments.append((target.theta(values[None])[0], shocks))

    def rows(results: list[tuple[Any, ...]]) -> Iterator[np.ndarray]:
        for (_, (weights, _, scales)), result in zip(arguments, results, strict=True):
            loglik, d_theta, d_weights, d_locations, d_scales = result
            d_log_weights = weights * (d_weights - weights @ d_weights)
            by_component = np.column_stack([d_log_weights, scales * d_scales, d_locations])
            yield np.r_[loglik, scales @ d_scales, d_theta[free], by_component.ravel()]

    return lambda: rows([baseline(theta, shocks) for theta, shocks in arguments])


def _compare(target: Target) -> dict[str, Any]:
    from benchmarks.baselines.jax_posterior import JaxPosterior  # JAX must start on one core

    settings = Settings(components=M)
    replica = Replica(target, settings, 0, 0)
    replica.advance(settings.warmup + 1)
    points, chain = _hmc_points(replica), replica.context.chain
    tolerance = chain.problem.gradient_tolerance
    in_jax = JaxPosterior(target, tolerance)
    along = in_jax.along_path()
    sides = {
        "parddc": _parddc_side(chain, points),
        "numpy": _numpy_side(target, points, tolerance, in_jax.unpack),
        "jax": lambda: np.asarray(along(points)),
    }
    ours, *others = (np.array(list(side())) for side in sides.values())
    for theirs in others:
        errors = np.abs(theirs - ours)
        np.testing.assert_array_less(errors[:, 0], LOGLIK_TOLERANCE)
        largest = np.abs(ours[:, 1:]).max(axis=1)
        np.testing.assert_array_less(errors[:, 1:].max(axis=1), GRADIENT_TOLERANCE * largest)
    seconds = in_turns(sides, ROUNDS)
    return {
        "states": target.model.n_states,
        "choices": target.model.n_choices,
        "microseconds": spread(1e6 * seconds["parddc"] / len(points)),
        "over_numpy": spread(seconds["numpy"] / seconds["parddc"]),
        "over_jax": spread(seconds["jax"] / seconds["parddc"]),
    }


def measure() -> dict[str, Any]:
    with machine.one_core():
        cases = {name: _compare(paper_cases.target(name)) for name in ("illness", "bus")}
    return {"jax": version("jax"), "cases": cases}


def tabulate(figures: dict[str, Any]) -> str:
    columns = {
        "states": "States",
        "choices": "Choices",
        "microseconds": "Microseconds",
        "over_numpy": "Times as fast as NumPy",
        "over_jax": f"Times as fast as JAX {figures['jax']}",
    }
    return table_of_cases("Model", columns, figures["cases"])
