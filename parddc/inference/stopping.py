"""Decides how long a run goes on: until `diagnose` finds nothing that more draws would mend.

The test comes at lengths that follow from the settings alone, so a run that was interrupted ends where an
unbroken one would.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from parddc.errors import InputError
from parddc.inference.diagnostics.convergence import (
    ESS_TARGET,
    LEAST_DRAWS,
    RHAT_TARGET,
    convergence,
    least_ess,
)
from parddc.inference.diagnostics.diagnose import SAMPLING_CHECKS, diagnose
from parddc.inference.summaries.posterior import Posterior
from parddc.store.folder import RunFolder
from parddc.support.checks import check_whole, is_number

GROWTH = 1.25  # the factor on the draws from one test to the next
_FIRST_TEST = 4  # draws of all chains, for each effective draw that is wanted
_USUAL_END = 12  # the same where real panels have converged, for the estimate of the time left
_MENDED_BY_DRAWS = ("length", "stuck", "R-hat", "ESS", "m", "round trips")  # checks


class Shortfall(NamedTuple):
    """Says why a run has not converged yet, and how much longer it may need to be."""

    message: str
    factor: float  # about so many times the draws will do


@dataclass(frozen=True)
class StoppingRule:
    """Asks for R-hat below `rhat`, and bulk and tail ESS above `ess`, within `max_draws` draws a chain."""

    rhat: float = RHAT_TARGET
    ess: float = ESS_TARGET
    max_draws: int = 200_000

    def __post_init__(self) -> None:
        for name, value, least in (("rhat", self.rhat, 1), ("ess", self.ess, 0)):
            if not (is_number(value) and value > least):
                raise InputError(f"{name} must be a number above {least}, but it is {value!r}.")
        check_whole("max_draws", self.max_draws, 1, 10**9)

    def _draws(self, chains: int, for_each_effective: float) -> int:
        """Return the draws a chain that give so many draws in all for each effective draw that is wanted."""
        wanted = for_each_effective * least_ess(chains, self.ess) / chains
        return math.ceil(min(max(wanted, LEAST_DRAWS), self.max_draws))

    def first(self, chains: int) -> int:
        """Return the draws a chain at the first test, for a run that states none."""
        return self._draws(chains, _FIRST_TEST)

    def usual(self, chains: int) -> int:
        """Return the draws a chain that a run is expected to need, before any test."""
        return self._draws(chains, _USUAL_END)

    def after(self, draws: int) -> int | None:
        """Return the length of the next test; None at the cap."""
        return min(math.ceil(GROWTH * draws), self.max_draws) if draws < self.max_draws else None

    def shortfall(self, folder: RunFolder) -> Shortfall | None:
        """Return the first failure of `diagnose` that more draws may mend, under this rule's targets."""
        posterior, diagnostics = Posterior(folder), {}
        for name, values in posterior.values.items():
            diagnostics[name] = convergence(values, self.rhat, self.ess, folder.groups)
            if diagnostics[name].failed:  # then the other quantities cannot change the verdict
                break
        posterior.diagnostics = diagnostics
        run = replace(posterior.evidence(fit=False), rhat_target=self.rhat, ess_target=self.ess)
        for finding in diagnose(run, SAMPLING_CHECKS):
            if finding.status == "failure" and finding.check in _MENDED_BY_DRAWS:
                # `name` is where the first loop stopped: at the quantity that failed, if any did.
                last = diagnostics[name]
                if last.verdict not in ("unmixed", "imprecise"):
                    return Shortfall(finding.message, 2)
                size = min(last.ess_bulk, last.ess_tail)
                # R-hat seldom passes before the effective draws are twice their own target.
                factor = max(2 * least_ess(folder.n_chains, self.ess) / size, GROWTH**2)
                return Shortfall(f"{name} has R-hat {last.rhat:.3f} and ESS {size:,.0f}.", factor)
        return None
