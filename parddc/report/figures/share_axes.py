"""Scales an axis of shares: as an ordinary one, or as one of log odds where choices are rare."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator
from scipy.special import expit, logit

from parddc.inference.predictions.fit_groups import Shares

RARE = 0.03  # a share below this, or as near to 1, lies within a marker's width of the end of a full axis
_RARE_PART = 0.25  # of a panel's observations, which must be in such groups for it to show log odds
_MOST_TICKS = 5


def is_uncertain(shares: np.ndarray) -> np.ndarray:
    """Return which shares have finite log odds, beyond rounding."""
    return (shares > 1e-12) & (shares < 1 - 1e-12)


def _needs_log_odds(series: Sequence[Shares]) -> bool:
    """Return whether many of the observations are in groups whose fitted share is near 0 or 1."""
    fitted = np.concatenate([shares.fitted for shares in series])
    sizes = np.concatenate([shares.observations for shares in series]) * is_uncertain(fitted)
    return bool(sizes @ (np.minimum(fitted, 1 - fitted) < RARE) > _RARE_PART * sizes.sum())


def _log_odds_limits(series: Sequence[Shares]) -> tuple[float, float] | None:
    """Return limits that hold every share but those of 0 and 1. Groups of no weight to speak of set none."""
    parts = []
    for shares in series:
        # A fitted share far below one choice in the group could not show in any sample.
        least = 0.01 / np.maximum(shares.observations, 1)
        fitted = np.clip(shares.fitted, least, 1 - least)[is_uncertain(shares.fitted)]
        parts += [shares.observed, fitted, shares.low, shares.high]
    values = np.concatenate(parts)
    if not (odds := logit(values[is_uncertain(values)])).size:
        return None
    margin = max(0.12 * np.ptp(odds), 0.1)
    return expit(odds.min() - margin), expit(odds.max() + margin)


def _percent(share: float, _: Any = None) -> str:
    return np.format_float_positional(100 * share, precision=8, trim="-") + "%"


def _tick_log_odds(axis: Axis, low: float, high: float) -> None:
    """Mark round percentages on an axis of log odds: the roundest that are not crowded."""
    small = [first * 10.0**-power for first in (1, 5, 2, 3, 4, 7, 1.5, 6, 8) for power in range(1, 10)]
    candidates = [0.5, *(share for each in small if each < 0.5 for share in (each, 1 - each))]
    room = (logit(high) - logit(low)) / (_MOST_TICKS + 1)
    ticks: list[float] = []
    for share in candidates:
        # Shares of none or all are drawn at the ends, so no tick may seem to give them a value.
        is_inside = logit(low) + room / 4 <= logit(share) <= logit(high) - room / 4
        if is_inside and all(abs(logit(share) - logit(tick)) >= room for tick in ticks):
            ticks.append(share)
    axis.set_major_locator(FixedLocator(sorted(ticks)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_percent))


def set_share_axis(axes: Axes, series: Sequence[Shares], log_odds: bool | None) -> tuple[float, float] | None:
    """Scale the vertical axis. Return its limits if it shows log odds."""
    wanted = _needs_log_odds(series) if log_odds is None else log_odds
    if wanted and (limits := _log_odds_limits(series)):
        axes.set(yscale="logit", ylim=limits)
        _tick_log_odds(axes.yaxis, *limits)
        return limits
    axes.use_sticky_edges = False
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
    axes.yaxis.set_major_formatter(FuncFormatter(_percent))
    return None


def match_share_axis(axes: Axes, limits: tuple[float, float] | None) -> None:
    """Give the horizontal axis the scale that `set_share_axis` gave the vertical one."""
    if limits:
        axes.set(xscale="logit", xlim=limits)
        _tick_log_odds(axes.xaxis, *limits)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        axes.xaxis.set_major_formatter(FuncFormatter(_percent))
