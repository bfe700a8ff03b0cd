"""Defines `parddc sensitivity`."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from parddc.cli.summary import Format
from parddc.errors import InputError, SolveError


def _thresholds(given: list[str]) -> dict[str, float]:
    """Return the values of --threshold, each written as NAME=X, by name."""
    try:
        return {name.strip(): float(value) for name, value in (text.rsplit("=", 1) for text in given)}
    except ValueError:
        raise InputError(
            "--threshold takes a quantity and a number, as in subsidy.visits.change=0.1."
        ) from None


def _part(given: str | None, out: Path | None) -> tuple[int, int] | None:
    """Return I and N from --part I/N, or None if it was not given."""
    if given is None:
        return None
    part, _, parts = given.partition("/")
    if not (part.isdecimal() and parts.isdecimal() and 1 <= int(part) <= int(parts)):
        raise InputError(f"--part takes I/N with I from 1 to N, as in 3/10, but it is {given!r}.")
    if out is None:
        raise InputError("--part needs --out, the folder that the parts share.")
    return int(part), int(parts)


def command(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="A specification.", show_default=False)],
    quantity: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Bound this one; repeatable. [default: the changes]"),
    ] = None,
    distance: Annotated[
        list[float] | None,
        typer.Option(metavar="D", help="Repeatable. [default: 0, 0.01, 0.03, 0.1, 0.3, 1]"),
    ] = None,
    smoothness: Annotated[
        float, typer.Option(help="The scale of the Gumbel noise that all shocks keep.")
    ] = 0.5,
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.95,
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=X", help="Find the distance at which X is first in doubt."),
    ] = None,
    run: Annotated[
        Path | None, typer.Option("--run", metavar="RUN", help="Add this run's posterior as a benchmark.")
    ] = None,
    format: Format = "text",
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Keep tables, figures and searches here, and resume."),
    ] = None,
    points: Annotated[
        int | None, typer.Option(help="Points that carry the shocks of three choices or more.")
    ] = None,
    starts: Annotated[int | None, typer.Option(help="More look harder beyond a local optimum.")] = None,
    threads: Annotated[
        int | None, typer.Option(help="Cores to use without a launcher. [default: all]")
    ] = None,
    part: Annotated[
        str | None, typer.Option(metavar="I/N", help="Do one share of the ends, as in a job array.")
    ] = None,
) -> None:
    """Bound the counterfactual changes over all shocks within some distances of the logit."""
    from parddc.inference.sensitivity.curve import DISTANCES
    from parddc.parallel.launcher import connect
    from parddc.report.formats.tables import check_format
    from parddc.running.sensitivity import Task, carry_out, task_of
    from parddc.spec.specification import read_specification

    def read() -> Task:
        given = read_specification(spec)
        asked = quantity or None, distance or DISTANCES, thresholds
        settings: dict[str, Any] = {
            "smoothness": smoothness,
            "level": level,
            "points": points,
            "starts": starts,
        }
        return task_of(
            given.model, given.data, given.counterfactuals, given.parameters, run, asked, **settings
        )

    world = connect(threads)
    try:
        with world.together():
            check_format(format)
            thresholds, share = _thresholds(threshold or []), _part(part, out)
        bounds = carry_out(world, read, out, part=share)
    except (InputError, SolveError):
        if world.rank:
            raise typer.Exit(2) from None
        raise
    if bounds and world.rank == 0:
        print(bounds.render(format))
        if format == "csv":  # which has no place for notes
            for note in bounds.to_dict()["notes"]:
                logging.getLogger("parddc").warning(note)
        if out:
            logging.getLogger("parddc").info("The tables and figures are in %s.", out)
