"""Measures what ranks buy on the real cases: on two real ranks, and on 64 by the projection of `replay`."""

from typing import Any

from benchmarks import replay
from benchmarks.real_runs import TIME_LIMIT, brief, each_case, ours
from benchmarks.tables import table

ON_TWO_RANKS = ("clubs", "schooling", "swissmetro")  # each with logit components
MANY = 64  # chains, and ranks


def _label(key: str) -> str:
    name, family = key.split(", ")
    return f"`{name}`, {family.replace('gumbel', 'Gumbel')}"


def measure_two() -> dict[str, Any]:
    """Compare real runs on one rank and two, one at a time, with each other and with their projection."""
    figures = {}
    for name in ON_TWO_RANKS:
        one, two = (ours(name, "logit", ranks) for ranks in (1, 2))
        if one["means"] != two["means"]:
            raise RuntimeError(f"One rank and two gave different draws on {name}.")
        figures[f"{name}, logit"] = {
            "seconds": [one["wall_seconds"], two["wall_seconds"]],
            "projected_seconds": [replay.seconds(one, ranks) for ranks in (1, 2)],
            "speed_up_in_warmup": one["timing"]["warmup"] / two["timing"]["warmup"],
        }
    return figures


def tabulate_two(figures: dict[str, Any]) -> str:
    rows = []
    for key, case in figures.items():
        one, two = case["seconds"]
        rows.append(
            [_label(key), one, two, one / two, case["speed_up_in_warmup"], *case["projected_seconds"]]
        )
    measured = ["Seconds on one rank", "On two", "Times as fast", "In warm-up"]
    return table(["Case", *measured, "Projected for one", "For two"], rows)


def measure_many() -> dict[str, Any]:
    """Run many chains on one thread, and replay each run on as many ranks."""
    runs = each_case(ours, chains=MANY, time_limit=TIME_LIMIT)
    return {
        key: brief(run) | {"projected": replay.seconds(run, MANY), "serial_share": replay.serial_share(run)}
        for key, run in runs.items()
    }


def tabulate_many(figures: dict[str, Any]) -> str:
    headings = [f"Seconds of {MANY} chains on one rank", "Trusted", f"Projected for {MANY} ranks"]
    rows = (
        [_label(key), run["seconds"], run["trusted"], run["projected"], f"{run['serial_share']:.1%}"]
        for key, run in figures.items()
    )
    return table(["Case", *headings, "Work of rank 0 alone"], rows)
