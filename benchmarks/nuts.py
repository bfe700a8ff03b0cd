"""Compares the least ESS a CPU second of a default run at a fixed m with that of NumPyro's NUTS."""

from importlib.metadata import version
from typing import Any, NamedTuple

from benchmarks import machine, paper_cases, real_cases
from benchmarks.chains import MOST_GAP, Chains, largest_gap, sample, warmed_up
from benchmarks.tables import table
from parddc.inference.defaults.target import build_target
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target


class Case(NamedTuple):
    m: int
    nuts_draws: int  # after half as many of warm-up. Models with cheap gradients get more.
    metrics: tuple[str, ...]


CASES = {
    "illness": Case(2, 500, ("diagonal", "dense")),
    "bus": Case(2, 1000, ("diagonal", "dense")),
    "careers": Case(2, 500, ("dense",)),
    "fishing": Case(4, 3000, ("dense",)),
}


def _target(name: str) -> Target:
    if name in real_cases.BUILDERS:
        return build_target(*real_cases.case(name), {"family": "gumbel"})[0]
    return paper_cases.target(name)


def _figures(run: Chains) -> dict[str, float]:
    return {"seconds": run.seconds, "least_ess": min(run.ess().values())}


def _compare(target: Target, case: Case) -> dict[str, Any]:
    from benchmarks.baselines import numpyro_nuts  # JAX must start on one core

    (start,) = warmed_up(target, Settings(chains=1, components=case.m, seed=1))  # also loads the kernels
    ours = sample(target, Settings(components=case.m))
    by_metric = {}
    for metric in case.metrics:
        theirs = numpyro_nuts.sample(target, start, case.nuts_draws // 2, case.nuts_draws, metric == "dense")
        by_metric[metric] = _figures(theirs) | {"gap": largest_gap(ours, theirs)}
    return {"m": case.m, "parddc": _figures(ours), "nuts": by_metric}


def measure() -> dict[str, Any]:
    with machine.one_core():
        cases = {name: _compare(_target(name), case) for name, case in CASES.items()}
    return {"numpyro": version("numpyro"), "cases": cases}


def tabulate(figures: dict[str, Any]) -> str:
    def cells(run: dict[str, float]) -> list[float]:
        return [run["seconds"], run["least_ess"], run["least_ess"] / run["seconds"]]

    rows = []
    for name, case in figures["cases"].items():
        model, ours = f"{name}, m = {case['m']}", cells(case["parddc"])
        rows.append([model, "parddc", *ours, "", ""])
        for metric, run in case["nuts"].items():
            theirs, gap = cells(run), run["gap"]
            ratio = ours[-1] / theirs[-1] if gap < MOST_GAP else None
            rows.append([model, f"NUTS, {metric} metric", *theirs, gap, ratio])
    headings = ["Model", "Sampler", "CPU seconds", "Least ESS", "ESS a second", "Largest gap"]
    return table([*headings, "parddc is faster by"], rows) + f"\n\nNumPyro's version is {figures['numpyro']}."
