"""Effective draws of m: the default moves beside the paper's algorithm, both on parddc's core."""

from typing import Any

from benchmarks.cases import target
from benchmarks.chains import disagreement, sample, spread
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

SEEDS = range(3)


def _compare(posterior: Target) -> dict[str, Any]:
    sides = {
        name: [
            sample(posterior, Settings(chains=1, draws=draws, seed=seed, algorithm=name)) for seed in SEEDS
        ]
        for name, draws in (("default", 5000), ("paper", 7000))
    }
    rates = {name: [run.ess()["m"] / run.seconds for run in runs] for name, runs in sides.items()}
    gap = disagreement(*sides.values())
    return {
        "agree": gap < 4,
        "largest_gap_in_errors": gap,
        "ratio": spread([a / b for a, b in zip(*rates.values(), strict=True)]),
        **{
            name: {
                "ess_of_m": spread([run.ess()["m"] for run in runs]),
                "ess_of_m_a_second": spread(rates[name]),
                "ess_of_m_per_1000": spread([1000 * run.ess()["m"] / run.evaluations for run in runs]),
                "least_ess_a_second": spread([min(run.ess().values()) / run.seconds for run in runs]),
            }
            for name, runs in sides.items()
        },
    }


def measure() -> dict[str, Any]:
    """Each seed is one measurement, warm-up included."""
    return {name: _compare(target(name)) for name in ("illness", "bus")}
