"""Chooses the features to standardise, so that defaults do not depend on the units a Parameter acts on.

Defaults are worked out for the standardised model, and sampling runs in it. In the model's own terms, a
coefficient's default prior or held value is then conditional on the Parameters. Whatever the user states is
about the model's own coefficients, so those that it concerns are left as they are.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from parddc.inference.defaults.restrictions import Restrictions
from parddc.model.parameters.kinds import Kind, names_of_kind
from parddc.outcomes.standardisation import Standardisation, Terms, candidate_terms, probes, standardise
from parddc.support.words import Caution, listed

_ROUNDING = 1e-6  # relative, in a sum of levels


def _stated(restrictions: Restrictions) -> set[str]:
    """Name the coefficients that must keep their meaning for a value, a prior or a ratio to hold."""
    stated = {*restrictions.numbers, *restrictions.priors}
    slopes = restrictions.logit_slopes
    # Holding more than sets the scale fixes their ratios, which restricts the model.
    if len(slopes) + bool(restrictions.given_scale()) > 1:
        stated.update(slopes)
    return {restrictions.model.parameters[index] for index in stated}


def _keeps_sign(
    standardisation: Standardisation, table: Mapping[str, float], held: Mapping[str, float]
) -> bool:
    """Return whether a weighted sum has one sign in the standardised coefficients and the model's own.

    `table` has the weights by parameter. The two sums must be positive multiples of each other at several
    values of the Parameters, apart from those that are `held`.
    """
    model = standardisation.model
    weights, points = np.array([table.get(name, 0.0) for name in model.parameters]), probes(model, held)
    count = model.n_parameters - points.shape[1]
    for point in (point for point in points if not standardisation.lost(point)):
        images = standardisation.original(np.c_[np.eye(count), np.tile(point, (count, 1))])
        restated, sizes = images @ weights, np.abs(images) @ np.abs(weights)
        largest = np.abs(weights).argmax()
        proportional = weights[:count] * abs(restated[largest] / weights[largest])
        if (np.abs(restated - proportional) > _ROUNDING * sizes).any():
            return False
    return True


def standardise_defaults(
    restrictions: Restrictions, counts: np.ndarray, order: Sequence[Mapping[str, float]] | None
) -> Standardisation:
    """Standardise the features that move with a sampled Parameter, as far as what the user states allows.

    `order` has the tables of `prior.order`: weighted sums of coefficients that must not be negative. If
    standardising could change the sign of one, its coefficients are left as they are.
    """
    model = restrictions.model
    held = {model.parameters[index]: value for index, value in restrictions.numbers.items()}
    moving, absorbing, _ = candidate_terms(model, held)
    stated, means = _stated(restrictions), set(names_of_kind(model, Kind.MEAN))
    order = [table for table in order or () if not table.keys() <= means]  # which no standardisation changes
    # A positive factor keeps a sign, but a shift does not. A dummy that is held to set the scale has one too.
    signed = {*restrictions.signs, *(model.parameters[index] for index in restrictions.logit_slopes)}
    while True:
        terms = Terms(
            scaled=tuple(name for name in moving if name not in stated),
            absorbing=tuple(name for name in absorbing if name not in stated | signed),
        )
        found = standardise(model, counts, terms, held)
        if found.is_identity or not (broken := [x for x in order if not _keeps_sign(found, x, held)]):
            return found
        named = {name for table in broken for name in table}
        if named <= stated:  # only rounding can have broken these
            return found
        stated |= named


def standard_notes(standardisation: Standardisation, held: Mapping[str, float]) -> list[str]:
    """Say what the held values and default priors that follow refer to."""
    scaled, absorbing, _ = standardisation.terms
    if not scaled:
        return []
    free = [name for name in names_of_kind(standardisation.model, Kind.BOUNDED) if name not in held]
    centred = f", and its level is left to {listed(absorbing)}" if absorbing else ""
    return [
        f"So that units do not matter, sampling standardises the feature of {listed(scaled)}: at each value "
        f"of {listed(free)} it is scaled to a spread of 1{centred}. Held values and default priors refer to "
        "that form. Results are in the model's own."
    ]


def held_size_notes(restrictions: Restrictions) -> list[str]:
    """Warn if a number that the user holds sets the scale, while the size of its feature is estimated."""
    model, sources = restrictions.model, restrictions.given_scale()
    held = [model.parameters[index] for index in restrictions.numbers]
    if len(sources) != 1 or sources[0] not in candidate_terms(model, held).scaled:
        return []
    return [
        Caution(
            f"{sources[0]} is held at a number while a Parameter changes the size of its feature. So the "
            "prior of the shocks' scale bears on that Parameter, and results depend on the feature's units. "
            f"To avoid that, leave {sources[0]} free and state its sign."
        )
    ]
