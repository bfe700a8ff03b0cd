"""Defines `parddc example`."""

import logging
import shlex
from pathlib import Path
from typing import Annotated

import typer


def command(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME", help="bus, illness, entry, travel, labour, retirement, lifecycle or rivals."
        ),
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write. It is made if need be.")],
) -> None:
    """Write a commented specification and simulated data, ready to edit and run."""
    from parddc.parallel.launcher import local_cores
    from parddc.parallel.threads import ThreadWorld
    from parddc.running.compiling_ahead import compiling_ahead

    # On a new machine, simulating the data compiles the solver. Another core can begin on the run's kernels.
    with compiling_ahead(ThreadWorld(local_cores())):
        from parddc.builtin.examples import write_example

        written = write_example(name, folder)
    spec, run = (shlex.quote(str(folder / part)) for part in ("spec.toml", "run"))
    logging.getLogger("parddc").info(
        "Wrote %s in %s. Next: parddc run %s --out %s", ", ".join(written), folder, spec, run
    )
