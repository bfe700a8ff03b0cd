"""Defines `parddc identified-set`."""

from pathlib import Path
from typing import Annotated

import typer

from parddc.cli.summary import Format


def command(
    specification: Annotated[Path, typer.Argument(metavar="SPEC", help="A specification of a binary model.")],
    axes: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="NAME NAME", help="The polygon's two parameters. Default: the first two."),
    ] = None,
    format: Format = "text",
) -> None:
    """Print the exact identified set of a binary model."""
    from parddc.inference.sets.exact import set_of_counts
    from parddc.report.formats.tables import check_format
    from parddc.report.identified_set import describe
    from parddc.spec.specification import read_specification

    check_format(format)
    spec = read_specification(specification)
    assert spec.data is not None
    model, counts, population = spec.model, spec.data.counts, "population" in spec.document["data"]
    if population and model.possible is not None:  # every state needs frequencies
        counts = counts + model.available * ~model.possible[:-1, :, None]
    found, exact = set_of_counts(model, counts, axes, population)
    print(describe(found, exact, format))
