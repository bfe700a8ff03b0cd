"""Draws the posterior of a binary model over its exact identified set."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parddc.inference.diagnostics.predictive import spaced_rows
from parddc.inference.sets.exact import IdentifiedSet
from parddc.report.figures.style import BAND, INK, LOGIT, POSTERIOR, PRIOR, label, legend, panels

_POINTS = 3000  # draws in a scatter plot, at most


def _view(draws: np.ndarray, ends: tuple[float, float]) -> tuple[float, float]:
    """Return an axis's limits, which hold nearly all draws and the set's finite ends."""
    points = [*np.quantile(draws, [0.002, 0.998]), *filter(np.isfinite, ends)]
    margin = 0.06 * (np.ptp(points) or abs(points[0]) or 1.0)
    return min(points) - margin, max(points) + margin


def _draw_set(axes: Axes, found: IdentifiedSet, name: str) -> None:
    """Draw the set's polygon or, if it has none, the finite ends of its intervals."""
    if found.polygon is not None:
        axes.fill(*found.polygon.T, fill=False, edgecolor=INK, linewidth=1.1, label=name, zorder=3)
        return
    for draw_line, parameter in zip((axes.axvline, axes.axhline), found.axes, strict=False):
        for end in filter(np.isfinite, found.intervals[parameter]):
            draw_line(end, color=INK, linewidth=1.1, label=f"Bounds of the {name.lower()}")


def over_identified_set(
    found: IdentifiedSet,
    exact: bool,
    values: Mapping[str, np.ndarray],
    prior: Mapping[str, np.ndarray],
    logit: Mapping[str, float | None],
) -> Figure:
    """Draw the prior and the posterior over the set, which unless `exact` is labelled a plug-in set.

    `values` and `prior` have the draws by parameter, and `logit` its estimates. One parameter gives a
    histogram, and two give a scatter plot.
    """
    sources = {"Prior": prior} if all(name in prior for name in found.axes) else {}
    sources["Posterior"] = values
    figure, axes = panels(len(sources), 2, 2.9, sharex=True, sharey=True)
    views = [_view(values[name], found.intervals[name]) for name in found.axes]
    estimate = [logit.get(name) for name in found.axes]
    for panel, (title, source) in zip(axes, sources.items(), strict=True):
        points = np.column_stack([source[name].ravel() for name in found.axes])
        seen = np.all(
            [(low <= x) & (x <= high) for x, (low, high) in zip(points.T, views, strict=True)], axis=0
        )
        if len(found.axes) == 2:
            x, y = points[spaced_rows(len(points), _POINTS)].T
            colour = PRIOR if title == "Prior" else POSTERIOR
            panel.scatter(
                x, y, 3, colour, alpha=0.35 if len(x) > 1000 else 0.7, linewidths=0, rasterized=True
            )
            panel.set_ylim(views[1])
        else:
            # The heights are a density of all draws, including those that are out of view.
            weights = np.full(len(points), 60 / len(points) / np.ptp(views[0]))
            panel.hist(points[seen, 0], 60, range=views[0], weights=weights[seen], color=BAND)
        _draw_set(panel, found, "Identified set" if exact else "Plug-in identified set")
        if None not in estimate:
            x, y = np.array([*estimate, 0.0])[:2]
            panel.plot(
                x, y, "D", color=LOGIT, mec="white", mew=0.6, label="Logit estimate", zorder=4, clip_on=False
            )
        panel.set_title(f"{title} draws" + ("" if seen.mean() > 0.99 else f" ({seen.mean():.0%} in view)"))
        panel.set(xlabel=label(found.axes[0]), xlim=views[0])
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    axes[0].set_ylabel(label(found.axes[1]) if len(found.axes) == 2 else "Density")
    legend(figure)
    return figure
