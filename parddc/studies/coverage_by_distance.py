"""Measures how often sensitivity bounds hold the truth, over simulated illness samples.

A study is a folder with a record for each sample and smoothness, so any number of jobs can share the work,
and stop at any time. The logit's and the mixture's samples are those of `coverage`.
"""

import json
import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from parddc.data.reading import as_data
from parddc.errors import InputError
from parddc.inference.sensitivity.question import ManyLogits
from parddc.likelihood.simulated.panels import simulate
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.report.formats.tables import Cell, Table
from parddc.running.sensitivity import sensitivity
from parddc.shocks.family import ShockMixture
from parddc.store.sensitivity import SensitivityFolder
from parddc.studies import illness
from parddc.support.checks import check_whole

QUANTITY = "free_visits.visits"
SHOCKS = (*illness.TRUTHS, "normal")
DISTANCES = (0, 0.03, 0.1, 0.3, 1)
POINTS = 1024


@cache
def truth(shocks: str) -> tuple[dict[str, float], ShockMixture | None]:
    """Return the true parameters and shocks of this name.

    Normal shocks are independent, with the logit's variance and parameters, on 4,096 Sobol points.
    """
    if shocks != "normal":
        return illness.TRUTHS[shocks]
    count, scale = 4096, 0.05
    points = stats.norm.ppf(stats.qmc.Sobol(illness.MODEL.n_choices, seed=0).random(count))
    # Each point keeps Gumbel noise of this scale, so the two variances add up to the logit's pi^2 / 6.
    locations = np.pi * np.sqrt((1 - scale**2) / 6) * (points - points.mean(axis=0))
    return illness.TRUTHS["logit"][0], ManyLogits(np.ones(count), locations, np.full(count, scale))


@cache
def true_value(shocks: str) -> float:
    """Return the true value of QUANTITY under these shocks."""
    model, (theta, mixture) = illness.MODEL, truth(shocks)
    point = Draws.of(model.theta_vector(theta), mixture, model.n_choices)
    quantities = Quantities(model, Estimands.resolve(model, illness.COUNTERFACTUALS), point.family)
    return float(quantities.scalars(point, [QUANTITY])[QUANTITY][0])


def _analyse(shocks: str, number: int, smoothness: float, distances: Sequence[float]) -> list[dict[str, Any]]:
    """Simulate one sample and bound QUANTITY. Return a record for each distance."""
    seed = 10**7 + number if shocks == "normal" else len(illness.TRUTHS) * number + SHOCKS.index(shocks)
    size: dict[str, Any] = {"units": illness.PEOPLE, "periods": illness.PERIODS}
    data = as_data(illness.MODEL, simulate(illness.MODEL, *truth(shocks), **size, start=1, seed=seed))
    settings: dict[str, Any] = {"distances": distances, "smoothness": smoothness, "points": POINTS}
    numbers = sensitivity(
        illness.MODEL,
        data,
        illness.COUNTERFACTUALS,
        quantities=QUANTITY,
        threads=1,
        progress=False,
        **settings,
    ).to_dict()
    entry, rows = numbers["quantities"][QUANTITY], []
    for i, distance in enumerate(numbers["distances"]):
        row = {"shocks": shocks, "sample": number, "smoothness": smoothness, "distance": distance}
        for end, beyond in (("lower", -np.inf), ("upper", np.inf)):
            row[end] = beyond if entry["status"][end][i] == "unbounded" else entry[end][i]
        marked = sum(statuses[i] == "unconverged" for statuses in entry["status"].values())
        rows.append(row | {"true": true_value(shocks), "unconverged": marked})
    return rows


def work(
    out: Path,
    samples: int,
    smoothness: Sequence[float],
    distances: Sequence[float],
    part: int = 1,
    parts: int = 1,
) -> None:
    """Analyse the samples of this `part` that have no record yet, alternating between the distributions.

    Part i of n `parts` has the samples i, i + n, i + 2n and so on.
    """
    check_whole("samples", samples, 1, 10**6)
    check_whole("parts", parts, 1, 10**6)
    check_whole("part", part, 1, parts)
    folder = SensitivityFolder(out, {"study": QUANTITY, "points": POINTS})
    for number in range(part, samples + 1, parts):
        for sigma in smoothness:
            for shocks in SHOCKS:
                key = f"{shocks}-{number:04}-{sigma:g}"
                record = folder.load(key)
                if not (record and {row["distance"] for row in record["rows"]} >= set(distances)):
                    folder.save(key, {"rows": _analyse(shocks, number, sigma, distances)})
        logging.getLogger("parddc").info("Sample %d of %d is done.", number, samples)


def gathered(out: Path) -> pd.DataFrame:
    """Return the records so far: one row for each sample, smoothness and distance."""
    rows = [
        row
        for path in sorted(out.glob("searches/*.json"))
        for row in json.loads(path.read_bytes()).get("rows", ())
    ]
    if not rows:
        raise InputError(f"{out} holds no finished sample of this study. Run the study first.")
    return pd.DataFrame(rows)


def coverage_table(records: pd.DataFrame) -> Table:
    """Return coverage and length by distribution, smoothness and distance."""
    rows: list[list[Cell]] = []
    for key, group in records.groupby(["shocks", "smoothness", "distance"]):
        share = float(((group["lower"] <= group["true"]) & (group["true"] <= group["upper"])).mean())
        error, length = np.sqrt(share * (1 - share) / len(group)), (group["upper"] - group["lower"]).median()
        rows.append([*key, len(group), share, error, length, int(group["unconverged"].sum())])
    columns = (
        "shocks",
        "smoothness",
        "distance",
        "samples",
        "coverage",
        "se",
        "median length",
        "unconverged ends",
    )
    formats = {"smoothness": "g", "distance": "g", "coverage": ".2f", "se": ".3f", "median length": ".2f"}
    return Table(columns, rows, f"How often 95% bounds hold the true {QUANTITY}", formats=formats)
