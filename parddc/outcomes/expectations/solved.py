"""Defines the solutions of many draws, and the form of a rule that turns them into an outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Solved(NamedTuple):
    """Holds n draws, solved in the reported normalisation."""

    ccp: np.ndarray  # (n, *model.shape)
    emax: np.ndarray
    theta: np.ndarray
    probabilities: np.ndarray  # (n, R or 0) of unknown transitions


# A function of the draws in its own model and in the baseline. Its result has a row a draw, or one for all.
Rule = Callable[[Solved, Solved], np.ndarray]


class LastCallCache:
    """Calls a function again only when it is given other objects, so that several rules can share it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._arguments: tuple[Any, ...] | None = None
        self._result: Any = None

    def forget(self) -> None:
        """Drop the last result, and the arguments that it keeps alive."""
        self._arguments = self._result = None

    def __call__(self, *arguments: Any) -> Any:
        last = self._arguments
        if last is None or any(new is not old for new, old in zip(arguments, last, strict=True)):
            self._result = self._function(*arguments)
            self._arguments = arguments
        return self._result
