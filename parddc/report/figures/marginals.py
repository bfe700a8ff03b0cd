"""Draws one quantity at a time: m, densities with their intervals, curves and paths.

A `quantity` is one entry under "quantities" in `Summary.to_dict`. A `view` is the limits of a horizontal
axis.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from parddc.inference.summaries.curves import CurveValues, PathValues
from parddc.report.figures.style import BAND, INK, LOGIT, POSTERIOR, PRIOR, SET, label, legend, panels
from parddc.report.formats.intervals import SETS, interval, level_text, robust_ends, sets_of

_REACH = 2.0  # the axis goes at most so many times the posterior's width beyond it
_LEAST_FOR_DENSITY = 30  # draws in view
_ROW = 0.19  # of an interval, where the density has a height of 1
_OPEN: dict[str, Any] = {"marker": "o", "markerfacecolor": "white", "markersize": 4, "markeredgewidth": 0.9}
_PLAIN: dict[str, Any] = {"linewidth": 5, "alpha": 0.25, "solid_capstyle": "butt"}


class _Bar(NamedTuple):
    """Describes one interval under a density, with any point estimate and the status of each end."""

    name: str
    colour: str
    ends: Sequence[float] | None
    point: float | None = None
    status: Sequence[str] = ("settled", "settled")
    plain: Sequence[float] | None = None  # if `ends` are robust


def components(m: np.ndarray, prior: np.ndarray) -> Figure:
    """Draw the posterior of the number of components, against its prior P(1), P(2), ..."""
    figure, (axes,) = panels(1, 1, 2.3)
    shares = np.bincount(m.ravel().astype(int), minlength=len(prior) + 1)[1:] / m.size
    shown = min(len(prior), np.flatnonzero(np.maximum(shares, prior) >= 0.001).max() + 2)
    counts = np.arange(1, shown + 1)
    axes.bar(counts - 0.2, shares[:shown], 0.4, color=POSTERIOR, label="Posterior")
    axes.bar(counts + 0.2, prior[:shown], 0.4, color="#CCCCCC", label="Prior")
    axes.set(xlabel="Number of mixture components, $m$", ylabel="Probability", xlim=(0.4, shown + 0.6))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    legend(figure)
    return figure


def density(draws: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a kernel estimate from `low` to `high`, which integrates to the share of draws there.

    The result is a grid and the heights there. If nearly all draws lie elsewhere, it is flat. It is None if
    there are too few draws, or if they do not vary.
    """
    from arviz_stats.base import array_stats

    finite = draws[np.isfinite(draws)]
    inside = (finite[(low <= finite) & (finite <= high)] - low) / (high - low)
    if len(inside) < _LEAST_FOR_DENSITY and len(finite) >= 10 * _LEAST_FOR_DENSITY:  # most lie elsewhere
        return np.array([low, high]), np.full(2, len(inside) / len(finite) / (high - low))
    if len(inside) < _LEAST_FOR_DENSITY or np.ptp(inside) < 1e-9:
        return None
    grid, heights, _ = array_stats.kde(inside, bw="silverman")
    return low + grid * (high - low), heights * len(inside) / len(finite) / (high - low)


def _robust(bar: _Bar, entry: Mapping[str, Any]) -> _Bar:
    """Return the bar with the robust interval of `entry` around its own, if there is one."""
    if not (ends := interval(robust_ends(entry))):
        return bar
    status = ["unbounded" if np.isinf(end) else own for end, own in zip(ends[:2], bar.status, strict=True)]
    return bar._replace(ends=ends[:2], status=status, plain=bar.ends)


def _bars(quantity: Mapping[str, Any]) -> list[_Bar]:
    """Return a quantity's logit interval, posterior interval, ellipsoid set and likelihood set."""
    logit, sets = quantity["logit"] or {}, sets_of(quantity)
    ends = interval(logit.get("ci"))
    status = ["unbounded" if end is None else "settled" for end in logit.get("ci") or ()]
    ellipsoid, likelihood = (
        _Bar(kind.title(), SET, sets.get(kind), None, sets["status"][kind] if sets else ()) for kind in SETS
    )
    return [
        _robust(_Bar("Logit", LOGIT, ends[:2] if ends else None, logit.get("estimate"), status), logit),
        _robust(_Bar("Posterior", POSTERIOR, quantity["hpd"], quantity["mean"]), quantity),
        ellipsoid,
        _robust(likelihood, sets),
    ]


def _view(draws: np.ndarray, bars: list[_Bar]) -> tuple[float, float]:
    """Return limits that hold the posterior, and the intervals unless they would squeeze it into a spike."""
    low, high = np.quantile(draws, [0.005, 0.995])
    for bar in (bar for bar in bars if bar.name == "Posterior" and bar.ends):
        low, high = np.array([min(low, *bar.ends or ()), max(high, *bar.ends or ())])
    width = (high - low) or np.ptp(draws) or abs(low) or 1.0
    ends = [end for bar in bars if bar.ends for end in bar.ends if end is not None]
    ends += [bar.point for bar in bars if bar.point is not None]
    ends = np.clip([low, high, *ends], low - _REACH * width, high + _REACH * width).tolist()
    margin = 0.05 * max(np.ptp(ends), width)
    return min(ends) - margin, max(ends) + margin


def _draw_bar(axes: Axes, bar: _Bar, y: float, view: tuple[float, float]) -> set[str]:
    """Draw an interval at the height `y`, and return the statuses of the ends that were drawn.

    An end that is unbounded or out of view is an arrow. Otherwise it is a tick if its search has settled, and
    an open circle if not.
    """
    if bar.point is not None:
        axes.plot(bar.point, y, "o", color=bar.colour, markersize=4)
    if not bar.ends:
        text = "not available" if bar.point is None else ""
        axes.text(sum(view) / 2, y, text, ha="center", va="center", fontsize=8, color=PRIOR, style="italic")
        return set()
    inset = 0.015 * (view[1] - view[0])
    shown = np.clip(bar.ends, view[0] + inset, view[1] - inset)
    axes.plot(shown, [y, y], color=bar.colour, linewidth=1.5, solid_capstyle="butt", zorder=1)
    if bar.plain:
        axes.plot(np.clip(bar.plain, *view), [y, y], color=bar.colour, zorder=0, **_PLAIN)
    for side, (x, end, status) in enumerate(zip(shown, bar.ends, bar.status, strict=True)):
        if x != end or status == "unbounded":
            rightwards = end > x if x != end else side == 1
            fill = bar.colour if status == "settled" else "white"
            axes.plot(x, y, ">" if rightwards else "<", color=bar.colour, mfc=fill, markersize=4.5, mew=0.9)
            text = "unbounded" if status == "unbounded" else f"{end:.3g}".replace("-", "−")
            place: dict[str, Any] = {"ha": "right" if rightwards else "left", "va": "bottom", "fontsize": 7}
            axes.annotate(text, (x, y), (-5 if rightwards else 5, 0.5), textcoords="offset points", **place)
        elif status == "settled":
            axes.plot(x, y, "|", color=bar.colour, markersize=6, markeredgewidth=1.2)
        else:
            axes.plot(x, y, color=bar.colour, **_OPEN)
    return set(bar.status)


def _marginal(axes: Axes, draws: np.ndarray, prior: np.ndarray, quantity: Mapping[str, Any]) -> set[str]:
    """Draw one quantity's densities above its intervals, and return the statuses of their ends."""
    # A quantity with neither a logit estimate nor sets shows only its posterior interval.
    bars = _bars(quantity) if quantity["logit"] or quantity["identified_set"] else _bars(quantity)[1:2]
    view = _view(draws, bars)
    curves = density(draws, *view), density(prior, *view)
    top = max((curve[1].max() for curve in curves if curve), default=1.0)
    if curves[0]:
        top = min(top, 3 * curves[0][1].max())  # a spike in the prior must not flatten the posterior
        axes.fill_between(curves[0][0], curves[0][1] / top, color=BAND, linewidth=0)
        axes.plot(curves[0][0], curves[0][1] / top, color=POSTERIOR, label="Posterior density")
    elif np.ptp(draws) == 0:
        axes.vlines(draws[0], 0, 1, color=POSTERIOR)
    if curves[1]:
        axes.plot(curves[1][0], curves[1][1] / top, "--", color=PRIOR, linewidth=1, label="Prior density")
    axes.axhline(0, color=PRIOR, linewidth=0.4)
    rows = -_ROW * np.arange(1, len(bars) + 1)
    kinds = [_draw_bar(axes, bar, y, view) for bar, y in zip(bars, rows, strict=True)]
    axes.set_yticks(rows, [bar.name for bar in bars])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.set(xlim=view, ylim=(-_ROW * (len(SETS) + 2.8), 1.05))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    return set().union(*kinds)


def marginals(
    values: Mapping[str, np.ndarray], prior: Mapping[str, np.ndarray], summary: Mapping[str, Any]
) -> Figure:
    """Draw each quantity's posterior and prior density, above its logit interval, HPD interval and sets."""
    figure, axes = panels(len(values), 2, 2.15, gridspec_kw={"wspace": 0.06, "hspace": 0.06})
    kinds: set[str] = set()
    for panel, (name, draws) in zip(axes, values.items(), strict=True):
        kinds |= _marginal(panel, draws.ravel(), prior.get(name, np.empty(0)), summary["quantities"][name])
        panel.set_xlabel(label(name))
    title = f"{level_text(summary['level'])} interval or set"
    entries: dict[str, Any] = {title: Line2D([], [], color=INK, linewidth=1.5)}
    if any(summary["quantities"][name]["robust"] for name in values):
        entries["Plain, where the line is robust"] = Line2D([], [], color=INK, **_PLAIN)
    if "unsettled" in kinds:
        entries["Furthest value found"] = Line2D([], [], color=INK, linestyle="", **_OPEN)
    legend(figure, entries)
    return figure


def curves(found: Sequence[CurveValues], level: float) -> Figure:
    """Draw outcomes along one parameter: the posterior mean, its band, and the logit."""
    figure, axes = panels(len(found), 2, 2.5)
    for panel, curve in zip(axes, found, strict=True):
        band = f"{'Robust' if curve.robust else 'Plain'} {level_text(level)} interval"
        panel.plot(curve.x, curve.mean, "o-", color=POSTERIOR, markersize=3, label="Posterior mean")
        panel.fill_between(curve.x, curve.lower, curve.upper, color=BAND, linewidth=0, label=band)
        if np.isfinite(curve.logit).any():
            panel.plot(curve.x, curve.logit, "--", color=LOGIT, label="Logit")
        axis = curve.label.replace("multiple", "Multiple", 1).replace("amount added", "Amount added", 1)
        panel.set(xlabel=label(axis), ylabel=label(curve.outcome, 30), title=label(curve.name))
    legend(figure)
    return figure


def _draw_path(axes: Axes, path: CurveValues, colour: str, name: str, level: float) -> None:
    """Draw the posterior mean in its band."""
    axes.fill_between(path.x, path.lower, path.upper, color=colour, alpha=0.2, linewidth=0)
    band = f"{'robust' if path.robust else 'plain'} {level_text(level)} band"
    axes.plot(
        path.x,
        path.mean,
        "o-",
        color=colour,
        markersize=3 if len(path.x) <= 25 else 0,
        label=f"{name}, with {band}",
    )
    axes.set_xlabel(path.label.capitalize())
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))


def paths(found: Sequence[PathValues], level: float) -> Figure:
    """Draw outcomes over time. Under a counterfactual, the two paths stand beside their difference."""
    figure, axes = panels(sum(1 + bool(path.change) for path in found), 2, 2.5)
    remaining = iter(axes)
    for baseline, changed, change in sorted(found, key=lambda path: not path.change):
        last = next(remaining)
        _draw_path(last, baseline, PRIOR if changed else POSTERIOR, "Baseline" if changed else "Mean", level)
        last.set_ylabel(label(baseline.outcome, 30))
        if changed and change:
            _draw_path(last, changed, POSTERIOR, "Counterfactual", level)
            last.set_title(label(changed.name))
            last = next(remaining)
            last.axhline(0, color=PRIOR, linewidth=0.6)
            _draw_path(last, change, POSTERIOR, "Counterfactual", level)
            last.set(ylabel="Change from the baseline", title=label(changed.name))
        if np.isfinite((shown := change or baseline).logit).any():
            last.plot(shown.x, shown.logit, "--", color=LOGIT, label="Logit")
    legend(figure)
    return figure
