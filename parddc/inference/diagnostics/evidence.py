"""Holds what the checks of `parddc diagnose` look at."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parddc.inference.diagnostics.convergence import ESS_TARGET, RHAT_TARGET, Convergence
from parddc.inference.diagnostics.findings import Finding
from parddc.inference.diagnostics.fit import FitCheck
from parddc.inference.diagnostics.payoffs import Misfit
from parddc.inference.diagnostics.predictive import PredictiveCheck
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.sampler.tempering.statistics import LadderStatistics


@dataclass(frozen=True)
class Evidence:
    """Holds all that is known of a run. `values` and `stats` have arrays (chain, draw) by name."""

    target: Target
    settings: Settings
    values: Mapping[str, np.ndarray]
    stats: Mapping[str, np.ndarray]  # the sampler's: "diverging", "failed_solves" and "evaluations"
    prior: Mapping[str, np.ndarray]  # each quantity's independent draws from the prior
    prior_m: np.ndarray  # P(m) for m = 1, 2, ..., up to the cap
    diagnostics: Mapping[str, Convergence]
    finished: bool = True
    merged: bool = False
    ladder: LadderStatistics | None = None
    predictive: PredictiveCheck | None = None
    best_fit: FitCheck | None = None  # the checks of the stored draw with the highest likelihood
    misfit: Misfit | None = None
    more: Sequence[Finding] = ()  # of checks that only some kinds of model have
    survey: Mapping[str, Any] | None = None  # what warm-up recorded of a sharp posterior
    groups: np.ndarray | None = None  # see `RunFolder.groups`
    rhat_target: float = RHAT_TARGET  # this and the next are those that `diagnostics` were held to
    ess_target: float = ESS_TARGET

    def named(self, *verdicts: str) -> list[str]:
        """Return the names of the quantities that have one of these verdicts."""
        return [name for name, found in self.diagnostics.items() if found.verdict in verdicts]
