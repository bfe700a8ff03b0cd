"""Applies Neyman's smooth test to the fitted logit, along the directions in which mixtures depart from it.

The logit's log odds are extended by the first 1, 2, 4, ... terms of `departures`. Twice the gain in
log-likelihood is then chi-squared with that many degrees of freedom, if the logit is true. The p-value is the
least of these tests', times their number (Bonferroni). Weights and clusters multiply the gain by a design
effect, which is divided out as Rao and Scott proposed. The errors of estimated transitions add to it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from parddc.data.design import Design, design_of
from parddc.data.observed import Data
from parddc.data.panel import Panel
from parddc.inference.logit.hidden import preferring
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.signed import within_signs
from parddc.inference.robust.clusters import clusters_of
from parddc.inference.robust.first_stages import FirstStages
from parddc.inference.verdict.departures import Departures, DepartureTerms
from parddc.inference.verdict.situations import Situations, situations_of
from parddc.model.model import Model

CHOICES_A_TERM = 20  # with fewer, the gain in log-likelihood is no longer near chi-squared
_TOLERANCE = 0.01  # of the gradient, which leaves about 1e-4 log points a term


class SmoothTest(NamedTuple):
    """Holds the `p_value`, and the `terms`, `gain` and `design_effect` of the extension that objects most.

    With no terms, no mixture near the logit predicts anything that the logit cannot.
    """

    p_value: float
    terms: int
    gain: float
    design_effect: float


def _gain(terms: DepartureTerms, counts: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the most log-likelihood that the first `len(start)` terms gain, and their coefficients.

    The logit's chances are tilted by exp(coefficients @ terms), and rescaled in each situation. `counts` are
    the choices (situation, choice), and the search begins at the coefficients `start`.
    """
    from scipy.optimize import minimize  # slow to import

    if not len(start):
        return 0.0, start
    values, totals = terms.values[: len(start)].reshape(len(start), -1), counts.sum(axis=1)
    with np.errstate(divide="ignore"):
        logs = np.log(terms.chances)

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the gain in log-likelihood at these coefficients, and its gradient."""
        tilt = (coefficients @ values).reshape(counts.shape)
        top = (logs + tilt).max(axis=1)
        odds = np.exp(logs + tilt - top[:, None])
        sums = odds.sum(axis=1)
        gain = np.vdot(counts, tilt) - totals @ (top + np.log(sums))
        return -gain, values @ (odds * (totals / sums)[:, None] - counts).ravel()

    found = minimize(loss, start, jac=True, method="BFGS", options={"gtol": _TOLERANCE})
    return -float(found.fun), found.x


def _design_effects(terms: DepartureTerms, situations: Situations, panel: Panel | None) -> np.ndarray:
    """Return how many times more each tested term's score varies than the likelihood supposes.

    It is measured from the clusters' totals. Few clusters measure it badly, so it is never taken to be less
    than what the survey weights alone would cause.
    """
    values = terms.values[terms.fitted :]
    if panel is None:
        return np.ones(len(values))
    counts, place = situations.counts, situations.of_rows(panel)
    variances = np.einsum("xd,txd->tx", terms.chances, values**2)
    scaled = np.bincount(place, panel.weight * panel.scale[panel.unit], len(counts))
    by_weights = (variances @ scaled) / (variances @ counts.sum(axis=1))

    clusters = clusters_of(panel.cluster, panel.copies, panel.scale)
    cluster, cells = clusters.of_unit[panel.unit], place * counts.shape[1] + panel.choice
    by_cluster = sparse.csr_array((panel.weight, (cluster, cells)), shape=(len(clusters.copies), counts.size))
    scores = values.reshape(len(values), -1).T
    totals = by_cluster @ (scores - np.average(scores, axis=0, weights=counts.ravel()))
    with np.errstate(invalid="ignore"):  # a term may be zero at every choice that was made
        by_clusters = (1 / clusters.copies) @ totals**2 / (counts.ravel() @ scores**2)
    return np.fmax(by_weights, by_clusters)


def _sizes(terms: DepartureTerms, choices: float) -> list[int]:
    """Return the numbers of terms to test, with so many effective `choices` in the data.

    Each test has all the `held` terms, and 0, 1, 2, 4, ... of the shape's, up to as many as the data support.
    """
    most = min(len(terms.values) - terms.fitted - terms.held, max(int(choices / CHOICES_A_TERM), 1))
    shapes = {0, most, *(2**power for power in range(most.bit_length()))}
    return sorted({terms.held + count for count in shapes} - {0})


def _p_value(gain: float, covariance: np.ndarray) -> float:
    """Return the chance of so large a gain from scores with this covariance.

    Twice the gain is referred to the scaled chi-square with its mean and variance (Satterthwaite).
    """
    mean, half_variance = np.trace(covariance), np.sum(covariance**2)
    return float(chdtrc(mean**2 / half_variance, 2 * max(gain, 0) * mean / half_variance))


def smooth_test(
    model: Model, data: Data, signs: Mapping[str, int], design: Design | None = None
) -> SmoothTest:
    """Fit the logit as `parddc mle` does, and test it against the mixtures near it.

    `signs` has 1 or -1 for each parameter whose sign the user stated. `design` has the clusters, weights and
    first stages that the test allows for, and by default comes from the data. Longer and longer lists of
    terms are added to the logit, and the result is that of the list with the least p-value.
    """
    design = design or design_of(model, data)
    problem = LogitProblem(model, data.observed, preferring(signs))
    free = problem.fit()
    theta = within_signs(problem, free, signs).theta
    situations = situations_of(problem.observations, theta)
    departures = Departures(problem, theta, situations)
    # The first `terms.fitted` terms are the logit's own parameters, and the others are tested.
    terms = departures.terms(stopped=(theta == 0) & (free.theta != 0))
    if len(terms.values) == terms.fitted:
        return SmoothTest(1.0, 0, 0.0, 1.0)

    # The tested terms' scores would have the identity as their covariance, if choices were independent and
    # transitions known. `effects` and `shifts` allow for each in turn.
    effects = _design_effects(terms, situations, design.panel)
    shifts = departures.first_stage_effects(
        terms.values[terms.fitted :], FirstStages(model, design.first_stages)
    )
    # The moves behind the first stages are taken to have the design effect of the choices.
    covariance = (np.eye(len(effects)) + shifts @ shifts.T) * np.sqrt(np.outer(effects, effects))
    sizes = _sizes(terms, situations.counts.sum() / effects.mean())
    # What the logit's own terms gain does not count against it. Each fit starts from the one before.
    own_gain, coefficients = _gain(terms, situations.counts, np.zeros(terms.fitted))
    tests = []
    for size in sizes:
        start = np.pad(coefficients, (0, terms.fitted + size - len(coefficients)))
        gain, coefficients = _gain(terms, situations.counts, start)
        p_value = _p_value(gain - own_gain, covariance[:size, :size])
        effect = float(covariance.diagonal()[:size].mean())
        tests.append(SmoothTest(min(len(sizes) * p_value, 1.0), size, gain - own_gain, effect))
    return min(tests)  # by p-value, the first field
