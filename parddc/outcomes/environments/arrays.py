"""Holds a model as the bare arrays that a solver reads, so that other models can be assembled from them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from parddc.linear.matrices.product_matrix import ProductMatrix
from parddc.model.model import Model
from parddc.model.transitions.matrices import ExpressionMatrix, written_out
from parddc.model.transitions.prior import TransitionPrior

# The rounding error of a mean of thousands of numbers below one, after a first stage has rescaled them.
_ROUNDING = 1e-11


def entries_of(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the chances, the rows and the columns of a matrix's entries. Chances may be expressions."""
    if isinstance(matrix, ExpressionMatrix):
        known = entries_of(matrix.known)
        own = matrix.expressions, matrix.rows, matrix.columns
        chances, rows, columns = map(np.concatenate, zip(known, own, strict=True))
        return chances, rows, columns
    listed = sparse.coo_array(matrix.tocsr() if isinstance(matrix, ProductMatrix) else matrix)
    return listed.data, listed.row.astype(np.int64), listed.col.astype(np.int64)


def in_one_format(periods: list[list[Any]]) -> list[list[Any]]:
    """Return matrices by period and choice, written out unless all of them are kept as products."""
    is_product = [isinstance(matrix, ProductMatrix) for matrices in periods for matrix in matrices]
    return periods if all(is_product) else written_out(periods)


def are_same(first: Any, second: Any) -> bool:
    """Return whether two transition matrices have the same entries.

    Numbers are compared through their product with one random vector (Freivalds' check), so that a matrix
    that is kept as a product need not be written out.
    """
    if first is second:
        return True
    if isinstance(first, ExpressionMatrix) or isinstance(second, ExpressionMatrix):
        return all(map(np.array_equal, entries_of(first), entries_of(second)))
    probe = np.random.default_rng(0).uniform(-1, 1, first.shape[1])
    return bool(abs(first @ probe - second @ probe).max() < _ROUNDING)


class _OnlySolved(Model):
    """A model that is never fitted, and so may use the parameters of measurements that it does not hold."""

    def _check_measured(self) -> None:
        pass


@dataclass(frozen=True, eq=False)
class Arrays:
    """Holds the arguments of `Model`, any of which may contain expressions.

    Transitions, features and availability always have a leading axis of periods. It has one entry where they
    do not vary.
    """

    transitions: list[list[Any]]
    features: np.ndarray
    available: np.ndarray
    terminal: np.ndarray | None
    possible: np.ndarray | None
    discount: Any
    horizon: int | None
    parameters: tuple[str, ...]
    choices: tuple[str, ...]
    states: dict[str, np.ndarray]
    transition_prior: TransitionPrior | None

    @classmethod
    def of(cls, model: Model) -> Self:
        """Return the arrays of a model."""
        given = {name: value for name, value in model.arguments().items() if name in cls.__annotations__}
        periods = given["transitions"] if len(model.given_transitions) > 1 else [given["transitions"]]
        given["transitions"] = [list(matrices) for matrices in periods]
        given["features"] = given["features"].reshape(-1, *given["features"].shape[-3:])
        given["available"] = given["available"].reshape(-1, *given["available"].shape[-2:])
        return cls(**given)

    def transitions_in(self, period: int) -> list[Any]:
        """Return one period's matrices, by choice."""
        return self.transitions[period % len(self.transitions)]

    def model(self) -> Model:
        """Return a model that solves as these arrays say. It has no outcomes, and hides no type."""
        given = dict(vars(self))
        for name in ("transitions", "features", "available"):
            given[name] = given[name] if len(given[name]) > 1 else given[name][0]
        return _OnlySolved(**given)
