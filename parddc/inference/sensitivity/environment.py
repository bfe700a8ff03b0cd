"""Defines what the search for bounds needs of a solved model, whether it has one agent or is a game.

An *environment* solves the equations v = Phi(v) of one model's choice values, under shocks that live on the
points of a `Support`, and differentiates the solution in many directions at once. `Effects` has the direct
effects of moving weight between points. `propagate` adds what follows through the equations, and `pull_back`
is its transpose. Directions are the last axis of every array. *Offsets* are constants added to the shocks,
one for each choice.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from parddc.inference.sensitivity.effects import Effects
from parddc.inference.sensitivity.support import Support
from parddc.jit.cache import kernel
from parddc.jit.products import narrowed
from parddc.jit.structs import Struct, zeros
from parddc.shocks import fixed_points
from parddc.shocks.cells import Cells


class Tangents(NamedTuple):
    """Holds the derivatives of a solution by cell, with one direction in each place of the last axis."""

    ccp: np.ndarray
    emax: np.ndarray
    values: np.ndarray


class _Pass(Struct):
    """Chooses the Emax pass: in single precision if it is `rough`, and otherwise in double."""

    rough: bool
    quick: Callable[[int, int], None]
    exact: Callable[[int, int], None]


@kernel
def _emax_pass(which: _Pass, start: int, stop: int) -> None:
    """Run the chosen Emax pass over the cells from `start` to `stop`."""
    if which.rough:
        which.quick(start, stop)
    else:
        which.exact(start, stop)


class Environment(ABC):
    """Gives a solver's `cells` the shocks of a `support`. Not thread-safe.

    Attributes:
        size: the number of cells.
        places: the cell of each state, in the model's shape without its choices; `size` if it was dropped.
        ccp, emax: the last solution, as (cell, choice) and by cell.
        watched: a mask of the cells in which derivatives of `ccp` must be right; at first all.
        width: the number of direct effects that a cell has: one a choice, and one on Emax if that counts.
        stalls: how many solves so far could not follow an equilibrium to a counterfactual's game.
        direct, combine, curvature: the methods of `Effects`, at the last solution.
    """

    places: np.ndarray
    stalls = 0

    def __init__(self, cells: Cells, support: Support) -> None:
        choices, self.size = cells.values.shape
        self._offsets = zeros(choices)
        new = partial(fixed_points.new_points, cells, support.powers, support.smoothness, self._offsets)
        self._exact = self._quick = new(False)
        if support.smoothness < 1 and support.powers.min() > fixed_points.LEAST_SINGLE:
            self._quick = new(True)
        self._pass = _Pass(
            quick=partial(fixed_points.emax_pass, self._quick),
            exact=partial(fixed_points.emax_pass, self._exact),
        )
        cells.emax_pass = partial(_emax_pass, self._pass)
        self._effects = effects = Effects(self._quick, support.powers)
        self.direct, self.combine, self.curvature = effects.direct, effects.combine, effects.curvature
        self.width, self.watched = effects.width, np.ones(self.size, bool)
        self._hessians = np.zeros((self.size, choices, choices))
        self.ccp, self.emax = cells.ccp.T, np.zeros(self.size)

    def _set_shocks(self, offsets: np.ndarray, weights: np.ndarray) -> None:
        """Give the points these `weights`, and add `offsets` to the choices' shocks."""
        self._offsets[:] = offsets
        self._exact.weights.ravel()[: len(weights)] = weights
        if self._quick is not self._exact:
            self._quick.weights.ravel()[: len(weights)] = narrowed(weights[None])[0]

    @abstractmethod
    def forget(self) -> None:
        """Drop any warm start, so that what follows does not depend on what came before."""

    @abstractmethod
    def solve(self, theta: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> bool:
        """Set `ccp` and `emax`, with `offsets` added to the choices' shocks. Return False on failure.

        Here and in `propagate`, `theta` ends with the factor on terminal values that are given as numbers.
        """

    @abstractmethod
    def differentiate(self) -> None:
        """Prepare the last solution for `direct`, `combine`, `curvature` and the methods below."""

    @abstractmethod
    def propagate(self, theta: np.ndarray, offsets: np.ndarray, direct: np.ndarray) -> Tangents:
        """Return the solution's derivatives along those of the inputs, then along `direct` effects."""

    @abstractmethod
    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """Turn some functions' derivatives in `ccp` into those in the direct effects."""
