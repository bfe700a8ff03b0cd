"""`python -m benchmarks SECTION ...` measures sections, stores their figures and rewrites their tables."""

import argparse
import os
import subprocess
import sys
from typing import Any

from benchmarks import machine, public_data, results, sections
from benchmarks.timing import in_new_process


def _cpu_seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _measured(section: str) -> dict[str, Any]:
    """Measure a section in a new process, which loads BLAS afresh, and return all that is stored of it."""
    commit, before = machine.commit(), _cpu_seconds_of_children()
    figures = in_new_process(sections.measure, section)
    return {
        "commit": commit,
        "machine": machine.describe(),
        "blas_kernel": os.environ.get("OPENBLAS_CORETYPE", "OpenBLAS's own choice"),
        "cpu_seconds": _cpu_seconds_of_children() - before,
        "figures": figures,
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Measure sections on an idle machine, and write their tables into docs/performance.md. "
        "With no section, only write the tables again from benchmarks/results.json.",
    )
    names = ", ".join(sections.SECTIONS)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=names)
    wanted = parser.parse_args().sections
    if unknown := set(wanted) - set(sections.SECTIONS):
        parser.error(f"there is no section {min(unknown)!r}; choose from {names}")
    if not wanted:
        results.store({})
        return

    os.environ.update(machine.blas_settings())
    skipped = []
    for section in wanted:
        print(f"Measuring {section}", file=sys.stderr, flush=True)
        try:
            results.store({section: _measured(section)})
        except (public_data.MissingFile, ModuleNotFoundError, subprocess.CalledProcessError) as cause:
            print(f"{section} was not measured: {cause}", file=sys.stderr)
            skipped.append(section)
    if skipped:
        sys.exit(f"These sections keep their older figures: {', '.join(skipped)}")


if __name__ == "__main__":
    main()
