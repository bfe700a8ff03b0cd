"""The mixture: its log common scale, which is a point's first coordinate, and its components.

Each of the m components has `prior.size` coordinates, after the `prior.head` of a point's head: its log
unnormalised weight, its log own scale and its locations.
"""

import math
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Struct, Vector
from parddc.sampler.blocks.block import ParameterBlock
from parddc.sampler.chain import Chain
from parddc.sampler.density import LOCATIONS, SCALE, Density
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.shocks.cells import Cells


class _Mixture(Struct):
    """Holds the chain, and the block's first column in a recorded row."""

    chain: Chain
    column: int


@kernel(inline=True)
def _excess(prior: Density, point: Vector, at: int) -> float:
    """Return how far the scale of the component at coordinate `at` exceeds the prior's least scale."""
    return (1.0 - prior.smoothness) * math.exp(point[0] + point[at + SCALE])


@kernel
def set_mixture(prior: Density, point: Vector, m: int, cells: Cells) -> None:
    """Write the point's mixture into `cells`."""
    top, total = -math.inf, 0.0
    for k in range(m):
        top = max(top, point[prior.head + k * prior.size])
    for k in range(m):
        at = prior.head + k * prior.size
        cells.weights[k] = math.exp(point[at] - top)
        total += cells.weights[k]
        cells.scales[k] = prior.least_scale + _excess(prior, point, at)
        for j in range(prior.size - LOCATIONS):
            cells.locations[k, j] = point[at + LOCATIONS + j]
    for k in range(m):
        cells.weights[k] /= total
    cells.m = m


@kernel
def _load(mixture: _Mixture, point: Vector, m: int) -> None:
    """Give the solver the point's mixture, and note whether any scale had to be widened.

    Along an HMC path, a scale s below c = `chain.soft_scale` becomes (c + s ** 2 / c) / 2, which joins s
    smoothly at c.
    """
    chain, cells = mixture.chain, mixture.chain.problem.cells
    set_mixture(chain.prior, point, m, cells)
    soft, chain.softened = chain.soft_scale, False
    for k in range(m):
        if cells.scales[k] < soft:
            cells.scales[k], chain.softened = 0.5 * (soft + cells.scales[k] ** 2 / soft), True


@kernel
def _pull(mixture: _Mixture, point: Vector, m: int) -> None:
    """Add power times the log-likelihood's derivatives in the mixture's coordinates to the gradient.

    This is the chain rule through `_load`, from the solver's derivatives in the weights, scales and
    locations.
    """
    chain, prior, cells = mixture.chain, mixture.chain.prior, mixture.chain.problem.cells
    g, power, soft, mean = chain.gradient, chain.power, chain.soft_scale, 0.0
    for k in range(m):
        mean += cells.weights[k] * cells.d_weights[k]
    for k in range(m):
        at = prior.head + k * prior.size
        g[at] += power * cells.weights[k] * (cells.d_weights[k] - mean)
        # The minimum is the loaded scale's derivative in log s, whether or not it was widened.
        d_log_scale = power * min(cells.scales[k], 2.0 * cells.scales[k] - soft) * cells.d_scales[k]
        if prior.smoothness:
            d_log_scale *= 1.0 - prior.least_scale / (prior.least_scale + _excess(prior, point, at))
        g[at + SCALE] += d_log_scale
        g[0] += d_log_scale
        for j in range(prior.size - LOCATIONS):
            g[at + LOCATIONS + j] += power * cells.d_locations[k, j]


@kernel
def _record(mixture: _Mixture, point: Vector, m: int, row: Vector) -> None:
    """Write each component's weight, scale and locations into `row`, with no scale widened."""
    prior, cells = mixture.chain.prior, mixture.chain.problem.cells
    set_mixture(prior, point, m, cells)
    for k in range(m):
        at = mixture.column + k * prior.size
        row[at], row[at + SCALE] = cells.weights[k], cells.scales[k]
        for j in range(prior.size - LOCATIONS):
            row[at + LOCATIONS + j] = cells.locations[k, j]


class ComponentBlock(ParameterBlock):
    """Supplies the common scale and the components. A recorded row has room for `most` of them."""

    def __init__(self, target: Target, settings: Settings) -> None:
        self.most = settings.components or target.prior.max_components
        shocks = target.model.n_choices - target.family.unshocked
        # The priors of one component's coordinates. That of its weight depends on m.
        self.component = [(), target.prior.log_scale, *[target.prior.location] * shocks]
        self.priors, self.width = [target.prior.log_common_scale], self.most * len(self.component)

    def kernels(self, chain: Chain, variables: np.ndarray) -> dict[str, partial]:
        own = _Mixture(chain=chain, column=self.columns.start)
        return {"loads": partial(_load, own), "pulls": partial(_pull, own), "records": partial(_record, own)}

    def unpack(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        parts = columns.reshape(len(columns), self.most, len(self.component))
        return {"weights": parts[..., 0], "locations": parts[..., LOCATIONS:], "scales": parts[..., SCALE]}
