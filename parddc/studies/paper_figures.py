"""Draws the paper's figures, with the true values marked."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from parddc.inference.diagnostics.predictive import spaced_rows
from parddc.inference.sets.exact import exact_identified_set
from parddc.inference.summaries.posterior import Posterior
from parddc.likelihood.solver import solve
from parddc.report.figures.style import INK, LOGIT, POSTERIOR, PRIOR, STYLE, legend, panels
from parddc.running.run import Run
from parddc.store.folder import RunFolder
from parddc.studies import illness
from parddc.studies.paper import BUS, BUS_THETA

_POINTS = 4000  # draws in a scatter plot, at most
_VIEW = np.array([[-5, 40], [-0.026, 0.002]])  # the limits of theta0 and theta1


def bus_figure(runs: Mapping[int, RunFolder]) -> Figure:
    """Draw the prior, and the posterior for each sample size, over the exact identified set."""
    polygon = exact_identified_set(BUS, solve(BUS, BUS_THETA).ccp).polygon
    assert polygon is not None
    sources = {"Prior": Posterior(next(iter(runs.values()))).prior}
    sources |= {f"Posterior, $N = {n}$": Posterior(folder).values for n, folder in runs.items()}
    with matplotlib.rc_context(STYLE):
        figure, axes = panels(len(sources), len(sources), 2.5, sharex=True, sharey=True)
        for panel, (title, values) in zip(axes, sources.items(), strict=True):
            points = np.column_stack([values[name].ravel() for name in BUS_THETA])
            seen = ((_VIEW[:, 0] <= points) & (points <= _VIEW[:, 1])).all(axis=1).mean()
            x, y = points[spaced_rows(len(points), _POINTS)].T
            panel.scatter(x, y, 2, PRIOR if title == "Prior" else POSTERIOR, alpha=0.4, lw=0, rasterized=True)
            panel.fill(*polygon.T, fill=False, edgecolor=INK, linewidth=1, label="Identified set", zorder=3)
            panel.plot(
                *BUS_THETA.values(), "D", color=LOGIT, mec="white", ms=5, label="Logit value", zorder=4
            )
            panel.set_title(title + ("" if seen > 0.99 else f" ({seen:.0%} in view)"))
            panel.set(xlabel=r"$\theta_0$", xlim=_VIEW[0], ylim=_VIEW[1])
        axes[0].set_ylabel(r"$\theta_1$")
        legend(figure)
    return figure


def _with_truth(figure: Figure, truth: list[float]) -> Figure:
    """Mark each panel's true value."""
    with matplotlib.rc_context(STYLE):
        for panel, value in zip(figure.axes, truth, strict=True):
            panel.axvline(value, color=INK, linewidth=0.8, linestyle=":")
            place = panel.get_xaxis_transform()
            panel.text(value, 1.01, "true", transform=place, ha="center", va="bottom", fontsize=8)
    return figure


def save_figures(out: Path, bus: Mapping[int, RunFolder], ill: Mapping[tuple[str, str], RunFolder]) -> None:
    """Write every figure as a PDF file."""
    out.mkdir(exist_ok=True)
    bus_figure(bus).savefig(out / "bus.pdf")
    for n, folder in bus.items():
        Run(folder).figures.traces().savefig(out / f"bus-n{n}-traces.pdf")
    for (shocks, prior), folder in ill.items():
        figures, truth = Run(folder).figures, illness.true_values(shocks)
        drawn = {
            "outcomes": _with_truth(figures.outcomes(illness.OUTCOMES), [truth[n] for n in illness.OUTCOMES])
        }
        if prior == "main":
            names = illness.MODEL.parameters
            drawn["parameters"] = _with_truth(figures.parameters(names), [truth[name] for name in names])
            drawn |= {"components": figures.components(), "traces": figures.traces()}
        for name, figure in drawn.items():
            figure.savefig(out / f"illness-{shocks}-{prior}-{name}.pdf")
