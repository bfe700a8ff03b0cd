"""Measures how often each kind of interval holds the truth, over simulated illness samples.

A study is a folder. Each sample has a run in runs/ and, once it is analysed, a record in samples/. A sample
depends on its name alone, so any number of jobs can share the work, and stop and start at any time.
"""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from parddc.errors import InputError
from parddc.inference.logit.of_run import run_logit
from parddc.inference.sets.of_draws import sets_of_draws
from parddc.outcomes.of_draws import Quantities
from parddc.report.formats.tables import Cell, Table
from parddc.running.sampling import sample
from parddc.sampler.settings import Settings
from parddc.store.folder import RunFolder
from parddc.studies import illness
from parddc.studies.records import INTERVALS, record
from parddc.support.atomic import write_json
from parddc.support.checks import check_whole

LEVEL = 0.95
EFFORT = 0.1  # for each end: a tenth of a summary's, since there are hundreds of samples
log = logging.getLogger("parddc")


@dataclass(frozen=True)
class Length:
    """Gives the length of the run on each sample."""

    chains: int = 2
    warmup: int = 200
    draws: int = 1550  # two chains of these are just enough for the ellipsoid

    def __post_init__(self) -> None:
        Settings(**asdict(self))


def work(out: Path, samples: int, length: Length, part: int = 1, parts: int = 1) -> None:
    """Analyse the samples of this `part` that have no record yet, alternating between the distributions.

    Part i of n `parts` has the samples i, i + n, i + 2n and so on.
    """
    check_whole("samples", samples, 1, 10**6)
    check_whole("parts", parts, 1, 10**6)
    check_whole("part", part, 1, parts)
    _claim(out, length)
    for number in range(part, samples + 1, parts):
        for shocks in illness.TRUTHS:
            path = out / "samples" / f"{shocks}-{number:04}.json"
            if not path.exists():
                with _quiet():
                    records = _analyse(shocks, number, out / "runs" / path.stem, length)
                write_json(path, records)
                log.info("Sample %d of %d with %s shocks is done.", number, samples, shocks)


def _claim(out: Path, length: Length) -> None:
    """Make the folder, or check that its samples were run at this length."""
    path = out / "study.json"
    try:
        (out / "samples").mkdir(parents=True, exist_ok=True)
        if not path.exists():
            write_json(path, asdict(length))
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}. Choose another folder.") from None
    if (begun := json.loads(path.read_bytes())) != asdict(length):
        flags = " ".join(f"--{key} {value}" for key, value in begun.items())
        raise InputError(f"The study in {out} was begun with {flags}. Give the same, or a new folder.")


@contextmanager
def _quiet() -> Iterator[None]:
    """Show only warnings within the block."""
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


def _analyse(shocks: str, number: int, path: Path, length: Length) -> list[dict[str, Any]]:
    """Simulate one sample, run it in `path` unless that is done, and return a record for each outcome.

    It is estimated as by a user who does not know the truth: intercepts are held at their logit estimates.
    `true_slack` is how far the true log-likelihood lies above the likelihood set's bound.
    """
    seed = len(illness.TRUTHS) * number + list(illness.TRUTHS).index(shocks)
    data = illness.simulated(shocks, seed)
    if not ((path / "run.json").exists() and RunFolder(path).finished):
        prior, parameters = illness.PRIORS["main"]
        sample(
            illness.MODEL,
            data,
            out=path,
            prior=prior,
            parameters=parameters,
            counterfactuals=illness.COUNTERFACTUALS,
            seed=seed,
            resume=True,
            progress=False,
            **asdict(length),
        )
    folder = RunFolder(path)
    values = dict(folder.scalars())
    sets = sets_of_draws(
        folder.target,
        folder.draws(),
        values["loglik"].ravel(),
        {name: values[name].ravel() for name in illness.OUTCOMES},
        Quantities(folder.target.model, folder.estimands, folder.target.family),
        level=LEVEL,
        effort=EFFORT,
    )
    logit = run_logit(folder, LEVEL).numbers["quantities"]
    truth = illness.true_values(shocks)
    assert sets.likelihood_bound is not None
    slack = illness.true_loglik(shocks, data.counts) - sets.likelihood_bound
    return [
        {"shocks": shocks, "sample": number, "true": truth[name], "true_slack": slack}
        | record(name, values[name], logit[name], sets)
        for name in illness.OUTCOMES
    ]


def gathered(out: Path) -> pd.DataFrame:
    """Return the records so far: one row for each sample and outcome."""
    rows = [row for path in sorted(out.glob("samples/*.json")) for row in json.loads(path.read_bytes())]
    if not rows:
        raise InputError(f"{out} holds no finished sample of a coverage study. Run the study first.")
    return pd.DataFrame(rows)


def _share(hits: pd.Series) -> tuple[float, float]:
    """Return the share of hits, and its binomial standard error."""
    share = float(hits.mean())
    return share, float(np.sqrt(share * (1 - share) / len(hits)))


def coverage_table(records: pd.DataFrame) -> Table:
    """Return coverage and length by distribution, outcome and kind. A missing interval holds nothing."""
    rows: list[list[Cell]] = []
    for (shocks, name), group in records.groupby(["shocks", "quantity"]):
        for kind, title in INTERVALS.items():
            low, high = (group[f"{kind}_{end}"].astype(float) for end in ("low", "high"))
            lengths = (high - low).dropna()
            typical = lengths.quantile([0.5, 0.1, 0.9]) if len(lengths) else [None] * 3
            holds = (low <= group["true"]) & (group["true"] <= high)
            rows.append([shocks, name, title, len(group), len(lengths), *_share(holds), *typical])
    numbers = ("coverage", "se", "median length", "10%", "90%")
    columns = ("shocks", "quantity", "kind", "samples", "computed", *numbers)
    title = f"How often {LEVEL:.0%} intervals hold the true value"
    return Table(columns, rows, title, formats=dict.fromkeys(numbers, ".2f") | {"se": ".3f"})


def checks_table(records: pd.DataFrame) -> Table:
    """Return how often the set holds the true probabilities, how its ends fared, and the runs' quality."""
    rows: list[list[Cell]] = []
    for (shocks, name), group in records.groupby(["shocks", "quantity"]):
        ends = pd.concat([group["status_low"], group["status_high"]])
        rows.append(
            [
                *(shocks, name, *_share(group["true_slack"] >= 0)),
                *(float((ends == status).mean()) for status in ("settled", "unbounded")),
                *(group["ellipsoid_share"].astype(float).mean(), group["rhat"].max(), group["ess"].median()),
            ]
        )
    shares = ("truth inside", "se", "settled", "unbounded", "kept")
    note = (
        "truth inside: the share of samples whose likelihood set holds the true choice probabilities, and so "
        "the whole identified set. settled, unbounded: shares of the likelihood set's ends. kept: the mean "
        "share of draws in the ellipsoid."
    )
    formats = dict.fromkeys(shares, ".2f") | {"se": ".3f", "worst R-hat": ".3f", "median ESS": ".0f"}
    return Table(
        ("shocks", "quantity", *shares, "worst R-hat", "median ESS"), rows, "Checks", [note], formats
    )
