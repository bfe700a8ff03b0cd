"""How often plain and robust intervals hold the truth, over simulated panels of the entry example.

Each design breaks one assumption of the plain intervals. A study is a folder with a record for each sample
and method, so any number of jobs can share the work, and stop at any time.
"""

import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from parddc.builtin.examples.entry import build
from parddc.data.observed import Data
from parddc.data.reading import read_data
from parddc.errors import InputError
from parddc.first_stages.estimation import estimate_transitions
from parddc.inference.logit.fit import fit_logit
from parddc.likelihood.simulated.panels import simulate
from parddc.likelihood.solver import solve
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.kinds.share import ChoiceShare
from parddc.outcomes.of_draws import Quantities
from parddc.report.fits.logit_table import logit_summary
from parddc.report.formats.tables import Cell, Table
from parddc.running.sampling import sample
from parddc.running.sensitivity import sensitivity
from parddc.shocks.gumbel_mixture import Mixture
from parddc.store.sensitivity import SensitivityFolder
from parddc.studies import market_models
from parddc.support.checks import check_whole

THETA = np.array([0.4, 1.6, 2.0])  # profit, fixed_cost and entry_cost
FIRMS = 200
PERIODS = 10
COUNTERFACTUALS = {"cheap_entry": {"scale": {"entry_cost": 0.5}}}
RUN: dict[str, Any] = {"chains": 2, "warmup": 200, "draws": 500}
_QUIET: dict[str, Any] = {"threads": 1, "progress": False}


def _entry() -> Model:
    return build().replace(outcomes={"active": ChoiceShare("in")})


class Design(NamedTuple):
    """How a sample is drawn and analysed."""

    model: Callable[[], Model] = _entry
    laws: Sequence[Mapping[str, Any]] = ()  # those that are estimated from the panel
    start: Any = None  # of each firm; by default any state outside the market
    lasting: float = 0.0  # a firm's fixed cost is so much higher or lower, with even chances
    log_weight_sd: float = 0.0  # of log-normal survey weights
    shocks: Mixture | None = None
    quantities: Sequence[str] = ("active",)
    distances: Sequence[float] = (0,)


_DEMAND = {"variables": ["demand"], "given": ["demand"]}
_SAMPLED_RENT = {"variables": ["rent"], "given": ["rent"], "sample": True}
_LOGIT = {"estimate": "logit", "variables": ["demand"], "given": ["demand", "period"]}

DESIGNS = {
    "first_stage": Design(laws=[_DEMAND]),
    "lasting": Design(lasting=0.5),
    "weights": Design(log_weight_sd=1.5),
    "non_logit": Design(
        laws=[_DEMAND],
        shocks=Mixture([0.7, 0.3], [[-0.6], [1.4]], [0.8, 1.6]),  # those of the example
        quantities=("active", "cheap_entry.active.change"),
        distances=(0, 0.03, 0.3),
    ),
    "logit_law": Design(market_models.declining, [_LOGIT], quantities=("years",)),
    "sampled_laws": Design(market_models.with_rents, [_DEMAND | {"sample": True}, _SAMPLED_RENT]),
    "logit_and_sampled": Design(market_models.declining, [_LOGIT, _SAMPLED_RENT], quantities=("years",)),
    "autoregressions": Design(
        market_models.continuous, [{"estimate": "ar1"}], start={"incumbent": 0, "demand": 4, "rent": 0.5}
    ),
}


@cache
def _true_model(name: str) -> Model:
    return DESIGNS[name].model()


def _groups(design: Design) -> list[np.ndarray]:
    """Return the parameters of each equally likely group of firms."""
    return [THETA + np.array([0, shift, 0]) for shift in sorted({-design.lasting, design.lasting})]


def _expected_counts(model: Model, theta: np.ndarray) -> np.ndarray:
    """Return the choices that one firm makes on average, over the periods of a sample."""
    ccp, counts = solve(model, theta).ccp, np.zeros(model.shape)
    states = (model.states["incumbent"] == 0) / np.count_nonzero(model.states["incumbent"] == 0)
    for _ in range(PERIODS):
        choices = states[:, None] * ccp
        counts += choices
        states = sum(choices[:, choice] @ matrix for choice, matrix in enumerate(model.transitions))
    return counts


@cache
def true_values(name: str) -> dict[str, float]:
    """Return each quantity's true value. If firms differ, that is the logit's fit to all of them."""
    design, model, theta = DESIGNS[name], _true_model(name), THETA
    if design.lasting:
        theta = fit_logit(model, FIRMS * sum(_expected_counts(model, own) for own in _groups(design))).theta
    draws = Draws.of(theta, design.shocks, model.n_choices)
    quantities = Quantities(model, Estimands.resolve(model, COUNTERFACTUALS), draws.family)
    return {key: float(values[0]) for key, values in quantities.scalars(draws, design.quantities).items()}


def drawn(name: str, number: int) -> tuple[Model, Data]:
    """Return one sample of a design, and the model as its analyst would have it."""
    design, random = DESIGNS[name], np.random.default_rng([list(DESIGNS).index(name), number])
    model, groups, parts = _true_model(name), _groups(design), []
    sizes = random.multinomial(FIRMS, np.ones(len(groups)) / len(groups))
    for theta, firms, before in zip(groups, sizes.tolist(), np.cumsum(sizes) - sizes, strict=True):
        size: dict[str, Any] = {"units": firms, "periods": PERIODS}
        seed = int(random.integers(2**31))
        part = simulate(
            model, theta, design.shocks, **size, start=design.start or {"incumbent": 0}, seed=seed
        )
        parts.append(part.assign(id=part["id"] + before))
    panel = pd.concat(parts, ignore_index=True)
    if design.log_weight_sd:
        panel["weight"] = random.lognormal(0, design.log_weight_sd, FIRMS)[panel["id"]]
        data = read_data(model, panel, weight="weight", rescale_weights=True)
    else:
        data = read_data(model, panel)
    return estimate_transitions(model, data, design.laws) if design.laws else model, data


Found = Iterator[tuple[str, str, Any, Any]]  # a quantity, a kind of interval, its plain and its robust ends


def _pair(entry: Mapping[str, Any] | None) -> list[Any]:
    return [entry["lower"], entry["upper"]] if entry else [np.nan] * 2


def _of_logit(model: Model, data: Data, design: Design) -> Found:
    quantities = logit_summary(model, data, COUNTERFACTUALS).to_dict()["quantities"]
    for name in design.quantities:
        yield name, "logit", quantities[name]["ci"], _pair(quantities[name]["robust"])


def _of_bounds(model: Model, data: Data, design: Design) -> Found:
    asked: dict[str, Any] = {"quantities": design.quantities, "distances": design.distances, "starts": 1}
    far = dict.fromkeys(design.quantities, 9.0)  # thresholds that are never reached need no search
    bounds = sensitivity(model, data, COUNTERFACTUALS, thresholds=far, **asked, **_QUIET)
    for name, entry in bounds.to_dict()["quantities"].items():
        by_distance = zip(*_pair(entry), *_pair(entry["robust"]), strict=True)
        for distance, ends in zip(design.distances, by_distance, strict=True):
            yield name, f"bounds at {distance:g}", ends[:2], ends[2:]


def _of_posterior(model: Model, data: Data, design: Design) -> Found:
    counterfactuals = COUNTERFACTUALS if len(design.quantities) > 1 else None
    run = sample(model, data, counterfactuals=counterfactuals, **RUN, **_QUIET)
    for name, entry in run.summary(quantities=design.quantities).to_dict()["quantities"].items():
        sets = entry["identified_set"]
        yield name, "posterior", entry["hpd"], _pair(entry["robust"])
        yield name, "likelihood set", sets["likelihood"], _pair(sets["robust"])


METHODS: dict[str, Callable[[Model, Data, Design], Found]] = {
    "logit": _of_logit,
    "bounds": _of_bounds,
    "posterior": _of_posterior,
}


def analysed(name: str, number: int, methods: Sequence[str] = tuple(METHODS)) -> list[dict[str, Any]]:
    """Return a row for each interval of one sample."""
    (model, data), rows = drawn(name, number), []
    for method in methods:
        for quantity, kind, plain, robust in METHODS[method](model, data, DESIGNS[name]):
            row = {"design": name, "sample": number, "quantity": quantity, "interval": kind}
            for prefix, (low, high) in (("plain", plain), ("robust", robust)):
                row[f"{prefix}_low"] = -np.inf if low is None else low
                row[f"{prefix}_high"] = np.inf if high is None else high
            rows.append(row | {"true": true_values(name)[quantity]})
    return rows


def work(
    out: Path,
    samples: int,
    designs: Sequence[str],
    part: int = 1,
    parts: int = 1,
    methods: Sequence[str] = tuple(METHODS),
) -> None:
    """Analyse the samples of this `part` by each method that has no record yet, one design after another.

    Part i of n `parts` has the samples i, i + n, i + 2n and so on.
    """
    check_whole("samples", samples, 1, 10**6)
    check_whole("parts", parts, 1, 10**6)
    check_whole("part", part, 1, parts)
    for kind, given, known in (("design", designs, DESIGNS), ("method", methods, METHODS)):
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"There is no {kind} {unknown[0]!r}. The {kind}s are {', '.join(known)}.")
    folder, log = SensitivityFolder(out, {"study": "robust by method", **RUN}), logging.getLogger("parddc")
    for number in range(part, samples + 1, parts):
        for name, method in product(designs, methods):
            if not folder.load(key := f"{name}-{number:04}-{method}"):
                log.disabled = True  # each sample would print a page of notes
                try:
                    folder.save(key, {"rows": analysed(name, number, [method])})
                finally:
                    log.disabled = False
        log.info("Sample %d of %d is done.", number, samples)


def gathered(out: Path) -> pd.DataFrame:
    """Return the records so far, with one row for each interval of each sample."""
    rows = [
        row for path in sorted(out.glob("searches/*.json")) for row in json.loads(path.read_bytes())["rows"]
    ]
    if not rows:
        raise InputError(f"{out} holds no finished sample of this study. Run the study first.")
    return pd.DataFrame(rows)


def coverage(records: pd.DataFrame, prefix: str) -> float:
    """Return the share of these records whose "plain" or "robust" interval holds the truth."""
    return float(records["true"].between(records[f"{prefix}_low"], records[f"{prefix}_high"]).mean())


def coverage_table(records: pd.DataFrame) -> Table:
    """Return the coverage and the median length of each kind of interval."""
    rows: list[list[Cell]] = []
    for key, group in records.groupby(["design", "quantity", "interval"], sort=False):
        lengths = [(group[f"{kind}_high"] - group[f"{kind}_low"]).median() for kind in ("plain", "robust")]
        rows.append([*key, len(group), coverage(group, "plain"), coverage(group, "robust"), *lengths])
    numbers = ("plain", "robust", "plain length", "robust length")
    title = "How often 95% intervals hold the truth, and their median lengths"
    columns = ("design", "quantity", "interval", "samples", *numbers)
    return Table(columns, rows, title, formats=dict.fromkeys(numbers, ".3f"))
