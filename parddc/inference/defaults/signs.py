"""Reads the signs that the user states for parameters, and checks that the prior can bear them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.parameters.kinds import Kind, kinds_of
from parddc.sampler.prior_draws import chances_of_signs
from parddc.sampler.target import Target
from parddc.spec.document import PARAMETER_KEYS
from parddc.support.checks import at, check_keys, is_whole
from parddc.support.words import quoted

WORDS = {1: "positive", -1: "negative"}
_UNSIGNED = {
    Kind.BOUNDED: "a Parameter takes no sign. Its bounds say where it lies.",
    Kind.LOG_ODDS: "the shares of types take no sign. Give a prior instead.",
    Kind.SD: "a standard deviation takes no sign, since it is always positive.",
}
LEAST_CHANCE = 2e-4  # below it, exact draws from the prior would take too many tries


def parameter_tables(model: Model, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Lay the user's tables for parameters over the model's defaults.

    A stated sign replaces only the default sign. A stated value or prior replaces any default value or prior.
    """
    defaults, given = model.defaults.get("parameters", {}), {} if given is None else given
    for place, tables in (("defaults.parameters", defaults), ("parameters", given)):
        check_keys(tables, model.parameters, place)
        for name, table in tables.items():
            with at(f"{place}.{name}"):
                check_keys(table, PARAMETER_KEYS)
    merged = {name: dict(table) for name, table in defaults.items() if name not in model.known}
    for name, table in given.items():
        old = merged.get(name, {})
        merged[name] = {k: v for k, v in old.items() if k == "sign" or set(table) == {"sign"}} | dict(table)
    return merged


def stated_signs(model: Model, parameters: Mapping[str, Any] | None) -> dict[str, int]:
    """Return 1 or -1 for each parameter that has a `sign` under `parameters`, or in the model's defaults."""
    tables, signs = parameter_tables(model, parameters), {}
    for name in (name for name in model.parameters if "sign" in tables.get(name, {})):
        with at(f"parameters.{name}"):
            sign = tables[name]["sign"]
            if not is_whole(sign) or sign not in WORDS:
                raise InputError(f"sign must be 1 or -1, not {quoted(sign)}.")
            if refusal := _UNSIGNED.get(kinds_of(model)[name]):
                raise InputError(refusal)
            if sign * model.known.get(name, 0) < 0:
                raise InputError(
                    f"the model declares it known, at {model.known[name]:g}, so it cannot be {WORDS[sign]}."
                )
        signs[name] = int(sign)
    return signs


def check_prior_allows(target: Target) -> None:
    """Refuse signs that a held value or the prior rules out."""
    free, shifted = len(target.free), []
    # A sign holds where limit @ (1, free parameters, shocks' means) >= 0. Those that depend on the means are
    # `shifted`, and are checked last.
    for (name, sign), limit in zip(target.prior.signs.items(), target.limits, strict=False):
        if limit[1 + free :].any():
            shifted.append(name)
        elif limit[0] < 0:
            raise InputError(
                f"parameters.{name}: it is held at {target.fixed[name]:.6g}, so it cannot be {WORDS[sign]}. "
                "Hold it at a number of that sign, or drop the sign."
            )
        elif name in target.free:
            weights, means, sds = np.array(target.prior.parameters[name]).T
            if weights @ ndtr(sign * means / sds) < LEAST_CHANCE:
                raise InputError(
                    f"parameters.{name}: its prior all but rules out a {WORDS[sign]} value. Change either."
                )
    if target.prior.order and chances_of_signs(target).min() < LEAST_CHANCE:
        raise InputError(
            "The priors, signs and held values all but rule out the order of the types. State one that they "
            "allow as prior.order, or none with order = []."
        )
    if shifted and chances_of_signs(target).min() < LEAST_CHANCE:
        raise InputError(
            f"The prior all but rules out the signs of {', '.join(shifted)}, which move with the shocks' "
            "means. Widen prior.location, hold these parameters at numbers of their signs, or drop a sign."
        )
