"""`parddc compare`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from parddc.errors import InputError


def _by_heading(fits: list[str]) -> dict[str, Path]:
    """Return each fit's path under its heading, which by default is the name of its file or folder.

    A fit is written PATH or HEADING=PATH. Where default headings would be the same, the whole path serves.
    """
    paths = {}
    for fit in fits:
        heading, equals, path = fit.rpartition("=")
        if not equals or os.path.exists(fit):
            heading, path = "", fit
        paths[fit] = (heading, Path(path))
    names = [
        heading or (path.stem if path.is_file() else path.resolve().name) for heading, path in paths.values()
    ]
    headings = [
        name if heading or names.count(name) == 1 else str(path)
        for name, (heading, path) in zip(names, paths.values(), strict=True)
    ]
    if len(set(headings)) < len(fits):
        raise InputError("Two fits have the same heading. Give each its own, as in 'Two types=types.toml'.")
    return {heading: path for heading, (_, path) in zip(headings, paths.values(), strict=True)}


def _labels(pairs: list[str]) -> dict[str, str]:
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--label {wrong[0]!r}: write a name and its label, as in 'cost=Travel cost'.")
    return dict(pair.split("=", 1) for pair in pairs)


def fit_at(path: Path, level: float = 0.95) -> Any:
    """Return the run in a folder, or the logit's summary for a specification."""
    from parddc.report.fits.logit_table import logit_summary
    from parddc.running.run import open_run
    from parddc.spec.specification import read_specification

    if path.is_dir():
        return open_run(path)
    spec = read_specification(path)
    return logit_summary(spec.model, spec.data, spec.counterfactuals, level=level, parameters=spec.parameters)


def command(
    fits: Annotated[
        list[str],
        typer.Argument(
            metavar="[HEADING=]FIT...",
            help="Run folders, or specifications whose logit is to be fitted.",
            show_default=False,
        ),
    ],
    format: Annotated[str, typer.Option(help="text, json, csv, latex or html.")] = "text",
    label: Annotated[
        list[str] | None,
        typer.Option(help="The text to print for a quantity. Repeat it for several.", metavar="NAME=TEXT"),
    ] = None,
    holdout: Annotated[
        Path | None, typer.Option(help="A table of other rows, to score every fit on.")
    ] = None,
    quantity: Annotated[
        list[str] | None, typer.Option(help="Show only this quantity. Repeat it for several.", metavar="NAME")
    ] = None,
    uncertainty: Annotated[
        str | None, typer.Option(help="interval or error. [default: intervals if any fit is a run]")
    ] = None,
    robust: Annotated[
        bool, typer.Option(help="Whether to allow for clusters, weights and estimated transitions.")
    ] = True,
    level: Annotated[float, typer.Option(help="The probability of the intervals.")] = 0.95,
) -> None:
    """Print fits side by side, as a table for a paper."""
    from parddc.report.fits.comparison import FORMATS
    from parddc.report.formats.tables import check_format
    from parddc.running.comparing import compare

    check_format(format, FORMATS)
    labels = _labels(label or [])
    table = compare(
        {heading: fit_at(path, level) for heading, path in _by_heading(fits).items()},
        labels=labels,
        holdout=holdout,
        quantities=quantity or None,
        uncertainty=uncertainty,
        robust=robust,
        level=level,
    )
    print(table.render(format))
