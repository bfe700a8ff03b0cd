"""Computes the exact identified set of a binary model: all parameters that give its choice probabilities.

The shocks may have any distribution. Parameters are in the reported normalisation. The set is convex, so
each interval takes two linear programmes, and the outline of a pair of parameters one or two a corner.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parddc.errors import InputError
from parddc.inference.logit.fit import fit_logit
from parddc.inference.sets.programme import Programme
from parddc.likelihood.solver import solve
from parddc.model.model import Model
from parddc.support.arrays import first_true, numbers
from parddc.support.words import suggest

MAX_CELLS = 2000  # states times periods
OUTLINE_TOLERANCE = 1e-4  # how far the set may reach past the polygon, as a share of the intervals
POPULATION_TOLERANCE = 1e-5  # frequencies this near the logit's, relatively, are the logit's


@dataclass(frozen=True)
class IdentifiedSet:
    """The parameters that fit some choice probabilities, in the reported normalisation.

    Attributes:
        intervals: each parameter's least and greatest value, by name; infinite where unbounded.
        axes: the names of the polygon's parameters.
        polygon: the corners (n, 2) of the set's projection on `axes`, anticlockwise. It is None with one
            parameter or an unbounded axis.
    """

    intervals: dict[str, tuple[float, float]]
    axes: tuple[str, ...]
    polygon: np.ndarray | None


def _check_binary(model: Model) -> None:
    """Refuse a model whose exact set cannot be computed."""
    remedy = "Sample the model with `parddc run`, whose summary has credible sets for the identified set."
    if model.players:
        raise InputError("There is no exact identified set for a game. `parddc sensitivity` gives bounds.")
    if model.hidden:
        raise InputError("There is no exact identified set for a model with hidden types.")
    if model.nonlinear:
        raise InputError(f"The exact identified set needs a model that is linear in the parameters. {remedy}")
    if model.n_choices != 2:
        raise InputError(
            f"The exact identified set needs two choices, but the model has {model.n_choices}. {remedy}"
        )
    if (cells := model.available.size // 2) > MAX_CELLS:
        raise InputError(
            f"The exact identified set is limited to {MAX_CELLS:,} states, counted once a period, but the "
            f"model has {cells:,}. {remedy}"
        )
    if not model.available.all(axis=-1).any():
        raise InputError("No state of the model has both choices, so choices say nothing about payoffs.")


def exact_identified_set(model: Model, ccp: ArrayLike, axes: Sequence[str] | None = None) -> IdentifiedSet:
    """The parameters with which some distribution of shocks gives a binary model's choice probabilities.

    Args:
        model: a `Model` with two choices and at most 2,000 states, counted once a period.
        ccp: the probabilities, in `model.shape`, positive wherever there is a choice. Give fitted ones: the
            set is usually empty at a sample's frequencies, which is an `InputError`.
        axes: the names of the polygon's two parameters; by default the first two.

    Returns:
        An `IdentifiedSet`, with its `intervals` by parameter and its `polygon` on the `axes`.

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> found = parddc.exact_identified_set(model, parddc.solve(model, [3.0, -0.3]).ccp)
        >>> low, high = found.intervals["theta0"]
        >>> low < 3 < high
        True
    """
    _check_binary(model)
    programme = Programme(model, _checked(model, ccp))
    names = programme.names
    axes = names[:2] if axes is None else _checked_axes(axes, names)
    if not programme.feasible():
        raise InputError(
            "The identified set is empty: no parameters and no distribution of shocks give these choice "
            "probabilities. Sample frequencies seldom fit a model exactly; use fitted probabilities."
        )
    intervals, extremes = {}, {}
    for index, (name, unit) in enumerate(zip(names, np.eye(len(names)), strict=True)):
        low, high = extremes[name] = [programme.furthest(sign * unit) for sign in (-1, 1)]
        intervals[name] = (
            -np.inf if low is None else float(low.theta[index]),
            np.inf if high is None else float(high.theta[index]),
        )
    ring = [extremes[name][side] for side in (0, 1) for name in axes]
    if len(axes) < 2 or None in ring:
        return IdentifiedSet(intervals, axes, None)
    columns = [names.index(name) for name in axes]
    corners = np.array([point.theta[columns] for point in ring if point])
    return IdentifiedSet(intervals, axes, _outline(programme, columns, corners))


def set_of_counts(
    model: Model, counts: np.ndarray, axes: Sequence[str] | None = None, population: bool = False
) -> tuple[IdentifiedSet, bool]:
    """Return the set at a `population`'s frequencies or the logit fit's, and whether it is exact."""
    _check_binary(model)
    totals = counts.sum(axis=-1, keepdims=True)
    if population:
        return exact_identified_set(model, counts / totals, axes), True
    ccp = solve(model, fit_logit(model, counts).theta).ccp
    exact = totals.all() and np.allclose(counts, totals * ccp, rtol=POPULATION_TOLERANCE, atol=0)
    return exact_identified_set(model, ccp, axes), bool(exact)


def _checked(model: Model, ccp: ArrayLike) -> np.ndarray:
    """Return choice probabilities as an array, or refuse them."""
    array = numbers("ccp", ccp).astype(float)
    if array.shape != model.shape:
        raise InputError(f"ccp must have the shape {model.shape}, but it has {array.shape}.")
    valid = (array > 0).all(axis=-1) & (np.abs(array.sum(axis=-1) - 1) <= 1e-6)
    if cell := first_true(model.available.all(axis=-1) & ~valid):
        raise InputError(
            "The identified set needs positive choice probabilities that sum to one, but in state "
            f"{cell[-1]} they are {array[cell].tolist()}. Use fitted probabilities, not frequencies."
        )
    return array


def _checked_axes(axes: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """Return the names of the polygon's two parameters, or refuse them."""
    if isinstance(axes, str) or len(axes) != 2 or axes[0] == axes[1]:
        raise InputError(f"axes must name two different parameters, but they are {axes!r}.")
    for name in axes:
        if name not in names:
            raise InputError(f"axes: there is no parameter {name!r}. {suggest(name, names)}")
    return tuple(axes)


def _outline(programme: Programme, columns: list[int], ring: np.ndarray) -> np.ndarray:
    """Return the corners of the set's projection on the two parameters in `columns`.

    `ring` has some of its extreme points, anticlockwise. Each edge is pushed outwards as far as the set
    reaches, and split there, until no edge moves.
    """
    origin, size = ring.min(axis=0), np.ptp(ring, axis=0)
    size = np.maximum(size, 1e-6 * np.abs(ring).max(axis=0))
    size[size == 0] = 1
    ring = (ring - origin) / size
    edges = deque(zip(ring, np.roll(ring, -1, axis=0), strict=True))
    corners = []
    while edges:
        start, end = edges.popleft()
        length = np.linalg.norm(end - start)
        if length <= OUTLINE_TOLERANCE:
            continue
        normal = np.array([end[1] - start[1], start[0] - end[0]]) / length
        direction = np.zeros(len(programme.names))
        direction[columns] = normal / size
        point = programme.furthest(direction)
        beyond = start if point is None else (point.theta[columns] - origin) / size
        if (beyond - start) @ normal > OUTLINE_TOLERANCE:
            edges.extendleft([(beyond, end), (start, beyond)])
        else:
            corners.append(start)
    return np.array(corners or [ring[0]]) * size + origin
