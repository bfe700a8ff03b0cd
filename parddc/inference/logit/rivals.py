"""Confirms and describes lower maxima, in a model with hidden types, that fit about as well as the best."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from parddc.inference.logit.newton import MeanLoglik, curvature, maximise
from parddc.support.words import Caution, listed

SAME_MAXIMUM = 0.01  # in log-likelihood
_LEVEL = 0.95  # of the joint likelihood-ratio region, within which a maximum counts
_FAR = 2.0  # standard errors by which a quantity must differ to be named
_MOST_NAMED = 12  # quantities in a note


class Rival(NamedTuple):
    """Holds a lower maximum that fits about as well as the best."""

    loglik: float
    theta: np.ndarray


def widest_gap(parameters: int) -> float:
    """Return how many log points below the best a rival may lie, in a fit of so many parameters."""
    return float(chdtri(parameters, 1 - _LEVEL)) / 2


def confirmed(
    mean_loglik: MeanLoglik, basis: np.ndarray, total: float, best: float, ends: Iterable[np.ndarray]
) -> list[Rival]:
    """Climb on from where other starts stopped, and return the distinct strict maxima, the highest first.

    `mean_loglik` times `total` is the log-likelihood, whose greatest value is `best`.
    """
    found: list[Rival] = []
    for end in ends:
        theta, converged = maximise(mean_loglik, basis, end)
        loglik = mean_loglik(theta)[0] * total
        is_new = all(abs(loglik - other) > SAME_MAXIMUM for other in (best, *(each.loglik for each in found)))
        if converged and is_new and best - loglik < widest_gap(basis.shape[1]):
            hessian = curvature(mean_loglik, basis, theta)
            if np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) > 0).all():
                found.append(Rival(loglik, theta))
    return sorted(found, key=lambda rival: -rival.loglik)


def rival_note(
    gap: float, there: Mapping[str, float], here: Mapping[str, float], errors: Mapping[str, float]
) -> Caution:
    """Say how a maximum that is `gap` log points lower differs from the one shown, whose errors these are."""
    distances = {name: abs(there[name] - here[name]) / se for name, se in errors.items() if se > 0}
    far = [name for name in there if distances.get(name, 0) > _FAR]
    changes = [name for name in far if name.endswith(".change")]  # which are the answers, so never left out
    first = sorted(far, key=lambda name: (name not in changes, -distances[name]))[:_MOST_NAMED]
    words = [f"{name} is {there[name]:.4g} (not {here[name]:.4g})" for name in far if name in first]
    if len(far) > len(first):
        words.append(f"{len(far) - len(first)} more differ")
    differences = f"There {listed(words, len(words))}." if words else "Its estimates are near those shown."
    return Caution(
        f"the logit has another maximum that fits about as well, {abs(gap):.3g} log points "
        f"{'lower' if gap > 0 else 'higher'}. {differences} The logit's intervals do not allow for it."
    )
