"""The coefficients that are not held fixed, which are their own coordinates, and the signs stated."""

import math
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Matrix, Struct, Vector
from parddc.model.parameters.kinds import Kind
from parddc.sampler.blocks.direct import DirectBlock
from parddc.sampler.chain import Chain
from parddc.sampler.density import LOCATIONS, draw_normals


class _Payoffs(Struct):
    """Holds the limits that the stated signs and order put on the coefficients."""

    chain: Chain
    first: int  # the coordinate of the first free parameter
    limits: Matrix  # see `Target.limits`
    signs: Vector  # of each free parameter whose sign does not depend on the shocks; otherwise 0


@kernel
def _draw_signs(payoffs: _Payoffs) -> None:
    """Draw each coefficient again until it has its sign.

    They go one at a time, since k signs would take 2 ** k draws of the whole point.
    """
    chain = payoffs.chain
    for i in range(len(payoffs.signs)):
        while payoffs.signs[i] * chain.proposal[payoffs.first + i] < 0.0:
            chain.proposal[payoffs.first + i] = draw_normals(chain.prior, chain.stream, payoffs.first + i)


@kernel
def _has_signs(payoffs: _Payoffs, point: Vector, m: int) -> bool:
    """Return whether row @ (1, free parameters, shocks' means) >= 0 for every row of the limits.

    The means are the components' locations, averaged by weight. Only the sign matters, so the weights are not
    normalised.
    """
    prior, limits, free = payoffs.chain.prior, payoffs.limits, len(payoffs.signs)
    top = -math.inf
    for k in range(m):
        top = max(top, point[prior.head + k * prior.size])
    for row in range(len(limits)):
        own, total = limits[row, 0], 0.0
        for i in range(free):
            own += limits[row, 1 + i] * point[payoffs.first + i]
        for k in range(m):
            at, value = prior.head + k * prior.size, own
            for j in range(prior.size - LOCATIONS):
                value += limits[row, 1 + free + j] * point[at + LOCATIONS + j]
            total += math.exp(point[at] - top) * value
        if not total >= 0.0:
            return False
    return True


class PayoffBlock(DirectBlock):
    """The coefficients of the payoffs. It also keeps the stated signs, and the order of hidden types."""

    kind = Kind.COEFFICIENT

    def kernels(self, chain: Chain, variables: np.ndarray) -> dict[str, partial]:
        found, prior = super().kernels(chain, variables), self.target.prior
        if prior.signs or prior.order:
            limits = self.target.limits.copy()
            # A sign that involves no shock's mean is that of one coordinate, which can be redrawn alone.
            on_free, on_means = np.hsplit(limits[: len(prior.signs), 1:], [self.width])
            signs = on_free[~on_means.any(axis=1)].sum(axis=0)
            own = _Payoffs(chain=chain, first=self.head.start, limits=limits, signs=signs)
            found |= {"draws": partial(_draw_signs, own), "limits": partial(_has_signs, own)}
        return found

    def unpack(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """Return theta with the held values too, which no other block adds."""
        return {"theta": self.target.theta(columns)}
