"""Stores the benchmarks' figures in results.json, and writes them into the performance page."""

import fcntl
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks import sections
from benchmarks.tables import table

RESULTS = Path(__file__).with_name("results.json")
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
BLOCK = re.compile(r"<!-- begin (\w+) -->.*?<!-- end \1 -->", re.DOTALL)
STORED_DIGITS = 5


def _machines(results: Mapping[str, Any]) -> list[dict[str, str]]:
    """Return each distinct machine that measured a section."""
    distinct = []
    for result in results.values():
        if result["machine"] not in distinct:
            distinct.append(result["machine"])
    return distinct


def _machine_table(results: Mapping[str, Any]) -> str:
    machines = _machines(results)
    if not machines:
        return "Nothing has been measured."
    headings = [f"Machine {place + 1}" for place in range(len(machines))] if machines[1:] else ["Machine"]
    properties = dict.fromkeys(name for machine in machines for name in machine)
    return table(["", *headings], ([name, *(each.get(name) for each in machines)] for name in properties))


def _section_table(section: str, results: Mapping[str, Any]) -> str:
    """Return a section's table, over a sentence that says how it was made."""
    command = f"`python -m benchmarks {section}`"
    if section not in results:
        return f"{command} has not been run."
    result, machines = results[section], _machines(results)
    place = f" on machine {machines.index(result['machine']) + 1}" if machines[1:] else ""
    cost = f"{result['cpu_seconds'] / 60:.1f} CPU minutes"
    caption = f"{command} measured this{place} at commit {result['commit']}, in {cost}."
    return f"{sections.tabulate(section, result['figures'])}\n\n{caption}"


def filled(page: str, results: Mapping[str, Any]) -> str:
    """Return the page with each marked block written anew from the results."""

    def block(marked: re.Match[str]) -> str:
        name = marked[1]
        text = _machine_table(results) if name == "machine" else _section_table(name, results)
        return f"<!-- begin {name} -->\n\n{text}\n\n<!-- end {name} -->"

    return BLOCK.sub(block, page)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Wait until no other command is storing its results in this folder."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _rounded(value: Any) -> Any:
    return json.loads(json.dumps(value), parse_float=lambda text: float(f"{float(text):.{STORED_DIGITS}g}"))


def store(new: Mapping[str, Any], file: Path = RESULTS, page: Path = PAGE) -> None:
    """Add these sections' results to the file, and write the page's tables from all that it then holds."""
    with _locked(file.parent):
        results = json.loads(file.read_text("utf-8")) | _rounded(new)
        results = dict(sorted(results.items()))
        # The figures are saved first, so that a fault in a table does not lose them.
        file.write_text(json.dumps(results, indent=1) + "\n", "utf-8")
        page.write_text(filled(page.read_text("utf-8"), results), "utf-8")
