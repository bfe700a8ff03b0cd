#!/usr/bin/env python3
"""The coverage of sensitivity bounds in docs/paper.md."""

from pathlib import Path
from typing import Annotated

from typer import Option

from parddc.report.formats.tables import check_format, render
from parddc.studies import coverage_by_distance as study
from parddc.studies.script import TABLE_FORMATS, run_script


def main(
    out: Annotated[Path, Option(help="The study's folder. The same command again resumes it.")],
    samples: Annotated[int, Option(help="Samples under each distribution of shocks.")] = 100,
    smoothness: Annotated[list[float] | None, Option(help="Repeatable. [default: 0.5]")] = None,
    distance: Annotated[
        list[float] | None, Option(help="Repeatable. [default: 0, 0.03, 0.1, 0.3, 1]")
    ] = None,
    part: Annotated[int, Option(help="This job's number, from 1 to --parts. Each uses one core.")] = 1,
    parts: Annotated[int, Option(help="Jobs that share the samples.")] = 1,
    report: Annotated[bool, Option("--report", help="Only report the samples that are done.")] = False,
    format: Annotated[str, Option(help="text, csv or latex.")] = "text",
) -> None:
    """Count how often the bounds at each distance hold the truth in simulated illness samples."""
    check_format(format, TABLE_FORMATS)
    if not report:
        study.work(out, samples, smoothness or [0.5], distance or study.DISTANCES, part, parts)
    if report or parts == 1:
        records = study.gathered(out)
        records.to_csv(out / "coverage_by_distance.csv", index=False, float_format="%.5g")
        print(render(study.coverage_table(records), format))


if __name__ == "__main__":
    run_script(main)
