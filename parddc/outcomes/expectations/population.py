"""Says in which periods and states the units of an outcome begin, and with what weights.

With hidden types the weights differ from draw to draw. Units that are placed by name have the types' shares,
and the sample's own units have their posterior types, given their whole histories.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.selection import Places, place_weights
from parddc.outcomes.expectations.sample import Sample, rows_of_part
from parddc.outcomes.expectations.solved import Rule, Solved

Parameters = Callable[[Solved, Solved], np.ndarray]  # gives the rows of theta that set the types' shares


class NoUnitsError(InputError):
    """Raised if no unit is, or can ever be, in the states and periods that an outcome reads."""


@dataclass(frozen=True, eq=False)
class Population:
    """Lists where units begin: entry e in `period[e]` and `state[e]`.

    `masses` is a rule that gives the entries' shares (1 or n, entry) of the whole.
    """

    period: np.ndarray
    state: np.ndarray
    masses: Rule

    def among(self, kept: np.ndarray, what: Any) -> Self:
        """Return the entries of a mask as a population of their own. A message calls them `what`."""
        if not kept.any():
            raise NoUnitsError(f"none of its units has {dict(what) if isinstance(what, Mapping) else what}.")
        if kept.all():
            return self
        entries = np.flatnonzero(kept)

        def masses(solved: Solved, baseline: Solved) -> np.ndarray:
            own = self.masses(solved, baseline).take(entries, axis=1)
            return own / own.sum(axis=1, keepdims=True)

        return type(self)(self.period[entries], self.state[entries], masses)


def constant(weights: np.ndarray) -> Rule:
    """Return masses that are the same in every draw."""
    return lambda solved, baseline: weights[None]


def type_masses(
    model: Model, weights: np.ndarray, kinds: np.ndarray, design: np.ndarray, theta_of: Parameters
) -> Rule:
    """Return a rule for the masses (draw, entry): each entry's weight times the share of its hidden type.

    `kinds` has each entry's type, or -1 to leave its weight as it is. `design` (entry, term) has the
    regressors of the types' log odds, and `theta_of` picks the parameters.
    """
    types = model.types
    assert types
    designs, row = np.unique(design, axis=0, return_inverse=True)

    def masses(solved: Solved, baseline: Solved) -> np.ndarray:
        shares = np.exp(types.log_shares(model.parameters, theta_of(solved, baseline), designs))
        return np.ascontiguousarray(weights * np.where(kinds < 0, 1.0, shares[:, row.ravel(), kinds]))

    return masses


def placed(
    model: Model, places: Places, periods: np.ndarray, weights: Any, theta_of: Parameters
) -> Population:
    """Return the units that begin in some named places, each of which has a period and a weight.

    A place is a distribution over states: one between the points of a grid has several, and so has one that
    leaves the hidden type open.
    """
    masses = place_weights(places, weights)[places.place] * places.share
    used = masses > 0
    place, state, masses = places.place[used], places.state[used], masses[used]
    if not (types := model.types):
        return Population(periods[place], state, constant(masses))
    is_mixed = places.mixed(model)[place]
    kinds = np.where(is_mixed, types.kind[state], -1)
    # A place that leaves the type open has split its weight equally. Undo that, since the shares split it.
    masses = masses * np.where(is_mixed, len(types.values), 1)
    design = types.design(places.columns, place)
    return Population(periods[place], state, type_masses(model, masses, kinds, design, theta_of))


def sampled(model: Model, sample: Sample, part: str, posterior: Callable[[Solved], np.ndarray]) -> Population:
    """Return a part of the sample. `posterior` gives the chances (draw, unit, type) from the baseline."""
    if not (histories := sample.histories):
        period, state, weight = sample.rows[part]
        return Population(period, state, constant(weight))
    assert model.types
    # With hidden types, each visited period and state gets an entry for each type. Its mass is the weighted
    # sum of that type's chances over the units that were there.
    rows = rows_of_part(histories.unit, part)
    units = histories.unit[rows]
    places = histories.period[rows] * model.n_states + histories.state[rows]
    places, place = np.unique(places, return_inverse=True)
    weights = histories.weights[units] / histories.weights[units].sum()
    pooling = sparse.csr_array((weights, (place, units)), shape=(len(places), len(histories.weights)))
    period, state = np.divmod(places, model.n_states)

    def masses(_: Solved, baseline: Solved) -> np.ndarray:
        return np.array([(pooling @ chances).ravel() for chances in posterior(baseline)])

    return Population(np.repeat(period, len(model.types.values)), model.types.twins[state].ravel(), masses)
