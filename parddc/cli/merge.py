"""Defines `parddc merge`, which joins several runs of one posterior."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    runs: Annotated[list[Path], Argument(help="Run folders. They are only read.", metavar="RUN...")],
    out: Annotated[Path, Option("--out", help="A new folder for the merged run.", metavar="RUN")],
) -> None:
    """Join runs of the same posterior, as from a job array.

    They must have different seeds. Longer runs are cut to the shortest.
    """
    from parddc.inference.summaries.postprocessing import merge
    from parddc.store.folder import RunFolder
    from parddc.support.words import plural

    merged = merge([RunFolder(path) for path in runs], out)
    print(f"Merged into {out}: {plural(merged.n_chains, 'chain')} of {plural(merged.n_draws, 'draw')}.")
