"""Random next values of a continuous variable, and their weights on its grid.

A law is three numbers (shift, factor, shape). With Z standard normal, the value X is shift + factor * Z if
the shape is zero, and shift + factor * exp(shape * Z) if not. A factor of zero makes it certain.

The mean of a function that is linear between the points k_i, and constant beyond the ends, is a weighted sum
of its values there. Point i has the weight S_(i-1) - S_i, where S_i is the mean of P(X > k) between k_i and
k_(i+1). That is a difference of E max(X - k, 0), which has a closed form, so there is no quadrature.
"""

import math
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from parddc.errors import InputError
from parddc.model.limits import check_entries
from parddc.model.states.grid import Grid, located, spacing
from parddc.model.transitions.matrices import runs
from parddc.support.memory import blocks, require

_REACH = 6.0  # standard deviations of Z; the chance of 1e-9 beyond them goes to the last point within
_LARGEST_LOG = 30.0  # that a `LogNormal` accepts as its log mean or log sd
_QUANTILES = ndtri((np.arange(64) + 0.5) / 64)  # equally likely values of Z


class Innovation:
    """A random number. Adding a number to it, or multiplying it by one, gives another."""

    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __init__(self, shift: float, factor: float, shape: float) -> None:
        self.law = float(shift), float(factor), float(shape)

    def __repr__(self) -> str:
        shift, factor, shape = self.law
        return f"{shift:g} + {factor:g} * {f'LogNormal(0, {shape:g})' if shape else 'Normal(0, 1)'}"

    def __add__(self, other: Any) -> "Innovation":
        shift, factor, shape = self.law
        return Innovation(shift + _finite(other, "what is added to a random value"), factor, shape)

    def __mul__(self, other: Any) -> "Innovation":
        (shift, factor, shape), by = self.law, _finite(other, "what multiplies a random value")
        return Innovation(by * shift, by * factor, shape)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Innovation":
        return self * -1

    def __sub__(self, other: Any) -> "Innovation":
        return self + -other

    def __rsub__(self, other: Any) -> "Innovation":
        return -self + other

    def __truediv__(self, other: Any) -> "Innovation":
        return self * (1 / _finite(other, "what divides a random value"))

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError("a random value cannot be compared. It needs no clamp: it stops at its grid's ends.")

    __gt__ = __le__ = __ge__ = __lt__


def _finite(value: Any, name: str, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a float, or refuse it if it is no finite number from `least` to `most`."""
    try:
        if math.isfinite(value) and least <= value <= most:
            return float(value)
    except TypeError:
        pass
    lower = f" from {least:g}" if least > -math.inf else ""
    upper = f" up to {most:g}" if most < math.inf else ""
    raise InputError(f"{name} must be a finite number{lower}{upper}, not {value!r}.")


class Normal(Innovation):
    """A normally distributed next value of a `Grid` variable. Numbers can be added to it or multiply it.

    Each one in a transition is an independent draw.

    Args:
        mean: its mean.
        sd: its standard deviation, 0 or more.

    Returns:
        A value for a transition function to return, alone or among (value, probability) pairs.

    Example:
        >>> space = parddc.StateSpace(price=parddc.Grid(-1, 1, 3))
        >>> def transition(state, choice):
        ...     return {"price": 0.9 * state.price + parddc.Normal(0, 0.25)}
        >>> def payoff(state, choice):
        ...     return {"money": -state.price} if choice == "buy" else {}
        >>> model = space.model(["wait", "buy"], payoff, transition, 0.9)
        >>> model.transitions[0].toarray()[1].round(2).tolist()
        [0.1, 0.8, 0.1]
    """

    def __init__(self, mean: float, sd: float) -> None:
        super().__init__(_finite(mean, "Normal: mean"), _finite(sd, "Normal: sd", 0), 0)


class LogNormal(Innovation):
    """A next value of a `Grid` variable whose logarithm is normal. Numbers can be added to it or multiply it.

    Each one in a transition is an independent draw.

    Args:
        log_mean: the mean of its logarithm.
        log_sd: the standard deviation of its logarithm, 0 or more.

    Returns:
        A value for a transition function to return, alone or among (value, probability) pairs.

    Example:
        >>> space = parddc.StateSpace(miles=parddc.Grid(0, 50, 11))
        >>> def transition(state, choice):
        ...     return {"miles": state.miles * (choice == "keep") + parddc.LogNormal(1, 0.5)}
        >>> model = space.model(["keep", "renew"], lambda s, c: {"wear": -s.miles}, transition, 0.9)
        >>> round(float((model.transitions[1] @ space["miles"])[0]), 3)  # exp(1 + 0.5**2 / 2)
        3.08
    """

    def __init__(self, log_mean: float, log_sd: float) -> None:
        median = math.exp(_finite(log_mean, "LogNormal: log_mean", most=_LARGEST_LOG))
        shape = _finite(log_sd, "LogNormal: log_sd", 0, _LARGEST_LOG)
        if shape:
            super().__init__(0, median, shape)
        else:  # a certain value, since a shape of zero would mean a normal one
            super().__init__(median, 0, 0)


def values_at(laws: np.ndarray, z: np.ndarray | float) -> np.ndarray:
    """Return the value of each of the laws (n, 3) at these values of Z."""
    shift, factor, shape = laws.T
    return shift + factor * np.where(shape > 0, np.exp(shape * z), z)


def chance_beyond(laws: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the probability that each of the laws (n, 3) gives a value outside the grid."""
    shift, factor, shape = laws.T
    with np.errstate(all="ignore"):
        ends = (np.array([[grid.low], [grid.high]]) - shift) / factor
        below = ndtr(np.where(shape > 0, np.log(np.maximum(ends, 0)) / shape, ends))
    outside = np.abs(shift - np.clip(shift, grid.low, grid.high)) > 1e-9 * spacing(grid)
    return np.where(factor == 0, outside, 1 - np.abs(below[1] - below[0]))


def moments(laws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of each of the laws (n, 3), before any end stops the variable."""
    shift, factor, shape = laws.T
    with np.errstate(over="ignore", invalid="ignore"):
        growth = np.exp(shape**2 / 2)
        variance = factor**2 * np.where(shape > 0, growth**2 * np.expm1(shape**2), 1)
    return shift + factor * np.where(shape > 0, growth, 0), variance


def added_variance(laws: np.ndarray, grid: Grid) -> np.ndarray:
    """Return about how much interpolation adds to the variance of each of the laws (n, 3).

    Sharing a value X between the points k and k' on either side of it adds (X - k) (k' - X).
    """
    added = np.zeros(len(laws))
    for z in _QUANTILES:
        fraction = located(grid, values_at(laws, z)) % 1
        added += fraction * (1 - fraction)
    return added * spacing(grid) ** 2 / len(_QUANTILES)


def _time_value(laws: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Return E max(X - k, 0) - max(E X - k, 0), the time value of a call option on X with strike k.

    The formulas are Bachelier's for a normal X, and Black's for a lognormal one. The time value vanishes in
    both tails, so differences of it keep their digits.
    """
    shift, factor, shape = laws.T
    with np.errstate(all="ignore"):
        # y is the strike in units of Z or of exp(shape * Z), and `mean` is the mean of the latter. `side`
        # picks the option that is out of the money, whose whole price is the time value.
        y, mean = (k - shift) / factor, np.exp(shape**2 / 2)
        normal = np.exp(-(y**2) / 2) / math.sqrt(2 * math.pi) - np.abs(y) * ndtr(-np.abs(y))
        side, d = np.where(y < mean, -1, 1), -np.log(np.maximum(y, 0)) / shape
        logged = side * (mean * ndtr(side * (d + shape)) - y * ndtr(side * d))
        return np.where(np.isfinite(y), np.abs(factor) * np.where(shape > 0, logged, normal), 0)


def _weights(laws: np.ndarray, grid: Grid, first: np.ndarray, last: np.ndarray) -> sparse.csr_array:
    """Return the weights S_(i-1) - S_i, as (law, point of the grid).

    Each law reaches from the point numbered `first` to that numbered `last`, and those two take its tails.
    """
    law, point = runs(first, last - first + 1)
    step, mean = spacing(grid), moments(laws)[0]
    k = grid.low + point * step
    # This is S_i. The entry at each law's last point mixes two laws, and is overwritten.
    above = np.clip((mean[law] - k) / step, 0, 1) - np.diff(_time_value(laws[law], k), append=0) / step
    above[point == last[law]] = 0
    chances = np.maximum(np.where(point == first[law], 1, np.roll(above, 1)) - above, 0)
    places = (law.astype(np.int32), point.astype(np.int32))
    matrix = sparse.csr_array((chances, places), shape=(len(laws), grid.points))
    matrix.eliminate_zeros()
    return matrix


def weights(laws: np.ndarray, grid: Grid) -> sparse.csr_array:
    """Return a distribution over the grid's points for each of the laws (n, 3)."""
    ends = located(grid, np.stack([values_at(laws, -_REACH), values_at(laws, _REACH)]))
    first, last = np.floor(ends.min(axis=0)).astype(int), np.ceil(ends.max(axis=0)).astype(int)
    entries = int((last - first + 1).sum())
    check_entries(entries)
    require(12 * entries, "The weights of the moves on a grid", "Use fewer points or fewer rows of data")
    parts = list(blocks(len(laws), entries / max(len(laws), 1))) or [slice(0)]
    return sparse.vstack([_weights(laws[part], grid, first[part], last[part]) for part in parts], "csr")
