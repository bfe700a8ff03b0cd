"""`parddc merge`: several runs of one posterior as one."""

import logging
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
    from parddc.inference.finishing import finish_merged
    from parddc.io.folder import RunFolder
    from parddc.io.merge import merge_runs
    from parddc.io.schema import plural

    sources = [RunFolder(path) for path in runs]
    merged, notes = merge_runs(sources, out)
    for note in notes:
        logging.getLogger("parddc").warning("%s", note)
    finish_merged(merged, sources)
    print(f"Merged into {out}: {plural(merged.n_chains, 'chain')} of {plural(merged.n_draws, 'draw')}.")
