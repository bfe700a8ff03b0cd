"""Finds what other keywords of the function that built a model change in it.

A model often gains things after it is built, such as outcomes or transitions estimated from data. They must
reach its counterfactuals. So the function is called at the old and at the new keywords, and only what
differs between the two results is changed.
"""

import copy
import inspect
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.linear.matrices.product_matrix import ProductMatrix
from parddc.model.states.continuous import ContinuousStates
from parddc.model.transitions.matrices import ExpressionMatrix
from parddc.model.transitions.merging import Built, merged_transitions
from parddc.model.transitions.prior import TransitionPrior
from parddc.support.checks import at
from parddc.support.words import suggest

# A counterfactual is applied once to check it and again to use it, but one warning is enough.
_WARNED: WeakKeyDictionary[Built, set[str]] = WeakKeyDictionary()


def _same(first: Any, second: Any) -> bool:
    """Return whether two arguments of `Model` are exactly equal. NaN equals NaN here."""
    if type(first) is not type(second):
        return False
    if isinstance(first, TransitionPrior | ExpressionMatrix | ProductMatrix):
        return _same(vars(first), vars(second))
    if isinstance(first, dict):
        return _same(tuple(first.items()), tuple(second.items()))
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if sparse.issparse(first):
        return first.shape == second.shape and not (first != second).nnz
    if isinstance(first, np.ndarray):
        if first.dtype == object and first.shape == second.shape:
            return bool(((first == second) | ((first != first) & (second != second))).all())
        return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")
    return bool(first == second)


def name_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", "the model's function")


def refused_keywords(accepted: Mapping[str, inspect.Parameter], keywords: Mapping[str, Any]) -> list[str]:
    """Return the keywords that a function with the parameters `accepted` does not take."""
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    return [] if takes_any else [keyword for keyword in keywords if keyword not in accepted]


def call_builder(function: Callable[..., Any], keywords: Mapping[str, Any]) -> Any:
    """Call a model's function with checked copies of the keywords, and return a copy of its result."""
    if not callable(function):
        raise InputError(f"Expected a function that returns a model, not {function!r}. Do not call it.")
    accepted = inspect.signature(function).parameters
    if unknown := refused_keywords(accepted, keywords):
        raise InputError(
            f"{name_of(function)} has no keyword {unknown[0]!r}. {suggest(unknown[0], accepted)}"
        )
    # The function may write to its arguments, or hand out one model at every call.
    return copy.copy(function(**copy.deepcopy(dict(keywords))))


def changed_arguments(
    model: Built, built_before: Built, built_after: Built, keywords: Mapping[str, Any], name: str
) -> dict[str, Any]:
    """Return the arguments of `model` that `keywords` change.

    Its function, called `name` in messages, gave `built_before` without those keywords and `built_after` with
    them.
    """
    current, before, after = model.arguments(), built_before.arguments(), built_after.arguments()
    changes = {
        key: value
        for key, value in after.items()
        if key not in ("outcomes", "defaults") and not _same(value, before[key])
    }
    setting = f"Setting {', '.join(keywords)}"
    for key in changes.keys() - {"transitions", "transition_prior"}:
        if not _same(current[key], before[key]):
            raise InputError(
                f"{setting} changes `{key}`, but the model's `{key}` is not what {name} returns. "
                f"Let {name} alone set it, and the same way at every call."
            )
    if "transitions" in changes:
        changes["transition_prior"] = after["transition_prior"]
        if not _same(current["transitions"], before["transitions"]):
            changes |= _estimates_kept(model, built_before, built_after, setting, name)
    return changes | _new_formulas(model.states, built_before.states, built_after.states)


def _new_formulas(own: Any, before: Any, after: Any) -> dict[str, Any]:
    """Return the change that gives continuous states the new functions, and keeps their estimated laws."""
    if not all(isinstance(states, ContinuousStates) and states.formulas for states in (own, before, after)):
        return {}
    estimated = own.formulas.laws[len(before.formulas.laws) :]
    formulas = replace(after.formulas, laws=(*after.formulas.laws, *estimated))
    # The function may state a mere placeholder for an estimated law, so only its new warnings count.
    new = dict(item for item in after.cautions.items() if item not in before.cautions.items())
    cautions = own.cautions | new if estimated else after.cautions
    return {"states": after.changed(formulas=formulas, cautions=cautions)}


def _estimates_kept(model: Built, before: Built, after: Built, setting: str, name: str) -> dict[str, Any]:
    """Return the new transitions and their prior, for a model whose transitions were estimated.

    `before` and `after` are what its function gives at the old and the new keywords. Their difference is
    carried over to the estimates, with a warning where it overrules one. In messages, `setting` names the
    keywords and `name` the function.
    """
    varying = len(model.period_transitions) > 1
    if (
        not _same(model.states, after.states)
        or model.choices != after.choices
        or (varying and model.horizon != after.horizon)
    ):
        raise InputError(
            f"{setting} changes the states, choices or periods for which the transitions were estimated. "
            "Keep them as they are."
        )
    with at(setting):
        transitions, prior, overruled = merged_transitions(model.joint, before.joint, after.joint)
    said = _WARNED.setdefault(model, set())
    if overruled and setting not in said:
        said.add(setting)
        logging.getLogger("parddc").warning(
            "%s changes how %s moves. Where it does, the law in %s takes the place of the estimated one, so "
            "the change from the baseline includes any gap between the two.",
            setting,
            ", ".join(overruled),
            name,
        )
    return {"transitions": transitions, "transition_prior": after.transition_prior or prior}
