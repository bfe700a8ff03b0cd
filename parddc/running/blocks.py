"""Turns the rows that replicas record, or draws from the prior, into the arrays of the store."""

import numpy as np

from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.sampler.layout import Layout
from parddc.sampler.prior_draws import prior_draws
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.store.chunked.draws import Block
from parddc.store.folder import RAW_NAMES

PRIOR_DRAWS = 4000  # that a run stores, unless it has fewer of the posterior


class BlockMaker:
    """Makes blocks of one chain. Each row depends on its own draw alone."""

    def __init__(self, target: Target, settings: Settings, estimands: Estimands) -> None:
        self._target, self._settings = target, settings
        self._layout = Layout(target, settings)
        self.quantities = Quantities(target.model, estimands, target.family)

    def _group(self, group: str, draws: Draws) -> Block:
        """Return the arrays of one group: m, the reported quantities, and the raw draws."""
        raw = {name: part for name, part in zip(RAW_NAMES, draws[1:], strict=True) if part.shape[-1]}
        arrays = {"m": np.count_nonzero(~np.isnan(draws.weights), axis=1)} | self.quantities(draws) | raw
        return {f"{group}/{name}": values[None] for name, values in arrays.items()}

    def posterior(self, rows: np.ndarray) -> Block:
        """Return the groups posterior and sample_stats, for rows that a replica has recorded."""
        draws, statistics = self._layout.unpack(rows)
        del statistics["m"]
        block = {f"sample_stats/{name}": values[None] for name, values in statistics.items()}
        return self._group("posterior", draws) | block

    def prior(self, n: int) -> Block:
        """Return the group prior, with n independent draws."""
        settings = self._settings
        return self._group("prior", prior_draws(self._target, n, settings.seed, settings.components))
