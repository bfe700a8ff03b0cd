"""Defines an outcome that is arithmetic on other quantities and parameters."""

from dataclasses import dataclass
from typing import ClassVar

from parddc.errors import InputError
from parddc.likelihood.solver import Solution
from parddc.model.model import Model
from parddc.outcomes.declared import Declared, parameter_index
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.solved import Solved
from parddc.outcomes.formula import Name, Program, divides_by_zero, leaves, parse, run


@dataclass(frozen=True)
class Derived(Declared):
    """A formula in other quantities and parameters, such as a diversion ratio or a cost per year gained.

    It is parsed, and never run as code. One that names no counterfactual is reported under each, as any
    outcome is. Where a denominator may be zero, its intervals are unbounded.

    Args:
        formula: text with names, numbers, + - * / **, brackets, and the functions exp, log and sqrt. A name
            is a parameter, a hidden type's share, an outcome, "COUNTERFACTUAL.OUTCOME" or
            "COUNTERFACTUAL.OUTCOME.change". One with a hyphen or a space goes between backticks.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value, if it
        names only parameters.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3), [6, -2])
        >>> parddc.Derived("-100 * theta1 / (theta0 + 2)")(solution)
        25.0
    """

    formula: str
    kind: ClassVar[str] = "derived"

    def check(self, model: Model) -> None:
        program = parse(self.formula)
        if divides_by_zero(program):
            raise InputError("the formula divides by zero. Correct it.")
        if not leaves(program):
            raise InputError("the formula names no quantity, so there is nothing to estimate. Name one.")

    def program(self, name: str, scenario: str | None) -> Program:
        """Return its steps, with names that the catalogue has yet to look up."""
        return parse(self.formula)

    def value_at(self, solution: Solution, dynamics: Dynamics, solved: Solved) -> float:
        """Return the formula's value at one solution, which serves only if it names just parameters."""

        def parameter(name: Name) -> float:
            place = "a solution gives a formula only its parameters"
            return solution.theta[parameter_index(solution.model, name.text, place)]

        return float(run(parse(self.formula), parameter))
