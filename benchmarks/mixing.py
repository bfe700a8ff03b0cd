"""Compares the effective draws of m from the default moves with those from the paper's algorithm.

Both run on parddc's likelihood, so the comparison is of the moves alone.
"""

from typing import Any

from benchmarks import paper_cases
from benchmarks.chains import MOST_GAP, largest_gap, sample
from benchmarks.tables import table
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

CHAINS = 2
WARMUP = 1000
DRAWS = 7000
SAMPLERS = {"default": "parddc's", "paper": "The paper's"}


def _compare(target: Target) -> dict[str, Any]:
    runs = {}
    for algorithm in SAMPLERS:
        sample(target, Settings(chains=1, warmup=400, draws=20, algorithm=algorithm))  # loads the kernels
        runs[algorithm] = sample(target, Settings(CHAINS, warmup=WARMUP, draws=DRAWS, algorithm=algorithm))
    figures = {name: {"seconds": run.seconds, "ess_of_m": run.ess()["m"]} for name, run in runs.items()}
    return figures | {"gap": largest_gap(runs["default"], runs["paper"])}


def measure() -> dict[str, Any]:
    return {name: _compare(paper_cases.target(name)) for name in ("illness", "bus")}


def tabulate(figures: dict[str, Any]) -> str:
    rows = []
    for model, case in figures.items():
        rates = {name: case[name]["ess_of_m"] / case[name]["seconds"] for name in SAMPLERS}
        ratio = rates["default"] / rates["paper"] if case["gap"] < MOST_GAP else None
        for name, label in SAMPLERS.items():
            comparison = [case["gap"], ratio] if name == "paper" else ["", ""]
            rows.append(
                [model, label, case[name]["seconds"], case[name]["ess_of_m"], rates[name], *comparison]
            )
    headings = ["Model", "Moves", "CPU seconds", "ESS of m", "ESS a second", "Largest gap"]
    return table([*headings, "parddc is faster by"], rows)
