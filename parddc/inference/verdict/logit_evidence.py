"""Says how much the data object to the logit, in a run whose family of shocks contains it.

The verdict rests on a test of the logit that the tables show (see `verdict/smooth.py`). The Bayes factor of
m > 1 against m = 1 is given beside it, but cannot be the verdict. The intercepts are held, so the shocks'
means stand in for them, and the mean of several components has a tighter prior than that of one. With many
choices this alone favours m > 1, even where the logit fits exactly.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parddc.errors import InputError, SolveError
from parddc.inference.diagnostics.convergence import convergence
from parddc.inference.verdict.smooth import SmoothTest, smooth_test
from parddc.model.model import Model
from parddc.model.parameters.kinds import are_coefficients
from parddc.outcomes.normalisation import Normalisation
from parddc.sampler.target import Target
from parddc.store.folder import RunFolder
from parddc.support.words import listed, percent

LEVEL = 0.05  # the data object to the logit at p-values below this
_OBJECTIONS = ((0.001, "very strongly"), (0.01, "strongly"), (LEVEL, "moderately"))  # the customary levels
_UNSEEN = 3  # what n independent draws never show has a chance below 3 / n, with 95% confidence


def logit_evidence(m: np.ndarray, prior_m: np.ndarray) -> dict[str, Any] | None:
    """Compare the odds of m = 1 in draws (chain, draw) with those under `prior_m`, the prior's P(m).

    Return None without draws, or if m cannot vary.
    """
    prior = float(prior_m[0])
    if not m.size or not 0 < prior < 1:
        return None
    chance, found = float(np.mean(m == 1)), convergence(m)
    effective = min(found.ess_bulk, m.size) if math.isfinite(found.ess_bulk) else m.size
    least = min(_UNSEEN / effective, 0.5)
    # If every draw, or none, has m = 1, the factor is a bound, from the chance that might have gone unseen.
    counted = chance if 0 < chance < 1 else abs(chance - least)
    factor = (1 - counted) / counted * prior / (1 - prior)
    size = f"{factor:.2g}" if factor < 10 else f"{factor:,.0f}"
    bound = {0.0: "at least ", 1.0: "at most "}.get(chance, "")
    text = (
        f"The posterior chance of m = 1 is {percent(chance)}, beside {percent(prior)} under the prior. "
        f"The Bayes factor against it, {bound}{size}, depends on the priors and is no test."
    )
    if found.failed or (found.verdict == "constant" and chance == 0):
        text += " Also, m has not mixed well, so do not rely on that chance."
    return {
        "posterior": chance,
        "prior": prior,
        "bayes_factor": factor,
        "is_bound": bool(bound),
        "text": text,
    }


def _restrictions(model: Model, held: Mapping[str, float]) -> int:
    """Count the restrictions that holding these values imposes, beyond a choice of origin and unit.

    The shocks' means and scale are free, and can make up for some held values. Each row of `moves` says how
    one value moves with those, so the count is the number of rows less their rank.
    """
    rows = [model.parameters.index(name) for name in held]
    values = np.array(list(held.values())) * are_coefficients(model)[rows]
    moves = np.column_stack([Normalisation(model).matrix[rows], values])
    if np.ptp(model.terminal_values):  # which are one more value that only the scale can move
        moves = np.vstack([moves, np.eye(moves.shape[1])[-1]])
    moving = moves[moves.any(axis=1)]
    if not len(moving):
        return len(moves)
    return len(moves) - int(np.linalg.matrix_rank(moving / np.linalg.norm(moving, axis=1)[:, None], tol=1e-8))


def _differences(target: Target) -> list[str]:
    """Say how the run's model with one component differs from the logit in the tables."""
    model, normalisation = target.model, Normalisation(target.model, target.family)
    known = [model.parameters.index(name) for name in model.known]
    found = []
    if normalisation.own_units:
        found.append("has a free scale")
    if normalisation.added or normalisation.matrix[known].any():
        found.append("has more free intercepts")
    if _restrictions(model, target.fixed) > _restrictions(model, model.known):
        found.append("holds parameters that the logit estimates")
    return found


def _unallowed(folder: RunFolder) -> list[str]:
    """Say what the test had to take for granted."""
    design, found = folder.design, []
    if design.panel is None:
        found.append("the choices as independent and unweighted")
    if not design.recorded or (folder.target.model.transition_prior and not design.first_stages):
        found.append("the transitions as known")
    return found


def _verdict(test: SmoothTest) -> str:
    """Return the sentence that gives the test's result."""
    if not test.terms:
        return "The data cannot test the logit, since it can match whatever nearby mixtures predict."
    how = next((words for bound, words in _OBJECTIONS if test.p_value < bound), None)
    least = _OBJECTIONS[0][0]
    size = f"p < {least:g}" if test.p_value < least else f"p = {test.p_value:.2g}"
    verdict = f"object {how} to" if how else "do not object to"
    return f"The data {verdict} the logit in the tables: a test against mixtures gives {size}."


def evidence_of_run(folder: RunFolder, m: np.ndarray, prior_m: np.ndarray) -> dict[str, Any] | None:
    """Return a run's verdict on the logit, or None if its family of shocks does not contain the logit."""
    target = folder.target
    if not target.family.nests_logit or (odds := logit_evidence(m, prior_m)) is None:
        return None
    test = None
    try:
        test = smooth_test(target.model, folder.data, target.prior.signs, folder.design)
    except (InputError, SolveError):  # the summary says why
        sentences = ["There is no verdict on the logit, since it could not be fitted."]
    else:
        sentences = [_verdict(test)]
        if test.terms and (unallowed := _unallowed(folder)):
            sentences.append(f"The test takes {', and '.join(unallowed)}.")
    if differences := _differences(target):
        sentences.append(f"That logit is not m = 1, which {listed(differences)}.")
    else:
        sentences.append("The logit is m = 1.")
    return odds | {
        "objects": test.p_value < LEVEL if test and test.terms else None,
        "test": test._asdict() if test and test.terms else None,
        "same_as_m1": not differences,
        "text": " ".join([*sentences, odds["text"]]),
    }
