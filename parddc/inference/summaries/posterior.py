"""Reads a run's draws once, with what its summary, diagnosis and figures all need of them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from parddc.inference.diagnostics.convergence import LEAST_DRAWS, Convergence, convergence
from parddc.inference.diagnostics.equilibria import equilibrium_findings
from parddc.inference.diagnostics.evidence import Evidence
from parddc.inference.diagnostics.findings import Finding
from parddc.inference.diagnostics.fit import FitCheck
from parddc.inference.diagnostics.model_checks import fit_warnings
from parddc.inference.diagnostics.payoffs import (
    Misfit,
    best_draws,
    check_best_draw,
    narrow_scale,
    payoff_misfit,
)
from parddc.inference.diagnostics.predictive import PredictiveCheck, predictive_check
from parddc.inference.verdict.logit_evidence import evidence_of_run
from parddc.model.labels import GENERAL_QUANTITIES
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.sampler.prior_draws import m_probabilities, prior_draws
from parddc.store.folder import RunFolder

PRIOR_DRAWS = 2000  # for new estimands, which the run did not store
_STATISTICS = ("diverging", "failed_solves", "evaluations")


class Posterior:
    """Holds the quantities that a run stored or, after `answering`, those of new estimands."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self.quantities: Quantities | None = None
        self.origin: Posterior | None = None  # after `answering`, the posterior that the run stored

    def answering(self, quantities: Quantities, values: dict[str, np.ndarray]) -> Posterior:
        """Return the posterior of the `values` that `quantities` computed from this run's draws."""
        folder, other = self.folder, Posterior(self.folder)
        n = min(PRIOR_DRAWS, folder.n_chains * folder.n_draws)
        raw = prior_draws(folder.target, n, folder.settings.seed, folder.settings.components)
        other.quantities, other.values, other.prior = quantities, values, quantities.scalars(raw, values)
        other.origin = self
        return other

    @property
    def estimands(self) -> Estimands:
        """The outcomes and counterfactuals that `values` belong to."""
        return self.quantities.estimands if self.quantities else self.folder.estimands

    @cached_property
    def _stored(self) -> tuple[dict[str, np.ndarray], ...]:
        """Return three tables by name: the posterior's draws, the prior's, and the sampler's statistics."""
        folder = self.folder
        prior = {name: draws.ravel() for name, draws in folder.scalars("prior")} if folder.has_prior else {}
        statistics = {name: folder.read(f"sample_stats/{name}") for name in _STATISTICS}
        return dict(folder.scalars()), prior, statistics

    @cached_property
    def outcomes(self) -> list[str]:
        """The names of the stored outcomes, each followed by its counterfactual values and their changes."""
        estimands = self.folder.estimands
        return [name for outcome in estimands.outcomes for name in estimands.of_outcome(outcome)]

    @cached_property
    def parameters(self) -> list[str]:
        """The names of the payoff parameters, and of any intercepts that the shocks add."""
        others = {*GENERAL_QUANTITIES, *self.outcomes}
        return [name for name in self._stored[0] if name not in others]

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """Each quantity's draws (chain, draw), in the order of the summary."""
        names = (*GENERAL_QUANTITIES, *self.parameters, *self.outcomes)
        return {name: self._stored[0][name] for name in names}

    @cached_property
    def prior(self) -> dict[str, np.ndarray]:
        """Each quantity's independent draws from the prior, if the run has come so far as to store them."""
        return self._stored[1]

    @cached_property
    def prior_m(self) -> np.ndarray:
        """P(m) for m = 1, 2, ... under the run's prior."""
        if held := self.folder.settings.components:
            return np.eye(held)[-1]
        return m_probabilities(self.folder.target)

    @cached_property
    def logit_evidence(self) -> dict[str, Any] | None:
        """How much the data object to the logit, if the family has it at m = 1."""
        return evidence_of_run(self.folder, self.values["m"], self.prior_m) if "m" in self.values else None

    @cached_property
    def diagnostics(self) -> dict[str, Convergence]:
        """R-hat, effective sample sizes and a verdict for each quantity."""
        return {name: convergence(draws, groups=self.folder.groups) for name, draws in self.values.items()}

    @cached_property
    def predictive(self) -> PredictiveCheck | None:
        """The posterior predictive check, with 95% bands."""
        return predictive_check(self.folder, 0.95)

    @cached_property
    def _best_draws(self) -> Draws:
        return best_draws(self.folder)

    @cached_property
    def _best_fit(self) -> FitCheck | None:
        """The checks of fit at the draw with the highest likelihood, if there are draws and choices."""
        if not (self.folder.n_draws and self.folder.target.counts.any()):
            return None
        return check_best_draw(self.folder, self._best_draws)

    @cached_property
    def _misfit(self) -> Misfit | None:
        return payoff_misfit(self.folder, self._best_draws)

    @cached_property
    def fit_findings(self) -> list[Finding]:
        """The warnings, for a summary, that the data reject the model's frequencies or histories.

        They take one solution of the model, unless narrow components may be hiding a misfit.
        """
        if self.origin:
            return self.origin.fit_findings
        if self._best_fit is None or self.folder.n_draws < LEAST_DRAWS:
            return []
        may_be_hidden = not self._best_fit.frequencies.rejects and narrow_scale(self._best_draws)
        misfit = self._misfit if may_be_hidden else None
        return fit_warnings(replace(self.evidence(fit=False), best_fit=self._best_fit, misfit=misfit))

    @cached_property
    def equilibrium_findings(self) -> list[Finding]:
        """In a game, whether another equilibrium fits too, and which counterfactuals' paths stalled."""
        folder = self.folder

        def draws(rows: np.ndarray) -> Draws:
            places = zip(*np.divmod(rows, folder.n_draws), strict=True)
            return Draws.stacked([folder.draws(int(chain), slice(row, row + 1)) for chain, row in places])

        model, size = folder.target.model, folder.n_chains * folder.n_draws
        return equilibrium_findings(model, folder.target.counts, self.estimands, draws, size, self.values)

    def evidence(self, fit: bool = True) -> Evidence:
        """Return what `diagnose` looks at. Without `fit`, no model has to be solved."""
        folder = self.folder
        return Evidence(
            folder.target,
            folder.settings,
            self.values,
            self._stored[2],
            self.prior,
            self.prior_m,
            self.diagnostics,
            finished=folder.finished,
            merged=bool(folder.manifest.get("merged")),
            ladder=folder.ladder(),
            predictive=self.predictive if fit else None,
            more=self.equilibrium_findings if fit else (),
            survey=folder.read_extra("survey"),
            groups=folder.groups,
            best_fit=self._best_fit if fit else None,
            misfit=self._misfit if fit and self.predictive else None,
        )
