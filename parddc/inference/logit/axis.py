"""Chooses where the logit fit looks along one `Parameter`, and in what steps.

Bounds may be far wider than the stretch in which the model changes, as they are for a risk aversion between 0
and 1 that multiplies dollars. So the nodes of a trace are refined until neighbours give similar models, and
steps and tolerances follow the nodes. None of this needs a solve.
"""

from collections.abc import Callable, Mapping

import numpy as np

from parddc.likelihood.nonlinear.expressions import move_probabilities
from parddc.outcomes.standardisation import Standardisation, node_values, probes

_NODES = 17  # before refinement, closer together towards the bounds
_MOST_NODES = 65  # each costs a fit of the other parameters
_FINEST = 2.0**-12  # of the first spacing, which stops the refinement at a pole
_INSIDE = 1 - 2e-6  # of the range is searched, since a model need not exist at its bounds
_SIMILAR = 0.25  # the most that a probability or a squashed feature changes between neighbours
_SATURATION = 3.0  # features are squashed beyond this many standard deviations, and known payoffs likewise
_BISECTIONS = 30  # place the edge of what can be computed to a billionth of the range
_INTERVALS_A_RANGE = 10  # the range is about so many times the widest first interval


def _shapes(standardisation: Standardisation, rows: np.ndarray) -> np.ndarray:
    """Return, for each row of parameters, numbers of order one that describe the model there.

    They are the transition probabilities and the features that depend on a Parameter, with the features
    squashed by tanh. Rows with similar numbers give similar models.
    """
    model = standardisation.model
    assert model.nonlinear
    parts = [move_probabilities(model, rows)]
    for places in (model.nonlinear.features, model.nonlinear.terminal):
        if places.size:
            columns, nodes = np.unique(places[-2:], axis=1)
            weights = [model.known.get(model.parameters[column], 1.0) for column in columns]
            parts.append(np.tanh(node_values(model.nonlinear.tape, nodes, rows) * weights / _SATURATION))
    return np.nan_to_num(np.hstack(parts))


def _edge(is_lost: Callable[[float], bool], inside: float, outside: float) -> float:
    """Return the value nearest to `outside` that is not lost."""
    if not is_lost(outside):
        return outside
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if is_lost(middle) else (middle, outside)
    return inside


class Axis:
    """Holds the `nodes` at which to try the Parameter `theta[index]`, with the others as in `theta`.

    A node is `middle + half * cos(angle)`, for an angle from 0 to pi. The nodes stop short of the `bounds`
    where double precision loses a feature. `lost` then has, for the lower and the upper end, the names of the
    coefficients concerned.
    """

    def __init__(self, standardisation: Standardisation, theta: np.ndarray, index: int) -> None:
        nonlinear = standardisation.model.nonlinear
        assert nonlinear

        def rows(values: np.ndarray) -> np.ndarray:
            return np.where(np.arange(len(theta)) == index, values[:, None], theta)

        def lost(value: float) -> list[str]:
            return standardisation.lost(rows(np.array([value]))[0])

        # The Parameters come last in theta, so both are indexed from the end.
        self.bounds = nonlinear.bounds[:, index - len(theta)]
        low, high = self.bounds
        self.middle, self.half = (low + high) / 2, (high - low) / 2 * _INSIDE
        ends = self.middle - self.half, self.middle + self.half
        self.lost = [lost(end) for end in ends]
        if any(self.lost):
            low, high = (_edge(lambda value: bool(lost(value)), theta[index], end) for end in ends)
            self.middle, self.half = (low + high) / 2, (high - low) / 2 * _INSIDE

        # Begin with Chebyshev nodes, and halve the interval in which the model changes most.
        angles = np.linspace(0, np.pi, _NODES)
        self._spacings = np.ones(_NODES - 1)  # of the angles, relative to the first
        shapes = _shapes(standardisation, rows(self.middle + self.half * np.cos(angles)))
        while True:
            self._changes = np.abs(np.diff(shapes, axis=0)).max(axis=1, initial=0)
            changes = self._changes * (self._spacings > _FINEST)
            widest = int(np.argmax(changes))
            if changes[widest] <= _SIMILAR or len(angles) == _MOST_NODES:
                break
            angle = angles[widest : widest + 2].mean(keepdims=True)
            shape = _shapes(standardisation, rows(self.middle + self.half * np.cos(angle)))
            angles, shapes = np.insert(angles, widest + 1, angle), np.insert(shapes, widest + 1, shape, 0)
            self._spacings[widest] /= 2
            self._spacings = np.insert(self._spacings, widest, self._spacings[widest])
        self.nodes = self.middle + self.half * np.cos(angles)  # descending

    def _interval(self, value: float) -> int:
        return int(np.clip(np.count_nonzero(self.nodes > value) - 1, 0, len(self.nodes) - 2))

    def spacing(self, value: float) -> float:
        """Return the spacing of the angles around a value, which is 1 unless they were refined."""
        return float(self._spacings[self._interval(value)])

    def width(self, value: float) -> float:
        """Return the range that bounds would have if they suited the model's pace of change at this value."""
        first = self._interval(value)
        if self._spacings[first] == 1 and not any(self.lost):
            return float(self.bounds[1] - self.bounds[0])
        return float(min(_INTERVALS_A_RANGE * (self.nodes[first] - self.nodes[first + 1]), 2 * self.half))

    def start(self, usual: float) -> float:
        """Return the usual value, or if the bounds are too wide, one halfway through the model's changes."""
        if len(self.nodes) == _NODES and not any(self.lost):
            return usual
        travelled = np.cumsum(self._changes * (self._changes <= _SIMILAR))
        first = int(np.searchsorted(travelled, travelled[-1] / 2))
        return float(self.nodes[first : first + 2].mean())


def first_values(
    standardisation: Standardisation, nonlinear_indices: list[int], given: Mapping[str, float]
) -> np.ndarray:
    """Return the parameters at which a fit starts, with those `given` and a start for each free Parameter.

    `nonlinear_indices` are the places of the free Parameters. Other coefficients start at zero.
    """
    model = standardisation.model
    theta = np.array([given.get(name, 0.0) for name in model.parameters], dtype=float)
    if model.nonlinear:
        points = probes(model, given)
        theta[-points.shape[1] :] = next((x for x in points if not standardisation.lost(x)), points[0])
    for index in nonlinear_indices:
        theta[index] = Axis(standardisation, theta, index).start(theta[index])
    return theta
