"""Evaluates outcomes that are written in Python, one draw at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.likelihood.solver import Solution, Solutions
from parddc.model.building.points import on_grid
from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.model.parameters.draws import Draws
from parddc.model.states.continuous import observed_points
from parddc.outcomes.declared import Outcome


class _ModelOfDraw:
    """Stands for the model at one draw, and builds it only if an outcome reads a part that varies."""

    def __init__(self, model: Model, theta: np.ndarray, probabilities: np.ndarray, scale: float) -> None:
        self._parts = model, theta, probabilities, scale
        self._model: Model | None = None

    def __getattr__(self, name: str) -> Any:
        model, theta, probabilities, scale = self._parts
        constant = ("available", "parameters", "choices", "states", "state_index")
        if name in constant or (name in ("features", "discount") and not model.nonlinear):
            return getattr(model, name)
        if self._model is None:
            changes: dict[str, Any] = {}
            if model.terminal_values.any():
                changes["terminal"] = scale * model.terminal_values
            if model.transition_prior is not None and probabilities.size:
                changes["transitions"] = model.transition_prior.transitions(
                    model.given_transitions, probabilities
                )
            self._model = model_at(model.replace(**changes) if changes else model, theta)
        return getattr(self._model, name)


def _value(name: str, function: Outcome, solution: Solution) -> float:
    """Call the user's function. A failure of arithmetic gives NaN, and any other is the user's mistake."""
    try:
        result = function(solution)
    except MemoryError:
        raise
    except Exception as error:
        # Extreme draws, of the prior above all, may leave an outcome undefined.
        if isinstance(error, ArithmeticError | np.linalg.LinAlgError) or _outside_domain(error):
            return np.nan
        raise InputError(
            f"outcome {name!r} raised {type(error).__name__}: {error}. Correct its function."
        ) from error
    number = np.asarray(result if np.isscalar(result) or isinstance(result, np.ndarray) else None)
    if number.size != 1 or number.dtype.kind not in "biuf":
        what = f"an array of shape {number.shape}" if number.size != 1 else f"a {type(result).__name__}"
        raise InputError(f"outcome {name!r} must return one number, but it returned {what}.")
    return float(number.item())


def _outside_domain(error: Exception) -> bool:
    """Return whether `error` is like that of `math.log(0)`, whose text depends on Python's version."""
    return isinstance(error, ValueError) and str(error).startswith(
        ("math domain", "expected a positive input", "expected a nonnegative input")
    )


def python_values(
    outcomes: Mapping[str, Outcome], model: Model, draws: Draws, scale: np.ndarray, solutions: Solutions
) -> dict[str, np.ndarray]:
    """Return each function's value at each solved draw, and NaN at the others.

    `scale` has each draw's factor for terminal values given as numbers. The functions see only the grid's
    states, and not the sample's observed points.
    """
    values = {name: np.full(len(scale), np.nan) for name in outcomes}
    if not outcomes:
        return values
    if observed := observed_points(model.states):
        ccp, emax = solutions.ccp[..., :-observed, :], solutions.emax[..., :-observed]
        model, solutions = on_grid(model), solutions._replace(ccp=ccp, emax=emax)
    varies = model.terminal_values.any() or draws.transition_probabilities.size or model.nonlinear
    for array in (solutions.ccp, solutions.emax, draws.theta):
        array.flags.writeable = False  # one function must not change what the next is given
    for row in np.flatnonzero(solutions.solved).tolist():
        parts = draws.theta[row], draws.transition_probabilities[row], scale[row]
        own: Any = _ModelOfDraw(model, *parts) if varies else model
        try:
            shocks = draws.mixture(row)
        except InputError:  # a scale has underflowed
            continue
        solution = Solution(
            model=own, theta=draws.theta[row], shocks=shocks, emax=solutions.emax[row], ccp=solutions.ccp[row]
        )
        for name, function in outcomes.items():
            values[name][row] = _value(name, function, solution)
    return values
