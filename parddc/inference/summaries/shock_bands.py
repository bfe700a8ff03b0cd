"""Computes posterior bands for each shock less that of choice 0, in the reported normalisation.

A component can be far narrower than any grid, so densities are averages over the grid's cells: differences of
the distribution function, which lose no mass.
"""

from typing import NamedTuple

import numpy as np

from parddc.model.parameters.draws import Draws


class Band(NamedTuple):
    """Holds a function's posterior mean and pointwise central interval at each `x`."""

    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def shock_bands(raw: Draws, choice: int, level: float, edges: np.ndarray) -> tuple[Band, Band]:
    """Return bands for the density between evenly spaced `edges`, and for the distribution at them."""
    cdf = raw.marginals.distribution(choice, edges)
    cuts = [(1 - level) / 2, (1 + level) / 2]

    def band(x: np.ndarray, values: np.ndarray) -> Band:
        return Band(x, values.mean(axis=0), *np.quantile(values, cuts, axis=0))

    middles = (edges[1:] + edges[:-1]) / 2
    return band(middles, np.diff(cdf) / np.diff(edges)), band(edges, cdf)
