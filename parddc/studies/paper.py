"""Makes the runs behind the paper's results, and their tables."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from parddc.builtin.bus import rust
from parddc.data.observed import Data
from parddc.data.reading import read_data
from parddc.errors import InputError
from parddc.inference.logit.of_run import run_logit
from parddc.inference.sets.stored import LEGEND, MARKS, credible_sets
from parddc.likelihood.solver import solve
from parddc.model.model import Model
from parddc.report.formats.tables import Cell, Interval, Table
from parddc.running.sampling import sample
from parddc.store.folder import RunFolder
from parddc.studies import illness
from parddc.studies.records import INTERVALS, record

LEVEL = 0.95
BUS = rust(states=90, discount=0.999, increments=(0.3919, 0.5953, 0.0128))
BUS_THETA = {"theta0": 5.0727, "theta1": -0.002293}
BUS_PRIOR = {"location": [[0.5, 2.5, 1], [0.5, -3, 7]], "log_scale": [[0.4, 0, 1], [0.6, -6, 1]]}
BUS_SIZES = (3, 10)  # observations a state
log = logging.getLogger("parddc")


def _run(path: Path, model: Model, data: Data | np.ndarray, **keywords: Any) -> RunFolder:
    log.info("%s", path)
    sample(model, data, out=path, resume=True, **keywords)
    return RunFolder(path)


def bus_runs(out: Path, settings: Mapping[str, Any]) -> dict[int, RunFolder]:
    """Return a run for each sample size. The counts are the size times the true probabilities."""
    ccp = solve(BUS, BUS_THETA).ccp
    held = {name: {"fixed": value} for name, value in BUS_THETA.items()}
    return {
        n: _run(out / "runs" / f"bus-n{n}", BUS, n * ccp, prior=BUS_PRIOR, parameters=held, **settings)
        for n in BUS_SIZES
    }


def illness_samples(folder: Path | None) -> dict[str, Data]:
    """Return the authors' two samples, from their `folder`, or else two new ones of the same design."""
    if folder is None:
        log.warning("Without --data, the illness samples are simulated, so the numbers are not the paper's.")
        return {shocks: illness.simulated(shocks, seed) for seed, shocks in enumerate(illness.TRUTHS)}
    paths = {shocks: folder / f"gilleskie_{shocks}_counts.csv" for shocks in illness.TRUTHS}
    if missing := [path.name for path in paths.values() if not path.is_file()]:
        raise InputError(
            f"--data: {folder} lacks {' and '.join(missing)}. Each needs the columns state, choice and count."
        )
    return {shocks: read_data(illness.MODEL, path) for shocks, path in paths.items()}


def illness_runs(
    out: Path, samples: Mapping[str, Data], settings: Mapping[str, Any]
) -> dict[tuple[str, str], RunFolder]:
    """Return a run for each sample and prior. As in the paper, intercepts are held at their true values."""
    held = {name: {"fixed": value} for name, value in illness.INTERCEPTS.items()}
    return {
        (shocks, name): _run(
            out / "runs" / f"illness-{shocks}-{name}",
            illness.MODEL,
            data,
            prior=prior,
            parameters=parameters | held,
            counterfactuals=illness.COUNTERFACTUALS,
            **settings,
        )
        for shocks, data in samples.items()
        for name, (prior, parameters) in illness.PRIORS.items()
    }


def _records(folder: RunFolder, truth: Mapping[str, float], effort: int) -> list[dict[str, Any]]:
    """Return a record for each quantity in `truth`, with its true value."""
    sets, logit = credible_sets(folder, LEVEL, effort=effort), run_logit(folder, LEVEL).numbers["quantities"]
    values = dict(folder.scalars())
    return [{"true": true} | record(name, values[name], logit[name], sets) for name, true in truth.items()]


def gathered(
    bus: Mapping[int, RunFolder], ill: Mapping[tuple[str, str], RunFolder], effort: int
) -> pd.DataFrame:
    """Return one row for each run and each quantity that the paper reports.

    `bus` has the runs by sample size, and `ill` those of the illness model by shocks and prior.
    """
    rows = [
        {"sample": f"bus, N = {n}", "prior": "main"} | row
        for n, folder in bus.items()
        for row in _records(folder, BUS_THETA, effort)
    ]
    for (shocks, prior), folder in ill.items():
        truth = illness.true_values(shocks)
        found = _records(folder, {name: truth[name] for name in illness.OUTCOMES}, effort)
        rows += [{"sample": f"illness, {shocks} shocks", "prior": prior} | row for row in found]
    return pd.DataFrame(rows)


def _interval(row: Mapping[str, Any], kind: str) -> Interval | None:
    """Return a record's interval of this kind as a cell, with the marks of its unsettled ends."""
    if pd.isna(row[f"{kind}_low"]):
        return None
    marks = {
        "ellipsoid": (MARKS["unsettled"], MARKS["unsettled"]),
        "likelihood": (MARKS[row["status_low"]], MARKS[row["status_high"]]),
    }
    return Interval(row[f"{kind}_low"], row[f"{kind}_high"], marks.get(kind, ("", "")))


def tables(records: pd.DataFrame) -> list[Table]:
    """Return a table for each sample, laid out as the paper's are, with the likelihood set added."""
    sets = ("hpd", "ellipsoid", "likelihood")
    columns = (
        "prior",
        "quantity",
        "true",
        "logit",
        INTERVALS["logit"],
        "mean",
        *map(INTERVALS.__getitem__, sets),
    )
    found = []
    for title, group in records.groupby("sample", sort=False):
        rows: list[list[Cell]] = [
            [
                *(row[key] for key in ("prior", "quantity", "true", "logit_estimate")),
                *(_interval(row, "logit"), row["mean"], *(_interval(row, kind) for kind in sets)),
            ]
            for row in group.to_dict("records")
        ]
        notes = [LEGEND, f"Worst R-hat {group['rhat'].max():.3f}, least ESS {group['ess'].min():.0f}."]
        if len(shares := group.groupby("prior", sort=False)["ellipsoid_share"].first().dropna()):
            notes.append(f"The ellipsoid keeps {', '.join(f'{share:.1%}' for share in shares)} of the draws.")
        found.append(Table(columns, rows, f"{LEVEL:.0%} intervals: {title}", notes))
    return found
