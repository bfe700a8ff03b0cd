"""Words the notes on the intercepts, the signs, and the logit fit behind the defaults."""

from collections.abc import Mapping

import numpy as np

from parddc.data.histories import Observed
from parddc.errors import InputError, SolveError
from parddc.inference.defaults.reference import CLEAR, ReferenceFit
from parddc.inference.defaults.restrictions import Restrictions
from parddc.inference.defaults.signs import WORDS
from parddc.inference.logit.hidden import preferring
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.signed import within_signs
from parddc.model.model import Model
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.standardisation import Standardisation
from parddc.shocks.family import Family
from parddc.support.words import Caution, listed


def location_notes(
    restrictions: Restrictions, fixed: Mapping[str, float], reference: ReferenceFit | None, family: Family
) -> list[str]:
    """Say how the intercepts are held, and which shocks' means stand in for missing ones."""
    model, notes = restrictions.model, []
    for origin, held in (
        ("their logit estimates", restrictions.logit),
        ("the values given", restrictions.numbers),
    ):
        names = [model.parameters[index] for index in sorted(restrictions.intercepts) if index in held]
        if names:
            values = ", ".join(f"{name} = {fixed[name]:.6g}" for name in names)
            notes.append(
                f"Intercepts are held at {origin} ({values}); the shocks' means vary in their place."
            )
    added = Normalisation(model, family).added
    notes += [
        f"Choice {model.choices[choice]!r} has no intercept of its own, so the mean of its shock acts as one "
        f"and is reported as {name}."
        for name, choice in added.items()
    ]
    if added and reference and reference.confounded:
        tied = ", ".join(reference.confounded)
        notes.append(
            Caution(
                f"the data cannot tell {tied} from such a mean, so the prior decides its size. "
                "A payoff made once, such as a scrap value, acts like a constant in each period before it. "
                "Write it as that constant, and list the choice that ends the problem first."
            )
        )
    elif added:
        notes.append("The logit fit has no such term: add a constant feature to compare the two.")
    offered = model.available.reshape(-1, model.n_choices).max(axis=0)
    remedy = "List another choice second." if family.unshocked else "Drop that choice."
    notes += [
        Caution(
            f"the shock of {choice!r} gives the reported parameters their scale, but that choice is never "
            f"available, so the scale comes from the prior. {remedy}"
        )
        for choice, ever in zip(model.choices[family.scaled_by], offered[family.scaled_by], strict=True)
        if not ever
    ]
    return notes


def unlike_mle_notes(
    restrictions: Restrictions,
    standardisation: Standardisation,
    reference: ReferenceFit,
    counts: Observed,
    signs: Mapping[str, int],
) -> list[str]:
    """Say why values held at "their logit estimates" are not those that `mle` prints, if they are not."""
    model = standardisation.source
    if not restrictions.logit or not (reference.changes or signs):
        return []
    problem = LogitProblem(model, counts, preferring(signs))
    try:
        printed = within_signs(problem, problem.fit(), signs)
    except (InputError, SolveError):
        return []
    unlike = [
        f"{model.parameters[i]} = {printed.theta[i]:.6g}"
        for i in sorted(restrictions.logit)
        if model.parameters[i] not in (*printed.undetermined, *standardisation.terms.restated)
        and not np.isclose(printed.theta[i], reference.theta[i], rtol=1e-5, atol=1e-9)
    ]
    changes = [*reference.changes, "leaves the signs free"] if signs else reference.changes
    if not unlike:
        return []
    return [f"`parddc mle` prints {', '.join(unlike)}. The fit used here differs: it {listed(changes)}."]


def sign_notes(
    model: Model, signs: Mapping[str, int], reference: ReferenceFit | None, against: list[int]
) -> list[str]:
    """List the stated signs, and warn of those that the logit fit is clearly `against`."""
    if not signs:
        return []
    stated = listed([f"{name} to be {WORDS[sign]}" for name, sign in signs.items()], len(signs))
    notes = [f"The prior and the sets restrict {stated}."]
    for index in against:
        assert reference is not None
        errors = abs(reference.theta[index]) / np.sqrt(reference.covariance[index, index])
        if errors >= CLEAR:
            notes.append(
                Caution(
                    f"the logit fit gives {model.parameters[index]} the opposite sign, by {errors:.1f} "
                    "standard errors. The results rest on the sign that was given, so check it."
                )
            )
    return notes
