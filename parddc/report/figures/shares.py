"""Draws observed against predicted shares of choices: along variables, in bins, and by state.

The means of measurements are drawn along variables in the same way.

A *series* is one `Shares`: the observed and fitted shares in some groups of rows, with a predictive interval
from `low` to `high` for each. A variable is *decisive* if it all but decides the choice.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from parddc.errors import InputError
from parddc.inference.diagnostics.predictive import PredictiveCheck
from parddc.inference.predictions.fit_groups import FitGroups, Shares
from parddc.report.figures.share_axes import is_uncertain, match_share_axis, set_share_axis
from parddc.report.figures.style import (
    BAND,
    CHAINS,
    INK,
    LOGIT,
    POSTERIOR,
    PRIOR,
    STYLE,
    label,
    legend,
    panels,
)
from parddc.report.formats.intervals import level_text
from parddc.support.checks import check_level
from parddc.support.words import quoted

MOST_PANELS = 96
MOST_CATEGORIES = 12
_MOST_COLUMNS = 4
_MOST_BARS = 4  # numbers with no more values than this are drawn as categories
_MOST_SHAPES = 2000  # points, beyond which a vector file is slow to open
_LINE = 80  # characters across a figure
_MARKERS = "osD^"  # so that the groups of a pair differ on a grey printer too

Variable = str | tuple[str, str]  # the second of a pair divides the rows
Scale = Callable[[Axes, Sequence[Shares]], tuple[float, float] | None]  # as `set_share_axis` is


class SharePanel(NamedTuple):
    """Holds one choice along one variable. `series` has its shares by the label of a second variable."""

    variable: str
    title: str
    series: dict[str, Shares]


def shown_choices(choices: Sequence[str]) -> range:
    """Return the choices to draw. Of two, one says it all."""
    return range(1, 2) if len(choices) == 2 else range(len(choices))


def choice_title(choices: Sequence[str], choice: int, width: int) -> str:
    """Return a panel's title, which is the bare name if some choice's is long."""
    fits = max(map(len, choices)) + len("Choice “”") <= width
    return label(f"Choice “{choices[choice]}”" if fits else choices[choice], width)


def _draw_observed(
    axes: Axes, x: np.ndarray, shares: Shares, limits: tuple[float, float] | None, colour: str, marker: str
) -> None:
    """Draw the observed shares. On an axis of log odds, those of 0 and 1 are triangles at its ends."""
    inside = is_uncertain(shares.observed) if limits else np.ones(len(x), bool)
    axes.plot(
        x[inside], shares.observed[inside], marker, color=colour, markersize=3, label="Observed", zorder=3
    )
    for end, is_there, sign in zip(
        limits or (), (shares.observed < 0.5, shares.observed > 0.5), "v^", strict=False
    ):
        if (off := is_there & ~inside & is_uncertain(shares.fitted)).any():
            keywords: dict[str, Any] = {
                "color": colour,
                "markersize": 4,
                "markerfacecolor": "white",
                "clip_on": False,
            }
            axes.plot(x[off], np.full(off.sum(), end), sign, label="_off the scale", zorder=3, **keywords)


def _taken(shares: Shares, kept: np.ndarray) -> Shares:
    positions = None if shares.positions is None else shares.positions[kept]
    return Shares([shares.labels[i] for i in kept], positions, *(part[kept] for part in shares[2:]))


def _categories(series: Sequence[Shares]) -> list[str] | None:
    """Return the labels along the axis, in order, or None if it is to be one of numbers.

    Only the commonest are kept. A number with few values counts as a category.
    """
    sizes: dict[str, float] = {}
    places: dict[str, Any] = {}
    for shares in series:
        for index, name in enumerate(shares.labels):
            sizes[name] = sizes.get(name, 0.0) + shares.observations[index]
            places.setdefault(name, index if shares.positions is None else shares.positions[index])
    if series[0].positions is not None and len(sizes) > _MOST_BARS:
        return None
    return sorted(sorted(sizes, key=lambda name: -sizes[name])[:MOST_CATEGORIES], key=places.__getitem__)


def _is_crowded(names: Sequence[str] | None, columns: int) -> bool:
    """Return whether the categories' names do not fit side by side."""
    return names is not None and len(names) * max(map(len, names)) > _LINE / max(columns, 2)


def _draw_panel(axes: Axes, panel: SharePanel, columns: int, limits: tuple[float, float] | None) -> None:
    """Draw each series' predictive intervals as bars, with its fitted and observed shares over them.

    The figure has so many `columns` of panels. `limits` are those of the vertical axis, if that shows log
    odds.
    """
    series = list(panel.series.values())
    names = _categories(series)
    if names:
        spacing = 1.0
    else:
        spots = [shares.positions for shares in series if shares.positions is not None]
        longest = max(spots, key=len)
        spacing = min(np.median(np.diff(longest)), np.ptp(longest) / 8) if len(longest) > 1 else 1.0
    width = (0.5 if names and len(series) == 1 else 0.7) * spacing / len(series)
    for index, shares in enumerate(series):
        if names:
            shares = _taken(shares, np.flatnonzero(np.isin(shares.labels, names)))
        x = np.array([names.index(name) for name in shares.labels]) if names else np.asarray(shares.positions)
        x = x + width * (index - (len(series) - 1) / 2)
        low, high, fitted = shares.low, shares.high, shares.fitted
        if limits:  # a choice that is certain or not available has no log odds
            low, high, fitted = np.where(is_uncertain(fitted), np.clip([low, high, fitted], *limits), np.nan)
        colour, is_alone = CHAINS[index], len(series) == 1
        axes.bar(x, high - low, width, low, color=BAND if is_alone else colour, alpha=1 if is_alone else 0.25)
        if names or len(x) == 1:
            axes.hlines(fitted, x - width / 2, x + width / 2, color=colour)
        else:
            axes.plot(x, fitted, color=colour)
        _draw_observed(axes, x, shares, limits, INK if is_alone else colour, _MARKERS[index])
    axes.use_sticky_edges = False
    if names:
        short = [label(name if len(name) <= 16 else f"{name[:7]}…{name[-7:]}") for name in names]
        axes.set_xticks(range(len(names)), short)
        if _is_crowded(names, columns):
            axes.tick_params(axis="x", labelrotation=90, labelsize=7.5)
    else:
        # Ticks are whole numbers if the positions lie, on average, at least one apart.
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=bool(np.ptp(longest) >= len(longest) - 1.001)))
    is_cut = len({name for shares in series for name in shares.labels}) > len(names or ()) > 0
    title = f"{panel.variable}, the {MOST_CATEGORIES} commonest" if is_cut else panel.variable
    axes.set_xlabel(label(title, 24))


def _finish(
    figure: Figure,
    axes: Sequence[Axes],
    columns: int,
    level: float,
    entries: dict[str, Any],
    quantity: str = "Share of choices",
) -> None:
    """Name the vertical axes after `quantity`, and add a legend of `entries` and of what all panels share."""
    for first in range(0, len(axes), columns):
        row = axes[first : first + columns]
        is_mixed = len({each.get_yscale() for each in row}) > 1
        for each in row if is_mixed else row[:1]:
            each.set_ylabel("Share, logit scale" if each.get_yscale() == "logit" else quantity)
    if any(line.get_label() == "_off the scale" for each in axes for line in each.lines):
        entries["None or all"] = Line2D([], [], color=INK, ls="", marker="v", markersize=4, mfc="white")
    entries["Observed"] = Line2D([], [], color=INK, ls="", marker="o", markersize=3)
    legend(figure, entries | {f"{level_text(level)} predictive interval": Patch(color=BAND)})


def checked_variables(given: Any) -> list[Variable]:
    """Return one name, one pair in a tuple, or a list of either, as a list."""
    variables = given if isinstance(given, list) else [given]
    for variable in variables:
        is_pair = isinstance(variable, tuple | list) and len(variable) == 2
        if not all(isinstance(name, str) for name in (variable if is_pair else [variable])):
            raise InputError(
                f'Name a variable, a pair such as ("age", "worked"), or a list, not {quoted(variable)}.'
            )
    return [variable if isinstance(variable, str) else (variable[0], variable[1]) for variable in variables]


def usual_variables(groups: FitGroups) -> list[Variable]:
    """Return what a figure shows by default: each variable, within the values of any that is decisive."""
    decisive = groups.decisive
    return [(name, decisive) if decisive else name for name in groups.usual_variables if name != decisive]


def _split(groups: FitGroups, variable: Variable) -> tuple[str, Sequence[tuple[str, np.ndarray | None]]]:
    """Return the variable along the axis, and the label and mask of each group that is drawn apart."""
    if isinstance(variable, str):
        return variable, [("", None)]
    return variable[0], groups.splits(variable[1])


def _panels_of(groups: FitGroups, variable: Variable, level: float) -> list[SharePanel]:
    """Return a variable's panels. The groups of a pair get their own if there is room, and else share one."""
    choices, shown = groups.model.choices, shown_choices(groups.model.choices)
    name, splits = _split(groups, variable)
    found, width = [], _LINE // min(max(len(shown) * len(splits), 2), _MOST_COLUMNS)
    for choice in shown:
        series = {key: shares for key, rows in splits if (shares := groups.along(name, choice, level, rows))}
        if len(shown) == 1 and len(splits) > 1:
            titles = {key: label(f"“{choices[choice]}”, at {key}", width) for key in series}
            found += [SharePanel(name, titles[key], {"": shares}) for key, shares in series.items()]
        elif series:
            found.append(SharePanel(name, choice_title(choices, choice, width), series))
    return found


def _check_options(level: float, log_odds: Any) -> None:
    check_level(level)
    if not isinstance(log_odds, bool | None):
        raise InputError(f"log_odds must be True, False or None, not {quoted(log_odds)}.")


def _grid(
    rows: Sequence[Sequence[SharePanel]], level: float, scale: Scale, quantity: str = "Share of choices"
) -> Figure:
    """Draw each variable's panels, on a row of their own if they suit one.

    `rows` has the panels by variable. `scale` sets up a panel's vertical axis, and `quantity` names it.
    """
    drawn = [panel for row in rows for panel in row]
    if not drawn:
        raise InputError("There is no variable to draw the fit along. Name one.")
    if len(drawn) > MOST_PANELS:
        raise InputError(
            f"A figure holds at most {MOST_PANELS} panels, not {len(drawn)}. Name fewer variables."
        )
    is_grid = len(set(map(len, rows))) == 1 and 1 < len(rows[0]) <= _MOST_COLUMNS
    columns = 3 if len(drawn) % 3 == 0 or len(drawn) > 4 else 2
    if is_grid:
        columns = len(rows[0])
    crowded = any(_is_crowded(_categories(list(panel.series.values())), columns) for panel in drawn)
    figure, axes = panels(len(drawn), columns, (2.5 if len(drawn) <= columns else 1.8) + 0.4 * crowded)
    entries: dict[str, Any] = {}
    for index, (each, panel) in enumerate(zip(axes, drawn, strict=True)):
        _draw_panel(each, panel, columns, scale(each, list(panel.series.values())))
        if index < columns or panel.title != drawn[index - columns].title:
            each.set_title(panel.title)
        for number, key in enumerate(panel.series):
            marker = _MARKERS[number] if key else ""
            entries[label(key or "Fitted")] = Line2D(
                [], [], color=CHAINS[number], marker=marker, markersize=3
            )
    _finish(figure, axes, columns, level, entries, quantity)
    return figure


@matplotlib.rc_context(STYLE)
def along_variables(groups: FitGroups, given: Any, level: float, log_odds: bool | None) -> Figure:
    """Draw each choice's observed and predicted shares along these variables, or along the usual ones."""
    _check_options(level, log_odds)
    variables = usual_variables(groups) if given is None else checked_variables(given)
    rows = [_panels_of(groups, variable, level) for variable in variables]
    room = int(np.count_nonzero(np.cumsum([len(row) for row in rows]) <= MOST_PANELS))
    if given is None and room < len(rows):
        logging.getLogger("parddc").info("The figure has the first %d of %d variables.", room, len(rows))
        rows = rows[: max(room, 1)]
    return _grid(rows, level, partial(set_share_axis, log_odds=log_odds))


@matplotlib.rc_context(STYLE)
def measured_values(groups: FitGroups, name: str | None, given: Any, level: float) -> Figure:
    """Draw a measurement's observed and predicted means along variables, among the rows that have a value."""
    check_level(level)
    measurement, rows = groups.measurement(name), []
    for variable in groups.usual_variables if given is None else checked_variables(given):
        first, splits = _split(groups, variable)
        means = {key: groups.means_along(measurement, first, level, within) for key, within in splits}
        if series := {key: found for key, found in means.items() if found}:
            rows.append([SharePanel(first, "", series)])
    return _grid(rows, level, lambda axes, series: None, label(f"Mean of {measurement.name}", 24))


@matplotlib.rc_context(STYLE)
def calibration(groups: FitGroups, level: float, log_odds: bool | None) -> Figure:
    """Draw each choice's observed share against its predicted one, in bins of rows with like predictions."""
    _check_options(level, log_odds)
    choices = groups.model.choices
    binned = {
        choice: shares for choice in shown_choices(choices) if (shares := groups.calibration(choice, level))
    }
    if not binned:
        raise InputError("Every choice in these rows is certain, so there is no calibration to draw.")
    columns = 2 if len(binned) == 4 else 3
    figure, axes = panels(len(binned), columns, 2.8 if len(binned) == 1 else 2.3)
    for each, (choice, shares) in zip(axes, binned.items(), strict=True):
        limits = set_share_axis(each, [shares], log_odds)
        low, high, fitted = (
            np.clip(part, *limits or (0, 1)) for part in (shares.low, shares.high, shares.fitted)
        )
        each.vlines(fitted, low, high, color=BAND, linewidth=4)
        each.plot(fitted, fitted, color=POSTERIOR, linewidth=0.8)
        _draw_observed(each, fitted, shares, limits, INK, "o")
        match_share_axis(each, limits)
        each.set(xlabel="Predicted probability", title=choice_title(choices, choice, 28))
    _finish(figure, axes, columns, level, {"Exact fit": Line2D([], [], color=POSTERIOR, linewidth=0.8)})
    return figure


@matplotlib.rc_context(STYLE)
def by_state(check: PredictiveCheck, choices: Sequence[str], log_odds: bool | None) -> Figure:
    """Draw a point for each state: the observed share of a choice against its fitted probability."""
    _check_options(check.level, log_odds)
    shown, states = shown_choices(choices), check.by_state
    sizes = states.observations
    figure, axes = panels(len(shown), 2 if len(shown) == 4 else 3, 2.8 if len(shown) == 1 else 2.3)
    areas = 4 + 50 * sizes / sizes.max() * min(1, 8 / np.sqrt(len(sizes)))
    least = 12 if len(sizes) <= _MOST_SHAPES else 0  # so that a small state that is missed still shows
    interval = f"{level_text(check.level)} predictive interval"
    for each, choice in zip(axes, shown, strict=True):
        parts = (states.observed, states.fitted, states.low, states.high)
        shares = Shares(states.labels, None, sizes, *(part[:, choice] for part in parts))
        # The slack is for fractional counts, which simulated whole counts cannot equal.
        slack = 1e-6 + (0 if check.whole_counts else 0.5 / sizes)
        outside = (shares.observed < shares.low - slack) | (shares.observed > shares.high + slack)
        limits = set_share_axis(each, [shares], log_odds)
        match_share_axis(each, limits)
        x, y = (np.clip(part, *limits or (0, 1)) for part in (shares.fitted, shares.observed))
        for rows, colour, marker, name in (
            (~outside, POSTERIOR, "o", "Inside"),
            (outside, LOGIT, "D", "Outside"),
        ):
            if rows.any():
                style: dict[str, Any] = {"marker": marker, "alpha": 0.6, "linewidths": 0, "clip_on": False}
                style |= {"rasterized": rows.sum() > _MOST_SHAPES, "label": f"{name} {interval}"}
                each.scatter(x[rows], y[rows], np.maximum(areas, least * outside)[rows], colour, **style)
        ends = [x.min(), x.max()]
        each.plot(ends, ends, color=PRIOR, linewidth=0.7, linestyle="--", zorder=0, label="Exact fit")
        each.set(xlabel="Fitted probability", title=choice_title(choices, choice, 28))
        each.set_ylabel("Observed, logit scale" if limits else "Observed share")
    legend(figure)
    return figure
