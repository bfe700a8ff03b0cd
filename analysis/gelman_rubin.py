#!/usr/bin/env python3
"""Gelman-Rubin diagnostics over one or many run folders."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from parddc.report.formats.tables import check_format, render
from parddc.studies.run_tables import gelman_rubin, pooled
from parddc.studies.script import TABLE_FORMATS, run_script


def main(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Runs of one posterior.")],
    format: Annotated[str, Option(help="text, csv or latex.")] = "text",
) -> None:
    """Compare the chains of all runs. The exit status is 1 if they have not converged."""
    check_format(format, TABLE_FORMATS)
    with pooled(runs) as folder:
        table, converged = gelman_rubin(folder)
    print(render(table, format))
    raise Exit(0 if converged else 1)


if __name__ == "__main__":
    run_script(main)
