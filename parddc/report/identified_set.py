"""Presents the exact identified set as tables or JSON."""

import numpy as np

from parddc.inference.sets.exact import IdentifiedSet
from parddc.report.formats.tables import Table, render, to_json

PLUG_IN = (
    "This plug-in set takes the logit fit's choice probabilities for the true ones. It ignores sampling "
    "error, so it is not a confidence set; `parddc run` gives credible sets that allow for it."
)
NORMALISATION = "Shocks may have any distribution with mean zero and the scale of the logistic."


def describe(found: IdentifiedSet, exact: bool, format: str) -> str:
    """Return the intervals and the polygon as text. Unless `exact`, they are labelled as a plug-in set."""
    kind = "exact" if exact else "plug-in"
    if format == "json":
        return to_json(
            {
                "kind": kind,
                "intervals": found.intervals,
                "bounded": {name: np.isfinite(ends) for name, ends in found.intervals.items()},
                "axes": found.axes,
                "polygon": found.polygon,
            }
        )
    notes = [NORMALISATION] if exact else [NORMALISATION, PLUG_IN]
    if found.polygon is None and len(found.axes) == 2:
        notes.append(f"There is no polygon, since the set is unbounded in {' or '.join(found.axes)}.")
    tables = [
        Table(
            ("parameter", "low", "high", "set"),
            [(name, *ends, kind) for name, ends in found.intervals.items()],
            f"{kind.capitalize()} identified set",
            notes,
            {"low": "z.6g", "high": "z.6g"},
        )
    ]
    if found.polygon is not None:
        formats = dict.fromkeys(found.axes, "z.6g")
        tables.append(Table(found.axes, found.polygon.tolist(), "Corners of its polygon", formats=formats))
    return render(tables, format)
