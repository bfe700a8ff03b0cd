"""What `parddc diagnose` looks at, and the form of what it finds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from parddc.inference.convergence import Convergence
from parddc.inference.predictive import PredictiveCheck
from parddc.sampler.ladder_statistics import LadderStatistics
from parddc.sampler.settings import Settings

Status = Literal["failure", "warning", "note", "ok"]


class Finding(NamedTuple):
    """The result of one check. A failure means that the run's numbers cannot be trusted."""

    check: str
    status: Status
    message: str
    remedy: str = ""


@dataclass(frozen=True)
class Evidence:
    """All that is known of a run. `values` and `stats` hold arrays (chain, draw) by name."""

    settings: Settings
    values: Mapping[str, np.ndarray]
    stats: Mapping[str, np.ndarray]
    prior: Mapping[str, np.ndarray]
    prior_m: np.ndarray
    diagnostics: Mapping[str, Convergence]
    finished: bool = True
    merged: bool = False
    ladder: LadderStatistics | None = None
    predictive: PredictiveCheck | None = None

    def named(self, *verdicts: str) -> list[str]:
        """The quantities with one of these verdicts."""
        return [name for name, found in self.diagnostics.items() if found.verdict in verdicts]


def listed(names: Sequence[str], most: int = 4) -> str:
    """Names as they read in a sentence."""
    shown = list(names) if len(names) <= most + 1 else [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def percent(share: float) -> str:
    """A share that is never rounded to nothing or to all."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.0%}" if 0.1 <= share <= 0.99 or share in (0, 1) else f"{share:.1%}"


def counted(number: int, noun: str) -> str:
    """Such as "1 chain" or "2,000 draws"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
