"""Measures the time and memory of the sampler's likelihood on models with covariates, types and wages.

Each model has a process of its own, since peak memory never falls. Two threads are timed by the wall clock,
so this section needs two idle cores.
"""

import logging
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numba
import numpy as np

import parddc
from benchmarks.models import crackers, firms, life_cycle, wages, young_men
from benchmarks.tables import table_of_cases
from benchmarks.timing import in_new_process, peak_megabytes, seconds_a_call, spread
from parddc.jit.team import team_with
from parddc.likelihood.observations import observations_of
from parddc.shocks.families import family_named

Case = tuple[parddc.Model, Any, Mapping[str, float]]  # with its data, and the parameters to evaluate at
ROUNDS = 5
WEIGHTS = np.array([0.3, 0.5, 0.2])
SCALES = np.array([0.6, 1.0, 1.4])
TOLERANCE = 1e-6  # of a solve with a gradient


def _at_logit_fit(model: parddc.Model, data: Any) -> Case:
    fit = parddc.fit_logit(model, data)
    return model, data, dict(zip(fit.parameters, fit.theta, strict=True))


def _wages(types: int, measured: bool) -> Case:
    """Return the young men's model, with their wages as a measurement or as the numbers that it fits."""
    model = wages.schooling(types)
    model, data, theta = _at_logit_fit(model, parddc.read_data(model, wages.panel()))
    if measured:
        return model, data, theta
    model = wages.schooling(types, known_wages=theta)
    return model, parddc.read_data(model, wages.panel()), theta


CASES: dict[str, Callable[[], Case]] = {
    "Young men, wages known": lambda: _wages(1, measured=False),
    "Young men, wages measured": lambda: _wages(1, measured=True),
    "Young men, two types, wages known": lambda: _wages(2, measured=False),
    "Young men, two types, wages measured": lambda: _wages(2, measured=True),
    "Crackers, prices drawn afresh": lambda: _at_logit_fit(*crackers.cracker_covariates()),
    "500 women with covariates": lambda: (*life_cycle.women(500), life_cycle.THETA),
    "5,000 women with covariates": lambda: (*life_cycle.women(5000), life_cycle.THETA),
    "`keane_wolpin`": lambda: _at_logit_fit(*young_men.keane_wolpin()),
    "`ransom_buses`": lambda: (*firms.ransom_buses(), {"constant": 2.0, "miles": -0.15, "branded": 1.0}),
}


@numba.njit(nogil=True)
def _evaluate_twice(problem: Any, theta: np.ndarray) -> float:
    """Evaluate the likelihood with its gradient at two nearby points, and return the second value.

    The parameters and scales change every time, as they do along a path, so nothing can be reused.
    """
    loglik = 0.0
    for point in range(2):
        for i in range(len(theta)):
            problem.theta[i] = theta[i] * (1.0 - 0.001 * point)
        for k in range(len(SCALES)):
            problem.cells.scales[k] = SCALES[k] * (1.0 + 0.02 * point)
        loglik = problem.evaluate(True)
    return loglik


def _laid_out(model: parddc.Model, data: Any) -> Any:
    """Return the likelihood as the sampler builds it, under a mixture of three Gumbel components."""
    problem = observations_of(model, data.observed).quickest(family_named("gumbel"), len(WEIGHTS), {})
    problem.gradient_tolerance = TOLERANCE
    cells = problem.cells
    cells.m, cells.weights[:] = len(WEIGHTS), WEIGHTS
    cells.locations[:] = np.random.default_rng(0).normal(0, 0.7, cells.locations.shape)
    return problem


def _gain_of_two_threads(problem: Any, evaluate: Callable[[], float]) -> float:
    """Return the wall time on one thread over that on two."""
    seconds = []
    for helpers in (0, 1):
        with team_with(helpers) as problem.team:
            evaluate()  # waits for the helper to start
            seconds.append(seconds_a_call(evaluate, time.perf_counter))
    return seconds[0] / seconds[1]


def _figures(name: str) -> dict[str, Any]:
    logging.getLogger("parddc").setLevel(logging.ERROR)
    model, data, theta = CASES[name]()
    problem = _laid_out(model, data)
    evaluate = partial(_evaluate_twice, problem, np.array([theta[each] for each in model.parameters]))
    if not np.isfinite(evaluate()):
        raise ArithmeticError(f"{name}: the likelihood is not finite")
    figures = {
        "states": model.n_states,
        "periods": model.horizon or None,
        "milliseconds": spread([1e3 * seconds_a_call(evaluate) / 2 for _ in range(ROUNDS)]),
        "two_threads": None,
    }
    if problem.parts > 1:
        figures["two_threads"] = spread([_gain_of_two_threads(problem, evaluate) for _ in range(ROUNDS)])
    return figures | {"megabytes": peak_megabytes()}


def measure() -> dict[str, Any]:
    return {name: in_new_process(_figures, name) for name in CASES}


def tabulate(figures: dict[str, Any]) -> str:
    columns = {
        "states": "States",
        "periods": "Periods",
        "milliseconds": "Milliseconds",
        "two_threads": "Two threads are faster by",
        "megabytes": "Peak MB",
    }
    return table_of_cases("Model", columns, figures)
