"""Times the logit's table and a run's first summary, with their robust intervals, by the number of units.

The models are the entry example and the same with two hidden types. Both have the law of demand estimated
from the panel, so that the robust intervals must allow for a first stage.
"""

import logging
import tempfile
from pathlib import Path
from typing import Any

import parddc
from benchmarks.tables import table_of_cases
from benchmarks.timing import timed
from parddc.builtin.examples import entry

UNITS = (10_000, 100_000)
PERIODS = 10
COUNTERFACTUALS = {"tax": {"scale": {"profit": 0.8}}}
THETA = {"profit": 0.4, "fixed_cost": 1.6, "entry_cost": 2.0}
SETTINGS: dict[str, Any] = {"chains": 2, "warmup": 100, "draws": 2000, "components": 2}  # for a short run


def _entry_with_types() -> parddc.Model:
    """Return the entry example with a second type of firm, which has a lower fixed cost."""

    def payoff(state: Any, choice: str) -> dict[str, float]:
        costs = {"fixed_cost": -1, "entry_cost": state.incumbent - 1, "saving": state.type}
        return {"profit": state.demand, **costs} if choice == "in" else {}

    def transition(state: Any, choice: str) -> dict[str, Any]:
        down, up = max(state.demand - 1, 1), min(state.demand + 1, 7)
        return {"incumbent": int(choice == "in"), "demand": [(down, 0.2), (state.demand, 0.6), (up, 0.2)]}

    space = parddc.StateSpace(type=[0, 1], incumbent=[0, 1], demand=range(1, 8))
    return space.model(["out", "in"], payoff, transition, 0.9, hidden="type")


def _figures(model: parddc.Model, theta: dict[str, float], units: int) -> dict[str, Any]:
    model = model.replace(outcomes={"active": parddc.ChoiceShare("in")})
    panel = parddc.simulate(model, theta, units=units, periods=PERIODS, start={"incumbent": 0}, seed=1)
    data = parddc.read_data(model, panel)
    model = parddc.estimate_transitions(model, data, variables=["demand"], given=["demand"])
    _, logit_seconds = timed(lambda: parddc.logit_summary(model, data, COUNTERFACTUALS))
    with tempfile.TemporaryDirectory() as folder:
        options = {"out": Path(folder, "run"), "threads": 1, "progress": False}
        run = parddc.sample(model, data, counterfactuals=COUNTERFACTUALS, **SETTINGS, **options)
        _, first_seconds = timed(run.summary)
        _, later_seconds = timed(parddc.open_run(run.path).summary)
    return {"logit": logit_seconds, "first_summary": first_seconds, "later_summary": later_seconds}


def measure() -> dict[str, Any]:
    logging.getLogger("parddc").setLevel(logging.ERROR)
    cases = {
        "one type": (entry.build(), THETA),
        "two hidden types": (_entry_with_types(), THETA | {"saving": 1.5, "log_odds_1": 0.0}),
    }
    figures = {}
    for name, case in cases.items():
        _figures(*case, UNITS[0])  # loads the kernels
        figures |= {f"{units:,} units, {name}": _figures(*case, units) for units in UNITS}
    return figures


def tabulate(figures: dict[str, Any]) -> str:
    columns = {"logit": "`logit_summary`", "first_summary": "First `summary`", "later_summary": "A later one"}
    return table_of_cases("CPU seconds", columns, figures)
