"""Builds the posterior that is sampled, from a model, its data and what the user has stated.

Whatever is left unsaid is settled here: which parameters normalise the model, their values, and the priors.
Each decision is put into a note for the user.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parddc.data.histories import Observed, measured_in
from parddc.data.measured import check_measured
from parddc.errors import InputError
from parddc.inference.defaults.hidden import check_order, share_priors, type_order
from parddc.inference.defaults.measurements import check_mean_limits, measurement_priors
from parddc.inference.defaults.nonlinear import check_bounded, prior_notes
from parddc.inference.defaults.notes import location_notes, sign_notes, unlike_mle_notes
from parddc.inference.defaults.priors import (
    LOCATION_SD,
    feature_spread,
    mean_errors,
    parameter_prior,
    shock_priors,
)
from parddc.inference.defaults.reference import ReferenceFit, reference_fit
from parddc.inference.defaults.restrictions import Restrictions
from parddc.inference.defaults.scale import scale_prior_notes, settle_scale
from parddc.inference.defaults.signs import check_prior_allows, parameter_tables, stated_signs
from parddc.inference.defaults.standard import held_size_notes, standard_notes, standardise_defaults
from parddc.likelihood.observations import Observations, observations_of
from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.model.parameters.kinds import Kind, names_of_kind
from parddc.outcomes.standardisation import Standardisation
from parddc.sampler.prior import Prior, Rows
from parddc.sampler.target import Origins, Target
from parddc.shocks.families import FAMILIES
from parddc.shocks.family import Family
from parddc.spec.document import PRIOR_KEYS
from parddc.support.checks import check_keys
from parddc.support.words import Caution


def _hyperparameters(model: Model, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Lay the user's `prior` table over the model's defaults."""
    defaults, given = model.defaults.get("prior", {}), {} if given is None else given
    for place, table in (("defaults.prior", defaults), ("prior", given)):
        check_keys(table, PRIOR_KEYS, place)
    return {**defaults, **given}


def _normal(rows: Rows) -> str:
    """Describe a normal prior in words. Adding zero turns -0 into 0."""
    return f"normal with mean {round(rows[0][1], 3) + 0:g} and sd {rows[0][2]:.3g}"


def _reference(
    restrictions: Restrictions,
    standardisation: Standardisation,
    observed: Observed,
    counts: np.ndarray,
    hyperparameters: Mapping[str, Any],
    family: Family,
) -> ReferenceFit | None:
    """Return the logit fit, if anything is to be taken from it and there are data to fit."""
    model = restrictions.model
    wanted = (
        restrictions.logit or restrictions.open or not {"location", "log_scale"} <= hyperparameters.keys()
    )
    if not counts[model.available.sum(axis=-1) > 1].any():
        if restrictions.logit:
            raise InputError(
                "The data hold no choices, so there is no logit fit to give "
                f"{restrictions.names(restrictions.logit)}. Give values under [parameters], as in "
                "name = { fixed = 0.5 }."
            )
        return None
    if not wanted:
        return None
    reference = reference_fit(restrictions, standardisation, observed, family)
    lost = [
        index
        for index in restrictions.logit + restrictions.open
        if model.parameters[index] in reference.undetermined
    ]
    if lost:
        cause = ""
        if reference.collinear:
            cause = " Such features are collinear, or never differ between choices or their consequences."
        raise InputError(
            f"{reference.problem}{cause} To sample without this fit, give each of {restrictions.names(lost)} "
            "a fixed value or a prior under [parameters]."
        )
    return reference


def _origins(model: Model, tables: Mapping[str, Any], hyperparameters: Mapping[str, Any]) -> Origins:
    """Record what the user has left for the data to settle."""
    stated = {name for name, table in tables.items() if table.keys() - {"sign"}} | model.known.keys()
    return Origins(
        default_parameters=tuple(name for name in model.parameters if name not in stated),
        held_at_logit=tuple(name for name, table in tables.items() if table.get("fixed") == "logit"),
        default_keys=tuple(
            key for key in ("location", "log_scale", "order") if hyperparameters.get(key) is None
        ),
    )


def build_target(
    model: Model,
    observed: Observed,
    prior: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> tuple[Target, list[str]]:
    """Return the posterior for a specification's `prior` and `parameters`, and notes on what was decided."""
    measured = measured_in(observed) if model.measurements else None
    check_measured(model, measured)
    observations = observations_of(model, observed)
    counts = observations.counts
    hyperparameters = _hyperparameters(model, prior)
    family = FAMILIES[Prior(**hyperparameters).family]  # a mistake here should not wait for the fit
    check_order(model, hyperparameters.get("order"))
    tables = parameter_tables(model, parameters)
    restrictions, signs = Restrictions(model, tables), stated_signs(model, parameters)
    check_bounded(restrictions)
    origins = _origins(model, tables, hyperparameters)
    standardisation = standardise_defaults(restrictions, counts, hyperparameters.get("order"))
    if not standardisation.is_identity:
        model = standardisation.model
        restrictions = Restrictions(model, tables)
    reference = _reference(restrictions, standardisation, observed, counts, hyperparameters, family)
    # The parameters whose logit estimates have the opposite of their stated signs
    against = [
        index
        for index, name in enumerate(model.parameters)
        if reference and index not in restrictions.numbers and signs.get(name, 0) * reference.theta[index] < 0
    ]
    scale_notes = settle_scale(restrictions, reference, against)

    theta = restrictions.given_theta() if reference is None else reference.theta
    fixed = {
        model.parameters[index]: float(theta[index])
        for index in sorted([*restrictions.numbers, *restrictions.logit])
    }
    notes = standard_notes(standardisation, fixed)
    notes += location_notes(restrictions, fixed, reference, family) + scale_notes
    notes += held_size_notes(restrictions)
    if reference:
        notes += unlike_mle_notes(restrictions, standardisation, reference, observed, signs)
    notes += sign_notes(model, signs, reference, against)

    if reference:
        notes += reference.notes
    notes += prior_notes(restrictions)
    typed = observations.typed
    if typed and hyperparameters.get("order") is None:
        fitted = reference.theta if reference and not reference.problem else None
        hyperparameters["order"], on_order = type_order(restrictions, typed, fitted)
        notes += on_order
    defaults = _add_parameter_priors(restrictions, observations, reference)
    notes += _wide_prior_notes(restrictions, reference)
    # An intercept that is held against its sign leaves it to the shocks' means to make up the difference.
    shifts = [
        abs(theta[i]) / abs(restrictions.matrix[i]).max() for i in against if restrictions.matrix[i].any()
    ]
    for key, rows in shock_priors(reference, restrictions.logit_slopes, 2 * max(shifts, default=0)).items():
        if key not in hyperparameters and not (key == "log_scale" and _sets_units(hyperparameters)):
            defaults[f"the shocks' {key}"] = hyperparameters[key] = rows
    if defaults:
        cut = dict.fromkeys(names_of_kind(model, Kind.SD), ", cut off at zero")
        described = (f"{key} {_normal(rows)}{cut.get(key, '')}" for key, rows in defaults.items())
        notes.append(f"Default priors: {'; '.join(described)}.")
    priors = {model.parameters[index]: restrictions.priors[index] for index in sorted(restrictions.priors)}
    full = Prior(**hyperparameters, parameters=priors, signs=signs)
    histories = typed.histories if typed else None
    source, terms = standardisation.source, standardisation.terms
    target = Target(source, counts, full, fixed, histories, terms, origins, measured)
    if signs or full.order:
        check_prior_allows(target)
        check_mean_limits(target)
    return target, notes + scale_prior_notes(full, reference)


def _add_parameter_priors(
    restrictions: Restrictions, observations: Observations, reference: ReferenceFit | None
) -> dict[str, Rows]:
    """Give `restrictions` a prior for each sampled parameter that lacks one, and return those by name."""
    model = restrictions.model
    defaults: dict[str, Rows] = {}
    others = share_priors(observations.typed, reference) if observations.typed else {}
    for index, rows in (others | measurement_priors(restrictions, observations, reference)).items():
        if index not in restrictions.numbers and index not in restrictions.priors:
            defaults[model.parameters[index]] = restrictions.priors[index] = rows
    at_fit = model_at(model, reference.theta) if reference else model
    for index in restrictions.open:
        name, spread = model.parameters[index], feature_spread(at_fit, index)
        if not spread:
            raise InputError(
                f"The feature of {name} is the same everywhere, so it affects no choice. Drop it."
            )
        defaults[name] = restrictions.priors[index] = parameter_prior(spread, index, reference)
    return defaults


def _wide_prior_notes(restrictions: Restrictions, reference: ReferenceFit | None) -> list[str]:
    """Warn if the data place the shocks' means so poorly that their default prior must be widened."""
    if reference and mean_errors(reference, restrictions.logit_slopes).max() > reference.unit * LOCATION_SD:
        return [
            Caution(
                "the data say little about the intercepts, so the shocks' prior must be wide and chains "
                "may mix slowly. If a feature is far from zero, as a calendar year is, subtract a typical "
                "value."
            )
        ]
    return []


def _sets_units(hyperparameters: Mapping[str, Any]) -> bool:
    """Return whether the user has moved the shocks' scale by its common factor."""
    return any(row[1] != 0 for row in hyperparameters.get("log_common_scale", ()))
