"""Parameters that enter a model nonlinearly, and the expressions that arithmetic on them builds.

Equal expressions are one object, so a value that many states share is computed once.
"""

import math
import zlib
from numbers import Real
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numpy as np

from parddc.errors import InputError
from parddc.model.labels import check_name
from parddc.support.checks import is_number

# The operations. Run folders store these numbers, and the code relies on their order: those with two
# operands, those with one (from EXP), and the leaves (from CONSTANT).
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, EXP, LOG, CONSTANT, PARAMETER = range(9)
FUNCTIONS = (np.add, np.subtract, np.multiply, np.divide, np.power, np.exp, np.log)
_SIGNS = ("+", "-", "*", "/", "**")
_RIGHT_IDENTITIES = {ADD: 0, SUBTRACT: 0, MULTIPLY: 1, DIVIDE: 1, POWER: 1}
_SHOWN_DEPTH = 4  # levels of an expression that its `repr` spells out
_OPEN_BOUNDS_STAND_IN = (1e-6, 2e-6)  # small, so that exp(feature * value) does not overflow

_interned: WeakValueDictionary[tuple, "Expression"] = WeakValueDictionary()


def apply(operation: int, left: Any, right: Any) -> Any:
    """Apply an operation to numbers or arrays. One with a single operand ignores `right`."""
    function: Any = FUNCTIONS[operation]
    return function(left) if operation >= EXP else function(left, right)


def made(operation: int, *operands: Any) -> "Expression":
    """Return the expression of this operation on these operands, and create it only if it is new."""
    if (found := _interned.get(key := (operation, *operands))) is None:
        found = _interned[key] = object.__new__(Parameter if operation == PARAMETER else Expression)
        found.operation, found.operands = operation, operands
    return found


def _combined(operation: int, left: Any, right: Any) -> Any:
    """Return an operation on two operands, with constants folded and identities such as x + 0 dropped."""
    if not all(isinstance(each, Expression | Real | np.bool_) for each in (left, right)):
        return NotImplemented
    left, right = (x if isinstance(x, Expression) else made(CONSTANT, float(x)) for x in (left, right))
    a, b = (x.operands[0] if x.operation == CONSTANT else None for x in (left, right))
    if a is not None and b is not None:
        with np.errstate(all="ignore"):
            return made(CONSTANT, float(apply(operation, a, b)))
    if (operation == MULTIPLY and 0 in (a, b)) or (operation == DIVIDE and a == 0):
        return made(CONSTANT, 0.0)
    if (operation, a) in ((ADD, 0), (MULTIPLY, 1)):
        return right
    if operation in _RIGHT_IDENTITIES and b == _RIGHT_IDENTITIES[operation]:
        return left
    if operation == POWER and a is not None and a > 0:
        return (math.log(a) * right).exp()
    return made(operation, left, right)


def _operator(operation: int, reflected: bool = False) -> Any:
    """Return the method of `Expression` for an operation, with the operands swapped if it is `reflected`."""
    if reflected:
        return lambda own, other: _combined(operation, other, own)
    return lambda own, other: _combined(operation, own, other)


class Expression:
    """A number that depends on some `Parameter`s."""

    __slots__ = ("__weakref__", "operands", "operation")
    operation: int
    operands: tuple

    __add__, __radd__ = _operator(ADD), _operator(ADD, True)
    __sub__, __rsub__ = _operator(SUBTRACT), _operator(SUBTRACT, True)
    __mul__, __rmul__ = _operator(MULTIPLY), _operator(MULTIPLY, True)
    __truediv__, __rtruediv__ = _operator(DIVIDE), _operator(DIVIDE, True)
    __pow__, __rpow__ = _operator(POWER), _operator(POWER, True)

    def __neg__(self) -> "Expression":
        return _combined(SUBTRACT, 0, self)

    def __pos__(self) -> "Expression":
        return self

    def __getattr__(self, name: str) -> Any:
        """Supply `exp`, `log` and `sqrt`. On an object, NumPy's functions call the method of their name."""
        if name in ("exp", "log"):
            return lambda: _combined(EXP if name == "exp" else LOG, self, self)
        if name == "sqrt":
            return lambda: _combined(POWER, self, 0.5)
        raise AttributeError(name)

    def _has_no_value(self, *_: Any) -> NoReturn:
        raise InputError(
            f"{self!r} depends on a Parameter, so it has no one value to compare or convert. Use only + - * "
            "/ ** and NumPy's exp, log and sqrt on it, in a feature, a transition's probability or the "
            "discount."
        )

    __bool__ = __float__ = __int__ = __abs__ = __round__ = _has_no_value
    __lt__ = __le__ = __gt__ = __ge__ = _has_no_value

    def __reduce__(self) -> tuple:
        return made, (self.operation, *self.operands)

    def _text(self, depth: int) -> str:
        """Write the expression out, with "..." for whatever lies more than `depth` levels down."""
        if self.operation >= CONSTANT:
            return self.operands[0] if self.operation == PARAMETER else f"{self.operands[0]:g}"
        left, right = (each._text(depth - 1) if depth else "..." for each in self.operands)
        if self.operation >= EXP:
            return f"{FUNCTIONS[self.operation].__name__}({left})"
        return f"({left} {_SIGNS[self.operation]} {right})"

    def __repr__(self) -> str:
        return self._text(_SHOWN_DEPTH)


class Parameter(Expression):
    """A bounded parameter that may enter a model in any smooth way.

    Arithmetic, powers and NumPy's `exp`, `log` and `sqrt` on it give an expression, which may stand for a
    feature, a transition's probability or the discount. It is then among the model's `parameters`, after the
    coefficients and in alphabetical order. Its default prior is uniform, and no normalisation rescales it.

    Args:
        name: its name in results.
        low: its lower bound.
        high: its upper bound.

    Returns:
        The parameter, with these three as attributes.

    Example:
        >>> power, space = parddc.Parameter("power", 0.2, 3), parddc.StateSpace(wear=range(5))
        >>> def payoff(state, choice):
        ...     return {"upkeep": -state.wear**power} if choice == "keep" else {"price": -1}
        >>> def transition(state, choice):
        ...     return {"wear": min(state.wear + 1, 4) if choice == "keep" else 0}
        >>> space.model(["keep", "renew"], payoff, transition, parddc.Parameter("beta", 0, 0.99)).parameters
        ('upkeep', 'price', 'beta', 'power')
    """

    __slots__ = ()

    def __new__(cls, name: str, low: float, high: float) -> Any:
        check_name(name, "Parameter")
        if not (is_number(low) and is_number(high) and low < high):
            raise InputError(
                f"Parameter {name!r} needs finite bounds, the lower first, but they are {low!r} and {high!r}."
            )
        return made(PARAMETER, name, float(low), float(high))

    name = property(lambda self: self.operands[0])
    low = property(lambda self: self.operands[1])
    high = property(lambda self: self.operands[2])
    # Only a measurement makes others: from -inf to inf for its mean, and from 0 to inf for its sd.
    is_bounded = property(lambda self: self.high < math.inf)


def usual_value(parameter: Parameter, bounds: Any = None) -> float:
    """Return a value near the middle of `bounds`, or of the parameter's own.

    A hash of the name moves it off the middle. So it is a generic point: two expressions that are equal there
    can be taken to be equal everywhere.
    """
    if bounds is None:
        bounds = (parameter.low, parameter.high) if parameter.is_bounded else _OPEN_BOUNDS_STAND_IN
    share = 0.5 + (zlib.crc32(parameter.name.encode()) / 2**32 - 0.5) / math.tau
    return bounds[0] + share * (bounds[1] - bounds[0])


def plain(value: Any) -> Any:
    """Return a constant expression, such as 0 * x, as its number, and anything else as it is."""
    return value.operands[0] if isinstance(value, Expression) and value.operation == CONSTANT else value
