"""Defines `parddc diagnose`."""

from typing import Annotated

import typer

from parddc.cli.summary import RunArgument


def command(run: RunArgument, format: Annotated[str, typer.Option(help="text or json.")] = "text") -> None:
    """Say whether a run can be trusted, and what to do if not.

    The exit status is 1 when it cannot be trusted.
    """
    from parddc.report.formats.tables import check_format
    from parddc.report.summaries.diagnosis import FORMATS
    from parddc.running.run import open_run

    check_format(format, FORMATS)
    diagnosis = open_run(run).diagnose()
    print(diagnosis.render(format))
    raise typer.Exit(0 if diagnosis.trusted else 1)
