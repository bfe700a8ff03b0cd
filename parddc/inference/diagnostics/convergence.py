"""Computes R-hat, effective sample sizes and Monte Carlo errors, and gives a verdict on each quantity.

The estimators are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), from arviz-stats. This
module decides when they apply: where one does not, it is NaN and the verdict says why.

That R-hat needs about 100 effective draws in each chain. Many short chains that began in groups, each group
at one point, get the nested R-hat of Margossian and others (2024), which needs as many in each group.
"""

from math import nan
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

RHAT_TARGET = 1.01  # this and the next are what Vehtari and others recommend, for four chains
ESS_TARGET = 400
ESS_A_CHAIN = 4  # chains that never forget their starts still have one effective draw each
LEAST_DRAWS = 20  # a chain; with fewer, the autocorrelations behind every estimator are noise
ROUNDING = 1e-13  # a relative spread below this is not variation

Verdict = Literal["ok", "constant", "undefined", "short", "stuck", "unmixed", "imprecise"]


class Convergence(NamedTuple):
    """Holds the diagnostics of one quantity. Its `verdict` is one of these:

    ok          R-hat and both effective sample sizes meet their targets
    constant    the same in every draw, so there is nothing to diagnose
    undefined   missing or infinite in some draws, as a padded component is
    short       too few draws to estimate anything
    stuck       the chains do not move, and stand at different values
    unmixed     R-hat misses its target
    imprecise   an effective sample size misses its target
    """

    rhat: float
    ess_bulk: float
    ess_tail: float
    mcse: float
    verdict: Verdict

    @property
    def failed(self) -> bool:
        """Whether the draws fall short, as opposed to being fine or beyond diagnosis."""
        return self.verdict in ("short", "stuck", "unmixed", "imprecise")


def least_ess(chains: int, target: float = ESS_TARGET) -> float:
    """Return the effective sample size that so many chains must exceed."""
    return max(target, ESS_A_CHAIN * chains)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace each value by the normal quantile of its rank. Ties get their mean rank."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which].reshape(values.shape)


def _even(values: np.ndarray) -> np.ndarray:
    """Return the chains without a middle draw, which belongs to neither of their halves."""
    length = values.shape[1]
    return np.delete(values, length // 2, axis=1) if length % 2 else values


def _rank_rhat(chains: np.ndarray) -> float:
    """Return the larger split R-hat of the draws' normal scores and those of their distances from the median.

    This is the R-hat of arviz-stats. Its own ranking is slow, and a path has hundreds of quantities.
    """
    from arviz_stats.base import array_stats

    both = chains, np.abs(chains - np.median(chains))
    return max(float(array_stats.rhat(_normal_scores(each), method="split")) for each in both)


def nested_rhat(values: np.ndarray, groups: np.ndarray) -> float:
    """Return sqrt(1 + variance between / variance within), over the two halves of each group's draws.

    It is computed on the normal scores of the draws and of their distances from the median, and the larger
    counts. Splitting shows a drift that all groups share, as when they all began badly.
    """
    ratios = []
    for scores in map(_normal_scores, (values, np.abs(values - np.median(values)))):
        cells = [half[groups == group] for half in np.array_split(scores, 2, axis=1) for group in set(groups)]
        if np.ptp(scores):
            between = np.var([cell.mean() for cell in cells], ddof=1)
            within = np.mean([cell.var() for cell in cells])
            ratios.append(between / within)
    return float(np.sqrt(1 + max(ratios)))


def convergence(
    values: np.ndarray,
    rhat_target: float = RHAT_TARGET,
    ess_target: float = ESS_TARGET,
    groups: np.ndarray | None = None,
) -> Convergence:
    """Diagnose the draws (chain, draw) of one quantity. `groups` has the group of each chain, if any."""
    from arviz_stats.base import array_stats

    values = np.asarray(values, dtype=float)
    if not np.isfinite(values).all():
        return Convergence(nan, nan, nan, nan, "undefined")
    if values.shape[1] < LEAST_DRAWS:
        return Convergence(nan, nan, nan, nan, "short")
    noise = ROUNDING * np.abs(values).max()
    spread = np.ptp(values)
    if spread <= noise:
        return Convergence(nan, nan, nan, nan, "constant")
    if np.ptp(values, axis=1).max() <= noise:
        return Convergence(nan, nan, nan, nan, "stuck")

    with np.errstate(divide="ignore", invalid="ignore"):
        # arviz-stats wants two chains, so a lone chain is compared by quarters.
        chains = values if len(values) > 1 else values[0, values.size % 2 :].reshape(2, -1)
        rhat = _rank_rhat(_even(chains)) if groups is None else nested_rhat(values, groups)
        if not rhat < 1e6:  # no variation, to rounding, within any half of a chain
            return Convergence(nan, nan, nan, nan, "stuck")
        bulk = float(array_stats.ess(_normal_scores(_even(values)), method="mean"))
        tail = min(float(array_stats.ess(side, method="mean")) for side in _tails(values))
        # arviz-stats takes any spread below 1e-15 for a constant, whatever the units.
        mcse = float(spread * array_stats.mcse((values - values.min()) / spread))
    if rhat >= rhat_target:
        return Convergence(rhat, bulk, tail, mcse, "unmixed")
    is_precise = min(bulk, tail) > least_ess(len(values), ess_target)
    return Convergence(rhat, bulk, tail, mcse, "ok" if is_precise else "imprecise")


def _tails(values: np.ndarray) -> list[np.ndarray]:
    """Return indicators of lying at or below the 5% and the 95% quantile.

    A quantile of a discrete quantity such as m can be its largest value. That indicator would never vary,
    and would pass for perfectly mixed, so the cut moves to just below that value.
    """
    top = values.max()
    return [values <= cut if cut < top else values < top for cut in np.quantile(values, [0.05, 0.95])]
