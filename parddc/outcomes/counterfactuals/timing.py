"""Reads a counterfactual's `after` and `lasts`, which may instead be keywords of the model's function."""

import inspect
from typing import Any

from parddc.errors import InputError
from parddc.model.building.templates import like
from parddc.model.limits import MAX_HORIZON
from parddc.model.model import Model
from parddc.model.rebuilding import changed_arguments, name_of, refused_keywords
from parddc.outcomes.counterfactuals.counterfactual import Counterfactual
from parddc.support.checks import whole_number


def _is_a_keyword(model: Model, key: str, value: Any) -> bool:
    """Return whether the model's function has a keyword `after` or `lasts`, which then keeps its meaning."""
    if model.builder is None:
        return False
    function, keywords = model.builder
    accepted = inspect.signature(function).parameters
    if key in accepted or key in keywords:
        return True
    if refused_keywords(accepted, {key: value}):
        return False
    try:  # it takes any keyword, so see whether this one does anything
        before, after = (
            like(Model.from_function(function, **keywords | own), model) for own in ({}, {key: value})
        )
    except (InputError, TypeError):
        return False
    return bool(changed_arguments(before, before, after, {key: value}, name_of(function)).keys() - {"states"})


def timing_and_keywords(
    model: Model, counterfactual: Counterfactual
) -> tuple[dict[str, int], dict[str, Any]]:
    """Return a counterfactual's checked `after` and `lasts`, and the keywords for the model's function."""
    timing, keywords = {}, dict(counterfactual.keywords)
    for key, value in counterfactual.timing.items():
        if key not in keywords and _is_a_keyword(model, key, value):
            keywords[key] = value
        elif value is not None:
            last = model.horizon - 1 if model.horizon and key == "after" else MAX_HORIZON
            first = 1 if key == "lasts" else 0
            timing[key] = whole_number(value, key, first, last)
    return timing, keywords
