"""Checks what a run is to estimate, and turns it into arrays that need none of the user's code.

An outcome with a list of periods, or with `by`, expands into a *family* of outcomes that are one number each.
Those that differ only in their period form a *path*. A counterfactual gives one *scenario* to solve, or with
a list of values a *curve* of several.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.model.labels import check_name
from parddc.model.model import Model, check_outcome
from parddc.outcomes.catalogue import Catalogue, Curve
from parddc.outcomes.counterfactuals.scenario import Scenario, counterfactual_from_table, curve_of, scenarios
from parddc.outcomes.declared import Declared
from parddc.outcomes.expansion import Member, members_of, name_part, path_key
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.sample import Sample
from parddc.outcomes.formula import leaves, parse
from parddc.outcomes.kinds import outcome_from_table
from parddc.outcomes.kinds.derived import Derived
from parddc.outcomes.reading import Reading
from parddc.outcomes.welfare_levels import welfare_cautions
from parddc.support.checks import as_named, at
from parddc.support.words import quoted, suggest

# The label of a curve's axis, by what it does to its parameter, and of a path's, by the key that lists it.
_CURVE_LABELS = {"set": "{}", "scale": "multiple of {}", "shift": "amount added to {}"}
_PATH_LABELS = {"period": "period", "elapsed": "periods since the start", "periods": "periods counted"}


def _sampled_rows(model: Model) -> int:
    """Count the pairs of a state and a choice whose transitions are sampled."""
    prior = model.transition_prior
    return 0 if prior is None else len(np.unique(prior.choice * model.n_states + prior.source))


def _say_if_uncertainty_is_lost(name: str, model: Model, changed: Model) -> None:
    """Log a note if a counterfactual replaces sampled rows of transitions by known ones."""
    before, after = _sampled_rows(model), _sampled_rows(changed)
    if after < before:
        logging.getLogger("parddc").info(
            f"Counterfactual {name} states {before - after} of the {before} sampled rows of transitions, "
            "which it takes as known."
        )


def _checked(model: Model, outcomes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the outcomes as objects, where some may have been tables."""
    found = {}
    for name, outcome in outcomes.items():
        if isinstance(outcome, Mapping):
            outcome = outcome_from_table(outcome, model, f"outcome {name!r}")
        check_outcome(name, outcome, model)
        found[name] = outcome
    return found


def _sample(
    model: Model, outcomes: Mapping[str, Any], data: Data | None, stored: Sample | None
) -> Sample | None:
    """Return the parts of the sample that the outcomes are over, or None if none is.

    A part that is `stored` needs no data.

    The parts are every observation ("data"), and each unit's "first" or "last".
    """
    sample = None
    for name, outcome in outcomes.items():
        part = outcome.sample_part() if isinstance(outcome, Declared) else None
        if part and not (sample and part in sample.rows):
            if stored and (part in stored.rows or not data):
                own = stored
            else:
                with at(f"outcome {name!r}"):
                    own = Sample.of(model, data, [part])
            sample = replace(own, rows=(sample.rows if sample else {}) | own.rows)
    return sample


def _path_label(model: Model, outcome: Any) -> str:
    """Return the label of a path's axis. With an infinite horizon, a period counts from the start."""
    key = str(path_key(outcome))
    return _PATH_LABELS["elapsed" if key == "period" and not model.horizon else key]


def _expanded(model: Model, outcomes: Mapping[str, Any], sample: Sample | None) -> Catalogue:
    """Return the outcomes as single numbers, with the paths and the families that they form."""
    found, dynamics = Catalogue(sample=sample), Dynamics(model, sample)
    for name, outcome in outcomes.items():
        with at(f"outcome {name!r}"):
            members = (
                members_of(outcome, dynamics)
                if isinstance(outcome, Declared)
                else [Member(None, None, outcome)]
            )
            for group, step, member in members:
                stem = name if group is None else f"{name}_{name_part(group)}"
                own = stem if step is None else f"{stem}_{step}"
                if own != name:
                    if own in outcomes or own in found.outcomes or own in model.parameters:
                        raise InputError(
                            f"one of its quantities is named {own!r}, as is another. Rename one."
                        )
                    found.families.setdefault(name, []).append(own)
                    check_name(own, "with its ending")
                if step is not None:
                    found.paths.setdefault(stem, Curve(_path_label(model, outcome), {})).points[own] = step
                found.outcomes[own] = member
    _check_distinct([*found.outcomes])
    return found


def _applied(
    model: Model, counterfactuals: Mapping[str, Any]
) -> tuple[dict[str, Scenario], dict[str, Curve]]:
    """Return the scenarios of some counterfactuals, and the curves that they form."""
    found: list[tuple[str, Scenario]] = []
    curves = {}
    for name, given in counterfactuals.items():
        check_name(name, "counterfactuals")
        counterfactual = counterfactual_from_table(given, None, f"counterfactual {name!r}")
        with at(f"counterfactual {name!r}"):
            own, names = scenarios(model, counterfactual), [name]
            if curve := curve_of(counterfactual):
                operation, parameter, values = curve
                names = [f"{name}_{name_part(value)}" for value in values]
                curves[name] = Curve(
                    _CURVE_LABELS[operation].format(parameter), dict(zip(names, values, strict=True))
                )
        if changed := own[0].model:
            _say_if_uncertainty_is_lost(name, model, changed)
        found += zip(names, own, strict=True)
    _check_distinct([name for name, _ in found])
    return dict(found), curves


def _names_in(outcome: Any) -> list[str]:
    """Return the names in an outcome's formula, if it has one."""
    return [leaf.text for leaf in leaves(parse(outcome.formula))] if isinstance(outcome, Derived) else []


class Estimands(Catalogue):
    """Holds a catalogue that has been checked against a model. Copy it with `dataclasses.replace`."""

    @classmethod
    def resolve(
        cls,
        model: Model,
        counterfactuals: Mapping[str, Any] | None = None,
        outcomes: Mapping[str, Any] | None = None,
        data: Data | None = None,
        earlier: Catalogue | None = None,
    ) -> Self:
        """Check and apply `counterfactuals` (objects or tables), for `outcomes` or else the model's own.

        Outcomes over the sample need `data`, in the model's shape. The scenarios of `earlier` estimands serve
        if there are no counterfactuals, and otherwise only where a formula names them.
        """
        given = _checked(model, as_named(model.outcomes if outcomes is None else outcomes, "outcomes"))
        counterfactuals = as_named(counterfactuals, "counterfactuals")
        if counterfactuals and not given:
            raise InputError(
                f"counterfactual {next(iter(counterfactuals))!r}: there is no outcome to compare. Add one, "
                "as a table [outcomes.NAME]."
            )
        found = _expanded(model, given, _sample(model, given, data, earlier.sample if earlier else None))
        by_name, curves = _applied(model, counterfactuals)
        paths, families = found.paths, found.families
        if earlier:
            named = {text.partition(".")[0] for outcome in given.values() for text in _names_in(outcome)}
            if counterfactuals:
                by_name = {key: case for key, case in earlier.scenarios.items() if key in named} | by_name
            else:
                by_name, curves = dict(earlier.scenarios), earlier.curves
            # An earlier path or family survives if all its members are asked for again.
            asked = given.keys()
            paths = {key: path for key, path in earlier.paths.items() if path.points.keys() <= asked} | paths
            families = {key: own for key, own in earlier.families.items() if set(own) <= asked} | families
        estimands = cls(found.outcomes, by_name, curves, paths, families, found.sample)
        estimands._check_formulas(model)
        estimands._check_scenarios(model)
        for sentence in dict.fromkeys(welfare_cautions(model, estimands).values()):
            logging.getLogger("parddc").warning("%s", sentence)
        return estimands

    def _remedy_for_name(self, text: str, formula: str, known: list[str]) -> str:
        """Say what to write in place of a name in a formula that is not among those `known`."""
        if members := self.named(text):
            return f"It stands for {len(members)}, so name one, such as {members[-1]}."
        # The parser splits a name such as "high-cost" at its hyphen.
        if longer := [each for each in known if text in each and each in formula]:
            return f"Write {longer[-1]} between backticks, since it has other signs than letters."
        return suggest(text, known)

    def _check_formulas(self, model: Model) -> None:
        """Refuse a formula that is circular, or that has a name which stands for no one number."""
        known = [*self.quantities, *model.parameters, *(model.types.share_names if model.types else ())]
        for name, outcome in self.outcomes.items():
            if unknown := [text for text in _names_in(outcome) if text not in known]:
                assert isinstance(outcome, Derived)
                remedy = self._remedy_for_name(unknown[0], outcome.formula, known)
                raise InputError(
                    f"outcome {name!r}: its formula names {quoted(unknown[0])}, which is no quantity. "
                    + remedy
                )
            if zero := [each for each in self.divisors(model, name) if model.known.get(each) == 0]:
                raise InputError(
                    f"outcome {name!r}: {zero[0]} is known to be zero, so nothing can be divided by it."
                )

    def _check_scenarios(self, model: Model) -> None:
        """Refuse a scenario in which some outcome has no value.

        Only one that changes the model or is timed can fail. The points of a curve share their model, so only
        the first is checked.
        """
        first = {next(iter(curve.points)): name for name, curve in self.curves.items()}
        later = {point for curve in self.curves.values() for point in curve.points} - first.keys()
        for name, scenario in self.scenarios.items():
            if name in later or not (scenario.model or scenario.is_timed):
                continue
            with at(f"counterfactual {first.get(name, name)!r}"):
                for key, outcome in self.outcomes.items():
                    if scenario.model and isinstance(outcome, Declared):
                        with at(f"outcome {key!r}"):
                            outcome.check(scenario.model)
                own = [each.name for each in self.quantities.values() if each.scenario == name]
                Reading(model, self, [each for each in own if not self.quantities[each].is_change]).prepare()


def _check_distinct(names: list[str]) -> None:
    """Refuse names that differ only in case. Each becomes a folder, and some file systems ignore case."""
    seen: dict[str, str] = {}
    for name in names:
        if name.casefold() in seen:
            raise InputError(
                f"The names {seen[name.casefold()]!r} and {name!r} must differ by more than case."
            )
        seen[name.casefold()] = name
