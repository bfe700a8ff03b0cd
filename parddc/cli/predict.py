"""`parddc predict`."""

import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from parddc.cli.compare import fit_at
from parddc.errors import InputError


def command(
    fit: Annotated[
        Path,
        typer.Argument(
            metavar="FIT",
            help="A run folder, or a specification whose logit is to be fitted.",
            show_default=False,
        ),
    ],
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A table like the fitted one.", show_default=False)
    ],
    spec: Annotated[
        Path | None, typer.Option(help="The run's specification, if new states need the model's functions.")
    ] = None,
    choices: Annotated[bool, typer.Option(help="Whether the table shows the choices made.")] = True,
) -> None:
    """Print each row's chance of each choice, as CSV. Their log score goes to standard error."""
    from parddc.report.formats.escape import for_csv
    from parddc.spec.specification import read_specification

    keys: dict[str, Any] = {} if choices else {"choice": False}
    if spec is not None:
        if not fit.is_dir():
            raise InputError(f"--spec serves a run folder, but {fit} is none. Leave it out.")
        keys["model"] = read_specification(spec).model
    prediction = fit_at(fit).predict(data, **keys)
    table = prediction.probabilities
    # A game's columns are pairs of a player and a choice.
    table = table.set_axis([name if isinstance(name, str) else "_".join(name) for name in table], axis=1)
    for name, means in prediction.means.items():
        table.insert(len(table.columns), name, means.to_numpy(), allow_duplicates=True)
    table = table.reset_index(names=None if table.index.names[0] else "row", allow_duplicates=True)
    table = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(for_csv))
    table.rename(columns=for_csv).to_csv(sys.stdout, index=False, lineterminator="\n")
    logging.getLogger("parddc").info("%s", prediction)
