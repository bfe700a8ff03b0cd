"""Defines the base class of outcomes, which are named functions of a solved model.

The usual ones are declared, so that a run folder can store them and compiled code can evaluate them on
many draws. Any Python function of a `Solution` that returns a number is an outcome too.

A declared outcome gives a *rule*: a function from the solutions of many draws, in its scenario and in the
baseline, to its value at each. `Dynamics` holds the model in which it is read, and the work that outcomes
share.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from parddc.errors import InputError, SolveError
from parddc.likelihood.solver import Solution
from parddc.model.model import CheckedOutcome, Model
from parddc.outcomes.expansion import members_of, outcome_reader
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.solved import Rule, Solved
from parddc.outcomes.formula import Program
from parddc.outcomes.quantity import OutcomeTerm
from parddc.support.checks import at
from parddc.support.words import quoted, suggest

Outcome = Callable[[Any], float]


class Declared(CheckedOutcome):
    """Serves as the base of outcomes that are data, not code: frozen dataclasses, registered in `kinds`.

    `check` and `__call__` serve any outcome. The other methods serve one that is a single number, so
    `members_of` first expands a list of periods, or `by`, into several.
    """

    kind: ClassVar[str]
    reads_baseline: ClassVar[bool] = False  # whether it needs the baseline's solution in any scenario

    def program(self, name: str, scenario: str | None) -> Program:
        """Return the arithmetic that gives it in a scenario. By default that is its own rule."""
        return (OutcomeTerm(scenario, name),)

    def rule(self, dynamics: Dynamics) -> Rule:
        """Return how to evaluate its terms on many draws of a model that has passed `check`."""
        raise TypeError(f"a {self.kind} has no terms of its own")

    def prepare(self, dynamics: Dynamics) -> None:
        """Refuse a model in which it has no value, whatever the parameters."""

    def concerns_anyone(self, dynamics: Dynamics) -> bool:
        """Return whether any unit can be in the states and periods that it reads. Call `prepare` first."""
        return True

    def sample_part(self) -> str | None:
        """Return the part of the sample that its units are, if they are the sample's."""
        return None

    def cells(self, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the periods and solved states where its units begin, or None if it may read any.

        With a finite horizon, only the cells that can follow those are solved.
        """
        return None

    def begins_in_period_zero(self, dynamics: Dynamics) -> bool:
        """Return whether the time since a policy's announcement is the model's period, for all its units."""
        return True

    def divisor(self, model: Model) -> str | None:
        """Return the parameter by whose baseline value its rule divides, if there is one."""
        return None

    def span(self, model: Model) -> tuple[float, float]:
        """Return the least and the greatest value that it could have, whatever the parameters."""
        return -np.inf, np.inf

    def value_at(self, solution: Solution, dynamics: Dynamics, solved: Solved) -> float:
        """Return its value at one solution, which `solved` holds as a draw."""
        return float(outcome_reader(dynamics.whole, self).rule(dynamics)(solved, solved)[0])

    def __call__(self, solution: Solution) -> Any:
        """Return its value at a solution: an array for a path, and a dictionary by group with `by`."""
        dynamics = Dynamics(solution.model)
        solved = Solved(solution.ccp[None], solution.emax[None], solution.theta[None], np.empty((1, 0)))
        found: dict[Any, list[float]] = {}
        with at(f"outcome {self.kind!r}"), np.errstate(all="ignore"):
            self.check(dynamics.model)
            members = members_of(self, dynamics)
            for group, _, outcome in members:
                found.setdefault(group, []).append(outcome.value_at(solution, dynamics, solved))
        if not np.isfinite(np.concatenate(list(found.values()))).all():
            raise SolveError(
                f"This {self.kind} is undefined here: it divides by zero, or some states are so seldom left "
                "that the long run cannot be computed."
            )
        is_path = members[0].step is not None
        results = {group: np.array(values) if is_path else values[0] for group, values in found.items()}
        return results.get(None, results)  # without `by` the one group is None


def parameter_index(model: Model, name: Any, key: str) -> int:
    """Return the index of the parameter `name`. A refusal cites the `key` under which it was given."""
    if not isinstance(name, str) or name not in model.parameters:
        raise InputError(f"{key}: there is no parameter {quoted(name)}. {suggest(name, model.parameters)}")
    return model.parameters.index(name)


def denominator_index(model: Model, name: Any, key: str) -> int:
    """Return the index of a parameter that something is divided by, unless it is known to be zero."""
    index = parameter_index(model, name, key)
    if model.known.get(name) == 0:
        raise InputError(f"{key}: {name} is known to be zero, so nothing can be divided by it.")
    return index
