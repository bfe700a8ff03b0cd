"""Computes the payoffs u = Z theta for backward induction, and the transpose of that map.

A strip is one choice in the cells of one period. It has a term for each feature that is not zero all along
it. A feature that is constant there is one number, and equal stretches of features are stored once.
"""

from collections.abc import Iterable

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, splat, store, total
from parddc.jit.structs import Indices, Struct, Vector, indices, zeros


class Payoffs(Struct):
    """Holds the features Z, as each strip's list of terms."""

    coefficients: Vector  # the free parameters, then 1 for the part of payoffs that is fixed
    starts: Indices  # two a strip: where its constant terms begin, and its varying ones
    parameters: Indices  # of each term
    constants: Vector  # its feature, if that is constant
    offsets: Indices  # or else where it begins in `features`
    features: Vector


@kernel(inline=True)
def constant_part(payoffs: Payoffs, strip: int) -> float:
    """Return the part of a strip's payoffs that all its cells share."""
    level = 0.0
    for term in range(payoffs.starts[2 * strip], payoffs.starts[2 * strip + 1]):
        level += payoffs.coefficients[payoffs.parameters[term]] * payoffs.constants[term]
    return level


@kernel(inline=True)
def add_varying_part(payoffs: Payoffs, strip: int, skipped: int, values: Vector) -> None:
    """Add the rest of a strip's payoffs to `values`, those of its cells after the `skipped`."""
    features = payoffs.features
    for term in range(payoffs.starts[2 * strip + 1], payoffs.starts[2 * strip + 2]):
        coefficient, offset = payoffs.coefficients[payoffs.parameters[term]], payoffs.offsets[term] + skipped
        for x in range(0, len(values), WIDTH):
            store(values, x, fma(load(features, offset + x), coefficient, load(values, x)))


@kernel(inline=True)
def pull_back(payoffs: Payoffs, strip: int, skipped: int, flows: Vector, d_coefficients: Vector) -> None:
    """Add Z' flows to `d_coefficients`, for a strip's cells after the `skipped`."""
    starts, parameters, features = payoffs.starts, payoffs.parameters, payoffs.features
    mass = splat(0.0)
    for x in range(0, len(flows), WIDTH):
        mass += load(flows, x)
    for term in range(starts[2 * strip], starts[2 * strip + 1]):
        d_coefficients[parameters[term]] += payoffs.constants[term] * total(mass)
    for term in range(starts[2 * strip + 1], starts[2 * strip + 2]):
        products, offset = splat(0.0), payoffs.offsets[term] + skipped
        for x in range(0, len(flows), WIDTH):
            products = fma(load(features, offset + x), load(flows, x), products)
        d_coefficients[parameters[term]] += total(products)


def new_payoffs(strips: Iterable[np.ndarray], free: int) -> Payoffs:
    """Return the payoffs of these strips of features (coefficient, cell), whose last rows are fixed parts.

    Each strip has a row for each of the `free` parameters, and then one for the payoff that they leave out.
    """
    starts, parameters, constants, offsets = [0], [], [], []
    stored: dict[bytes, int] = {}
    size = 0
    for strip in strips:
        varies = (strip != strip[:, :1]).any(axis=1)
        for i in np.flatnonzero(strip.any(axis=1) & ~varies):
            parameters.append(i)
            constants.append(strip[i, 0])
            offsets.append(0)
        starts.append(len(parameters))
        for i in np.flatnonzero(varies):
            parameters.append(i)
            constants.append(0.0)
            stretch = strip[i].tobytes()
            if stretch not in stored:
                stored[stretch] = size
                size += strip.shape[1]
            offsets.append(stored[stretch])
        starts.append(len(parameters))
    payoffs = Payoffs(
        coefficients=zeros(free + 1),
        starts=indices(starts),
        parameters=indices(parameters),
        constants=np.array(constants, dtype=float),
        offsets=indices(offsets),
        features=zeros(size),
    )
    payoffs.coefficients[-1] = 1.0
    while stored:  # each stretch is freed once it is copied
        stretch, offset = stored.popitem()
        values = np.frombuffer(stretch)
        payoffs.features[offset : offset + len(values)] = values
    return payoffs
