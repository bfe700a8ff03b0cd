"""Runs a command that searches for a run's credible sets, and turns its ending into an exit status."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from typer import Exit

from parddc.errors import InputError, SolveError, StorageError
from parddc.parallel.launcher import connect
from parddc.parallel.signals import RESUME_ME, Signals, Stopped

if TYPE_CHECKING:
    from parddc.report.summaries.summary import Summary
    from parddc.running.run import Run

CANNOT_WRITE = 74  # the exit status when output is lost: EX_IOERR


def answer(
    path: Path, ask: Callable[["Run"], "Summary | Path"], format: str | None, threads: int | None
) -> None:
    """Print what `ask` gives for the run at `path`, searching on a launcher's ranks or else on threads."""
    # It is read once, as NumPy loads. Otherwise every rank would start a thread for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with Signals() as signals:
        world = connect(threads)
        signals.listen()
        from parddc.report.formats.tables import check_format
        from parddc.running.answering import print_answer

        try:
            if format is not None:
                check_format(format)
            print_answer(world, signals, path, ask, format, threads)
        except Stopped as signal:
            if world.rank == 0:
                print(
                    f"Stopped by {signal}. The same command goes on from any ends that were kept.",
                    file=sys.stderr,
                )
            raise Exit(RESUME_ME) from None
        except (InputError, SolveError, StorageError) as error:
            if world.rank == 0:
                raise
            raise Exit(CANNOT_WRITE if isinstance(error, StorageError) else 2) from None
