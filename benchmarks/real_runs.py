"""Measures the time to a trusted answer on the real cases, with four chains on one thread.

Each run is a process, and each core has one run. `one_run` says what is timed.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import real_cases
from benchmarks.parallel import MPIEXEC
from benchmarks.tables import table
from benchmarks.timing import spread

Figures = dict[str, Any]  # of `one_run`
CASES = (
    *("fishing", "careers", "clubs", "swissmetro", "women_types"),
    *("supermarket", "schooling", "keane_wolpin_3"),
)
FAMILIES = {"gumbel": "Gumbel", "logit": "Logit"}
SEEDS = (1, 2, 3, 4, 5)
TIME_LIMIT = 300  # seconds; a run that meets it is not trusted, and its time is a lower bound
LARGE_TIME_LIMIT = 1000
RELEASE_OPTIONS = {"draws": 500, "time_limit": 150}


def one_run(tree: Path, name: str, family: str, ranks: int = 0, **options: Any) -> Figures:
    """Return the figures of a run by the parddc in `tree`, under mpiexec if there are `ranks`."""
    options = {"prior": {"family": family}, "seed": SEEDS[0], "until_converged": True} | options
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, "-P", "-m", "benchmarks.one_run", name, json.dumps(options)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tree, real_cases.CHECKOUT)))}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


ours = partial(one_run, real_cases.CHECKOUT)


def each_case(run: Callable[..., Figures], **options: Any) -> dict[str, Figures]:
    """Run every case with both families, on the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        begun = {
            f"{name}, {family}": pool.submit(run, name, family, **options)
            for name in CASES
            for family in FAMILIES
        }
    return {key: job.result() for key, job in begun.items()}


def brief(run: Figures) -> Figures:
    """Return the figures of a run that are worth storing."""
    kept = ("seconds", "draws", "trusted", "failed_checks", "largest_rhat", "least_bulk_ess")
    return {key: run[key] for key in kept if key in run}


def _pooled(runs: list[Figures]) -> Figures:
    """Return the means over several seeds' runs, with their Monte Carlo errors.

    A run that never met some m gives it a chance of zero.
    """
    names = sorted({name for run in runs for name in run["means"]})
    return {
        "means": {name: np.mean([run["means"].get(name, 0.0) for run in runs]) for name in names},
        "errors": {
            name: np.linalg.norm([run["errors"].get(name, 0.0) for run in runs]) / len(runs) for name in names
        },
    }


def measure() -> dict[str, Any]:
    by_seed = [each_case(ours, seed=seed, time_limit=TIME_LIMIT) for seed in SEEDS]
    figures = {}
    for key in by_seed[0]:
        runs = [cases[key] for cases in by_seed]
        figures[key] = {
            "seconds": spread([run["seconds"] for run in runs]),
            "runs": list(map(brief, runs)),
            **_pooled([run for run in runs if run["trusted"]]),
        }
    return figures


def tabulate(figures: dict[str, Any]) -> str:
    rows = []
    for name in CASES:
        cases = [figures[f"{name}, {family}"] for family in FAMILIES]
        verdicts = [run["trusted"] for case in cases for run in case["runs"]]
        rows.append(
            [f"`{name}`", *(case["seconds"] for case in cases), f"{sum(verdicts)} of {len(verdicts)}"]
        )
    return table(["Case", *(f"{label} components, seconds" for label in FAMILIES.values()), "Trusted"], rows)


def measure_release() -> dict[str, Any]:
    """Return the release's times and means, by which a change to the sampler can be judged."""
    with real_cases.released() as tree:
        runs = each_case(partial(one_run, tree), **RELEASE_OPTIONS)
    return {key: brief(run) | (_pooled([run]) if run["trusted"] else {}) for key, run in runs.items()}


def measure_large() -> Figures:
    return brief(ours("ransom_buses", "logit", time_limit=LARGE_TIME_LIMIT))


def tabulate_large(run: Figures) -> str:
    row = ["`ransom_buses`, logit components", run["seconds"] / 60, run["trusted"]]
    return table(["Case", "Minutes", "Trusted"], [row])
