"""Lists the ordinary models that some quantities need, and computes the quantities from their solutions.

Nothing here solves a model. So the posterior's draws, the logit, the sets and the bounds, which each solve in
their own way, all read a quantity by the same rules.

A *case* is one such model. A *term* is one outcome in one case, and a quantity is arithmetic on terms and
parameters. A declared outcome's *rule* gives its term from the solutions of many draws.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.likelihood.bellman.pruning import periods_that_look_ahead
from parddc.model.building.points import on_grid
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.outcomes.catalogue import Catalogue
from parddc.outcomes.counterfactuals.scenario import Scenario, restated
from parddc.outcomes.declared import Declared, Outcome
from parddc.outcomes.environments.environment import Schedule, environment_of
from parddc.outcomes.expansion import outcome_reader
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.solved import Rule, Solved
from parddc.outcomes.formula import run
from parddc.outcomes.quantity import Coefficient, OutcomeTerm, Reference
from parddc.support.checks import at

# Evaluates outcomes written in Python, by name, at the solutions of the case with this index.
Code = Callable[[Mapping[str, Outcome], int], Mapping[str, np.ndarray]]

_RELATIVE_STEP = 1e-7  # the relative change of a term by which its part in a quantity is measured


@dataclass(eq=False)
class Case:
    """Holds one ordinary model to solve, at parameters that are affine in the baseline's reported ones."""

    dynamics: Dynamics
    scenario: Scenario  # whose model is the one to solve
    named: Scenario  # whose parameters are those that the outcomes name
    outcomes: dict[OutcomeTerm, Any] = field(default_factory=dict)
    is_read: bool = True  # only the baseline's solution may not be
    reads_histories: bool = False  # whether posterior types are read from it

    @property
    def model(self) -> Model:
        """The model to solve. It may have more states than the baseline, and other parameters."""
        return self.dynamics.solved

    @property
    def samples_transitions(self) -> bool:
        """Whether the model takes a draw's transition probabilities."""
        return self.model.transition_prior is not None

    def theta(self, reported: np.ndarray) -> np.ndarray:
        """Return the model's parameters, from rows of the baseline's."""
        return self.scenario.theta(reported)

    def draws(self, reported: Draws) -> Draws:
        """Return whole draws of the model, from the baseline's reported ones."""
        return self.scenario.draws(reported)

    @cached_property
    def needed(self) -> np.ndarray | None:
        """A mask of the cells from which all that is read can follow, or None if any may be read."""
        model, mask = self.model, np.zeros(self.model.shape, bool)
        if not self.is_read:
            return mask
        if not periods_that_look_ahead(model):  # pruning would drop what follows, and Emax
            return None
        places = [
            each.cells(self.dynamics) if isinstance(each, Declared) else None
            for each in self.outcomes.values()
        ]
        if self.reads_histories:
            rows = self.dynamics.of_sample("data")
            places.append((rows.period, rows.state))
        for cells in places:
            if cells is None:
                return None
            mask[cells] = model.available[cells]
        return mask


class Reading:
    """Turns solutions of its `cases` into the quantities `names`. Each thread needs its own.

    The first case is the baseline's, whose model is `model` itself. That must have its observed points if any
    of the quantities is over the sample.
    """

    def __init__(self, model: Model, estimands: Catalogue, names: Iterable[str]) -> None:
        self._model, self._estimands, self.names = model, estimands, list(names)
        self._baseline = Dynamics(model, estimands.sample)
        same = Scenario.unchanged(model)
        self.cases = [Case(self._baseline, same, same, is_read=False)]
        self._indices: dict[Any, int] = {}
        self._dynamics: dict[Any, Dynamics] = {}
        self._case_of: dict[OutcomeTerm, int] = {}
        self._rules: dict[Any, Rule] = {}
        self._plans: dict[tuple[str, ...], dict[int, list[OutcomeTerm]]] = {}
        for term in dict.fromkeys(term for name in self.names for term in estimands.terms_of(name)):
            with at(f"outcome {term.outcome!r}"):
                self._add(term)

    def _reads_histories(self, outcome: Any) -> bool:
        """Return whether an outcome needs the units' posterior types."""
        return bool(self._model.types and isinstance(outcome, Declared) and outcome.sample_part())

    def _reads_baseline(self, term: OutcomeTerm) -> bool:
        """Return whether a term needs the baseline's solution, whatever its scenario."""
        outcome = self._estimands.outcomes[term.outcome]
        return self._reads_histories(outcome) or (isinstance(outcome, Declared) and outcome.reads_baseline)

    def _schedule(self, scenario: Scenario, outcome: Any) -> Schedule | None:
        """Return when a scenario's policy holds, unless it always does."""
        if not scenario.is_timed:
            return None
        grid = self._baseline.model
        is_declared = isinstance(outcome, Declared)
        by_period = grid.horizon is not None
        if by_period and is_declared:
            by_period = outcome.begins_in_period_zero(self._baseline)
        if not (is_declared or by_period):
            raise InputError(
                "it is a function of one solution, but with after or lasts agents go through several. "
                "Declare it as a Mean or a Sum, or ask for it in another call."
            )
        return Schedule(scenario.after, scenario.lasts, scenario.changes(grid), by_period)

    def _add(self, term: OutcomeTerm) -> None:
        """Find or make the case in which a term is read."""
        outcome, baseline = self._estimands.outcomes[term.outcome], self.cases[0]
        baseline.reads_histories |= self._reads_histories(outcome)
        baseline.is_read |= self._reads_baseline(term)
        index = 0
        if term.scenario or term.nudge:
            scenario = self._estimands.scenarios[term.scenario] if term.scenario else baseline.scenario
            has_points = isinstance(outcome, Declared) and outcome.sample_part()
            source = self._model if has_points else on_grid(self._model)
            changed = scenario.model if term.scenario else None
            # These are the arguments of `environment_of`.
            key = source, changed, term.nudge, self._schedule(scenario, outcome)
            if (term.scenario, key) not in self._indices:
                self._indices[term.scenario, key] = len(self.cases)
                self.cases.append(self._new_case(scenario, key))
            index = self._indices[term.scenario, key]
        self._case_of[term] = index
        self.cases[index].outcomes[term] = outcome
        self.cases[index].is_read = True

    def _new_case(self, scenario: Scenario, key: tuple) -> Case:
        """Return a scenario's case. `key` has the arguments of `environment_of`, whose result cases share."""
        environments = self._estimands.environments
        if key not in environments:
            environments.setdefault(key, environment_of(*key))
        if key not in self._dynamics:
            self._dynamics[key] = Dynamics(
                self._model, self._estimands.sample, environments[key], self._baseline
            )
        dynamics = self._dynamics[key]
        # A model with a clock has taken the policy's changes of parameters into its features.
        given = self.cases[0].scenario if scenario.is_timed else scenario
        return Case(dynamics, restated(given, self._model, dynamics.solved), scenario)

    def _rule(self, term: OutcomeTerm) -> Rule | None:
        """Return a term's rule, or None if its outcome is written in Python."""
        case = self.cases[self._case_of[term]]
        if not isinstance(outcome := case.outcomes[term], Declared):
            return None
        if (key := (case.dynamics, term.outcome)) not in self._rules:
            with at(f"outcome {term.outcome!r}"):
                self._rules[key] = outcome_reader(self._model, outcome).rule(case.dynamics)
        return self._rules[key]

    def prepare(self, names: Iterable[str] | None = None) -> dict[int, list[OutcomeTerm]]:
        """Make the rules of these quantities, or of all, and return their terms by the index of the case.

        The baseline's index comes first if its solution is needed.
        """
        names = tuple(self.names if names is None else names)
        if names not in self._plans:
            terms = dict.fromkeys(term for name in names for term in self._estimands.terms_of(name))
            plan: dict[int, list[OutcomeTerm]] = {0: []} if any(map(self._reads_baseline, terms)) else {}
            for term in terms:
                self._rule(term)
                plan.setdefault(self._case_of[term], []).append(term)
            self._plans[names] = dict(sorted(plan.items()))
        return self._plans[names]

    def terms(
        self,
        theta: np.ndarray,
        solve: Callable[[int], Any],
        code: Code | None,
        names: Iterable[str] | None = None,
    ) -> dict[OutcomeTerm, np.ndarray]:
        """Return the values of the terms that the quantities `names` need, at rows of reported parameters.

        `solve` returns the `Solved` draws of the case with a given index. It is called once for each case
        that is needed, in turn. `code` evaluates any outcomes that are written in Python.
        """
        found: dict[OutcomeTerm, np.ndarray] = {}
        # Unless the baseline is solved below, rules read only its parameters.
        baseline = Solved(np.empty(0), np.empty(0), theta, np.empty((len(theta), 0)))
        with np.errstate(all="ignore"):
            for index, terms in self.prepare(names).items():
                case = self.cases[index]
                solved = solve(index)._replace(theta=case.named.theta(theta))
                if index == 0:
                    baseline = solved
                functions = {term.outcome: case.outcomes[term] for term in terms if self._rule(term) is None}
                by_code = code(functions, index) if code and functions else {}
                for term in terms:
                    rule = self._rule(term)
                    found[term] = rule(solved, baseline) if rule else by_code[term.outcome]
                if index:
                    case.dynamics.forget()
        self._baseline.forget()
        return found

    def combined(
        self, theta: np.ndarray, terms: Mapping[OutcomeTerm, np.ndarray], names: Iterable[str] | None = None
    ) -> dict[str, np.ndarray]:
        """Return the quantities, from the values of their terms. What is not finite becomes NaN."""
        known: dict[Any, np.ndarray] = dict(terms)

        def value_of(leaf: Any) -> np.ndarray:
            if leaf not in known:
                if isinstance(leaf, Coefficient):
                    known[leaf] = self._estimands.coefficient(self._model, leaf, theta)
                else:
                    values = run(self._estimands.program_of(leaf.name), value_of)
                    known[leaf] = np.where(np.isfinite(values), values, np.nan)
            return known[leaf]

        return {name: value_of(Reference(name)) for name in (self.names if names is None else names)}

    def __call__(
        self, theta: np.ndarray, solved: Sequence[Solved | None], code: Code | None = None
    ) -> dict[str, np.ndarray]:
        """Return the quantities at rows of the reported parameters, from the solutions of the cases."""
        return self.combined(theta, self.terms(theta, solved.__getitem__, code))

    def with_sizes(
        self, theta: np.ndarray, solved: Sequence[Solved | None], code: Code | None = None
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return each quantity with the size of its terms, against which rounding is judged.

        That size is the sum of |term * d quantity / d term|, and at least the quantity's own.
        """
        terms = self.terms(theta, solved.__getitem__, code)
        values = self.combined(theta, terms)
        sizes = {name: np.zeros(len(theta)) for name in values}
        for term, own in terms.items():
            for name, moved in self.combined(theta, terms | {term: own * (1 + _RELATIVE_STEP)}).items():
                sizes[name] += abs(moved - values[name]) / _RELATIVE_STEP
        return {name: (own, np.fmax(sizes[name], abs(own))) for name, own in values.items()}
