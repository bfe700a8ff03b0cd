#!/usr/bin/env python3
"""Credible sets for identified sets, from one or many run folders."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from parddc.report.formats.tables import check_format, render
from parddc.studies.run_tables import pooled, sets_table
from parddc.studies.script import TABLE_FORMATS, run_script


def main(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Runs of one posterior.")],
    level: Annotated[list[float] | None, Option(help="Repeat it for several. Default: 0.95.")] = None,
    quantity: Annotated[
        list[str] | None, Option(help="Search only for this one. Repeat it for several.")
    ] = None,
    effort: Annotated[int, Option(help="Multiplies the search for the likelihood set's endpoints.")] = 1,
    format: Annotated[str, Option(help="text, csv or latex.")] = "text",
) -> None:
    """Print the ellipsoid set and the likelihood set beside the HPD interval."""
    check_format(format, TABLE_FORMATS)
    with pooled(runs) as folder:
        print(render(sets_table(folder, level or [0.95], quantity or [], effort), format))


if __name__ == "__main__":
    run_script(main)
