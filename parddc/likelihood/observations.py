"""Lays out the data of a likelihood: pooled counts, or the histories of units whose types are hidden."""

from collections.abc import Mapping, Sequence
from functools import singledispatch
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from parddc.data.histories import Histories, WithMeasurements
from parddc.data.measured import Measured, check_measured
from parddc.likelihood.compiled import new_likelihood
from parddc.likelihood.connected_components import divide_by_connected_components
from parddc.likelihood.histories import TypeHistories
from parddc.likelihood.measurements import measurement_terms
from parddc.likelihood.problem import Likelihood
from parddc.likelihood.terms import Term, attach_terms
from parddc.model.model import Model
from parddc.model.reduction import reduced
from parddc.shocks.family import Family


class Observations(Protocol):
    """Is a sample laid out for one model, from which the compiled likelihood can be built."""

    model: Model
    pooled: bool  # whether the choices' log-likelihood is the sum of `counts` times log probabilities
    counts: np.ndarray  # in the model's shape: where choices may have been made, and about how often
    terms: tuple[Term, ...]  # of the likelihood, besides the choices and the moves

    @property
    def typed(self) -> TypeHistories | None:
        """The units' histories if their types are hidden, and otherwise None."""

    @property
    def frequencies(self) -> np.ndarray:
        """The choices as the data show them, in the model's shape."""

    @property
    def fingerprint(self) -> dict[str, np.ndarray]:
        """All of the data that the likelihood depends on."""

    def with_transitions(self, model: Model) -> "Observations":
        """Return the same data for a model that differs only in how all types move."""

    def likelihood(self, family: Family, components: int, prune: bool) -> Likelihood:
        """Return a solver for all parameters, whose cells hold each solution. See `new_likelihood`."""

    def quickest(self, family: Family, components: int, fixed: Mapping[str, float]) -> Likelihood:
        """Return a solver for the likelihood alone, which may solve a smaller model that has the same."""

    def predicted(self, ccp: np.ndarray, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return what one solution expects of `frequencies` in these flat `states`, as shares by choice."""


@singledispatch
def pooled_likelihood(
    model: Model, counts: np.ndarray, family: Family, components: int, prune: bool
) -> Likelihood:
    """Return a solver for all parameters. A kind of model with a solver of its own registers it here."""
    return new_likelihood(model, counts, family, components, prune=prune)


@singledispatch
def quickest_pooled_likelihood(
    model: Model, counts: np.ndarray, family: Family, components: int, fixed: Mapping[str, float]
) -> Likelihood:
    """Return a solver for the likelihood alone, with states merged and the model divided where that pays."""
    model, counts = reduced(model, counts)
    problem = new_likelihood(model, counts, family, components, fixed)
    divide_by_connected_components(problem, model, counts, family, fixed)
    return problem


@singledispatch
def first_estimate(model: Model, counts: np.ndarray) -> np.ndarray | None:
    """Return the theta at which the logit's fit must start, or None if it can climb from anywhere."""
    return None


class PooledCounts:
    """Implements `Observations` for the counts of each choice in each state. It does not check them."""

    pooled = True
    typed = None

    def __init__(self, model: Model, counts: np.ndarray, terms: Sequence[Term] = ()) -> None:
        self.model, self.counts, self.frequencies, self.terms = model, counts, counts, tuple(terms)
        self.fingerprint = {"counts": counts}
        for term in terms:
            self.fingerprint |= term.fingerprint

    def with_transitions(self, model: Model) -> "PooledCounts":
        return PooledCounts(model, self.counts, self.terms)

    def likelihood(self, family: Family, components: int, prune: bool) -> Likelihood:
        problem = pooled_likelihood(self.model, self.counts, family, components, prune)
        return attach_terms(problem, self.terms, self.model.parameters, {})

    def quickest(self, family: Family, components: int, fixed: Mapping[str, float]) -> Likelihood:
        problem = quickest_pooled_likelihood(self.model, self.counts, family, components, fixed)
        return attach_terms(problem, self.terms, self.model.parameters, fixed)

    def predicted(self, ccp: np.ndarray, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
        return ccp.reshape(-1, self.model.n_choices)[states]


# Laying out a million rows takes half a second, so it is done once while any part of a command holds the
# result. An entry keeps its model and its data alive, so their ids stay theirs.
_in_use: WeakValueDictionary[tuple[int, int, int], TypeHistories] = WeakValueDictionary()

Given = ArrayLike | Histories | WithMeasurements | Observations | None


@singledispatch
def laid_out(given: Any, model: Model) -> Observations:
    """Lay out one kind of data for a model. A new kind registers itself here. The default is counts."""
    return PooledCounts(model, np.zeros(model.shape) if given is None else model.check_counts(given))


@laid_out.register
def _already_laid_out(given: PooledCounts | TypeHistories, model: Model) -> Observations:
    return given


@laid_out.register
def _of_histories(given: Histories, model: Model, measured: Measured | None = None) -> Observations:
    """Lay out histories, or return their layout if one is still in use."""
    key = id(model), id(given), id(measured)
    if (found := _in_use.get(key)) is None:
        found = _in_use[key] = TypeHistories(
            model, given, measurement_terms(model, measured) if measured else ()
        )
    return found


@laid_out.register
def _with_measurements(given: WithMeasurements, model: Model) -> Observations:
    """Lay out choices with their measurements. A model that has none leaves them out."""
    check_measured(model, given.measured)
    if not model.measurements:
        return laid_out(given.choices, model)
    if isinstance(given.choices, Histories):
        return _of_histories(given.choices, model, given.measured)
    return PooledCounts(model, model.check_counts(given.choices), measurement_terms(model, given.measured))


def observations_of(model: Model, given: Given) -> Observations:
    """Return the data, checked against the model and laid out for it. None stands for no data."""
    return laid_out(given, model)
