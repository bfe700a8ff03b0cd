"""The parameters of measurements: the coefficients of their means, and their standard deviations."""

from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Matrix, Struct, Vector
from parddc.model.parameters.kinds import Kind, names_of_kind
from parddc.sampler.blocks.direct import DirectBlock
from parddc.sampler.blocks.nonlinear import NonlinearBlock
from parddc.sampler.chain import Chain
from parddc.sampler.target import Target

_REACH = 10.0  # standard deviations of a prior's normal, beyond which it has a mass of 1e-23
_START_SPREAD = 0.5  # in the values' standard deviations: enough for starts to differ in how types do


class _Limits(Struct):
    """Holds the linear limits on the coefficients of the means."""

    first: int  # the coordinate of the first coefficient
    rows: Matrix  # see `mean_limits`


@kernel
def _within(limits: _Limits, point: Vector, m: int) -> bool:
    """Return whether row @ (1, the point's coefficients) >= 0 for every row of the limits."""
    rows = limits.rows
    for row in range(len(rows)):
        total = rows[row, 0]
        for i in range(rows.shape[1] - 1):
            total += rows[row, 1 + i] * point[limits.first + i]
        if not total >= 0.0:
            return False
    return True


def mean_limits(target: Target) -> np.ndarray:
    """Return a row for each sign and each order of the means' coefficients: row @ (1, those sampled) >= 0."""
    own, prior = names_of_kind(target.model, Kind.MEAN), target.prior
    sampled, rows = target.sampled(Kind.MEAN), []
    for table in (*({name: sign} for name, sign in prior.signs.items()), *(prior.order or ())):
        if table.keys() <= set(own):
            held = sum(weight * target.fixed.get(name, 0.0) for name, weight in table.items())
            rows.append([held, *(table.get(name, 0.0) for name in sampled)])
    return np.array(rows, dtype=float).reshape(-1, 1 + len(sampled))


class MeanBlock(DirectBlock):
    """The coefficients of the means. It keeps their stated signs, and any order of hidden types by them."""

    kind = Kind.MEAN

    def kernels(self, chain: Chain, variables: np.ndarray) -> dict[str, partial]:
        found = super().kernels(chain, variables)
        if len(rows := mean_limits(self.target)):
            found["limits"] = partial(_within, _Limits(first=self.head.start, rows=rows))
        return found

    def improve_start(self, point: np.ndarray) -> bool:
        """Start near least squares, on the side where the draw lies.

        A draw from the prior can make a payoff such as exp(mean) thousands of times too large. The posterior
        is then so stiff that a chain which tunes itself there may never leave. The draw is kept if the new
        start would break a sign or an order.
        """
        start, parameters = point[self.head].copy(), self.target.model.parameters
        for term in self.target.observations.terms:
            for column, centre, spread in zip(term.columns, term.centre, term.spread, strict=True):
                if parameters[column] in self.names:
                    i = self.names.index(parameters[column])
                    # `size` is the prior's standard deviation, which standardises the draw.
                    weights, means, sds = np.array(self.priors[i]).T
                    size = np.sqrt(weights @ (sds**2 + (means - weights @ means) ** 2))
                    start[i] = (
                        centre + _START_SPREAD * spread * (point[self.head][i] - weights @ means) / size
                    )
        if not self.names or (mean_limits(self.target) @ np.append(1.0, start) < 0).any():
            return False
        point[self.head] = start
        return True


class SdBlock(NonlinearBlock):
    """The standard deviations, whose priors are mixtures of normals that are cut off at zero."""

    kind = Kind.SD

    def bounds(self) -> list[tuple[float, float]]:
        """Return zero and an upper bound beyond which the prior has next to no mass, for each parameter."""
        priors = (self.target.prior.parameters[name] for name in self.names)
        return [(0.0, max(mean + _REACH * sd for _, mean, sd in rows)) for rows in priors]

    def improve_start(self, point: np.ndarray) -> bool:
        """Start in the upper half of the prior, since a small value makes the posterior stiff."""
        point[self.head] = np.abs(point[self.head])
        return bool(self.names)
