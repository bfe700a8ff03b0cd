"""Makes one flat record for each quantity of a run, with every kind of interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parddc.inference.diagnostics.convergence import convergence
from parddc.inference.sets.results import CredibleSets
from parddc.inference.summaries.descriptions import hpd

INTERVALS = {
    "logit": "logit interval",
    "hpd": "HPD interval",
    "ellipsoid": "ellipsoid set",
    "likelihood_draws": "likelihood set, draws only",
    "likelihood": "likelihood set",
}


def record(name: str, draws: np.ndarray, logit: Mapping[str, Any], sets: CredibleSets) -> dict[str, Any]:
    """Return a quantity's record, from its `draws` (chain, draw), `logit` results and sets.

    What is missing is None.
    """
    entry, diagnostics = sets.by_quantity[name], convergence(draws)
    intervals = {**entry, "logit": logit["ci"], "hpd": hpd(draws, sets.level)}
    found = {"quantity": name, "logit_estimate": logit["estimate"], "mean": float(draws.mean())}
    for kind in INTERVALS:
        found[f"{kind}_low"], found[f"{kind}_high"] = intervals[kind] or (None, None)
    found["status_low"], found["status_high"] = entry["status"]["likelihood"]
    return found | {
        "ellipsoid_share": sets.ellipsoid_share,
        "mcse": diagnostics.mcse,
        "rhat": diagnostics.rhat,
        "ess": min(diagnostics.ess_bulk, diagnostics.ess_tail),
    }
