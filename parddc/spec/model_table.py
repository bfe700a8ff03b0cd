"""The model that a specification's `[model]` table names."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parddc.builtin import BUILTINS
from parddc.data.keys import TransitionKeys
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.model.building.points import on_grid
from parddc.model.building.templates import like
from parddc.model.model import Model
from parddc.model.rebuilding import refused_keywords
from parddc.model.symbolic.expressions import Parameter
from parddc.spec.keys import ModelFileKeys
from parddc.spec.model_files import read_model_file
from parddc.spec.user_code import UserCode
from parddc.support.checks import at, check_keys
from parddc.support.keys import parse
from parddc.support.words import nearest, quoted, suggest

_SOURCES = ("builtin", "file", "python", "static")  # `static_table` reads the last


def _build(function: Callable[..., Model], keywords: dict[str, Any], place: str) -> Model:
    with at(place):
        return Model.from_function(function, **keywords)


def _check_keywords(function: Callable[..., Model], keywords: Mapping[str, Any], place: str) -> None:
    accepted = inspect.signature(function).parameters.values()
    named = [p for p in accepted if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    if not any(p.kind is p.VAR_KEYWORD for p in accepted):
        check_keys(keywords, [p.name for p in named], place)
    if missing := [p.name for p in named if p.default is p.empty and p.name not in keywords]:
        raise InputError(f"{place} needs {', '.join(missing)}, for which the function has no default.")


def _hiding(function: Callable[..., Model], keywords: dict[str, Any]) -> Callable[..., Model]:
    """Return `function`, wrapped to apply the keys `hidden` and `shares_by` to the model that it builds.

    Those keys are then removed from `keywords`. One that the function takes itself is left for it.
    """
    accepted = inspect.signature(function).parameters
    names = refused_keywords(accepted, {key: None for key in ("hidden", "shares_by") if key in keywords})
    changes = {key: keywords.pop(key) for key in names}

    @functools.wraps(function)
    def build(**given: Any) -> Model:
        return Model.from_function(function, **given).replace(**changes)

    return build if changes else function


def estimates_increments(table: Mapping[str, Any]) -> bool:
    """Whether `[model]` leaves the function's keyword `increments` to the data."""
    return table.get("increments") == "estimate"


def model_from_table(table: Any, code: UserCode, spec: Path, estimated: bool) -> Model:
    """Return the model that the `[model]` table of the file `spec` states, from a file or a function.

    A file need not hold transitions if they will be `estimated`.
    """
    place = f"{spec}, [model]"
    sources = [key for key in _SOURCES if isinstance(table, Mapping) and key in table]
    if len(sources) != 1:
        for key in table if isinstance(table, Mapping) and not sources else ():
            if nearest(key, _SOURCES):
                raise InputError(f"{place}: unknown key {quoted(key)}. {suggest(key, _SOURCES)}")
        raise InputError(
            f'{place} must have exactly one of builtin = "rust", file = "model.npz", static = {{ ... }} and '
            f'python = "file.py:function", but it has {" and ".join(sources) or "none"}.'
        )
    keywords = dict(table)
    if isinstance(bounds := keywords.get("discount"), Mapping) and "estimate" in bounds:
        with at(f"{place}: discount"):
            check_keys(bounds, ["estimate"])
            if not (isinstance(ends := bounds["estimate"], list) and len(ends) == 2):
                raise InputError("estimate must be its two bounds, as in { estimate = [0.5, 0.99] }.")
            keywords["discount"] = Parameter("discount", *ends)
    if sources == ["file"]:
        return read_model_file(spec.parent, parse(ModelFileKeys, keywords, place), place, estimated)
    name = keywords.pop(sources[0])
    if sources == ["python"]:
        function = code.builder(name, f"{place}: python")
    elif isinstance(name, str) and name in BUILTINS:
        function = BUILTINS[name]
    else:
        raise InputError(
            f"{place}: no model {quoted(name)} is built in. {suggest(str(name).lower(), BUILTINS)}"
        )
    function = _hiding(function, keywords)
    _check_keywords(function, keywords, place)
    if estimates_increments(table):
        keywords["increments"] = [1.0]  # no movement yet, which shows the choices that reset the variable
    return _build(function, keywords, place)


def with_estimated_increments(model: Model, data: Data, table: Any, spec: Path) -> tuple[Model, np.ndarray]:
    """Return the model that its function builds from estimated increments, and the moves counted for each.

    `model` was built with no movement. `table` is `[transitions]`, which may name the variable or sample its
    law.
    """
    from parddc.data.columns.coding import distinct_values
    from parddc.first_stages.estimation import estimate_with

    place = f"{spec}, [transitions]"
    if isinstance(table, list):
        raise InputError(
            f'{spec}: increments = "estimate" under [model] cannot stand beside [[transitions]]. Remove it, '
            'and give that variable a law with estimate = "increments".'
        )
    check_keys(
        table, ["estimate", "variables", "sample", "concentration"], f'{place} with increments = "estimate"'
    )
    keys = parse(TransitionKeys, {"estimate": "increments", **table}, place)
    if keys.estimate != "increments":
        raise InputError(
            f'{place}: estimate = "{keys.estimate}" contradicts increments = "estimate". Remove one.'
        )
    variable = (keys.variables or [name for name in model.states if name != model.hidden])[0]
    # With no movement, a choice resets the variable if it always leads to its first value.
    moving = distinct_values(model.states.get(variable, np.zeros(model.n_states)))[0] > 0
    reset = [choice for choice, matrix in enumerate(model.transitions) if not moving[matrix.indices].any()]
    with at(str(spec)):
        estimated = estimate_with(model, data, [keys.model_copy(update={"reset": reset})])
    stage = estimated.first_stages[-1]

    assert model.builder is not None
    function, keywords = model.builder
    built = _build(function, {**keywords, "increments": stage.probabilities().tolist()}, f"{spec}, [model]")
    built = like(built, model)
    # The function must use its increments as the estimate does, or the two would be different models.
    periods = zip(built.period_transitions, on_grid(estimated).period_transitions, strict=True)
    if any(abs(theirs - ours).max() > 1e-9 for pair in periods for theirs, ours in zip(*pair, strict=True)):
        raise InputError(
            f'{spec}, [model]: increments = "estimate" needs a function whose increments are the chances '
            f"that {variable} rises by 0, 1, 2, ... values and stops at its last. This one uses them "
            "otherwise, so describe the estimate in [transitions] alone."
        )
    built.first_stages = estimated.first_stages
    counts = (stage.mass - keys.concentration).round(9) if keys.sample else stage.mass
    return built.replace(transition_prior=estimated.transition_prior), counts
