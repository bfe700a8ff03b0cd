"""Makes sensitivity bounds into sections of a run's report."""

from functools import partial

from parddc.report.bounds.sensitivity import Bounds
from parddc.report.sections import Section


def sensitivity_sections(bounds: Bounds) -> list[Section]:
    """Return the sections of the curves, four to a drawing, and of the shocks behind their ends."""
    names = list(bounds.to_dict()["quantities"])
    curves = [partial(bounds.figure, names[first : first + 4]) for first in range(0, len(names), 4)]
    caption = (
        "Robust bounds over all shocks within each distance of the logit. They use no prior and no draws."
    )
    behind = "The density of each choice's shock less the first one's, behind the plain bounds' ends."
    return [
        Section("sensitivity", "Sensitivity to the logit", caption, list(curves)),
        Section("shocks_behind", "Shocks behind the bounds", behind, [bounds.shocks_figure]),
    ]
