"""Draws how the sampler did: traces, ranks and the tempering ladder."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.stats import rankdata

from parddc.inference.diagnostics.convergence import Convergence
from parddc.inference.diagnostics.predictive import spaced_rows
from parddc.report.figures.style import CHAINS, INK, POSTERIOR, label, legend, panels
from parddc.sampler.tempering.statistics import LadderStatistics

_TRACE_POINTS = 1000  # of each chain, at most
_RANK_BINS = 20


def rank_shares(values: np.ndarray) -> np.ndarray:
    """Return the share of each chain's draws in each twentieth of all draws, as an array (chain, bin).

    Ties, of which m has many, are broken at random, or chains that agree would not look uniform.
    """
    order = np.random.default_rng(0).permutation(values.size)
    ranks = np.empty(values.size, dtype=int)
    ranks[order] = rankdata(values.ravel()[order], method="ordinal") - 1
    bins = (ranks * _RANK_BINS // values.size).reshape(values.shape)
    return np.array([np.bincount(chain, minlength=_RANK_BINS) for chain in bins]) / values.shape[1]


def _shown_chains(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return all chains or, of many, those whose ranks are furthest from uniform in any quantity."""
    gaps = np.max([np.abs(rank_shares(v) - 1 / _RANK_BINS).sum(axis=1) for v in values.values()], axis=0)
    return np.sort(np.argsort(-gaps, kind="stable")[: len(CHAINS)])


def _ranks(axes: Axes, shares: np.ndarray, found: Convergence) -> None:
    """Draw one histogram of ranks for each chain, one under another, with R-hat and ESS above them.

    `shares` is (chain, bin). The dashed lines mark the height of uniform ranks.
    """
    top = max(shares.max(), 1.6 / _RANK_BINS) * 1.08
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    for row, (chain, colour) in enumerate(zip(shares, CHAINS, strict=False)):
        axes.stairs(chain / top - row, edges, baseline=-row, fill=True, color=colour, alpha=0.75, linewidth=0)
        axes.axhline(1 / _RANK_BINS / top - row, color=INK, linewidth=0.5, linestyle=(0, (3, 2)))
    axes.set(xlim=(0, 1), ylim=(1 - len(shares), 1), yticks=[])
    axes.spines["left"].set_visible(False)
    measured = rf"$\hat R$ = {found.rhat:.3f}, ESS = {min(found.ess_bulk, found.ess_tail):,.0f}"
    axes.set_title(found.verdict if np.isnan(found.rhat) else measured, loc="right", fontsize=9)


def traces(values: Mapping[str, np.ndarray], diagnostics: Mapping[str, Convergence]) -> Figure:
    """Draw a row for each quantity: its draws in order, and a histogram of each chain's ranks."""
    figure, axes = panels(2 * len(values), 2, 1.25, width_ratios=(2, 1), sharex="col")
    chains = _shown_chains(values)
    for (name, draws), left, right in zip(values.items(), axes[::2], axes[1::2], strict=True):
        rows = spaced_rows(draws.shape[1], _TRACE_POINTS)
        for chain, colour in zip(chains, CHAINS, strict=False):
            left.plot(rows, draws[chain, rows], color=colour, linewidth=0.35, alpha=0.7, rasterized=True)
        left.set_title(label(name, 60), loc="left")
        left.yaxis.set_major_locator(MaxNLocator(4, integer=name == "m", min_n_ticks=1 + (name != "m")))
        left.margins(x=0)
        _ranks(right, rank_shares(draws)[chains], diagnostics[name])
    axes[-2].set_xlabel("Draw")
    axes[-1].set_xlabel("Rank among all chains")
    legend(figure, {f"Chain {n}": Line2D([], [], color=c) for n, c in zip(chains, CHAINS, strict=False)})
    return figure


def ladder(statistics: LadderStatistics) -> Figure:
    """Draw each rung's likelihood power, its swap rate with the next, and its distribution of m."""
    figure, (powers, swaps, components) = panels(3, 3, 2.1)
    rungs = np.arange(statistics.inverse_temperatures.shape[1])
    line: dict[str, Any] = {
        "color": POSTERIOR,
        "marker": "o",
        "markersize": 2.5,
        "linewidth": 0.7,
        "alpha": 0.7,
    }
    powers.plot(rungs[:-1], statistics.inverse_temperatures[:, :-1].T, **line)
    powers.set(yscale="log", ylabel="Power of the likelihood")
    swaps.plot(rungs[:-1] + 0.5, statistics.swap_rates.T, **line)
    swaps.set(ylim=(0, 1.02), ylabel="Swap rate")

    shares = statistics.m_by_rung
    most = np.flatnonzero(shares.max(axis=0) >= 0.005).max() + 1
    mesh = components.pcolormesh(
        rungs, np.arange(1, most + 1), shares[:, :most].T, cmap=colormaps["Blues"], vmin=0, shading="nearest"
    )
    figure.colorbar(mesh, ax=components, label="Probability", aspect=25).outline.set_visible(False)
    components.set_ylabel("Components, $m$")
    components.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for axes in (powers, swaps, components):
        axes.set(xlabel="Rung", xlim=(-0.5, len(rungs) - 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure
