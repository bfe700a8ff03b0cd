#!/usr/bin/env python3
"""The coverage study of docs/paper.md."""

from pathlib import Path
from typing import Annotated

from typer import Option

from parddc.report.formats.tables import check_format, render
from parddc.studies import coverage
from parddc.studies.script import TABLE_FORMATS, run_script


def main(
    out: Annotated[Path, Option(help="The study's folder. The same command again resumes it.")],
    samples: Annotated[int, Option(help="Samples under each distribution of shocks.")] = 100,
    chains: Annotated[int, Option(help="Chains for each sample.")] = coverage.Length.chains,
    warmup: Annotated[int, Option(help="Sweeps of warm-up.")] = coverage.Length.warmup,
    draws: Annotated[int, Option(help="Draws a chain.")] = coverage.Length.draws,
    part: Annotated[int, Option(help="This job's number, from 1 to --parts.")] = 1,
    parts: Annotated[int, Option(help="Jobs that share the samples.")] = 1,
    report: Annotated[bool, Option("--report", help="Only report the samples that are done.")] = False,
    format: Annotated[str, Option(help="text, csv or latex.")] = "text",
) -> None:
    """Count how often each kind of interval holds the truth in simulated illness samples."""
    check_format(format, TABLE_FORMATS)
    if not report:
        coverage.work(out, samples, coverage.Length(chains, warmup, draws), part, parts)
    if report or parts == 1:
        records = coverage.gathered(out)
        records.to_csv(out / "coverage.csv", index=False, float_format="%.6g")
        print(render([coverage.coverage_table(records), coverage.checks_table(records)], format))


if __name__ == "__main__":
    run_script(main)
