"""Defines the ratio of two parameters, which gives one in the units of the other."""

from dataclasses import dataclass
from typing import ClassVar

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.outcomes.declared import Declared, denominator_index, parameter_index
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.solved import Rule
from parddc.outcomes.formula import Program
from parddc.outcomes.quantity import Coefficient


@dataclass(frozen=True)
class Ratio(Declared):
    """One parameter divided by another, such as a willingness to pay. The shocks' scale cancels.

    Where the denominator may be zero, its intervals are unbounded.

    Args:
        numerator: a parameter's name.
        denominator: another's.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3), [6, -2])
        >>> parddc.Ratio("theta0", "theta1")(solution)
        -3.0
    """

    numerator: str
    denominator: str
    kind: ClassVar[str] = "ratio"

    def check(self, model: Model) -> None:
        top = parameter_index(model, self.numerator, "numerator")
        if top == denominator_index(model, self.denominator, "denominator"):
            raise InputError("numerator and denominator are the same parameter. Name two.")

    def program(self, name: str, scenario: str | None) -> Program:
        return Coefficient(scenario, self.numerator), Coefficient(scenario, self.denominator), "/"

    def rule(self, dynamics: Dynamics) -> Rule:
        top, bottom = map(dynamics.model.parameters.index, (self.numerator, self.denominator))
        return lambda solved, _: solved.theta[:, top] / solved.theta[:, bottom]
