#!/usr/bin/env python3
"""The false alarms and the power of the checks of fit, in docs/fit.md."""

from typing import Annotated

from typer import Option

from parddc.report.formats.tables import check_format, render
from parddc.studies import fit_checks as study
from parddc.studies.script import TABLE_FORMATS, run_script


def main(
    samples: Annotated[int, Option(help="Samples of each design.")] = 200,
    design: Annotated[list[str] | None, Option(help="Repeatable. [default: all]")] = None,
    format: Annotated[str, Option(help="text, csv or latex.")] = "text",
) -> None:
    """Count how often the checks of frequencies and of histories warn of a logit fit to simulated panels."""
    check_format(format, TABLE_FORMATS)
    print(render(study.warning_table(design or list(study.DESIGNS), samples), format))


if __name__ == "__main__":
    run_script(main)
