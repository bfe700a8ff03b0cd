"""The table of `parddc mle`."""

from typing import Any

from parddc.report.tables import Interval, Table, render, to_json


def render_logit(result: dict[str, Any], format: str) -> str:
    """The result of `logit_intervals` as text, JSON, CSV or LaTeX."""
    if format == "json":
        return to_json(result)
    kinds = ["hessian", "outer", *["clustered"] * (result["units"] is not None)]
    rows = []
    for name, entry in result["quantities"].items():
        known = name in result["known"]
        errors = (None if known else entry[f"se_{kind}"] for kind in kinds)
        interval = Interval(*entry["ci"]) if entry["ci"] and not known else None
        rows.append([name, entry["estimate"], *errors, interval])
    if format == "csv":
        return render(Table(["quantity", "estimate", *(f"se_{kind}" for kind in kinds), "ci"], rows), format)
    columns = [
        "quantity",
        "estimate",
        *(f"se {kind}" for kind in kinds),
        f"{100 * result['level']:g}% interval",
    ]
    units = f" by {result['units']:,} units" if result["units"] else ""
    choices = f"{result['observations']:,.10g} choices{units}"
    title = f"Dynamic logit: log-likelihood {result['loglik']:.3f} from {choices}"
    notes = [f"Intervals use the {result['errors']} errors, and take the transitions as known."]
    if result["known"]:
        notes.append(f"Known, not estimated: {', '.join(result['known'])}.")
    return render(Table(columns, rows, title, [*result["notes"], *notes]), format)
