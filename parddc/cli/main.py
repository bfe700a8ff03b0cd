"""Assembles the `parddc` command, and turns errors into one message and an exit status.

Each command is the function `command` of the module of its name. These modules import the numerical
layers inside that function, which keeps `--help` instant.
"""

import atexit
import gc
import sys
from importlib import import_module
from typing import Annotated

import typer

from parddc import __version__
from parddc.cli.output import checked_output
from parddc.cli.run import CANNOT_WRITE
from parddc.errors import InputError, SolveError, StorageError
from parddc.support.memory import as_shortage
from parddc.support.platforms import require_unix

COMMANDS = (
    "example",
    "run",
    "summary",
    "diagnose",
    "report",
    "counterfactual",
    "mle",
    "compare",
    "predict",
    "finer-grid",
    "sensitivity",
    "identified-set",
    "simulate",
    "export",
    "merge",
    "slurm",
)

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _name in COMMANDS:
    app.command(_name)(import_module(f"parddc.cli.{_name.replace('-', '_')}").command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"parddc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Estimate dynamic discrete choice models without assuming logit shocks."""
    if "--help" not in sys.argv:
        require_unix()


def main() -> None:
    """Run a command. A user's mistake, or a shortage of memory, is one message and exit status 2."""
    atexit.register(gc.freeze)  # or else Python searches all objects for garbage as it exits, several times
    try:
        with checked_output():
            app(prog_name="parddc")
    except Exception as error:
        shown = as_shortage(error) or error
        lacks_numba = isinstance(shown, ImportError) and shown.name == "numba"
        if not (isinstance(shown, InputError | SolveError | StorageError) or lacks_numba):
            raise
        cannot_write = isinstance(shown, StorageError)
        if not (cannot_write and isinstance(shown.__cause__, BrokenPipeError)):  # `| head` needs no words
            print(f"error: {shown}", file=sys.stderr)
        sys.exit(CANNOT_WRITE if cannot_write else 2)
