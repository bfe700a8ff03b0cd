"""Computes the log-likelihood of pooled counts n, which is the sum of n log p, and its derivative in p."""

import math

from parddc.jit.cache import kernel
from parddc.jit.lanes import anywhere, at_least, load, splat, store, total, where
from parddc.jit.special import log
from parddc.shocks.cells import Cells

# An observed choice less likely than this has likelihood zero, which keeps n / p finite.
LEAST_PROBABILITY = 1e-280


@kernel
def log_likelihood(cells: Cells) -> float:
    """Return the sum of n log p over the observed cells."""
    counts, ccp = cells.counts, cells.ccp
    loglik = splat(0.0)
    for d in range(len(ccp)):
        for x in cells.observed:
            n = load(counts, (d, x))
            if anywhere(n > 0.0):
                p = where(n > 0.0, load(ccp, (d, x)), 1.0)
                loglik += where(p < LEAST_PROBABILITY, -math.inf, n * log(p))
    return total(loglik)


@kernel(inline=True)
def differentiate(cells: Cells) -> None:
    """Set `ratios` to n / p, and clear `d_values`. The log-likelihood must be finite."""
    counts, ccp, w, dv = cells.counts, cells.ccp, cells.ratios, cells.d_values
    for d in range(len(ccp)):
        for x in cells.observed:
            n = load(counts, (d, x))
            store(w, (d, x), n / at_least(load(ccp, (d, x)), LEAST_PROBABILITY) if anywhere(n > 0.0) else n)
            store(dv, (d, x), 0.0)
