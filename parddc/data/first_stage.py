"""What an estimate of the transitions must remember, so that later results can allow for its error.

An estimate's error is a vector in *standard coordinates*: if moves were independent and unweighted, these
would be uncorrelated, with a variance of one. The error is about the sum of the units' rows of `scores`.
The kinds of estimate are in `parddc/first_stages/records.py`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from parddc.data.panel import Panel
from parddc.model.model import Model
from parddc.model.states.continuous import covariates_of, grid_states
from parddc.model.states.covariates import distinct_combinations, places_among


@dataclass(frozen=True, eq=False)
class FirstStage(ABC):
    """The estimated laws of some state variables. Arrays by state leave out a model's observed points."""

    variables: list[str]
    law: np.ndarray  # (periods or 1, choices, states): the law that each cell follows, or -1
    value: np.ndarray  # (states,): a code for the variables' values
    law_of: np.ndarray  # (coordinates,): the law that each belongs to
    scores: sparse.csr_array  # (units, coordinates), right up to what `project` removes
    shares: sparse.csr_array  # (units, laws): each unit's part of the moves behind each law

    # The units, as `Panel` has them. They need not be those whose choices are fitted.
    cluster: np.ndarray
    copies: np.ndarray
    scale: np.ndarray
    checksum: int

    # The covariates whose values have their own laws
    by_covariates: list[str] | None = field(default=None, kw_only=True)

    @property
    def rank(self) -> int:
        """The number of free coordinates."""
        return len(self.law_of)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Return the part of each column that lies along the free coordinates."""
        return vectors

    def extended(self, old: Model, new: Model) -> Self:
        """Return the same estimate for a model that has more values of its covariates than the `old` one.

        A `new` state takes the law of an old one that agrees with it in all but the covariates that the laws
        ignore. If there is none, it gets -1.
        """
        covariates = covariates_of(old.states)
        before, after = grid_states(old.states), grid_states(new.states)
        assert covariates
        if len(self.value) != len(before[covariates.names[0]]):
            return self  # it was for another grid
        ignored = set(covariates.names) - set(self.by_covariates or ())
        relevant = {name: values for name, values in before.items() if name not in ignored}
        kinds, kind = distinct_combinations(relevant, len(self.value))
        places = places_among(kinds, after)
        moved = self._at_states(np.unique(kind, return_index=True)[1][places])
        return replace(moved, law=np.where(places < 0, -1, moved.law))

    def _at_states(self, states: np.ndarray) -> Self:
        """Return the same estimate for a model whose states take the laws of these old ones."""
        return replace(self, law=self.law[..., states], value=self.value[states])

    @abstractmethod
    def chances(
        self, model: Model, law: np.ndarray, choice: np.ndarray, states: np.ndarray, shift: np.ndarray
    ) -> sparse.sparray:
        """Return the chances (cell, next value) in some cells, with the estimates moved by `shift`."""


def units_of(panel: Panel) -> dict[str, Any]:
    """Return the fields of a `FirstStage` that describe these units."""
    return {
        "cluster": panel.cluster,
        "copies": panel.copies,
        "scale": panel.scale,
        "checksum": panel.checksum(),
    }


def by_unit(moves: sparse.coo_array, column: np.ndarray, factor: np.ndarray, width: int) -> sparse.csr_array:
    """Sum each unit's moves, each times its `factor`, into its `column` of a matrix (unit, `width`).

    `moves` has the weights (unit, distinct move). `column` and `factor` are by move, and a column of -1
    leaves the move out.
    """
    used = column[moves.col] >= 0
    unit, move = moves.row[used], moves.col[used]
    values = moves.data[used] * factor[move]
    return sparse.csr_array((values, (unit, column[move])), shape=(moves.shape[0], width))
