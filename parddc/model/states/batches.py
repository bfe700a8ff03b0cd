"""Calls a user's function once for all the states that differ in their covariates alone.

The function receives a `Batch` in place of each covariate. Arithmetic, comparisons and NumPy's elementwise
functions act on all its values at once. Anything else, such as an `if` or a look-up, needs one value. The
call is then given up, and made again for each group of states that agree in what was needed. So the results
are those of separate calls, and a function that branches on nothing but a few categories is called a few
times, however many units there are.
"""

import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import numpy as np

from parddc.model.labels import combination_codes
from parddc.model.states.lattice import state_type

_LEAST_BATCH = 8  # states; a call with batches costs about as much as so many plain ones
_LARGEST_WHOLE = 2**53  # Python's integers have no limit, so larger ones are left to them
_SCALARS = (bool, int, float, str, np.bool_, np.int64, np.float64)
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_LOGICAL = ("and", "or", "xor")
_COMPARISONS = ("lt", "le", "eq", "ne", "ge", "gt")
# The special methods that need a single value, and so split a batch
_OF_ONE_VALUE = (
    *("bool", "int", "float", "complex", "index", "round", "trunc", "floor", "ceil", "divmod", "rdivmod"),
    *("hash", "str", "repr", "format", "len", "iter", "contains", "getitem", "getattr", "invert"),
    *("array", "array_function"),
)


class _Split(BaseException):
    """Asks for the call to be repeated for each distinct value among `values`.

    It is no `Exception`, so that a user's `except` does not hide it.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.values = values


def _batch(values: np.ndarray) -> Any:
    """Return the values as a `Batch`, or as one plain value if they are all the same."""
    return values.item(0) if (values == values[0]).all() else Batch(values)


def _as_number(values: Any) -> Any:
    """Make Booleans count as 0 and 1, as in Python. NumPy would add them with `or`."""
    return values.astype(np.int64) if type(values) is np.ndarray and values.dtype == bool else values


class Batch:
    """Stands for one number in a user's function, and holds its values in several states. They differ."""

    __slots__ = ("_values",)

    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    def _split(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise _Split(self._values)

    __class__ = property(_split)  # which `isinstance` asks for

    def _apply(self, function: Callable[..., Any], operands: tuple, booleans_as_numbers: bool = False) -> Any:
        """Apply an elementwise function, or ask for a split if separate calls might give something else.

        With `booleans_as_numbers`, the function is arithmetic, in which True is 1 and integers may overflow.
        """
        if not all(type(operand) is Batch or type(operand) in _SCALARS for operand in operands):
            self._split()
        arrays = [operand._values if type(operand) is Batch else operand for operand in operands]
        try:
            with np.errstate(all="raise", under="ignore"):
                result = function(*(map(_as_number, arrays) if booleans_as_numbers else arrays))
                is_whole = result.dtype.kind == "i" and booleans_as_numbers
                # Whole numbers overflow silently, so the size of the result is found again in floats.
                size = np.abs(function(*(1.0 * array for array in arrays))).max() if is_whole else 0
        except (ArithmeticError, AttributeError, TypeError, ValueError):
            self._split()
        if size >= _LARGEST_WHOLE:
            self._split()
        return _batch(result)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords or function.signature:
            self._split()
        return self._apply(function, operands)


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    """Return the method of `Batch` for a Python operator, such as "add"."""
    function, booleans_as_numbers = getattr(operator, f"__{name}__"), name not in (*_LOGICAL, *_COMPARISONS)

    def method(own: Batch, *other: Any) -> Any:
        return own._apply(function, (*other, own) if reflected else (own, *other), booleans_as_numbers)

    return method


for _name in (*_ARITHMETIC, *_LOGICAL, *_COMPARISONS, "neg", "pos", "abs"):
    setattr(Batch, f"__{_name}__", _operator(_name))
for _name in (*_ARITHMETIC, *_LOGICAL):
    setattr(Batch, f"__r{_name}__", _operator(_name, reflected=True))
for _name in _OF_ONE_VALUE:
    setattr(Batch, f"__{_name}__", Batch._split)


def numbers_of(value: Any) -> np.ndarray | None:
    """Return the values of a `Batch` of finite numbers, and None for anything else."""
    if type(value) is Batch and value._values.dtype.kind in "bif" and np.isfinite(value._values).all():
        return value._values
    return None


def _grouped(states: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
    """Split `states` into groups with equal `codes`."""
    order = np.argsort(codes, kind="stable")
    return np.split(states[order], np.flatnonzero(codes[order][1:] != codes[order][:-1]) + 1)


class Batches:
    """Groups the states in `columns` that differ in the `covariates` alone, for shared calls."""

    def __init__(self, columns: Mapping[str, np.ndarray], covariates: Collection[str]) -> None:
        self._columns, self._covariates, self._state = columns, covariates, state_type(tuple(columns))
        codes = combination_codes(columns, [name for name in columns if name not in covariates])
        self._groups = _grouped(np.arange(len(codes)), codes)

    def _together(self, states: np.ndarray) -> Any:
        """Return one named tuple for several states, with a `Batch` for each covariate that varies."""
        values = (
            _batch(column[states]) if name in self._covariates else column.item(states[0])
            for name, column in self._columns.items()
        )
        return self._state(*values)

    def visit(self, wanted: np.ndarray, call: Callable[[np.ndarray, Any], None]) -> list[int]:
        """Do `call(numbers, state)` once for each group of the states in the mask `wanted`.

        `state` stands for the whole group, with a `Batch` for each covariate that varies in it. If the call
        needs a batch's single value, it raises `_Split`, and the group is divided by that value and retried.

        Returns the states that are left for plain calls, because their group is small or its call failed.
        Those calls will also show the cause of any error.
        """
        waiting, left = [group[wanted[group]] for group in reversed(self._groups)], []
        while waiting:
            states = waiting.pop()
            if len(states) < _LEAST_BATCH:
                left += states.tolist()
                continue
            try:
                call(states, self._together(states))
            except _Split as split:
                if len(split.values) == len(states):
                    waiting += reversed(_grouped(states, split.values))
                else:  # the function has kept a batch from an earlier call
                    left += states.tolist()
            except Exception:
                left += states.tolist()
        return sorted(left)
