"""Draws the fitted distribution of the shocks."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import logistic

from parddc.inference.summaries.shock_bands import shock_bands
from parddc.model.parameters.draws import Draws
from parddc.report.figures.style import BAND, LOGIT, POSTERIOR, label, legend, panels
from parddc.report.formats.intervals import level_text

_EDGES = np.linspace(-7, 7, 141)  # holds 99.8% of the logistic


def shocks(raw: Draws, choices: Mapping[str, int], level: float) -> Figure:
    """Draw the density and distribution function of each choice's shock, against the logistic's."""
    figure, axes = panels(2 * len(choices), 2, 2.3 if len(choices) == 1 else 1.9)
    for row, (choice, index) in enumerate(choices.items()):
        bands = shock_bands(raw, index, level, _EDGES)
        references = (("Density", logistic.pdf), ("Distribution function", logistic.cdf))
        for panel, band, (name, logit) in zip(axes[2 * row :], bands, references, strict=False):
            panel.plot(band.x, band.mean, color=POSTERIOR, label="Posterior mean")
            pointwise = f"{level_text(level)} pointwise band"
            panel.fill_between(band.x, band.low, band.high, color=BAND, linewidth=0, label=pointwise)
            panel.plot(band.x, logit(band.x), "--", color=LOGIT, label="Logistic")
            panel.set(xlabel=label(f"Shock to “{choice}”"), ylabel=name, xlim=_EDGES[[0, -1]])
            # The spike of a narrow component must not flatten the rest.
            top = min(max(band.high.max(), band.mean.max(), 0.25), 1.0)
            panel.set_ylim(0, 1.03 * top)
            if band.high.max() > 1.03 * top:
                panel.set_title(f"The band peaks at {band.high.max():.1f}", loc="right", fontsize=8)
    legend(figure)
    return figure
