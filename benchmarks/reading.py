"""Measures the CPU time and peak memory of reading a long panel of the bus model from each kind of file."""

import tempfile
from pathlib import Path
from typing import Any

import parddc
from benchmarks.tables import table_of_cases
from benchmarks.timing import in_new_process, peak_megabytes, timed

ROWS = 5_000_000
PERIODS = 20
THETA = [5.0727, -0.002293]  # the paper's true costs
FILES = {
    "CSV": "sorted.csv",
    "CSV, rows shuffled": "shuffled.csv",
    "Stata": "sorted.dta",
    "Parquet": "sorted.parquet",
}


def _write(folder: Path, rows: int) -> None:
    panel = parddc.simulate(
        parddc.rust(), THETA, units=rows // PERIODS, periods=PERIODS, start=list(range(60))
    )
    panel.to_csv(folder / "sorted.csv", index=False)
    panel.sample(frac=1, random_state=0).to_csv(folder / "shuffled.csv", index=False)
    panel.to_stata(folder / "sorted.dta", write_index=False)
    panel.to_parquet(folder / "sorted.parquet", index=False)


def _read(path: Path) -> dict[str, Any]:
    model, read_data = parddc.rust(), parddc.read_data  # imported before the clock starts
    data, seconds = timed(lambda: read_data(model, path))
    return {"rows": int(data.counts.sum()), "seconds": seconds, "megabytes": peak_megabytes()}


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(_write, Path(folder), ROWS)
        return {kind: in_new_process(_read, Path(folder, name)) for kind, name in FILES.items()}


def tabulate(figures: dict[str, Any]) -> str:
    return table_of_cases("File", {"rows": "Rows", "seconds": "CPU seconds", "megabytes": "Peak MB"}, figures)
