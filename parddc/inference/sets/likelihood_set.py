"""Defines the likelihood set of Chen, Christensen and Tamer (2018), and coordinates to search it in.

The set holds all parameters whose log-likelihood is at least its posterior quantile at 1 - level. Where
transitions are unknown, their Dirichlet log density is added to the log-likelihood of the choices. Either
way the criterion is the sum of count * log(probability) over the cells of some multinomial distributions.
Any measurements add their log densities to that.
"""

from typing import NamedTuple

import numpy as np

from parddc.model.parameters.draws import Draws
from parddc.outcomes.normalisation import scale_factor
from parddc.sampler.target import Target

WALL = 14.0  # no coordinate goes further: about a million times the usual scale, or a millionth of it


class MixturePoint(NamedTuple):
    """Holds a point of the search for a likelihood set.

    head         the coordinates of the free parameters, and of the transition probabilities that are moved
    mixture      a row (weight, scale, locations) for each component
    transitions  the sampled transition probabilities, which count only if the head lacks them
    """

    head: np.ndarray
    mixture: np.ndarray
    transitions: np.ndarray


def criterion(target: Target, draws: Draws, loglik: np.ndarray) -> np.ndarray:
    """Return what the set bounds, from the log-likelihood of the choices and of any measurements."""
    prior = target.model.transition_prior
    if prior is None:
        return loglik
    # Relative to its maximum, so that the criterion stays comparable with the log-likelihood.
    ratios = np.maximum(draws.transition_probabilities, np.finfo(float).tiny) / prior.mean()
    return loglik + (np.log(ratios) * prior.concentration).sum(axis=1)


def _sampled_in_terms(target: Target) -> tuple[list[int], np.ndarray]:
    """Return the indices of the measurements' sampled parameters, and the error that one value leaves."""
    spreads = {
        int(column): spread
        for term in target.observations.terms
        for column, spread in zip(term.columns, term.spread, strict=True)
        if target.model.parameters[column] not in target.fixed
    }
    return list(spreads), np.array(list(spreads.values()))


class Signs:
    """Gives, for each stated sign, a linear function of the parameters that is positive where it holds."""

    def __init__(self, target: Target) -> None:
        names, signs = target.model.parameters, target.prior.signs
        self._standardisation, self._free = target.standardisation, [name in target.free for name in names]
        self._limits = target.limits[target.limits[:, 1:].any(axis=1)] if signs else None
        # The shocks do not move a measurement's parameters, so `limits` leaves those out.
        self._measured = [index for index in _sampled_in_terms(target)[0] if names[index] in signs]
        self._signs = np.array([signs[names[index]] for index in self._measured])

    def __call__(self, raw: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return a column for each sign, from rows of raw parameters and of the shocks' means."""
        if self._limits is None:
            return np.empty((len(raw), 0))
        free = self._standardisation.standard(raw)[:, self._free]
        of_payoffs = self._limits[:, 0] + np.hstack([free, means]) @ self._limits[:, 1:].T
        return np.hstack([of_payoffs, self._signs * raw[:, self._measured]])


class Coordinates:
    """Gives parameters and transitions coordinates of order one, and holds the shocks' `centre` and `unit`.

    A parameter is centre + unit * sinh(x): a step adds to it near the posterior and multiplies it far from
    there, so that a search finds out in a few steps whether it can run away. A bounded one is a sine.
    A measurement's parameter is linear, in units of the error that one of its values would leave.
    Parameters are those that were sampled and held: with a `Parameter`, the standardised ones.

    A point's head has these coordinates in that order, and then the logs of any sampled transition
    probabilities over their prior means. `head` is its length. The shocks' `centre` and `unit` are their
    median mean and size over the draws.
    """

    def __init__(self, target: Target, draws: Draws, holds_transitions: bool) -> None:
        some = draws.take(slice(None, None, max(1, len(draws.theta) // 1000)))
        self._family, self.least_scale = draws.family, target.prior.least_scale
        self._free = [target.model.parameters.index(name) for name in target.free]
        self._standardisation = target.standardisation
        theta = self._standardisation.standard(some.theta)
        self._theta = np.median(theta, axis=0)
        self._theta_unit = (theta.std(axis=0) + np.abs(self._theta) / 2)[self._free]
        self._theta_unit[self._theta_unit == 0] = 1
        self.unit = 1 / float(np.median(scale_factor(some)))
        self.centre = np.median(np.nansum(some.weights[..., None] * some.locations, axis=1), axis=0)
        self._moved = None if holds_transitions else target.model.transition_prior
        self._bounded = [target.model.parameters.index(parameter.name) for parameter in target.bounded]
        bounds = np.reshape([[parameter.low, parameter.high] for parameter in target.bounded], (-1, 2))
        self._middles, self._halves = bounds.mean(axis=1), np.ptp(bounds, axis=1) / 2 * (1 - 1e-9)
        self._angles = slice(len(self._free), len(self._free) + len(self._bounded))
        self._measured, self._spreads = _sampled_in_terms(target)
        self._linear = slice(self._angles.stop, self._angles.stop + len(self._measured))
        self.head = self._linear.stop + (len(self._moved.concentration) if self._moved else 0)
        self.width = len(self.centre) + 2  # of a component
        self.usual_theta = self._standardisation.original(self._theta)

    def point(self, draw: Draws) -> MixturePoint:
        """Return the coordinates of one draw."""
        theta = self._standardisation.standard(draw.theta[0])
        head = np.arcsinh((theta - self._theta)[self._free] / self._theta_unit)
        sines = (theta[self._bounded] - self._middles) / self._halves
        head = np.r_[
            head, np.arcsin(sines.clip(-1, 1)), (theta - self._theta)[self._measured] / self._spreads
        ]
        if self._moved:
            head = np.append(head, np.log(draw.transition_probabilities[0] / self._moved.mean()))
        mixture = np.column_stack([draw.weights[0], draw.scales[0], draw.locations[0]])
        return MixturePoint(
            head.clip(-WALL, WALL), mixture[mixture[:, 0] > 0], draw.transition_probabilities[0]
        )

    def parameters(self, heads: np.ndarray, transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's own theta and the transition probabilities, for each of `heads`."""
        theta = self._theta[None].repeat(len(heads), axis=0)
        theta[:, self._free] += self._theta_unit * np.sinh(heads[:, : len(self._free)])
        if self._bounded:
            theta[:, self._bounded] = self._middles + self._halves * np.sin(heads[:, self._angles])
        if self._measured:
            theta[:, self._measured] += self._spreads * heads[:, self._linear]
        if not self._standardisation.is_identity:
            theta = self._standardisation.original(theta)
        if not (prior := self._moved):
            return theta, transitions[None].repeat(len(heads), axis=0)
        mass = prior.mean() * np.exp(heads[:, self._linear.stop :])
        totals = np.add.reduceat(mass, prior.groups[:-1], axis=1)
        return theta, mass / np.repeat(totals, np.diff(prior.groups), axis=1)

    def draws(self, heads: np.ndarray, mixtures: np.ndarray, transitions: np.ndarray) -> Draws:
        """Return one draw for each of `heads` and `mixtures`."""
        theta, transitions = self.parameters(heads, transitions)
        return Draws(self._family, theta, mixtures[..., 0], mixtures[..., 2:], mixtures[..., 1], transitions)

    def draw(self, point: MixturePoint) -> Draws:
        """Return the draw at a point. This is the inverse of `point`."""
        return self.draws(point.head[None], point.mixture[None], point.transitions)
