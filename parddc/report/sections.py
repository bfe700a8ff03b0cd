"""Chooses the figures that a run's report shows, their order, and the words under each."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from parddc.inference.sets.stored import why_no_sets
from parddc.inference.summaries.curves import curve_cautions
from parddc.inference.summaries.posterior import Posterior
from parddc.model.labels import GENERAL_QUANTITIES
from parddc.report.figures.catalogue import MOST_PANELS, Figures, main_outcomes
from parddc.report.figures.shares import usual_variables
from parddc.report.figures.style import CHAINS
from parddc.report.formats.intervals import level_text

_MOST_VARIABLES = 12  # along which a measurement is drawn, which fill a sheet of paper


class Section(NamedTuple):
    """Holds one section of figures. `name` is a method of `Figures`. Many names take several drawings."""

    name: str
    title: str
    caption: str
    drawings: list[Callable[[], Figure]]


def _in_parts(
    name: str, title: str, caption: str, draw: Callable[..., Figure], names: Sequence[Any], size: int
) -> Iterator[Section]:
    """Yield one section with drawings of `size` names each, so that each fits on a sheet of paper.

    `draw` makes a figure of a list of names. Without any names there is no section.
    """
    shown = names[:MOST_PANELS]
    if len(shown) < len(names):
        caption += (
            f" These are the first {len(shown)} of {len(names)}; run.figures.{name}(names) draws others."
        )
    if shown:
        parts = [shown[first : first + size] for first in range(0, len(shown), size)]
        yield Section(name, title, caption, [partial(draw, part) for part in parts])


def _fit_sections(posterior: Posterior, figures: Figures, level: float) -> Iterator[Section]:
    """Yield the sections on fit. A static model's cases are seen once each, so none is drawn alone."""
    model, groups = posterior.folder.target.model, figures._groups
    caption = (
        "Observed shares of choices, pooled along each variable, against the posterior mean and the range in "
        "which samples of the same size from the fitted model fall. That range takes the choices as "
        "independent."
    )
    if groups.decisive:
        caption += f" Choices depend so much on {groups.decisive} that its values are drawn apart."
    rows = max(1, 12 // max(model.n_choices, 3))
    draw = partial(figures.fit, level=level)
    yield from _in_parts("fit", "Fit along the variables", caption, draw, usual_variables(groups), rows)
    caption = (
        "Rows are put in bins by their fitted probability of a choice. If the model fits, about as many in "
        "each bin make that choice as it predicts, and the points lie near the line."
    )
    yield Section("calibration", "Calibration", caption, [partial(figures.calibration, level)])
    if model.measurements:
        caption = (
            "The mean of the observed values, among those who made a choice that has one, against the mean "
            "that the model expects of the same rows."
        )
        if model.hidden:
            caption += (
                " Types count by their chances, given the row's choice and all that its unit showed before."
            )
        variables = groups.usual_variables[:_MOST_VARIABLES]
        drawings: list[Callable[[], Figure]] = [
            partial(figures.measurement, each.name, variables, level) for each in model.measurements
        ]
        yield Section("measurement", "Fit of the measurements", caption, drawings)
    if not groups.are_cases:
        caption = (
            "One point for each state in which a choice was seen, larger for more observations. If the model "
            "fits, at most about one point in twenty is outside its interval."
        )
        caption += " On a scale of log odds, shares of none or all lie on the edges."
        yield Section("fit_by_state", "Fit in each state", caption, [figures.fit_by_state])


def sections(
    posterior: Posterior, figures: Figures, level: float, wanted: Sequence[str] | None, with_sets: bool
) -> Iterator[Section]:
    """Yield the sections that apply to this run, with the quantities `wanted` or else the main ones."""
    folder, model, percent = posterior.folder, posterior.folder.target.model, level_text(level)
    defined = {name for name, draws in posterior.values.items() if np.isfinite(draws).all()}
    parameters, outcomes = (
        [name for name in names if name in defined and name in (wanted or defined)]
        for names in (posterior.parameters, posterior.outcomes if wanted else main_outcomes(posterior))
    )

    traced = [*GENERAL_QUANTITIES, *parameters, *(name for name in outcomes if not name.endswith(".change"))]
    caption = (
        "Left, each chain's draws in order. Right, where they rank among all draws. Chains that "
        "agree overlap on the left, and are level with the dashed line on the right."
    )
    if folder.n_chains > len(CHAINS):
        caption += f" Of {folder.n_chains} chains, each drawing has the {len(CHAINS)} that agree least."
    traced = [
        name for name in traced if name in defined and posterior.diagnostics[name].verdict != "constant"
    ]
    yield from _in_parts("traces", "Traces and ranks", caption, figures.traces, traced, 6)

    caption = "More components allow the shocks more shapes. Choices seldom say much about their number."
    if evidence := posterior.logit_evidence:
        caption += f" {evidence['text']}"
    yield Section("components", "Number of components", caption, [figures.components])

    has_sets = with_sets and not why_no_sets(model)
    others = ", the posterior interval, and the two credible sets" if has_sets else " and posterior interval"
    caption = (
        f"Posterior and prior densities, above the {percent} logit interval{others}. A line over a pale band "
        "is robust, and the band is its plain version. Dots are the logit estimate and the posterior mean. "
        "An arrow is an end beyond the axis."
    )
    units = " Parameters are in the logit's units: shocks have mean zero and the scale of the logistic."
    draw = partial(figures.parameters, level=level)
    yield from _in_parts("parameters", "Parameters", caption + units, draw, parameters, 6)
    draw = partial(figures.outcomes, level=level)
    yield from _in_parts("outcomes", "Outcomes and counterfactuals", caption, draw, outcomes, 6)
    caption = "Posterior means over time. A band holds at each period, not for the whole path."
    draw = partial(figures.paths, level=level)
    yield from _in_parts("paths", "Paths", caption, draw, list(folder.estimands.paths), 3)
    if folder.estimands.curves or (model.defaults.get("curves") and outcomes):
        caption = "Each point is a counterfactual. The band holds at each point, not for the whole curve."
        caption = " ".join([caption, *curve_cautions(folder)])
        yield Section("curves", "Curves", caption, [partial(figures.curves, level)])

    caption = (
        f"Each choice's shock, relative to that of “{model.choices[0]}”, centred and scaled as the "
        "parameters are. The logit assumes the dashed line. Choices reveal the distribution function at some "
        "points only; elsewhere the band reflects the prior."
    )
    draw = partial(figures.shocks, level=level)
    yield from _in_parts("shocks", "The shocks", caption, draw, model.choices[1:], 4)

    if posterior.predictive:
        yield from _fit_sections(posterior, figures, level)

    if folder.ladder():
        caption = (
            "Rung 0 is the posterior. The last rung's power of zero is off the scale. "
            "Each chain has a line. A well-tuned ladder has level swap rates."
        )
        yield Section("ladder", "The tempering ladder", caption, [figures.ladder])

    if model.n_choices == 2 and not why_no_sets(model):
        caption = (
            "The outline holds all parameters that give the same choice probabilities under some "
            "distribution of shocks. More data move the draws inside it, but do not shrink it. A plug-in "
            "set takes the logit's fitted probabilities for the true ones, and ignores sampling error."
        )
        yield Section("identified_set", "The identified set", caption, [figures.identified_set])
