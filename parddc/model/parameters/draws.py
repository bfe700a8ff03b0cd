"""Many sets of parameters at which to solve a model."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from parddc.errors import InputError
from parddc.shocks.families import family_of
from parddc.shocks.family import Family, ShockMixture
from parddc.shocks.marginals import Marginals

COMPONENT_FIELDS = ("weights", "locations", "scales")


class Draws(NamedTuple):
    """Holds n sets of parameters, with room for M mixture components. Those past a draw's own m are NaN."""

    family: Family
    theta: np.ndarray  # (n, parameters)
    weights: np.ndarray  # (n, M); M = 0 for logit shocks
    locations: np.ndarray  # (n, M, shocks)
    scales: np.ndarray  # (n, M)
    transition_probabilities: np.ndarray  # (n, R), as `TransitionPrior` lists them; R = 0 if none is sampled

    @classmethod
    def of(cls, theta: np.ndarray, shocks: ShockMixture | None, n_choices: int) -> Self:
        """Return one draw for each row of `theta`, all with the same shocks."""
        family, theta = family_of(shocks), np.atleast_2d(theta)
        none = np.empty((len(theta), 0))
        if shocks is None:
            return cls(family, theta, none, np.empty((len(theta), 0, n_choices)), none, none)
        weights, locations, scales = (
            np.repeat(getattr(shocks, name)[None], len(theta), axis=0) for name in COMPONENT_FIELDS
        )
        return cls(family, theta, weights, locations, scales, none)

    @classmethod
    def stacked(cls, parts: Sequence["Draws"]) -> Self:
        """Join several batches of draws, and pad their components to the largest number."""
        arrays = {}
        for name, first in parts[0].arrays.items():
            each = [getattr(part, name) for part in parts]
            shape = (sum(map(len, each)), max(values.shape[1] for values in each), *first.shape[2:])
            arrays[name], start = np.full(shape, np.nan), 0
            for values in each:
                arrays[name][start : start + len(values), : values.shape[1]] = values
                start += len(values)
        return cls(parts[0].family, **arrays)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Every field but the family, by name."""
        return dict(zip(self._fields[1:], self[1:], strict=True))

    @property
    def marginals(self) -> Marginals:
        return Marginals(self.family, self.weights, self.locations, self.scales)

    def check_shocks(self, n_choices: int) -> None:
        """Refuse shocks whose number of locations does not fit a model with `n_choices` choices."""
        shocks, unshocked = self.locations.shape[-1], self.family.unshocked
        if shocks != (needed := n_choices - unshocked):
            raise InputError(
                f"The shocks have {shocks} locations a component, but the model's {n_choices} "
                f"choices need {needed}: one for each choice{' but the first' * unshocked}."
            )

    def take(self, rows: slice | np.ndarray) -> Self:
        """Return the draws in `rows`."""
        return type(self)(self.family, *(part[rows] for part in self[1:]))

    def mixture(self, row: int) -> ShockMixture | None:
        """Return the shocks of one draw, or None for the logit."""
        used, mixture = ~np.isnan(self.weights[row]), self.family.mixture
        return mixture(*(getattr(self, name)[row, used] for name in COMPONENT_FIELDS)) if mixture else None
