"""Defines `parddc finer-grid`."""

from pathlib import Path
from typing import Annotated

import typer

from parddc.cli.summary import Format


def command(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="A specification.", show_default=False)],
    factor: Annotated[int, typer.Option(help="Into how many parts each interval of a grid is cut.")] = 2,
    format: Format = "text",
) -> None:
    """Show what a finer grid of the continuous states changes in the logit fit and its outcomes."""
    from parddc.report.fits.finer_grid import finer_grid
    from parddc.report.formats.tables import check_format
    from parddc.spec.specification import read_specification

    check_format(format)
    given = read_specification(spec)
    table = finer_grid(
        given.model, given.data, given.counterfactuals, factor=factor, parameters=given.parameters
    )
    print(table.render(format))
    if not table.to_dict()["converged"]:
        raise typer.Exit(1)
