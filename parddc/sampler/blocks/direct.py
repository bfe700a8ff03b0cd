"""What the blocks share whose parameters are their own coordinates, with mixtures of normals as priors."""

from functools import partial
from typing import ClassVar

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Struct, Vector, indices
from parddc.model.parameters.kinds import Kind
from parddc.sampler.blocks.block import ParameterBlock
from parddc.sampler.chain import Chain
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target


class _Direct(Struct):
    """Says where a block's parameters are in the solver, in a point and in a recorded row."""

    chain: Chain
    slots: Indices  # of each parameter in the solver's theta
    first: int  # its first coordinate in a point
    column: int  # its first column in a recorded row


@kernel
def _load(own: _Direct, point: Vector, m: int) -> None:
    """Copy the parameters from the point to the solver."""
    theta = own.chain.problem.theta
    for i in range(len(own.slots)):
        theta[own.slots[i]] = point[own.first + i]


@kernel
def _pull(own: _Direct, point: Vector, m: int) -> None:
    """Add power times the log-likelihood's derivatives in the parameters to the chain's gradient."""
    chain = own.chain
    for i in range(len(own.slots)):
        chain.gradient[own.first + i] += chain.power * chain.problem.d_theta[own.slots[i]]


@kernel
def _record(own: _Direct, point: Vector, m: int, row: Vector) -> None:
    """Copy the parameters from the point to a recorded row."""
    for i in range(len(own.slots)):
        row[own.column + i] = point[own.first + i]


class DirectBlock(ParameterBlock):
    """The parameters of one `kind` that are not held fixed."""

    kind: ClassVar[Kind]

    def __init__(self, target: Target, settings: Settings) -> None:
        self.target, self.names = target, target.sampled(self.kind)
        self.priors = [target.prior.parameters[name] for name in self.names]
        self.width = len(self.names)

    def kernels(self, chain: Chain, variables: np.ndarray) -> dict[str, partial]:
        if not self.names:
            return {}
        slots = indices([self.target.sampled().index(name) for name in self.names])
        own = _Direct(chain=chain, slots=slots, first=self.head.start, column=self.columns.start)
        return {"loads": partial(_load, own), "pulls": partial(_pull, own), "records": partial(_record, own)}

    def unpack(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        return self.theta_of(self.target, self.names, columns)
