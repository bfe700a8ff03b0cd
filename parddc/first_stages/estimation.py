"""Transitions estimated from a panel, one law after another.

Each law replaces the model's own for some variables. Given the state and the choice, those move independently
of all others, which keep the law that they have. So a transition is the product of its variables' laws.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import singledispatch
from itertools import combinations
from typing import Any

import numpy as np

from parddc.data.aligning import aligned
from parddc.data.first_stage import FirstStage
from parddc.data.keys import TransitionKeys, parsed_laws
from parddc.data.moves import ObservedMoves
from parddc.data.observed import Data
from parddc.data.panel import Panel
from parddc.data.reading import as_data, read_data
from parddc.errors import InputError
from parddc.first_stages.autoregressions import by_autoregression
from parddc.first_stages.continuous_laws import checked_keys
from parddc.first_stages.counted import by_counting
from parddc.first_stages.logit import by_logit
from parddc.first_stages.records import CountedLaws, sampled_stages
from parddc.first_stages.sampled import joint_prior
from parddc.model.model import Model
from parddc.support.checks import at

Estimator = Callable[[Model, ObservedMoves, Panel, TransitionKeys], tuple[Model, Sequence[FirstStage]]]

ESTIMATORS: dict[str, Estimator] = {
    "frequencies": by_counting,
    "increments": by_counting,
    "logit": by_logit,
    "ar1": by_autoregression,
}


def _checked_law(model: Model, keys: TransitionKeys) -> TransitionKeys:
    """Refuse keys that contradict each other or the model."""
    needs = {
        "steps": (keys.estimate == "increments", 'estimate = "increments"'),
        "concentration": (keys.sample, "sample = true"),
        "support": (
            keys.sample and keys.estimate == "frequencies",
            'sample = true and estimate = "frequencies"',
        ),
    }
    for key, (met, setting) in needs.items():
        if key in keys.model_fields_set and not met:
            raise InputError(
                f"{key} has no effect on the transitions without {setting}. Remove it, or set that."
            )
    if keys.unvisited == "prior" and (not keys.sample or keys.support == "observed"):
        raise InputError('unvisited = "prior" needs sample = true, and a support other than "observed".')
    if keys.sample and keys.estimate == "logit":
        raise InputError(
            "Only frequencies and increments can be sampled, not a logit. Remove sample = true from it: "
            "robust intervals allow for its error."
        )
    if keys.estimate != "ar1" and model.nonlinear and model.nonlinear.moves.node.size:
        raise InputError(
            "These transitions depend on a Parameter, so they cannot be estimated from moves too. Estimate "
            "the other variables' laws first, and write them into the model."
        )
    return checked_keys(model, keys)


def _checked_moves(data: Data) -> tuple[ObservedMoves, Panel]:
    """Return the data's moves and panel, or refuse data that show no moves."""
    if data.moves is None or data.panel is None:
        raise InputError(
            "Transitions can only be estimated from a panel, with a column of units and a column of periods. "
            'Name them with id = "..." and period = "...".'
        )
    if data.moves.doubt:
        raise InputError(data.moves.doubt)
    if not len(data.moves.weight):
        raise InputError(
            f"{data.moves.table}: no unit is seen in two periods in a row, so there are no moves."
        )
    return data.moves, data.panel


def _overlap(first: FirstStage, second: FirstStage) -> np.ndarray:
    """Return the cells in which both stages give some variable a law."""
    if set(first.variables).isdisjoint(second.variables) or first.law.shape[1:] != second.law.shape[1:]:
        return np.zeros((1, 1, 1), bool)
    if len({len(first.law), len(second.law)} - {1}) > 1:  # the horizon has changed between them
        return np.ones((1, 1, 1), bool)
    return (first.law >= 0) & (second.law >= 0)


def _check_one_law_each(numbered: Sequence[tuple[int, FirstStage]]) -> None:
    """Refuse two of the user's numbered laws that estimate one variable in the same cell."""
    for (i, first), (j, second) in combinations(numbered, 2):
        if _overlap(first, second).any():
            name = next(name for name in first.variables if name in second.variables)
            raise InputError(
                f"Laws {i} and {j} both estimate how {name} moves. Give each law its own `variables`, or its "
                "own choices in `after`."
            )


def _earlier_stages(model: Model, new: Sequence[FirstStage]) -> list[FirstStage]:
    """Return the stages that the model has already, less the cells in which a `new` one takes their place."""
    kept = []
    for stage in model.first_stages:
        if isinstance(stage, CountedLaws):  # only the laws of the last call are sampled
            stage = replace(stage, sampled=np.empty(0, int))
        for later in new:
            stage = replace(stage, law=np.where(_overlap(stage, later), -1, stage.law))
        if (stage.law >= 0).any():
            kept.append(stage)
    return kept


@singledispatch
def estimate_with(model: Model, data: Data, laws: Sequence[TransitionKeys]) -> Model:
    """Return the model with each of these laws estimated, and say what was done.

    The result's `first_stages` record the estimates, and its `transition_prior` covers those to be sampled.
    """
    model, data = aligned(model, data)
    moves, panel = _checked_moves(data)
    result, numbered = model, []
    for number, keys in enumerate(laws, 1):
        with at(f"law {number}") if len(laws) > 1 else nullcontext():
            result, own = ESTIMATORS[keys.estimate](result, moves, panel, _checked_law(model, keys))
        numbered += [(number, stage) for stage in own]
        _check_one_law_each(numbered)
    new = [stage for _, stage in numbered]
    result.first_stages = (*_earlier_stages(model, new), *new)
    if sampled_stages(model.first_stages, model):
        logging.getLogger("parddc").warning(
            "The laws of an earlier call are no longer sampled. To sample several, give them in one list."
        )
    if (prior := joint_prior(result)) or result.transition_prior:
        result = result.replace(transition_prior=prior)
    as_data(result, data)  # checks the moves of the other variables
    return result


def estimate_transitions(
    model: Model, data: Any, estimate: str | Sequence[Mapping[str, Any]] = "frequencies", **keys: Any
) -> Model:
    """Estimate the law of some state variables from a panel's moves. The others move as the model says.

    Args:
        model: a `Model`.
        data: what `read_data` returned, or a DataFrame or path that needs none of its keywords. It must have
            units and periods.
        estimate: the "frequencies" of next values, or of the "increments" along one variable's values, or a
            multinomial "logit" of next values. For a `Grid` variable, "ar1": an intercept, a slope on its
            last value and a normal error. A list of dictionaries gives variables laws of their own: each has
            `estimate` and the keys below, and `keys` then hold for all that do not state them.
        **keys: those of a specification's `[transitions]` table.
            variables: a list of the state variables to estimate; by default all, or for "ar1" all that are
                continuous, each by itself.
            given: a list of what their law depends on: state variables, "choice" and, with a horizon,
                "period". By default the state and the choice; for increments, nothing; for "logit" and "ar1",
                what the model's own law depends on. In a "logit", numbers get slopes and text gets dummies.
                In an "ar1", a continuous variable gets a slope, and each value of a discrete one its own law.
            after: a list of the choices after which to estimate; by default all.
            reset: a list of choices after which the variables move as from their first value.
            steps: the possible increments, which may be negative; by default from 0 to the largest seen.
            unvisited: for a law with no move in the data: "refuse" (the default), keep that of the "model",
                or with `sample` use the "prior".
            sample: True makes frequencies or increments unknowns of `parddc.sample`, under Dirichlet priors.
                By default the likelihood takes them as known. Robust intervals allow for their error either
                way.
            concentration: with `sample`, the prior count of each outcome; by default 1.
            support: with `sample` and frequencies, the possible next values: those that the "model" allows
                (the default), the "observed" or "all".

    Returns:
        A copy of the model with the new transitions, and with `sample` their `transition_prior`.

    Example:
        >>> import pandas as pd
        >>> panel = pd.DataFrame({"id": 1, "period": range(5), "state": [0, 0, 1, 2, 3], "choice": "keep"})
        >>> model = parddc.estimate_transitions(parddc.rust(states=5), panel, "increments", reset=["replace"])
        >>> model.transitions[0].toarray()[0].tolist()
        [0.25, 0.75, 0.0, 0.0, 0.0]
    """
    if isinstance(estimate, list | tuple):
        tables = [{**keys, **law} if isinstance(law, Mapping) else law for law in estimate]
        laws = parsed_laws(tables, "estimate_transitions")
    else:
        laws = parsed_laws({"estimate": estimate, **keys}, "estimate_transitions")
    return estimate_with(model, data if isinstance(data, Data) else read_data(model, data), laws)
