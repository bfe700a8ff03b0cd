"""Measures how often the checks of fit warn, over simulated panels with a logit fit to each.

Where the fitted model is true, a warning is a false alarm. Elsewhere the share of warnings is the power.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from parddc.builtin.examples import truth
from parddc.data.observed import Data
from parddc.data.reading import with_data
from parddc.errors import InputError
from parddc.first_stages.estimation import estimate_transitions
from parddc.inference.diagnostics.fit import FitCheck, check_fit
from parddc.inference.diagnostics.fitted_point import LEVEL
from parddc.inference.logit.problem import LogitProblem
from parddc.likelihood.simulated.panels import simulate
from parddc.likelihood.solver import solve
from parddc.model.building.state_space import StateSpace
from parddc.model.model import Model
from parddc.model.states.grid import Grid
from parddc.model.states.innovations import LogNormal
from parddc.report.formats.tables import Cell, Table
from parddc.support.checks import check_whole
from parddc.support.words import suggest

Sample = tuple[Model, Data]  # the model to fit, and its data

ENTRY = {"profit": 0.4, "fixed_cost": 1.6, "entry_cost": 2.0}  # as in the example
FIRMS = 200
YEARS = 10
WEIGHTS_LOG_SD = 1.5

_truth = cache(truth)


@cache
def entry_model(types: int, shares_by: tuple[str, ...] = ()) -> Model:
    """Return the entry example, in which each later type has a bonus for being in the market."""
    model = _truth("entry")[0]
    if types == 1:
        return model
    kinds = np.repeat(range(types), model.n_states)
    bonuses = np.eye(types)[kinds, None, 1:] * [[0], [1]]
    return Model(
        [np.kron(np.eye(types), matrix.toarray()) for matrix in model.transitions],
        np.dstack([np.tile(model.features, (types, 1, 1)), bonuses]),
        model.discount,
        [*model.parameters, *(f"bonus_{kind}" for kind in range(1, types))],
        choices=model.choices,
        states={"type": kinds} | {name: np.tile(values, types) for name, values in model.states.items()},
        hidden="type",
        shares_by=shares_by,
    )


def entry_panel(
    seed: int, bonuses: Sequence[float] = (0,), firms: int = FIRMS, years: int = YEARS, sorting: float = 0
) -> pd.DataFrame:
    """Simulate firms of equally common types, whose payoffs in the market differ by these `bonuses`.

    With `sorting`, half of the firms begin in the market, with so much higher log odds of each later type.
    """
    model, theta = entry_model(len(bonuses), ("incumbent",)), dict(ENTRY)
    theta["fixed_cost"] -= bonuses[0]
    for kind in range(1, len(bonuses)):
        theta[f"bonus_{kind}"] = bonuses[kind] - bonuses[0]
        theta[f"log_odds_{kind}"] = -sorting / 2
        theta[f"log_odds_{kind}_incumbent"] = sorting
    start = [{"incumbent": 0}, {"incumbent": 1}] if sorting else {"incumbent": 0}
    panel = simulate(model, theta, units=firms, periods=years, start=start, seed=seed)
    return panel[["id", "period", "incumbent", "demand", "choice"]]


def _entry(seed: int, types: int = 1, shares_by: tuple[str, ...] = (), **population: Any) -> Sample:
    return with_data(entry_model(types, shares_by), entry_panel(seed, **population))


def _estimated_transitions(seed: int) -> Sample:
    model, data = _entry(seed)
    return estimate_transitions(model, data, variables=["demand"], given=["demand"]), data


def _survey_weights(seed: int, **keys: Any) -> Sample:
    """Return firms with log-normal survey weights."""
    panel = entry_panel(seed)
    weights = np.random.default_rng([seed, 1]).lognormal(0, WEIGHTS_LOG_SD, FIRMS)
    panel = panel.assign(weight=weights[panel["id"]])
    return with_data(entry_model(1), panel, weight="weight", rescale_weights=True, **keys)


def _frequency_weights(seed: int) -> Sample:
    """Return 5,000 histories of three years, each distinct one once with its frequency."""
    panel = entry_panel(seed, firms=5000, years=3)
    histories = panel[["demand", "choice"]].to_numpy().reshape(5000, -1)
    _, first, times = np.unique(histories, axis=0, return_index=True, return_counts=True)
    panel = panel.merge(pd.DataFrame({"id": first, "times": times}))
    return with_data(entry_model(1), panel, weight="times", rescale_weights=False)


def _example(name: str, seed: int) -> Sample:
    """Return a bundled example's model, with data simulated under the logit."""
    model, simulation = _truth(name)
    keywords: dict[str, Any] = simulation | {"shocks": None, "seed": seed}
    return with_data(model, simulate(model, **keywords))


@cache
def _work_model() -> Model:
    """Return a choice of work or home over eight years, at a wage offer that is continuous."""

    def payoff(state: Any, choice: str) -> dict[str, Any]:
        return {"work": 1, "wage": np.log(state.wage)} if choice == "work" else {}

    def transition(state: Any, choice: str) -> dict[str, Any]:
        return {"wage": LogNormal(0.6 * np.log(state.wage) + 0.1 * (choice == "work"), 0.35)}

    return StateSpace(wage=Grid(0.1, 7.3, 25)).model(["home", "work"], payoff, transition, 0.9, horizon=8)


def _grid(seed: int) -> Sample:
    model = _work_model()
    return with_data(model, simulate(model, [0.3, 2], units=100, start={"wage": 1.0}, seed=seed))


@cache
def _shop(prices: int) -> Model:
    """Return a static choice between three brands, with a price for each in every numbered state."""
    features = np.zeros((prices, 3, 3))
    features[..., :2] = np.eye(3)[:, 1:]
    features[..., 2] = np.random.default_rng(0).normal(size=(prices, 3))
    stay = [sparse.eye_array(prices, format="csr")] * 3
    return Model(stay, features, 0.0, ["b", "c", "price"], choices=["a", "b", "c"])


def _numbered_states(seed: int, taste: float = 0, bend: float = 0) -> Sample:
    """Return 300 people's six choices each, without periods, and with every state seen once.

    People differ in their `taste` for the second brand, and the payoffs may `bend` in the price.
    """
    model, random = _shop(1800), np.random.default_rng(seed)
    person = np.arange(model.n_states) // 6
    payoffs = model.features @ [0.5, -1, -1.5] + bend * model.features[..., 2] ** 2
    payoffs[:, 1] += taste * random.choice([-1, 1], person.max() + 1)[person]
    choice = (payoffs + random.gumbel(size=payoffs.shape)).argmax(axis=1)
    return with_data(model, pd.DataFrame({"id": person, "state": range(len(person)), "choice": choice}))


def _wrong_profit(seed: int) -> Sample:
    """Return firms that are all alike, with a model whose frequencies are wrong."""
    model = entry_model(1).replace(known={"profit": 0.2})
    return with_data(model, entry_panel(seed))


TRUE_MODELS: dict[str, Callable[[int], Sample]] = {
    "entry": _entry,
    "entry, 20 firms": partial(_entry, firms=20),
    "entry, estimated transitions": _estimated_transitions,
    "entry, survey weights": _survey_weights,
    "entry, survey weights, no ids": partial(_survey_weights, id=False),
    "entry, frequency weights": _frequency_weights,
    "bus": partial(_example, "bus"),
    "retirement": partial(_example, "retirement"),
    "a grid": _grid,
    "numbered states": _numbered_states,
    "two types": partial(_entry, types=2, bonuses=(-0.75, 0.75)),
    "two types, shares_by": partial(
        _entry, types=2, shares_by=("incumbent",), bonuses=(-0.75, 0.75), sorting=2
    ),
    "two types, unsorted starts": partial(_entry, types=2, bonuses=(-0.75, 0.75), sorting=1e-9),
}
WRONG_MODELS: dict[str, Callable[[int], Sample]] = {
    "entry, firms differ by 0.25": partial(_entry, bonuses=(-0.25, 0.25)),
    "entry, firms differ by 0.5": partial(_entry, bonuses=(-0.5, 0.5)),
    "entry, profit held at half": _wrong_profit,
    "numbered states, people differ by 0.75": partial(_numbered_states, taste=0.75),
    "numbered states, payoffs bend": partial(_numbered_states, bend=0.4),
    "two types, shares_by left out": partial(_entry, types=2, bonuses=(-0.75, 0.75), sorting=2),
    "two types for three": partial(_entry, types=2, bonuses=(-1.25, 0, 1.25), firms=1000),
}
DESIGNS = TRUE_MODELS | WRONG_MODELS


def checked(design: str, seed: int) -> FitCheck:
    """Simulate one sample of a design, fit the logit and check it."""
    logging.disable(logging.INFO)  # or every sample would say what was read
    try:
        model, data = DESIGNS[design](seed)
    finally:
        logging.disable(logging.NOTSET)
    theta = LogitProblem(model, data.observed).fit().theta
    return check_fit(model, data, solve(model, theta).ccp, theta)


def warning_table(designs: Sequence[str], samples: int) -> Table:
    """Count the samples of each design in which each check warns."""
    check_whole("samples", samples, 1, 10**6)
    for design in designs:
        if design not in DESIGNS:
            raise InputError(f"There is no design {design!r}. {suggest(design, DESIGNS)}")
    rows: list[list[Cell]] = []
    for design in designs:
        checks = [checked(design, seed) for seed in range(samples)]
        frequencies = sum(check.frequencies.rejects for check in checks)
        histories = sum(check.histories.rejects for check in checks)
        first_states = sum(check.histories.first_state_p_value < LEVEL for check in checks)
        rows.append(
            [design, "true" if design in TRUE_MODELS else "wrong", frequencies, histories, first_states]
        )
    columns = ["design", "model", "frequencies", "histories", "of which shares_by"]
    return Table(columns, rows, f"Warnings in {samples:,} samples")
