"""Makes tables of the parameters and shocks at the ends of likelihood sets."""

from collections.abc import Mapping
from typing import Any

from parddc.report.formats.intervals import sets_of
from parddc.report.formats.tables import Cell, Table

SIDES = ("lower", "upper")


def _parameters(name: str, sets: Mapping[str, Any], unknown: bool) -> Table:
    """Return the table of the parameters at both ends of the quantity `name`, whose sets are `sets`.

    `unknown` says that transitions are sampled too.
    """
    points = sets["points"]
    rows: list[list[Cell]] = [] if name in points[0]["parameters"] else [[name, *sets["likelihood"]]]
    rows += [[own, *(point["parameters"][own] for point in points)] for own in points[0]["parameters"]]
    rows += [[key, *(point[key] for point in points)] for key in ("scale", "loglik") if key != name]
    columns = [
        "",
        *(f"{side} end, {status}" for side, status in zip(SIDES, sets["status"]["likelihood"], strict=True)),
    ]
    notes = ["Each end has its own transition probabilities, which the JSON holds."] if unknown else []
    return Table(columns, rows, f"The parameters at the ends of {name}", notes, dict.fromkeys(columns, ".6g"))


def _shocks(name: str, points: list[Mapping[str, Any]], first: int) -> Table:
    """Return the table of the components at both ends. `first` is the first choice that has a location."""
    rows: list[list[Cell]] = [
        [side, weight, scale, *locations]
        for side, point in zip(SIDES, points, strict=True)
        for weight, locations, scale in zip(*point["shocks"].values(), strict=True)
    ]
    columns = ["end", "weight", "scale", *(f"location {first + j}" for j in range(len(rows[0]) - 3))]
    return Table(columns, rows, f"The shocks at the ends of {name}", formats=dict.fromkeys(columns, ".4g"))


def end_tables(summary: Mapping[str, Any]) -> list[Table]:
    """Return both tables for each quantity that has a set, if the user named the quantities."""
    if not summary["named"]:
        return []
    found = []
    for name, quantity in summary["quantities"].items():
        if points := sets_of(quantity).get("points"):
            found.append(_parameters(name, sets_of(quantity), bool(points[0]["transition_probabilities"])))
            found.append(_shocks(name, points, int(summary["family"] == "gumbel")))
    return found
