"""The sections of the benchmarks, each of which gives one table of docs/performance.md.

A section is two functions of one module. `measure()` returns figures that JSON can hold, and `tabulate`
turns the stored figures into Markdown. A module with several sections pairs `measure_NAME` with
`tabulate_NAME`. The page has the table between `<!-- begin SECTION -->` and `<!-- end SECTION -->`.
A section that the page does not show needs no `tabulate`.
"""

from pkgutil import resolve_name
from typing import Any

SECTIONS = {
    "real_runs": "real_runs:measure",
    "large_run": "real_runs:measure_large",
    "release_runs": "real_runs:measure_release",
    "two_ranks": "more_ranks:measure_two",
    "many_ranks": "more_ranks:measure_many",
    "ablation": "ablation:measure",
    "start_up": "start_up:measure",
    "evidence": "evidence:measure",
    "mixing": "mixing:measure",
    "nuts": "nuts:measure",
    "likelihood": "likelihood:measure",
    "large_models": "large_models:measure",
    "games": "games:measure",
    "static_tables": "static_tables:measure",
    "likelihood_costs": "likelihood_costs:measure",
    "sensitivity": "sensitivity:measure",
    "summaries": "summaries:measure",
    "reading": "reading:measure",
    "long_runs": "parallel:measure",
}


def measure(section: str) -> Any:
    """Run a section's benchmark in this process, and return its figures."""
    return resolve_name(f"benchmarks.{SECTIONS[section]}")()


def tabulate(section: str, figures: Any) -> str:
    """Return a section's figures as Markdown."""
    name = SECTIONS[section].replace(":measure", ":tabulate")
    return resolve_name(f"benchmarks.{name}")(figures)
