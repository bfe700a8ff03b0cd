"""Describes the draws of one quantity by their moments and their shortest interval."""

from math import nan
from typing import Any

import numpy as np


def hpd(values: np.ndarray, level: float) -> list[float] | None:
    """Return the shortest interval that holds `level` of the draws, if there are enough to leave one out."""
    from arviz_stats.base import array_stats

    if values.size * (1 - level) < 1 or not np.isfinite(values).all():
        return None
    return array_stats.hdi(values.ravel().astype(float), level).tolist()


def describe(values: np.ndarray, level: float) -> dict[str, Any]:
    """Return the moments and the HPD interval of the draws (chain, draw) of one quantity.

    A quantity that is undefined in some draws has none of these: those of the other draws would describe
    another distribution than the posterior.
    """
    defined = values.size > 0 and np.isfinite(values).all()
    return {
        "mean": values.mean() if defined else nan,
        "median": np.median(values) if defined else nan,
        "sd": values.std(ddof=1) if defined and values.size > 1 else nan,
        "hpd": hpd(values, level),
        "positive": np.mean(values > 0) if defined else nan,
        "undefined_draws": np.count_nonzero(~np.isfinite(values)),
    }


def describe_prior(values: np.ndarray, level: float) -> dict[str, Any] | None:
    """Return the median and the HPD interval of the prior draws in which a quantity is defined.

    There is no mean, since that of a reported parameter need not exist under the prior.
    """
    defined = values[np.isfinite(values)]
    if not defined.size:
        return None
    return {"median": np.median(defined), "hpd": hpd(defined, level), "defined": defined.size / values.size}


def m_probabilities(m: np.ndarray) -> dict[str, float]:
    """Return the share of draws with each number of components, up to the largest drawn."""
    shares = np.bincount(m.ravel().astype(int)) / max(m.size, 1)
    return {str(count): float(share) for count, share in enumerate(shares) if count}
