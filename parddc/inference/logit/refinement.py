"""Fits the logit on a model's grid and on a finer one. The data's exact values are the same on both."""

from collections.abc import Mapping
from typing import Any

from parddc.data.observed import Data
from parddc.data.reading import with_data
from parddc.errors import InputError
from parddc.inference.logit.uncertainty.intervals import logit_intervals
from parddc.model.building.points import refined
from parddc.model.model import Model
from parddc.model.states.continuous import cautions_of, grids_of
from parddc.outcomes.estimands import Estimands
from parddc.support.checks import at, whole_number

MOST_FACTOR = 100  # parts into which an interval of a grid may be cut


def _compared(coarse: Mapping[str, Any], fine: Mapping[str, Any]) -> dict[str, float | None]:
    """Return one quantity on both grids, with its change in units of the finer fit's standard error."""
    first, second, se = coarse["estimate"], fine["estimate"], fine["se"]
    change = None if first is None or second is None else second - first
    in_errors = change / se if change is not None and se else None
    return {"estimate": first, "finer": second, "change": change, "se": se, "change_in_se": in_errors}


def compare_grids(
    model: Model, data: Any, counterfactuals: Mapping[str, Any] | None, signs: Mapping[str, int], factor: int
) -> dict[str, Any]:
    """Return what `parddc finer-grid --format json` prints."""
    factor = whole_number(factor, "factor", 2, MOST_FACTOR)
    if not grids_of(model.states):
        raise InputError("The model has no continuous variable to refine. Make one a parddc.Grid.")
    model, data = with_data(model, data)
    if data.model is None:
        raise InputError("Counts belong to one grid. Give a panel or a table, which has the states' values.")

    def fit(model: Model, data: Data) -> dict[str, Any]:
        return logit_intervals(
            model, data, Estimands.resolve(model, counterfactuals, None, data), signs=signs
        )

    coarse = fit(model, data)
    with at("On the finer grid"):
        finer = refined(model, factor)
        fine = fit(*with_data(finer, data))
    # This table is the check that the warning on a coarse grid asks for.
    notes = [note for note in coarse["notes"] + fine["notes"] if note not in cautions_of(model.states)]
    return {
        "points": {
            name: [grid.points, grids_of(finer.states)[name].points]
            for name, grid in grids_of(model.states).items()
        },
        "loglik": [coarse["loglik"], fine["loglik"]],
        "converged": coarse["converged"] and fine["converged"],
        "quantities": {
            name: _compared(entry, fine["quantities"][name]) for name, entry in coarse["quantities"].items()
        },
        "notes": list(dict.fromkeys(notes)),
    }
