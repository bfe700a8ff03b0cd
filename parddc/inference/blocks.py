"""From what replicas record, or from the prior, to the arrays of the store."""

import numpy as np

from parddc.inference.quantities import Quantities
from parddc.io.folder import RAW_NAMES
from parddc.io.questions import Questions
from parddc.io.store import Block
from parddc.models.mixture import Draws
from parddc.sampler.layout import Layout
from parddc.sampler.prior_draws import prior_draws
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target

PRIOR_DRAWS = 4000


class Blocks:
    """Makes blocks of one chain. Each row depends on its own draw alone."""

    def __init__(self, target: Target, settings: Settings, questions: Questions) -> None:
        self._target, self._settings = target, settings
        self._layout = Layout(target, settings)
        self.quantities = Quantities(target.model, questions)

    def _group(self, group: str, draws: Draws) -> Block:
        raw = {name: part for name, part in zip(RAW_NAMES, draws, strict=True) if part.shape[-1]}
        arrays = {"m": np.count_nonzero(~np.isnan(draws.weights), axis=1)} | self.quantities(draws) | raw
        return {f"{group}/{name}": values[None] for name, values in arrays.items()}

    def posterior(self, rows: np.ndarray) -> Block:
        """The groups posterior and sample_stats, for rows that a replica has recorded."""
        draws, statistics = self._layout.unpack(rows)
        del statistics["m"]
        block = {f"sample_stats/{name}": values[None] for name, values in statistics.items()}
        return self._group("posterior", draws) | block

    def prior(self, n: int) -> Block:
        """The group prior, with n independent draws."""
        settings = self._settings
        return self._group("prior", prior_draws(self._target, n, settings.seed, settings.components))
