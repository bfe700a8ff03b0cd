"""Settles which coefficient sets the scale of payoffs, and words the notes on that choice."""

import numpy as np

from parddc.errors import InputError
from parddc.inference.defaults.reference import CLEAR, ReferenceFit
from parddc.inference.defaults.restrictions import Restrictions
from parddc.sampler.prior import Prior
from parddc.support.words import Caution


def _t_ratio(restrictions: Restrictions, reference: ReferenceFit, index: int) -> float:
    """Return how many standard errors a coefficient's logit estimate is from zero, or 0 without an error."""
    slope = restrictions.slopes()[index]
    used = np.flatnonzero(slope)
    variance = slope[used] @ reference.covariance[np.ix_(used, used)] @ slope[used]
    return float(abs(slope @ reference.theta) / np.sqrt(variance)) if variance > 0 else 0.0


def _stated_scale_notes(sources: list[str], reference: ReferenceFit | None) -> list[str]:
    """Say that these `sources` set the scale, and warn if the logit fit doubts their sign."""
    source = " and ".join(sources)
    notes = [f"The scale of payoffs is set by {source}, as given."]
    if reference is None or reference.stated is None:
        return notes
    estimate, error = reference.stated
    if estimate <= -CLEAR * error:
        notes.append(
            Caution(
                f"the logit fit gives {source} the opposite sign, by {-estimate / error:.1f} standard "
                "errors. The results rest on the sign that was given, so check it."
            )
        )
    elif estimate < CLEAR * error:
        notes.append(
            Caution(
                f"the logit estimate of the effect of {source} is near zero "
                f"({abs(estimate) / error:.1f} standard errors from it), so the size of the shocks beside it "
                "comes mostly from their prior."
            )
        )
    return notes


def settle_scale(restrictions: Restrictions, reference: ReferenceFit | None, against: list[int]) -> list[str]:
    """Hold the clearest coefficient, unless something sets the scale already. Say what does.

    The clearest is the most standard errors from zero, and `restrictions` is changed to hold it at its logit
    estimate. The estimates of those `against` contradict their stated signs, so none of them is chosen.
    """
    model, sources = restrictions.model, restrictions.given_scale()
    chosen = restrictions.logit_slopes
    notes = _stated_scale_notes(sources, reference) if sources else []
    candidates = [index for index in restrictions.open if index not in against]
    if not sources and not chosen and candidates and reference is not None:
        # Rounding lets the first of two equally clear coefficients win, whatever their units.
        best = max(candidates, key=lambda index: round(_t_ratio(restrictions, reference, index), 3))
        if _t_ratio(restrictions, reference, best) < CLEAR:
            return [
                Caution(
                    f"the logit estimates of {restrictions.names(candidates)} are near zero (within "
                    f"{CLEAR:g} standard errors), so no sign is assumed and no coefficient is held to set "
                    "the scale. If you know a sign, give that coefficient a fixed value under [parameters]."
                )
            ]
        restrictions.open.remove(best)
        restrictions.logit.append(best)
        chosen = [best]
    for index in chosen:
        assert reference is not None
        name, value = model.parameters[index], reference.theta[index]
        t_ratio = _t_ratio(restrictions, reference, index)
        sign = "positive" if restrictions.slopes()[index] @ reference.theta > 0 else "negative"
        remedy = "Give it a fixed value of the sign that you know, or hold another coefficient instead."
        if t_ratio < 1e-3 and not reference.problem:
            raise InputError(
                f"parameters.{name}: its logit estimate is zero, so it cannot set the scale. {remedy}"
            )
        notes.append(
            f"{name} is held at its logit estimate, {value:.6g}, to set the scale. "
            f"This assumes that it is {sign}."
        )
        if t_ratio < CLEAR:
            notes.append(
                Caution(
                    f"the logit estimate of {name} is near zero ({t_ratio:.1f} standard errors from "
                    f"it), so the data do not tell its sign. {remedy}"
                )
            )
    held = [name for name in sources if name in model.parameters and name not in model.known]
    if len(sources) + len(chosen) > 1 and (held or chosen):
        notes.append(
            "One of these would set the scale. Holding more restricts the model: their ratios are fixed."
        )
    return notes or ["No coefficient is held to set the scale, so the priors alone set it."]


def scale_prior_notes(prior: Prior, reference: ReferenceFit | None) -> list[str]:
    """Warn if the prior keeps the shocks far from the size that the data suggest."""
    if reference is None or reference.stated is None or reference.stated[0] < CLEAR * reference.stated[1]:
        return []
    size = 1 / reference.stated[0]
    # In standard deviations, from the nearest normal of the prior of a component's whole log scale
    distance = min(
        abs(np.log(size) - own[1] - common[1]) / np.hypot(own[2], common[2])
        for own in prior.log_scale
        for common in prior.log_common_scale
    )
    if distance < 3:
        return []
    return [
        Caution(
            f"beside the payoffs held fixed, the logit's shocks have a scale of {size:.3g}, which "
            f"prior.log_scale all but rules out. Centre it near {np.log(size):.2g}, "
            "and scale prior.location to match."
        )
    ]
