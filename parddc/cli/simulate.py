"""`parddc simulate`."""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from parddc.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from parddc.spec.specification import Specification

_SUFFIXES = (".csv", ".tsv", ".dta", ".parquet")
_INSTEAD = "In place of the value under [simulate]."


def _write(panel: "pd.DataFrame", path: Path, suffix: str) -> None:
    if suffix == ".dta":
        panel.to_stata(path, write_index=False, version=118)  # the first version with Unicode
    elif suffix == ".parquet":
        panel.to_parquet(path, index=False)
    else:
        panel.to_csv(path, sep="\t" if suffix == ".tsv" else ",", index=False, lineterminator="\n")


def _estimates(specification: "Specification") -> Any:
    """Return the logit's estimates on the specification's data, and say that they are used."""
    from parddc.inference.logit.fit import fit_logit

    fit = fit_logit(specification.model, specification.data)
    if not fit.converged:
        raise InputError("The logit has no estimates to simulate at. Give theta under [simulate].")
    logging.getLogger("parddc").info("There is no [simulate] table, so theta is the logit's estimate.")
    return fit.theta


def command(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="A specification with a [simulate] table.")],
    out: Annotated[
        Path | None,
        typer.Option(
            help="A new .csv, .tsv, .dta or .parquet file. Without it, CSV goes to standard output."
        ),
    ] = None,
    units: Annotated[int | None, typer.Option(help=f"The number of units. {_INSTEAD}")] = None,
    periods: Annotated[int | None, typer.Option(help=f"Periods a unit. {_INSTEAD}")] = None,
    seed: Annotated[int | None, typer.Option(help=f"The random seed. {_INSTEAD}")] = None,
    like: Annotated[
        bool, typer.Option("--like", help="Copy the units, first states and periods of the data.")
    ] = False,
) -> None:
    """Simulate a panel from the model, under logit or mixture shocks."""
    from parddc.likelihood.simulated.panels import simulate
    from parddc.spec.document import read_document
    from parddc.spec.specification import read_specification
    from parddc.support.new_files import new_file, refuse_existing

    if out is not None:
        if out.suffix.lower() not in _SUFFIXES:
            raise InputError(f"--out {out}: the name must end in one of {', '.join(_SUFFIXES)}.")
        refuse_existing(out)
    copies_data = like or bool(read_document(spec).get("simulate", {}).get("like"))
    specification = read_specification(spec, need_data=copies_data)
    model = specification.model
    if specification.simulation is None and like:
        specification.simulation = {"theta": _estimates(specification), "shocks": None}
    if specification.simulation is None:
        theta = ", ".join(f"{name} = ..." for name in model.parameters if name not in model.known)
        raise InputError(f"{spec} has no [simulate] table. Add one, with theta = {{ {theta} }}.")
    flags: dict[str, Any] = {"units": units, "periods": periods, "seed": seed}
    replaced = ("like", "units", "periods", "start", "weights") if like else ("like",)
    keywords = {key: value for key, value in specification.simulation.items() if key not in replaced}
    keywords |= {key: value for key, value in flags.items() if value is not None}
    if copies_data:
        keywords["like"] = specification.data
    elif "units" not in keywords:
        raise InputError(
            f"{spec}, [simulate] needs the number of units. Add units = 100, or pass --units or --like."
        )

    panel = simulate(model, **keywords)
    if out is None:
        panel.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        with new_file(out) as temporary:
            _write(panel, temporary, out.suffix.lower())
    made = panel[list(model.players) or ["choice"]].stack().value_counts()
    # A panel may give a choice by its number or by its label.
    shares = [made.get(number, made.get(name, 0)) for number, name in enumerate(model.choices)]
    logging.getLogger("parddc").info(
        "Simulated %s rows of %s units under %s shocks (%s).",
        f"{len(panel):,}",
        f"{panel['id'].nunique() if 'id' in panel else len(panel):,}",
        "logit" if keywords["shocks"] is None else "mixture",
        ", ".join(f"{name}: {count:,}" for name, count in zip(model.choices, shares, strict=True)),
    )
