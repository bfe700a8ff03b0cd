#!/usr/bin/env python3
"""The coverage of robust intervals in docs/robust.md."""

from pathlib import Path
from typing import Annotated

from typer import Option

from parddc.report.formats.tables import check_format, render
from parddc.studies import robust_coverage as study
from parddc.studies.script import TABLE_FORMATS, run_script


def main(
    out: Annotated[Path, Option(help="The study's folder. The same command again resumes it.")],
    samples: Annotated[int, Option(help="Samples of each design.")] = 200,
    design: Annotated[list[str] | None, Option(help="Repeatable. [default: all]")] = None,
    method: Annotated[
        list[str] | None, Option(help="logit, bounds or posterior. Repeatable. [default: all]")
    ] = None,
    part: Annotated[int, Option(help="This job's number, from 1 to --parts. Each uses one core.")] = 1,
    parts: Annotated[int, Option(help="Jobs that share the samples.")] = 1,
    report: Annotated[bool, Option("--report", help="Only report the samples that are done.")] = False,
    format: Annotated[str, Option(help="text, csv or latex.")] = "text",
) -> None:
    """Count how often plain and robust intervals hold the truth in simulated panels of firms."""
    check_format(format, TABLE_FORMATS)
    if not report:
        study.work(out, samples, design or list(study.DESIGNS), part, parts, method or list(study.METHODS))
    if report or parts == 1:
        records = study.gathered(out)
        records.to_csv(out / "robust_coverage.csv", index=False, float_format="%.5g")
        print(render(study.coverage_table(records), format))


if __name__ == "__main__":
    run_script(main)
