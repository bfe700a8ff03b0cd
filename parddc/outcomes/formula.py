"""Parses, evaluates and bounds formulas of named quantities. A formula is never run as code.

A parsed formula is a *program*, whose steps are in postfix order. Each is a number, a leaf that has a value,
or an operation on the results before it.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from parddc.errors import InputError
from parddc.support.words import quoted, suggest

Program = tuple[Any, ...]

MAX_LENGTH = 5000  # characters, which is room for a sum over a path of 200 periods
MAX_NESTING = 50  # brackets, signs and powers within each other; far below Python's limit on recursion

BINARY = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))"
    r"|(?P<name>\w[\w.]*)|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|[-+*/()])|(?P<other>\S))"
)
_GRAMMAR = f"A formula has names, numbers, + - * / **, brackets, and the functions {', '.join(FUNCTIONS)}."


@dataclass(frozen=True)
class Name:
    """Stands for a leaf as the formula has it, before it is known what it names."""

    text: str


class _Parser:
    """Reads a formula by recursive descent, with Python's precedence.

    Each rule of the grammar is a method, which consumes its tokens and appends its steps.
    """

    def __init__(self, text: str) -> None:
        tokens = [(str(match.lastgroup), match[str(match.lastgroup)]) for match in _TOKEN.finditer(text)]
        self._tokens = [("end", ""), *reversed(tokens)]  # a stack of (kind, text), with the next on top
        self._depth = 0
        self._steps: list[Any] = []

    def _accept(self, *signs: str) -> str | None:
        """Consume and return the next token if it is one of these signs."""
        kind, text = self._tokens[-1]
        return self._tokens.pop()[1] if kind == "sign" and text in signs else None

    def _refuse(self, wanted: str) -> NoReturn:
        kind, text = self._tokens[-1]
        found = "ends" if kind == "end" else f"has {quoted(text)}"
        raise InputError(f"the formula {found} where it needs {wanted}. {_GRAMMAR}")

    def whole(self) -> Program:
        """Return the steps of the entire text."""
        self._sum()
        if self._tokens[-1][0] != "end":
            self._refuse("an operation or its end")
        return tuple(self._steps)

    def _sum(self) -> None:
        """Read products that are joined by + or -."""
        self._product()
        while sign := self._accept("+", "-"):
            self._product()
            self._steps.append(sign)

    def _product(self) -> None:
        """Read factors that are joined by * or /."""
        self._factor()
        while sign := self._accept("*", "/"):
            self._factor()
            self._steps.append(sign)

    def _factor(self) -> None:
        """Read a signed factor, or an atom with an optional power."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(f"the formula is nested more than {MAX_NESTING} deep. Split it into several.")
        if sign := self._accept("-", "+"):
            self._factor()
            if sign == "-":
                self._steps += [-1.0, "*"]
        else:
            self._atom()
            if self._accept("**"):
                self._factor()
                self._steps.append("**")
        self._depth -= 1

    def _bracketed(self) -> None:
        self._sum()
        if not self._accept(")"):
            self._refuse("a closing bracket")

    def _atom(self) -> None:
        """Read a number, a name, a bracketed sum, or a function of one."""
        if self._accept("("):
            return self._bracketed()
        if self._tokens[-1][0] not in ("number", "name", "quoted"):
            self._refuse("a name or a number")
        kind, text = self._tokens.pop()
        if kind == "name" and self._accept("("):
            if text not in FUNCTIONS:
                raise InputError(
                    f"the formula calls {quoted(text)}, which is no function. {suggest(text, FUNCTIONS)}"
                )
            self._bracketed()
            self._steps.append(text)
        else:
            self._steps.append(float(text) if kind == "number" else Name(text))


def parse(text: Any) -> Program:
    """Return the steps of a formula, with a `Name` for each of its names."""
    if not isinstance(text, str):
        raise InputError(
            f'formula must be text, such as "100 * subsidy.visits.change / visits", not {quoted(text)}.'
        )
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters, past the limit of {MAX_LENGTH:,}. Split it."
        )
    return _Parser(text).whole()


def leaves(program: Program) -> list[Any]:
    """Return the distinct steps that are neither numbers nor operations."""
    return list(dict.fromkeys(step for step in program if not isinstance(step, str | float)))


def run(program: Program, value_of: Callable[[Any], Any]) -> Any:
    """Return a program's value, from those of its leaves."""
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for step in program:
            if not isinstance(step, str):
                stack.append(step if isinstance(step, float) else value_of(step))
            elif step in FUNCTIONS:
                stack[-1] = FUNCTIONS[step](stack[-1])
            else:
                right = stack.pop()
                stack[-1] = BINARY[step](stack[-1], right)
    return stack[0]


def _operands(program: Program) -> Iterator[tuple[str, slice, slice]]:
    """Yield each binary operation with the steps of its two operands."""
    starts: list[int] = []
    for index, step in enumerate(program):
        if not isinstance(step, str):
            starts.append(index)
        elif step in BINARY:
            middle = starts.pop()
            yield step, slice(starts[-1], middle), slice(middle, index)


def divisors(program: Program) -> list[Program]:
    """Return the parts that a program divides by, unless they are mere numbers. A negative power divides."""
    found = []
    for operation, left, right in _operands(program):
        if operation == "/":
            found.append(program[right])
        elif operation == "**" and not leaves(program[right]) and run(program[right], float) < 0:
            found.append(program[left])
    return [part for part in found if leaves(part)]


def divides_by_zero(program: Program) -> bool:
    """Return whether a program divides by mere numbers that come to zero."""
    parts = (program[right] for operation, _, right in _operands(program) if operation == "/")
    return any(not leaves(part) and run(part, float) == 0 for part in parts)


def limits(program: Program, limits_of: Callable[[Any], tuple[float, float]]) -> tuple[float, float]:
    """Bound a program's value by interval arithmetic on its leaves. The bounds need not be the tightest."""
    stack: list[np.ndarray] = []
    with np.errstate(all="ignore"):
        for step in program:
            if not isinstance(step, str):
                stack.append(np.array((step, step) if isinstance(step, float) else limits_of(step), float))
            elif step in FUNCTIONS:
                stack[-1] = FUNCTIONS[step](stack[-1] if step == "exp" else np.maximum(stack[-1], 0))
            else:
                right = stack.pop()
                stack[-1] = _combined_limits(step, stack[-1], right)
    return float(stack[0][0]), float(stack[0][1])


def _combined_limits(operation: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return bounds (low, high) on the result of one operation, from such bounds on its operands.

    Where it is monotone in each operand, the extremes lie at the four pairs of ends. A divisor of either
    sign, or a base that may be negative, gives no bounds.
    """
    if operation == "/" and (right[0] >= 0 or right[1] <= 0):
        # An end at zero gives an infinity, which must have the sign of the other end.
        operation, right = "*", np.copysign(1 / right, right.sum())
    if operation == "/" or (operation == "**" and left[0] < 0):
        return np.array([-np.inf, np.inf])
    corners = BINARY[operation](left[:, None], right)
    if operation == "*":
        corners[np.isnan(corners)] = 0  # zero times an end that is infinite
    if np.isnan(corners).any():
        return np.array([-np.inf, np.inf])
    return np.array([corners.min(), corners.max()])
