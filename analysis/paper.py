#!/usr/bin/env python3
"""The results of Norets and Shimizu, as docs/paper.md reports them."""

from pathlib import Path
from typing import Annotated

from typer import Option

from parddc.report.formats.tables import render
from parddc.studies import paper
from parddc.studies.paper_figures import save_figures
from parddc.studies.script import run_script


def main(
    out: Annotated[Path, Option(help="A folder for the results. The same command again resumes them.")],
    data: Annotated[
        Path | None, Option(help="The folder of the authors' illness counts. Default: simulate samples.")
    ] = None,
    warmup: Annotated[int | None, Option(help="Sweeps of warm-up. Default: as `parddc run`.")] = None,
    draws: Annotated[int | None, Option(help="Draws a chain. Default: as `parddc run`.")] = None,
    effort: Annotated[int, Option(help="Multiplies the search for the likelihood set's endpoints.")] = 1,
) -> None:
    """Make the paper's tables and figures, for the bus model and the illness model."""
    samples, settings = paper.illness_samples(data), {"warmup": warmup, "draws": draws}
    bus, illness = paper.bus_runs(out, settings), paper.illness_runs(out, samples, settings)
    records = paper.gathered(bus, illness, effort)
    records.to_csv(out / "paper.csv", index=False, float_format="%.6g")
    tables = paper.tables(records)
    (out / "tables.tex").write_text(render(tables, "latex") + "\n", encoding="utf-8")
    save_figures(out / "figures", bus, illness)
    print(render(tables))


if __name__ == "__main__":
    run_script(main)
