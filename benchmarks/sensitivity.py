"""Times the default sensitivity curve of one quantity, on one thread."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import parddc
from benchmarks import paper_cases, real_cases
from benchmarks.models import games
from benchmarks.tables import table_of_cases
from benchmarks.timing import timed


class Case(NamedTuple):
    model: parddc.Model
    data: Any
    counterfactuals: dict[str, Any]
    quantity: str


def _illness() -> Case:
    given = paper_cases.specification("gilleskie_mixture")
    return Case(given.model, given.data, given.counterfactuals, "free_visits.visits")


def _madison() -> Case:
    given = paper_cases.specification("madison")
    subsidy = {"scale": {"theta0": 0.75}}
    return Case(given.model, given.data, {"subsidy": subsidy}, "subsidy.replacements.change")


def _fishing() -> Case:
    model, counts = real_cases.case("fishing")
    return Case(model.replace(outcomes={"value": parddc.Ratio("catch", "price")}), counts, {}, "value")


def _young_men() -> Case:
    model, counts = real_cases.case("keane_wolpin_3")
    years = parddc.ExpectedCount("school", start={"school": 10, "x_work": 0, "in_school": 1})
    subsidy = {"shift": {"college": 0.5}}
    return Case(
        model.replace(outcomes={"years": years}), counts, {"subsidy": subsidy}, "subsidy.years.change"
    )


def _clubs() -> Case:
    game, data = games.clubs()
    years = parddc.ExpectedCount("in", "first", periods=12)
    subsidy = {"scale": {"entry": 0.9}}
    return Case(game.replace(outcomes={"years": years}), data, {"subsidy": subsidy}, "subsidy.years.change")


CASES: dict[str, Callable[[], Case]] = {
    "Illness: visits when they are free": _illness,
    "Rust's buses: a subsidy's effect on replacements": _madison,
    "`fishing`: the value of a catch": _fishing,
    "`keane_wolpin_3`: a subsidy's effect on schooling": _young_men,
    "The clubs' game: a subsidy's effect on years in a county": _clubs,
}


def _figures(case: Case) -> dict[str, Any]:
    bounds = partial(parddc.sensitivity, *case[:3], quantities=case.quantity, threads=1, progress=False)
    bounds(distances=[0, 1e-4], starts=1, points=128)  # loads the kernels
    curve, seconds = timed(bounds)
    by_side = curve.to_dict()["quantities"][case.quantity]["status"]
    statuses = [status for side in by_side.values() for status in side]
    return {"seconds": seconds, "ends": len(statuses), "unconverged": statuses.count("unconverged")}


def measure() -> dict[str, Any]:
    logging.getLogger("parddc").setLevel(logging.ERROR)
    return {name: _figures(build()) for name, build in CASES.items()}


def tabulate(figures: dict[str, Any]) -> str:
    columns = {"seconds": "CPU seconds", "ends": "Ends", "unconverged": "Unconverged ends"}
    return table_of_cases("Quantity", columns, figures)
