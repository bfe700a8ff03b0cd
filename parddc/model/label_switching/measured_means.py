"""Finds how the coefficients of the measurements' means change when the hidden types are permuted."""

from collections.abc import Mapping

import numpy as np

from parddc.model.model import Model
from parddc.model.parameters.kinds import Kind, are_of_kind

_EXACT = 1e-9  # a relative residual below this is rounding


def mean_factors(
    model: Model, weights: np.ndarray | None = None, theta: np.ndarray | None = None
) -> np.ndarray:
    """Return a QR factor (type, row, parameter) of the features of each type's measurement means.

    It has few rows, but the same inner products within and between types as the features. `weights` are by
    ([period,] state). With `theta`, each mean is counted in its standard deviations there.
    """
    assert model.types
    states, factors = model.types.states_by_type, []
    for each in model.measurements:
        features = each.features[:, states]  # (period, type, observed state, coefficient)
        if weights is not None:
            own = weights.reshape(len(features), -1, model.n_states).sum(axis=1)
            features = features * np.sqrt(own[:, states, None])
        side_by_side = features.transpose(0, 2, 1, 3).reshape(-1, len(states) * len(each.coefficients))
        triangle = np.linalg.qr(side_by_side, mode="r")
        factor = np.zeros((len(states), len(triangle), model.n_parameters))
        factor[..., each.columns(model.parameters)[:-1]] = np.hsplit(triangle, len(states))
        factors.append(factor if theta is None else factor / each.sd(model.parameters, theta))
    return np.concatenate([np.empty((len(states), 0, model.n_parameters)), *factors], axis=1)


class MeanMaps:
    """Fits, by least squares, the change of the means' coefficients that gives each type another's means.

    The parameters in `held` keep those values.
    """

    def __init__(self, model: Model, held: Mapping[str, float]) -> None:
        self._factors = factors = mean_factors(model)
        self._free = are_of_kind(model, Kind.MEAN) & ~np.isin(model.parameters, list(held))
        self._held = np.array([held.get(name, 0.0) for name in model.parameters])
        stacked = np.vstack(list(factors))
        self._span = stacked[:, self._free]
        self._sizes = np.linalg.norm(stacked, axis=0)
        norms = np.where(self._sizes > 0, self._sizes, 1.0)[self._free]
        self._inverse = np.linalg.pinv(self._span / norms, 1e-12) / norms[:, None]

    def apply(self, order: list[int], matrix: np.ndarray, shift: np.ndarray) -> bool:
        """Write the means' part of a `Relabelling` into `matrix` and `shift`. Return whether it is exact."""
        free, changes = self._free, np.vstack(list(self._factors[order] - self._factors))
        targets = np.column_stack([changes[:, free], changes @ self._held])
        solution = self._inverse @ targets
        matrix[np.ix_(free, free)] += solution[:, :-1]
        shift[free] = solution[:, -1]
        rounding = _EXACT * np.append(self._sizes[free], self._sizes @ np.abs(self._held))
        return bool((np.linalg.norm(self._span @ solution - targets, axis=0) <= rounding).all())

    def evened(self, theta: np.ndarray) -> np.ndarray:
        """Return the parameters at which all types come nearest to the average of their means at `theta`."""
        means, even = self._factors @ theta, theta.copy()
        even[self._free] += self._inverse @ (means.mean(axis=0) - means).ravel()
        return even


def order_by_means(model: Model) -> tuple[np.ndarray, str] | None:
    """Return a rule that orders the types by a measurement's mean over all states, and the rule in words.

    The rule is a matrix (type, parameter) whose product with theta gives those means. It uses the first
    measurement whose mean depends on the type. Returns None if there is none.
    """
    assert model.types
    states = model.types.states_by_type
    for each in model.measurements:
        averages = each.features[:, states].mean(axis=(0, 2))
        if (np.ptp(averages, axis=0) > _EXACT * np.abs(each.features).max(axis=(0, 1))).any():
            rows = np.zeros((len(states), model.n_parameters))
            rows[:, each.columns(model.parameters)[:-1]] = averages
            return rows, f"the mean of {each.name} over all states"
    return None
