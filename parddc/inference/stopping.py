"""Sampling on until the draws have converged.

The test comes at lengths that follow from the settings alone, so a run that was interrupted ends where an
unbroken one would.
"""

import math
from dataclasses import dataclass

from parddc.errors import InputError
from parddc.inference.diagnostics.convergence import ESS_TARGET, RHAT_TARGET, convergence
from parddc.inference.diagnostics.sampling_checks import changes_seldom, mixing_over_m
from parddc.inference.posterior import Posterior
from parddc.store.folder import RunFolder
from parddc.support.checks import check_whole, is_number

GROWTH = 1.5


@dataclass(frozen=True)
class StoppingRule:
    """R-hat must be below `rhat`, and bulk and tail ESS above `ess`, within `max_draws` draws a chain."""

    rhat: float = RHAT_TARGET
    ess: float = ESS_TARGET
    max_draws: int = 200_000

    def __post_init__(self) -> None:
        for name, value, least in (("rhat", self.rhat, 1), ("ess", self.ess, 0)):
            if not (is_number(value) and value > least):
                raise InputError(f"{name} must be a number above {least}, but it is {value!r}.")
        check_whole("max_draws", self.max_draws, 1, 10**9)

    def after(self, draws: int) -> int | None:
        """The length of the next test; None at the cap."""
        return min(math.ceil(GROWTH * draws), self.max_draws) if draws < self.max_draws else None

    def shortfall(self, folder: RunFolder) -> str | None:
        """The first quantity that misses a target, in words; None if there is none."""
        for name, values in folder.scalars():
            found = convergence(values, self.rhat, self.ess)
            if found.verdict in ("short", "stuck"):
                return f"the chains of {name} are {found.verdict}"
            if found.failed:
                return f"{name} has R-hat {found.rhat:.3f} and ESS {min(found.ess_bulk, found.ess_tail):,.0f}"
            if name == "m" and changes_seldom(values):  # then R-hat passes, but `diagnose` may not
                finding = next(mixing_over_m(Posterior(folder).evidence(fit=False)))
                if finding.status == "failure":
                    return finding.message.removesuffix(".")
        return None
