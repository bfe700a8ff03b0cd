"""Describes a reported quantity: its outcome, its scenario, and the arithmetic that gives it.

Its program (see `formula.py`) has three kinds of leaf: an outcome in one solved model, a parameter, and
another quantity.
"""

from dataclasses import dataclass

from parddc.outcomes.formula import Program


@dataclass(frozen=True)
class Nudge:
    """Multiplies one choice's feature by a `factor`, in every state and period."""

    choice: str | int
    feature: str
    factor: float


@dataclass(frozen=True)
class OutcomeTerm:
    """Stands for an outcome in a scenario, where None is the baseline. An elasticity's have a `nudge`."""

    scenario: str | None
    outcome: str
    nudge: Nudge | None = None


@dataclass(frozen=True)
class Coefficient:
    """Stands for a reported parameter, or a hidden type's share, in a scenario."""

    scenario: str | None
    name: str


@dataclass(frozen=True)
class Reference:
    """Stands for another quantity, by name."""

    name: str


@dataclass(frozen=True)
class Quantity:
    """Describes an outcome in the baseline, under a scenario, or its change from the one to the other."""

    name: str
    scenario: str | None
    outcome: str
    is_change: bool
    program: Program


def quantity_name(scenario: str | None, outcome: str, is_change: bool = False) -> str:
    """Return the name under which a quantity is reported and stored."""
    if scenario is None:
        return outcome
    return f"{scenario}.{outcome}.change" if is_change else f"{scenario}.{outcome}"
