"""Names the quantities that some outcomes and scenarios give, and says what each depends on.

A *scenario* is a counterfactual that has been applied to a model; None stands for the baseline. A quantity's
*program* is the arithmetic that gives it, in postfix order, and its *leaves* are the values that it reads: an
outcome in one scenario, a parameter, or a reference to another quantity. A *curve* is a list of scenarios
along one parameter, and a *path* is an outcome at several periods. Nothing here solves a model.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.outcomes import formula
from parddc.outcomes.counterfactuals.scenario import Scenario
from parddc.outcomes.declared import Declared, Outcome
from parddc.outcomes.expansion import outcome_reader
from parddc.outcomes.expectations.sample import Sample
from parddc.outcomes.formula import Name, Program, leaves
from parddc.outcomes.kinds.derived import Derived
from parddc.outcomes.quantity import Coefficient, OutcomeTerm, Quantity, Reference, quantity_name

MAX_FORMULA_DEPTH = 50  # formulas that each name the next; far below Python's limit on recursion
_ROUNDING = 1e-10  # the relative gap between two solves of one problem, whose tolerance is 1e-11


class Curve(NamedTuple):
    """Lists scenarios, or the outcomes of a path, that differ in one number, which `label` describes."""

    label: str
    points: dict[str, float]  # by scenario, or by outcome


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Holds outcomes by name, and the scenarios to evaluate them in.

    Each outcome is one number. `families` has those that a list of periods or `by` made of one that the user
    named, and `paths` those that differ only in their period. `sample` is there if any outcome is over it.
    An outcome is None if it was written in Python, and its code is not at hand.
    """

    outcomes: dict[str, Outcome | None] = field(default_factory=dict)
    scenarios: dict[str, Scenario] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    paths: dict[str, Curve] = field(default_factory=dict)
    families: dict[str, list[str]] = field(default_factory=dict)
    sample: Sample | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields alone. All else is found again from them."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def environments(self) -> dict[Any, Any]:
        """The models that `Reading` has put together for these scenarios, which threads share."""
        return {}

    def _scenario_and_outcome(self, text: str) -> tuple[str | None, str] | None:
        """Return the scenario and the outcome of a name in a formula, if it has that form."""
        if text in self.outcomes:
            return None, text
        scenario, _, rest = text.partition(".")
        outcome = rest.removesuffix(".change")
        return (scenario, outcome) if scenario in self.scenarios and outcome in self.outcomes else None

    @cached_property
    def across_scenarios(self) -> set[str]:
        """The formulas that name a counterfactual, themselves or through another. Each is one quantity.

        The depth-first search that finds them also refuses formulas that are circular or nested too deeply.
        """
        depths: dict[str, int] = {}
        found: set[str] = set()

        def visit(name: str, chain: tuple[str, ...]) -> None:
            """Search from one outcome. `chain` has the formulas through which it was reached."""
            if name in chain:
                circle = " -> ".join([*chain[chain.index(name) :], name])
                raise InputError(
                    f"outcome {name!r}: its formula is circular: {circle}. Remove one of these links."
                )
            outcome = self.outcomes[name]
            if name in depths or not isinstance(outcome, Derived):
                return
            texts = [leaf.text for leaf in leaves(outcome.program(name, None))]
            named = list(filter(None, map(self._scenario_and_outcome, texts)))
            if len(chain) <= MAX_FORMULA_DEPTH:
                for scenario, other in named:
                    visit(other, (*chain, name))
                    if scenario or other in found:
                        found.add(name)
            depths[name] = 1 + max((depths.get(other, 0) for _, other in named), default=0)
            if max(depths[name], len(chain)) > MAX_FORMULA_DEPTH:
                raise InputError(
                    f"outcome {name!r}: more than {MAX_FORMULA_DEPTH} formulas name each other in turn."
                )

        for name in self.outcomes:
            visit(name, ())
        return found

    def _looked_up(self, step: Any, scenario: str | None) -> Any:
        """Return what a formula's name stands for in a scenario. Any other step stays as it is."""
        if not isinstance(step, Name):
            return step
        if (parts := self._scenario_and_outcome(step.text)) is None:
            return Coefficient(scenario, step.text)
        return Reference(step.text if parts[0] else quantity_name(scenario, step.text))

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """The quantities by name: the outcomes in the baseline, then each scenario's values and changes."""
        found = {}
        for scenario in (None, *self.scenarios):
            for key, outcome in self.outcomes.items():
                if scenario and key in self.across_scenarios:
                    continue
                steps: Program = (OutcomeTerm(scenario, key),)
                if isinstance(outcome, Declared):
                    steps = outcome.program(key, scenario)
                name = quantity_name(scenario, key)
                program = tuple(self._looked_up(step, scenario) for step in steps)
                found[name] = Quantity(name, scenario, key, is_change=False, program=program)
                if scenario:
                    change = quantity_name(scenario, key, is_change=True)
                    difference = Reference(name), Reference(key), "-"
                    found[change] = Quantity(change, scenario, key, is_change=True, program=difference)
        return found

    @cached_property
    def _of_outcomes(self) -> dict[str, list[str]]:
        """The names of the quantities, by outcome."""
        found: dict[str, list[str]] = {}
        for name, quantity in self.quantities.items():
            found.setdefault(quantity.outcome, []).append(name)
        return found

    def of_outcome(self, outcome: str) -> list[str]:
        """Return the names of one outcome's quantities: in the baseline first, then in each scenario."""
        return list(self._of_outcomes[outcome])

    def program_of(self, name: str) -> Program:
        """Return the program of a quantity, or of one of the `divisors`."""
        if name in self.quantities:
            return self.quantities[name].program
        owner, _, number = name.rpartition("/")
        return formula.divisors(self.quantities[owner].program)[int(number)]

    def knows(self, name: str) -> bool:
        """Return whether `program_of` takes this name."""
        owner, _, number = name.rpartition("/")
        return name in self.quantities or (owner in self.quantities and number.isdecimal())

    @cached_property
    def _leaves_by_name(self) -> dict[str, tuple[Any, ...]]:
        return {}

    def all_leaves(self, name: str) -> tuple[Any, ...]:
        """Return the leaves that a quantity reads, also through others. The first refers to itself.

        A name that is no quantity, such as a parameter's, has none.
        """
        if name in self._leaves_by_name:
            return self._leaves_by_name[name]
        if not self.knows(name):
            return ()
        found: dict[Any, None] = {}  # an ordered set
        pending: list[Any] = [Reference(name)]
        while pending:
            leaf = pending.pop()
            if leaf in found:
                continue
            found[leaf] = None
            if isinstance(leaf, Reference):
                pending += reversed(leaves(self.program_of(leaf.name)))
        return self._leaves_by_name.setdefault(name, tuple(found))

    def terms_of(self, name: str) -> list[OutcomeTerm]:
        """Return the outcomes in solved models that a quantity reads. A parameter reads none."""
        return [leaf for leaf in self.all_leaves(name) if isinstance(leaf, OutcomeTerm)]

    def in_python(self, name: str) -> bool:
        """Return whether a quantity needs the user's code."""
        return not all(isinstance(self.outcomes[term.outcome], Declared) for term in self.terms_of(name))

    def is_computable(self, name: str) -> bool:
        """Return whether all the code that a quantity needs is at hand."""
        return all(self.outcomes[term.outcome] is not None for term in self.terms_of(name))

    def scenarios_of(self, name: str) -> set[str]:
        """Return the scenarios that a quantity reads."""
        found = self.all_leaves(name)
        return {leaf.scenario for leaf in found if not isinstance(leaf, Reference) and leaf.scenario}

    def only_for(self, name: str) -> Self:
        """Return a catalogue with only the outcomes and the scenarios that one quantity needs."""
        references = [leaf.name for leaf in self.all_leaves(name) if isinstance(leaf, Reference)]
        needed = {self.quantities[each.partition("/")[0]].outcome for each in references}
        outcomes = {key: outcome for key, outcome in self.outcomes.items() if key in needed}
        scenarios = {key: self.scenarios[key] for key in sorted(self.scenarios_of(name))}
        return replace(self, outcomes=outcomes, scenarios=scenarios, curves={}, paths={}, families={})

    @cached_property
    def on_paths(self) -> set[str]:
        """The quantities that are points of a path."""
        points = {point for path in self.paths.values() for point in path.points}
        return {name for name, quantity in self.quantities.items() if quantity.outcome in points}

    @cached_property
    def on_curves(self) -> set[str]:
        """The quantities that are points of a curve."""
        points = {point for curve in self.curves.values() for point in curve.points}
        return {name for name, quantity in self.quantities.items() if quantity.scenario in points}

    def path_index(self) -> dict[str, Any]:
        """Return each path's axis, its quantities' periods and the counterfactuals beside it, for JSON."""
        on_curves = {point for curve in self.curves.values() for point in curve.points}
        counterfactuals = [name for name in self.scenarios if name not in on_curves]
        return {
            name: {"label": label, "points": dict(points), "counterfactuals": counterfactuals}
            for name, (label, points) in self.paths.items()
        }

    def leading(self, without: Collection[str] = ()) -> list[str]:
        """Return the main answers: the changes and the formulas that compare scenarios, or else the outcomes.

        The points of curves and the names in `without` are left out. So are paths, unless there is nothing
        else: each then gives its last point.
        """
        ends = {max(path.points, key=path.points.__getitem__) for path in self.paths.values()}
        single = [
            each
            for name, each in self.quantities.items()
            if name not in self.on_curves and name not in without
        ]
        found = [each for each in single if each.name not in self.on_paths]
        found = found or [each for each in single if each.outcome in ends]
        changes = [each.name for each in found if each.is_change]
        changes += [each.name for each in found if each.outcome in self.across_scenarios]
        return changes or [each.name for each in found if each.scenario is None]

    def named(self, name: Any) -> list[str]:
        """Return the quantities that a user's name stands for, if any.

        A counterfactual's name stands for all of its own. That of a path, or of an outcome with `by`, stands
        for all its members, alone or as in COUNTERFACTUAL.OUTCOME.change.
        """
        if not isinstance(name, str):
            return []
        if name in self.quantities:
            return [name]
        groups = {key: list(path.points) for key, path in self.paths.items()} | self.families
        first, _, rest = name.partition(".")
        if name in groups:
            return groups[name]
        scenarios = self.curves[first].points if first in self.curves else [first]
        found = [each for each in self.quantities.values() if each.scenario in scenarios]
        if rest:
            key = rest.removesuffix(".change")
            members = set(groups.get(key, [key]))
            is_change = rest.endswith(".change")
            found = [each for each in found if each.outcome in members and each.is_change == is_change]
        return [each.name for each in found]

    def divisors(self, model: Model, name: str) -> list[str]:
        """Return the names of all that a quantity is divided by: parameters, quantities or parts of formulas.

        Such a part is named QUANTITY/NUMBER. It is not reported, but is evaluated when it is asked for.
        """
        found: list[str] = []
        for leaf in self.all_leaves(name):
            if isinstance(leaf, OutcomeTerm) and isinstance(outcome := self.outcomes[leaf.outcome], Declared):
                found += filter(None, [outcome.divisor(model)])
            elif isinstance(leaf, Reference) and leaf.name in self.quantities:
                parts = formula.divisors(self.quantities[leaf.name].program)
                found += [self._name_of(model, part) or f"{leaf.name}/{i}" for i, part in enumerate(parts)]
        return list(dict.fromkeys(found))

    def _name_of(self, model: Model, program: Program) -> str | None:
        """Return the parameter or the quantity that a program merely repeats, if there is one."""
        (leaf, *more) = program
        if more or (isinstance(leaf, Coefficient) and self._affine(model, leaf) != (1, 0)):
            return None
        return leaf.name

    def _affine(self, model: Model, leaf: Coefficient) -> tuple[float, float] | None:
        """Return the factor and the shift that a scenario applies to a parameter; None for a share."""
        if leaf.scenario is None:
            return 1, 0
        if leaf.name not in model.parameters:
            return None
        scenario, index = self.scenarios[leaf.scenario], model.parameters.index(leaf.name)
        return float(scenario.factors[index]), float(scenario.shifts[index])

    def coefficient(self, model: Model, leaf: Coefficient, theta: np.ndarray) -> np.ndarray:
        """Return the values of a parameter, or of a type's share, from rows of the reported parameters."""
        if leaf.scenario:
            scenario = self.scenarios[leaf.scenario]
            theta = scenario.factors * theta + scenario.shifts[: len(scenario.factors)]
        if leaf.name in model.parameters:
            return theta[:, model.parameters.index(leaf.name)]
        assert model.types
        return model.types.shares(model.parameters, theta)[leaf.name]

    def from_values(self, model: Model, name: str, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the draws of one of the `divisors`, from those of the parameters and the quantities.

        `values` has the draws (chain, draw) by name. The result is flat.
        """
        if name in values:
            return values[name].ravel()
        theta = np.column_stack([values[parameter].ravel() for parameter in model.parameters])

        def value_of(leaf: Any) -> np.ndarray:
            return (
                values[leaf.name].ravel()
                if isinstance(leaf, Reference)
                else self.coefficient(model, leaf, theta)
            )

        return formula.run(self.program_of(name), value_of)

    def natural_limits(self, model: Model, signs: Mapping[str, int], name: str) -> tuple[float, float]:
        """Return the least and the greatest value that a quantity could have, whatever the data.

        `signs` has the stated sign, 1 or -1, of some parameters. A formula's limits may be wider than need
        be.
        """
        if name in model.parameters or not self.knows(name):
            return _parameter_limits(model, signs, name)
        known: dict[Any, tuple[float, float]] = {}

        def limits_of(leaf: Any) -> tuple[float, float]:
            if leaf in known:
                return known[leaf]
            if isinstance(leaf, Reference):
                return known.setdefault(leaf, formula.limits(self.program_of(leaf.name), limits_of))
            if isinstance(leaf, Coefficient):
                factor, shift = self._affine(model, leaf) or (1.0, 0.0)
                program = leaf, float(factor), "*", float(shift), "+"
                return formula.limits(program, lambda _: _parameter_limits(model, signs, leaf.name))
            if not isinstance(outcome := self.outcomes[leaf.outcome], Declared):
                return -np.inf, np.inf
            changed = self.scenarios[leaf.scenario].model if leaf.scenario else None
            return outcome_reader(model, outcome).span(changed or model)

        return limits_of(Reference(name))

    def has_one_sign(self, model: Model, signs: Mapping[str, int], name: str) -> bool:
        """Return whether a quantity's sign is known, whatever the data."""
        low, high = self.natural_limits(model, signs, name)
        return low >= 0 or high <= 0

    def unchanged(self, values: Mapping[str, np.ndarray]) -> list[str]:
        """Return the names of the quantities that a counterfactual leaves as they are, up to rounding.

        `values` has each quantity's values, as at some draws. The names come in pairs: a counterfactual
        value, and then its change, which is zero at all of them.
        """
        found = []
        for name, each in self.quantities.items():
            is_there = each.is_change and name in values and each.outcome in values and np.size(values[name])
            if is_there and (abs(values[name]) <= _ROUNDING * abs(values[each.outcome])).all():
                found += [quantity_name(each.scenario, each.outcome), name]
        return found


def _parameter_limits(model: Model, signs: Mapping[str, int], name: str) -> tuple[float, float]:
    """Return the natural limits of a parameter, a type's share, the scale or an added intercept."""
    for parameter in model.nonlinear.parameters if model.nonlinear else ():
        if parameter.name == name and name not in signs:
            return parameter.low, parameter.high
    if model.types and name in model.types.share_names:
        return 0.0, 1.0
    sign = signs.get(name, 1 if name == "scale" else 0)
    low = 0.0 if sign > 0 else -np.inf
    high = 0.0 if sign < 0 else np.inf
    return low, high
