"""What a run is asked: its outcomes, and its counterfactuals as arrays, so that they need no user's code."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from parddc.errors import InputError
from parddc.models.counterfactual import counterfactual_from_table
from parddc.models.model import Model
from parddc.models.outcomes import (
    Declared,
    Outcome,
    check_name,
    check_outcome,
    outcome_from_table,
    outcome_to_table,
)
from parddc.models.scenario import Scenario, curve_of, scenarios
from parddc.models.selection import at

if TYPE_CHECKING:
    import h5py

_AXES = {"set": "{}", "scale": "multiple of {}", "shift": "amount added to {}"}


class Curve(NamedTuple):
    """Scenarios that differ in one number, which `label` describes."""

    label: str
    points: dict[str, float]  # by scenario


def _point_name(name: str, value: float) -> str:
    """NAME_0p5 for 0.5 and NAME_m2 for -2: dots separate the parts of a quantity's name."""
    text = repr(value + 0.0).removesuffix(".0")
    return f"{name}_{text.replace('.', 'p').replace('-', 'm').replace('+', '')}"


def _named(given: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} must be a dictionary with a name for each, not {given!r}.")
    return given or {}


def _check_defined(model: Model, outcomes: Mapping[str, Outcome | None]) -> None:
    from parddc.models.outcome_values import OutcomeValues  # loads numba

    OutcomeValues(model, {name: o for name, o in outcomes.items() if isinstance(o, Declared)})


def _say_if_uncertainty_is_lost(name: str, model: Model, changed: Model) -> None:
    before, after = (
        0 if prior is None else len(np.unique(prior.choice * model.n_states + prior.source))
        for prior in (model.transition_prior, changed.transition_prior)
    )
    if after < before:
        logging.getLogger("parddc").info(
            "Counterfactual %s states %d of the %d sampled rows of transitions, which it takes as known.",
            *(name, before - after, before),
        )


@dataclass(frozen=True, eq=False)
class Questions:
    """Outcomes by name (None where Python code is not at hand), and the scenarios to evaluate them in."""

    outcomes: dict[str, Outcome | None] = field(default_factory=dict)
    scenarios: dict[str, Scenario] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)

    @classmethod
    def resolve(
        cls,
        model: Model,
        counterfactuals: Mapping[str, Any] | None = None,
        outcomes: Mapping[str, Any] | None = None,
    ) -> Self:
        """Check and apply `counterfactuals` (objects or tables), for `outcomes` or else the model's own."""
        questions = cls()
        for name, outcome in _named(model.outcomes if outcomes is None else outcomes, "outcomes").items():
            if isinstance(outcome, Mapping):
                outcome = outcome_from_table(outcome, model, f"outcome {name!r}")
            check_outcome(name, outcome, model)
            questions.outcomes[name] = outcome
        _check_defined(model, questions.outcomes)
        for name, given in _named(counterfactuals, "counterfactuals").items():
            check_name(name, "counterfactuals")
            counterfactual = counterfactual_from_table(given, None, f"counterfactual {name!r}")
            with at(f"counterfactual {name!r}"):
                if not questions.outcomes:
                    raise InputError("there is no outcome to compare. Add one, as a table [outcomes.NAME].")
                found, names = scenarios(model, counterfactual), [name]
                if curve := curve_of(counterfactual):
                    operation, parameter, values = curve
                    names = [_point_name(name, value) for value in values]
                    points = dict(zip(names, values, strict=True))
                    questions.curves[name] = Curve(_AXES[operation].format(parameter), points)
                if changed := found[0].model:
                    _check_defined(changed, questions.outcomes)
                    _say_if_uncertainty_is_lost(name, model, changed)
                questions.scenarios.update(zip(names, found, strict=True))
        _check_distinct([*questions.outcomes])
        stated = [name for name in counterfactuals or () if name not in questions.curves]
        _check_distinct(stated + [point for curve in questions.curves.values() for point in curve.points])
        return questions


def _check_distinct(names: list[str]) -> None:
    """Each name becomes a folder of the store, and some file systems ignore letter case."""
    seen: dict[str, str] = {}
    for name in names:
        if name.casefold() in seen:
            raise InputError(
                f"The names {seen[name.casefold()]!r} and {name!r} must differ by more than case."
            )
        seen[name.casefold()] = name


def write_questions(group: "h5py.Group", questions: Questions) -> None:
    """Store `questions`. Of an outcome written in Python only the name is kept."""
    from parddc.io.model_archive import _write_model  # that module calls this one

    tables = {name: outcome and outcome_to_table(outcome) for name, outcome in questions.outcomes.items()}
    group.attrs["outcomes"] = json.dumps(tables)
    group.attrs["counterfactuals"] = json.dumps(list(questions.scenarios))
    group.attrs["curves"] = json.dumps({name: curve._asdict() for name, curve in questions.curves.items()})
    written: dict[Model, Any] = {}
    for name, scenario in questions.scenarios.items():
        own = group.create_group(name)
        own["factors"], own["shifts"] = scenario.factors, scenario.shifts
        if scenario.model in written:
            own["model"] = written[scenario.model]  # a link: the points of a curve share their model
        elif scenario.model is not None:
            written[scenario.model] = own.create_group("model")
            _write_model(own["model"], scenario.model)


def read_questions_group(group: "h5py.Group", model: Model) -> Questions:
    """What `write_questions` stored for `model`."""
    from parddc.io.model_archive import _read_model

    questions, models = Questions(), {}
    for name, table in json.loads(group.attrs["outcomes"]).items():
        questions.outcomes[name] = table and outcome_from_table(table, model, f"stored outcome {name!r}")
    for name in json.loads(group.attrs["counterfactuals"]):
        own = group[name]
        stored = own.get("model")
        if stored is not None and stored not in models:
            models[stored] = _read_model(stored)
        questions.scenarios[name] = Scenario(models.get(stored), own["factors"][()], own["shifts"][()])
    questions.curves.update({name: Curve(**c) for name, c in json.loads(group.attrs["curves"]).items()})
    return questions
