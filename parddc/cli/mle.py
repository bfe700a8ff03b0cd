"""Defines `parddc mle`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from parddc.cli.summary import Format


def command(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="A specification.", show_default=False)],
    format: Format = "text",
    level: Annotated[float, typer.Option(help="The coverage of the confidence intervals.")] = 0.95,
    errors: Annotated[
        str, typer.Option(help="The standard errors behind the intervals: hessian, outer or clustered.")
    ] = "hessian",
) -> None:
    """Fit the dynamic logit. Exits with status 1 if the fit diverges or is not identified."""
    from parddc.report.fits.logit_table import logit_summary
    from parddc.report.formats.tables import check_format
    from parddc.spec.specification import read_specification

    check_format(format)
    specification = read_specification(spec)
    summary = logit_summary(
        specification.model,
        specification.data,
        specification.counterfactuals,
        level=level,
        errors=errors,
        parameters=specification.parameters,
    )
    print(summary.render(format))
    result = summary.to_dict()
    if format != "text":
        for note in result["notes"]:
            logging.getLogger("parddc").warning(note)
    if not result["converged"]:
        raise typer.Exit(1)
