"""Parameters that enter nonlinearly. Each is its prior's quantile at a coordinate that is standard normal.

So no path leaves the bounds. The prior is uniform, or a mixture of normals cut off at the bounds.
"""

import math
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Matrix, Struct, Vector, indices, zeros
from parddc.model.parameters.kinds import Kind
from parddc.sampler.blocks.block import ParameterBlock
from parddc.sampler.chain import Chain
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

_ROOT_2 = math.sqrt(2)
_ROOT_TAU = math.sqrt(math.tau)
_MOST_STEPS = 200


class _Bounded(Struct):
    """Holds the parameters' bounds and priors, and where they are in the solver, a point and a row."""

    chain: Chain
    first: int  # the first one's coordinate in a point
    slot: int  # of the first among the solver's parameters
    column: int  # of the first in a recorded row
    bounds: Matrix  # (parameter, low or high)
    normals: Matrix  # rows of weight, mean and sd
    starts: Indices  # each parameter's first row
    slopes: Vector  # of each value in its coordinate


@kernel
def mass_between(rows: Matrix, low: float, high: float) -> float:
    """Return the mass from `low` to `high` of a mixture of normals, with `rows` of weight, mean and sd."""
    total = 0.0
    for r in range(len(rows)):
        a, b = (low - rows[r, 1]) / (rows[r, 2] * _ROOT_2), (high - rows[r, 1]) / (rows[r, 2] * _ROOT_2)
        # Reflect into the upper tail, where erfc is small and the difference does not cancel.
        a, b = (a, b) if a + b > 0.0 else (-b, -a)
        total += 0.5 * rows[r, 0] * (math.erfc(a) - math.erfc(b))
    return total


@kernel
def quantile(rows: Matrix, low: float, high: float, z: float) -> tuple[float, float]:
    """Return the prior's quantile x at the probability Phi(z), and dx/dz.

    The prior is the mixture of normals in `rows` (weight, mean, sd) cut off at `low` and `high`, or uniform
    if there are no rows. Newton's method matches the log of the mass in z's own tail, starting from the
    uniform's quantile. A step that would leave the bracket gives way to bisection.
    """
    tail, density = 0.5 * math.erfc(abs(z) / _ROOT_2), 1.0 / (high - low)
    x = low + tail / density if z < 0.0 else high - tail / density
    whole, below, above = mass_between(rows, low, high), low, high
    for _ in range(_MOST_STEPS if len(rows) else 0):
        mass = (mass_between(rows, low, x) if z < 0.0 else mass_between(rows, x, high)) / whole
        density = 1e-300
        for r in range(len(rows)):
            height = math.exp(-0.5 * ((x - rows[r, 1]) / rows[r, 2]) ** 2)
            density += rows[r, 0] * height / (rows[r, 2] * _ROOT_TAU * whole)
        step = math.log(tail / mass) * mass / density * (1.0 if z < 0.0 else -1.0)
        below, above = (x, above) if (mass < tail) == (z < 0.0) else (below, x)
        if abs(step) < 1e-14 * (high - low):
            break
        x = x + step if below < x + step < above else 0.5 * (below + above)
    return x, math.exp(-0.5 * z * z) / (_ROOT_TAU * density)


@kernel
def _load(own: _Bounded, point: Vector, m: int) -> None:
    """Give the solver each parameter's value at the point, and keep its slope for `_pull`."""
    for i in range(len(own.slopes)):
        rows, z = own.normals[own.starts[i] : own.starts[i + 1]], point[own.first + i]
        own.chain.problem.theta[own.slot + i], own.slopes[i] = quantile(
            rows, own.bounds[i, 0], own.bounds[i, 1], z
        )


@kernel
def _pull(own: _Bounded, point: Vector, m: int) -> None:
    """Add power times the log-likelihood's derivatives in the coordinates to the chain's gradient."""
    chain = own.chain
    for i in range(len(own.slopes)):
        chain.gradient[own.first + i] += chain.power * chain.problem.d_theta[own.slot + i] * own.slopes[i]


@kernel
def _record(own: _Bounded, point: Vector, m: int, row: Vector) -> None:
    """Write the parameters' values, and not their coordinates, into a recorded row."""
    _load(own, point, m)
    for i in range(len(own.slopes)):
        row[own.column + i] = own.chain.problem.theta[own.slot + i]


class NonlinearBlock(ParameterBlock):
    """The `Parameter`s that are not held fixed. They are neighbours in the solver's theta."""

    kind = Kind.BOUNDED

    def __init__(self, target: Target, settings: Settings) -> None:
        self.target, self.names = target, target.sampled(self.kind)
        self.width = len(self.names)
        self.priors = [[[1.0, 0.0, 1.0]]] * self.width

    def bounds(self) -> list[tuple[float, float]]:
        """Return the values at which each parameter's prior is cut off."""
        return [(parameter.low, parameter.high) for parameter in self.target.bounded]

    def kernels(self, chain: Chain, variables: np.ndarray) -> dict[str, partial]:
        if not self.names:
            return {}
        stated = [self.target.prior.parameters.get(name, ()) for name in self.names]
        own = _Bounded(
            chain=chain,
            first=self.head.start,
            slot=self.target.sampled().index(self.names[0]),
            column=self.columns.start,
            bounds=np.array(self.bounds()),
            normals=np.array([row for rows in stated for row in rows], dtype=float).reshape(-1, 3),
            starts=indices(np.cumsum([0, *map(len, stated)])),
            slopes=zeros(self.width),
        )
        return {"loads": partial(_load, own), "pulls": partial(_pull, own), "records": partial(_record, own)}

    def unpack(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        return self.theta_of(self.target, self.names, columns)
