"""Checks whether the data reject the fitted logit."""

import numpy as np

from parddc.data.observed import Data
from parddc.inference.diagnostics.equilibria import equilibrium_findings
from parddc.inference.diagnostics.findings import Finding
from parddc.inference.diagnostics.fit import FitCheck, fit_findings
from parddc.inference.diagnostics.fitted_point import FittedPoint
from parddc.inference.diagnostics.frequencies import check_frequencies
from parddc.inference.diagnostics.histories import HistoryCheck
from parddc.inference.logit.uncertainty.intervals import LogitResult
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands


def logit_findings(result: LogitResult, data: Data) -> list[Finding]:
    """Return the warnings on the logit's choice frequencies and histories, if it has a fit to check."""
    if not result.spreads or result.ccp is None:
        return []
    return fit_findings(result.sandwich.model, data, result.ccp, result.fit.theta, "The logit")


def logit_equilibrium_warnings(result: LogitResult, data: Data, estimands: Estimands) -> list[Finding]:
    """In a game, return the warnings that another equilibrium fits too, or that a counterfactual stalled."""
    model, entries = result.sandwich.model, result.numbers["quantities"]
    point = Draws.of(result.fit.theta, None, model.n_choices)
    values = {name: np.array([entry["estimate"]], float) for name, entry in entries.items()}
    found = equilibrium_findings(
        model, data.counts, estimands, point.take, int(result.ccp is not None), values
    )
    return [finding for finding in found if finding.status != "ok"]


def logit_frequency_warning(result: LogitResult, data: Data) -> str | None:
    """Return the warning on the frequencies alone, if there is one. A run checks histories at its own fit."""
    if not result.spreads or result.ccp is None:
        return None
    point = FittedPoint(result.sandwich.model, data, result.ccp, result.fit.theta)
    check = FitCheck(point.model, check_frequencies(point), HistoryCheck(clusters=0))
    finding = check.frequency_finding("The logit")
    return finding.message if finding else None
