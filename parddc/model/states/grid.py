"""The points at which a continuous state variable is solved."""

from dataclasses import dataclass

import numpy as np

from parddc.errors import InputError
from parddc.model.limits import MAX_STATES
from parddc.support.checks import at, number, whole_number

_ROUNDING = 1e-9  # of the distance between two points


@dataclass(frozen=True)
class Grid:
    """A continuous state variable, solved at evenly spaced points and interpolated linearly between them.

    A transition may lead to any number, a `Normal` or a `LogNormal`. Beyond an end, the variable stops at
    that end. Data keep their exact values, which must lie between the ends.

    Args:
        low: the first point.
        high: the last.
        points: how many there are, 2 or more. A warning says if they lie too far apart for the variable's
            moves, and `finer_grid` shows whether more would change the results.

    Returns:
        A variable to give by name to `StateSpace`.

    Example:
        >>> parddc.StateSpace(wealth=parddc.Grid(0, 10, 5))["wealth"].tolist()
        [0.0, 2.5, 5.0, 7.5, 10.0]
    """

    low: float
    high: float
    points: int

    def __post_init__(self) -> None:
        with at("Grid"):
            object.__setattr__(self, "low", number(self.low, "low"))
            object.__setattr__(self, "high", number(self.high, "high"))
            object.__setattr__(self, "points", whole_number(self.points, "points", 2, MAX_STATES))
            if not self.low < self.high:
                raise InputError(f"low must be below high, but they are {self.low:g} and {self.high:g}.")


def nodes(grid: Grid) -> np.ndarray:
    """Return the grid's points."""
    return np.linspace(grid.low, grid.high, grid.points)


def spacing(grid: Grid) -> float:
    """Return the distance between two neighbouring points."""
    return (grid.high - grid.low) / (grid.points - 1)


def located(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Return the fractional index of each value on the grid. A value beyond an end gets that end's."""
    places = (np.clip(values, grid.low, grid.high) - grid.low) / spacing(grid)
    return np.where(np.abs(places - np.round(places)) < _ROUNDING, np.round(places), places)
