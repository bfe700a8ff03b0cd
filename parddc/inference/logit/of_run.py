"""Gives the logit's results for a stored run.

A run folder holds no code, so the results for outcomes written in Python are stored while it is at hand.
"""

import math
from typing import Any

import numpy as np

from parddc.inference.logit.hidden import preferring
from parddc.inference.logit.uncertainty.intervals import LogitResult, logit_result, with_interval
from parddc.inference.robust.spread import Spread, robust_entry
from parddc.outcomes.estimands import Estimands
from parddc.store.folder import RunFolder


def _fitted(folder: RunFolder, estimands: Estimands, level: float) -> LogitResult:
    """Fit the logit to a run's data, with any hidden types labelled as the draws have them."""
    target, nearest = folder.target, None
    if target.model.types and folder.n_draws:
        draws = {name: x for name, x in folder.scalars() if name in target.model.parameters and np.ptp(x)}
        nearest = preferring({}, {name: [[1, np.median(x), x.std()]] for name, x in draws.items()})
    signs = target.prior.signs
    return logit_result(
        target.model, folder.data, estimands, level, signs=signs, prefer=nearest, design=folder.design
    )


def store_logit(folder: RunFolder, estimands: Estimands) -> LogitResult:
    """Keep the logit results of outcomes written in Python, while their code is at hand."""
    result = _fitted(folder, estimands, 0.95)
    folder.write_extra("logit", result.numbers | {"spreads": result.spreads})
    return result


def _restored(entry: dict[str, Any], spread: list[float] | None, level: float) -> dict[str, Any]:
    """Return a stored quantity with its intervals at this level. Earlier releases stored no spread."""
    entry = with_interval(entry, level, "hessian") | {"robust": None}
    if spread and entry["ci"]:
        own = Spread(*spread)
        ends = (entry["estimate"] + own.quantile(level) * own.se * np.array([-1, 1])).tolist()
        entry["robust"] = robust_entry(ends, entry["ci"], (-math.inf, math.inf), own, level) | {"se": own.se}
    return entry


def run_logit(folder: RunFolder, level: float, estimands: Estimands | None = None) -> LogitResult:
    """Fit the logit to a run's data, for `estimands` or else its own, with what `store_logit` kept."""
    result = _fitted(folder, estimands or folder.estimands, level)
    if estimands is None and (stored := folder.read_extra("logit")):
        for name, entry in stored["quantities"].items():
            spread = stored.get("spreads", {}).get(name)
            if not folder.estimands.divisors(folder.target.model, name):
                entry = _restored(entry, spread, level)
            elif level != stored["level"]:  # Fieller's interval cannot be found again from an error alone
                entry = entry | {"ci": None, "robust": None}
            result.numbers["quantities"].setdefault(name, entry)
        result.numbers["notes"] = stored["notes"]
    return result
