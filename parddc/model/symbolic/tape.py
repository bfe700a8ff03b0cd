"""Expressions as a list of operations, which can be stored, evaluated and differentiated."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from parddc.errors import InputError
from parddc.model.symbolic.expressions import (
    CONSTANT,
    PARAMETER,
    Expression,
    Parameter,
    apply,
    made,
    usual_value,
)


def _in_order(results: Iterable[Expression]) -> list[Expression]:
    """Return these expressions and all their parts, in topological order: operands before results.

    It keeps its own stack, since a long sum would pass Python's limit on recursion.
    """
    done: dict[Expression, None] = {}
    for result in results:
        pending = [result]
        while pending:
            top = pending[-1]
            if top.operation < CONSTANT and (left := [each for each in top.operands if each not in done]):
                pending += left
            else:
                done[pending.pop()] = None
    return list(done)


def _named_twice(first: Parameter, second: Parameter) -> str:
    """Return the message for two different parameters of one name."""
    if first.is_bounded and second.is_bounded:
        return f"Two Parameters are named {first.name!r}, with unlike bounds. Make one."
    return f"{first.name!r} names a parameter of a Measurement, and another one too. Rename either."


@dataclass(frozen=True, eq=False)
class Tape:
    """Lists the operations that compute some expressions, and evaluates them at many points at once.

    The nodes are numbered: first the parameters, then the constants, then the result of each step. The
    parameters are the coefficients of measurements' means, their standard deviations, and the bounded ones,
    each in alphabetical order.
    """

    parameters: tuple[Parameter, ...]
    constants: np.ndarray
    steps: np.ndarray  # rows of an operation and its two operands

    @classmethod
    def of(cls, results: Iterable[Expression]) -> tuple[Self, dict[Expression, int]]:
        """Return the tape of these expressions, and the node of each."""
        parts = _in_order(results)
        parameters: Any = sorted((x for x in parts if x.operation == PARAMETER), key=lambda x: x.operands)
        for first, second in pairwise(parameters):
            if first.name == second.name:
                raise InputError(_named_twice(first, second))
        parameters.sort(key=lambda x: (x.is_bounded, not x.is_bounded and x.low == 0))
        constants = [x for x in parts if x.operation == CONSTANT]
        steps = [x for x in parts if x.operation < CONSTANT]
        nodes = {x: node for node, x in enumerate([*parameters, *constants, *steps])}
        rows = [(x.operation, *(nodes[each] for each in x.operands)) for x in steps]
        values = np.array([x.operands[0] for x in constants], dtype=float)
        return cls(tuple(parameters), values, np.array(rows, dtype=np.int64).reshape(-1, 3)), nodes

    @property
    def first_step(self) -> int:
        return len(self.parameters) + len(self.constants)

    @cached_property
    def expressions(self) -> np.ndarray:
        """The expression of each node."""
        found: list[Expression] = [*self.parameters, *(made(CONSTANT, x) for x in self.constants.tolist())]
        for operation, left, right in self.steps.tolist():
            if not (0 <= operation < CONSTANT and 0 <= min(left, right) <= max(left, right) < len(found)):
                raise InputError("A stored expression is damaged.")
            found.append(made(operation, found[left], found[right]))
        return np.array(found, dtype=object)

    def depends_on_any_but(self, held: Iterable[str]) -> np.ndarray:
        """Return, by node, whether its value depends on a parameter whose name is not among these."""
        names = set(held)
        found = [parameter.name not in names for parameter in self.parameters] + [False] * len(self.constants)
        for _, left, right in self.steps.tolist():
            found.append(found[left] or found[right])
        return np.array(found)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "expressions"}

    def __call__(self, points: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Return the values (node, point) at some points (point, parameter)."""
        values = np.empty((self.first_step + len(self.steps), len(points)))
        values[: len(self.parameters)] = np.transpose(points)
        values[len(self.parameters) : self.first_step] = self.constants[:, None]
        with np.errstate(all="ignore"):
            for node, (operation, left, right) in enumerate(self.steps.tolist(), self.first_step):
                values[node] = apply(operation, values[left], values[right])
        return values


def substituted(given: Any, values: dict[str, float] | None = None) -> Any:
    """Replace each expression in a user's result by its value at `values`, or else at the usual values."""
    if isinstance(given, Expression):
        tape, nodes = Tape.of([given])
        point = [values[each.name] if values else usual_value(each) for each in tape.parameters]
        return tape([point])[nodes[given]].item()
    if isinstance(given, dict):
        return {key: substituted(value, values) for key, value in given.items()}
    if isinstance(given, list | tuple):
        return [substituted(each, values) for each in given]
    return given
