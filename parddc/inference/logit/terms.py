"""Finds where the measurements' parameters start in the logit fit, and the directions to step in.

Both come from the measured values alone, with each divided evenly among any hidden types. For a normal
measurement that is least squares. A *term* is one measurement's part of the log-likelihood. Its `columns` are
the places of its parameters, of which the last is its standard deviation.
"""

from collections.abc import Mapping

import numpy as np

from parddc.errors import InputError
from parddc.likelihood.observations import Observations
from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.support.words import listed

_COLLINEAR = 1e-9  # a singular value this far below the largest is rounding
_SCORING_STEPS = 60  # each at least halves a standard deviation that is too large
_ARRIVED = 1e-10  # a step this short, in the errors of one value, changes nothing
_EXACT_FIT = 1e-6  # of the values' size: single precision leaves residuals a tenth of this
_EXACT_BY_TYPE = 1e-3  # of the standard deviation without types


def at_least_squares(model: Model, theta: np.ndarray) -> Model:
    """Return the model at the start of its fit, or say that the measured values give it no payoffs."""
    try:
        return model_at(model, theta)
    except InputError as error:
        names = listed([each.name for each in model.measurements])
        raise InputError(
            f"The model does not exist at the least squares fit of {names}. Check that the data have the "
            f"units that the payoffs expect: exp of a mean needs a column of logs. {error}"
        ) from None


class TermFit:
    """Fits a likelihood's `terms` by themselves, with some parameters `held`.

    Attributes:
        free: the indices of their other parameters.
        units: for each of those, about the error that one value would leave in it.
        theta: the estimates, with the held values, and zeros for the rest of the model's parameters.
    """

    def __init__(self, observations: Observations, held: Mapping[str, float]) -> None:
        self._terms, self._names = observations.terms, observations.model.parameters
        self.theta, units = np.zeros((2, len(self._names)))
        for term in self._terms:
            self.theta[term.columns], units[term.columns] = term.centre, term.spread
        is_held = np.array([name in held for name in self._names])
        self.theta[is_held] = [held[name] for name in self._names if name in held]
        self.free = np.flatnonzero((units > 0) & ~is_held)
        self.units, self.count = units[self.free], sum(term.weight.sum() for term in self._terms)
        if self.free.size:
            self._maximise()

    def _maximise(self) -> None:
        """Take steps of Fisher's scoring, since the terms may share parameters or hold some."""
        for term in self._terms:
            if term.columns[-1] in self.free:
                self.theta[term.columns[-1]] = term.spread[-1]  # which is never zero
        for _ in range(_SCORING_STEPS):
            score = np.zeros(len(self.theta))
            for term in self._terms:
                score[term.columns] += term.weight @ term.scores(self.theta).mean(axis=1)
            axes = self.directions(self.theta)[0]
            step = score @ axes / self.count
            self.theta += axes @ step
            self._refuse_collapse(self.theta, [_EXACT_FIT * term.size for term in self._terms], "")
            if np.linalg.norm(step) < _ARRIVED:
                break

    def directions(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions (parameter, direction) that the values determine, and those that they do not.

        Along each of the first, one value has an information of one at `theta`.
        """
        scaled = np.eye(len(theta))[:, self.free] * self.units
        if not self.free.size:
            return scaled, scaled
        root = np.vstack([term.information_root(theta) @ scaled[term.columns] for term in self._terms])
        _, singular, rotation = np.linalg.svd(root / np.sqrt(self.count))
        rank = np.count_nonzero(singular > _COLLINEAR * singular[0])
        return scaled @ rotation[:rank].T / singular[:rank], scaled @ rotation[rank:].T

    def _refuse_collapse(self, theta: np.ndarray, floors: list[float], cause: str) -> None:
        """Refuse a fit in which a term's free standard deviation has fallen to its entry of `floors`."""
        for term, floor in zip(self._terms, floors, strict=True):
            index = term.columns[-1]
            if index in self.free and not theta[index] > floor + 1e-100:
                raise InputError(
                    f"{self._names[index]} collapses to zero: {cause}the mean fits every value of "
                    f"{term.name} exactly, so the likelihood has no maximum. Check that the column holds "
                    "observed values, and more of them than the mean has parameters, or "
                    "declare the sd known."
                )

    def check(self, theta: np.ndarray) -> None:
        """Refuse a fit with hidden types in which they have left the values no noise."""
        floors = [_EXACT_BY_TYPE * self.theta[term.columns[-1]] for term in self._terms]
        self._refuse_collapse(theta, floors, "with the hidden types, ")
