"""Draws bounds against the distance from the logit, and the shocks behind their ends.

`numbers` is the dictionary of `Bounds.to_dict`, and an `entry` is one quantity's part of it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from parddc.report.figures.style import BAND, INK, LOGIT, POSTERIOR, PRIOR, SET, label, legend, panels

GAPS = np.linspace(-12, 12, 241)  # where densities are drawn
_ENDS = {"lower": (POSTERIOR, "--", "v"), "upper": (SET, "-", "^")}  # colour, line style and marker


def _draw_bounds(axes: Axes, numbers: Mapping[str, Any], entry: Mapping[str, Any]) -> None:
    """Draw one quantity's robust and plain bounds, its best fit, and any threshold and breakdown."""
    x, robust = np.sqrt(numbers["distances"]), entry["robust"]
    ends = {end: np.array(robust[end], dtype=float) for end in _ENDS}
    shown = np.array([*ends["lower"], *ends["upper"], *entry["estimate"], entry["threshold"]], dtype=float)
    shown = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    margin = 0.12 * (np.ptp(shown) or abs(shown[0]) or 1.0)
    view = shown.min() - margin, shown.max() + margin
    for (end, values), edge in zip(ends.items(), view, strict=True):
        status = np.array(robust["status"][end])
        values[status == "unbounded"] = edge
        axes.plot(x, np.where(status == "unbounded", np.nan, values), ".-", color=POSTERIOR)
        axes.plot(
            x, np.array(entry[end], dtype=float), ":", color=POSTERIOR, linewidth=1, label="Plain bounds"
        )
        for name, marker in (("unbounded", _ENDS[end][2]), ("unconverged", "x")):
            if (marked := status == name).any():
                axes.plot(
                    x[marked], values[marked], marker, color=INK, clip_on=False, label=name.capitalize()
                )
    axes.fill_between(
        x, ends["lower"], ends["upper"], color=BAND, label=f"Robust {100 * numbers['level']:g}% bounds"
    )
    axes.plot(x, np.array(entry["estimate"], dtype=float), "--", color=POSTERIOR, label="Best fit")
    if x[0] == 0:
        axes.plot(
            [0, 0], [each[0] for each in ends.values()], color=LOGIT, linewidth=3, label="Logit interval"
        )
    if entry["threshold"] is not None:
        axes.axhline(entry["threshold"], color=INK, linewidth=0.7)
    if robust["breakdown"]:
        axes.plot(np.sqrt(robust["breakdown"]), entry["threshold"], "o", color=INK, label="Breakdown")
    axes.set_ylim(view)


def _draw_scale(axes: Axes, numbers: Mapping[str, Any]) -> None:
    """Label the axis of distances, and mark the benchmarks on it.

    Distances lie at their square roots, in which bounds grow about linearly.
    """
    reach, ticks = np.sqrt(max(numbers["distances"])) or 1.0, [numbers["distances"][0]]
    for distance in numbers["distances"]:
        if np.sqrt(distance) - np.sqrt(ticks[-1]) > 0.09 * reach:
            ticks.append(distance)
    axes.set_xticks(np.sqrt(ticks), [f"{distance:g}" for distance in ticks])
    axes.set_xlabel("Distance from the logit")
    for (name, distance), marker in zip(numbers["benchmarks"].items(), "DsP*", strict=False):
        if (x := np.sqrt(distance)) <= reach:
            axes.axvline(x, color=PRIOR, linestyle=":", linewidth=0.6)
            place: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False, "zorder": 4}
            title = f"{name[0].upper()}{name[1:]} ≥ {distance:.2g}"
            axes.plot(x, 0, marker, color=INK, markerfacecolor="white", markersize=5, label=title, **place)


def curves(numbers: Mapping[str, Any], names: list[str]) -> Figure:
    """Draw a panel of bounds for each of these quantities."""
    figure, axes = panels(len(names), 2, 3.0)
    for panel, name in zip(axes, names, strict=True):
        _draw_bounds(panel, numbers, numbers["quantities"][name])
        _draw_scale(panel, numbers)
        panel.set_title(label(name))
    legend(figure)
    return figure


def densities(
    found: Mapping[tuple[str, str], Mapping[str, np.ndarray]], first: str, distance: float
) -> Figure:
    """Draw for each (quantity, choice) the density at each end of that choice's shock less the `first`'s."""
    choices = len({choice for _, choice in found})
    figure, axes = panels(len(found), 3 if choices > 2 else 2, 2.4)
    for panel, ((name, choice), ends) in zip(axes, found.items(), strict=True):
        panel.plot(GAPS, stats.logistic.pdf(GAPS), ":", color=LOGIT, label="Logit")
        for end, density in ends.items():
            title = f"Behind the {end} end at distance {distance:g}"
            panel.plot(GAPS, density, color=_ENDS[end][0], linestyle=_ENDS[end][1], label=title)
        panel.set(
            xlim=(-8, 8), ylim=(0, None), title=label(name, 30), xlabel=label(f"{choice} less {first}", 30)
        )
    legend(figure)
    return figure
