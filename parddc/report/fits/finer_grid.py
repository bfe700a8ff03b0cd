"""Makes the table of `parddc finer-grid`."""

from collections.abc import Mapping
from typing import Any

from parddc.data.reading import with_data
from parddc.inference.defaults.signs import stated_signs
from parddc.inference.logit.refinement import compare_grids
from parddc.model.building.templates import Template
from parddc.model.model import Model
from parddc.report.fits.logit_table import LogitSummary
from parddc.report.formats.tables import Table, check_format, render, to_json

_COLUMNS = ("estimate", "finer", "change", "se", "change_in_se")
_SMALL = 0.1  # standard errors; a larger change gets the advice to use more points


class GridComparison(LogitSummary):
    """The logit's estimates on two grids. Printing it gives the text of `parddc finer-grid`."""

    def render(self, format: str = "text") -> str:
        """Return the table as "text", "json", "csv" or "latex"."""
        check_format(format)
        result = self._numbers
        if format == "json":
            return to_json(result)
        quantities = result["quantities"]
        rows = [[name, *(entry[column] for column in _COLUMNS)] for name, entry in quantities.items()]
        if format == "csv":
            return render(Table(["quantity", *_COLUMNS], rows), format)
        points = "; ".join(f"{name} on {a:,} and {b:,} points" for name, (a, b) in result["points"].items())
        title = "Dynamic logit with {}: log-likelihood {:.3f} and {:.3f}".format(points, *result["loglik"])
        notes = list(result["notes"])
        sizes = {
            name: abs(x["change_in_se"]) for name, x in quantities.items() if x["change_in_se"] is not None
        }
        if sizes and result["converged"]:
            name = max(sizes, key=sizes.__getitem__)
            advice = " Use more points." if sizes[name] > _SMALL else ""
            notes.append(f"The largest change is {sizes[name]:.2g} standard errors, in {name}.{advice}")
        notes.append("Both grids have the same ends, so this does not show what a wider one would change.")
        columns = ["quantity", *(column.replace("_", " ") for column in _COLUMNS)]
        return render(Table(columns, rows, title, notes, {"change": ".2g", "change in se": ".3f"}), format)


def finer_grid(
    model: Model,
    data: Any,
    counterfactuals: Mapping[str, Any] | None = None,
    *,
    factor: int = 2,
    parameters: Mapping[str, Any] | None = None,
) -> GridComparison:
    """Fit the logit on the model's grids and on finer ones, and compare each parameter and outcome.

    Args:
        model: a `Model` with a `Grid` variable. Its outcomes must name states by their values.
        data: a DataFrame, a path, or what `read_data` returned.
        counterfactuals: a dictionary by name, as for `sample`, but without arrays; by default none.
        factor: into how many parts each interval of each grid is cut, from 2 to 100.
        parameters: as for `logit_summary`.

    Returns:
        A table that prints, and has `render(format)` and `to_dict()`. Under "quantities" each has its
        "estimate", the "finer" grid's, their "change", the finer grid's "se", and the "change_in_se".

    Example:
        >>> def payoff(state, choice):
        ...     return {"wear": -state.miles} if choice == "keep" else {"price": -1}
        >>> def transition(state, choice):
        ...     return {"miles": state.miles * (choice == "keep") + parddc.LogNormal(0, 0.5)}
        >>> space = parddc.StateSpace(miles=parddc.Grid(0, 30, 16))
        >>> model = space.model(["keep", "renew"], payoff, transition, 0.9)
        >>> panel = parddc.simulate(model, [0.3, 3.0], units=20, periods=20)
        >>> print(parddc.finer_grid(model, panel))
        Dynamic logit with miles on 16 and 31 points: ...
    """
    if isinstance(model, Template):
        model, data = with_data(model, data)
    return GridComparison(
        compare_grids(model, data, counterfactuals, stated_signs(model, parameters), factor)
    )
