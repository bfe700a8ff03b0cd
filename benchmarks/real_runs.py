"""Whole runs on the real cases: this checkout until it converges, and the release beside it.

Each run is a process with one thread, and each core has one run. Its time is the CPU time of `parddc.sample`,
with warm-up and without compilation. The release does not converge on most cases, so it gets a fixed length.

`python -m benchmarks.real_runs CASE FAMILY SEED [SMOOTHNESS]` prints the figures of one run.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

import parddc
from benchmarks import made_up_cases, real_cases

Job = Callable[[], dict[str, Any]]
SEEDS = range(1, 11)
FAMILIES = ("gumbel", "logit")
CONVERGING, RUGGED = ("fishing", "careers", "retirement"), ("keane_wolpin_3", "supermarket")
LARGE = {"keane_wolpin": {}, "ransom_buses": {"draws": 500}}  # draws before the first test of convergence
RUNGS = {"careers": 16, "keane_wolpin_3": 8, "supermarket": 12, "fishing": 12}
LADDER = {"chains": 2, "draws": 4000}
RELEASE_DRAWS, MOST_DRAWS = 2000, 100_000


def _run(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """It uses only public names, since the release runs it too."""
    model, counts = real_cases.case(name)
    parddc.sample(model, counts, prior=options.get("prior"), chains=1, warmup=1, draws=1, progress=False)
    start = time.process_time()
    run = parddc.sample(model, counts, threads=1, **options)
    seconds = time.process_time() - start
    draws, statistics = run.draws["posterior"], run.draws["sample_stats"]
    series = {"m": draws["m"].values, "scale": draws["scale"].values, "loglik": statistics["loglik"].values}
    series |= dict(zip(model.parameters, np.moveaxis(draws["theta"].values, -1, 0), strict=True))
    varying = [values.astype(float) for values in series.values() if np.ptp(values)]
    least, diagnosis = (
        min(float(array_stats.ess(values, method="bulk")) for values in varying),
        run.diagnose(),
    )
    failed = [finding.check for finding in diagnosis.findings if finding.status == "failure"]
    totals = ("round_trips", "barrier", "log_marginal_likelihood", "log_marginal_likelihood_error")
    return {name: run.draws["tempering"][name].values.tolist() for name in totals if "rungs" in options} | {
        "seconds": seconds,
        "draws": series["m"].shape[1],
        "largest_rhat": max(float(array_stats.rhat(values)) for values in varying),
        "least_bulk_ess": least,
        "least_tail_ess": min(float(array_stats.ess(x, method="tail", prob=(0.05, 0.95))) for x in varying),
        "ess_a_second": least / seconds,
        "divergent_share": float(statistics["diverging"].mean()),
        "failed_checks": failed,
        "warnings": [finding.check for finding in diagnosis.findings if finding.status == "warning"],
        "loglik_by_chain": series["loglik"].mean(axis=1).tolist(),
        "m": (np.bincount(series["m"].ravel())[1:] / series["m"].size).tolist(),
        "means": {name: float(series[name].mean()) for name in model.parameters},
        "errors": {name: float(array_stats.mcse(series[name])) for name in model.parameters},
    }


def in_process(tree: Path, name: str, **options: Any) -> dict[str, Any]:
    """The figures of a run by the parddc in `tree`."""
    code = f"from benchmarks.real_runs import _run, json; print(json.dumps(_run({name!r}, {options!r})))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tree, real_cases.CHECKOUT)))}
    done = subprocess.run(
        [sys.executable, "-P", "-c", code], env=environment, check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout)


def ours(name: str, family: str, seed: int, smoothness: float = 0.0) -> dict[str, Any]:
    length = LARGE.get(name, {}) | {"until_converged": True, "max_draws": MOST_DRAWS}
    prior = {"family": family, "smoothness": smoothness}
    return in_process(real_cases.CHECKOUT, name, prior=prior, seed=seed, **length)


def theirs(name: str) -> dict[str, Any]:
    with real_cases.released() as tree:
        return in_process(tree, name, seed=SEEDS[0], draws=RELEASE_DRAWS)


def _on_all_cores(names: Iterable[str], jobs: Callable[[str], dict[str, list[Job]]]) -> dict[str, Any]:
    """The results of the jobs of each case that is at hand."""
    for family in FAMILIES:  # which compiles the survey's moves
        in_process(
            real_cases.CHECKOUT, "retirement", prior={"family": family}, chains=1, warmup=400, draws=20
        )
    with ThreadPoolExecutor(os.cpu_count()) as cores:
        begun = {
            name: {key: [cores.submit(job) for job in each] for key, each in jobs(name).items()}
            for name in names
            if name in real_cases.builders()
        }
    return {
        name: {key: [job.result() for job in each] for key, each in case.items()}
        for name, case in begun.items()
    }


def _by_family(name: str, seeds: Iterable[int], families: Iterable[str] = FAMILIES) -> dict[str, list[Job]]:
    return {family: [partial(ours, name, family, seed) for seed in seeds] for family in families}


def measure() -> dict[str, Any]:
    def jobs(name: str) -> dict[str, list[Job]]:
        return {"release": [partial(theirs, name)]} | _by_family(
            name, SEEDS[: 1 if name == "retirement" else None]
        )

    return _on_all_cores(CONVERGING, jobs)


def measure_rugged() -> dict[str, Any]:
    """By default, and under a smoother prior."""

    def jobs(name: str) -> dict[str, list[Job]]:
        smooth = {f"{family}, smooth": [partial(ours, name, family, SEEDS[0], 0.5)] for family in FAMILIES}
        return _by_family(name, SEEDS[:3]) | smooth

    return _on_all_cores(RUGGED, jobs)


def measure_made_up() -> dict[str, Any]:
    return _on_all_cores(made_up_cases.CASES, lambda name: _by_family(name, SEEDS[:1]))


def measure_large() -> dict[str, Any]:
    return _on_all_cores(LARGE, lambda name: _by_family(name, SEEDS[:1], ["logit"]))


def measure_ladders() -> dict[str, Any]:
    tempered = partial(in_process, real_cases.CHECKOUT, seed=SEEDS[0], **LADDER)
    return _on_all_cores(RUNGS, lambda name: {"gumbel": [partial(tempered, name, rungs=RUNGS[name])]})


if __name__ == "__main__":
    print(json.dumps(ours(sys.argv[1], sys.argv[2], int(sys.argv[3]), *map(float, sys.argv[4:])), indent=1))
