"""`parddc mle`."""

import logging
from pathlib import Path
from typing import Annotated

import typer


def command(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="A specification.", show_default=False)],
    format: Annotated[str, typer.Option(help="text, json, csv or latex.")] = "text",
    level: Annotated[float, typer.Option(help="The coverage of the confidence intervals.")] = 0.95,
    errors: Annotated[
        str, typer.Option(help="The standard errors behind the intervals: hessian, outer or clustered.")
    ] = "hessian",
) -> None:
    """Fit the dynamic logit. Exits with status 1 if the fit diverges or is not identified."""
    from parddc.inference.mle import logit_intervals
    from parddc.io.questions import Questions
    from parddc.io.specification import read_specification
    from parddc.report.logit_table import render_logit
    from parddc.report.tables import check_format

    check_format(format)
    specification = read_specification(spec)
    assert specification.data is not None
    questions = Questions.resolve(specification.model, specification.counterfactuals)
    result = logit_intervals(specification.model, specification.data, questions, level, errors)
    print(render_logit(result, format))
    if format != "text":
        for note in result["notes"]:
            logging.getLogger("parddc").warning(note)
    if not result["converged"]:
        raise typer.Exit(1)
