"""All combinations of some variables' values, and the numbers of those that are states."""

import math
from collections import namedtuple
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.model import labels
from parddc.model.states.covariates import Covariates, count_of, places_among
from parddc.model.states.innovations import Innovation
from parddc.support.arrays import frozen
from parddc.support.words import suggest

# The axes that number the combinations of covariates. No variable can have these names.
FIXED, FRESH = "_fixed", "_fresh"


@cache
def state_type(names: tuple[str, ...]) -> Any:
    """Return the named tuple that has these variables."""
    return namedtuple("State", names)


def as_states(columns: Mapping[str, np.ndarray]) -> Iterator[Any]:
    """Return the rows of `columns` as the named tuples that a user's functions receive."""
    return map(state_type(tuple(columns)), *(column.tolist() for column in columns.values()))


class Lattice:
    """Numbers all combinations of some variables' values, and those among them that are `kept` as states.

    A cell is a combination's flat index, with the last variable changing fastest. The fixed covariates share
    one axis, which comes first, and the iid ones share the last. A covariate's own entry in the argument
    `values` only says where its column goes.

    Attributes:
        values, shape, strides: the values along each axis, their number, and the axis's step in cells.
        cells: the cell of each state.
        numbers: the state of each cell, or -1.
        columns: each variable's value in every state.
    """

    def __init__(
        self,
        values: Mapping[str, np.ndarray],
        kept: np.ndarray | None = None,
        covariates: Covariates | None = None,
    ) -> None:
        self.names, self.covariates = tuple(values), covariates
        self._bundles = {FIXED: covariates.fixed, FRESH: covariates.fresh} if covariates else {}
        self.values = dict(values)
        if covariates:
            fixed, fresh = (np.arange(count_of(bundle)) for bundle in self._bundles.values())
            listed = {name: own for name, own in values.items() if name not in covariates.names}
            self.values = {FIXED: fixed, **listed, FRESH: fresh}
        self.shape = tuple(map(len, self.values.values()))
        self._positions = {
            name: {x: i for i, x in enumerate(own.tolist())} for name, own in self.values.items()
        }
        for name, own in self.values.items():
            if len(self._positions[name]) < len(own):
                raise InputError(f"StateSpace: {name} has a value twice. List each value once.")
        kept = np.ones(math.prod(self.shape), bool) if kept is None else kept
        if not kept.any():
            raise InputError("StateSpace: `where` is false for every state.")
        self.cells, self.numbers = np.flatnonzero(kept), np.where(kept, np.cumsum(kept) - 1, -1)
        self.columns = {name: frozen(column) for name, column in self.columns_at(self.cells).items()}
        self.strides = {name: math.prod(self.shape[axis + 1 :]) for axis, name in enumerate(self.values)}

    def columns_at(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's value in these cells."""
        columns: dict[str, np.ndarray] = {}
        for (axis, own), at in zip(self.values.items(), np.unravel_index(cells, self.shape), strict=True):
            columns |= {name: values[at] for name, values in self._bundles.get(axis, {axis: own}).items()}
        return {name: columns[name] for name in self.names}

    def cells_of(self, columns: Mapping[str, np.ndarray], ignored: Collection[str]) -> np.ndarray:
        """Return the cells of some points, with each `ignored` variable at its first value."""
        cells = np.zeros(count_of(columns), int)
        for axis, stride in self.strides.items():
            if bundle := self._bundles.get(axis):
                if (places := places_among(bundle, columns)).min() < 0:
                    values = labels.describe({name: columns[name] for name in bundle}, int(places.argmin()))
                    raise InputError(f"No unit of the panel has {values}.")
                cells += stride * places
            elif axis not in (*self._bundles, *ignored):
                cells += stride * self.positions(axis, columns[axis])
        return cells

    def check_name(self, name: str) -> None:
        """Refuse a name that no variable has."""
        if name not in self.names:
            raise InputError(f"There is no state variable {name!r}. {suggest(name, self.names)}")

    def _check_kept(self, name: str, start: int, pairs: list[tuple[Any, float]]) -> None:
        """Refuse a transition that moves a covariate away from its value in the cell `start`."""
        if name in self._bundles[FRESH]:
            raise InputError(f"{name} is a Covariate(iid=True), whose law is the sample's. Leave it out.")
        if any(value != self._bundles[FIXED][name][start // self.strides[FIXED]] for value, _ in pairs):
            raise InputError(f"{name} is a Covariate, which is fixed for a unit. Leave it out.")

    def position(self, name: str, value: Any) -> int:
        """Return the index of a value among those of its variable, allowing for rounding."""
        try:
            return self._positions[name][value]
        except (KeyError, TypeError):
            if isinstance(value, Innovation):
                raise InputError(
                    f"a Normal or LogNormal needs a continuous variable. Make {name} a Grid."
                ) from None
            return int(labels.matching({name: self.values[name]}, {name: value}).argmax())

    def positions(self, name: str, values: Any) -> np.ndarray:
        """Return `position` for each value of an array."""
        distinct, which = np.unique(values, return_inverse=True)
        return np.array([self.position(name, x) for x in distinct.tolist()], int)[which]

    def moved(self, start: int, options: Mapping[str, Any], weight: float) -> list[tuple[int, float]]:
        """Return the cells that `start` leads to, with their chances times `weight`.

        Each variable of `options` takes one of its (value, chance) pairs, independently of the others.
        """
        cells = [(start, weight)]
        for name, pairs in options.items():
            if name not in self.values or name in self._bundles:
                self.check_name(name)
                self._check_kept(name, start, pairs)
                continue
            stride = self.strides[name]
            old = start // stride % len(self.values[name])
            steps = [((self.position(name, value) - old) * stride, chance) for value, chance in pairs]
            cells = [(cell + step, so_far * chance) for cell, so_far in cells for step, chance in steps]
        return cells

    def left_out(self, cell: int) -> InputError:
        """Return the error to raise for a cell that is no state."""
        values = ", ".join(f"{name}={own[0]}" for name, own in self.columns_at(np.array([cell])).items())
        return InputError(f"`where` leaves out the state {values}.")
