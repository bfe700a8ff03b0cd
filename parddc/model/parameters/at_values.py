"""Turns a model with nonlinear parameters into the linear model that it is at given values of them."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from parddc.model.model import Model
from parddc.model.parts.nonlinear import names_of
from parddc.model.states.continuous import ContinuousStates
from parddc.model.symbolic.tape import substituted
from parddc.support.checks import at


def _with_values(function: Any, values: dict[str, float]) -> Any:
    """Wrap a user's function, if there is one, so that it returns numbers in place of expressions."""
    if not function:
        return function

    @functools.wraps(function)
    def evaluated(*arguments: Any, **keywords: Any) -> Any:
        return substituted(function(*arguments, **keywords), values)

    return evaluated


def model_at(model: Model, theta: np.ndarray) -> Model:
    """Return the linear model at the nonlinear parameters' values, which are the last of `theta`.

    Those parameters stay in the model, as known ones with no effect. Its measurements are dropped.
    """
    if not (nonlinear := model.nonlinear):
        return model
    names, arguments = names_of(nonlinear), model.arguments(usual=True)
    point = np.asarray(theta)[-len(names) :]
    values = dict(zip(names, point.tolist(), strict=True))
    arguments |= nonlinear.into(arguments, nonlinear.tape([point])[:, 0])
    arguments["known"] = model.known | values
    arguments.pop("measurements", None)
    if isinstance(model.states, ContinuousStates) and (formulas := model.states.formulas):
        functions = {
            n: _with_values(getattr(formulas, n), values) for n in ("payoff", "transition", "terminal")
        }
        arguments["states"] = model.states.changed(formulas=replace(formulas, **functions))
    with at(f"At {nonlinear.at(point)}"):
        return Model(**arguments)
