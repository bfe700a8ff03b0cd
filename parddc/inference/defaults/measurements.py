"""Chooses the priors of the measurements' parameters, so that they follow the values' units and origin.

A mean's coefficient has the unit information prior of Kass and Wasserman (1995): a normal about its least
squares estimate, as wide as the error that a single value would leave. A standard deviation is half-normal.
"""

import numpy as np

from parddc.errors import InputError
from parddc.inference.defaults.reference import ReferenceFit
from parddc.inference.defaults.restrictions import Restrictions
from parddc.inference.defaults.signs import LEAST_CHANCE
from parddc.inference.logit.terms import TermFit
from parddc.likelihood.observations import Observations
from parddc.model.parameters.kinds import Kind, kinds_of
from parddc.sampler.blocks.measurements import mean_limits
from parddc.sampler.prior import Rows
from parddc.sampler.target import Target

_SD_SCALE = 2.0  # of a standard deviation's prior, in residual standard deviations of least squares
_WIDENING = 2.0  # a prior's sd is at least so many times its centre's distance from the logit fit
_DRAWS = 40_000  # which find a chance as small as LEAST_CHANCE to about a third


def measurement_priors(
    restrictions: Restrictions, observations: Observations, reference: ReferenceFit | None
) -> dict[int, Rows]:
    """Return the prior of each of the measurements' parameters that is not held, by its index."""
    names, kinds = restrictions.model.parameters, kinds_of(restrictions.model)
    fit = TermFit(observations, {names[index]: value for index, value in restrictions.numbers.items()})
    # Where the values say nothing, as they do of collinear features, each feature's size sets the width.
    errors = np.linalg.norm(np.hstack(fit.directions(fit.theta)), axis=1)
    found: dict[int, Rows] = {}
    for index in fit.free.tolist():
        centre = float(fit.theta[index])
        if kinds[names[index]] is Kind.SD:
            found[index] = [[1.0, 0.0, _SD_SCALE * centre]]
        else:
            distance = abs(reference.theta[index] - centre) if reference else 0.0
            found[index] = [[1.0, centre, float(max(errors[index], _WIDENING * distance))]]
    return found


def check_mean_limits(target: Target) -> None:
    """Refuse signs, or an order of the types, that the priors of the means' coefficients all but rule out."""
    if not len(limits := mean_limits(target)):
        return
    random, draws = np.random.default_rng(0), [np.ones(_DRAWS)]
    for name in target.sampled(Kind.MEAN):
        weights, means, sds = np.array(target.prior.parameters[name]).T
        which = random.choice(len(weights), _DRAWS, p=weights / weights.sum())
        draws.append(random.normal(means[which], sds[which]))
    if (limits @ draws >= 0).all(axis=0).mean() < LEAST_CHANCE:
        raise InputError(
            "The priors and held values of the measurements' parameters all but rule out their signs, or the "
            "order of the types. Change a prior or a sign, or state prior.order."
        )
